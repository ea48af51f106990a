//! What a user may choose about a code: its family and its partition.

use std::fmt;

use super::privacy::Privacy;
use crate::math::field::Shape;

/// A family of codes, or a rule for choosing one.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Scheme {
    /// MP or GGASP, whichever needs fewer workers; MP on a tie.
    #[default]
    Auto,
    /// The family that needs the fewest workers, among all that can be proved.
    Best,
    /// Modular polynomial codes, which group workers into hypernodes.
    Mp,
    /// Generalised gap additive secure polynomial codes.
    Ggasp,
    /// Discrete Fourier transform codes, which cut only the inner dimension.
    Dft,
    /// Root-of-unity codes, after Machado and Manganiello.
    Rou,
    /// Codes after Byrne, Gnilke and Kliewer.
    Bgk,
    /// Codes with gaps between the masks of both sides, after Hofmeister and co-authors.
    Dog,
    /// Cyclic-addition tables, after Hofmeister and co-authors.
    Cat,
    /// Cyclic-addition tables for the grid partition, after Hofmeister and co-authors.
    GridCat,
    /// Tables for small pools that a computer search found, each smaller than any family's.
    Searched,
    /// Cyclic codes for partitions with K = 1 or L = 1, which suit hosted matrices.
    Thin,
}

impl Scheme {
    /// Every scheme: the two rules, then the families in the order that settles ties.
    pub const ALL: &'static [Self] = &[
        Self::Auto,
        Self::Best,
        Self::Mp,
        Self::Ggasp,
        Self::Dft,
        Self::Rou,
        Self::Bgk,
        Self::Dog,
        Self::Cat,
        Self::GridCat,
        Self::Thin,
        Self::Searched,
    ];

    /// The name that the API and the command line use.
    pub fn name(self) -> &'static str {
        match self {
            Self::Auto => "auto",
            Self::Best => "best",
            Self::Mp => "mp",
            Self::Ggasp => "ggasp",
            Self::Dft => "dft",
            Self::Rou => "rou",
            Self::Bgk => "bgk",
            Self::Dog => "dog",
            Self::Cat => "cat",
            Self::GridCat => "grid-cat",
            Self::Thin => "thin",
            Self::Searched => "searched",
        }
    }

    /// The scheme with this [`name`](Self::name).
    pub fn from_name(name: &str) -> Option<Self> {
        Self::ALL.iter().copied().find(|scheme| scheme.name() == name)
    }

    /// The families among which this scheme chooses.
    pub(super) fn families(self) -> impl Iterator<Item = Self> {
        Self::ALL.iter().copied().filter(move |&family| match (self, family) {
            (_, Self::Auto | Self::Best) => false,
            (Self::Best, _) | (Self::Auto, Self::Mp | Self::Ggasp) => true,
            _ => self == family,
        })
    }
}

impl fmt::Display for Scheme {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}

/// How a product A·B is cut: A into K × M blocks, and B into M × L.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Partition {
    /// K, the parts into which the rows of A are cut.
    pub k: usize,
    /// M, the parts into which the inner dimension is cut.
    pub m: usize,
    /// L, the parts into which the columns of B are cut.
    pub l: usize,
}

impl Partition {
    /// KML, the block products in A·B.
    pub(crate) fn products(self) -> usize {
        self.k.saturating_mul(self.m).saturating_mul(self.l)
    }

    /// The same cut, seen on BᵀAᵀ.
    pub(super) fn transposed(self) -> Self {
        Self { k: self.l, m: self.m, l: self.k }
    }

    /// The sizes of one worker's product. Blocks at the edges are padded to them.
    pub(crate) fn share_shape(self, shape: Shape) -> Shape {
        Shape {
            rows: shape.rows.div_ceil(self.k),
            inner: shape.inner.div_ceil(self.m),
            cols: shape.cols.div_ceil(self.l),
        }
    }

    /// No family serves this partition with fewer workers than KML + 2T + S, or KML + T + S with a public operand.
    pub(super) fn fewest_workers(self, privacy: Privacy, s: usize) -> usize {
        privacy.masks().into_iter().fold(self.products().saturating_add(s), usize::saturating_add)
    }

    /// Every partition with KML equal to `products`.
    pub(super) fn with_products(products: usize) -> impl Iterator<Item = Self> {
        let divisors = |n: usize| {
            let small = (1..=n.isqrt()).filter(move |&d| n.is_multiple_of(d));
            small.clone().chain(small.rev().map(move |d| n / d).filter(move |d| d * d != n))
        };
        divisors(products)
            .flat_map(move |m| divisors(products / m).map(move |l| Self { k: products / m / l, m, l }))
    }
}

/// Writes `K,M,L`.
impl fmt::Display for Partition {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&format!("{},{},{}", self.k, self.m, self.l))
    }
}
