//! Freivalds' test: C = A·B is tried on secret random vectors, as C·v = A·(B·v).

use super::{Masked, Masking, Weights, masked::secret_rng, masking::Left};
use crate::math::field::{Modulus, View, all_below, fill_uniform, multiply};

/// A wrong product passes less than once in 2 to this power.
pub(super) const SECURITY_BITS: u32 = 60;
/// Vectors that are tried in one pass, which bounds the memory where a small prime needs many.
const BATCH: usize = 8;
/// Words of a share that are made at a time.
const CHUNK: usize = 1 << 16;

/// The points whose answers are wrong.
pub(crate) struct Liars(pub Vec<usize>);

impl Masking {
    /// The decoded product, if it passes the test. `answers` is indexed by point, and has their digests
    /// where they were decoded on arrival.
    pub(crate) fn verified_product(
        &self,
        weights: &Weights,
        answers: &[Option<&[u32]>],
    ) -> Result<Vec<u32>, Liars> {
        let product = match &self.running {
            Some(running) => running.take(),
            None => self.decode(weights, answers),
        };
        if self.verify(&product) {
            return Ok(product);
        }
        let lied = |&point: &usize| answers[point].is_some_and(|answer| !self.is_right(point, answer));
        Err(Liars((0..answers.len()).filter(lied).collect()))
    }

    /// Whether `product` is A·B.
    pub(super) fn verify(&self, product: &[u32]) -> bool {
        let (p, b) = (self.code().prime(), self.right.matrix.view());
        let Some(product) = residues(p, product, self.shape.rows, self.shape.cols) else { return false };
        match &self.left {
            Left::Hosted(sketch) => sketch.accepts_product(product, b),
            Left::Sent(a) => freivalds(p, product, |vectors| {
                multiply(p, a.matrix.view(), View::new(&multiply(p, b, vectors), b.rows(), vectors.cols()))
            }),
        }
    }

    /// Whether `answer` is the product of the two sides of the share for `point`, or its digest.
    pub(super) fn is_right(&self, point: usize, answer: &[u32]) -> bool {
        let (p, share) = (self.code().prime(), self.share_shape());
        let truth = |a: &Masked, vectors: View<'_>| {
            let halfway = self.right.share_times(point, vectors);
            a.share_times(point, View::new(&halfway, share.inner, vectors.cols()))
        };
        if let (Left::Sent(a), Some(running)) = (&self.left, &self.running) {
            return answer == truth(a, running.vectors());
        }
        let Some(answer) = residues(p, answer, share.rows, share.cols) else { return false };
        match &self.left {
            Left::Hosted(sketch) => sketch.accepts_answer(point, answer, &self.right),
            Left::Sent(a) => freivalds(p, answer, |vectors| truth(a, vectors)),
        }
    }
}

impl Masked {
    /// Its value at `point`, times `right`.
    pub(super) fn share_times(&self, point: usize, right: View<'_>) -> Vec<u32> {
        let (height, width) = self.share_size();
        let step = (CHUNK / width.max(1)).max(1);
        let (mut chunk, mut product) = (Vec::new(), Vec::with_capacity(height * right.cols()));
        for first in (0..height).step_by(step) {
            let rows = first..height.min(first + step);
            chunk.resize(rows.len() * width, 0);
            self.write(point, rows.clone(), &mut chunk);
            product.extend(multiply(self.code.prime(), View::new(&chunk, rows.len(), width), right));
        }
        product
    }
}

fn residues(p: Modulus, words: &[u32], rows: usize, cols: usize) -> Option<View<'_>> {
    (words.len() == rows * cols && all_below(p, words)).then(|| View::new(words, rows, cols))
}

/// Whether `claimed` acts on random vectors as `truth` does.
fn freivalds(p: Modulus, claimed: View<'_>, truth: impl Fn(View<'_>) -> Vec<u32>) -> bool {
    let (mut rng, needed) = (secret_rng(), vectors_needed(p, SECURITY_BITS));
    (0..needed).step_by(BATCH).all(|done| {
        let count = BATCH.min(needed - done);
        let mut vectors = vec![0; claimed.cols() * count];
        fill_uniform(p, &mut rng, &mut vectors);
        let vectors = View::new(&vectors, claimed.cols(), count);
        multiply(p, claimed, vectors) == truth(vectors)
    })
}

/// For a chance below 2^−bits that all miss an error. Each misses with a chance of at most 1/p.
pub(super) fn vectors_needed(p: Modulus, bits: u32) -> usize {
    (1u128 << bits).ilog(p.get().into()) as usize + 1
}
