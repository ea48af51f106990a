//! The matrix product modulo p.
//!
//! `blocking` cuts a large product into independent block products, `packing` lays each one out for
//! `winograd`, and the leaves of that recursion go to a microkernel (`avx2` or `portable`, chosen by
//! `cpu`). A product with a short side would spend its time packing, so `thin` reads it in place.

#[cfg(target_arch = "x86_64")]
mod avx2;
mod blocking;
mod bounds;
mod cpu;
mod elementwise;
mod packing;
mod portable;
mod schedule;
#[cfg(test)]
mod tests;
mod thin;
mod winograd;

use std::sync::atomic::AtomicBool;

use self::{blocking::Blocking, cpu::Cpu, schedule::Schedule, thin::Thin};
use super::{Modulus, Shape, View};

/// The caller gave up on a product before it was done.
#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Cancelled;

/// `left · right`, row-major, on the calling thread.
pub(crate) fn multiply(p: Modulus, left: View<'_>, right: View<'_>) -> Vec<u32> {
    let schedule = Schedule { parallel: false, cancel: &AtomicBool::new(false) };
    Product { cpu: Cpu::detect(), p, left, right }.compute(schedule).expect("nobody holds the flag")
}

/// `left · right` on the threads of the current rayon pool, stopping soon after `cancel` is set.
pub(crate) fn multiply_cancellable(
    p: Modulus,
    left: View<'_>,
    right: View<'_>,
    cancel: &AtomicBool,
) -> Result<Vec<u32>, Cancelled> {
    Product { cpu: Cpu::detect(), p, left, right }.compute(Schedule { parallel: true, cancel })
}

/// `out = Σ weights[i] · sources[i]`. A source shorter than `out` counts as padded with zeros.
pub(crate) fn combine(p: Modulus, weights: &[u32], sources: &[&[u32]], out: &mut [u32]) {
    thin::combine(Cpu::detect(), p, weights, sources, out);
}

/// Whether every word is a residue.
pub(crate) fn all_below(p: Modulus, words: &[u32]) -> bool {
    elementwise::largest(Cpu::detect(), words) < p.get()
}

/// Runs plain Rust loops, compiled for this machine's instruction set as far as they are inlined.
#[inline]
pub(crate) fn vectorise<T>(work: impl FnOnce() -> T) -> T {
    Cpu::detect().vectorise(work)
}

/// The microkernels that this machine runs: `"avx2"` or `"portable"`.
pub(crate) fn instruction_set() -> &'static str {
    Cpu::detect().name()
}

/// The most memory that one product takes besides its operands and its result, in a pool of any size.
pub(crate) fn workspace_bytes(shape: Shape) -> usize {
    if is_empty(shape) {
        return 0;
    }
    let (tasks, words) = match Thin::choose(shape) {
        Some(thin) => (thin.tasks(), thin.scratch_words()),
        None => {
            let blocking = Blocking::choose(shape);
            (blocking.tasks(), blocking.scratch_words())
        }
    };
    schedule::workspace_bytes(shape, tasks, words)
}

fn is_empty(shape: Shape) -> bool {
    shape.rows == 0 || shape.inner == 0 || shape.cols == 0
}

/// A product to be computed, and the instructions to compute it with.
#[derive(Clone, Copy)]
struct Product<'a> {
    cpu: Cpu,
    p: Modulus,
    left: View<'a>,
    right: View<'a>,
}

impl Product<'_> {
    fn shape(&self) -> Shape {
        assert_eq!(self.left.cols(), self.right.rows());
        Shape { rows: self.left.rows(), inner: self.left.cols(), cols: self.right.cols() }
    }

    fn compute(self, schedule: Schedule<'_>) -> Result<Vec<u32>, Cancelled> {
        let shape = self.shape();
        let mut out = schedule.zeros(shape.rows * shape.cols)?;
        if !is_empty(shape) {
            match Thin::choose(shape) {
                Some(thin) => thin.multiply(self, schedule, &mut out)?,
                None => Blocking::choose(shape).multiply(self, schedule, &mut out)?,
            }
        }
        Ok(out)
    }
}
