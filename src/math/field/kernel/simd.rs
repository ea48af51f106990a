//! The vector operations that the microkernels are written in.

/// Vectors of `LANES` 32-bit words. A *pair* is two neighbouring words as one 64-bit number, of
/// which the even word is the low half.
///
/// A value of the type is proof that this machine has the instructions.
pub(super) trait Simd<const LANES: usize>: Copy {
    type Vector: Copy;

    /// Runs code that is compiled for these instructions as far as it is inlined. The other methods
    /// are single instructions only in there.
    fn vectorise<T>(self, work: impl FnOnce() -> T) -> T;

    fn splat(self, word: u32) -> Self::Vector;
    fn splat_pair(self, pair: u64) -> Self::Vector;
    fn load(self, words: &[u32; LANES]) -> Self::Vector;
    /// Up to `LANES` words, followed by zeros.
    fn load_partial(self, words: &[u32]) -> Self::Vector;
    fn words(self, vector: Self::Vector) -> [u32; LANES];

    /// These and the sums of pairs wrap.
    fn add_words(self, a: Self::Vector, b: Self::Vector) -> Self::Vector;
    fn sub_words(self, a: Self::Vector, b: Self::Vector) -> Self::Vector;
    /// Compares words as unsigned.
    fn min_words(self, a: Self::Vector, b: Self::Vector) -> Self::Vector;
    /// The even words of `even`, and the odd words of `odd`.
    fn blend(self, even: Self::Vector, odd: Self::Vector) -> Self::Vector;

    fn add_pairs(self, a: Self::Vector, b: Self::Vector) -> Self::Vector;
    fn sub_pairs(self, a: Self::Vector, b: Self::Vector) -> Self::Vector;
    /// Each pair shifted right by a word.
    fn shift_down(self, pairs: Self::Vector) -> Self::Vector;
    /// Each pair shifted left by a word.
    fn shift_up(self, pairs: Self::Vector) -> Self::Vector;
    /// The 64-bit products of the even words, as unsigned.
    fn mul_unsigned(self, a: Self::Vector, b: Self::Vector) -> Self::Vector;
    /// The 64-bit products of the even words, as signed.
    fn mul_signed(self, a: Self::Vector, b: Self::Vector) -> Self::Vector;
    /// The sum of all the pairs.
    fn total(self, pairs: Self::Vector) -> u64;
}

/// Implements methods of [`Simd`] that are one intrinsic on two vectors.
#[cfg(target_arch = "x86_64")]
macro_rules! binary_intrinsics {
    ($($method:ident => $intrinsic:expr,)*) => {$(
        #[inline(always)]
        fn $method(self, a: Self::Vector, b: Self::Vector) -> Self::Vector {
            // SAFETY: `self` exists only where the instructions were detected.
            unsafe { $intrinsic(a, b) }
        }
    )*};
}
#[cfg(target_arch = "x86_64")]
pub(super) use binary_intrinsics;

/// Words in a cache line.
pub(super) const LINE_WORDS: usize = 16;

/// How many words to skip to reach the start of a cache line, so that vectors do not straddle two.
pub(super) fn words_to_line(words: &[u32]) -> usize {
    (words.as_ptr().addr() / size_of::<u32>()).wrapping_neg() % LINE_WORDS
}

/// Starts to fetch one cache line. The address need not be valid.
#[inline(always)]
#[allow(unsafe_code)]
pub(super) fn prefetch_line(address: *const u32) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: every x86-64 machine has this instruction, which never faults and changes no state.
    unsafe {
        use std::arch::x86_64::{_MM_HINT_T1, _mm_prefetch};
        _mm_prefetch::<_MM_HINT_T1>(address.cast());
    }
    #[cfg(target_arch = "aarch64")]
    // SAFETY: every aarch64 machine has this instruction, which never faults and changes no state.
    unsafe {
        std::arch::asm!("prfm pldl2keep, [{}]", in(reg) address, options(nostack, readonly, preserves_flags));
    }
    #[cfg(not(any(target_arch = "x86_64", target_arch = "aarch64")))]
    let _ = address;
}

/// Starts to fetch words into the cache. The hardware's own prefetcher is late for each row of a window.
#[inline(always)]
pub(super) fn prefetch(words: &[u32]) {
    for line in words.chunks(LINE_WORDS) {
        prefetch_line(line.as_ptr());
    }
}
