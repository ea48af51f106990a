//! Cuts a large product into independent products of blocks that fit the caches.
//!
//! The outer levels of Strassen's recursion are written out flat: each task multiplies a signed sum of blocks
//! of the left operand by one of the right, and adds the result to some blocks of the output. That needs no
//! temporary larger than a block, and gives the threads 7 or 49 equal tasks for each cell of the grid.

use super::{
    Cancelled, Product,
    cpu::Tile,
    elementwise::Sign::{self, Minus, Plus},
    packing::{self, Packing, Term},
    schedule::{Grid, Output, Schedule},
    winograd::{self, Winograd},
};
use crate::math::field::Shape;

/// Halving a side below this costs more in additions than it saves in products.
const MIN_LEAF: usize = 96;

/// The longest side of a leaf: its right operand must stay in the second-level cache.
const MAX_LEAF: usize = 256;

/// Each flat level multiplies the passes over the operands by three.
const MAX_OUTER_LEVELS: u32 = 2;

/// With [`MAX_LEAF`], this bounds a thread's scratch and the time between checks for cancellation.
const MAX_INNER_LEVELS: u32 = 3;

/// A signed quadrant: its row and its column, each 0 or 1.
type Quadrant = (Sign, usize, usize);

/// Strassen's seven products: the quadrants summed on the left, on the right, and those of the result.
const STRASSEN: [[&[Quadrant]; 3]; 7] = [
    [&[(Plus, 0, 0), (Plus, 1, 1)], &[(Plus, 0, 0), (Plus, 1, 1)], &[(Plus, 0, 0), (Plus, 1, 1)]],
    [&[(Plus, 1, 0), (Plus, 1, 1)], &[(Plus, 0, 0)], &[(Plus, 1, 0), (Minus, 1, 1)]],
    [&[(Plus, 0, 0)], &[(Plus, 0, 1), (Minus, 1, 1)], &[(Plus, 0, 1), (Plus, 1, 1)]],
    [&[(Plus, 1, 1)], &[(Plus, 1, 0), (Minus, 0, 0)], &[(Plus, 0, 0), (Plus, 1, 0)]],
    [&[(Plus, 0, 0), (Plus, 0, 1)], &[(Plus, 1, 1)], &[(Minus, 0, 0), (Plus, 0, 1)]],
    [&[(Plus, 1, 0), (Minus, 0, 0)], &[(Plus, 0, 0), (Plus, 0, 1)], &[(Plus, 1, 1)]],
    [&[(Plus, 0, 1), (Minus, 1, 1)], &[(Plus, 1, 0), (Plus, 1, 1)], &[(Plus, 0, 0)]],
];

/// How a product is cut: by a plain grid into cells, by `outer_levels` halvings into blocks, and by
/// `inner_levels` more into leaves.
#[derive(Clone, Copy, Debug)]
pub(super) struct Blocking {
    grid: Grid,
    outer_levels: u32,
    inner_levels: u32,
    leaf: Shape,
}

impl Blocking {
    pub(super) fn choose(shape: Shape, tile: Tile) -> Self {
        let shortest = shape.rows.min(shape.inner).min(shape.cols);
        let levels = (shortest / MIN_LEAF).checked_ilog2().unwrap_or(0);
        let outer_levels = levels.min(MAX_OUTER_LEVELS);
        Self::new(shape, tile, outer_levels, (levels - outer_levels).min(MAX_INNER_LEVELS), MAX_LEAF)
    }

    /// Leaves of equal size, padded as little as the register tile allows.
    pub(super) fn new(
        shape: Shape,
        tile: Tile,
        outer_levels: u32,
        inner_levels: u32,
        max_leaf: usize,
    ) -> Self {
        let levels = outer_levels + inner_levels;
        let longest = max_leaf << levels;
        let grid = Grid::covering(shape, Shape { rows: longest, inner: longest, cols: longest });
        let side = |len: usize, cells: usize| len.div_ceil(cells).div_ceil(1 << levels);
        let leaf = Shape {
            rows: side(shape.rows, grid.0.rows).next_multiple_of(tile.rows),
            inner: side(shape.inner, grid.0.inner).next_multiple_of(2),
            cols: side(shape.cols, grid.0.cols).next_multiple_of(tile.cols),
        };
        Self { grid, outer_levels, inner_levels, leaf }
    }

    pub(super) fn tasks(self) -> usize {
        self.grid.cells().saturating_mul(self.tasks_per_cell())
    }

    fn tasks_per_cell(self) -> usize {
        STRASSEN.len().pow(self.outer_levels)
    }

    pub(super) fn scratch_words(self) -> usize {
        let blocks = winograd::leaf_words(self.leaf) << (2 * self.inner_levels);
        let packing = packing::scratch_words(self.leaf.inner.max(self.leaf.cols) << self.inner_levels);
        blocks + packing.max(winograd::scratch_words(self.leaf, self.inner_levels))
    }

    /// Adds the product to `out`.
    pub(super) fn multiply(
        self,
        product: Product<'_>,
        schedule: Schedule<'_>,
        out: &mut [u32],
    ) -> Result<(), Cancelled> {
        let Product { cpu, p, left, right } = product;
        let Shape { rows, inner, cols } = self.leaf;
        let packing =
            |leaf_rows, leaf_cols| Packing { cpu, p, leaf_rows, leaf_cols, levels: self.inner_levels };
        let (for_left, for_right, for_result) =
            (packing(rows, inner), packing(inner, cols), packing(rows, cols));
        let winograd = Winograd { cpu, p, leaf: self.leaf, schedule };
        let output = Output::new(out, right.cols());

        schedule.run(self.tasks(), self.scratch_words(), |task, scratch| {
            let [left_terms, right_terms, result_terms] = self.terms(task);
            let (b, scratch) = scratch.split_at_mut(for_right.words());
            let (c, scratch) = scratch.split_at_mut(for_result.words());
            let (a, scratch) = scratch.split_at_mut(for_left.words());
            let (a, b) = (bytemuck::cast_slice_mut(a), bytemuck::cast_slice_mut(b));
            for_left.pack_left(left, &left_terms, a, scratch);
            schedule.check()?;
            for_right.pack_right(right, &right_terms, b, scratch);
            winograd.multiply(a, b, c, scratch)?;
            for term in result_terms {
                schedule.check()?;
                for_result.unpack(c, term, &output);
            }
            Ok(())
        })
    }

    /// The blocks of the left operand, the right operand and the output that a task works on.
    fn terms(self, task: usize) -> [Vec<Term>; 3] {
        let [i, k, j] = self.grid.position(task / self.tasks_per_cell());
        let mut sums = [(i, k), (k, j), (i, j)].map(|(row, col)| vec![Term { sign: Plus, row, col }]);
        for level in (0..self.outer_levels).rev() {
            let product = STRASSEN[task / STRASSEN.len().pow(level) % STRASSEN.len()];
            for (terms, quadrants) in sums.iter_mut().zip(product) {
                *terms = terms
                    .iter()
                    .flat_map(|&term| quadrants.iter().map(move |&part| halve(term, part)))
                    .collect();
            }
        }
        sums
    }
}

fn halve(block: Term, (sign, row, col): Quadrant) -> Term {
    Term { sign: block.sign.times(sign), row: 2 * block.row + row, col: 2 * block.col + col }
}
