//! The rows or the columns of a matrix, read as `f64` a strip at a time.
//!
//! Only [`Lines::widen`] knows the type of the entries, so each loop over floats is compiled once.

use std::{borrow::Cow, ops::Range};

use super::{
    entry::{Entry, Parts, with_entries},
    extent::{Extent, Size},
    float::{power_of_two, round_to},
    window::Window,
};
use crate::math::{
    field::vectorise,
    matrix::{Dtype, Entries, Matrix},
};

/// Entries that are read at a time: 8 KiB stay in the first-level cache.
pub(super) const STRIP: usize = 1024;
/// Rows up to this long are widened many at a time, since each call costs as much as they do.
const SHORT_ROW: usize = 64;

/// The rows, or the columns, of a matrix as it was given.
#[derive(Clone, Copy)]
pub(super) struct Lines<'a> {
    pub matrix: &'a Matrix,
    pub are_rows: bool,
    /// A float type that each entry is first rounded to, and that none overflows.
    pub rounded: Option<Dtype>,
}

impl<'a> Lines<'a> {
    pub(super) fn new(matrix: &'a Matrix, are_rows: bool) -> Self {
        Self { matrix, are_rows, rounded: None }
    }

    pub(super) fn crossing(self) -> Self {
        Self { are_rows: !self.are_rows, ..self }
    }

    pub(super) fn len(self) -> usize {
        if self.are_rows { self.matrix.rows() } else { self.matrix.cols() }
    }

    /// The part of the matrix that these lines cover.
    pub(super) fn window(self, lines: Range<usize>) -> Window {
        Window { rows: lines, cols: 0..self.crossing().len() }.transposed_if(!self.are_rows)
    }

    /// Fills `out` with the nearest `f64`s to the entries from this index on.
    fn widen(self, start: usize, out: &mut [f64]) {
        vectorise(
            #[inline(always)]
            || {
                with_entries!(self.matrix, |entries| widen(&entries[start..], out));
                if let Some(dtype @ (Dtype::F16 | Dtype::F32)) = self.rounded {
                    out.iter_mut().for_each(|x| *x = round_to(*x, dtype));
                }
            },
        );
    }

    /// The exact value of one entry.
    #[inline]
    pub(super) fn parts(self, index: usize) -> Parts {
        if self.rounded.is_none() {
            return with_entries!(self.matrix, |entries| entries[index].parts());
        }
        let mut x = [0.0];
        self.widen(index, &mut x);
        x[0].parts()
    }

    /// Each line's extent, after each crossing line has been shifted.
    pub(super) fn extents(self, shifts: &[i16]) -> Vec<Extent> {
        let mut extents = vec![Extent::EMPTY; self.len()];
        self.strips(
            0..self.len(),
            #[inline(always)]
            |row, col, strip| {
                if self.are_rows {
                    let mut extent = extents[row];
                    for (&x, &shift) in strip.iter().zip(&shifts[col..]) {
                        extent = extent.with(Size::of(x).shifted(shift));
                    }
                    extents[row] = extent;
                } else {
                    let shift = shifts[row];
                    for (extent, &x) in extents[col..].iter_mut().zip(strip) {
                        *extent = extent.with(Size::of(x).shifted(shift));
                    }
                }
            },
        );
        extents
    }

    /// The largest magnitude in each of these lines.
    pub(super) fn largest(self, lines: Range<usize>) -> Vec<Size> {
        let factors = vec![1.0; lines.len()];
        let largest = self.fold(lines, &factors, f64::abs, |a, b| if a > b { a } else { b });
        largest.into_iter().map(Size::of).collect()
    }

    /// The Euclidean length of each of these lines.
    pub(super) fn lengths(self, lines: Range<usize>) -> Vec<Size> {
        // Only the squares of float64 can overflow or vanish, so only its lines are first brought near 1.
        let exponents: Vec<_> = if self.matrix.dtype() == Dtype::F64 {
            let exponent = |size: Size| size.exponent().unwrap_or(0).clamp(-1000, 1000);
            self.largest(lines.clone()).into_iter().map(exponent).collect()
        } else {
            vec![0; lines.len()]
        };
        let factors: Vec<_> = exponents.iter().map(|&exponent| power_of_two((-exponent).into())).collect();
        let squares = self.fold(lines, &factors, |x| x * x, |a, b| a + b);
        squares
            .into_iter()
            .zip(exponents)
            .map(|(sum, exponent)| Size::of(sum.sqrt()).shifted(exponent))
            .collect()
    }

    /// For each of these lines, the `term`s of its entries times its factor, merged in some fixed order.
    fn fold(
        self,
        lines: Range<usize>,
        factors: &[f64],
        term: impl Fn(f64) -> f64,
        merge: impl Fn(f64, f64) -> f64,
    ) -> Vec<f64> {
        // Independent totals, which lets the loop vectorise and hides the latency of each step.
        const LANES: usize = 16;
        let first = lines.start;
        let mut totals = vec![0.0; lines.len()];
        self.strips(
            lines,
            #[inline(always)]
            |row, col, strip| {
                if !self.are_rows {
                    let entries = strip.iter().zip(&factors[col - first..]);
                    for (total, (x, factor)) in totals[col - first..].iter_mut().zip(entries) {
                        *total = merge(*total, term(x * factor));
                    }
                    return;
                }
                let factor = factors[row - first];
                let (chunks, rest) = strip.as_chunks::<LANES>();
                let mut total =
                    rest.iter().fold(totals[row - first], |total, x| merge(total, term(x * factor)));
                if !chunks.is_empty() {
                    let mut lanes = [0.0; LANES];
                    for chunk in chunks {
                        lanes
                            .iter_mut()
                            .zip(chunk)
                            .for_each(|(lane, x)| *lane = merge(*lane, term(x * factor)));
                    }
                    total = lanes.into_iter().fold(total, &merge);
                }
                totals[row - first] = total;
            },
        );
        totals
    }

    /// Hands `take` each strip of these lines, in the order of memory, with the row and column it starts at.
    fn strips(self, lines: Range<usize>, mut take: impl FnMut(usize, usize, &[f64])) {
        let Window { rows, cols } = self.window(lines);
        let mut reader = Reader::new(self);
        vectorise(
            #[inline(always)]
            || {
                for row in rows {
                    for col in cols.clone().step_by(STRIP) {
                        take(row, col, reader.strip(row, col, STRIP.min(cols.end - col)));
                    }
                }
            },
        );
    }
}

/// Gives parts of rows as `f64`.
pub(super) struct Reader<'a> {
    lines: Lines<'a>,
    /// The entries of the matrix that `widened` has.
    held: Range<usize>,
    widened: Cow<'a, [f64]>,
}

impl<'a> Reader<'a> {
    pub(super) fn new(lines: Lines<'a>) -> Self {
        match (lines.matrix.entries(), lines.rounded) {
            (Entries::F64(entries), None) => {
                Self { lines, held: 0..entries.len(), widened: Cow::Borrowed(entries) }
            }
            _ => Self { lines, held: 0..0, widened: Cow::Owned(vec![0.0; STRIP]) },
        }
    }

    /// `len` entries of a row, up to [`STRIP`].
    #[inline(always)]
    pub(super) fn strip(&mut self, row: usize, col: usize, len: usize) -> &[f64] {
        let start = row * self.lines.matrix.cols() + col;
        if start < self.held.start || start + len > self.held.end {
            self.read(start, len);
        }
        &self.widened[start - self.held.start..][..len]
    }

    /// One entry. It is quick if the entries just before it in memory were the last to be read.
    #[inline]
    pub(super) fn entry(&mut self, row: usize, col: usize) -> f64 {
        let matrix = self.lines.matrix;
        let index = row * matrix.cols() + col;
        if !self.held.contains(&index) {
            let is_read_in_order = self.lines.are_rows || matrix.cols() <= SHORT_ROW;
            self.read(
                index,
                if is_read_in_order { STRIP.min(matrix.rows() * matrix.cols() - index) } else { 1 },
            );
        }
        self.widened[index - self.held.start]
    }

    fn read(&mut self, start: usize, len: usize) {
        let matrix = self.lines.matrix;
        let len =
            if matrix.cols() <= SHORT_ROW { STRIP.min(matrix.rows() * matrix.cols() - start) } else { len };
        self.lines.widen(start, &mut self.widened.to_mut()[..len]);
        self.held = start..start + len;
    }
}

#[inline(always)]
fn widen(entries: &[impl Entry], out: &mut [f64]) {
    for (wide, x) in out.iter_mut().zip(entries) {
        *wide = x.nearest();
    }
}
