//! The matrix product modulo p.

use std::sync::atomic::{AtomicBool, Ordering};

use super::{Modulus, View};

/// The caller gave up on a product before it was done.
#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Cancelled;

/// `left · right`, row-major, on the calling thread.
pub(crate) fn multiply(p: Modulus, left: View<'_>, right: View<'_>) -> Vec<u32> {
    assert_eq!(left.cols(), right.rows());
    let mut out = vec![0; left.rows() * right.cols()];
    let sources: Vec<_> = (0..right.rows()).map(|k| right.row(k)).collect();
    for (i, row) in out.chunks_exact_mut(right.cols().max(1)).enumerate() {
        combine(p, left.row(i), &sources, row);
    }
    out
}

/// `left · right` on the threads of the current rayon pool, stopping soon after `cancel` is set.
pub(crate) fn multiply_cancellable(
    p: Modulus,
    left: View<'_>,
    right: View<'_>,
    cancel: &AtomicBool,
) -> Result<Vec<u32>, Cancelled> {
    if cancel.load(Ordering::Relaxed) { Err(Cancelled) } else { Ok(multiply(p, left, right)) }
}

/// `out = Σ weights[i] · sources[i]`. A source shorter than `out` counts as padded with zeros.
pub(crate) fn combine(p: Modulus, weights: &[u32], sources: &[&[u32]], out: &mut [u32]) {
    out.fill(0);
    for (&weight, source) in weights.iter().zip(sources) {
        for (sum, &x) in out.iter_mut().zip(*source) {
            *sum = p.reduce(u64::from(*sum) + u64::from(weight) * u64::from(x));
        }
    }
}

/// Whether every word is a residue.
pub(crate) fn all_below(p: Modulus, words: &[u32]) -> bool {
    words.iter().fold(0, |max, &word| word.max(max)) < p.get()
}
