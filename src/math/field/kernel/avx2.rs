//! Vectors of eight words, in AVX2.

#![allow(unsafe_code)]

use std::arch::x86_64::*;

use bytemuck::cast;

use super::simd::{Simd, binary_intrinsics};

/// Proof that this machine has AVX2.
#[derive(Clone, Copy, Debug)]
pub(super) struct Avx2(());

impl Avx2 {
    pub(super) fn detect() -> Option<Self> {
        is_x86_feature_detected!("avx2").then_some(Self(()))
    }
}

#[target_feature(enable = "avx2")]
fn with_avx2<T>(work: impl FnOnce() -> T) -> T {
    work()
}

impl Simd<8> for Avx2 {
    type Vector = __m256i;

    binary_intrinsics! {
        add_words => _mm256_add_epi32,
        sub_words => _mm256_sub_epi32,
        min_words => _mm256_min_epu32,
        blend => _mm256_blend_epi32::<0b1010_1010>,
        add_pairs => _mm256_add_epi64,
        sub_pairs => _mm256_sub_epi64,
        mul_unsigned => _mm256_mul_epu32,
        mul_signed => _mm256_mul_epi32,
    }

    #[inline(always)]
    fn vectorise<T>(self, work: impl FnOnce() -> T) -> T {
        // SAFETY: `self` exists only where AVX2 was detected.
        unsafe { with_avx2(work) }
    }

    #[inline(always)]
    fn splat(self, word: u32) -> __m256i {
        // SAFETY: `self` exists only where AVX2 was detected.
        unsafe { _mm256_set1_epi32(word.cast_signed()) }
    }

    #[inline(always)]
    fn splat_pair(self, pair: u64) -> __m256i {
        // SAFETY: `self` exists only where AVX2 was detected.
        unsafe { _mm256_set1_epi64x(pair.cast_signed()) }
    }

    #[inline(always)]
    fn load(self, words: &[u32; 8]) -> __m256i {
        // SAFETY: AVX2 was detected. It reads the 32 bytes of `words`, and needs no alignment.
        unsafe { _mm256_loadu_si256(words.as_ptr().cast()) }
    }

    #[inline(always)]
    fn load_partial(self, words: &[u32]) -> __m256i {
        let len = self.splat(words.len().min(8) as u32);
        // SAFETY: AVX2 was detected. The mask selects only words of the slice, and no other is accessed.
        unsafe {
            let present = _mm256_cmpgt_epi32(len, _mm256_setr_epi32(0, 1, 2, 3, 4, 5, 6, 7));
            _mm256_maskload_epi32(words.as_ptr().cast(), present)
        }
    }

    #[inline(always)]
    fn words(self, vector: __m256i) -> [u32; 8] {
        cast(vector)
    }

    #[inline(always)]
    fn shift_down(self, pairs: __m256i) -> __m256i {
        // SAFETY: `self` exists only where AVX2 was detected.
        unsafe { _mm256_srli_epi64::<32>(pairs) }
    }

    #[inline(always)]
    fn shift_up(self, pairs: __m256i) -> __m256i {
        // SAFETY: `self` exists only where AVX2 was detected.
        unsafe { _mm256_slli_epi64::<32>(pairs) }
    }

    #[inline(always)]
    fn total(self, pairs: __m256i) -> u64 {
        cast::<_, [u64; 4]>(pairs).into_iter().fold(0, u64::wrapping_add)
    }
}
