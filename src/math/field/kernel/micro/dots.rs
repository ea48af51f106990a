//! Dot products of rows, read in place, with a few columns.
//!
//! With one column this is bound by memory, and one core draws more from several streams than from
//! one. So the rows of a tile come from far apart, and each is followed by its neighbour below.

use super::Reducer;
use crate::math::field::{
    View,
    kernel::{
        bounds::UNSIGNED_RUN,
        simd::{LINE_WORDS, Simd, prefetch_line},
    },
};

/// The tile has a vector of sums for each of these rows and each of one or two columns.
const STREAMS: usize = 4;

/// Vectors between folds. Each gives a sum two products.
const RUN: usize = UNSIGNED_RUN / 2;

#[inline(always)]
pub(super) fn add_products<S: Simd<LANES>, const LANES: usize>(
    reducer: Reducer<S, LANES>,
    left: View<'_>,
    columns: View<'_>,
    out: &mut [u32],
) {
    let dots = Dots { reducer, left, columns };
    let cols = columns.rows();
    let stream_len = left.rows() / STREAMS;
    // Each tile across these rows fetches its part of the next, so that memory is busy throughout.
    let fetched_per_tile = STREAMS.div_ceil(cols.div_ceil(2));
    for position in 0..stream_len {
        let mut rows = [0; STREAMS];
        let mut next_rows = [std::ptr::null(); STREAMS];
        for stream in 0..STREAMS {
            rows[stream] = stream * stream_len + position;
            next_rows[stream] = left.row((rows[stream] + 1).min(left.rows() - 1)).as_ptr();
        }
        let mut fetches = next_rows.chunks(fetched_per_tile);
        for col in (0..cols).step_by(2) {
            let fetch = fetches.next().unwrap_or_default();
            if col + 1 < cols {
                dots.add_tile(rows, [col, col + 1], fetch, out);
            } else {
                dots.add_tile(rows, [col], fetch, out);
            }
        }
    }
    for row in STREAMS * stream_len..left.rows() {
        for col in 0..cols {
            dots.add_tile([row], [col], &[], out);
        }
    }
}

struct Dots<'a, S: Simd<LANES>, const LANES: usize> {
    reducer: Reducer<S, LANES>,
    left: View<'a>,
    columns: View<'a>,
}

impl<S: Simd<LANES>, const LANES: usize> Dots<'_, S, LANES> {
    /// Meanwhile it fetches a row's length from each address in `fetch`.
    #[inline(always)]
    fn add_tile<const ROWS: usize, const COLS: usize>(
        &self,
        rows: [usize; ROWS],
        cols: [usize; COLS],
        fetch: &[*const u32],
        out: &mut [u32],
    ) {
        let simd = self.reducer.simd;
        let inner = self.left.cols();
        let runs = inner / (RUN * LANES);
        let row_runs = whole_runs::<ROWS, LANES>(self.left, rows, runs);
        let col_runs = whole_runs::<COLS, LANES>(self.columns, cols, runs);
        let mut sums = [[simd.splat(0); COLS]; ROWS];
        for run in 0..runs {
            prefetch_run::<LANES>(fetch, run);
            for at in 0..RUN {
                let mut row_words = [simd.splat(0); ROWS];
                let mut col_words = [simd.splat(0); COLS];
                for (words, runs) in row_words.iter_mut().zip(row_runs) {
                    *words = simd.load(&runs[run][at]);
                }
                for (words, runs) in col_words.iter_mut().zip(col_runs) {
                    *words = simd.load(&runs[run][at]);
                }
                self.add_step(&mut sums, row_words, col_words);
            }
            self.fold(&mut sums);
        }
        let rest = runs * RUN * LANES..inner;
        if !rest.is_empty() {
            prefetch_run::<LANES>(fetch, runs);
        }
        for at in rest.clone().step_by(LANES) {
            let mut row_words = [simd.splat(0); ROWS];
            let mut col_words = [simd.splat(0); COLS];
            for (words, row) in row_words.iter_mut().zip(rows) {
                *words = simd.load_partial(&self.left.row(row)[at..]);
            }
            for (words, col) in col_words.iter_mut().zip(cols) {
                *words = simd.load_partial(&self.columns.row(col)[at..]);
            }
            self.add_step(&mut sums, row_words, col_words);
        }
        if !rest.is_empty() {
            self.fold(&mut sums);
        }
        for (sums, row) in sums.into_iter().zip(rows) {
            for (sum, col) in sums.into_iter().zip(cols) {
                let entry = &mut out[row * self.columns.rows() + col];
                *entry = self.reducer.reduce_total(sum, *entry);
            }
        }
    }

    /// Adds the products of each row's vector with each column's.
    #[inline(always)]
    fn add_step<const ROWS: usize, const COLS: usize>(
        &self,
        sums: &mut [[S::Vector; COLS]; ROWS],
        rows: [S::Vector; ROWS],
        columns: [S::Vector; COLS],
    ) {
        let simd = self.reducer.simd;
        for (sums, row) in sums.iter_mut().zip(rows) {
            for (sum, column) in sums.iter_mut().zip(columns) {
                let even = simd.mul_unsigned(row, column);
                let odd = simd.mul_unsigned(simd.shift_down(row), simd.shift_down(column));
                *sum = simd.add_pairs(*sum, simd.add_pairs(even, odd));
            }
        }
    }

    #[inline(always)]
    fn fold<const ROWS: usize, const COLS: usize>(&self, sums: &mut [[S::Vector; COLS]; ROWS]) {
        for sum in sums.as_flattened_mut() {
            *sum = self.reducer.fold_unsigned(*sum);
        }
    }
}

#[inline(always)]
fn prefetch_run<const LANES: usize>(rows: &[*const u32], run: usize) {
    for row in rows {
        for line in 0..RUN * LANES / LINE_WORDS {
            prefetch_line(row.wrapping_add(run * RUN * LANES + line * LINE_WORDS));
        }
    }
}

/// The first `count` runs of each of some rows.
#[inline(always)]
fn whole_runs<'a, const N: usize, const LANES: usize>(
    matrix: View<'a>,
    rows: [usize; N],
    count: usize,
) -> [&'a [[[u32; LANES]; RUN]]; N] {
    let mut runs = [&[][..]; N];
    for (runs, row) in runs.iter_mut().zip(rows) {
        *runs = &matrix.row(row).as_chunks().0.as_chunks().0[..count];
    }
    runs
}
