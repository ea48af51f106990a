//! Entry-by-entry arithmetic, written without branches so that the compiler vectorises it.
//!
//! A *centred* entry is any representative of size at most ⌊p/2⌋.

use super::cpu::Cpu;
use crate::math::field::{Field, Modulus};

/// Whether a term is added or subtracted.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Sign {
    Plus,
    Minus,
}

impl Sign {
    pub(super) fn times(self, other: Self) -> Self {
        if self == other { Self::Plus } else { Self::Minus }
    }
}

/// `sums ±= terms`, as far as both go. Call it within [`Cpu::vectorise`].
#[inline(always)]
pub(super) fn accumulate(p: Modulus, sums: &mut [u32], sign: Sign, terms: &[u32]) {
    match sign {
        Sign::Plus => update(sums, terms, |sum, term| p.add(sum, term)),
        Sign::Minus => update(sums, terms, |sum, term| p.sub(sum, term)),
    }
}

/// `out[i] = f(out[i], source[i])`, as far as both go.
#[inline(always)]
pub(super) fn update<T: Copy, S: Copy>(out: &mut [T], source: &[S], f: impl Fn(T, S) -> T) {
    for (out, &x) in out.iter_mut().zip(source) {
        *out = f(*out, x);
    }
}

/// Centres a residue.
#[inline(always)]
pub(super) fn centre(p: Modulus, residue: u32) -> i32 {
    let (p, x) = (p.get().cast_signed(), residue.cast_signed());
    x - if x > p / 2 { p } else { 0 }
}

/// Centres the sum or difference of two centred entries.
#[inline(always)]
pub(super) fn recentre(p: Modulus, x: i32) -> i32 {
    let p = p.get().cast_signed();
    x - if x > p / 2 { p } else { 0 } + if x < -(p / 2) { p } else { 0 }
}

/// The largest word, or zero if there is none.
pub(super) fn largest(cpu: Cpu, words: &[u32]) -> u32 {
    cpu.vectorise(
        #[inline(always)]
        || words.iter().fold(0, |max, &word| word.max(max)),
    )
}
