//! The matrix product modulo p.
//!
//! `blocking` cuts a large product into independent block products, `packing` lays each one out for
//! `winograd`, and the leaves of that recursion go to a microkernel. A product with a short side would
//! spend its time packing, so `thin` reads it in place. The microkernels are in `micro`, over the vectors
//! of `avx2`, `avx512` or `neon`, and in `portable`; `cpu` chooses. Where the machine has a matrix unit,
//! `bytewise` takes the large products instead.

// Only Linux on x86-64 has a matrix unit, and some architectures have no vector type.
#![cfg_attr(not(all(target_arch = "x86_64", target_os = "linux")), allow(dead_code))]

#[cfg(all(target_arch = "x86_64", target_os = "linux"))]
mod amx;
#[cfg(target_arch = "x86_64")]
mod avx2;
#[cfg(target_arch = "x86_64")]
mod avx512;
mod blocking;
mod bounds;
mod bytewise;
mod columns;
mod cpu;
mod elementwise;
mod micro;
#[cfg(target_arch = "aarch64")]
mod neon;
mod packing;
mod portable;
mod schedule;
mod self_check;
mod simd;
#[cfg(test)]
mod tests;
mod thin;
mod winograd;

use std::{ops::Range, sync::atomic::AtomicBool};

pub(crate) use self::columns::RightFactor;
use self::{
    blocking::Blocking,
    bytewise::{ByteTiles, Bytewise},
    cpu::{Cpu, Write},
    schedule::{Grid, Schedule, span},
    thin::Thin,
};
use super::{Modulus, Shape, View};

/// The caller gave up on a product before it was done.
#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Cancelled;

/// `left · right`, row-major, on the calling thread.
pub(crate) fn multiply(p: Modulus, left: View<'_>, right: View<'_>) -> Vec<u32> {
    Product { cpu: Cpu::chosen(), p, left, right }.compute(Schedule::ALONE).expect("nobody holds the flag")
}

/// `left · right` on the threads of the current rayon pool, stopping soon after `cancel` is set.
pub(crate) fn multiply_cancellable(
    p: Modulus,
    left: View<'_>,
    right: View<'_>,
    cancel: &AtomicBool,
) -> Result<Vec<u32>, Cancelled> {
    Product { cpu: Cpu::chosen(), p, left, right }.compute(Schedule { parallel: true, cancel })
}

/// `out = Σ weights[i] · sources[i]`. A source shorter than `out` counts as padded with zeros.
pub(crate) fn combine(p: Modulus, weights: &[u32], sources: &[&[u32]], out: &mut [u32]) {
    thin::combine(Cpu::chosen(), p, weights, sources, out);
}

/// `out += weight · source`. The source is at least as long.
pub(crate) fn add_scaled(p: Modulus, weight: u32, source: &[u32], out: &mut [u32]) {
    Cpu::chosen().kernels().combine_run(p, &[weight], &[source], Write::Add, out);
}

/// Whether every word is a residue.
pub(crate) fn all_below(p: Modulus, words: &[u32]) -> bool {
    elementwise::largest(Cpu::chosen(), words) < p.get()
}

/// Runs plain Rust loops, compiled for this machine's instruction set as far as they are inlined. They
/// are compiled once for each of three, so keep them small.
#[inline]
pub(crate) fn vectorise<T>(work: impl FnOnce() -> T) -> T {
    Cpu::chosen().vectorise(work)
}

/// The microkernels that this machine runs: one of [`INSTRUCTION_SETS`].
pub(crate) fn instruction_set() -> &'static str {
    Cpu::chosen().name()
}

/// Those of every architecture, from the fastest.
pub(crate) const INSTRUCTION_SETS: [&str; 5] = ["amx", "avx512", "avx2", "neon", "portable"];

/// Rules out the instruction sets before this one. It has no effect once a kernel has run.
pub(crate) fn limit_instruction_set(name: &str) {
    cpu::choose_from(name);
}

/// About what one core of this machine takes, in a large product.
pub(crate) fn seconds_per_multiply_add() -> f64 {
    match instruction_set() {
        "amx" => 0.015e-9,
        "avx512" => 0.035e-9,
        "avx2" => 0.05e-9,
        // This one is not measured. It lies between what LLVM's models give for Graviton 2 and Graviton 3.
        "neon" => 0.1e-9,
        _ => 0.3e-9,
    }
}

/// The instruction sets that this machine claims to have, but that gave wrong answers when tried.
pub(crate) fn rejected_instruction_sets() -> &'static [&'static str] {
    &cpu::choice().rejected
}

/// The most memory that one product takes besides its operands and its result, in a pool of any size.
pub(crate) fn workspace_bytes(shape: Shape) -> usize {
    if is_empty(shape) {
        return 0;
    }
    let (tasks, words) = Method::choose(shape, Cpu::chosen()).tasks_and_scratch_words();
    schedule::workspace_bytes(shape, tasks, words)
}

enum Method {
    Thin(Thin),
    Bytewise(Bytewise, &'static dyn ByteTiles),
    Blocking(Blocking),
}

impl Method {
    fn choose(shape: Shape, cpu: Cpu) -> Self {
        let bytewise =
            cpu.matrix_unit().and_then(|unit| Some(Self::Bytewise(Bytewise::choose(shape)?, unit)));
        bytewise
            .or_else(|| Thin::choose(shape).map(Self::Thin))
            .unwrap_or_else(|| Self::Blocking(Blocking::choose(shape, cpu.kernels().tile())))
    }

    fn tasks_and_scratch_words(&self) -> (usize, usize) {
        match self {
            Self::Thin(thin) => (thin.tasks(), thin.scratch_words()),
            Self::Bytewise(bytewise, _) => (bytewise.tasks(), bytewise.scratch_words()),
            Self::Blocking(blocking) => (blocking.tasks(), blocking.scratch_words()),
        }
    }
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

    /// The part for one cell of a grid of pieces, and the rows and columns that it adds to.
    fn piece(self, grid: Grid, piece: Shape, cell: usize) -> (Self, Range<usize>, Range<usize>) {
        let [i, k, j] = grid.position(cell);
        let (rows, inner, cols) = (span(i, piece.rows), span(k, piece.inner), span(j, piece.cols));
        let left = self.left.window(rows.clone(), inner.clone());
        let right = self.right.window(inner, cols.clone());
        (Self { left, right, ..self }, rows, cols)
    }

    fn compute(self, schedule: Schedule<'_>) -> Result<Vec<u32>, Cancelled> {
        let shape = self.shape();
        let mut out = schedule.zeros(shape.rows * shape.cols)?;
        self.write(schedule, &mut out)?;
        Ok(out)
    }

    /// Writes the product to `out`, which holds zeros.
    fn write(self, schedule: Schedule<'_>, out: &mut [u32]) -> Result<(), Cancelled> {
        let shape = self.shape();
        if is_empty(shape) {
            return Ok(());
        }
        match Method::choose(shape, self.cpu) {
            Method::Thin(thin) => thin.multiply(self, schedule, out),
            Method::Bytewise(bytewise, unit) => bytewise.multiply(unit, self, schedule, out),
            Method::Blocking(blocking) => blocking.multiply(self, schedule, out),
        }
    }
}
