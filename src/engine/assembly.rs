//! Puts the rounds' products together, in the order of the rounds.

use super::{Rounds, Tile};
use crate::math::{
    field::{Field, Modulus, Shape},
    matrix::Matrix,
    number::{Assembler, NumberError},
};

pub(super) struct Assembly {
    assembler: Assembler,
    shape: Shape,
    primes: Vec<Modulus>,
    /// The window in hand, for each prime so far.
    residues: Vec<Vec<u32>>,
}

impl Assembly {
    pub(super) fn new(source: &dyn Rounds) -> Self {
        Self {
            assembler: source.assembler(),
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
        if tile.inner.end < self.shape.inner || self.residues.len() < self.primes.len() {
            return Ok(());
        }
        self.assembler.put(tile.rows.clone(), tile.cols.clone(), std::mem::take(&mut self.residues))
    }

    pub(super) fn finish(self) -> Result<Matrix, NumberError> {
        self.assembler.finish()
    }

    pub(super) fn cost_per_entry(&self) -> usize {
        if self.primes.len() == 1 { 2 } else { 8 * self.primes.len() }
    }

    pub(super) fn finishing_cost(&self) -> usize {
        self.shape.rows * self.shape.cols
    }
}
