//! One number as text.

use std::borrow::Cow;
use std::fmt;

use super::error::{Place, ReadError};

#[derive(Clone, Copy)]
pub(super) enum Number {
    /// From −2^63 to 2^64 − 1.
    Integer(i128),
    /// An integer literal outside that range, which float64 holds exactly.
    Huge(f64),
    /// Written with a point or an exponent, and finite.
    Float(f64),
}

/// Why a piece of text is no entry.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Flaw {
    NotANumber,
    NotFinite,
    OutOfRange,
    Inexact,
    Overflow,
    Underflow,
}

impl fmt::Display for Flaw {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::NotANumber => "the entry is not a number; correct it",
            Self::NotFinite => "the entry is NaN or infinite; replace it with a finite number",
            Self::OutOfRange => {
                "the integer is outside -2^63 to 2^64 - 1; reduce it, or add a point to have it rounded"
            }
            Self::Inexact => {
                "the matrix has floats, and float64 cannot hold this integer exactly; add a decimal point \
                 to have it rounded, or set `integers` to true if every entry is a whole number"
            }
            Self::Overflow => "the number is too large for float64; rescale the matrix",
            Self::Underflow => "the number is too small for float64, and would become 0; rescale the matrix",
        })
    }
}

impl Number {
    pub(super) fn integer(x: i128) -> Option<Self> {
        (i128::from(i64::MIN)..=i128::from(u64::MAX)).contains(&x).then_some(Self::Integer(x))
    }

    /// The same value as a float64, if there is one.
    #[inline]
    pub(super) fn exact_float(self) -> Option<f64> {
        match self {
            Self::Integer(x) if x.unsigned_abs() <= 1 << 53 => Some(x as i64 as f64),
            Self::Integer(x) => Some(x as f64).filter(|&float| float as i128 == x),
            Self::Huge(x) | Self::Float(x) => Some(x),
        }
    }
}

/// Parses a decimal literal, or `true` or `false` in any letter case. Integers never pass through a float.
#[inline]
pub(super) fn parse(text: &[u8]) -> Result<Number, Flaw> {
    let (negative, digits) = match text {
        [b'-', digits @ ..] => (true, digits),
        [b'+', digits @ ..] | digits => (false, digits),
    };
    let mut size = 0_i64;
    for &byte in digits {
        if !byte.is_ascii_digit() {
            return parse_float(text);
        }
        size = size.wrapping_mul(10).wrapping_add(i64::from(byte - b'0'));
    }
    match digits.len() {
        0 => Err(Flaw::NotANumber),
        // Eighteen digits cannot have wrapped.
        1..=18 => Ok(Number::Integer(if negative { -size } else { size }.into())),
        _ => parse_long_integer(negative, digits),
    }
}

fn parse_long_integer(negative: bool, digits: &[u8]) -> Result<Number, Flaw> {
    let sign = if negative { -1 } else { 1 };
    let size =
        digits.iter().try_fold(0_i128, |size, byte| size.checked_mul(10)?.checked_add((byte - b'0').into()));
    if let Some(number) = size.and_then(|size| Number::integer(i128::from(sign) * size)) {
        return Ok(number);
    }
    let significant = &digits[digits.iter().take_while(|&&byte| byte == b'0').count()..];
    match fast_float2::parse::<f64, _>(significant) {
        Ok(size) if format!("{size:.0}").as_bytes() == significant => {
            Ok(Number::Huge(f64::from(sign) * size))
        }
        _ => Err(Flaw::OutOfRange),
    }
}

#[inline]
fn parse_float(text: &[u8]) -> Result<Number, Flaw> {
    let mantissa = || text.iter().take_while(|byte| !matches!(byte, b'e' | b'E'));
    match fast_float2::parse::<f64, _>(text) {
        Ok(x) if x == 0.0 && mantissa().any(|byte| matches!(byte, b'1'..=b'9')) => Err(Flaw::Underflow),
        Ok(x) if x.is_finite() => Ok(Number::Float(x)),
        Ok(x) if x.is_infinite() && text.iter().any(u8::is_ascii_digit) => Err(Flaw::Overflow),
        Ok(_) => Err(Flaw::NotFinite),
        Err(_) if text.eq_ignore_ascii_case(b"true") => Ok(Number::Integer(1)),
        Err(_) if text.eq_ignore_ascii_case(b"false") => Ok(Number::Integer(0)),
        Err(_) => parse_fortran(text),
    }
}

/// Fortran's `1.5D+03`. With neither a point nor a sign after the `D`, it is more likely a code.
#[cold]
fn parse_fortran(text: &[u8]) -> Result<Number, Flaw> {
    let at = memchr::memchr2(b'D', b'd', text).ok_or(Flaw::NotANumber)?;
    if !text[..at].contains(&b'.') && !matches!(text.get(at + 1), Some(b'+' | b'-')) {
        return Err(Flaw::NotANumber);
    }
    let mut buffer = [0; 96];
    let respelt = buffer.get_mut(..text.len()).ok_or(Flaw::NotANumber)?;
    respelt.copy_from_slice(text);
    respelt[at] = b'e';
    parse_float(respelt)
}

/// Whether a text is written as a number, even one that no entry may be.
pub(super) fn is_number(text: &[u8]) -> bool {
    !matches!(parse(text), Err(Flaw::NotANumber))
}

/// Whether a text is a finite number with a point or an exponent.
pub(super) fn is_float(text: &[u8]) -> bool {
    matches!(parse(text), Ok(Number::Float(_)))
}

/// Parses an entry, or refuses it by its place.
#[inline]
pub(super) fn parse_at(text: &[u8], place: Place) -> Result<Number, ReadError> {
    parse(text).map_err(|flaw| match foreign_notation(text) {
        Some(cause) => place.refuse(cause),
        None => place.refuse(flaw),
    })
}

/// Why a text is not read, where it starts with a number in a notation that people often try.
#[cold]
pub(super) fn foreign_notation(text: &[u8]) -> Option<&'static str> {
    if start_of(text).contains(|c| ('０'..='９').contains(&c)) {
        return Some("the entry has full-width digits; type them as ASCII digits");
    }
    is_complex(text)
        .then_some("the entry is a complex number; send the real and imaginary parts as two matrices")
}

/// More than any number takes.
fn start_of(text: &[u8]) -> Cow<'_, str> {
    String::from_utf8_lossy(text[..text.len().min(256)].trim_ascii_start())
}

/// Whether a text starts with `1+2i`, `(1+2j)`, `1 + 2im` or the `(1,2)` of Octave, Fortran and C++.
pub(super) fn is_complex(text: &[u8]) -> bool {
    fn after_number(text: &str) -> Option<&str> {
        let text = text.trim_start();
        let (_, len) = fast_float2::parse_partial::<f64, _>(text).ok()?;
        Some(text.get(len..)?.trim_start())
    }
    let unit = |rest: &str| {
        let after = rest.strip_prefix("im").or_else(|| rest.strip_prefix(['i', 'j', 'I', 'J']));
        after.is_some_and(|after| !after.starts_with(char::is_alphanumeric))
    };
    let text = start_of(text);
    let Some(rest) = after_number(text.strip_prefix('(').unwrap_or(&text)) else { return false };
    let second = |marks: &[char]| rest.strip_prefix(marks).and_then(after_number);
    rest.starts_with(['i', 'j']) && unit(rest)
        || second(&['+', '-']).is_some_and(unit)
        || text.starts_with('(') && second(&[',']).is_some_and(|rest| rest.starts_with(')'))
}

/// Parses a size or an index.
pub(super) fn parse_count(text: &[u8]) -> Option<usize> {
    str::from_utf8(text).ok()?.parse().ok()
}
