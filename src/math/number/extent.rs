//! Magnitudes of any size, and the largest and smallest in a line.

use std::hint::select_unpredictable;

use super::float::power_of_two;

/// The shift of an inner line that only meets zeros. It takes any entry to zero, which changes no product.
pub(super) const DROPPED: i16 = -8192;

/// A magnitude whose exponent cannot overflow: the exponent, then the first 48 bits of the fraction.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Size(i64);

impl Size {
    const FRACTION_BITS: u32 = 48;
    pub(super) const ONE: Self = Self(0);
    pub(super) const ZERO: Self = Self::ONE.shifted(DROPPED);

    #[inline]
    pub(super) fn of(x: f64) -> Self {
        let normal = |x: f64| Self((x.abs().to_bits() >> (52 - Self::FRACTION_BITS)) as i64).shifted(-1023);
        let subnormal = select_unpredictable(x == 0.0, Self::ZERO, normal(x * power_of_two(64)).shifted(-64));
        select_unpredictable(x.abs() < f64::MIN_POSITIVE, subnormal, normal(x))
    }

    #[inline]
    pub(super) const fn shifted(self, shift: i16) -> Self {
        Self(self.0 + ((shift as i64) << Self::FRACTION_BITS))
    }

    /// Exponents and shifts stay within ±2200, so zeros and dropped entries lie far below all others.
    #[inline]
    fn is_zero(self) -> bool {
        self < Self::ONE.shifted(DROPPED / 2)
    }

    /// ⌊log₂⌋ of a size that is not zero.
    pub(super) fn exponent(self) -> Option<i16> {
        (!self.is_zero()).then_some((self.0 >> Self::FRACTION_BITS) as i16)
    }

    /// From 1 up to 2.
    pub(super) fn mantissa(self) -> f64 {
        1.0 + (self.0 & ((1 << Self::FRACTION_BITS) - 1)) as f64 * power_of_two(-(Self::FRACTION_BITS as i32))
    }
}

/// The largest size in a line, and the smallest that is not zero.
#[derive(Clone, Copy)]
pub(super) struct Extent {
    pub largest: Size,
    pub smallest: Size,
}

impl Extent {
    pub(super) const EMPTY: Self = Self { largest: Size::ZERO, smallest: Size::ONE.shifted(-DROPPED) };

    #[inline]
    pub(super) fn with(self, size: Size) -> Self {
        let nonzero = select_unpredictable(size.is_zero(), Self::EMPTY.smallest, size);
        Self { largest: self.largest.max(size), smallest: self.smallest.min(nonzero) }
    }
}
