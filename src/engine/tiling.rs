//! Cutting a product into tiles, so that a share fits a worker and a round fits the coordinator.
//!
//! Each tile runs the whole code. Cutting adds traffic, so it is done only as far as a limit demands,
//! or where it is all but free. Where the workers have room to keep a left share, the tiles are tall
//! and narrow, and those of a row share one.

use std::ops::Range;

use super::{Limits, Tile};
use crate::math::{
    code::{Cut, Masking, Plan},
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
/// A share that reuses its left side is no narrower than this, or its worker would mostly read and pack.
const LEAST_REUSING_COLS: usize = 512;
/// Reusing must leave no more than this part of the traffic, to be worth the workers' room.
const WORTH_REUSING: f64 = 0.9;
/// Decoding on arrival passes over the product once for each block and answer, a row at a time. With
/// more blocks or shorter rows, holding the answers is cheaper.
const MOST_ARRIVAL_BLOCKS: usize = 4;
const LEAST_ARRIVAL_COLS: usize = 256;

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
    /// Whether the tiles of a row share their left operand, which the workers keep meanwhile.
    pub reuses_left: bool,
    pub decodes_on_arrival: bool,
    /// Bytes that the rounds in flight hold, and the left operands that they share.
    pub memory: u64,
}

impl Tiling {
    /// One tile, and one round at a time.
    pub(crate) fn uncut(whole: Shape) -> Self {
        Self { whole, tile: whole, depth: 1, reuses_left: false, decodes_on_arrival: false, memory: 0 }
    }

    /// It reuses left operands only if it then takes no more than `spare_memory`.
    pub(super) fn new(whole: Shape, plan: &Plan, limits: Limits, spare_memory: u64) -> Self {
        let mut tile = whole;
        let share = plan.share_shape(whole);
        // A small share stays whole, unless its answer is a large one that breaks a limit.
        if share.operand_bytes().max(share.product_bytes()) >= UNSPLIT_BYTES {
            while !fits(tile, plan, limits) {
                let Some(smaller) = halved(tile, plan) else { break };
                tile = smaller;
            }
        }
        let plain = Self::of_tiles(whole, tile, plan, limits, false);
        if plain.tiles() == 1 || limits.tile_room == 0 {
            return plain;
        }
        let is_allowed = |tiling: &Self| {
            tiling.lefts_at_once(plan) * left_bytes(plan.share_shape(tiling.tile)) <= limits.tile_room
                && tiling.memory <= spare_memory.min(4 * limits.round_bytes())
                && tiling.traffic(plan) <= WORTH_REUSING * plain.traffic(plan)
        };
        let least_cols = LEAST_REUSING_COLS.min(plan.share_shape(tile).cols);
        (tall_tiles(whole, plan, limits, least_cols).into_iter())
            .map(|tile| Self::of_tiles(whole, tile, plan, limits, true))
            .filter(is_allowed)
            .min_by(|a, b| a.traffic(plan).total_cmp(&b.traffic(plan)))
            .unwrap_or(plain)
    }

    fn of_tiles(whole: Shape, tile: Shape, plan: &Plan, limits: Limits, reuses_left: bool) -> Self {
        let share = plan.share_shape(tile);
        let decodes_on_arrival = share.product_bytes() >= UNSPLIT_BYTES
            && share.cols >= LEAST_ARRIVAL_COLS
            && plan.partition.k * plan.partition.l <= MOST_ARRIVAL_BLOCKS;
        let mut tiling = Self { whole, tile, depth: 0, reuses_left, decodes_on_arrival, memory: 0 };
        let (round, primes) = (round_bytes(tile, plan), plan.primes.len() as u64);
        let depth =
            (limits.round_bytes() / round).clamp(LEAST_DEPTH, MOST_DEPTH).min(tiling.tiles() as u64 * primes);
        tiling.depth = depth as usize;
        tiling.memory = depth * round + (primes - 1) * tile.product_bytes();
        if reuses_left {
            let masked_left = left_bytes(tile) + plan.t as u64 * left_bytes(share);
            tiling.memory += tiling.lefts_of_a_row(plan) * masked_left;
        }
        tiling
    }

    pub(crate) fn tiles(&self) -> usize {
        let (whole, tile) = (self.whole, self.tile);
        whole.rows.div_ceil(tile.rows) * whole.inner.div_ceil(tile.inner) * whole.cols.div_ceil(tile.cols)
    }

    pub(crate) fn cut(&self) -> Cut {
        let sharing = if self.reuses_left { self.whole.cols.div_ceil(self.tile.cols) } else { 1 };
        Cut { tile: self.tile, tiles: self.tiles(), lefts: self.tiles() / sharing }
    }

    /// The words to and from one worker, for one prime.
    fn traffic(&self, plan: &Plan) -> f64 {
        self.cut().share_words(plan.partition).iter().sum()
    }

    fn lefts_of_a_row(&self, plan: &Plan) -> u64 {
        (plan.primes.len() * self.whole.inner.div_ceil(self.tile.inner)) as u64
    }

    /// The rounds in flight may reach from one row of tiles into the next.
    fn lefts_at_once(&self, plan: &Plan) -> u64 {
        let of_a_row = self.lefts_of_a_row(plan);
        if self.tile.rows >= self.whole.rows { of_a_row } else { of_a_row + self.depth as u64 }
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
        Tile { rows, inner, cols, prime, segments: 0..0 }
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

fn left_bytes(shape: Shape) -> u64 {
    Shape { cols: 0, ..shape }.operand_bytes()
}

/// For each way to halve A's sides, the widest tile that fits, if its share has `least_cols`.
fn tall_tiles(whole: Shape, plan: &Plan, limits: Limits, least_cols: usize) -> Vec<Shape> {
    let halvings = |len: usize, blocks: usize| {
        let half = move |len: &usize| (*len > blocks).then(|| len.div_ceil(blocks).div_ceil(2) * blocks);
        std::iter::successors(Some(len), half)
    };
    let grid = plan.partition;
    let mut tiles = Vec::new();
    for rows in halvings(whole.rows, grid.k) {
        for inner in halvings(whole.inner, grid.m) {
            let narrower = halvings(whole.cols, grid.l).skip(1).map(|cols| Shape { rows, inner, cols });
            let mut wide_enough = narrower.take_while(|&tile| plan.share_shape(tile).cols >= least_cols);
            tiles.extend(wide_enough.find(|&tile| fits(tile, plan, limits)));
        }
    }
    tiles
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

    #[test]
    fn with_room_on_the_workers_tiles_add_no_traffic() {
        let whole = Shape { rows: 8192, inner: 8192, cols: 8192 };
        let partition = Some(Partition { k: 2, m: 2, l: 2 });
        let plan = code::plan(&code::Request { partition, ..code::Request::default() }).unwrap();
        let sent = |tile_room, spare_memory| {
            let limits = Limits { share_bytes: 256 << 20, memory: 12 << 30, tile_room };
            let [left, right, _] =
                Tiling::new(whole, &plan, limits, spare_memory).cut().share_words(plan.partition);
            (left + right) / (2.0 * 4096.0 * 4096.0)
        };
        assert_eq!(sent(1 << 30, u64::MAX), 1.0);
        assert_eq!([sent(0, u64::MAX), sent(1 << 20, u64::MAX), sent(1 << 30, 0)], [2.0; 3]);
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
            tile_room in prop_oneof![Just(0), 0..64_u64 << 20],
        ) {
            let whole = Shape { rows, inner, cols };
            let plan = plan(whole, grid, t);
            let limits = Limits { share_bytes: 4 << 20, memory: 1 << 30, tile_room };
            let tiling = Tiling::new(whole, &plan, limits, u64::MAX);
            if tiling.reuses_left {
                let kept = plan.primes.len() as u64 * left_bytes(plan.share_shape(Shape { inner, ..tiling.tile }));
                prop_assert!(kept <= tile_room);
            }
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
