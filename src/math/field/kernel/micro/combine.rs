//! Linear combinations of rows, which encode and decode.

use super::Reducer;
use crate::math::field::kernel::{
    cpu::Write,
    simd::{LINE_WORDS, Simd, prefetch_line},
};

/// Vectors taken at once, which share the loads of each weight and source address.
const GROUP: usize = 2;

/// How many words ahead each row is fetched. The hardware's own prefetcher stops at every page.
const AHEAD: usize = 512;

#[inline(always)]
pub(super) fn run<S: Simd<LANES>, const LANES: usize>(
    reducer: Reducer<S, LANES>,
    weights: &[u32],
    sources: &[&[u32]],
    write: Write,
    out: &mut [u32],
) {
    let simd = reducer.simd;
    let zero = simd.splat(0);
    let mut at = 0;
    for group in out.as_chunks_mut::<LANES>().0.as_chunks_mut::<GROUP>().0 {
        let mut sums = [[zero; 2]; GROUP];
        for (&weight, source) in weights.iter().zip(sources) {
            let weight = simd.splat(weight);
            prefetch_group::<LANES>(source[at..].as_ptr());
            for (sums, words) in sums.iter_mut().zip(source[at..at + GROUP * LANES].as_chunks().0) {
                add_scaled(simd, sums, weight, simd.load(words));
            }
        }
        prefetch_group::<LANES>(group.as_ptr().cast());
        for (out, sums) in group.iter_mut().zip(sums) {
            *out = reducer.reduce(sums, if write == Write::Add { simd.load(out) } else { zero });
        }
        at += GROUP * LANES;
    }
    for out in out[at..].chunks_mut(LANES) {
        let mut sums = [zero; 2];
        for (&weight, source) in weights.iter().zip(sources) {
            add_scaled(simd, &mut sums, simd.splat(weight), simd.load_partial(&source[at..at + out.len()]));
        }
        let residues = reducer.reduce(sums, if write == Write::Add { simd.load_partial(out) } else { zero });
        out.copy_from_slice(&residues[..out.len()]);
        at += LANES;
    }
}

#[inline(always)]
fn prefetch_group<const LANES: usize>(group: *const u32) {
    for line in 0..GROUP * LANES / LINE_WORDS {
        prefetch_line(group.wrapping_add(AHEAD + line * LINE_WORDS));
    }
}

#[inline(always)]
fn add_scaled<S: Simd<LANES>, const LANES: usize>(
    simd: S,
    [even, odd]: &mut [S::Vector; 2],
    weight: S::Vector,
    words: S::Vector,
) {
    *even = simd.add_pairs(*even, simd.mul_unsigned(weight, words));
    *odd = simd.add_pairs(*odd, simd.mul_unsigned(weight, simd.shift_down(words)));
}
