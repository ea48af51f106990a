//! Why a product is refused. A message gives the cause, the place and the way out, and never an entry.

use std::fmt;

use super::{Operand, Precision};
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
    #[error(
        "`modulus` needs integers, but {0} holds floats: upload it with `integers`, or leave `modulus` out"
    )]
    ModulusWithFloats(Operand),
    #[error("`field_polynomial` needs `modulus`, the field's characteristic")]
    PolynomialWithoutModulus,
    #[error("`precision` and `{0}` exclude each other: leave one out")]
    PrecisionWith(&'static str),
    #[error("`precision` is for floats, and products of integers are exact: leave it out")]
    PrecisionWithIntegers,
    #[error(
        "`precision` {precision} serves up to 2^{most_bits} columns of A, and there are {inner}: \
         choose a higher one, or multiply in parts"
    )]
    PrecisionInner { precision: Precision, inner: usize, most_bits: u32 },
    #[error("A and B are the same matrix, so `public` would expose both: leave it out")]
    PublicTwice,
    #[error("a hosted matrix cannot have a `field_polynomial`: multiply it in a job")]
    HostedPolynomial,
    #[error("the new rows have {given} columns, but the hosted matrix has {width}")]
    RowWidth { given: usize, width: usize },
    #[error(
        "B has {given} rows, but needs {width}, one for each column of the hosted matrix{}",
        if cols == width { ": each query is a column, so transposing B would fit" } else { "" }
    )]
    QueryHeight { given: usize, cols: usize, width: usize },
    #[error(
        "{operand} holds floats, but the matrix is hosted as {}: send integers, or host it as floats",
        hosted.name()
    )]
    FloatsAgainstIntegers { operand: Operand, hosted: Dtype },
    #[error(
        "{operand} has entries of {needed} bits, but the hosted matrix's `bits` is {bits}: host it with more"
    )]
    HostedBits { operand: Operand, needed: u32, bits: u32 },
    #[error(
        "{place} is not below 2^{bits} in magnitude, as the hosted matrix's `bits` says: host it with more"
    )]
    OutsideHostedBits { place: Place, bits: u32 },
    #[error(
        "{operand} has entries of {needed} bits, which {}, the hosted type, cannot hold: host a wider type",
        hosted.name()
    )]
    HostedType { operand: Operand, needed: u32, hosted: Dtype },
    #[error("{place} is outside the range of {}, the hosted type: host a wider type", hosted.name())]
    OutsideHostedType { place: Place, hosted: Dtype },
    #[error("B has {given} rows, but the transpose needs {height}, one for each row of the hosted matrix")]
    TransposedHeight { given: usize, height: usize },
    #[error("each query has {given} entries, but needs {width}, one for each column of the hosted matrix")]
    QueryWidth { given: usize, width: usize },
    #[error("a transposable matrix of floats {0}")]
    Untransposable(&'static str),
    #[error("residues have no order, so a matrix with a `modulus` takes no {0}")]
    Unordered(&'static str),
    #[error(
        "{place} is an integer that {}, the hosted type, cannot hold exactly: choose a higher `precision`, \
         or convert the rows to floats yourself",
        hosted.name()
    )]
    Inexact { place: Place, hosted: Dtype },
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
