//! Modular arithmetic, the matrix product kernel and small linear algebra.

mod extension;
mod kernel;
pub(crate) mod linalg;
mod mat;
mod modulus;
pub(crate) mod primes;
mod uniform;

pub(crate) use extension::{Extension, ExtensionError};
pub(crate) use kernel::{
    INSTRUCTION_SETS, RightFactor, add_scaled, all_below, combine, instruction_set, limit_instruction_set,
    multiply, multiply_cancellable, rejected_instruction_sets, seconds_per_multiply_add, vectorise,
    workspace_bytes,
};
pub(crate) use mat::{Mat, Shape, View};
pub(crate) use modulus::{Factor, Modulus};
pub(crate) use uniform::fill_uniform;

/// A finite field, as the prover and the decoder's linear algebra see it.
pub(crate) trait Field: Clone {
    /// An element, in canonical form.
    type Element: Copy + Eq + std::hash::Hash + std::fmt::Debug;

    fn zero(&self) -> Self::Element;
    fn one(&self) -> Self::Element;
    fn add(&self, a: Self::Element, b: Self::Element) -> Self::Element;
    fn sub(&self, a: Self::Element, b: Self::Element) -> Self::Element;
    fn mul(&self, a: Self::Element, b: Self::Element) -> Self::Element;
    /// The inverse of a non-zero element.
    fn inv(&self, a: Self::Element) -> Self::Element;

    fn pow(&self, mut base: Self::Element, mut exponent: u64) -> Self::Element {
        let mut power = self.one();
        while exponent > 0 {
            if exponent & 1 == 1 {
                power = self.mul(power, base);
            }
            base = self.mul(base, base);
            exponent >>= 1;
        }
        power
    }

    /// `out = Σ weights[i] · sources[i]`.
    fn combine(&self, weights: &[Self::Element], sources: &[&[Self::Element]], out: &mut [Self::Element]) {
        out.fill(self.zero());
        for (&weight, source) in weights.iter().zip(sources) {
            out.iter_mut().zip(*source).for_each(|(sum, &x)| *sum = self.add(*sum, self.mul(weight, x)));
        }
    }
}
