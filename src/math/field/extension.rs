//! The field GF(p^r), as polynomials over F_p modulo an irreducible one.

use std::sync::Arc;

use super::Field;

/// Why a modulus and a polynomial define no field.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum ExtensionError {
    #[error("`field_polynomial` needs a prime `modulus`: for GF(p^r), give p and not p^r")]
    NotPrime,
    #[error("the coefficient of x^{power} in `field_polynomial` is not below `modulus`: reduce it")]
    Coefficient { power: usize },
    #[error("`field_polynomial` is a constant: give the r + 1 coefficients of degree r, constant first")]
    Constant,
    #[error("GF({p}^{degree}) has more than 2^64 elements: use a smaller `modulus` or a lower degree")]
    TooLarge { p: u64, degree: usize },
    #[error("`field_polynomial` is reducible modulo {p}: give an irreducible one, constant first")]
    Reducible { p: u64 },
}

/// GF(p^r), with up to 2^64 elements. An element's base-p digits are its coefficients.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Extension {
    p: u64,
    /// The element p^r − 1, which is also the order of the multiplicative group.
    largest: u64,
    x_to_the_degree: Arc<[u64]>,
}

impl Extension {
    /// The degree of GF(2^64).
    pub(crate) const MAX_DEGREE: usize = 64;

    /// F_p\[x\] modulo `polynomial`, whose coefficients come constant first. It need not be monic.
    pub(crate) fn new(p: u64, polynomial: &[u64]) -> Result<Self, ExtensionError> {
        if !machine_prime::is_prime(p) {
            return Err(ExtensionError::NotPrime);
        }
        if let Some(power) = polynomial.iter().position(|&c| c >= p) {
            return Err(ExtensionError::Coefficient { power });
        }
        let degree = polynomial.iter().rposition(|&c| c != 0).filter(|&degree| degree > 0);
        let degree = degree.ok_or(ExtensionError::Constant)?;
        let order = u32::try_from(degree).ok().and_then(|degree| u128::from(p).checked_pow(degree));
        let largest = order.and_then(|order| u64::try_from(order - 1).ok());
        let largest = largest.ok_or(ExtensionError::TooLarge { p, degree })?;

        let base = Self { p, largest: p - 1, x_to_the_degree: Arc::new([0]) };
        let factor = base.sub(0, base.inv(polynomial[degree]));
        let x_to_the_degree = polynomial[..degree].iter().map(|&c| base.mul(c, factor)).collect();
        let ring = Self { p, largest, x_to_the_degree };
        if ring.is_field() { Ok(ring) } else { Err(ExtensionError::Reducible { p }) }
    }

    /// The r of GF(p^r).
    pub(crate) fn degree(&self) -> usize {
        self.x_to_the_degree.len()
    }

    /// The elements are 0 to this, which is p^r − 1.
    pub(crate) fn largest(&self) -> u64 {
        self.largest
    }

    /// The coefficients of x^r, constant first.
    pub(crate) fn x_to_the_degree(&self) -> &[u64] {
        &self.x_to_the_degree
    }

    /// Rabin's test. If x^(p^r) = x, the ring is a product of fields whose degrees divide r. Its units
    /// are then the u with u^(p^r − 1) = 1, and a factor of degree d keeps x^(p^d) − x from being one.
    fn is_field(&self) -> bool {
        let (degree, x) = (self.degree(), self.p);
        if degree == 1 {
            return true;
        }
        let mut conjugate = x;
        for d in 1..degree {
            conjugate = self.pow(conjugate, self.p);
            if degree % d == 0 && self.pow(self.sub(conjugate, x), self.largest) != 1 {
                return false;
            }
        }
        self.pow(conjugate, self.p) == x
    }

    fn digits(&self, mut element: u64) -> impl Iterator<Item = u128> {
        (0..self.degree()).map(move |_| {
            let digit = element % self.p;
            element /= self.p;
            u128::from(digit)
        })
    }

    /// The element with these coefficients, which need not be reduced.
    fn element(&self, coefficients: impl Iterator<Item = u128>) -> u64 {
        let p = u128::from(self.p);
        coefficients.fold((0, 1), |(sum, place), c| (sum + c % p * place, place * p)).0 as u64
    }
}

impl Field for Extension {
    type Element = u64;

    fn zero(&self) -> u64 {
        0
    }

    fn one(&self) -> u64 {
        1
    }

    fn add(&self, a: u64, b: u64) -> u64 {
        self.element(self.digits(a).zip(self.digits(b)).map(|(a, b)| a + b))
    }

    fn sub(&self, a: u64, b: u64) -> u64 {
        self.element(self.digits(a).zip(self.digits(b)).map(|(a, b)| a + u128::from(self.p) - b))
    }

    fn mul(&self, a: u64, b: u64) -> u64 {
        // No sum overflows: it is one product if r = 1, and otherwise p < 2^32.
        let degree = self.degree();
        let b: Vec<_> = self.digits(b).collect();
        let mut product = vec![0; 2 * degree - 1];
        for (power, a) in self.digits(a).enumerate() {
            product[power..].iter_mut().zip(&b).for_each(|(sum, b)| *sum += a * b);
        }
        for power in (degree..product.len()).rev() {
            let top = product[power] % u128::from(self.p);
            for (sum, &c) in product[power - degree..].iter_mut().zip(self.x_to_the_degree()) {
                *sum += top * u128::from(c);
            }
        }
        self.element(product.into_iter().take(degree))
    }

    fn inv(&self, a: u64) -> u64 {
        self.pow(a, self.largest - 1)
    }
}

#[cfg(test)]
mod tests {
    use rand::{RngExt, SeedableRng, rngs::StdRng};

    use super::*;

    /// The binary polynomial with these powers of x.
    fn binary(powers: &[usize]) -> Vec<u64> {
        (0..=powers[0]).map(|power| u64::from(powers.contains(&power))).collect()
    }

    #[test]
    fn the_aes_field_has_its_published_products() {
        let field = Extension::new(2, &binary(&[8, 4, 3, 1, 0])).unwrap();
        assert_eq!(field.mul(0x57, 0x83), 0xc1);
        assert_eq!(field.inv(0x53), 0xca);
    }

    #[test]
    fn as_many_polynomials_are_irreducible_as_gauss_counted() {
        for (p, degree, count) in [(2u64, 1, 2), (2, 5, 6), (2, 6, 9), (2, 8, 30), (3, 6, 116), (13, 2, 78)] {
            let monic = (p.pow(degree)..2 * p.pow(degree))
                .map(|n| (0..=degree).map(|power| n / p.pow(power) % p).collect::<Vec<_>>());
            assert_eq!(monic.filter(|f| Extension::new(p, f).is_ok()).count(), count, "GF({p}^{degree})");
        }
    }

    #[test]
    fn the_laws_hold_up_to_the_largest_fields() {
        let mut rng = StdRng::seed_from_u64(1);
        for (p, polynomial) in [
            (2, binary(&[64, 4, 3, 1, 0])),
            (13, vec![2, 12, 1]),
            (4_294_967_291, vec![1, 0, 1]),
            (u64::MAX - 58, vec![5, 7]),
        ] {
            let f = Extension::new(p, &polynomial).unwrap();
            for _ in 0..10 {
                let [a, b, c] = [(); 3].map(|()| rng.random_range(1..=f.largest()));
                assert_eq!(f.mul(a, f.add(b, c)), f.add(f.mul(a, b), f.mul(c, a)));
                assert_eq!(f.mul(a, f.mul(b, c)), f.mul(f.mul(a, b), c));
                assert_eq!(f.add(f.sub(a, b), b), a);
                assert_eq!(f.mul(a, f.inv(a)), 1);
            }
        }
    }

    #[test]
    fn a_multiple_of_a_polynomial_gives_the_same_field() {
        assert_eq!(Extension::new(7, &[3, 0, 3, 0]).unwrap(), Extension::new(7, &[1, 0, 1]).unwrap());
    }

    #[test]
    fn what_is_no_field_is_refused() {
        use ExtensionError::*;
        for p in [0, 1, 256] {
            assert_eq!(Extension::new(p, &[1, 1]), Err(NotPrime));
        }
        assert_eq!(Extension::new(2, &[1, 2, 1]), Err(Coefficient { power: 1 }));
        assert_eq!(Extension::new(2, &[]), Err(Constant));
        assert_eq!(Extension::new(2, &[1, 0]), Err(Constant));
        assert_eq!(Extension::new(2, &binary(&[65, 18, 0])), Err(TooLarge { p: 2, degree: 65 }));
        assert_eq!(Extension::new(5, &[1, 0, 1]), Err(Reducible { p: 5 }));
    }
}
