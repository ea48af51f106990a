//! How large a line of floats is, and the factor that turns it into integers. A *line* is a row of A or a
//! column of B. Scales follow the data, and stay on the coordinator.

use std::fmt;

use bytemuck::{Pod, Zeroable};

use super::{Precision, entry::precision, extent::Size, float::power_of_two};
use crate::math::{field::vectorise, matrix::Dtype};

/// The size of a line, as its [`Rule`] measures it. The line's factor and error bound follow from it.
///
/// This is a stored format. The high 16 bits are 4096 + ⌊log₂ size⌋, and the low 16 are the first bits of
/// the size's fraction. A line of zeros has 0.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Pod, Zeroable)]
#[repr(transparent)]
pub(crate) struct Scale(u32);

impl Scale {
    pub(super) const ZERO: Self = Self(0);
    const BIAS: i32 = 4096;
    const FRACTION_BITS: u32 = 16;
    const ONE: i32 = 1 << Self::FRACTION_BITS;

    pub(super) fn of(size: Size) -> Self {
        size.exponent().map_or(Self::ZERO, |exponent| {
            let fraction = ((size.mantissa() - 1.0) * f64::from(Self::ONE)) as u32;
            Self(((i32::from(exponent) + Self::BIAS) as u32) << Self::FRACTION_BITS | fraction)
        })
    }

    /// The scale of the line with the widest error bound.
    pub(crate) fn largest(scales: &[Self]) -> Option<Self> {
        let largest = vectorise(
            #[inline(always)]
            || scales.iter().fold(0, |largest, scale| scale.0.max(largest)),
        );
        (!scales.is_empty()).then_some(Self(largest))
    }

    #[inline]
    pub(super) fn exponent(self) -> i32 {
        (self.0 >> Self::FRACTION_BITS) as i32 - Self::BIAS
    }

    /// Rounded up: above 1, and at most 2.
    #[inline]
    pub(super) fn mantissa(self) -> f64 {
        f64::from((self.0 as i32 & (Self::ONE - 1)) + Self::ONE + 1) / f64::from(Self::ONE)
    }

    /// [`Self::mantissa`] times 2 to [`Self::exponent`], kept within 2^±400, in a few vector operations.
    #[inline]
    pub(super) fn moderate_size(self) -> f64 {
        let limit = |exponent: i32| ((Self::BIAS + exponent) as u32) << Self::FRACTION_BITS;
        // Rounding the fraction up carries into the exponent, as it should.
        let fields = self.0.max(limit(-400)).min(limit(400)).wrapping_sub(limit(-1023) - 1);
        f64::from_bits(u64::from(fields) << (52 - Self::FRACTION_BITS))
    }

    /// Just above the line's size.
    pub(super) fn size(self) -> Size {
        if self == Self::ZERO {
            Size::ZERO
        } else {
            Size::of(self.mantissa()).shifted(self.exponent() as i16)
        }
    }
}

/// Never shows the size.
impl fmt::Debug for Scale {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Scale")
    }
}

/// What each line is scaled to, before its entries are rounded to integers.
#[derive(Clone, Copy)]
pub(super) struct Rule {
    pub keeps: Keeps,
    /// The size that a scaled line may reach.
    target: f64,
    /// The largest scale that is below `target`.
    ceiling: Scale,
}

/// How a line is measured, and how much of it is kept.
#[derive(Clone, Copy)]
pub(super) enum Keeps {
    /// This many bits, from its largest entry down.
    Bits(u32),
    /// This precision, relative to its Euclidean length.
    Length(Precision),
}

impl Rule {
    /// For lines of `inner` entries.
    pub(super) fn new(keeps: Keeps, inner: usize) -> Self {
        let target = match keeps {
            Keeps::Bits(bits) => power_of_two(bits as i32),
            Keeps::Length(precision) => precision.length(inner),
        };
        Self { keeps, target, ceiling: Scale(Scale::of(Size::of(target)).0 - 1) }
    }

    /// The length, if lines are scaled to it by any factor. Otherwise the factor is 2 to [`Self::shift`].
    pub(super) fn exact_length(self) -> Option<f64> {
        matches!(self.keeps, Keeps::Length(Precision::Half | Precision::Single)).then_some(self.target)
    }

    /// Whether every scaled entry, once rounded, is less than this in magnitude.
    pub(super) fn stays_below(self, limit: u32) -> bool {
        2.0 + self.target * (1.0 + power_of_two(-16)) < f64::from(limit)
    }

    /// No scaled entry is above 2 to this power.
    pub(super) fn bits(self) -> u32 {
        (self.ceiling.exponent() + 1) as u32
    }

    /// The largest power of two that leaves a line of this scale below the target.
    #[inline]
    pub(super) fn shift(self, scale: Scale) -> i32 {
        let room = self.ceiling.0.wrapping_sub(scale.0) as i32;
        if scale == Scale::ZERO { 0 } else { room >> Scale::FRACTION_BITS }
    }

    /// A line's factor, in two parts to be applied in turn, since an `f64` may not hold their product.
    #[inline]
    pub(super) fn factors(self, scale: Scale) -> [f64; 2] {
        let (shift, rest) = match self.exact_length() {
            Some(length) if scale != Scale::ZERO => (-scale.exponent(), length / scale.mantissa()),
            _ => (self.shift(scale), 1.0),
        };
        [power_of_two(shift / 2), power_of_two(shift - shift / 2) * rest]
    }

    /// What one step of a scaled line's integers is worth, as a factor and a power of two. It undoes the line's
    /// [factors](Self::factors), and is zero for a line of zeros.
    #[inline]
    pub(super) fn unit(self, scale: Scale) -> (f64, i32) {
        match self.exact_length() {
            _ if scale == Scale::ZERO => (0.0, 0),
            Some(length) => (scale.mantissa() / length, scale.exponent()),
            None => (1.0, -self.shift(scale)),
        }
    }

    /// The most that a product of lines of these sizes errs by, its own rounding included. It is infinite if
    /// an `f64` cannot hold it.
    ///
    /// With `bits`, in units of inner · max|A| · max|B|, quantising costs at most 2.5 · 2^−bits and rounding
    /// the result 2^−digits, so 2^(2 − bits) covers both while bits ≤ digits. A subnormal result adds its
    /// own spacing.
    pub(super) fn error_bound(self, [a, b]: [Size; 2], inner: usize, result: Dtype) -> f64 {
        let (Some(exponent_a), Some(exponent_b)) = (a.exponent(), b.exponent()) else { return 0.0 };
        let digits = precision(result) as i32;
        let rounding = power_of_two(-digits);
        let relative = match self.keeps {
            Keeps::Bits(bits) if bits as i32 <= digits => inner as f64 * power_of_two(2 - bits as i32),
            Keeps::Bits(bits) => inner as f64 * (power_of_two(2 - bits as i32) + rounding),
            Keeps::Length(precision) => {
                let quantising = precision.epsilon() * (inner as f64).sqrt();
                quantising + (1.0 + quantising) * rounding
            }
        };
        let exponent = (i32::from(exponent_a) + i32::from(exponent_b)).clamp(-2000, 2000);
        let spacing = if result == Dtype::F32 { f32::from_bits(1).into() } else { f64::from_bits(1) };
        times_power_of_two(relative * a.mantissa() * b.mantissa(), exponent) + spacing
    }
}

/// x · 2^exponent, for an exponent within ±2000.
#[inline]
pub(super) fn times_power_of_two(x: f64, exponent: i32) -> f64 {
    x * power_of_two(exponent >> 1) * power_of_two(exponent - (exponent >> 1))
}
