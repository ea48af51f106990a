//! A product with a hosted A, as the engine runs it: a round for each segment, prime and run of columns.

use std::{ops::Range, sync::Arc};

use super::{SegmentSketch, Version};
use crate::{
    engine::{Limits, Source, Tile},
    math::{
        code::{Code, Masking, ReusedLeft},
        field::Shape,
        number::{Assembler, Query, Scale},
    },
};

/// Rounds in flight at once, memory allowing. A narrow query goes to all its segments together.
const LEAST_DEPTH: u64 = 2;
const MOST_DEPTH: u64 = 32;

/// How a query is cut. It follows from sizes alone.
#[derive(Clone, Copy)]
pub(crate) struct QueryTiling {
    shape: Shape,
    tile_cols: usize,
    depth: usize,
    pub rounds: usize,
    /// What the rounds in flight hold, with the segments' sketches.
    pub memory: u64,
}

impl QueryTiling {
    pub(crate) fn new(
        version: &Version,
        codes: &[Arc<Code>],
        inner: usize,
        cols: usize,
        limits: Limits,
    ) -> Self {
        let code = &codes[0];
        let partition = code.partition();
        let rows = version.segments.iter().map(|segment| segment.rows).max().unwrap_or(1);
        // For each column of a share: the request and the reply; and all that the coordinator holds.
        let exchanged = 4 * (rows.div_ceil(partition.k) + inner.div_ceil(partition.m)) as u64;
        let held =
            code.workers() as u64 * exchanged + (4 * partition.l * (rows * (1 + codes.len()) + inner)) as u64;
        let share_cols = (limits.share_bytes / exchanged).min(limits.round_bytes() / held).max(1);
        let tile_cols = cols.min(share_cols as usize * partition.l);

        let round_bytes = held * tile_cols.div_ceil(partition.l) as u64;
        let rounds = version.segments.len() * cols.div_ceil(tile_cols) * codes.len();
        let depth = (limits.round_bytes() / round_bytes).clamp(LEAST_DEPTH, MOST_DEPTH).min(rounds as u64);
        let sketches: u64 = version.segments.iter().map(|segment| 4 * segment.sketch_words as u64).sum();
        let shape = Shape { rows: version.rows(), inner, cols };
        Self { shape, tile_cols, depth: depth as usize, rounds, memory: depth * round_bytes + sketches }
    }
}

pub(crate) struct HostedQuery {
    query: Arc<Query>,
    codes: Vec<Arc<Code>>,
    segments: Vec<(Range<usize>, Arc<SegmentSketch>)>,
    tiling: QueryTiling,
}

impl HostedQuery {
    /// `sketches` are those of the version's segments.
    pub(crate) fn new(
        query: Arc<Query>,
        version: &Version,
        codes: &[Arc<Code>],
        sketches: Vec<Arc<SegmentSketch>>,
        tiling: QueryTiling,
    ) -> Self {
        Self {
            query,
            codes: codes.to_vec(),
            segments: version.row_ranges().into_iter().zip(sketches).collect(),
            tiling,
        }
    }

    pub(crate) fn error_bound(&self) -> Option<f64> {
        let largest: Vec<_> = self.segments.iter().filter_map(|(_, sketch)| sketch.largest_scale).collect();
        self.query.error_bound(Scale::largest(&largest))
    }
}

impl Source for HostedQuery {
    fn shape(&self) -> Shape {
        self.tiling.shape
    }

    fn codes(&self) -> &[Arc<Code>] {
        &self.codes
    }

    fn rounds(&self) -> usize {
        self.tiling.rounds
    }

    fn depth(&self) -> usize {
        self.tiling.depth
    }

    fn tile(&self, round: usize) -> Tile {
        let QueryTiling { shape, tile_cols, .. } = self.tiling;
        let window = round / self.codes.len();
        let segment = window % self.segments.len();
        let first_col = window / self.segments.len() * tile_cols;
        Tile {
            rows: self.segments[segment].0.clone(),
            inner: 0..shape.inner,
            cols: first_col..shape.cols.min(first_col + tile_cols),
            prime: round % self.codes.len(),
            segment: Some(segment),
        }
    }

    fn mask(&self, tile: &Tile, _: Option<Arc<ReusedLeft>>) -> Masking {
        let (_, segment) = &self.segments[tile.segment.expect("a query's tiles have segments")];
        let b = self.query.tile(tile.cols.clone(), self.codes[tile.prime].prime());
        Masking::with_kept(segment.sketches[tile.prime].clone(), b)
    }

    fn masking_cost(&self, tile: &Tile) -> usize {
        4 * tile.inner.len() * tile.cols.len() * self.codes[0].workers()
    }

    fn assembler(&self) -> Assembler {
        let scales: Vec<_> = self.segments.iter().map(|(_, sketch)| sketch.scales.clone()).collect();
        self.query.assembler(self.tiling.shape.rows, &scales)
    }
}
