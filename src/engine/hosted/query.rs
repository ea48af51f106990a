//! A product with a hosted A, as the engine runs it: a round for each segment, prime and run of columns.

use std::{ops::Range, sync::Arc};

use super::{Layout, SegmentSketch, Version};
use crate::{
    engine::{Limits, Rounds, Tile},
    math::{
        code::{Code, Masking, ReusedLeft},
        field::Shape,
        number::{Assembler, EncodedQuery, Scale},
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
    pub share_cols: usize,
    /// What the query holds: its rounds in flight, its result, and the segments' sketches.
    pub memory: u64,
}

impl QueryTiling {
    /// For `cols` columns against segments of these heights. A share gets at most `most_cols`.
    pub(crate) fn new(
        layout: &Layout,
        heights: &[usize],
        cols: usize,
        most_cols: usize,
        limits: Limits,
    ) -> Self {
        let (code, primes, inner) = (&layout.codes[0], layout.codes.len(), layout.cols());
        let partition = code.partition();
        let rows = heights.iter().copied().max().unwrap_or(1);
        // For each column of a share: the request and the reply; and all that the coordinator holds.
        let exchanged = 4 * layout.share_rows(rows) as u64 + layout.share_row_bytes();
        let held =
            code.workers() as u64 * exchanged + (4 * partition.l * (rows * (1 + primes) + inner)) as u64;
        let widest =
            (limits.share_bytes / exchanged).min(limits.round_bytes() / held).clamp(1, most_cols as u64);
        let tile_cols = cols.min(widest as usize * partition.l);
        let share_cols = tile_cols.div_ceil(partition.l);

        let round_bytes = held * share_cols as u64;
        let rounds = heights.len() * cols.div_ceil(tile_cols) * primes;
        let depth = (limits.round_bytes() / round_bytes).clamp(LEAST_DEPTH, MOST_DEPTH).min(rounds as u64);
        let shape = Shape { rows: heights.iter().sum(), inner, cols };
        // A sketch is there twice while it is read from the store.
        let sketches: u64 = heights.iter().chain([&rows]).map(|&rows| layout.sketch_bytes(rows)).sum();
        let memory = depth * round_bytes + sketches + layout.numbers.result_bytes(shape.rows, cols) as u64;
        Self { shape, tile_cols, depth: depth as usize, rounds, share_cols, memory }
    }
}

pub(crate) struct HostedQuery {
    query: Arc<EncodedQuery>,
    codes: Vec<Arc<Code>>,
    segments: Vec<(Range<usize>, Arc<SegmentSketch>)>,
    tiling: QueryTiling,
}

impl HostedQuery {
    /// `sketches` are those of the version's segments.
    pub(crate) fn new(
        query: Arc<EncodedQuery>,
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

impl Rounds for HostedQuery {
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
        Masking::with_hosted(segment.sketches[tile.prime].clone(), b)
    }

    fn masking_cost(&self, tile: &Tile) -> usize {
        4 * tile.inner.len() * tile.cols.len() * self.codes[0].workers()
    }

    fn assembler(&self) -> Assembler {
        let scales: Vec<_> = self.segments.iter().map(|(_, sketch)| sketch.scales.clone()).collect();
        self.query.assembler(self.tiling.shape.rows, &scales)
    }
}
