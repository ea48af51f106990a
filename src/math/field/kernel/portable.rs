//! The microkernels in plain Rust, for any machine, and as the measure of the others.

use super::{
    bounds::{SIGNED_RUN, UNSIGNED_RUN},
    cpu::{Microkernels, Tile, Write},
};
use crate::math::field::{Field, Modulus, Shape, View};

const PANEL_COLS: usize = 8;

/// Entries of a combination that are summed at once.
const COMBINED_COLS: usize = 32;

pub(super) struct Portable;

impl Microkernels for Portable {
    fn tile(&self) -> Tile {
        Tile { rows: 1, cols: PANEL_COLS }
    }

    fn arrange_rows(&self, _: &mut [u32], _: usize) {}

    fn multiply_leaf(&self, p: Modulus, shape: Shape, left: &[i32], right: &[i32], out: &mut [u32]) {
        let bias = p.reduce(1 << 63);
        for (row, out) in left.chunks_exact(shape.inner).zip(out.chunks_exact_mut(shape.cols)) {
            let panels = right.as_chunks().0.chunks_exact(shape.inner);
            for (panel, out) in panels.zip(out.as_chunks_mut().0) {
                *out =
                    row_times_panel(p, row, panel).map(|sum| p.sub(p.reduce(sum.abs_diff(i64::MIN)), bias));
            }
        }
    }

    fn combine_run(&self, p: Modulus, weights: &[u32], sources: &[&[u32]], write: Write, out: &mut [u32]) {
        for (index, out) in out.chunks_mut(COMBINED_COLS).enumerate() {
            let mut sums = [0; COMBINED_COLS];
            for (&weight, source) in weights.iter().zip(sources) {
                for (sum, &x) in sums.iter_mut().zip(&source[index * COMBINED_COLS..][..out.len()]) {
                    *sum += u64::from(weight) * u64::from(x);
                }
            }
            for (out, sum) in out.iter_mut().zip(sums) {
                *out = p.reduce(if write == Write::Add { sum + u64::from(*out) } else { sum });
            }
        }
    }

    fn add_dot_products(&self, p: Modulus, left: View<'_>, columns: View<'_>, out: &mut [u32]) {
        for (i, out) in out.chunks_exact_mut(columns.rows()).enumerate() {
            for (j, out) in out.iter_mut().enumerate() {
                let runs = left.row(i).chunks(UNSIGNED_RUN).zip(columns.row(j).chunks(UNSIGNED_RUN));
                *out = runs.fold(*out, |sum, (a, b)| {
                    let products = a.iter().zip(b).map(|(&a, &b)| u64::from(a) * u64::from(b));
                    p.reduce(u64::from(sum) + products.sum::<u64>())
                });
            }
        }
    }
}

fn row_times_panel(p: Modulus, row: &[i32], panel: &[[i32; PANEL_COLS]]) -> [i64; PANEL_COLS] {
    let word = i64::from(p.word_residue());
    let mut sums = [0i64; PANEL_COLS];
    for (row, panel) in row.chunks(SIGNED_RUN).zip(panel.chunks(SIGNED_RUN)) {
        sums = sums.map(|sum| (sum >> 32) * word + i64::from(sum as u32));
        for (&a, step) in row.iter().zip(panel) {
            for (sum, &b) in sums.iter_mut().zip(step) {
                *sum += i64::from(a) * i64::from(b);
            }
        }
    }
    sums
}
