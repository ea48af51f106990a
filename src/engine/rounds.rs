//! A product, cut into rounds, and where each round gets its operands.

use std::{ops::Range, sync::Arc};

use super::{Target, Tiling};
use crate::math::{
    code::{Code, Masking, ReusedLeft},
    field::Shape,
    number::{Operand, Operands},
};

/// What one round multiplies: a window of the product, modulo one prime.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Tile {
    pub rows: Range<usize>,
    pub inner: Range<usize>,
    pub cols: Range<usize>,
    /// The prime's place among the plan's.
    pub prime: usize,
    /// Where A is hosted, the places of the segments that it multiplies.
    pub segments: Range<usize>,
}

pub(crate) trait Rounds: Send + Sync {
    /// The whole product.
    fn shape(&self) -> Shape;

    /// One for each prime.
    fn codes(&self) -> &[Arc<Code>];

    fn rounds(&self) -> usize;

    /// How many rounds may be in flight at once.
    fn depth(&self) -> usize;

    /// The rounds of one window of the result come together, and the last of them has the last prime and the
    /// end of the inner dimension.
    fn tile(&self, round: usize) -> Tile;

    /// Whether the tiles of a row are to share the masks of their left operand.
    fn reuses_left(&self) -> bool {
        false
    }

    /// Whether the answers are large enough to be decoded as they arrive.
    fn decodes_on_arrival(&self) -> bool {
        false
    }

    /// Each call draws fresh masks, but for those that `left` has already.
    fn mask(&self, tile: &Tile, left: Option<Arc<ReusedLeft>>) -> Masking;

    /// About how many word operations [`Self::mask`] takes.
    fn masking_cost(&self, tile: &Tile) -> usize;

    fn target(&self) -> Target;
}

/// Two operands that both travel with each share.
pub(crate) struct TiledOperands {
    pub operands: Operands,
    pub codes: Vec<Arc<Code>>,
    pub tiling: Tiling,
}

impl Rounds for TiledOperands {
    fn shape(&self) -> Shape {
        self.tiling.whole
    }

    fn codes(&self) -> &[Arc<Code>] {
        &self.codes
    }

    fn rounds(&self) -> usize {
        self.tiling.tiles() * self.codes.len()
    }

    fn depth(&self) -> usize {
        self.tiling.depth
    }

    fn tile(&self, round: usize) -> Tile {
        self.tiling.tile_of(round, self.codes.len())
    }

    fn reuses_left(&self) -> bool {
        self.tiling.reuses_left
    }

    fn decodes_on_arrival(&self) -> bool {
        self.tiling.decodes_on_arrival
    }

    fn mask(&self, tile: &Tile, left: Option<Arc<ReusedLeft>>) -> Masking {
        let code = &self.codes[tile.prime];
        let a = || self.operands.tile(Operand::A, tile.rows.clone(), tile.inner.clone(), code.prime());
        let b = self.operands.tile(Operand::B, tile.inner.clone(), tile.cols.clone(), code.prime());
        match left {
            Some(left) => Masking::reusing(code, left, a, b),
            None => Masking::fresh(code, a(), b),
        }
    }

    fn masking_cost(&self, tile: &Tile) -> usize {
        4 * (tile.rows.len() + tile.cols.len()) * tile.inner.len() * self.codes[0].workers()
    }

    fn target(&self) -> Target {
        Target::Windows(self.operands.assembler(&Vec::from_iter(self.codes.iter().map(|code| code.prime()))))
    }
}
