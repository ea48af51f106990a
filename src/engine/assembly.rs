//! Puts the rounds' products together, in the order of the rounds.

use super::{Rounds, Tile};
use crate::math::{
    field::{Field, Modulus, Shape},
    matrix::Matrix,
    number::{Assembler, FloatSums, NumberError},
};

/// What the rounds' products go into.
#[expect(clippy::large_enum_variant, reason = "a product has just one")]
pub(crate) enum Target {
    /// It takes each window of the result once that is summed, modulo the primes, over the inner dimension.
    Windows(Assembler),
    /// It takes each run of the inner dimension by itself, since each is scaled by itself.
    Runs(FloatSums),
}

pub(super) struct Assembly {
    target: Target,
    shape: Shape,
    primes: Vec<Modulus>,
    /// The window in hand, for each prime so far.
    residues: Vec<Vec<u32>>,
}

impl Assembly {
    pub(super) fn new(source: &dyn Rounds) -> Self {
        Self {
            target: source.target(),
            shape: source.shape(),
            primes: source.codes().iter().map(|code| code.prime()).collect(),
            residues: Vec::new(),
        }
    }

    pub(super) fn add(&mut self, tile: &Tile, product: Vec<u32>) -> Result<(), NumberError> {
        let p = self.primes[tile.prime];
        match self.residues.get_mut(tile.prime) {
            Some(sum) => sum.iter_mut().zip(product).for_each(|(x, y)| *x = p.add(*x, y)),
            None => self.residues.push(product),
        }
        let (rows, cols) = (tile.rows.clone(), tile.cols.clone());
        match &mut self.target {
            _ if tile.prime + 1 < self.primes.len() => {}
            Target::Runs(sums) => sums.add(&tile.inner, cols, &std::mem::take(&mut self.residues)),
            Target::Windows(_) if tile.inner.end < self.shape.inner => {}
            Target::Windows(assembler) => assembler.put(rows, cols, std::mem::take(&mut self.residues))?,
        }
        Ok(())
    }

    pub(super) fn finish(self) -> Result<Matrix, NumberError> {
        match self.target {
            Target::Windows(assembler) => assembler.finish(),
            Target::Runs(sums) => sums.finish(),
        }
    }

    pub(super) fn cost_per_entry(&self) -> usize {
        if self.primes.len() == 1 { 2 } else { 8 * self.primes.len() }
    }

    pub(super) fn finishing_cost(&self) -> usize {
        self.shape.rows * self.shape.cols
    }
}
