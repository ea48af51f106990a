//! Converts a window of an input, and transposes it on the way.

use std::ops::Range;

/// The side of the blocks that are transposed at a time: 16 KiB of residues stay in the first-level cache.
const BLOCK: usize = 64;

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

    /// The row and column of each entry, row-major.
    pub(super) fn places(&self) -> impl Iterator<Item = (usize, usize)> {
        self.rows.clone().flat_map(|row| self.cols.clone().map(move |col| (row, col)))
    }

    /// Fills `out` with the residues of this window, or of its transpose, row-major. `convert(part, out)` gives
    /// those of a part that is not empty, row-major.
    pub(super) fn fill(&self, transpose: bool, out: &mut [u32], convert: &mut dyn FnMut(&Self, &mut [u32])) {
        if out.is_empty() {
            return;
        }
        // A single row or column is laid out as its transpose is.
        if !transpose || self.rows.len() == 1 || self.cols.len() == 1 {
            return convert(self, out);
        }
        let mut block = [0; BLOCK * BLOCK];
        for rows in blocks(&self.rows) {
            for cols in blocks(&self.cols) {
                let part = Self { rows: rows.clone(), cols };
                let block = &mut block[..part.len()];
                convert(&part, block);
                for (j, col) in part.cols.clone().enumerate() {
                    let start = (col - self.cols.start) * self.rows.len() + rows.start - self.rows.start;
                    let lines = block.chunks_exact(part.cols.len());
                    out[start..][..rows.len()].iter_mut().zip(lines).for_each(|(x, line)| *x = line[j]);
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
        self.fill(transpose, out, &mut |part, out| {
            let run = if part.cols.len() == stride { out.len() } else { part.cols.len() };
            for (row, out) in part.rows.clone().zip(out.chunks_exact_mut(run)) {
                convert(row * stride + part.cols.start, out);
            }
        });
    }
}

fn blocks(range: &Range<usize>) -> impl Iterator<Item = Range<usize>> {
    range.clone().step_by(BLOCK).map(|start| start..range.end.min(start + BLOCK))
}
