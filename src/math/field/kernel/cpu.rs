//! The choice of microkernels, and what each must do.

use std::sync::OnceLock;

use super::{INSTRUCTION_SETS, bytewise::ByteTiles, portable::Portable, self_check};
#[cfg(target_arch = "x86_64")]
use super::{avx2::Avx2, avx512::Avx512, micro::Vectorised, simd::Simd};
#[cfg(target_arch = "aarch64")]
use super::{micro::Vectorised, neon::Neon};
use crate::math::field::{Modulus, Shape, View};

/// The part of a product whose sums stay in registers.
#[derive(Clone, Copy, Debug)]
pub(super) struct Tile {
    pub rows: usize,
    /// A multiple of eight.
    pub cols: usize,
}

/// What becomes of the residues that an output already holds.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Write {
    Replace,
    Add,
}

pub(super) trait Microkernels {
    fn tile(&self) -> Tile;

    /// Rearranges an even number of rows of a right operand, before they are dealt to its panels.
    /// Entries move only within two rows and two columns, and the same way whatever their values.
    fn arrange_rows(&self, rows: &mut [u32], cols: usize);

    /// `out = left · right` for a whole number of register tiles, and an even inner size.
    ///
    /// The operands are centred. `left` and `out` are row-major; `right` is a series of panels of
    /// arranged rows, each as wide as the tile.
    fn multiply_leaf(&self, p: Modulus, shape: Shape, left: &[i32], right: &[i32], out: &mut [u32]);

    /// Writes `Σ weights[i] · sources[i]` to `out`, for at most `UNSIGNED_RUN` sources, none shorter than it.
    fn combine_run(&self, p: Modulus, weights: &[u32], sources: &[&[u32]], write: Write, out: &mut [u32]);

    /// Adds to the row-major `out` the dot product of each row of `left` with each row of `columns`.
    fn add_dot_products(&self, p: Modulus, left: View<'_>, columns: View<'_>, out: &mut [u32]);
}

/// An instruction set that this machine has. The tiles' sums take half of the registers.
#[derive(Clone, Copy)]
pub(super) enum Cpu {
    Portable,
    #[cfg(target_arch = "x86_64")]
    Avx2(Vectorised<Avx2, 4, 8>),
    #[cfg(target_arch = "x86_64")]
    Avx512(Vectorised<Avx512, 8, 16>),
    /// The same, and a matrix unit.
    #[cfg(target_arch = "x86_64")]
    Amx(Vectorised<Avx512, 8, 16>, &'static dyn ByteTiles),
    #[cfg(target_arch = "aarch64")]
    Neon(Vectorised<Neon, 4, 8>),
    #[cfg(test)]
    Simulated(&'static (dyn Microkernels + Sync), Option<&'static dyn ByteTiles>),
}

/// The instruction set in use, and the faster ones that gave wrong answers.
pub(super) struct Choice {
    pub cpu: Cpu,
    pub rejected: Vec<&'static str>,
}

static CHOICE: OnceLock<Choice> = OnceLock::new();

#[inline]
pub(super) fn choice() -> &'static Choice {
    CHOICE.get().unwrap_or_else(|| choose_from(INSTRUCTION_SETS[0]))
}

/// The first call chooses, among this instruction set and the slower ones.
pub(super) fn choose_from(fastest: &str) -> &'static Choice {
    CHOICE.get_or_init(|| Choice::among(Cpu::vector_sets_from(fastest)))
}

impl Choice {
    /// The first that agrees with the portable kernel, or else that one.
    pub(super) fn among(candidates: Vec<Cpu>) -> Self {
        let mut rejected = Vec::new();
        for cpu in candidates {
            if self_check::agrees_with_portable(cpu) {
                return Self { cpu, rejected };
            }
            rejected.push(cpu.name());
        }
        Self { cpu: Cpu::Portable, rejected }
    }
}

impl Cpu {
    #[inline]
    pub(super) fn chosen() -> Self {
        choice().cpu
    }

    /// The vector instruction sets that this machine claims to have, from the one named down. A faster one
    /// is not even looked for, since that may take a system call.
    pub(super) fn vector_sets_from(fastest: &str) -> Vec<Self> {
        INSTRUCTION_SETS.into_iter().skip_while(|&name| name != fastest).filter_map(Self::detect).collect()
    }

    fn detect(name: &str) -> Option<Self> {
        match name {
            #[cfg(all(target_arch = "x86_64", target_os = "linux"))]
            "amx" => Some(Self::Amx(Vectorised(Avx512::detect()?), super::amx::Amx::detect()?)),
            #[cfg(target_arch = "x86_64")]
            "avx512" => Some(Self::Avx512(Vectorised(Avx512::detect()?))),
            #[cfg(target_arch = "x86_64")]
            "avx2" => Some(Self::Avx2(Vectorised(Avx2::detect()?))),
            #[cfg(target_arch = "aarch64")]
            "neon" => Some(Self::Neon(Vectorised(Neon::detect()?))),
            _ => None,
        }
    }

    pub(super) fn name(self) -> &'static str {
        match self {
            Self::Portable => "portable",
            #[cfg(target_arch = "x86_64")]
            Self::Avx2(_) => "avx2",
            #[cfg(target_arch = "x86_64")]
            Self::Avx512(_) => "avx512",
            #[cfg(target_arch = "x86_64")]
            Self::Amx(..) => "amx",
            #[cfg(target_arch = "aarch64")]
            Self::Neon(_) => "neon",
            #[cfg(test)]
            Self::Simulated(..) => "simulated",
        }
    }

    #[inline]
    pub(super) fn kernels(&self) -> &dyn Microkernels {
        match self {
            Self::Portable => &Portable,
            #[cfg(target_arch = "x86_64")]
            Self::Avx2(kernels) => kernels,
            #[cfg(target_arch = "x86_64")]
            Self::Avx512(kernels) | Self::Amx(kernels, _) => kernels,
            #[cfg(target_arch = "aarch64")]
            Self::Neon(kernels) => kernels,
            #[cfg(test)]
            Self::Simulated(kernels, _) => *kernels,
        }
    }

    pub(super) fn matrix_unit(self) -> Option<&'static dyn ByteTiles> {
        match self {
            #[cfg(target_arch = "x86_64")]
            Self::Amx(_, unit) => Some(unit),
            #[cfg(test)]
            Self::Simulated(_, unit) => unit,
            _ => None,
        }
    }

    /// Runs plain Rust loops, compiled for this instruction set as far as they are inlined. They are
    /// compiled once for each, so keep them small.
    #[inline]
    pub(super) fn vectorise<T>(self, work: impl FnOnce() -> T) -> T {
        match self {
            #[cfg(target_arch = "x86_64")]
            Self::Avx2(Vectorised(simd)) => simd.vectorise(work),
            #[cfg(target_arch = "x86_64")]
            Self::Avx512(Vectorised(simd)) | Self::Amx(Vectorised(simd), _) => simd.vectorise(work),
            _ => work(),
        }
    }
}
