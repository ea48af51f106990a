//! GF(p^r) as a vector space over F_p.
//!
//! An entry b of B becomes the column of its r coefficients, and an entry a of A the r × r matrix whose
//! column j holds the coefficients of a · x^j. Their product is the column of a · b.

use std::ops::Range;

use super::{
    NumberError, Operand,
    arithmetic::InputForm,
    entry::{Entry, with_integers},
    error::Place,
    residue::Divisor,
    window::Window,
};
use crate::math::{
    field::{Extension, Modulus},
    matrix::Matrix,
};

/// Refuses the first entry that is not an element of the field.
pub(super) fn check_elements(
    matrix: &Matrix,
    operand: Operand,
    field: &Extension,
) -> Result<(), NumberError> {
    let largest = field.largest();
    let outside = with_integers!(matrix, |entries| {
        entries.iter().map(|x| x.parts()).position(|x| x.negative || x.magnitude > largest)
    });
    outside.map_or(Ok(()), |index| {
        Err(NumberError::NotAnElement { place: Place::new(Some(operand), index, matrix.cols()), largest })
    })
}

/// Expands one operand's elements.
pub(super) struct Expansion<'a> {
    pub field: &'a Extension,
    pub characteristic: Divisor,
    pub form: InputForm,
    /// The columns that an element becomes: r in A, and 1 in B.
    pub width: usize,
}

impl Expansion<'_> {
    /// A window of the expanded operand modulo p, with the coefficients centred on zero.
    pub(super) fn residues(&self, matrix: &Matrix, window: &Window, p: Modulus) -> Vec<u32> {
        let mut out = vec![0; window.len()];
        let mut coefficients = [0; Extension::MAX_DEGREE];
        let coefficients = &mut coefficients[..self.field.degree()];
        for (i, powers) in groups(&window.rows, coefficients.len()) {
            let first_row = i * coefficients.len() + powers.start - window.rows.start;
            for (k, shifts) in groups(&window.cols, self.width) {
                self.split(self.element(matrix, i, k), coefficients);
                for shift in 0..shifts.end {
                    if shift > 0 {
                        self.times_x(coefficients);
                    }
                    if shift >= shifts.start {
                        let col = k * self.width + shift - window.cols.start;
                        for (row, &c) in (first_row..).zip(&coefficients[powers.clone()]) {
                            out[row * window.cols.len() + col] = self.characteristic.lift(c, p);
                        }
                    }
                }
            }
        }
        out
    }

    fn element(&self, matrix: &Matrix, i: usize, k: usize) -> u64 {
        let (row, col) = if self.form.transposed { (k, i) } else { (i, k) };
        with_integers!(matrix, |entries| entries[row * matrix.cols() + col].parts().magnitude)
    }

    fn split(&self, mut element: u64, coefficients: &mut [u64]) {
        for c in coefficients {
            (element, *c) = self.characteristic.divide(element);
        }
    }

    /// Only runs when r > 1, and so when p < 2^32 and nothing overflows.
    fn times_x(&self, coefficients: &mut [u64]) {
        let (top, mut lower) = (coefficients[coefficients.len() - 1], 0);
        for (c, &carried) in coefficients.iter_mut().zip(self.field.x_to_the_degree()) {
            (*c, lower) = (self.characteristic.divide(lower + top * carried).1, *c);
        }
    }
}

/// The groups of `size` indices that a range meets, each with the part of it that the range covers.
fn groups(range: &Range<usize>, size: usize) -> impl Iterator<Item = (usize, Range<usize>)> {
    (range.start / size..range.end.div_ceil(size)).map(move |group| {
        (group, range.start.saturating_sub(group * size)..size.min(range.end - group * size))
    })
}
