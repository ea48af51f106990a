//! The microkernels in AVX2. `cpu` says what each does.
//!
//! A vector multiplication reads the low word of each 64-bit lane, so the sums for eight neighbouring words
//! live in two registers: one for the even words and one for the odd.

#![allow(unsafe_code)]

use std::arch::{asm, x86_64::*};

use bytemuck::cast;

use super::{
    bounds::{SIGNED_RUN, UNSIGNED_RUN},
    cpu::{LANES, LINE_WORDS, TILE_ROWS, Write},
};
use crate::math::field::{Modulus, Shape, View};

/// Proof that this machine has AVX2.
#[derive(Clone, Copy, Debug)]
pub(super) struct Avx2(());

impl Avx2 {
    #[inline]
    pub(super) fn detect() -> Option<Self> {
        is_x86_feature_detected!("avx2").then_some(Self(()))
    }

    pub(super) fn name(self) -> &'static str {
        "avx2"
    }

    #[inline]
    pub(super) fn vectorise<T>(self, work: impl FnOnce() -> T) -> T {
        #[target_feature(enable = "avx2")]
        fn with_avx2<T>(work: impl FnOnce() -> T) -> T {
            work()
        }
        // SAFETY: `self` exists only where AVX2 was detected.
        unsafe { with_avx2(work) }
    }

    #[inline(always)]
    pub(super) fn prefetch(self, words: &[u32]) {
        for line in words.chunks(LINE_WORDS) {
            // SAFETY: every x86-64 machine has this instruction, and it changes no state.
            unsafe { _mm_prefetch::<_MM_HINT_T1>(line.as_ptr().cast()) }
        }
    }

    pub(super) fn multiply_leaf(
        self,
        p: Modulus,
        shape: Shape,
        left: &[i32],
        right: &[i32],
        out: &mut [u32],
    ) {
        // SAFETY: `self` exists only where AVX2 was detected.
        unsafe { multiply_leaf(p, shape, left, right, out) }
    }

    #[inline]
    pub(super) fn combine_run(
        self,
        p: Modulus,
        weights: &[u32],
        sources: &[&[u32]],
        write: Write,
        out: &mut [u32],
    ) {
        // SAFETY: `self` exists only where AVX2 was detected.
        unsafe { combine_run(p, weights, sources, write, out) }
    }

    pub(super) fn dot_products(self, p: Modulus, left: View<'_>, columns: View<'_>, out: &mut [u32]) {
        // SAFETY: `self` exists only where AVX2 was detected.
        unsafe { dot_products(p, left, columns, out) }
    }
}

/// Eight 64-bit sums: those of the even words, then those of the odd.
type Sums = [__m256i; 2];

/// A modulus and its constants, in every word of a register.
#[derive(Clone, Copy)]
struct Reducer {
    p: __m256i,
    word_residue: __m256i,
    reciprocal_high: __m256i,
    reciprocal_low: __m256i,
}

impl Reducer {
    #[inline]
    #[target_feature(enable = "avx2")]
    fn new(p: Modulus) -> Self {
        let (high, low) = p.reciprocal_words();
        Self {
            p: splat(p.get()),
            word_residue: splat(p.word_residue()),
            reciprocal_high: splat(high),
            reciprocal_low: splat(low),
        }
    }

    #[inline]
    #[target_feature(enable = "avx2")]
    fn fold_signed(&self, sum: __m256i) -> __m256i {
        _mm256_add_epi64(_mm256_mul_epi32(high_words(sum), self.word_residue), low_words(sum))
    }

    #[inline]
    #[target_feature(enable = "avx2")]
    fn fold_unsigned(&self, sum: __m256i) -> __m256i {
        _mm256_add_epi64(_mm256_mul_epu32(high_words(sum), self.word_residue), low_words(sum))
    }

    /// A value below 3p that is congruent to an unsigned sum, in the low word of each lane.
    ///
    /// This is Barrett's reduction modulo 2^32. The quotient is short by less than one for each of three
    /// roundings: of the reciprocal, of the product of the two low words (left out), and of the shift. The
    /// product of the two high words is accounted for by the fold.
    #[inline]
    #[target_feature(enable = "avx2")]
    fn remainder(&self, sum: __m256i) -> __m256i {
        let high = high_words(sum);
        let quotient = high_words(_mm256_add_epi64(
            _mm256_mul_epu32(high, self.reciprocal_low),
            _mm256_mul_epu32(sum, self.reciprocal_high),
        ));
        let folded = _mm256_add_epi32(sum, _mm256_mul_epu32(high, self.word_residue));
        _mm256_sub_epi32(folded, _mm256_mul_epu32(quotient, self.p))
    }

    /// The residues of eight unsigned sums, each plus a residue from `addend`.
    #[inline]
    #[target_feature(enable = "avx2")]
    fn reduce(&self, [even, odd]: Sums, addend: __m256i) -> [u32; LANES] {
        let odd = _mm256_slli_epi64::<32>(self.remainder(odd));
        let x = _mm256_add_epi32(_mm256_blend_epi32::<ODD_WORDS>(self.remainder(even), odd), addend);
        let x = _mm256_min_epu32(x, _mm256_sub_epi32(x, _mm256_add_epi32(self.p, self.p)));
        cast(_mm256_min_epu32(x, _mm256_sub_epi32(x, self.p)))
    }
}

/// How far ahead of a dot product its row is fetched.
const PREFETCH_WORDS: usize = 512;

/// The blend mask that selects the high word of each lane.
const ODD_WORDS: i32 = 0b1010_1010;

#[inline]
#[target_feature(enable = "avx2")]
fn splat(word: u32) -> __m256i {
    _mm256_set1_epi32(word.cast_signed())
}

#[inline]
#[target_feature(enable = "avx2")]
fn high_words(lanes: __m256i) -> __m256i {
    _mm256_srli_epi64::<32>(lanes)
}

#[inline]
#[target_feature(enable = "avx2")]
fn low_words(lanes: __m256i) -> __m256i {
    _mm256_blend_epi32::<ODD_WORDS>(lanes, _mm256_setzero_si256())
}

/// The first eight words.
#[inline]
#[target_feature(enable = "avx2")]
fn load(words: &[u32]) -> __m256i {
    // SAFETY: the slice has just been cut to a vector's length, and the load needs no alignment.
    unsafe { _mm256_loadu_si256(words[..LANES].as_ptr().cast()) }
}

/// Up to eight words, followed by zeros.
#[inline]
#[target_feature(enable = "avx2")]
fn load_partial(words: &[u32]) -> __m256i {
    let len = splat(words.len().min(LANES) as u32);
    let present = _mm256_cmpgt_epi32(len, _mm256_setr_epi32(0, 1, 2, 3, 4, 5, 6, 7));
    // SAFETY: the mask selects only words of the slice, and the others are not accessed.
    unsafe { _mm256_maskload_epi32(words.as_ptr().cast(), present) }
}

#[target_feature(enable = "avx2")]
fn multiply_leaf(p: Modulus, shape: Shape, left: &[i32], right: &[i32], out: &mut [u32]) {
    let reducer = Reducer::new(p);
    // Adding 2^63 makes a sum unsigned, and this residue takes it off again.
    let (bias, unbias) =
        (_mm256_set1_epi64x(i64::MIN), splat(p.reduce(u64::from(p.get() - p.reduce(1 << 63)))));
    let bands = left.chunks_exact(TILE_ROWS * shape.inner).zip(out.chunks_exact_mut(TILE_ROWS * shape.cols));
    for (rows, out) in bands {
        for (index, panel) in right.as_chunks().0.chunks_exact(shape.inner).enumerate() {
            for (row, [even, odd]) in multiply_tile(&reducer, rows, panel).into_iter().enumerate() {
                let residues =
                    reducer.reduce([_mm256_xor_si256(even, bias), _mm256_xor_si256(odd, bias)], unbias);
                out[row * shape.cols + index * LANES..][..LANES].copy_from_slice(&residues);
            }
        }
    }
}

/// One step of one row of the register tile.
#[rustfmt::skip]
macro_rules! row_step {
    ($row:literal) => {
        concat!(
            "vpbroadcastd {a}, dword ptr [{row", $row, "} + {at}]\n",
            "vpmuldq {product}, {a}, {b_even}\n",
            "vpmuldq {a}, {a}, {b_odd}\n",
            "vpaddq {even", $row, "}, {even", $row, "}, {product}\n",
            "vpaddq {odd", $row, "}, {odd", $row, "}, {a}",
        )
    };
}

/// The signed sums of [`TILE_ROWS`] consecutive rows times a panel.
///
/// The loop is assembly because the vector units are its bottleneck: `vmovshdup` from memory fetches the odd
/// words without using one, where the compiler would load once and shuffle.
#[inline]
#[target_feature(enable = "avx2")]
fn multiply_tile(reducer: &Reducer, rows: &[i32], panel: &[[i32; LANES]]) -> [Sums; TILE_ROWS] {
    let depth = panel.len();
    assert!(depth > 0 && rows.len() == TILE_ROWS * depth);
    let mut sums = [[_mm256_setzero_si256(); 2]; TILE_ROWS];
    let mut end = 0;
    loop {
        let steps = SIGNED_RUN.min(depth - end);
        end += steps;
        // SAFETY: `at` counts up to zero from `steps` ≥ 1 entries before the pointers, so the loop reads
        // entries `end - steps..end` of the panel and of each row, and `end` ≤ `depth`. It writes no memory.
        unsafe {
            asm!(
                ".p2align 5",
                "2:",
                "vmovdqu {b_even}, ymmword ptr [{panel} + 8 * {at}]",
                "vmovshdup {b_odd}, ymmword ptr [{panel} + 8 * {at}]",
                row_step!(0),
                row_step!(1),
                row_step!(2),
                row_step!(3),
                "add {at}, 4",
                "jnz 2b",
                at = inout(reg) (steps * size_of::<i32>()).wrapping_neg() => _,
                panel = in(reg) panel.as_ptr().add(end),
                row0 = in(reg) rows.as_ptr().add(end),
                row1 = in(reg) rows.as_ptr().add(depth + end),
                row2 = in(reg) rows.as_ptr().add(2 * depth + end),
                row3 = in(reg) rows.as_ptr().add(3 * depth + end),
                even0 = inout(ymm_reg) sums[0][0],
                odd0 = inout(ymm_reg) sums[0][1],
                even1 = inout(ymm_reg) sums[1][0],
                odd1 = inout(ymm_reg) sums[1][1],
                even2 = inout(ymm_reg) sums[2][0],
                odd2 = inout(ymm_reg) sums[2][1],
                even3 = inout(ymm_reg) sums[3][0],
                odd3 = inout(ymm_reg) sums[3][1],
                a = out(ymm_reg) _,
                b_even = out(ymm_reg) _,
                b_odd = out(ymm_reg) _,
                product = out(ymm_reg) _,
                options(nostack, readonly),
            );
        }
        if end == depth {
            return sums;
        }
        for sum in sums.as_flattened_mut() {
            *sum = reducer.fold_signed(*sum);
        }
    }
}

#[inline]
#[target_feature(enable = "avx2")]
fn add_scaled([even, odd]: Sums, weight: __m256i, words: __m256i) -> Sums {
    [
        _mm256_add_epi64(even, _mm256_mul_epu32(weight, words)),
        _mm256_add_epi64(odd, _mm256_mul_epu32(weight, high_words(words))),
    ]
}

#[target_feature(enable = "avx2")]
fn combine_run(p: Modulus, weights: &[u32], sources: &[&[u32]], write: Write, out: &mut [u32]) {
    let (reducer, zero) = (Reducer::new(p), _mm256_setzero_si256());
    let (vectors, _) = out.as_chunks_mut::<LANES>();
    let mut at = 0;
    // Two vectors at a time share the loads of each weight and source address.
    for pair in vectors.as_chunks_mut::<2>().0 {
        let mut sums = [[zero; 2]; 2];
        for (&weight, source) in weights.iter().zip(sources) {
            let (weight, words) = (splat(weight), &source[at..at + 2 * LANES]);
            sums = [
                add_scaled(sums[0], weight, load(words)),
                add_scaled(sums[1], weight, load(&words[LANES..])),
            ];
        }
        for (out, sums) in pair.iter_mut().zip(sums) {
            *out = reducer.reduce(sums, if write == Write::Add { load(out) } else { zero });
        }
        at += 2 * LANES;
    }
    for out in out[at..].chunks_mut(LANES) {
        let mut sums = [zero; 2];
        for (&weight, source) in weights.iter().zip(sources) {
            sums = add_scaled(sums, splat(weight), load_partial(&source[at..at + out.len()]));
        }
        let residues = reducer.reduce(sums, if write == Write::Add { load_partial(out) } else { zero });
        out.copy_from_slice(&residues[..out.len()]);
        at += LANES;
    }
}

#[target_feature(enable = "avx2")]
fn dot_products(p: Modulus, left: View<'_>, columns: View<'_>, out: &mut [u32]) {
    for (i, out) in out.chunks_exact_mut(columns.rows()).enumerate() {
        for (group, out) in out.chunks_mut(4).enumerate() {
            let column = |j| columns.row(4 * group + j);
            match out.len() {
                1 => dots(p, left.row(i), [column(0)], out),
                2 => dots(p, left.row(i), [column(0), column(1)], out),
                3 => dots(p, left.row(i), [column(0), column(1), column(2)], out),
                _ => dots(p, left.row(i), [column(0), column(1), column(2), column(3)], out),
            }
        }
    }
}

/// One pass over a row for `N` padded columns.
#[inline]
#[target_feature(enable = "avx2")]
fn dots<const N: usize>(p: Modulus, row: &[u32], columns: [&[u32]; N], out: &mut [u32]) {
    assert!(columns.iter().all(|column| column.len() > row.len().next_multiple_of(LANES)));
    let (reducer, zero) = (Reducer::new(p), _mm256_setzero_si256());
    let step = |sums: &mut [__m256i; N], words: __m256i, at: usize| {
        for (sum, column) in sums.iter_mut().zip(&columns) {
            // SAFETY: `at` is a multiple of `LANES` within the row, so by the assertion above the column has
            // `LANES + 1` words from there.
            let (even, odd) = unsafe {
                let first = column.as_ptr().add(at);
                (_mm256_loadu_si256(first.cast()), _mm256_loadu_si256(first.add(1).cast()))
            };
            let products =
                _mm256_add_epi64(_mm256_mul_epu32(words, even), _mm256_mul_epu32(high_words(words), odd));
            *sum = _mm256_add_epi64(*sum, products);
        }
    };
    let mut sums = [zero; N];
    // Each lane takes two products from a vector.
    const RUN: usize = UNSIGNED_RUN / 2 * LANES;
    for (index, run) in row.chunks(RUN).enumerate() {
        let (vectors, rest) = run.as_chunks::<LANES>();
        for (offset, words) in vectors.iter().enumerate() {
            _mm_prefetch::<_MM_HINT_T0>(words.as_ptr().wrapping_add(PREFETCH_WORDS).cast());
            step(&mut sums, load(words), index * RUN + offset * LANES);
        }
        if !rest.is_empty() {
            step(&mut sums, load_partial(rest), row.len() - rest.len());
        }
        for sum in &mut sums {
            *sum = reducer.fold_unsigned(*sum);
        }
    }
    for (out, sum) in out.iter_mut().zip(sums) {
        *out = p.reduce(cast::<_, [u64; 4]>(sum).iter().sum());
    }
}
