//! A product with a hosted A or its transpose, as the engine runs it.

use std::{ops::Range, sync::Arc};

use super::{Layout, QueryTiling, RowFacts, RunSketch, ShareName, Version};
use crate::{
    engine::{Rounds, Target, Tile},
    math::{
        code::{Code, Masking, ReusedLeft, ShareRequest},
        field::Shape,
        number::{EncodedQuery, FloatSums, FoldedQuery, TransposedQuery},
    },
};

/// A checked B.
#[derive(Clone)]
pub(crate) enum Query {
    /// For A·B.
    Forward(Arc<EncodedQuery>),
    /// For Aᵀ·B.
    Transposed(Arc<TransposedQuery>),
}

impl Query {
    pub(crate) fn cols(&self) -> usize {
        match self {
            Self::Forward(query) => query.cols(),
            Self::Transposed(query) => query.cols(),
        }
    }

    pub(crate) fn is_transposed(&self) -> bool {
        matches!(self, Self::Transposed(_))
    }

    /// About the result's accuracy.
    pub(crate) fn warnings(&self) -> Vec<String> {
        if let Self::Forward(query) = self { query.warnings() } else { Vec::new() }
    }

    /// About how many word operations [`HostedQuery::new`] takes.
    pub(crate) fn preparing_cost(&self) -> usize {
        if let Self::Transposed(query) = self { query.folding_cost() } else { 0 }
    }
}

enum Operand {
    Forward(Arc<EncodedQuery>),
    Transposed(Arc<FoldedQuery>),
}

pub(crate) struct HostedQuery {
    b: Operand,
    codes: Vec<Arc<Code>>,
    shape: Shape,
    tiling: QueryTiling,
    /// By run.
    sketches: Vec<Arc<RunSketch>>,
    pub rows: RowFacts,
}

impl HostedQuery {
    /// `sketches` are those of the tiling's runs. A transposed query must have the version's height.
    pub(crate) fn new(
        query: Query,
        layout: &Layout,
        sketches: Vec<Arc<RunSketch>>,
        tiling: QueryTiling,
    ) -> Self {
        let rows = RowFacts::join(sketches.iter().map(|sketch| &sketch.rows));
        let shape = Shape { rows: rows.height(), inner: layout.cols(), cols: tiling.cols };
        let (b, codes, shape) = match query {
            Query::Forward(query) => (Operand::Forward(query), &layout.codes, shape),
            Query::Transposed(query) => {
                let runs = tiling
                    .runs
                    .iter()
                    .zip(&sketches)
                    .map(|(run, sketch)| sketch.rows.run_scales(run.rows.clone()));
                let folded = Operand::Transposed(Arc::new(query.fold(runs.collect())));
                (folded, &layout.transposed_codes, Shape { rows: shape.inner, inner: shape.rows, ..shape })
            }
        };
        Self { b, codes: codes.clone(), shape, tiling, sketches, rows }
    }

    pub(crate) fn error_bound(&self) -> Option<f64> {
        match &self.b {
            Operand::Forward(query) => query.error_bound(self.rows.largest_scale()),
            Operand::Transposed(query) => query.error_bound,
        }
    }

    /// The shares that one of its requests multiplies, in order.
    pub(crate) fn names<R>(version: &Version, tile: &Tile, request: &ShareRequest<R>) -> Vec<ShareName> {
        let segments = request.segments().iter().map(|&place| &version.segments[tile.segments.start + place]);
        segments.map(|segment| segment.id.share(request.point(), tile.prime)).collect()
    }

    fn sketch(&self, segments: &Range<usize>) -> &RunSketch {
        &self.sketches[self.tiling.runs.partition_point(|run| run.segments.start < segments.start)]
    }
}

impl Rounds for HostedQuery {
    fn shape(&self) -> Shape {
        self.shape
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
        let (QueryTiling { runs, tile_cols, .. }, shape) = (&self.tiling, self.shape);
        let window = round / self.codes.len();
        let (run, first_col) = (&runs[window % runs.len()], window / runs.len() * tile_cols);
        let (rows, inner) = match self.b {
            Operand::Forward(_) => (run.rows.clone(), 0..shape.inner),
            Operand::Transposed(_) => (0..shape.rows, run.rows.clone()),
        };
        let cols = first_col..shape.cols.min(first_col + tile_cols);
        Tile { rows, inner, cols, prime: round % self.codes.len(), segments: run.segments.clone() }
    }

    fn mask(&self, tile: &Tile, _: Option<Arc<ReusedLeft>>) -> Masking {
        let (sketch, p) = (self.sketch(&tile.segments), self.codes[tile.prime].prime());
        let (sketches, b) = match &self.b {
            Operand::Forward(query) => (&sketch.forward, query.tile(tile.cols.clone(), p)),
            Operand::Transposed(query) => {
                (&sketch.transposed, query.tile(tile.inner.clone(), tile.cols.clone(), p))
            }
        };
        Masking::with_hosted(sketches[tile.prime].clone(), b)
    }

    fn masking_cost(&self, tile: &Tile) -> usize {
        4 * tile.inner.len() * tile.cols.len() * self.codes[0].workers()
    }

    fn target(&self) -> Target {
        match &self.b {
            Operand::Forward(query) => Target::Windows(query.assembler(self.shape.rows, &self.rows.scales())),
            Operand::Transposed(query) => {
                query.assembler().map_or_else(|| Target::Runs(FloatSums::new(query.clone())), Target::Windows)
            }
        }
    }
}
