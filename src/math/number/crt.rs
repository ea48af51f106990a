//! The Chinese remainder theorem, by Garner's method.
//!
//! An integer x of a known interval is lowest + Σ dⱼ · Rⱼ, where the radix Rⱼ is the product of the primes
//! before pⱼ and 0 ≤ dⱼ < pⱼ. Modulo pⱼ, the digit dⱼ is a linear combination of x, 1 and the digits before
//! it, which the kernel computes for many entries at once.

use ethnum::I256;

use super::{arithmetic::Interval, float::power_of_two};
use crate::math::field::{Field, Modulus, combine};

/// Entries recombined at a time, so that their digits stay in cache.
pub(super) const CHUNK: usize = 1024;

/// A signed integer type wide enough for the entries of a product.
pub(super) trait Word: Copy + Into<I256> + TryInto<i64> {
    /// Keeps the low bits.
    fn truncate(x: I256) -> Self;

    /// self + digit · radix, wrapping.
    fn add_digit(self, digit: u32, radix: Self) -> Self;

    /// An m and e for which m · 2^e rounds to the same float as this does, at any scale. When bits are
    /// dropped, over 60 are kept and the last of them records whether any dropped bit was set.
    fn condense(self) -> (i64, i32);

    /// The nearest `f64`.
    #[inline]
    fn nearest(self) -> f64 {
        let (mantissa, exponent) = self.condense();
        mantissa as f64 * power_of_two(exponent)
    }
}

impl Word for i64 {
    fn truncate(x: I256) -> Self {
        x.as_i64()
    }

    #[inline]
    fn add_digit(self, digit: u32, radix: Self) -> Self {
        self.wrapping_add(radix.wrapping_mul(digit.into()))
    }

    #[inline]
    fn condense(self) -> (i64, i32) {
        (self, 0)
    }
}

impl Word for i128 {
    fn truncate(x: I256) -> Self {
        x.as_i128()
    }

    #[inline]
    fn add_digit(self, digit: u32, radix: Self) -> Self {
        self.wrapping_add(radix.wrapping_mul(digit.into()))
    }

    #[inline]
    fn condense(self) -> (i64, i32) {
        let shift = 64 - (((self ^ self >> 127) >> 63) as u64).leading_zeros();
        let dropped = (self << (64 - shift)) as u64;
        ((self >> shift) as i64 | i64::from(dropped != 0), shift as i32)
    }
}

impl Word for I256 {
    fn truncate(x: I256) -> Self {
        x
    }

    /// Four multiplications, where a general 256-bit product takes ten.
    #[inline]
    fn add_digit(self, digit: u32, radix: Self) -> Self {
        let ((high, low), (radix_high, radix_low)) = (self.into_words(), radix.into_words());
        let (low, carry) = (radix_low as u128).carrying_mul(digit.into(), low as u128);
        Self::from_words(high.add_digit(digit, radix_high).wrapping_add(carry as i128), low as i128)
    }

    #[inline]
    fn condense(mut self) -> (i64, i32) {
        let mut exponent = 0;
        while *self.high() != *self.low() >> 127 {
            self = self >> 64 | Self::from(self.as_u64() != 0);
            exponent += 64;
        }
        let (mantissa, shift) = self.as_i128().condense();
        (mantissa, exponent + shift)
    }
}

/// How one digit is found, and what it is worth.
struct Digit {
    /// Which of the tiles is modulo p.
    tile: usize,
    p: Modulus,
    /// Of the residue, of 1, and of each digit before.
    weights: Vec<u32>,
    radix: I256,
}

/// Recombines residues modulo a fixed set of primes.
pub(super) struct Crt {
    /// By ascending prime, so that each digit is a residue modulo all later primes.
    digits: Vec<Digit>,
    lowest: I256,
}

impl Crt {
    pub(super) fn new(primes: &[Modulus], interval: Interval) -> Self {
        let mut sorted: Vec<_> = primes.iter().copied().enumerate().collect();
        sorted.sort_by_key(|(_, p)| p.get());
        assert!(sorted.windows(2).all(|pair| pair[0].1 != pair[1].1), "the primes must be distinct");
        let (mut digits, mut radix) = (Vec::<Digit>::new(), I256::ONE);
        // The digits of any primes beyond those that the interval needs are zero.
        for (tile, p) in sorted {
            if radix > interval.span() {
                break;
            }
            let residue = |x: I256| x.rem_euclid(p.get().into()).as_u32();
            let inverse = p.inv(residue(radix));
            let known = [interval.lowest].into_iter().chain(digits.iter().map(|digit| digit.radix));
            let weights = [inverse].into_iter().chain(known.map(|x| p.mul(residue(-x), inverse))).collect();
            digits.push(Digit { tile, p, weights, radix });
            radix = radix.saturating_mul(p.get().into());
        }
        assert!(radix > interval.span(), "too few primes for this product");
        Self { digits, lowest: interval.lowest }
    }

    /// Gives, in place of each integer, one from 0 to 2^127 that is congruent to it modulo q ≤ 2^64.
    pub(super) fn modulo(mut self, q: u128) -> Self {
        for constant in self.digits.iter_mut().map(|digit| &mut digit.radix).chain([&mut self.lowest]) {
            *constant = constant.rem_euclid(q.into());
        }
        self
    }

    /// Hands `take` the integers with these residues, in order, a chunk at a time and with its offset.
    pub(super) fn recombine<W: Word, E>(
        &self,
        tiles: &[impl AsRef<[u32]>],
        mut take: impl FnMut(usize, &[W]) -> Result<(), E>,
    ) -> Result<(), E> {
        let total = tiles[0].as_ref().len();
        let ones = vec![1; total.min(CHUNK)];
        let mut digits = vec![0; ones.len() * self.digits.len()];
        let mut values = Vec::with_capacity(ones.len());
        for start in (0..total).step_by(CHUNK) {
            let len = CHUNK.min(total - start);
            values.clear();
            values.resize(len, W::truncate(self.lowest));
            let mut sources = Vec::with_capacity(2 + self.digits.len());
            sources.extend([&ones[..len]; 2]);
            for (digit, out) in self.digits.iter().zip(digits.chunks_exact_mut(len)) {
                sources[0] = &tiles[digit.tile].as_ref()[start..][..len];
                combine(digit.p, &digit.weights, &sources, out);
                let radix = W::truncate(digit.radix);
                values.iter_mut().zip(&*out).for_each(|(value, &d)| *value = value.add_digit(d, radix));
                sources.push(out);
            }
            take(start, &values)?;
        }
        Ok(())
    }
}
