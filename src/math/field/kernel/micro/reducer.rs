//! From vectors of 64-bit sums to residues. `bounds` shows how often a sum must be folded.

use crate::math::field::{Modulus, kernel::simd::Simd};

/// A modulus and its constants, in every word of a vector.
#[derive(Clone, Copy)]
pub(super) struct Reducer<S: Simd<LANES>, const LANES: usize> {
    pub simd: S,
    pub modulus: Modulus,
    p: S::Vector,
    word_residue: S::Vector,
    /// 2^32 less `word_residue`, which is a multiple of p.
    word_multiple: S::Vector,
    reciprocal_high: S::Vector,
    reciprocal_low: S::Vector,
}

impl<S: Simd<LANES>, const LANES: usize> Reducer<S, LANES> {
    #[inline(always)]
    pub(super) fn new(simd: S, modulus: Modulus) -> Self {
        let (high, low) = modulus.reciprocal_words();
        Self {
            simd,
            modulus,
            p: simd.splat(modulus.get()),
            word_residue: simd.splat(modulus.word_residue()),
            word_multiple: simd.splat(modulus.word_residue().wrapping_neg()),
            reciprocal_high: simd.splat(high),
            reciprocal_low: simd.splat(low),
        }
    }

    #[inline(always)]
    pub(super) fn fold_signed(&self, sum: S::Vector) -> S::Vector {
        let simd = self.simd;
        let low = simd.blend(sum, simd.splat(0));
        simd.add_pairs(simd.mul_signed(simd.shift_down(sum), self.word_residue), low)
    }

    /// The same fold in one operation fewer, since `word_multiple` fits an unsigned word.
    #[inline(always)]
    pub(super) fn fold_unsigned(&self, sum: S::Vector) -> S::Vector {
        let simd = self.simd;
        simd.sub_pairs(sum, simd.mul_unsigned(simd.shift_down(sum), self.word_multiple))
    }

    /// A value below 3p that is congruent to an unsigned sum, in the even word of each pair.
    ///
    /// This is Barrett's reduction modulo 2^32. The quotient is short by less than one for each of three
    /// roundings: of the reciprocal, of the product of the two low words (left out), and of the shift. The
    /// product of the two high words is accounted for by the fold.
    #[inline(always)]
    fn remainder(&self, sum: S::Vector) -> S::Vector {
        let simd = self.simd;
        let high = simd.shift_down(sum);
        let quotient = simd.shift_down(simd.add_pairs(
            simd.mul_unsigned(high, self.reciprocal_low),
            simd.mul_unsigned(sum, self.reciprocal_high),
        ));
        let folded = simd.add_words(sum, simd.mul_unsigned(high, self.word_residue));
        simd.sub_words(folded, simd.mul_unsigned(quotient, self.p))
    }

    /// The residues of the unsigned sums of the even and the odd words, each plus a residue from `addend`.
    #[inline(always)]
    pub(super) fn reduce(&self, [even, odd]: [S::Vector; 2], addend: S::Vector) -> [u32; LANES] {
        let simd = self.simd;
        let remainders = simd.blend(self.remainder(even), simd.shift_up(self.remainder(odd)));
        let x = simd.add_words(remainders, addend);
        let x = simd.min_words(x, simd.sub_words(x, simd.add_words(self.p, self.p)));
        simd.words(simd.min_words(x, simd.sub_words(x, self.p)))
    }

    /// The residue of `addend` plus all the sums in a vector, which have just been folded.
    #[inline(always)]
    pub(super) fn reduce_total(&self, folded: S::Vector, addend: u32) -> u32 {
        const { assert!(LANES <= 16) };
        let folded = if LANES > 8 { self.fold_unsigned(folded) } else { folded };
        self.modulus.reduce(self.simd.total(folded) + u64::from(addend))
    }
}
