//! Large products as products of bytes, for a machine with a matrix unit.
//!
//! A left entry is its four bytes, a = Σ aᵢ·256ⁱ, so a·b ≡ Σ aᵢ·bᵢ wherever bᵢ ≡ b·256ⁱ. The left operand
//! is therefore used as it lies in memory. The right one becomes four *planes*: an entry of plane j has
//! byte j of each of b₀ to b₃. The product is Σ 256ʲ · (left · plane j), in sixteen products of bytes for
//! one of residues, which the unit still does several times as fast as vectors do one.

use std::ops::Range;

use bytemuck::{cast_ref, cast_slice_mut};

use super::{
    Cancelled, Product,
    elementwise::{Sign, accumulate},
    schedule::{Grid, Output, Schedule},
    simd::prefetch,
};
use crate::math::field::{Factor, Modulus, Shape, View};

pub(super) const TILE_SIDE: usize = 16;

/// Rows of words, which are either four bytes or a sum.
pub(super) type ByteTile = [[u32; TILE_SIDE]; TILE_SIDE];

pub(super) trait ByteTiles: Sync {
    /// `sums[i][j] = Σ left[step][i] · right[step][j]`, where two words multiply as the dot product of
    /// their unsigned bytes. Meanwhile it may fetch a tile's row for each step from each of `ahead`.
    fn multiply(
        &self,
        left: &[[ByteTile; 2]],
        right: &[[ByteTile; 2]],
        sums: &mut [[ByteTile; 2]; 2],
        ahead: [*const u32; 2],
    );

    /// Spares the operating system from saving this thread's tiles from now on.
    fn release(&self);
}

/// The rows of the left operand that are multiplied at a time.
const BAND_ROWS: usize = 2 * TILE_SIDE;

/// One task. The planes of its right operand take 1 MiB, and stay in the second-level cache while the
/// bands pass over them.
const PIECE: Shape = Shape { rows: 4096, inner: 512, cols: 128 };

/// With a side shorter than this, making the planes or reducing the sums costs more than the unit saves.
const SHORTEST: Shape = Shape { rows: 48, inner: 32, cols: 16 };

// A sum is at most this many times p, since each bᵢ is below 2p. `Reducer::reduce` needs that under 2^20.
const _: () = assert!(PIECE.inner * 4 * 255 * 2 < 1 << 20);

/// How a product is cut into tasks.
#[derive(Clone, Copy, Debug)]
pub(super) struct Bytewise {
    piece: Shape,
    grid: Grid,
}

impl Bytewise {
    /// `None` if vectors are faster.
    pub(super) fn choose(shape: Shape) -> Option<Self> {
        let is_large =
            shape.rows >= SHORTEST.rows && shape.inner >= SHORTEST.inner && shape.cols >= SHORTEST.cols;
        is_large.then(|| Self::new(shape, PIECE))
    }

    /// Pieces of equal size, and no larger than `largest`, whose sides are whole tiles.
    pub(super) fn new(shape: Shape, largest: Shape) -> Self {
        assert!(largest.inner <= PIECE.inner);
        let side = |len: usize, most: usize, unit| len.div_ceil(len.div_ceil(most)).next_multiple_of(unit);
        let piece = Shape {
            rows: side(shape.rows, largest.rows, BAND_ROWS),
            inner: side(shape.inner, largest.inner, TILE_SIDE),
            cols: side(shape.cols, largest.cols, TILE_SIDE),
        };
        Self { piece, grid: Grid::covering(shape, piece) }
    }

    pub(super) fn tasks(self) -> usize {
        self.grid.cells()
    }

    /// The planes, one band, its sums for one tile of columns, and its residues for all.
    fn scratch_parts(self) -> [usize; 4] {
        let Shape { inner, cols, .. } = self.piece;
        [4 * inner * cols, BAND_ROWS * inner, 4 * BAND_ROWS * TILE_SIDE, BAND_ROWS * cols]
    }

    pub(super) fn scratch_words(self) -> usize {
        self.scratch_parts().iter().sum()
    }

    /// Adds the product to `out`.
    pub(super) fn multiply(
        self,
        unit: &dyn ByteTiles,
        product: Product<'_>,
        schedule: Schedule<'_>,
        out: &mut [u32],
    ) -> Result<(), Cancelled> {
        let output = Output::new(out, product.right.cols());
        schedule.run(self.tasks(), self.scratch_words(), |task, scratch| {
            let (part, rows, cols) = product.piece(self.grid, self.piece, task);
            self.multiply_piece(unit, part, (&output, rows.start, cols), scratch);
            unit.release();
            Ok(())
        })
    }

    /// The piece goes to the output from the given row down, in the given columns.
    fn multiply_piece(
        self,
        unit: &dyn ByteTiles,
        Product { cpu, p, left, right }: Product<'_>,
        (output, first_row, cols): (&Output<'_>, usize, Range<usize>),
        mut scratch: &mut [u32],
    ) {
        let [planes, band, sums, residues] =
            self.scratch_parts().map(|words| scratch.split_off_mut(..words).expect("the parts add up"));
        let steps = left.cols().div_ceil(TILE_SIDE);
        let planes = &mut cast_slice_mut(planes)[..2 * steps * right.cols().div_ceil(TILE_SIDE)];
        let band = &mut cast_slice_mut(band)[..steps];
        let sums: &mut [[[ByteTile; 2]; 2]] = cast_slice_mut(sums);
        let residues: &mut [[[u32; TILE_SIDE]; BAND_ROWS]] = cast_slice_mut(residues);
        let reducer = Reducer::new(p);
        cpu.vectorise(
            #[inline(always)]
            || make_planes(p, right, planes),
        );
        for top in (0..left.rows()).step_by(BAND_ROWS) {
            cpu.vectorise(
                #[inline(always)]
                || pack_band(left.window(top..top + BAND_ROWS, 0..left.cols()), band),
            );
            let mut rows_ahead = (top + BAND_ROWS..).map(|row| left.row(row.min(left.rows() - 1)).as_ptr());
            let mut rows_out = (first_row + top..).step_by(2).take(BAND_ROWS / 2);
            for (planes, residues) in planes.chunks_exact(2 * steps).zip(&mut *residues) {
                for (two_planes, sums) in planes.chunks_exact(steps).zip(&mut *sums) {
                    rows_out.next().inspect(|&row| output.prefetch(row..row + 2, cols.clone()));
                    let ahead = std::array::from_fn(|_| rows_ahead.next().expect("it has no end"));
                    unit.multiply(band, two_planes, sums, ahead);
                }
                cpu.vectorise(
                    #[inline(always)]
                    || reducer.reduce_tiles(&sums[0], &sums[1], residues),
                );
            }
            output.update(
                cpu,
                first_row + top..first_row + left.rows().min(top + BAND_ROWS),
                cols.clone(),
                #[inline(always)]
                |row, out| {
                    let (whole, rest) = out.as_chunks_mut::<TILE_SIDE>();
                    for (out, residues) in whole.iter_mut().zip(&*residues) {
                        let mut sums = *out;
                        accumulate(p, &mut sums, Sign::Plus, &{ residues[row] });
                        *out = sums;
                    }
                    if !rest.is_empty() {
                        accumulate(p, rest, Sign::Plus, &residues[whole.len()][row]);
                    }
                },
            );
        }
    }
}

/// Hands `put` each tile's width of a row, the last padded with zeros.
#[inline(always)]
fn for_each_part(row: &[u32], mut put: impl FnMut(usize, [u32; TILE_SIDE])) {
    let (whole, rest) = row.as_chunks();
    for (index, &words) in whole.iter().enumerate() {
        put(index, words);
    }
    if !rest.is_empty() {
        let mut padded = [0; TILE_SIDE];
        padded[..rest.len()].copy_from_slice(rest);
        put(whole.len(), padded);
    }
}

/// Rows past the last keep what they had. Their sums are not used.
#[inline(always)]
fn pack_band(left: View<'_>, band: &mut [[ByteTile; 2]]) {
    for row in 0..left.rows() {
        for_each_part(
            left.row(row),
            #[inline(always)]
            |step, words| band[step][row / TILE_SIDE][row % TILE_SIDE] = words,
        );
    }
}

/// For each tile of columns: planes 0 and 1 for every step, and then planes 2 and 3. Rows past the last
/// keep what they had, and meet the band's zeros.
#[inline(always)]
fn make_planes(p: Modulus, right: View<'_>, planes: &mut [[ByteTile; 2]]) {
    let steps = right.rows().div_ceil(TILE_SIDE);
    let factors = [8, 16, 24].map(|bits| Factor::new(p, p.reduce(1 << bits)));
    for row in 0..right.rows() {
        prefetch(right.row((row + 4).min(right.rows() - 1)));
        for_each_part(
            right.row(row),
            #[inline(always)]
            |tile, words| {
                let mut rows = [[0; TILE_SIDE]; 4];
                for (col, b) in words.into_iter().enumerate() {
                    let multiples = [b, factors[0].times(b), factors[1].times(b), factors[2].times(b)];
                    [rows[0][col], rows[1][col], rows[2][col], rows[3][col]] = transpose_bytes(multiples);
                }
                for (plane, words) in rows.into_iter().enumerate() {
                    planes[(2 * tile + plane / 2) * steps + row / TILE_SIDE][plane % 2][row % TILE_SIDE] =
                        words;
                }
            },
        );
    }
}

/// Byte i of word j becomes byte j of word i.
#[inline(always)]
fn transpose_bytes([a, b, c, d]: [u32; 4]) -> [u32; 4] {
    let swap = |x: u32, y: u32, low: u32, bits: u32| (x & low | y << bits & !low, x >> bits & low | y & !low);
    let ((a, b), (c, d)) = (swap(a, b, 0x00FF_00FF, 8), swap(c, d, 0x00FF_00FF, 8));
    let ((a, c), (b, d)) = (swap(a, c, 0xFFFF, 16), swap(b, d, 0xFFFF, 16));
    [a, b, c, d]
}

/// From the four planes' sums to a residue.
#[derive(Clone, Copy)]
struct Reducer {
    p: u32,
    /// 256ʲ / p.
    ratios: [f32; 4],
}

impl Reducer {
    fn new(p: Modulus) -> Self {
        Self {
            p: p.get(),
            ratios: [0, 1, 2, 3].map(|plane| (256_f64.powi(plane) / f64::from(p.get())) as f32),
        }
    }

    #[inline(always)]
    fn reduce_tiles(
        self,
        low: &[[ByteTile; 2]; 2],
        high: &[[ByteTile; 2]; 2],
        out: &mut [[u32; TILE_SIDE]; BAND_ROWS],
    ) {
        const WORDS: usize = TILE_SIDE * TILE_SIDE;
        let halves = out.as_flattened_mut().as_chunks_mut::<WORDS>().0;
        for ((low, high), out) in low.iter().zip(high).zip(halves) {
            let [a, b]: &[[u32; WORDS]; 2] = cast_ref(low);
            let [c, d]: &[[u32; WORDS]; 2] = cast_ref(high);
            for at in 0..WORDS {
                out[at] = self.reduce([a[at], b[at], c[at], d[at]]);
            }
        }
    }

    /// The quotient is below 2^20, and is found in floats. Each of its terms is positive and is rounded at
    /// most five times, by a part in 2^24, so it errs by under a third before it is rounded to an integer.
    /// The remainder then lies between −p and p, and the low word of the sum is enough to give it.
    #[inline(always)]
    fn reduce(self, sums: [u32; 4]) -> u32 {
        /// Adding this leaves a float's integer part in the low bits.
        const ROUNDING: f32 = (1 << 23) as f32;
        let term = |plane: usize| sums[plane].cast_signed() as f32 * self.ratios[plane];
        let quotient = ((term(0) + term(1)) + (term(2) + term(3)) + ROUNDING).to_bits() - ROUNDING.to_bits();
        let low = sums[0].wrapping_add(sums[1] << 8).wrapping_add(sums[2] << 16).wrapping_add(sums[3] << 24);
        let remainder = low.wrapping_sub(quotient.wrapping_mul(self.p));
        remainder.min(remainder.wrapping_add(self.p))
    }
}
