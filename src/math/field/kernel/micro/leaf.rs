//! The product of packed operands, a register tile at a time.
//!
//! Two steps of a dot product take one multiplication, by Winograd's identity
//!
//! a₀b₀ + a₁b₁ = (a₀ + b₁)(a₁ + b₀) − a₀a₁ − b₀b₁.
//!
//! With (a₀, a₁) in one pair of words and (b₁, b₀) in another, one addition gives both factors. The
//! last two terms are the *excess*. Each belongs to a row or a column alone, so it is summed once for
//! the leaf. The count of operations stays the same, but half as many need the multiplier.
//!
//! A sum may wrap within a run. Less its excess it is the plain sum, for which `bounds` holds.

use bytemuck::{cast_slice, cast_slice_mut};

use super::Reducer;
use crate::math::field::{
    Shape,
    kernel::{bounds::SIGNED_RUN, simd::Simd},
};

/// Pairs of entries from one fold to the next.
const RUN_PAIRS: usize = SIGNED_RUN / 2;

/// Sums for the even columns of a panel, and for the odd.
type Sums<S, const LANES: usize> = [<S as Simd<LANES>>::Vector; 2];

/// One run of a tile's rows. At fixed distances from each other, they take one address register.
#[derive(Clone, Copy)]
struct BandRun<const ROWS: usize> {
    pairs: [[u64; RUN_PAIRS]; ROWS],
    excess: [u64; ROWS],
}

/// Turns each two rows of a right operand into the pairs (b₁, b₀) of their even columns, and of their odd.
#[inline(always)]
pub(super) fn pair_rows<S: Simd<LANES>, const LANES: usize>(simd: S, rows: &mut [u32], cols: usize) {
    for rows in rows.chunks_exact_mut(2 * cols) {
        let (upper, lower) = rows.split_at_mut(cols);
        for (upper, lower) in upper.as_chunks_mut().0.iter_mut().zip(lower.as_chunks_mut().0) {
            let b0 = simd.load(upper);
            let b1 = simd.load(lower);
            *upper = simd.words(simd.blend(b1, simd.shift_up(b0)));
            *lower = simd.words(simd.blend(simd.shift_down(b1), b0));
        }
    }
}

#[inline(always)]
pub(super) fn multiply<S: Simd<LANES>, const ROWS: usize, const LANES: usize>(
    reducer: Reducer<S, LANES>,
    shape: Shape,
    left: &[i32],
    right: &[i32],
    out: &mut [u32],
) {
    assert!(shape.inner.is_multiple_of(2));
    let Reducer { simd, modulus: p, .. } = reducer;
    // Adding 2^63 makes a sum unsigned, and this residue takes it off again.
    let bias = simd.splat_pair(1 << 63);
    let unbias = simd.splat(p.reduce(u64::from(p.get() - p.reduce(1 << 63))));
    let panels = cast_slice(right).as_chunks().0.as_chunks().0.chunks_exact(shape.inner / 2);
    let runs = shape.inner.div_ceil(SIGNED_RUN);
    let mut column_excess = vec![[simd.splat(0); 2]; panels.len() * runs];
    for (panel, excess) in panels.clone().zip(column_excess.chunks_exact_mut(runs)) {
        for (steps, excess) in panel.chunks(RUN_PAIRS).zip(excess) {
            *excess = excess_of_columns(simd, steps);
        }
    }
    let mut band = vec![BandRun { pairs: [[0; RUN_PAIRS]; ROWS], excess: [0; ROWS] }; runs];
    let bands = cast_slice(left).chunks_exact(ROWS * shape.inner);
    for (entries, out) in bands.zip(out.chunks_exact_mut(ROWS * shape.cols)) {
        cut_into_runs(simd, entries, &mut band);
        for (index, (panel, excess)) in panels.clone().zip(column_excess.chunks_exact(runs)).enumerate() {
            let sums = multiply_tile(&reducer, &band, panel, excess);
            for (row, [even, odd]) in sums.into_iter().enumerate() {
                let residues =
                    reducer.reduce([simd.add_pairs(even, bias), simd.add_pairs(odd, bias)], unbias);
                out[row * shape.cols + index * LANES..][..LANES].copy_from_slice(&residues);
            }
        }
    }
}

/// Adds the product of the two words of each pair.
#[inline(always)]
fn add_product<S: Simd<LANES>, const LANES: usize>(simd: S, sum: &mut S::Vector, pairs: S::Vector) {
    *sum = simd.add_pairs(*sum, simd.mul_signed(pairs, simd.shift_down(pairs)));
}

#[inline(always)]
fn excess_of_columns<S: Simd<LANES>, const LANES: usize>(
    simd: S,
    steps: &[[[u32; LANES]; 2]],
) -> Sums<S, LANES> {
    let [mut even, mut odd] = [simd.splat(0); 2];
    for [even_pairs, odd_pairs] in steps {
        add_product(simd, &mut even, simd.load(even_pairs));
        add_product(simd, &mut odd, simd.load(odd_pairs));
    }
    [even, odd]
}

/// Copies `ROWS` rows to `band`. Past their end, its last run keeps its zeros.
#[inline(always)]
fn cut_into_runs<S: Simd<LANES>, const ROWS: usize, const LANES: usize>(
    simd: S,
    entries: &[u32],
    band: &mut [BandRun<ROWS>],
) {
    for (row, entries) in entries.chunks_exact(entries.len() / ROWS).enumerate() {
        let (whole, rest) = entries.as_chunks::<SIGNED_RUN>();
        for (run, entries) in band.iter_mut().zip(whole) {
            run.pairs[row] = bytemuck::cast(*entries);
        }
        if let Some(last) = band.get_mut(whole.len()) {
            cast_slice_mut(&mut last.pairs[row])[..rest.len()].copy_from_slice(rest);
        }
    }
    for run in band {
        for (pairs, excess) in run.pairs.iter().zip(&mut run.excess) {
            let mut sum = simd.splat(0);
            for words in cast_slice(pairs).as_chunks().0 {
                add_product(simd, &mut sum, simd.load(words));
            }
            *excess = simd.total(sum);
        }
    }
}

/// The signed sums of a band of rows times a panel.
#[inline(always)]
fn multiply_tile<S: Simd<LANES>, const ROWS: usize, const LANES: usize>(
    reducer: &Reducer<S, LANES>,
    band: &[BandRun<ROWS>],
    panel: &[[[u32; LANES]; 2]],
    column_excess: &[Sums<S, LANES>],
) -> [Sums<S, LANES>; ROWS] {
    let simd = reducer.simd;
    let mut sums = [[simd.splat(0); 2]; ROWS];
    for (index, ((rows, steps), of_columns)) in
        band.iter().zip(panel.chunks(RUN_PAIRS)).zip(column_excess).enumerate()
    {
        if index > 0 {
            for sum in sums.as_flattened_mut() {
                *sum = reducer.fold_signed(*sum);
            }
        }
        for ([even, odd], &of_row) in sums.iter_mut().zip(&rows.excess) {
            let of_row = simd.splat_pair(of_row);
            *even = simd.sub_pairs(*even, simd.add_pairs(of_row, of_columns[0]));
            *odd = simd.sub_pairs(*odd, simd.add_pairs(of_row, of_columns[1]));
        }
        for (at, [even_pairs, odd_pairs]) in steps.iter().enumerate() {
            let even_pairs = simd.load(even_pairs);
            let odd_pairs = simd.load(odd_pairs);
            for ([even, odd], row) in sums.iter_mut().zip(&rows.pairs) {
                // The remainder changes nothing, but spares a check of bounds.
                let pair = simd.splat_pair(row[at % RUN_PAIRS]);
                add_product(simd, even, simd.add_words(pair, even_pairs));
                add_product(simd, odd, simd.add_words(pair, odd_pairs));
            }
        }
    }
    sums
}
