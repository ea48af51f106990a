//! The choice of microkernels, and what each must do.

#[cfg(target_arch = "x86_64")]
use super::avx2::Avx2;
use super::portable;
use crate::math::field::{Modulus, Shape, View};

/// Rows of the register tile.
pub(super) const TILE_ROWS: usize = 4;

/// Columns of the register tile, and words in a vector.
pub(super) const LANES: usize = 8;

/// Words in a cache line.
pub(super) const LINE_WORDS: usize = 16;

/// An instruction set that this machine has.
#[derive(Clone, Copy, Debug)]
pub(super) enum Cpu {
    Portable,
    #[cfg(target_arch = "x86_64")]
    Avx2(Avx2),
}

/// Calls the microkernel of that name in the chosen instruction set.
macro_rules! dispatch {
    ($cpu:expr, $name:ident($($argument:expr),*)) => {
        match $cpu {
            Cpu::Portable => portable::$name($($argument),*),
            #[cfg(target_arch = "x86_64")]
            Cpu::Avx2(avx2) => avx2.$name($($argument),*),
        }
    };
}

impl Cpu {
    #[inline]
    pub(super) fn detect() -> Self {
        #[cfg(target_arch = "x86_64")]
        if let Some(avx2) = Avx2::detect() {
            return Self::Avx2(avx2);
        }
        Self::Portable
    }

    pub(super) fn name(self) -> &'static str {
        dispatch!(self, name())
    }

    /// Runs plain Rust loops, compiled for this instruction set as far as they are inlined.
    #[inline]
    pub(super) fn vectorise<T>(self, work: impl FnOnce() -> T) -> T {
        dispatch!(self, vectorise(work))
    }

    /// Starts to fetch words into the cache. The hardware's own prefetcher is late for each row of a window.
    #[inline(always)]
    pub(super) fn prefetch(self, words: &[u32]) {
        dispatch!(self, prefetch(words));
    }

    /// `out = left · right` for a whole number of register tiles.
    ///
    /// The operands are centred. `left` and `out` are row-major; `right` is a series of row-major panels,
    /// each [`LANES`] columns wide.
    pub(super) fn multiply_leaf(
        self,
        p: Modulus,
        shape: Shape,
        left: &[i32],
        right: &[i32],
        out: &mut [u32],
    ) {
        assert!(shape.rows.is_multiple_of(TILE_ROWS) && shape.cols.is_multiple_of(LANES));
        dispatch!(self, multiply_leaf(p, shape, left, right, out));
    }

    /// Writes `Σ weights[i] · sources[i]` to `out`, for at most `UNSIGNED_RUN` sources, none shorter than it.
    #[inline]
    pub(super) fn combine_run(
        self,
        p: Modulus,
        weights: &[u32],
        sources: &[&[u32]],
        write: Write,
        out: &mut [u32],
    ) {
        debug_assert!(sources.len() <= super::bounds::UNSIGNED_RUN);
        dispatch!(self, combine_run(p, weights, sources, write, out));
    }

    /// Sets the row-major `out` to the dot product of each row of `left` with each row of `columns`, whose
    /// rows are [`padded_column`] words long.
    pub(super) fn dot_products(self, p: Modulus, left: View<'_>, columns: View<'_>, out: &mut [u32]) {
        dispatch!(self, dot_products(p, left, columns, out));
    }
}

/// What becomes of the residues that an output already holds.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Write {
    Replace,
    Add,
}

/// The room for a column of `len` entries, such that a vector can be loaded from any of them.
pub(super) fn padded_column(len: usize) -> usize {
    len.next_multiple_of(LANES) + LANES
}
