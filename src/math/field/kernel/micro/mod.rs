//! The microkernels, written once over a vector type. `Microkernels` says what each does.
//!
//! A vector multiplication reads the even words, so the sums for neighbouring words live in two
//! vectors: one for the even words and one for the odd. Everything here is inlined into one function
//! for each kernel and instruction set, since a call would leave that instruction set.

mod combine;
mod dots;
mod leaf;
mod reducer;

use self::reducer::Reducer;
use super::{
    cpu::{Microkernels, Tile, Write},
    simd::Simd,
};
use crate::math::field::{Modulus, Shape, View};

/// The microkernels in the vectors of `S`, with a register tile of `ROWS` × `LANES`.
#[derive(Clone, Copy, Debug)]
pub(super) struct Vectorised<S, const ROWS: usize, const LANES: usize>(pub S);

impl<S: Simd<LANES>, const ROWS: usize, const LANES: usize> Microkernels for Vectorised<S, ROWS, LANES> {
    fn tile(&self) -> Tile {
        Tile { rows: ROWS, cols: LANES }
    }

    fn arrange_rows(&self, rows: &mut [u32], cols: usize) {
        let simd = self.0;
        simd.vectorise(
            #[inline(always)]
            move || leaf::pair_rows(simd, rows, cols),
        );
    }

    fn multiply_leaf(&self, p: Modulus, shape: Shape, left: &[i32], right: &[i32], out: &mut [u32]) {
        let simd = self.0;
        simd.vectorise(
            #[inline(always)]
            move || leaf::multiply::<S, ROWS, LANES>(Reducer::new(simd, p), shape, left, right, out),
        );
    }

    fn combine_run(&self, p: Modulus, weights: &[u32], sources: &[&[u32]], write: Write, out: &mut [u32]) {
        let simd = self.0;
        simd.vectorise(
            #[inline(always)]
            move || combine::run(Reducer::new(simd, p), weights, sources, write, out),
        );
    }

    fn add_dot_products(&self, p: Modulus, left: View<'_>, columns: View<'_>, out: &mut [u32]) {
        let simd = self.0;
        simd.vectorise(
            #[inline(always)]
            move || dots::add_products(Reducer::new(simd, p), left, columns, out),
        );
    }
}
