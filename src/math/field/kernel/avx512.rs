//! Vectors of sixteen words, in AVX-512.

#![allow(unsafe_code)]

use std::arch::x86_64::*;

use super::simd::{Simd, binary_intrinsics};

/// Proof that this machine has the parts of AVX-512 that every server since Skylake has. The
/// methods here need only the foundation; the rest lets the compiler vectorise conversions.
#[derive(Clone, Copy, Debug)]
pub(super) struct Avx512(());

impl Avx512 {
    pub(super) fn detect() -> Option<Self> {
        let present = is_x86_feature_detected!("avx512f")
            && is_x86_feature_detected!("avx512bw")
            && is_x86_feature_detected!("avx512dq")
            && is_x86_feature_detected!("avx512vl");
        present.then_some(Self(()))
    }
}

#[target_feature(enable = "avx512f,avx512bw,avx512dq,avx512vl")]
fn with_avx512<T>(work: impl FnOnce() -> T) -> T {
    work()
}

impl Simd<16> for Avx512 {
    type Vector = __m512i;

    binary_intrinsics! {
        add_words => _mm512_add_epi32,
        sub_words => _mm512_sub_epi32,
        min_words => _mm512_min_epu32,
        add_pairs => _mm512_add_epi64,
        sub_pairs => _mm512_sub_epi64,
        mul_unsigned => _mm512_mul_epu32,
        mul_signed => _mm512_mul_epi32,
    }

    #[inline(always)]
    fn vectorise<T>(self, work: impl FnOnce() -> T) -> T {
        // SAFETY: `self` exists only where AVX-512 was detected.
        unsafe { with_avx512(work) }
    }

    #[inline(always)]
    fn splat(self, word: u32) -> __m512i {
        // SAFETY: `self` exists only where AVX-512 was detected.
        unsafe { _mm512_set1_epi32(word.cast_signed()) }
    }

    #[inline(always)]
    fn splat_pair(self, pair: u64) -> __m512i {
        // SAFETY: `self` exists only where AVX-512 was detected.
        unsafe { _mm512_set1_epi64(pair.cast_signed()) }
    }

    #[inline(always)]
    fn load(self, words: &[u32; 16]) -> __m512i {
        // SAFETY: AVX-512 was detected. It reads the 64 bytes of `words`, and needs no alignment.
        unsafe { _mm512_loadu_si512(words.as_ptr().cast()) }
    }

    #[inline(always)]
    fn load_partial(self, words: &[u32]) -> __m512i {
        let present = ((1u32 << words.len().min(16)) - 1) as u16;
        // SAFETY: AVX-512 was detected. The mask selects only words of the slice, and no other is accessed.
        unsafe { _mm512_maskz_loadu_epi32(present, words.as_ptr().cast()) }
    }

    #[inline(always)]
    fn words(self, vector: __m512i) -> [u32; 16] {
        // SAFETY: the sizes are equal, and any bits are a word.
        unsafe { std::mem::transmute::<__m512i, [u32; 16]>(vector) }
    }

    #[inline(always)]
    fn blend(self, even: __m512i, odd: __m512i) -> __m512i {
        // SAFETY: `self` exists only where AVX-512 was detected.
        unsafe { _mm512_mask_blend_epi32(0b1010_1010_1010_1010, even, odd) }
    }

    #[inline(always)]
    fn shift_down(self, pairs: __m512i) -> __m512i {
        // SAFETY: `self` exists only where AVX-512 was detected.
        unsafe { _mm512_srli_epi64::<32>(pairs) }
    }

    #[inline(always)]
    fn shift_up(self, pairs: __m512i) -> __m512i {
        // SAFETY: `self` exists only where AVX-512 was detected.
        unsafe { _mm512_slli_epi64::<32>(pairs) }
    }

    #[inline(always)]
    fn total(self, pairs: __m512i) -> u64 {
        // SAFETY: `self` exists only where AVX-512 was detected.
        unsafe { _mm512_reduce_add_epi64(pairs) }.cast_unsigned()
    }
}
