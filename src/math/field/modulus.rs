//! Arithmetic on single residues.

use super::Field;

/// A modulus from 2 up to, but not including, 2^30. It is a [`Field`] when it is prime; the kernel
/// does not need that.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Modulus {
    p: u32,
    /// ⌊(2^64 − 1) / p⌋, for Barrett reduction.
    reciprocal: u64,
}

impl Modulus {
    /// Every modulus is below this.
    pub(crate) const LIMIT: u32 = 1 << 30;

    pub(crate) fn new(p: u32) -> Option<Self> {
        (2..Self::LIMIT).contains(&p).then(|| Self { p, reciprocal: u64::MAX / u64::from(p) })
    }

    #[inline]
    pub(crate) fn get(self) -> u32 {
        self.p
    }

    /// The high and low words of ⌊(2^64 − 1) / p⌋.
    #[inline]
    pub(super) fn reciprocal_words(self) -> (u32, u32) {
        ((self.reciprocal >> 32) as u32, self.reciprocal as u32)
    }

    /// The number from 1 to p that is congruent to 2^32.
    #[inline]
    pub(super) fn word_residue(self) -> u32 {
        (self.reciprocal_words().0 * self.p).wrapping_neg()
    }

    #[inline]
    pub(crate) fn reduce(self, x: u64) -> u32 {
        // The quotient is short by at most one, so the remainder is below 2p.
        let quotient = ((u128::from(x) * u128::from(self.reciprocal)) >> 64) as u64;
        self.reduce_once((x - quotient * u64::from(self.p)) as u32)
    }

    /// Reduces a value below 2p, without a branch.
    #[inline]
    pub(crate) fn reduce_once(self, x: u32) -> u32 {
        x.min(x.wrapping_sub(self.p))
    }
}

/// A fixed residue to multiply by, with its ratio to p for Shoup's method, whose steps vectorise.
#[derive(Clone, Copy)]
pub(crate) struct Factor {
    p: u32,
    residue: u32,
    ratio: u32,
}

impl Factor {
    pub(crate) fn new(p: Modulus, residue: u32) -> Self {
        Self { p: p.get(), residue, ratio: ((u64::from(residue) << 32) / u64::from(p.get())) as u32 }
    }

    /// Congruent to the product with any word, and below 2p, since the quotient is short by at most one.
    #[inline(always)]
    pub(crate) fn times(self, x: u32) -> u32 {
        let quotient = ((u64::from(x) * u64::from(self.ratio)) >> 32) as u32;
        x.wrapping_mul(self.residue).wrapping_sub(quotient.wrapping_mul(self.p))
    }
}

impl Field for Modulus {
    type Element = u32;

    fn zero(&self) -> u32 {
        0
    }

    fn one(&self) -> u32 {
        1
    }

    #[inline]
    fn add(&self, a: u32, b: u32) -> u32 {
        self.reduce_once(a + b)
    }

    #[inline]
    fn sub(&self, a: u32, b: u32) -> u32 {
        self.reduce_once(a + self.p - b)
    }

    #[inline]
    fn mul(&self, a: u32, b: u32) -> u32 {
        self.reduce(u64::from(a) * u64::from(b))
    }

    fn inv(&self, a: u32) -> u32 {
        self.pow(a, u64::from(self.p) - 2)
    }

    fn combine(&self, weights: &[u32], sources: &[&[u32]], out: &mut [u32]) {
        super::combine(*self, weights, sources, out);
    }
}
