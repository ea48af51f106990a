//! Floats to the residues of integers, and integers back to floats. All rounding is to nearest, ties to even.

use super::{
    entry::{Parts, precision},
    residue::{from_signed, with_sign},
};
use crate::math::{
    field::{Field, Modulus},
    matrix::Dtype,
};

/// Adding this rounds to an integer, and leaves that integer in the low bits of the sum.
const ROUND: f64 = 1.5 * power_of_two(52);

/// 2^exponent for an exponent up to 1023, and zero below the normal range.
#[inline]
pub(super) const fn power_of_two(exponent: i32) -> f64 {
    if exponent < -1022 { 0.0 } else { f64::from_bits(((exponent + 1023) as u64) << 52) }
}

/// The float16 or float32 nearest x, which must not overflow it, in operations that vectorise.
#[inline]
pub(super) fn round_to(x: f64, dtype: Dtype) -> f64 {
    let least_normal = if dtype == Dtype::F16 { power_of_two(-14) } else { f32::MIN_POSITIVE.into() };
    let leading = f64::from_bits(x.to_bits() & f64::INFINITY.to_bits());
    let leading = if leading > least_normal { leading } else { least_normal };
    // The last bit of a sum with this is worth as much as the last bit that the type keeps.
    let round = leading * 1.5 * power_of_two((f64::MANTISSA_DIGITS - precision(dtype)) as i32);
    (x + round) - round
}

/// x / 2^shift, rounded.
#[inline]
fn shift_right(x: u64, shift: u32) -> u64 {
    let fixed = (u128::from(x) << 64) >> shift.min(127);
    let (whole, fraction) = ((fixed >> 64) as u64, fixed as u64);
    whole + u64::from(fraction | whole & 1 > 1 << 63)
}

/// |x| · 2^shift, rounded, which must be below 2^128.
#[inline]
pub(super) fn scaled_magnitude(x: Parts, shift: i32) -> u128 {
    match x.exponent + shift {
        up @ 0.. => u128::from(x.magnitude) << up.min(127),
        down => shift_right(x.magnitude, down.unsigned_abs()).into(),
    }
}

/// Rounds scaled entries to integers, and reduces those modulo p. Its methods agree exactly, as they
/// must: one job may use several, for different primes.
#[derive(Clone, Copy)]
pub(super) struct Quantiser {
    p: Modulus,
    reciprocal: f64,
    two_to_the_64: u32,
}

impl Quantiser {
    pub(super) fn new(p: Modulus) -> Self {
        Self { p, reciprocal: 1.0 / f64::from(p.get()), two_to_the_64: p.add(p.reduce(u64::MAX), 1) }
    }

    /// The residue of x · 2^shift, for any entry and any shift.
    #[inline]
    pub(super) fn general(self, x: Parts, shift: i32) -> u32 {
        let p = self.p;
        let magnitude = scaled_magnitude(x, shift);
        let high = u64::from(p.reduce((magnitude >> 64) as u64)) * u64::from(self.two_to_the_64);
        with_sign(x.negative, p.reduce(high + u64::from(p.reduce(magnitude as u64))), p)
    }

    /// Whether [`Self::fast`] serves for magnitudes up to 2^bits.
    pub(super) fn is_fast_for(self, bits: u32) -> bool {
        bits <= 49 + self.p.get().ilog2()
    }

    /// The residue of y, for |y| ≤ 2^49 · p, in operations that vectorise.
    ///
    /// The quotient is within 5/8 of y / p, so the remainder lies in −p..p and its low 32 bits settle it.
    #[inline]
    pub(super) fn fast(self, y: f64) -> u32 {
        const ROUND_TO_WORDS: f64 = ROUND * power_of_two(32);
        let integer = low_word(y - ((y + ROUND_TO_WORDS) - ROUND_TO_WORDS));
        let quotient = low_word(y * self.reciprocal);
        from_signed(integer.wrapping_sub(quotient.wrapping_mul(self.p.get())) as i32, self.p)
    }

    /// The residue of y, if it rounds to less than p in magnitude.
    #[inline]
    pub(super) fn small(self, y: f64) -> u32 {
        from_signed(low_word(y) as i32, self.p)
    }
}

/// The low 32 bits of the integer nearest x, for |x| ≤ 2^51.
#[inline]
fn low_word(x: f64) -> u32 {
    (x + ROUND).to_bits() as u32
}

/// The bits of the float32 or float64 nearest x · 2^exponent, or `None` if that overflows.
#[inline(always)]
pub(super) fn nearest_float(x: i64, exponent: i32, dtype: Dtype) -> Option<u64> {
    // Within these ranges the conversion rounds, and the scaling is exact for any x.
    match (dtype, exponent) {
        (Dtype::F32, -126..64) => Some((x as f32 * power_of_two(exponent) as f32).to_bits().into()),
        (Dtype::F64, -1022..960) => Some((x as f64 * power_of_two(exponent)).to_bits()),
        _ => nearest_extreme_float(x, exponent, dtype),
    }
}

/// [`nearest_float`] where the result may be subnormal or overflow.
fn nearest_extreme_float(x: i64, exponent: i32, dtype: Dtype) -> Option<u64> {
    if x == 0 {
        return Some(0);
    }
    let (width, digits) = (8 * dtype.size() as u32, precision(dtype));
    let infinite: i32 = (1 << (width - digits)) - 1;
    let zeros = x.unsigned_abs().leading_zeros();
    let biased = exponent + 63 - zeros as i32 + infinite / 2;
    let mantissa = shift_right(x.unsigned_abs() << zeros, 64 - digits + (1 - biased).max(0) as u32);
    // The mantissa's leading one, which a subnormal lacks, and any carry out of it add to the exponent.
    let bits = ((biased.clamp(1, infinite) as u64 - 1) << (digits - 1)) + mantissa;
    (bits >> (digits - 1) < infinite as u64).then_some(bits | u64::from(x < 0) << (width - 1))
}
