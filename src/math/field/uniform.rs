//! Exactly uniform residues from a stream of random words.

use rand::CryptoRng;

use super::Modulus;

/// Words drawn at a time: few enough to stay in the first-level cache while they are sifted.
const BATCH: usize = 1024;

/// Fills `out` with independent residues, each exactly uniform if the generator's words are.
pub(crate) fn fill_uniform(p: Modulus, rng: &mut impl CryptoRng, out: &mut [u32]) {
    fill_from_words::<32>(p, rng, out);
}

/// Lemire's method on words of `BITS` bits, a parameter so that tests can enumerate every word.
///
/// A word `w` stands for the residue ⌊w·p / 2^BITS⌋, and is rejected when w·p mod 2^BITS is below
/// 2^BITS mod p. The products left for one residue are the multiples of p in a range of length
/// p·⌊2^BITS / p⌋, so every residue has the same number of words. At 32 bits, under a fifth of the words
/// are rejected for any modulus.
fn fill_from_words<const BITS: u32>(p: Modulus, rng: &mut impl CryptoRng, out: &mut [u32]) {
    let p = p.get();
    let mask = u32::MAX >> (32 - BITS);
    let threshold = ((1u64 << BITS) % u64::from(p)) as u32;
    let accepted = |word: u32| word.wrapping_mul(p) & mask >= threshold;
    let residue = |word: u32| ((u64::from(word & mask) * u64::from(p)) >> BITS) as u32;

    let mut filled = 0;
    while filled < out.len() {
        let end = out.len().min(filled + BATCH);
        let words = &mut out[filled..end];
        rng.fill_bytes(bytemuck::cast_slice_mut(words));
        // Just below a power of two a rejection is rare, and a batch without one needs no compaction.
        if words.iter().fold(true, |all, &word| all & accepted(word)) {
            words.iter_mut().for_each(|word| *word = residue(*word));
            filled = end;
        } else {
            let mut kept = 0;
            for index in 0..words.len() {
                let word = words[index];
                words[kept] = residue(word);
                kept += usize::from(accepted(word));
            }
            filled += kept;
        }
    }
}

#[cfg(test)]
mod tests {
    use std::{convert::Infallible, ops::Range};

    use rand::{TryCryptoRng, TryRng};

    use super::*;

    /// Yields each word of a range once, and panics if asked for more.
    struct Script(Range<u64>);

    impl TryRng for Script {
        type Error = Infallible;

        fn try_next_u32(&mut self) -> Result<u32, Infallible> {
            Ok(self.0.next().expect("too many words were rejected") as u32)
        }

        fn try_next_u64(&mut self) -> Result<u64, Infallible> {
            Ok(u64::from(self.try_next_u32()?) | u64::from(self.try_next_u32()?) << 32)
        }

        fn try_fill_bytes(&mut self, bytes: &mut [u8]) -> Result<(), Infallible> {
            for word in bytes.chunks_exact_mut(4) {
                word.copy_from_slice(&self.try_next_u32()?.to_ne_bytes());
            }
            Ok(())
        }
    }

    impl TryCryptoRng for Script {}

    /// Feeds the sampler every word that stands for one of `residues`, in order, and then the next. Each
    /// residue must come out ⌊2^BITS / p⌋ times, and then the next one.
    fn assert_equal_counts<const BITS: u32>(p: u32, residues: Range<u32>) {
        let first_word = |residue: u32| (u64::from(residue) << BITS).div_ceil(u64::from(p));
        let each = ((1u64 << BITS) / u64::from(p)) as usize;
        let mut expected: Vec<_> = residues.clone().flat_map(|r| std::iter::repeat_n(r, each)).collect();
        expected.push(residues.end % p);
        // The first word of the next residue may itself be rejected, hence two.
        let mut script = Script(first_word(residues.start)..first_word(residues.end) + 2);
        let mut out = vec![u32::MAX; expected.len()];
        fill_from_words::<BITS>(Modulus::new(p).unwrap(), &mut script, &mut out);
        assert!(out == expected, "p = {p}, residues {residues:?}");
    }

    #[test]
    fn all_short_words_give_every_residue_equally_often() {
        for p in 2..1024 {
            assert_equal_counts::<12>(p, 0..p);
        }
    }

    #[test]
    fn all_full_words_of_a_range_give_its_residues_equally_often() {
        for p in [1_000_003, 1 << 29, (1 << 29) + 1, 858_993_503, 1_073_741_789, Modulus::LIMIT - 1] {
            for start in [0, p / 3, p - 500] {
                assert_equal_counts::<32>(p, start..start + 500);
            }
        }
    }

    #[test]
    fn an_empty_output_draws_nothing() {
        let mut script = Script(0..1);
        fill_uniform(Modulus::new(7).unwrap(), &mut script, &mut []);
        assert_eq!(script.0, 0..1);
    }
}
