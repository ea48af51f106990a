//! Integers to residues, without a division or a branch.

use std::hint::select_unpredictable;

use super::entry::{Entry, Parts};
use crate::math::field::{Factor, Field, Modulus, all_below, vectorise};

/// Barrett division by a number from 2 to 2^64.
#[derive(Clone, Copy)]
pub(super) struct Divisor {
    /// The divisor modulo 2^64.
    q: u64,
    half: u64,
    reciprocal: u64,
}

impl Divisor {
    pub(super) fn new(q: u128) -> Self {
        Self { q: q as u64, half: (q / 2) as u64, reciprocal: (u128::from(u64::MAX) / q) as u64 }
    }

    /// The quotient and the remainder. Only the remainder holds for the divisor 2^64.
    #[inline]
    pub(super) fn divide(self, x: u64) -> (u64, u64) {
        let quotient = ((u128::from(x) * u128::from(self.reciprocal)) >> 64) as u64;
        let remainder = x - quotient * self.q;
        let short = remainder >= self.q;
        (quotient + u64::from(short), remainder - select_unpredictable(short, self.q, 0))
    }

    /// The residue modulo p of the integer nearest zero that is congruent to x modulo this divisor.
    #[inline]
    pub(super) fn lift(self, x: impl Entry, p: Modulus) -> u32 {
        let Parts { negative, magnitude, .. } = x.parts();
        let remainder = self.divide(magnitude).1;
        let wraps = remainder > self.half;
        let nearest = select_unpredictable(wraps, self.q.wrapping_sub(remainder), remainder);
        with_sign(negative != wraps, p.reduce(nearest), p)
    }

    /// Fills `out` with [`Self::lift`] of the first entries.
    pub(super) fn lift_all(self, entries: &[impl Entry], p: Modulus, out: &mut [u32]) {
        out.iter_mut().zip(entries).for_each(|(residue, &x)| *residue = self.lift(x, p));
    }
}

/// The residue of a number in −p..p.
#[inline]
pub(super) fn from_signed(x: i32, p: Modulus) -> u32 {
    (x + (x >> 31 & p.get() as i32)) as u32
}

/// The residue, or its negative.
#[inline]
pub(super) fn with_sign(negative: bool, residue: u32, p: Modulus) -> u32 {
    let sign = -i32::from(negative);
    from_signed((residue as i32 ^ sign) - sign, p)
}

/// Maps integers to their residues modulo p, in 32-bit steps that vectorise.
#[derive(Clone, Copy)]
pub(super) struct Reducer {
    p: Modulus,
    /// What a unit is worth in the low and in the high word of a magnitude.
    words: [Factor; 2],
}

impl Reducer {
    pub(super) fn new(p: Modulus) -> Self {
        Self { p, words: [1, p.reduce(1 << 32)].map(|residue| Factor::new(p, residue)) }
    }

    /// Fills `out` with the residues of the first entries.
    pub(super) fn reduce_all(self, entries: &[impl Entry], out: &mut [u32]) {
        vectorise(
            #[inline(always)]
            move || {
                for (residue, &x) in out.iter_mut().zip(entries) {
                    *residue = self.reduce(x);
                }
            },
        );
    }

    #[inline(always)]
    fn reduce<T: Entry>(self, x: T) -> u32 {
        let Parts { negative, magnitude, .. } = x.parts();
        let mut residue = self.p.reduce_once(self.words[0].times(magnitude as u32));
        if size_of::<T>() > 4 {
            residue = self.p.add(residue, self.p.reduce_once(self.words[1].times((magnitude >> 32) as u32)));
        }
        with_sign(negative, residue, self.p)
    }
}

/// Reduces words where they lie. Those that are residues already are read once and not written.
pub(super) fn reduce_in_place(words: &mut [u32], p: Modulus) {
    let reducer = Reducer::new(p);
    for chunk in words.chunks_mut(4096).filter(|chunk| !all_below(p, chunk)) {
        chunk.iter_mut().for_each(|word| *word = reducer.reduce(*word));
    }
}
