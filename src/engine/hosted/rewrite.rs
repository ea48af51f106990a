//! Which segments a change replaces, and where the rows of the new ones come from.

use std::ops::Range;

use super::version::row_ranges;
use crate::{
    engine::{Limits, UNSPLIT_BYTES},
    math::code::{Code, Side, Sketch},
};

/// A segment's residues. Larger ones mean fewer requests for a query, and more work for an overwrite.
const LARGEST_BYTES: u64 = 256 << 20;
/// Where a domain has several replicas, each gets about this many segments, so that they even out.
const SEGMENTS_PER_REPLICA: usize = 3;

/// How many rows a segment should have.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Sizing {
    pub most_rows: usize,
    /// Fewer than this are not cut apart for the sake of replicas.
    pub least_rows: usize,
    /// The most that any of the domains has.
    pub replicas: usize,
    /// The memory that each row of a segment takes while it is made and sent.
    pub working_bytes_per_row: u64,
}

impl Sizing {
    pub(crate) fn new(code: &Code, primes: usize, cols: usize, replicas: usize, limits: Limits) -> Self {
        let partition = code.partition();
        // A row's scale and its part of the sketch count where the matrix is narrow.
        let row_bytes = 4 * (primes * cols.max(Sketch::vectors(code.prime()) + 4)) as u64;
        let share_row_bytes = 4 * cols.div_ceil(partition.m) as u64;
        let mask_bytes = (code.masks(Side::Left) as u64 * share_row_bytes).div_ceil(partition.k as u64);
        // The segment, one that it copies from, and one prime's masks.
        let working_bytes_per_row = 2 * row_bytes + mask_bytes;
        let in_a_share_of = |bytes: u64| (bytes / share_row_bytes).max(1) * partition.k as u64;
        let most_rows = (LARGEST_BYTES.div_ceil(row_bytes))
            .min(limits.memory / 3 / working_bytes_per_row)
            .min(in_a_share_of(limits.share_bytes))
            .max(1);
        // Cutting evenly may halve a segment, and a share under 1 MiB must stay whole.
        let least_rows = in_a_share_of(2 * (UNSPLIT_BYTES + share_row_bytes)).min(most_rows);
        Self {
            most_rows: most_rows as usize,
            least_rows: least_rows as usize,
            replicas,
            working_bytes_per_row,
        }
    }

    fn target_rows(self, total: usize) -> usize {
        match self.replicas {
            0 | 1 => self.most_rows,
            replicas => {
                total.div_ceil(SEGMENTS_PER_REPLICA * replicas).clamp(self.least_rows, self.most_rows)
            }
        }
    }
}

/// A run of a new segment's rows.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Span {
    /// These rows of the segment at this place in the old version.
    Kept { segment: usize, rows: Range<usize> },
    /// These of the rows that came with the change.
    Given(Range<usize>),
}

impl Span {
    pub(crate) fn len(&self) -> usize {
        let (Self::Kept { rows, .. } | Self::Given(rows)) = self;
        rows.len()
    }
}

#[derive(Debug, PartialEq)]
pub(crate) struct Rewrite {
    /// Places in the old version.
    pub replaced: Range<usize>,
    /// The spans of each segment that takes their place.
    pub segments: Vec<Vec<Span>>,
}

/// Each function takes the old segments' heights.
impl Rewrite {
    /// Overwrites or appends these rows. `None` if that would leave a gap.
    pub(crate) fn write(heights: &[usize], given: Range<usize>, sizing: Sizing) -> Option<Self> {
        let old = row_ranges(heights.iter().copied());
        let total = heights.iter().sum();
        let first = old.partition_point(|rows| rows.end <= given.start);
        let end = old.partition_point(|rows| rows.start < given.end);
        let target = sizing.target_rows(given.end.max(total));
        (given.start <= total).then(|| Self::cut(&old, first..end, given, target))
    }

    /// Gives every row new masks, in segments of the size that suits the matrix now.
    pub(crate) fn refresh(heights: &[usize], sizing: Sizing) -> Self {
        let target = sizing.target_rows(heights.iter().sum());
        Self::cut(&row_ranges(heights.iter().copied()), 0..heights.len(), 0..0, target)
    }

    /// Joins the last run of small segments that are worth joining. When none is left, each is at
    /// least twice as high as the next, or too high to join it. So their number grows with the
    /// logarithm of the appends, and so does the number of times that a row is sent.
    pub(crate) fn merge(heights: &[usize], sizing: Sizing) -> Option<Self> {
        let target = sizing.target_rows(heights.iter().sum());
        let run_ending_at = |last: usize| {
            let mut first = last;
            let mut rows = heights[last];
            while first > 0 && heights[first - 1] < 2 * rows && heights[first - 1] + rows <= target {
                first -= 1;
                rows += heights[first];
            }
            first..last + 1
        };
        let run = (0..heights.len()).rev().map(run_ending_at).find(|run| run.len() > 1)?;
        Some(Self::cut(&row_ranges(heights.iter().copied()), run, 0..0, target))
    }

    /// Cuts the rows of the replaced segments, with the given ones in their places, into equal parts.
    fn cut(old: &[Range<usize>], replaced: Range<usize>, given: Range<usize>, target: usize) -> Self {
        let start =
            old.get(replaced.start).filter(|_| !replaced.is_empty()).map_or(given.start, |rows| rows.start);
        let end = old[replaced.clone()].last().map_or(0, |rows| rows.end).max(given.end);
        let count = (end - start).div_ceil(target);
        let boundary = |part: usize| start + (end - start) * part / count;
        let spans = |part: usize| {
            let mut spans = Vec::new();
            let (mut row, stop) = (boundary(part), boundary(part + 1));
            while row < stop {
                let span = if given.contains(&row) {
                    Span::Given(row - given.start..stop.min(given.end) - given.start)
                } else {
                    let segment = old.partition_point(|rows| rows.end <= row);
                    let stop = if row < given.start { stop.min(given.start) } else { stop };
                    Span::Kept {
                        segment,
                        rows: row - old[segment].start..stop.min(old[segment].end) - old[segment].start,
                    }
                };
                row += span.len();
                spans.push(span);
            }
            spans
        };
        Self { replaced, segments: (0..count).map(spans).collect() }
    }

    pub(crate) fn heights(&self) -> impl Iterator<Item = usize> {
        self.segments.iter().map(|spans| spans.iter().map(Span::len).sum())
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    /// Rows are numbers here.
    fn apply(segments: &mut Vec<Vec<usize>>, rewrite: Rewrite, given: &[usize]) -> usize {
        let rows_of = |span: &Span| match span.clone() {
            Span::Kept { segment, rows } => segments[segment][rows].to_vec(),
            Span::Given(rows) => given[rows].to_vec(),
        };
        let new: Vec<Vec<_>> =
            rewrite.segments.iter().map(|spans| spans.iter().flat_map(rows_of).collect()).collect();
        let sent = rewrite.heights().sum();
        segments.splice(rewrite.replaced, new);
        sent
    }

    fn heights(segments: &[Vec<usize>]) -> Vec<usize> {
        segments.iter().map(Vec::len).collect()
    }

    fn sizing(most_rows: usize, replicas: usize) -> Sizing {
        Sizing { most_rows, least_rows: most_rows.min(4), replicas, working_bytes_per_row: 0 }
    }

    proptest! {
        #![proptest_config(ProptestConfig {
            rng_seed: proptest::test_runner::RngSeed::Fixed(1),
            ..Default::default()
        })]

        #[test]
        fn no_row_is_lost_moved_or_made_up(
            changes in proptest::collection::vec((0..200_usize, 1..40_usize, 0..4), 1..20),
            most_rows in 1..50_usize,
            replicas in 1..4_usize,
        ) {
            let sizing = sizing(most_rows, replicas);
            let (mut segments, mut expected) = (Vec::new(), Vec::new());
            for (number, (first, count, then)) in changes.into_iter().enumerate() {
                let total = expected.len();
                prop_assert_eq!(Rewrite::write(&heights(&segments), total + 1..total + 2, sizing), None);
                let first = first.min(total);
                let given = Vec::from_iter((0..count).map(|row| 1000 * number + row));
                let write = Rewrite::write(&heights(&segments), first..first + count, sizing).unwrap();
                apply(&mut segments, write, &given);
                expected.splice(first..total.min(first + count), given);
                let tidying = match then {
                    0 => Some(Rewrite::refresh(&heights(&segments), sizing)),
                    1 => Rewrite::merge(&heights(&segments), sizing),
                    _ => None,
                };
                tidying.map(|rewrite| apply(&mut segments, rewrite, &[]));
                prop_assert_eq!(&segments.concat(), &expected);
                prop_assert!(segments.iter().all(|rows| (1..=most_rows).contains(&rows.len())));
            }
        }
    }

    #[test]
    fn appends_leave_logarithmically_many_segments_at_logarithmic_cost() {
        let sizing = sizing(1 << 20, 1);
        let (mut segments, mut sent) = (Vec::new(), 0);
        for row in 0..1000 {
            let append = Rewrite::write(&heights(&segments), row..row + 1, sizing).unwrap();
            sent += apply(&mut segments, append, &[row]);
            while let Some(merge) = Rewrite::merge(&heights(&segments), sizing) {
                sent += apply(&mut segments, merge, &[]);
            }
            assert!(segments.len() <= (row + 1).ilog2() as usize + 1);
        }
        assert!(sent <= 1000 * 7, "{sent}");
    }

    #[test]
    fn a_write_touches_only_the_segments_that_it_overlaps() {
        let replaced = |rows| Rewrite::write(&[10, 10, 10], rows, sizing(10, 1)).unwrap().replaced;
        assert_eq!([10..20, 9..11, 29..35, 30..31].map(replaced), [1..2, 0..2, 2..3, 3..3]);
    }
}
