//! Floats at a fixed number of primes.
//!
//! Each row of A and column of B is scaled to a fixed Euclidean length, and rounded. By Cauchy–Schwarz no
//! entry of the product then exceeds that length squared, however many terms it has.

use std::fmt;

use ethnum::I256;

use super::float::power_of_two;
use crate::math::field::{Modulus, primes::LEAST_LIFTING_PRIME};

/// How much of a float product to keep. Entry (i, j) errs by at most `ε · √inner · ‖A[i,:]‖ · ‖B[:,j]‖`,
/// plus the result's own rounding.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Precision {
    /// One prime, and ε = 2⁻¹⁴.
    Half,
    /// Two primes, and ε = 2⁻²⁹.
    Single,
    /// Four primes, and ε = 2⁻⁵⁸.
    Double,
}

impl Precision {
    /// Every precision, the coarsest first.
    pub const ALL: &'static [Self] = &[Self::Half, Self::Single, Self::Double];

    /// The name that the API and the command line use.
    pub fn name(self) -> &'static str {
        match self {
            Self::Half => "half",
            Self::Single => "single",
            Self::Double => "double",
        }
    }

    /// The precision with this [`name`](Self::name).
    pub fn from_name(name: &str) -> Option<Self> {
        Self::ALL.iter().copied().find(|precision| precision.name() == name)
    }

    fn primes(self) -> u32 {
        match self {
            Self::Half => 1,
            Self::Single => 2,
            Self::Double => 4,
        }
    }

    pub(super) fn epsilon(self) -> f64 {
        power_of_two(match self {
            Self::Half => -14,
            Self::Single => -29,
            Self::Double => -58,
        })
    }

    /// The longest lines, as a power of two, for which ε and [`Self::length`] hold.
    pub(super) fn inner_bits(self) -> u32 {
        if self == Self::Half { 26 } else { 32 }
    }

    /// What makes the planner take exactly this precision's primes.
    pub(super) fn product_bits(self) -> u32 {
        self.primes() * Modulus::LIMIT.ilog2() - 1
    }

    /// The largest magnitude that any such primes can tell from every other.
    pub(super) fn largest_product(self) -> I256 {
        (I256::from(LEAST_LIFTING_PRIME).pow(self.primes()) - 1) / 2
    }

    /// The length that lines of `inner` entries are scaled to. Stored scales rely on it, so it never changes.
    ///
    /// Rounding lengthens a line by at most √inner / 2, and the margin covers the error in measuring it. A
    /// product of lines of length Λ errs by at most Λ·√inner + inner / 4, which must stay below ε·Λ²·√inner.
    /// That is closest for `half` at its longest lines, with 0.6 % to spare. `double` scales by powers of
    /// two, so its lines may be half as long as this, which is still above 2⁵⁸ by an eighth.
    pub(super) fn length(self, inner: usize) -> f64 {
        const MARGIN: f64 = 1.0 - power_of_two(-20);
        match self {
            Self::Double => 1.125 * power_of_two(59),
            _ => (self.largest_product().as_f64().sqrt() - (inner as f64).sqrt() / 2.0) * MARGIN,
        }
    }
}

impl fmt::Display for Precision {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}
