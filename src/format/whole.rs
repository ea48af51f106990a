//! Whole numbers that are written as floats, such as R's `1e+05`.
//!
//! They become integers only on the user's word. Workers can tell a job of integers from one of
//! floats, so a type that followed the values would show them whether every entry is whole.

use super::Parsed;
use super::budget::Budget;
use super::error::{Place, Result};
use super::literal::Number;
use super::numbers::Numbers;
use crate::math::matrix::{Entries, Matrix};

pub(super) const NOT_WHOLE: &str = "the entry is not a whole number, and `integers` or `modulus` allows no \
                                    floats; round it, or leave the option out";

const TOO_WIDE: &str = "the whole number is outside -2^63 to 2^64 - 1; reduce it";

pub(super) fn spelt_as_floats(first: Place) -> String {
    format!(
        "every entry is a whole number, but {first} is written as a float, so the product may be rounded; \
         set `integers` to true for an exact one, or to false to confirm"
    )
}

/// The integer that a float equals, if an entry can be that integer.
pub(super) fn integer_of(float: f64) -> Option<Number> {
    let small = float as i64;
    if small != i64::MAX {
        return (small as f64 == float).then_some(Number::Integer(small.into()));
    }
    Number::integer(float as i128)
}

/// Turns floats into integers, and notes any that its writer may have rounded.
#[derive(Default)]
pub(super) struct WholeNumbers {
    rounded: Option<Place>,
}

impl WholeNumbers {
    /// The integer that `text` spells. Its digits give the value, and `number` only their scale, so
    /// nothing is lost to float64 and the notation does not matter.
    pub(super) fn exact(&mut self, number: Number, text: &[u8], place: Place, cause: &str) -> Result<Number> {
        /// Spreadsheets and `%g` round to six digits, the last of which may be a zero that they drop.
        const ROUNDED_DIGITS: u32 = 5;
        let float = match number {
            Number::Integer(_) => return Ok(number),
            Number::Huge(_) => return Err(place.refuse(TOO_WIDE)),
            Number::Float(0.0) => return Ok(Number::Integer(0)),
            Number::Float(float) if float.abs() >= 1e20 => return Err(place.refuse(TOO_WIDE)),
            Number::Float(float) => float,
        };
        let digits = Digits::of(text).ok_or_else(|| place.refuse(cause))?;
        let zeros = (float.abs() / digits.value as f64).log10().round();
        if zeros < 0.0 {
            return Err(place.refuse(cause));
        }
        let size = digits.value * 10_i128.pow(zeros as u32);
        let is_padded = zeros as usize > digits.trailing_zeros;
        if size > 1 << f64::MANTISSA_DIGITS || (is_padded && digits.value.ilog10() + 1 >= ROUNDED_DIGITS) {
            self.rounded.get_or_insert(place);
        }
        Number::integer(if float < 0.0 { -size } else { size }).ok_or_else(|| place.refuse(TOO_WIDE))
    }

    pub(super) fn warning(&self) -> Option<String> {
        self.rounded.map(|place| {
            format!(
                "{place} was read as an integer, but as a float it may have lost digits when it was saved; \
                 save it as an integer to be sure"
            )
        })
    }
}

/// The digits before any exponent, with no regard to the decimal mark.
struct Digits {
    /// Without the trailing zeros.
    value: i128,
    trailing_zeros: usize,
}

impl Digits {
    /// `None` where there are more than any integer in range has.
    fn of(text: &[u8]) -> Option<Self> {
        let mantissa = text.iter().take_while(|byte| !byte.is_ascii_alphabetic());
        let mut digits = Self { value: 0, trailing_zeros: 0 };
        for byte in mantissa.filter(|byte| byte.is_ascii_digit()) {
            if *byte == b'0' {
                digits.trailing_zeros += usize::from(digits.value > 0);
            } else {
                let scale = 10_i128.checked_pow(u32::try_from(digits.trailing_zeros + 1).ok()?)?;
                digits.value = digits.value.checked_mul(scale)?.checked_add((byte - b'0').into())?;
                digits.trailing_zeros = 0;
            }
        }
        Some(digits)
    }
}

/// Turns a matrix whose file declares it to be floats into integers.
pub(super) fn convert(parsed: &mut Parsed, budget: &Budget) -> Result<()> {
    let matrix = &parsed.matrix;
    let (floats, mantissa): (Box<dyn Iterator<Item = f64>>, _) = match matrix.entries() {
        Entries::F16(floats) => (Box::new(floats.iter().map(|&x| x.into())), half::f16::MANTISSA_DIGITS),
        Entries::F32(floats) => (Box::new(floats.iter().map(|&x| x.into())), f32::MANTISSA_DIGITS),
        Entries::F64(floats) => (Box::new(floats.iter().copied()), f64::MANTISSA_DIGITS),
        _ => return Ok(()),
    };
    let mut numbers = Numbers::new(Some(true), budget);
    let mut whole = WholeNumbers::default();
    for (index, float) in floats.enumerate() {
        let place = || Place::of_index(index, matrix.cols());
        let refusal = || place().refuse(if float.fract() == 0.0 { TOO_WIDE } else { NOT_WHOLE });
        numbers.push(integer_of(float).ok_or_else(refusal)?, place())?;
        if float.abs() > (1_u64 << mantissa) as f64 {
            whole.rounded.get_or_insert_with(place);
        }
    }
    parsed.warnings.extend(whole.warning());
    parsed.matrix = Matrix::from_entries(matrix.rows(), matrix.cols(), numbers.finish(&mut parsed.warnings)?);
    Ok(())
}
