//! Cutting a product into tiles, so that a share fits a worker and a round fits the coordinator.
//!
//! Each tile runs the whole code, with masks of its own. Cutting adds traffic, so it is done only
//! as far as a limit demands, or where it is all but free.

use std::ops::Range;

use crate::{
    math::{
        code::{Masking, Plan},
        field::Shape,
    },
    protocol::wire,
};

/// Rounds in flight at once, memory allowing. Two keep workers busy while the coordinator decodes;
/// eight let all the primes of a small job travel together.
const DEPTH: (u64, u64) = (2, 8);
/// Where cutting is free, rounds are cut down to this, so that they overlap and stay in the cache.
const PIPELINE_BYTES: u64 = 32 << 20;

#[derive(Clone, Copy)]
pub(super) struct TileLimits {
    /// A request and its reply.
    share: u64,
    /// What the coordinator holds for one round.
    round: u64,
}

impl TileLimits {
    pub(super) fn new(share: u64, memory_budget: u64) -> Self {
        Self { share, round: (memory_budget / 8).min(1 << 30) }
    }
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Tiling {
    whole: Shape,
    pub tile: Shape,
    pub depth: usize,
    /// Bytes that the rounds in flight hold.
    pub memory: u64,
}

impl Tiling {
    pub(super) fn new(whole: Shape, plan: &Plan, limits: TileLimits) -> Self {
        let mut tile = whole;
        let share = plan.share_shape(whole);
        // A small share stays whole, unless its answer is a large one that breaks a limit.
        if wire::request_len(share).max(wire::reply_len(share)) >= wire::UNSPLIT_BYTES {
            while !fits(tile, plan, limits) {
                let Some(smaller) = halved(tile, plan) else { break };
                tile = smaller;
            }
        }
        let mut tiling = Self { whole, tile, depth: 0, memory: 0 };
        let (round, primes) = (round_bytes(tile, plan), plan.primes.len() as u64);
        let depth = (limits.round / round).clamp(DEPTH.0, DEPTH.1).min(tiling.tiles() as u64 * primes);
        tiling.depth = depth as usize;
        tiling.memory = depth * round + (primes - 1) * wire::reply_len(tile);
        tiling
    }

    pub(super) fn tiles(&self) -> usize {
        let (whole, tile) = (self.whole, self.tile);
        whole.rows.div_ceil(tile.rows) * whole.inner.div_ceil(tile.inner) * whole.cols.div_ceil(tile.cols)
    }

    /// The rows and columns of each tile of the result.
    pub(super) fn outputs(self) -> impl Iterator<Item = (Range<usize>, Range<usize>)> {
        cuts(self.whole.rows, self.tile.rows)
            .flat_map(move |rows| cuts(self.whole.cols, self.tile.cols).map(move |cols| (rows.clone(), cols)))
    }

    /// The stretches of the inner dimension, whose products add up to a tile of the result.
    pub(super) fn inners(self) -> impl Iterator<Item = Range<usize>> {
        cuts(self.whole.inner, self.tile.inner)
    }
}

pub(super) fn cuts(len: usize, step: usize) -> impl Iterator<Item = Range<usize>> {
    (0..len).step_by(step).map(move |start| start..len.min(start + step))
}

/// The tile's operands and product, the masks, every answer, and the chunks on their way out.
fn round_bytes(tile: Shape, plan: &Plan) -> u64 {
    let share = plan.share_shape(tile);
    let (request, reply) = (wire::request_len(share), wire::reply_len(share));
    let chunks = request.min(3 * super::link::CHUNK_BYTES as u64);
    wire::request_len(tile)
        + 2 * wire::reply_len(tile)
        + Masking::mask_bytes(share, plan.t) as u64
        + plan.workers as u64 * (reply + chunks)
}

fn fits(tile: Shape, plan: &Plan, limits: TileLimits) -> bool {
    let (share, round) = (plan.share_shape(tile), round_bytes(tile, plan));
    let mut sizes = [share.rows, share.inner, share.cols];
    sizes.sort_unstable();
    let cutting_is_free = sizes[2] > 64 * sizes[1] && wire::request_len(share) > 2 * wire::UNSPLIT_BYTES;
    wire::request_len(share) + wire::reply_len(share) <= limits.share
        && round <= limits.round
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
            pool: None,
            max_workers: 1024,
            shape: Some(whole),
            demand: Some(code::Demand { bits: 140, native: None }),
        };
        code::plan(&request).unwrap()
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: proptest::test_runner::RngSeed::Fixed(1), cases: 64, ..Default::default() })]

        #[test]
        fn tiles_cover_the_product_within_the_limits(
            [rows, inner, cols] in proptest::array::uniform3((0..15_u32, 1..4_usize).prop_map(|(bits, odd)| (1 << bits) + odd)),
            grid in proptest::array::uniform3(1..4_usize),
            t in 0..6_usize,
        ) {
            let whole = Shape { rows, inner, cols };
            let (plan, limits) = (plan(whole, grid, t), TileLimits::new(4 << 20, 1 << 30));
            let tiling = Tiling::new(whole, &plan, limits);
            let area: usize = tiling.outputs().map(|(rows, cols)| rows.len() * cols.len()).sum();
            prop_assert_eq!((area, tiling.inners().map(|range| range.len()).sum()), (rows * cols, inner));
            let share = plan.share_shape(whole);
            if wire::request_len(share).max(wire::reply_len(share)) < wire::UNSPLIT_BYTES {
                prop_assert_eq!(tiling.tiles(), 1);
            } else {
                let share = plan.share_shape(tiling.tile);
                prop_assert!(wire::request_len(share) + wire::reply_len(share) <= 4 << 20);
                prop_assert!(tiling.memory <= 1 << 29);
            }
        }
    }
}
