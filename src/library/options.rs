//! The choices of a library call.

use crate::math::{
    code::{Demand, Partition, Request, Scheme},
    matrix::Matrix,
    number::{Arithmetic, NumberError, Operand, Precision, Spec, Summary},
};

/// How to multiply. The defaults are those of the REST API: one colluder, and no stragglers.
///
/// ```
/// use sdmm::{Matrix, Options, Partition, Scheme};
///
/// // The field of AES, on a code with two blocks along the inner dimension.
/// let options = Options::new()
///     .modulus(2)
///     .field_polynomial([1, 1, 0, 1, 1, 0, 0, 0, 1])
///     .scheme(Scheme::Best)
///     .partition(Partition { k: 1, m: 2, l: 1 });
/// let (a, b) = (Matrix::new(1, 1, vec![87_u8])?, Matrix::new(1, 1, vec![131_u8])?);
/// assert_eq!(sdmm::multiply(&a, &b, &options)?.matrix.as_slice::<u32>(), Some(&[193][..]));
/// # Ok::<(), sdmm::Error>(())
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct Options {
    spec: Spec,
    code: Request,
}

impl Default for Options {
    fn default() -> Self {
        Self { spec: Spec::default(), code: Request { t: 1, s: 0, ..Request::default() } }
    }
}

impl Options {
    /// The defaults.
    pub fn new() -> Self {
        Self::default()
    }

    /// T: this many workers together learn nothing. 0 means no privacy.
    pub fn colluders(mut self, t: usize) -> Self {
        self.code.t = t;
        self
    }

    /// S: this many workers may fail or lie.
    pub fn stragglers(mut self, s: usize) -> Self {
        self.code.s = s;
        self
    }

    /// The number of workers at hand. Without it or a partition, the fewest that will do are used.
    pub fn workers(mut self, workers: usize) -> Self {
        self.code.pool = Some(workers);
        self
    }

    /// The code family.
    pub fn scheme(mut self, scheme: Scheme) -> Self {
        self.code.scheme = scheme;
        self
    }

    /// How to cut the matrices. Without it, the planner takes the fastest cut for the workers.
    pub fn partition(mut self, partition: Partition) -> Self {
        self.code.partition = Some(partition);
        self
    }

    /// For integers, a promise that every |x| < 2^bits. For floats, the precision kept. Fewer bits
    /// need fewer primes, and workers can tell the number.
    pub fn bits(mut self, bits: u32) -> Self {
        self.spec.bits = Some(bits);
        self
    }

    /// For floats, in place of [`bits`](Self::bits): a fixed number of primes, with an error that is
    /// relative to the lengths of A's rows and B's columns.
    ///
    /// ```
    /// use sdmm::{Matrix, Options, Precision};
    ///
    /// let x = Matrix::new(1, 2, vec![3.0_f32, 4.0])?;
    /// let product = sdmm::multiply(&x, &x, &Options::new().transpose_b(true).precision(Precision::Half))?;
    /// let error = (product.matrix.as_slice::<f32>().unwrap()[0] - 25.0).abs();
    /// assert!(f64::from(error) <= product.error_bound.unwrap() && error < 0.003);
    /// # Ok::<(), sdmm::Error>(())
    /// ```
    pub fn precision(mut self, precision: Precision) -> Self {
        self.spec.precision = Some(precision);
        self
    }

    /// Lets the workers read this operand, and hides only the other. T + S + 1 workers then suffice.
    /// Passing one matrix as both operands is then refused.
    pub fn public(mut self, operand: Operand) -> Self {
        self.spec.public = Some(operand);
        self.code.public = Some(operand.into());
        self
    }

    /// Multiplies modulo this, from 2 to 2^64.
    pub fn modulus(mut self, modulus: u128) -> Self {
        self.spec.modulus = Some(modulus);
        self
    }

    /// With a prime modulus p, multiplies in GF(p^r). These are the coefficients of an irreducible
    /// polynomial, constant first.
    pub fn field_polynomial(mut self, coefficients: impl Into<Vec<u64>>) -> Self {
        self.spec.field_polynomial = Some(coefficients.into());
        self
    }

    /// Whether to use Aᵀ.
    pub fn transpose_a(mut self, transpose: bool) -> Self {
        self.spec.transpose_a = transpose;
        self
    }

    /// Whether to use Bᵀ.
    pub fn transpose_b(mut self, transpose: bool) -> Self {
        self.spec.transpose_b = transpose;
        self
    }

    pub(super) fn arithmetic(&self, a: &Matrix, b: &Matrix) -> Result<Arithmetic, NumberError> {
        if self.spec.public.is_some() && std::ptr::eq(a, b) {
            return Err(NumberError::PublicTwice);
        }
        Arithmetic::new(&self.spec, &Summary::of(a), &Summary::of(b))
    }

    pub(super) fn request(&self, arithmetic: &Arithmetic) -> Request {
        let whole = self.code.pool.is_none().then_some(Partition { k: 1, m: 1, l: 1 });
        Request {
            partition: self.code.partition.or(whole),
            shape: Some(arithmetic.shape()),
            demand: Some(Demand { bits: arithmetic.product_bits(), native: arithmetic.native_prime() }),
            ..self.code.clone()
        }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Mutex;

    use super::*;
    use crate::{answer, multiply, multiply_with};

    #[test]
    fn two_workers_see_the_public_operand_and_not_the_other() {
        let a = Matrix::new(1, 1, vec![3_u8]).unwrap();
        let b = Matrix::new(1, 1, vec![5_u8]).unwrap();
        // A share is four words of header, then its right side, then its left.
        for (public, exposed) in [(Operand::A, [false, true]), (Operand::B, [true, false])] {
            let seen = Mutex::new(Vec::new());
            let product = multiply_with(&a, &b, &Options::new().public(public), |_, share| {
                seen.lock().unwrap().push([share[16..20] == [5, 0, 0, 0], share[20..] == [3, 0, 0, 0]]);
                answer(share).ok()
            });
            assert_eq!(product.unwrap().matrix.as_slice::<i64>(), Some(&[15][..]));
            assert_eq!(seen.into_inner().unwrap(), [exposed; 2]);
            let refusal = multiply(&a, &a, &Options::new().public(public)).unwrap_err();
            assert!(refusal.to_string().contains("the same matrix"));
        }
    }
}
