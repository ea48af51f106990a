//! Which segments a change replaces, and where the rows of the new ones come from.

use std::ops::Range;

use super::version::row_ranges;

/// Where a domain has several replicas, each gets about this many segments, so that they even out.
const SEGMENTS_PER_REPLICA: usize = 3;
/// A matrix of more than this many cheap segments gets larger ones, so that their size and their number both grow
/// with its square root.
const MOST_CHEAP_SEGMENTS: usize = 64;

/// How many rows a segment should have.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Sizing {
    pub most_rows: usize,
    /// This many are cheap to write again.
    pub cheap_rows: usize,
    /// Fewer than this are not cut apart for the sake of replicas.
    pub least_rows: usize,
    /// The most that any of the domains has.
    pub replicas: usize,
}

impl Sizing {
    fn target_rows(self, total: usize) -> usize {
        let balanced = (total / MOST_CHEAP_SEGMENTS).saturating_mul(self.cheap_rows).isqrt();
        let by_size = balanced.clamp(self.cheap_rows, self.most_rows);
        match self.replicas {
            0 | 1 => by_size,
            replicas => total.div_ceil(SEGMENTS_PER_REPLICA * replicas).max(self.least_rows).min(by_size),
        }
    }
}

/// A run of a new segment's rows.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Span {
    /// These rows of the segment at this place in the old version. Those in `to_remove`, which ascend, become zeros.
    Old { segment: usize, rows: Range<usize>, to_remove: Vec<usize> },
    /// These of the rows that came with the change.
    Given(Range<usize>),
}

impl Span {
    pub(crate) fn len(&self) -> usize {
        let (Self::Old { rows, .. } | Self::Given(rows)) = self;
        rows.len()
    }
}

#[derive(Debug, PartialEq)]
pub(crate) struct Rewrite {
    /// Places in the old version, in order. They are consecutive, unless each gets just one new segment.
    pub replaced: Vec<usize>,
    /// The spans of each segment that takes their place.
    pub segments: Vec<Vec<Span>>,
}

/// Each function takes the old segments' heights. `can_answer` tells whether a query fits the memory with
/// segments of other heights, since each segment adds a sketch.
impl Rewrite {
    /// Overwrites or appends these rows. `None` if that would leave a gap.
    pub(crate) fn write(
        heights: &[usize],
        given: Range<usize>,
        sizing: Sizing,
        can_answer: impl Fn(&[usize]) -> bool,
    ) -> Option<Self> {
        let old = row_ranges(heights.iter().copied());
        let first = old.partition_point(|rows| rows.end <= given.start);
        let end = old.partition_point(|rows| rows.start < given.end);
        match heights.iter().sum() {
            total if given.start > total => None,
            total if given.end > total => Some(Self::fitted(heights, first..end, given, sizing, can_answer)),
            _ => {
                let segments = old[first..end].iter().map(|rows| spans(&old, rows.clone(), &given)).collect();
                Some(Self { replaced: (first..end).collect(), segments })
            }
        }
    }

    /// Removes these rows, which ascend. It writes the same segments, at the same heights, as overwriting them
    /// would. `None` if some are past the end.
    pub(crate) fn remove(heights: &[usize], rows: &[usize]) -> Option<Self> {
        let (mut this, mut rest) = (Self { replaced: Vec::new(), segments: Vec::new() }, rows);
        for (segment, range) in row_ranges(heights.iter().copied()).into_iter().enumerate() {
            let own = rest.split_off(..rest.partition_point(|&row| row < range.end))?;
            if !own.is_empty() {
                let to_remove = own.iter().map(|row| row - range.start).collect();
                this.replaced.push(segment);
                this.segments.push(vec![Span::Old { segment, rows: 0..range.len(), to_remove }]);
            }
        }
        rest.is_empty().then_some(this)
    }

    /// Gives every row new masks, in segments of the size that suits the matrix now.
    pub(crate) fn refresh(heights: &[usize], sizing: Sizing, can_answer: impl Fn(&[usize]) -> bool) -> Self {
        Self::fitted(heights, 0..heights.len(), 0..0, sizing, can_answer)
    }

    /// Replaces these segments. If that leaves too many, it makes the new ones as high as they may be, and
    /// takes in ever more of their neighbours.
    fn fitted(
        heights: &[usize],
        replaced: Range<usize>,
        given: Range<usize>,
        sizing: Sizing,
        can_answer: impl Fn(&[usize]) -> bool,
    ) -> Self {
        let old = row_ranges(heights.iter().copied());
        let cut = |replaced, target| Self::cut(&old, replaced, given.clone(), target);
        let preferred = || cut(replaced.clone(), sizing.target_rows(given.end.max(heights.iter().sum())));
        let widened = (0..=heights.len().next_power_of_two().ilog2() + 1).map(|doublings| {
            let more = (1 << doublings) - 1;
            cut(replaced.start.saturating_sub(more)..heights.len().min(replaced.end + more), sizing.most_rows)
        });
        let mut choices = std::iter::once(preferred()).chain(widened);
        choices.find(|rewrite| can_answer(&rewrite.applied_to(heights))).unwrap_or_else(preferred)
    }

    /// Joins the last run of small segments that are worth joining, into one of up to `most_rows`. When none
    /// is left, each is at least twice as high as the next, or too high to join it. So their number grows
    /// with the logarithm of the appends, and so does the number of times that a row is sent.
    pub(crate) fn merge(heights: &[usize], sizing: Sizing, most_rows: usize) -> Option<Self> {
        let target = sizing.target_rows(heights.iter().sum()).min(most_rows);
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
        let segments =
            (0..count).map(|part| spans(old, boundary(part)..boundary(part + 1), &given)).collect();
        Self { replaced: replaced.collect(), segments }
    }

    pub(crate) fn heights(&self) -> impl Iterator<Item = usize> {
        self.segments.iter().map(|spans| spans.iter().map(Span::len).sum())
    }

    /// The heights of the next version's segments.
    pub(crate) fn applied_to(&self, heights: &[usize]) -> Vec<usize> {
        replace(heights, &self.replaced, self.heights().collect())
    }
}

/// The list of the next version's segments, or of something about each.
pub(super) fn replace<T: Clone>(old: &[T], replaced: &[usize], new: Vec<T>) -> Vec<T> {
    let mut all = old.to_vec();
    if new.len() == replaced.len() {
        replaced.iter().zip(new).for_each(|(&place, own)| all[place] = own);
    } else {
        let first = replaced.first().copied().unwrap_or(old.len());
        all.splice(first..first + replaced.len(), new);
    }
    all
}

/// Where these rows of the next version come from, given the rows that each old segment has.
fn spans(old: &[Range<usize>], rows: Range<usize>, given: &Range<usize>) -> Vec<Span> {
    let (mut spans, mut row) = (Vec::new(), rows.start);
    while row < rows.end {
        let span = if given.contains(&row) {
            Span::Given(row - given.start..rows.end.min(given.end) - given.start)
        } else {
            let segment = old.partition_point(|rows| rows.end <= row);
            let (Range { start, end }, stop) =
                (&old[segment], if row < given.start { rows.end.min(given.start) } else { rows.end });
            Span::Old { segment, rows: row - start..stop.min(*end) - start, to_remove: Vec::new() }
        };
        row += span.len();
        spans.push(span);
    }
    spans
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    /// Rows are numbers here.
    fn apply(segments: &mut Vec<Vec<usize>>, rewrite: Rewrite, given: &[usize]) -> usize {
        let rows_of = |span: &Span| match span.clone() {
            Span::Old { segment, rows, to_remove } => rows
                .map(|row| if to_remove.contains(&row) { usize::MAX } else { segments[segment][row] })
                .collect(),
            Span::Given(rows) => given[rows].to_vec(),
        };
        let new: Vec<Vec<_>> =
            rewrite.segments.iter().map(|spans| spans.iter().flat_map(rows_of).collect()).collect();
        let sent = rewrite.heights().sum();
        *segments = replace(segments, &rewrite.replaced, new);
        sent
    }

    fn heights(segments: &[Vec<usize>]) -> Vec<usize> {
        segments.iter().map(Vec::len).collect()
    }

    fn sizing(most_rows: usize, replicas: usize) -> Sizing {
        Sizing { most_rows, cheap_rows: most_rows.div_ceil(2), least_rows: most_rows.min(4), replicas }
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
            slack in 0..30_usize,
        ) {
            let sizing = sizing(most_rows, replicas);
            let few = |heights: &[usize]| heights.len() <= heights.iter().sum::<usize>().div_ceil(most_rows) + slack;
            let (mut segments, mut expected) = (Vec::new(), Vec::new());
            for (number, (first, count, then)) in changes.into_iter().enumerate() {
                let total = expected.len();
                prop_assert_eq!(Rewrite::write(&heights(&segments), total + 1..total + 2, sizing, few), None);
                let first = first.min(total);
                let given = Vec::from_iter((0..count).map(|row| 1000 * number + row));
                let write = Rewrite::write(&heights(&segments), first..first + count, sizing, few).unwrap();
                apply(&mut segments, write, &given);
                expected.splice(first..total.min(first + count), given);
                let tidying = match then {
                    0 => Some(Rewrite::refresh(&heights(&segments), sizing, few)),
                    1 => Rewrite::merge(&heights(&segments), sizing, usize::MAX),
                    2 => {
                        let rows = Vec::from_iter((first..expected.len()).step_by(count));
                        rows.iter().for_each(|&row| expected[row] = usize::MAX);
                        Rewrite::remove(&heights(&segments), &rows)
                    }
                    _ => None,
                };
                tidying.map(|rewrite| apply(&mut segments, rewrite, &[]));
                prop_assert_eq!(&segments.concat(), &expected);
                prop_assert!(few(&heights(&segments)));
                prop_assert!(segments.iter().all(|rows| (1..=most_rows).contains(&rows.len())));
            }
        }
    }

    #[test]
    fn appends_leave_logarithmically_many_segments_at_logarithmic_cost() {
        let sizing = sizing(1 << 20, 1);
        let (mut segments, mut sent) = (Vec::new(), 0);
        for row in 0..1000 {
            let append = Rewrite::write(&heights(&segments), row..row + 1, sizing, |_| true).unwrap();
            sent += apply(&mut segments, append, &[row]);
            while let Some(merge) = Rewrite::merge(&heights(&segments), sizing, usize::MAX) {
                sent += apply(&mut segments, merge, &[]);
            }
            assert!(segments.len() <= (row + 1).ilog2() as usize + 1);
        }
        assert!(sent <= 1000 * 7, "{sent}");
    }

    #[test]
    fn a_write_touches_only_the_segments_that_it_overlaps() {
        let replaced = |rows| Rewrite::write(&[10, 10, 10], rows, sizing(10, 1), |_| true).unwrap().replaced;
        assert_eq!([10..20, 9..11, 29..35, 30..31].map(replaced), [vec![1], vec![0, 1], vec![2], vec![]]);
    }

    #[test]
    fn a_removal_writes_the_segments_that_an_overwrite_would() {
        let heights = [40, 3, 7, 10];
        let shape = |rewrite: Rewrite| (Vec::from_iter(rewrite.heights()), rewrite.replaced);
        let overwrite = Rewrite::write(&heights, 39..45, sizing(10, 2), |_| true).unwrap();
        assert_eq!(shape(Rewrite::remove(&heights, &[0, 41, 49]).unwrap()), shape(overwrite));
        assert_eq!(Rewrite::remove(&heights, &[1, 2, 59]).unwrap().replaced, [0, 3]);
        assert_eq!(Rewrite::remove(&heights, &[1, 60]), None);
    }

    #[test]
    fn a_terabyte_has_a_few_thousand_segments() {
        // Each row takes 1 MiB.
        let sizing = Sizing { most_rows: 256, cheap_rows: 16, least_rows: 1, replicas: 1 };
        assert_eq!([1 << 10, 1 << 14, 1 << 20].map(|rows| rows / sizing.target_rows(rows)), [64, 256, 4096]);
    }
}
