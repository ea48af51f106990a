//! Freivalds' test: C = A·B is tried on secret random vectors, as C·v = A·(B·v).

use super::{Masking, Side, masking::secret_rng};
use crate::math::field::{Modulus, View, all_below, fill_uniform, multiply};

/// A wrong product passes less than once in 2 to this power.
const SECURITY_BITS: u32 = 60;
/// Vectors that are tried in one pass, which bounds the memory where a small prime needs many.
const BATCH: usize = 8;
/// Words of a share that are made at a time.
const CHUNK: usize = 1 << 16;

impl Masking {
    /// The decoded product if it passes the test, and otherwise the points whose answers are wrong.
    pub(crate) fn verified_product(
        &self,
        weights: &super::Weights,
        answers: &[Option<Vec<u32>>],
    ) -> Result<Vec<u32>, Vec<usize>> {
        let product = self.decode(weights, answers);
        if self.verify(&product) {
            return Ok(product);
        }
        let lied =
            |&point: &usize| answers[point].as_ref().is_some_and(|answer| !self.is_right(point, answer));
        Err((0..answers.len()).filter(lied).collect())
    }

    /// Whether `product` is A·B.
    pub(crate) fn verify(&self, product: &[u32]) -> bool {
        let (p, a, b) = (self.code.prime(), self.a.view(), self.b.view());
        freivalds(p, product, (a.rows(), b.cols()), |vectors| {
            multiply(p, a, View::new(&multiply(p, b, vectors), b.rows(), vectors.cols()))
        })
    }

    /// Whether `answer` is the product of the two sides of the share for `point`.
    pub(crate) fn is_right(&self, point: usize, answer: &[u32]) -> bool {
        let share = self.share_shape();
        freivalds(self.code.prime(), answer, (share.rows, share.cols), |vectors| {
            let halfway = self.share_times(point, Side::Right, vectors);
            self.share_times(point, Side::Left, View::new(&halfway, share.inner, vectors.cols()))
        })
    }

    fn share_times(&self, point: usize, side: Side, vectors: View<'_>) -> Vec<u32> {
        let (height, width) = self.size(side);
        let step = (CHUNK / width.max(1)).max(1);
        let (mut chunk, mut product) = (Vec::new(), Vec::with_capacity(height * vectors.cols()));
        for first in (0..height).step_by(step) {
            let rows = first..height.min(first + step);
            chunk.resize(rows.len() * width, 0);
            self.write(point, side, rows.clone(), &mut chunk);
            product.extend(multiply(self.code.prime(), View::new(&chunk, rows.len(), width), vectors));
        }
        product
    }
}

/// Whether `claimed` acts on random vectors as `truth` does.
fn freivalds(
    p: Modulus,
    claimed: &[u32],
    (rows, cols): (usize, usize),
    truth: impl Fn(View<'_>) -> Vec<u32>,
) -> bool {
    if claimed.len() != rows * cols || !all_below(p, claimed) {
        return false;
    }
    let (mut rng, needed) = (secret_rng(), vectors_needed(p));
    (0..needed).step_by(BATCH).all(|done| {
        let count = BATCH.min(needed - done);
        let mut vectors = vec![0; cols * count];
        fill_uniform(p, &mut rng, &mut vectors);
        let vectors = View::new(&vectors, cols, count);
        multiply(p, View::new(claimed, rows, cols), vectors) == truth(vectors)
    })
}

/// Each vector misses an error with a chance of at most 1/p.
pub(super) fn vectors_needed(p: Modulus) -> usize {
    (1u64 << SECURITY_BITS).ilog(p.get().into()) as usize + 1
}
