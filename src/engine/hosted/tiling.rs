//! How a query is cut into rounds: by prime, by columns, and into runs of whole segments. It follows from
//! sizes alone, so it tells the workers nothing.

use std::{ops::Range, sync::Arc};

use super::Layout;
use crate::engine::Limits;

/// Rounds in flight at once, memory allowing.
const LEAST_DEPTH: u64 = 2;
const MOST_DEPTH: u64 = 32;
/// A run is kept short enough for a share of this many columns, if the query has them. With fewer, a worker's pass
/// is bound by reading the shares, and a wide query would need many passes.
const EFFICIENT_COLS: usize = 64;
/// The most segments in a run: where one request takes them all, and where some worker needs one for each.
pub(super) const MOST_STACKED: usize = 256;
pub(super) const MOST_UNSTACKED: usize = 16;

/// What a query must fit.
#[derive(Clone, Copy)]
pub(crate) struct QueryLimits {
    pub limits: Limits,
    /// In a share. A query that is down to one is also cut into single segments.
    pub most_cols: usize,
    /// In a run.
    pub most_segments: usize,
}

impl QueryLimits {
    /// The smallest rounds that there are.
    pub(crate) fn least(limits: Limits) -> Self {
        Self { limits, most_cols: 1, most_segments: 1 }
    }
}

/// What a query has learnt from its earlier attempts, about how finely it must be cut.
#[derive(Clone, Copy)]
pub(crate) struct Narrowing {
    /// In a share.
    pub(super) most_cols: usize,
    /// In a run.
    pub(super) most_segments: usize,
}

impl Narrowing {
    pub(crate) const NONE: Self = Self { most_cols: usize::MAX, most_segments: usize::MAX };
}

#[derive(Clone)]
pub(crate) struct QueryTiling {
    pub runs: Arc<[Run]>,
    pub(super) cols: usize,
    pub(super) tile_cols: usize,
    pub(super) depth: usize,
    pub rounds: usize,
    pub share_cols: usize,
    /// What the query holds: its rounds in flight, its result, and the sketches.
    pub memory: u64,
}

/// Consecutive segments, which are masked for, asked and verified together.
#[derive(Clone, Default)]
pub(crate) struct Run {
    /// Their places in the version.
    pub segments: Range<usize>,
    pub(super) rows: Range<usize>,
    share_rows: usize,
}

impl QueryTiling {
    /// For `cols` columns against segments of these heights, or against their transpose.
    pub(crate) fn new(
        layout: &Layout,
        heights: &[usize],
        cols: usize,
        is_transposed: bool,
        within: QueryLimits,
    ) -> Self {
        let QueryLimits { limits, most_cols, most_segments } = within;
        let (code, primes, inner) = (&layout.codes[0], layout.codes.len(), layout.cols());
        let parts = code.partition().l;
        // For each column of a share: the request and the reply; and all that the coordinator holds.
        let bytes = |run: &Run| {
            let exchanged = 4 * run.share_rows as u64 + layout.share_row_bytes();
            let (product, operand) =
                if is_transposed { (inner, 2 * run.rows.len()) } else { (run.rows.len(), inner) };
            (
                exchanged,
                code.workers() as u64 * exchanged + (4 * parts * (product * (1 + primes) + operand)) as u64,
            )
        };
        let widest = |run: &Run| {
            let (exchanged, held) = bytes(run);
            (limits.share_bytes / exchanged).min(limits.round_bytes() / held) as usize
        };
        let most_rows = if is_transposed { layout.numbers.most_run_rows() } else { usize::MAX };
        let wanted_cols = cols.div_ceil(parts).min(most_cols).min(EFFICIENT_COLS);
        let runs = runs(layout, heights, |run| {
            most_cols > 1
                && run.segments.len() <= most_segments
                && run.rows.len() <= most_rows
                && widest(run) >= wanted_cols
        });
        let tile_cols =
            cols.min(runs.iter().map(widest).min().unwrap_or(1).clamp(1, most_cols).saturating_mul(parts));
        let share_cols = tile_cols.div_ceil(parts);

        let round_bytes = runs.iter().map(|run| bytes(run).1).max().unwrap_or(1) * share_cols as u64;
        let rounds = runs.len() * cols.div_ceil(tile_cols) * primes;
        let depth = (limits.round_bytes() / round_bytes).clamp(LEAST_DEPTH, MOST_DEPTH).min(rounds as u64);
        // A segment's sketch is there twice while it is read from the store, and a run has one of its own.
        let joined = runs.iter().filter(|run| run.segments.len() > 1).map(|run| run.rows.len());
        let sketched = heights.iter().chain(heights.iter().max()).copied().chain(joined);
        let result = match is_transposed {
            true => layout.numbers.transposed_result_bytes(cols, runs.len()),
            false => layout.numbers.result_bytes(heights.iter().sum(), cols),
        };
        let memory =
            depth * round_bytes + sketched.map(|rows| layout.sketch_bytes(rows)).sum::<u64>() + result as u64;
        if memory > limits.memory / 8 * 7 && runs.len() < heights.len() {
            return Self::new(
                layout,
                heights,
                cols,
                is_transposed,
                QueryLimits { most_segments: 1, ..within },
            );
        }
        Self { runs: runs.into(), cols, tile_cols, depth: depth as usize, rounds, share_cols, memory }
    }
}

/// The longest runs that fit, each of at least one segment.
fn runs(layout: &Layout, heights: &[usize], fits: impl Fn(&Run) -> bool) -> Vec<Run> {
    let mut runs: Vec<Run> = Vec::new();
    for &height in heights {
        let extended = |run: Run| Run {
            segments: run.segments.start..run.segments.end + 1,
            rows: run.rows.start..run.rows.end + height,
            share_rows: run.share_rows + layout.share_rows(height),
        };
        let Run { segments, rows, .. } = runs.last().cloned().unwrap_or_default();
        match runs.last_mut() {
            Some(last) if fits(&extended(last.clone())) => *last = extended(last.clone()),
            _ => runs.push(extended(Run {
                segments: segments.end..segments.end,
                rows: rows.end..rows.end,
                share_rows: 0,
            })),
        }
    }
    runs
}
