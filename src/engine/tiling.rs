//! Cutting a product into tiles, so that a share fits a worker and a round fits the coordinator.
//!
//! Each tile runs the whole code, with masks of its own. Cutting adds traffic, so it is done only
//! as far as a limit demands, or where it is all but free.

use std::ops::Range;

use super::{Limits, Tile};
use crate::math::{
    code::{Masking, Plan},
    field::Shape,
};

/// The worker protocol sends a share of fewer bytes than this as one request.
pub(crate) const UNSPLIT_BYTES: u64 = 1 << 20;
/// A share is encoded this much at a time: little enough to be still in the cache when it is sent.
pub(crate) const CHUNK_BYTES: usize = 256 << 10;
/// Allowed for the words that open a request.
const HEADER_BYTES: u64 = 16;

/// Rounds in flight at once, memory allowing. Two keep workers busy while the coordinator decodes;
/// eight let all the primes of a small job travel together.
pub(super) const LEAST_DEPTH: u64 = 2;
pub(super) const MOST_DEPTH: u64 = 8;
/// Where cutting is free, rounds are cut down to this, so that they overlap and stay in the cache.
const PIPELINE_BYTES: u64 = 32 << 20;

impl Limits {
    /// What the coordinator may hold for one round.
    pub(super) fn round_bytes(self) -> u64 {
        (self.memory / 8).min(1 << 30)
    }
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Tiling {
    pub whole: Shape,
    pub tile: Shape,
    pub depth: usize,
    /// Bytes that the rounds in flight hold.
    pub memory: u64,
}

impl Tiling {
    /// One tile, and one round at a time.
    pub(crate) fn uncut(whole: Shape) -> Self {
        Self { whole, tile: whole, depth: 1, memory: 0 }
    }

    pub(super) fn new(whole: Shape, plan: &Plan, limits: Limits) -> Self {
        let mut tile = whole;
        let share = plan.share_shape(whole);
        // A small share stays whole, unless its answer is a large one that breaks a limit.
        if share.operand_bytes().max(share.product_bytes()) >= UNSPLIT_BYTES {
            while !fits(tile, plan, limits) {
                let Some(smaller) = halved(tile, plan) else { break };
                tile = smaller;
            }
        }
        let mut tiling = Self { whole, tile, depth: 0, memory: 0 };
        let (round, primes) = (round_bytes(tile, plan), plan.primes.len() as u64);
        let depth =
            (limits.round_bytes() / round).clamp(LEAST_DEPTH, MOST_DEPTH).min(tiling.tiles() as u64 * primes);
        tiling.depth = depth as usize;
        tiling.memory = depth * round + (primes - 1) * tile.product_bytes();
        tiling
    }

    pub(crate) fn tiles(&self) -> usize {
        let (whole, tile) = (self.whole, self.tile);
        whole.rows.div_ceil(tile.rows) * whole.inner.div_ceil(tile.inner) * whole.cols.div_ceil(tile.cols)
    }

    /// Rounds go along the inner dimension, then through the primes, the columns and the rows.
    pub(super) fn tile_of(&self, round: usize, primes: usize) -> Tile {
        let mut rest = round;
        let mut next = |count: usize| {
            let place = rest % count;
            rest /= count;
            place
        };
        let cut = |place: usize, len: usize, step: usize| place * step..len.min((place + 1) * step);
        let Self { whole, tile, .. } = *self;
        let inner = cut(next(whole.inner.div_ceil(tile.inner)), whole.inner, tile.inner);
        let prime = next(primes);
        let cols = cut(next(whole.cols.div_ceil(tile.cols)), whole.cols, tile.cols);
        let rows = cut(next(whole.rows.div_ceil(tile.rows)), whole.rows, tile.rows);
        Tile { rows, inner, cols, prime, segment: None }
    }
}

pub(crate) fn cuts(len: usize, step: usize) -> impl Iterator<Item = Range<usize>> {
    (0..len).step_by(step).map(move |start| start..len.min(start + step))
}

/// The tile's operands and product, the masks, every answer, and the chunks on their way out.
fn round_bytes(tile: Shape, plan: &Plan) -> u64 {
    let share = plan.share_shape(tile);
    let (request, reply) = (share.operand_bytes(), share.product_bytes());
    let chunks = request.min(3 * CHUNK_BYTES as u64);
    tile.operand_bytes()
        + 2 * tile.product_bytes()
        + Masking::mask_bytes(share, plan.t)
        + plan.workers as u64 * (reply + chunks)
}

fn fits(tile: Shape, plan: &Plan, limits: Limits) -> bool {
    let (share, round) = (plan.share_shape(tile), round_bytes(tile, plan));
    let mut sizes = [share.rows, share.inner, share.cols];
    sizes.sort_unstable();
    let cutting_is_free = sizes[2] > 64 * sizes[1] && share.operand_bytes() > 2 * UNSPLIT_BYTES;
    HEADER_BYTES + share.operand_bytes() + share.product_bytes() <= limits.share_bytes
        && round <= limits.round_bytes()
        && !(cutting_is_free && round > PIPELINE_BYTES)
}

/// Halves the share's longest side, which adds the least traffic. `None` if the share is one entry.
fn halved(tile: Shape, plan: &Plan) -> Option<Shape> {
    let (share, grid) = (plan.share_shape(tile), plan.partition);
    let longest = share.rows.max(share.inner).max(share.cols);
    let half = longest.div_ceil(2);
    match longest {
        1 => None,
        _ if longest == share.rows => Some(Shape { rows: half * grid.k, ..tile }),
        _ if longest == share.cols => Some(Shape { cols: half * grid.l, ..tile }),
        _ => Some(Shape { inner: half * grid.m, ..tile }),
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::math::code::{self, Partition, Scheme};

    fn plan(whole: Shape, [k, m, l]: [usize; 3], t: usize) -> Plan {
        let request = code::Request {
            t,
            s: 1,
            scheme: Scheme::Mp,
            partition: Some(Partition { k, m, l }),
            shape: Some(whole),
            demand: Some(code::Demand { bits: 140, native: None }),
            ..code::Request::default()
        };
        code::plan(&request).unwrap()
    }

    proptest! {
        #![proptest_config(ProptestConfig {
            rng_seed: proptest::test_runner::RngSeed::Fixed(1),
            cases: 64,
            ..Default::default()
        })]

        #[test]
        fn tiles_cover_the_product_within_the_limits(
            [rows, inner, cols] in proptest::array::uniform3(
                (0..15_u32, 1..4_usize).prop_map(|(bits, odd)| (1 << bits) + odd)
            ),
            grid in proptest::array::uniform3(1..4_usize),
            t in 0..6_usize,
        ) {
            let whole = Shape { rows, inner, cols };
            let (plan, limits) = (plan(whole, grid, t), Limits { share_bytes: 4 << 20, memory: 1 << 30 });
            let tiling = Tiling::new(whole, &plan, limits);
            let tiles = (0..2 * tiling.tiles()).map(|round| tiling.tile_of(round, 2));
            let volume: usize = tiles.map(|tile| tile.rows.len() * tile.inner.len() * tile.cols.len()).sum();
            prop_assert_eq!(volume, 2 * rows * inner * cols);
            let share = plan.share_shape(whole);
            if share.operand_bytes().max(share.product_bytes()) < UNSPLIT_BYTES {
                prop_assert_eq!(tiling.tiles(), 1);
            } else {
                let share = plan.share_shape(tiling.tile);
                prop_assert!(HEADER_BYTES + share.operand_bytes() + share.product_bytes() <= 4 << 20);
                prop_assert!(tiling.memory <= 1 << 29);
            }
        }
    }
}
