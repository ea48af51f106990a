//! How wide a matrix's entries are.

use std::slice;

use super::{
    NumberError, Operand,
    entry::{Entry, with_entries, with_integers},
    error::Place,
};
use crate::math::matrix::{Dtype, Matrix};

/// What is known of a matrix without reading it again.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Summary {
    pub rows: usize,
    pub cols: usize,
    pub dtype: Dtype,
    /// The least b ≥ 1 with |x| < 2^b for every entry; for floats, the bits of the mantissa. It follows
    /// the data, so nothing that a worker sees may depend on it.
    pub bits: u32,
}

impl Summary {
    pub(crate) fn of(matrix: &Matrix) -> Self {
        let bits = with_entries!(matrix, |entries| Entry::bits(entries)).max(1);
        Self { rows: matrix.rows(), cols: matrix.cols(), dtype: matrix.dtype(), bits }
    }
}

/// Refuses the first integer with |x| ≥ 2^bits. A float matrix passes.
///
/// This is for products of integers: when either operand holds floats, `bits` bounds neither.
pub(crate) fn check_bits(matrix: &Matrix, bits: u32) -> Result<(), NumberError> {
    if matrix.dtype().is_float() { Ok(()) } else { check_integers(matrix, None, bits) }
}

pub(super) fn check_integers(
    matrix: &Matrix,
    operand: Option<Operand>,
    bits: u32,
) -> Result<(), NumberError> {
    if bits as usize >= 8 * matrix.dtype().size() {
        return Ok(());
    }
    with_integers!(matrix, |entries| first_wider(entries, bits)).map_or(Ok(()), |index| {
        Err(NumberError::OutsideBits { place: Place::new(operand, index, matrix.cols()), bits })
    })
}

fn first_wider<T: Entry>(entries: &[T], bits: u32) -> Option<usize> {
    if T::bits(entries) <= bits {
        return None;
    }
    entries.iter().position(|x| T::bits(slice::from_ref(x)) > bits)
}
