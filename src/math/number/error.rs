//! Why a product is refused. A message gives the cause, the place and the way out, and never an entry.

use std::fmt;

use super::Operand;
use crate::math::{field::ExtensionError, matrix::Dtype};

/// Why two matrices cannot be multiplied as asked.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum NumberError {
    #[error(
        "A is {} × {} and B is {} × {}, but A needs as many columns as B has rows{hint}",
        a.0, a.1, b.0, b.1
    )]
    InnerSize { a: (usize, usize), b: (usize, usize), hint: String },
    #[error("`bits` must be from 1 to {most} for {kind}")]
    BitsRange { most: u32, kind: &'static str },
    #[error("{operand} has entries of {needed} bits, but `bits` is {bits}: raise it, or leave it out")]
    TooFewBits { operand: Operand, needed: u32, bits: u32 },
    #[error("{place} is not below 2^{bits} in magnitude: raise `bits`, or leave it out")]
    OutsideBits { place: Place, bits: u32 },
    #[error("{0} has integers of more than 64 bits: reduce them, or split them into 64-bit parts")]
    TooWide(Operand),
    #[error("`modulus` must be from 2 to 2^64")]
    ModulusRange,
    #[error("`modulus` needs integers, but {0} holds floats: save it as integers, or leave `modulus` out")]
    ModulusWithFloats(Operand),
    #[error("`field_polynomial` needs `modulus`, the field's characteristic")]
    PolynomialWithoutModulus,
    #[error(transparent)]
    Polynomial(#[from] ExtensionError),
    #[error(
        "{place} is not an element of the field: give integers from 0 to {largest}, \
         whose base-p digits are the coefficients"
    )]
    NotAnElement { place: Place, largest: u64 },
    #[error(
        "{place} of the product overflows {}: scale an input down{}",
        dtype.name(),
        if *dtype == Dtype::F32 { ", or give one as float64" } else { "" }
    )]
    Overflow { place: Place, dtype: Dtype },
}

/// An entry of a matrix as it was given, before any transposing. It counts from 0 and is shown from 1.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Place {
    pub operand: Option<Operand>,
    pub row: usize,
    pub col: usize,
}

impl Place {
    pub(super) fn new(operand: Option<Operand>, index: usize, cols: usize) -> Self {
        Self { operand, row: index / cols, col: index % cols }
    }
}

impl fmt::Display for Place {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "the entry in row {}, column {}", self.row + 1, self.col + 1)?;
        self.operand.map_or(Ok(()), |operand| write!(f, " of {operand}"))
    }
}
