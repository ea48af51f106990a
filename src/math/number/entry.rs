//! One view of every type of entry.

use half::f16;

use super::float::power_of_two;
use crate::math::matrix::{Dtype, Wide};

/// Evaluates an expression that is generic over [`Entry`] on a matrix's entries.
macro_rules! with_entries {
    ($matrix:expr, |$entries:ident| $body:expr) => {{
        use $crate::math::matrix::Entries;
        $crate::math::number::entry::with_integers!($matrix, |$entries| $body, {
            Entries::F16($entries) => $body,
            Entries::F32($entries) => $body,
            Entries::F64($entries) => $body,
        })
    }};
}
pub(super) use with_entries;

/// [`with_entries`] for a matrix of integers, so that the expression is not compiled for floats too.
macro_rules! with_integers {
    ($matrix:expr, |$entries:ident| $body:expr) => {
        with_integers!($matrix, |$entries| $body, { _ => unreachable!("not a matrix of integers"), })
    };
    ($matrix:expr, |$entries:ident| $body:expr, { $($floats:tt)* }) => {{
        use $crate::math::matrix::Entries::{Bool, I8, I16, I32, I64, U8, U16, U32, U64, Wide};
        match $matrix.entries() {
            Bool($entries) | U8($entries) => $body,
            I8($entries) => $body,
            I16($entries) => $body,
            U16($entries) => $body,
            I32($entries) => $body,
            U32($entries) => $body,
            I64($entries) => $body,
            U64($entries) => $body,
            Wide($entries) => $body,
            $($floats)*
        }
    }};
}
pub(super) use with_integers;

/// The bits of an integer type, or of a float type's mantissa.
pub(super) const fn precision(dtype: Dtype) -> u32 {
    match dtype {
        Dtype::Bool => 1,
        Dtype::I8 | Dtype::U8 => 8,
        Dtype::I16 | Dtype::U16 => 16,
        Dtype::I32 | Dtype::U32 => 32,
        Dtype::I64 | Dtype::U64 | Dtype::Wide => 64,
        Dtype::F16 => f16::MANTISSA_DIGITS,
        Dtype::F32 => f32::MANTISSA_DIGITS,
        Dtype::F64 => f64::MANTISSA_DIGITS,
    }
}

/// The number ±magnitude · 2^exponent. An integer's exponent is 0.
#[derive(Clone, Copy)]
pub(super) struct Parts {
    pub negative: bool,
    pub magnitude: u64,
    pub exponent: i32,
}

impl Parts {
    /// The value of an integer.
    #[inline]
    pub(super) fn integer(self) -> i128 {
        if self.negative { -i128::from(self.magnitude) } else { self.magnitude.into() }
    }
}

/// An entry of a user's matrix.
pub(super) trait Entry: Copy {
    /// The exact value.
    fn parts(self) -> Parts;

    /// The nearest `f64`, which is the exact value unless this is an integer of more than 53 bits.
    fn nearest(self) -> f64;

    /// The least b with |x| < 2^b for all of these integers; for floats, the bits of the mantissa.
    fn bits(entries: &[Self]) -> u32;

    fn exceeds(self, other: Self) -> bool;
}

macro_rules! integers {
    ($($integer:ty)*) => {$(
        impl Entry for $integer {
            #[inline]
            fn parts(self) -> Parts {
                Parts { negative: i128::from(self) < 0, magnitude: self.abs_diff(0).into(), exponent: 0 }
            }

            #[inline]
            fn nearest(self) -> f64 {
                self as f64
            }

            fn bits(entries: &[Self]) -> u32 {
                let all = entries.iter().fold(Self::abs_diff(0, 0), |all, x| all | x.abs_diff(0));
                Self::BITS - all.leading_zeros()
            }

            #[inline]
            fn exceeds(self, other: Self) -> bool {
                self > other
            }
        }
    )*};
}
integers!(i8 u8 i16 u16 i32 u32 i64 u64);

/// Only `bits` and `exceeds` look past 64 bits: wider inputs are refused on the word of `bits`.
impl Entry for Wide {
    #[inline]
    fn parts(self) -> Parts {
        let x = self.get().as_i128();
        Parts { negative: x < 0, magnitude: x.unsigned_abs() as u64, exponent: 0 }
    }

    #[inline]
    fn nearest(self) -> f64 {
        self.get().as_i128() as f64
    }

    fn bits(entries: &[Self]) -> u32 {
        entries.iter().map(|x| 256 - x.get().unsigned_abs().leading_zeros()).max().unwrap_or(0)
    }

    #[inline]
    fn exceeds(self, other: Self) -> bool {
        self.get() > other.get()
    }
}

macro_rules! floats {
    ($($float:ty: $widen:expr,)*) => {$(
        impl Entry for $float {
            #[inline]
            fn parts(self) -> Parts {
                let bits = self.nearest().to_bits();
                let biased = (bits >> 52 & 0x7ff) as i32;
                let magnitude = bits & ((1 << 52) - 1) | u64::from(biased != 0) << 52;
                Parts { negative: bits >> 63 == 1, magnitude, exponent: biased.max(1) - 1075 }
            }

            #[inline]
            fn nearest(self) -> f64 {
                $widen(self)
            }

            fn bits(_: &[Self]) -> u32 {
                Self::MANTISSA_DIGITS
            }

            #[inline]
            fn exceeds(self, other: Self) -> bool {
                self > other
            }
        }
    )*};
}
floats! {
    f16: widen_half,
    f32: f64::from,
    f64: f64::from,
}

/// Moves a finite half's fields to an `f64`'s and corrects the bias. Unlike `f16::to_f64`, it vectorises.
#[inline]
fn widen_half(x: f16) -> f64 {
    let bits = u64::from(x.to_bits());
    f64::from_bits((bits & 0x8000) << 48 | (bits & 0x7fff) << 42) * power_of_two(1023 - 15)
}
