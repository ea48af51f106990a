//! Vectors of any width and a matrix unit in plain Rust, so that every machine can run the logic of the widest.

use std::array::from_fn;

use crate::math::field::kernel::{
    bytewise::{ByteTile, ByteTiles},
    simd::Simd,
};

/// An operation that is one too large in its last pair, as on a broken machine.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Fault {
    SplatPair,
    LoadPartial,
    Words,
    Pairs,
    Shift,
    MulUnsigned,
    MulSigned,
    Total,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Plain<const LANES: usize>(pub Option<Fault>);

fn pair(words: &[u32], even: usize) -> u64 {
    u64::from(words[even]) | u64::from(words[even + 1]) << 32
}

impl<const LANES: usize> Plain<LANES> {
    fn spoil(self, operation: Fault, mut words: [u32; LANES]) -> [u32; LANES] {
        words[LANES - 2] = words[LANES - 2].wrapping_add((self.0 == Some(operation)).into());
        words
    }

    /// `f` gives the pair that starts at an even word.
    fn by_pair(self, operation: Fault, f: impl Fn(usize) -> u64) -> [u32; LANES] {
        let mut words = [0; LANES];
        let mut even = 0;
        while even < LANES {
            let pair = f(even);
            words[even] = pair as u32;
            words[even + 1] = (pair >> 32) as u32;
            even += 2;
        }
        self.spoil(operation, words)
    }
}

impl<const LANES: usize> Simd<LANES> for Plain<LANES> {
    type Vector = [u32; LANES];

    fn vectorise<T>(self, work: impl FnOnce() -> T) -> T {
        work()
    }

    fn splat(self, word: u32) -> Self::Vector {
        [word; LANES]
    }

    fn splat_pair(self, pair: u64) -> Self::Vector {
        self.by_pair(Fault::SplatPair, |_| pair)
    }

    fn load(self, words: &[u32; LANES]) -> Self::Vector {
        *words
    }

    fn load_partial(self, words: &[u32]) -> Self::Vector {
        self.spoil(Fault::LoadPartial, from_fn(|lane| words.get(lane).copied().unwrap_or(0)))
    }

    fn words(self, vector: Self::Vector) -> [u32; LANES] {
        vector
    }

    fn add_words(self, a: Self::Vector, b: Self::Vector) -> Self::Vector {
        self.spoil(Fault::Words, from_fn(|lane| a[lane].wrapping_add(b[lane])))
    }

    fn sub_words(self, a: Self::Vector, b: Self::Vector) -> Self::Vector {
        from_fn(|lane| a[lane].wrapping_sub(b[lane]))
    }

    fn min_words(self, a: Self::Vector, b: Self::Vector) -> Self::Vector {
        from_fn(|lane| a[lane].min(b[lane]))
    }

    fn blend(self, even: Self::Vector, odd: Self::Vector) -> Self::Vector {
        from_fn(|lane| if lane % 2 == 0 { even[lane] } else { odd[lane] })
    }

    fn add_pairs(self, a: Self::Vector, b: Self::Vector) -> Self::Vector {
        self.by_pair(Fault::Pairs, |even| pair(&a, even).wrapping_add(pair(&b, even)))
    }

    fn sub_pairs(self, a: Self::Vector, b: Self::Vector) -> Self::Vector {
        self.by_pair(Fault::Pairs, |even| pair(&a, even).wrapping_sub(pair(&b, even)))
    }

    fn shift_down(self, pairs: Self::Vector) -> Self::Vector {
        self.by_pair(Fault::Shift, |even| pair(&pairs, even) >> 32)
    }

    fn shift_up(self, pairs: Self::Vector) -> Self::Vector {
        self.by_pair(Fault::Shift, |even| pair(&pairs, even) << 32)
    }

    fn mul_unsigned(self, a: Self::Vector, b: Self::Vector) -> Self::Vector {
        self.by_pair(Fault::MulUnsigned, |even| u64::from(a[even]) * u64::from(b[even]))
    }

    fn mul_signed(self, a: Self::Vector, b: Self::Vector) -> Self::Vector {
        let signed = |word: u32| i64::from(word.cast_signed());
        self.by_pair(Fault::MulSigned, |even| (signed(a[even]) * signed(b[even])).cast_unsigned())
    }

    fn total(self, pairs: Self::Vector) -> u64 {
        let pairs = self.spoil(Fault::Total, pairs);
        (0..LANES).step_by(2).map(|even| pair(&pairs, even)).fold(0, u64::wrapping_add)
    }
}

/// A matrix unit. A faulty one is one too large in its last sum.
pub(super) struct PlainTiles {
    pub is_faulty: bool,
}

impl ByteTiles for PlainTiles {
    fn multiply(
        &self,
        left: &[[ByteTile; 2]],
        right: &[[ByteTile; 2]],
        sums: &mut [[ByteTile; 2]; 2],
        _: [*const u32; 2],
    ) {
        *sums = Default::default();
        for (left, right) in left.iter().zip(right) {
            for (i, j) in [(0, 0), (0, 1), (1, 0), (1, 1)] {
                add_tile_product(&left[i], &right[j], &mut sums[i][j]);
            }
        }
        sums[1][1][15][15] += u32::from(self.is_faulty);
    }

    fn release(&self) {}
}

fn add_tile_product(left: &ByteTile, right: &ByteTile, sums: &mut ByteTile) {
    let byte = |word: u32, at: u32| word >> (8 * at) & 255;
    for (row, sums) in left.iter().zip(sums) {
        for (&a, right_row) in row.iter().zip(right) {
            for (sum, &b) in sums.iter_mut().zip(right_row) {
                *sum += byte(a, 0) * byte(b, 0)
                    + byte(a, 1) * byte(b, 1)
                    + byte(a, 2) * byte(b, 2)
                    + byte(a, 3) * byte(b, 3);
            }
        }
    }
}
