//! Vectors of eight words, in pairs of NEON registers.
//!
//! NEON multiplies neighbouring words, where [`Simd`] asks for the even ones, and to gather those for each
//! product would cost more than the product. So a vector is described in two forms: its even words apart
//! from its odd ones, and as pairs. Each operation reads the form that suits it. Everything is inlined, and
//! the compiler drops the form that nothing reads, so words are rearranged only where the form changes.

#![allow(unsafe_code)]

use std::arch::{aarch64::*, is_aarch64_feature_detected};

use super::simd::Simd;

/// Proof that this machine has NEON.
#[derive(Clone, Copy, Debug)]
pub(super) struct Neon(());

/// The same eight words in both forms.
#[derive(Clone, Copy)]
pub(super) struct Vector {
    even: uint32x4_t,
    odd: uint32x4_t,
    pairs: [uint64x2_t; 2],
}

/// Evaluates intrinsics that touch only registers, in a method of [`Neon`].
macro_rules! neon {
    ($intrinsics:expr) => {
        // SAFETY: a `Neon` exists only where NEON was detected.
        unsafe { $intrinsics }
    };
}

impl Neon {
    pub(super) fn detect() -> Option<Self> {
        is_aarch64_feature_detected!("neon").then_some(Self(()))
    }

    #[inline(always)]
    fn with_words(self, even: uint32x4_t, odd: uint32x4_t) -> Vector {
        let pairs = neon!([
            vreinterpretq_u64_u32(vzip1q_u32(even, odd)),
            vreinterpretq_u64_u32(vzip2q_u32(even, odd))
        ]);
        Vector { even, odd, pairs }
    }

    #[inline(always)]
    fn with_pairs(self, first: uint64x2_t, second: uint64x2_t) -> Vector {
        let [a, b] = neon!([vreinterpretq_u32_u64(first), vreinterpretq_u32_u64(second)]);
        neon!(Vector { even: vuzp1q_u32(a, b), odd: vuzp2q_u32(a, b), pairs: [first, second] })
    }
}

impl Simd<8> for Neon {
    type Vector = Vector;

    /// All code for this architecture is compiled with NEON.
    #[inline(always)]
    fn vectorise<T>(self, work: impl FnOnce() -> T) -> T {
        work()
    }

    #[inline(always)]
    fn splat(self, word: u32) -> Vector {
        neon!(self.with_words(vdupq_n_u32(word), vdupq_n_u32(word)))
    }

    #[inline(always)]
    fn splat_pair(self, pair: u64) -> Vector {
        let words = neon!(vcreate_u32(pair));
        let [even, odd] = neon!([vdupq_lane_u32::<0>(words), vdupq_lane_u32::<1>(words)]);
        Vector { even, odd, pairs: [neon!(vdupq_n_u64(pair)); 2] }
    }

    #[inline(always)]
    fn load(self, words: &[u32; 8]) -> Vector {
        // SAFETY: NEON was detected. It reads the 32 bytes of `words`, and needs no more alignment than theirs.
        let uint32x4x2_t(even, odd) = unsafe { vld2q_u32(words.as_ptr()) };
        self.with_words(even, odd)
    }

    #[inline(always)]
    fn load_partial(self, words: &[u32]) -> Vector {
        self.load(&std::array::from_fn(|lane| words.get(lane).copied().unwrap_or(0)))
    }

    #[inline(always)]
    fn words(self, vector: Vector) -> [u32; 8] {
        // SAFETY: both types are 32 bytes, of which every value is valid.
        unsafe { std::mem::transmute::<[uint64x2_t; 2], [u32; 8]>(vector.pairs) }
    }

    #[inline(always)]
    fn add_words(self, a: Vector, b: Vector) -> Vector {
        neon!(self.with_words(vaddq_u32(a.even, b.even), vaddq_u32(a.odd, b.odd)))
    }

    #[inline(always)]
    fn sub_words(self, a: Vector, b: Vector) -> Vector {
        neon!(self.with_words(vsubq_u32(a.even, b.even), vsubq_u32(a.odd, b.odd)))
    }

    #[inline(always)]
    fn min_words(self, a: Vector, b: Vector) -> Vector {
        neon!(self.with_words(vminq_u32(a.even, b.even), vminq_u32(a.odd, b.odd)))
    }

    #[inline(always)]
    fn blend(self, even: Vector, odd: Vector) -> Vector {
        self.with_words(even.even, odd.odd)
    }

    #[inline(always)]
    fn add_pairs(self, Vector { pairs: a, .. }: Vector, Vector { pairs: b, .. }: Vector) -> Vector {
        neon!(self.with_pairs(vaddq_u64(a[0], b[0]), vaddq_u64(a[1], b[1])))
    }

    #[inline(always)]
    fn sub_pairs(self, Vector { pairs: a, .. }: Vector, Vector { pairs: b, .. }: Vector) -> Vector {
        neon!(self.with_pairs(vsubq_u64(a[0], b[0]), vsubq_u64(a[1], b[1])))
    }

    #[inline(always)]
    fn shift_down(self, pairs: Vector) -> Vector {
        self.with_words(pairs.odd, neon!(vdupq_n_u32(0)))
    }

    #[inline(always)]
    fn shift_up(self, pairs: Vector) -> Vector {
        self.with_words(neon!(vdupq_n_u32(0)), pairs.even)
    }

    #[inline(always)]
    fn mul_unsigned(self, Vector { even: a, .. }: Vector, Vector { even: b, .. }: Vector) -> Vector {
        neon!(self.with_pairs(vmull_u32(vget_low_u32(a), vget_low_u32(b)), vmull_high_u32(a, b)))
    }

    #[inline(always)]
    fn mul_signed(self, a: Vector, b: Vector) -> Vector {
        let [a, b] = neon!([vreinterpretq_s32_u32(a.even), vreinterpretq_s32_u32(b.even)]);
        let [first, second] = neon!([vmull_s32(vget_low_s32(a), vget_low_s32(b)), vmull_high_s32(a, b)]);
        neon!(self.with_pairs(vreinterpretq_u64_s64(first), vreinterpretq_u64_s64(second)))
    }

    #[inline(always)]
    fn total(self, Vector { pairs, .. }: Vector) -> u64 {
        neon!(vaddvq_u64(vaddq_u64(pairs[0], pairs[1])))
    }
}
