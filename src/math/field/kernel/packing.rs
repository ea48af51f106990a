//! Between row-major matrices and packed blocks, with Strassen's outer additions done on the way.
//!
//! A packed block is a square grid of leaves in Z order, padded with zeros past the edge of the matrix. Each
//! leaf is laid out as `Microkernels::multiply_leaf` takes it.

use super::{
    cpu::Cpu,
    elementwise::{Sign, accumulate, centre, update},
    schedule::{Output, span},
    simd::prefetch,
};
use crate::math::field::{Modulus, View};

/// Rows of the right operand packed together, so that each panel is written in whole cache lines.
const GROUP_ROWS: usize = 8;

/// Words that are dealt to a panel in one move. Every tile is a whole number of them wide.
const UNIT: usize = 8;

/// One block of a sum, by its position among the blocks of a matrix.
#[derive(Clone, Copy)]
pub(super) struct Term {
    pub sign: Sign,
    pub row: usize,
    pub col: usize,
}

/// The packing of one operand, or of the result.
#[derive(Clone, Copy)]
pub(super) struct Packing {
    pub cpu: Cpu,
    pub p: Modulus,
    pub leaf_rows: usize,
    pub leaf_cols: usize,
    /// The block has 2^levels leaves a side.
    pub levels: u32,
}

/// The scratch for packing blocks that are `cols` wide.
pub(super) fn scratch_words(cols: usize) -> usize {
    GROUP_ROWS * cols
}

impl Packing {
    fn rows(self) -> usize {
        self.leaf_rows << self.levels
    }

    fn cols(self) -> usize {
        self.leaf_cols << self.levels
    }

    pub(super) fn words(self) -> usize {
        self.rows() * self.cols()
    }

    /// Where a leaf starts in the packed block.
    #[inline]
    fn leaf_start(self, row: usize, col: usize) -> usize {
        let quadrant = |level: u32| ((row >> level & 1) * 2 + (col >> level & 1)) << (2 * level);
        (0..self.levels).map(quadrant).sum::<usize>() * self.leaf_rows * self.leaf_cols
    }

    /// Where the part of a block's row within one row-major leaf starts.
    #[inline]
    fn segment_start(self, row: usize, leaf_col: usize) -> usize {
        self.leaf_start(row / self.leaf_rows, leaf_col) + row % self.leaf_rows * self.leaf_cols
    }

    /// Sets `line` to one row of the sum of blocks.
    #[inline(always)]
    fn sum_row(self, matrix: View<'_>, terms: &[Term], row: usize, line: &mut [u32]) {
        line.fill(0);
        for term in terms {
            let top = term.row * self.rows() + row;
            let part = matrix.window(top..top + 2, span(term.col, self.cols()));
            if part.rows() > 1 {
                prefetch(part.row(1));
            }
            if part.rows() > 0 {
                accumulate(self.p, line, term.sign, part.row(0));
            }
        }
    }

    /// Packs a sum of blocks of the left operand.
    pub(super) fn pack_left(self, matrix: View<'_>, terms: &[Term], packed: &mut [i32], scratch: &mut [u32]) {
        let line = &mut scratch[..self.cols()];
        self.cpu.vectorise(
            #[inline(always)]
            move || {
                for row in 0..self.rows() {
                    self.sum_row(matrix, terms, row, line);
                    for (leaf_col, segment) in line.chunks_exact(self.leaf_cols).enumerate() {
                        update(&mut packed[self.segment_start(row, leaf_col)..], segment, |_, x| {
                            centre(self.p, x)
                        });
                    }
                }
            },
        );
    }

    /// Packs a sum of blocks of the right operand.
    pub(super) fn pack_right(
        self,
        matrix: View<'_>,
        terms: &[Term],
        packed: &mut [i32],
        scratch: &mut [u32],
    ) {
        let panel_units = self.cpu.kernels().tile().cols / UNIT;
        self.cpu.vectorise(
            #[inline(always)]
            move || {
                for leaf_row in 0..1 << self.levels {
                    for top in (0..self.leaf_rows).step_by(GROUP_ROWS) {
                        let lines = &mut scratch[..GROUP_ROWS.min(self.leaf_rows - top) * self.cols()];
                        for (row, line) in lines.chunks_exact_mut(self.cols()).enumerate() {
                            self.sum_row(matrix, terms, leaf_row * self.leaf_rows + top + row, line);
                        }
                        self.cpu.kernels().arrange_rows(lines, self.cols());
                        self.deal_to_panels(lines.as_chunks().0, panel_units, leaf_row, top, packed);
                    }
                }
            },
        );
    }

    /// Writes rows of a block to the panels of one row of leaves, from their row `top` down.
    #[inline(always)]
    fn deal_to_panels(
        self,
        lines: &[[u32; UNIT]],
        panel_units: usize,
        leaf_row: usize,
        top: usize,
        packed: &mut [i32],
    ) {
        let leaf_units = self.leaf_cols / UNIT;
        let line_units = self.cols() / UNIT;
        let rows = lines.len() / line_units;
        for leaf_col in 0..1 << self.levels {
            let leaf = packed[self.leaf_start(leaf_row, leaf_col)..].as_chunks_mut::<UNIT>().0;
            for first in (0..leaf_units).step_by(panel_units) {
                let panel = &mut leaf[first * self.leaf_rows + top * panel_units..];
                for unit in 0..panel_units {
                    for row in 0..rows {
                        let words = lines[row * line_units + leaf_col * leaf_units + first + unit];
                        update(&mut panel[row * panel_units + unit], &words, |_, x| centre(self.p, x));
                    }
                }
            }
        }
    }

    /// Adds a packed result to a block of the output, or subtracts it.
    pub(super) fn unpack(self, packed: &[u32], term: Term, output: &Output<'_>) {
        let (rows, cols) = (span(term.row, self.rows()), span(term.col, self.cols()));
        output.update(
            self.cpu,
            rows,
            cols,
            #[inline(always)]
            move |row, out| {
                for (leaf_col, out) in out.chunks_mut(self.leaf_cols).enumerate() {
                    accumulate(self.p, out, term.sign, &packed[self.segment_start(row, leaf_col)..]);
                }
            },
        );
    }
}
