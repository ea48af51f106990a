//! Converts a window of an input, and transposes it on the way.

use std::ops::Range;

/// The side of the blocks that are transposed at a time: 16 KiB of residues stay in the first-level cache.
const BLOCK: usize = 64;

/// `convert(row, cols, out)` gives the residues of part of a row.
type Convert<'a> = dyn FnMut(usize, Range<usize>, &mut [u32]) + 'a;

/// A rectangle of a matrix.
#[derive(Clone)]
pub(super) struct Window {
    pub rows: Range<usize>,
    pub cols: Range<usize>,
}

impl Window {
    pub(super) fn len(&self) -> usize {
        self.rows.len() * self.cols.len()
    }

    pub(super) fn transposed_if(self, transposed: bool) -> Self {
        if transposed { Self { rows: self.cols, cols: self.rows } } else { self }
    }

    /// Fills `out` with the residues of this window, or of its transpose, row-major.
    pub(super) fn fill(&self, transpose: bool, out: &mut [u32], convert: &mut Convert<'_>) {
        // A single row or column is laid out as its transpose is.
        if !transpose || self.rows.len() == 1 || self.cols.len() == 1 {
            for (row, out) in self.rows.clone().zip(out.chunks_exact_mut(self.cols.len().max(1))) {
                convert(row, self.cols.clone(), out);
            }
            return;
        }
        let mut block = [[0; BLOCK]; BLOCK];
        for rows in blocks(&self.rows) {
            for cols in blocks(&self.cols) {
                for (row, line) in rows.clone().zip(&mut block) {
                    convert(row, cols.clone(), &mut line[..cols.len()]);
                }
                for (j, col) in (0..BLOCK).zip(cols) {
                    let start = (col - self.cols.start) * self.rows.len() + rows.start - self.rows.start;
                    out[start..][..rows.len()].iter_mut().zip(&block).for_each(|(x, line)| *x = line[j]);
                }
            }
        }
    }

    /// [`Self::fill`] for a conversion that does not depend on an entry's place. `convert(index, out)` gives
    /// the residues from an index in a matrix with `stride` columns.
    pub(super) fn map(
        &self,
        transpose: bool,
        stride: usize,
        out: &mut [u32],
        convert: &dyn Fn(usize, &mut [u32]),
    ) {
        if !transpose && self.cols.len() == stride {
            convert(self.rows.start * stride, out);
        } else {
            self.fill(transpose, out, &mut |row, cols, out| convert(row * stride + cols.start, out));
        }
    }
}

fn blocks(range: &Range<usize>) -> impl Iterator<Item = Range<usize>> {
    range.clone().step_by(BLOCK).map(|start| start..range.end.min(start + BLOCK))
}
