//! Converts a window of an input, and transposes it on the way.

use std::ops::Range;

use crate::math::field::vectorise;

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

    /// The residues of this window, or of its transpose, row-major. `convert(row, cols, out)` gives those
    /// of part of a row, and must be inlined to be vectorised.
    pub(super) fn gather(
        &self,
        transpose: bool,
        convert: impl Fn(usize, Range<usize>, &mut [u32]),
    ) -> Vec<u32> {
        let mut out = vec![0; self.len()];
        vectorise(
            #[inline(always)]
            || self.fill(&mut out, transpose, convert),
        );
        out
    }

    #[inline(always)]
    fn fill(&self, out: &mut [u32], transpose: bool, convert: impl Fn(usize, Range<usize>, &mut [u32])) {
        if !transpose {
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

    /// [`Self::gather`] for a conversion that does not depend on an entry's place.
    pub(super) fn map<T: Copy>(
        &self,
        transpose: bool,
        entries: &[T],
        stride: usize,
        f: impl Fn(T) -> u32,
    ) -> Vec<u32> {
        self.gather(
            transpose,
            #[inline(always)]
            |row, cols, out| {
                for (residue, &x) in out.iter_mut().zip(&entries[row * stride..][cols]) {
                    *residue = f(x);
                }
            },
        )
    }
}

fn blocks(range: &Range<usize>) -> impl Iterator<Item = Range<usize>> {
    range.clone().step_by(BLOCK).map(|start| start..range.end.min(start + BLOCK))
}
