//! A product that is decoded as its answers arrive, while they are in the cache, so that none is held.
//!
//! Where a code needs every answer, its weights are known before the first comes. What is kept of an
//! answer is its *digest*, its product with secret vectors, which can still name a liar. A wrong row
//! cannot be taken out of the sum again, so a product that fails its test needs a new masking.

use std::{ops::Range, sync::Mutex};

use super::{Code, masked::secret_rng, verify::vectors_needed};
use crate::math::field::{Modulus, Shape, View, add_scaled, combine, fill_uniform, multiply};

/// A digest misses a lie less than once in 2 to this power. That costs a retry, never a wrong product.
const DIGEST_BITS: u32 = 29;

pub(super) struct RunningProduct {
    p: Modulus,
    whole: Shape,
    share: Shape,
    blocks_across: usize,
    /// For each point, its answer's weight in each block.
    weights: Vec<Vec<u32>>,
    vectors: Vec<u32>,
    sum: Mutex<Sum>,
}

struct Sum {
    product: Vec<u32>,
    /// For each row of an answer, and each point, whether it is in the product.
    is_added: Vec<bool>,
}

impl RunningProduct {
    /// `None` for a code with answers to spare, whose weights depend on which of them come.
    pub(super) fn new(code: &Code, whole: Shape) -> Option<Self> {
        let (p, partition) = (code.prime(), code.partition());
        let share = partition.share_shape(whole);
        let decoding = code.decoder().only_weights()?;
        let mut weights = vec![vec![0; decoding.blocks.len()]; code.workers()];
        for (place, &point) in decoding.points().iter().enumerate() {
            weights[point] = decoding.blocks.iter().map(|block| block[place]).collect();
        }
        let mut vectors = vec![0; share.cols * vectors_needed(p, DIGEST_BITS)];
        fill_uniform(p, &mut secret_rng(), &mut vectors);
        let sum = Sum {
            product: vec![0; whole.rows * whole.cols],
            is_added: vec![false; share.rows * code.workers()],
        };
        Some(Self { p, whole, share, blocks_across: partition.l, weights, vectors, sum: Mutex::new(sum) })
    }

    /// What an answer is multiplied by to give its digest.
    pub(super) fn vectors(&self) -> View<'_> {
        View::new(&self.vectors, self.share.cols, self.vectors.len() / self.share.cols)
    }

    /// Adds these rows of a point's answer, but for those that another replica or domain has brought
    /// already. Gives their digest.
    pub(super) fn add(&self, point: usize, rows: Range<usize>, residues: &[u32]) -> Vec<u32> {
        let answer = View::new(residues, rows.len(), self.share.cols);
        let digest = multiply(self.p, answer, self.vectors());
        let Sum { product, is_added } = &mut *self.sum.lock().unwrap();
        if product.is_empty() {
            return digest;
        }
        for (row, residues) in rows.zip(residues.chunks_exact(self.share.cols)) {
            let is_added = &mut is_added[row * self.weights.len()..][..self.weights.len()];
            // Reading a page that was never written would fault it in twice.
            let is_first = !is_added.contains(&true);
            if std::mem::replace(&mut is_added[point], true) {
                continue;
            }
            for (block, &weight) in self.weights[point].iter().enumerate() {
                let out = &mut product[self.place(block, row)];
                if is_first {
                    combine(self.p, &[weight], &[residues], out);
                } else {
                    add_scaled(self.p, weight, residues, out);
                }
            }
        }
        digest
    }

    /// Where a row of a block lies in the product, without its padding.
    fn place(&self, block: usize, row: usize) -> Range<usize> {
        let top = block / self.blocks_across * self.share.rows + row;
        let left = block % self.blocks_across * self.share.cols;
        if top >= self.whole.rows || left >= self.whole.cols {
            return 0..0;
        }
        let start = top * self.whole.cols + left;
        start..start + self.share.cols.min(self.whole.cols - left)
    }

    /// The sum so far, row-major. Rows that come later are dropped.
    pub(super) fn take(&self) -> Vec<u32> {
        std::mem::take(&mut self.sum.lock().unwrap().product)
    }
}
