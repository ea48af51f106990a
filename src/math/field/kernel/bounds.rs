//! How many products a 64-bit accumulator takes before it must be folded.
//!
//! A fold replaces `high · 2^32 + low` by `high · c + low`, where c ≡ 2^32 is `Modulus::word_residue`.
//! Write p = 2^30 − d. Then 2^32 = 4p + 4d, so c ≤ 4d: the larger the products, the less a fold leaves
//! behind. Each worst case below is convex in p, so it is greatest at one of the two ends of p's range.

use crate::math::field::Modulus;

/// Products of centred entries, at most p/2 in size, that an `i64` takes after a fold.
pub(super) const SIGNED_RUN: usize = 32;

/// Products of residues that a `u64` takes after a fold, or on top of one residue.
pub(super) const UNSIGNED_RUN: usize = 16;

const fn runs_fit(p: u32) -> bool {
    let c = 4 * (Modulus::LIMIT - p) as u128;
    let p = p as u128;
    let signed = (c << 31) + (1 << 32) + (SIGNED_RUN as u128 * p * p).div_ceil(4);
    let unsigned = (c << 32) + (1 << 32) + UNSIGNED_RUN as u128 * p * p;
    signed <= i64::MAX as u128 && unsigned <= u64::MAX as u128
}

const _: () = assert!(runs_fit(2) && runs_fit(Modulus::LIMIT - 1));

// The vector reduction holds values below 4p in 32-bit words.
const _: () = assert!(4 * Modulus::LIMIT as u64 <= 1 << 32);

// A dot product ends by adding up a residue and the sums of a vector: four after one fold, or eight after two.
const _: () = {
    // c ≤ p, and c ≤ 4d = 2^32 − 4p.
    let c = (1u128 << 32) / 5;
    let once = (c << 32) + (1 << 32);
    let twice = (once >> 32) * c + (1 << 32);
    let room = u64::MAX as u128 - Modulus::LIMIT as u128;
    assert!(4 * once <= room && 8 * twice <= room);
};
