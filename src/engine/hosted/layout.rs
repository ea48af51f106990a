//! What never changes of a hosted matrix, and the sizes that follow from it.

use std::sync::Arc;

use super::{QueryLimits, QueryTiling, rewrite::Sizing};
use crate::{
    engine::{Limits, UNSPLIT_BYTES},
    math::{
        code::{Code, Side, Sketch},
        field::Modulus,
        number::{HostedNumbers, Scale},
    },
};

/// The most that a segment's residues take. A worker that takes no stacks is sent a request for each segment, so
/// its segments are this large.
const LARGEST_SEGMENT_BYTES: u64 = 256 << 20;
/// What they take where a write is to be cheap, unless the sketch would then be more than this part of that.
const CHEAP_SEGMENT_BYTES: u64 = 16 << 20;
const SKETCH_PART: u64 = 32;
/// A worker counts each share in whole pages.
const PAGE_BYTES: u64 = 4096;
/// Allowed for each entry of a query's B, as it is read from its file.
const QUERY_ENTRY_BYTES: u64 = 32;

pub(crate) struct Layout {
    /// One for each prime.
    pub codes: Vec<Arc<Code>>,
    /// Those that give the transposed product from the same shares. None unless the matrix is transposable.
    pub(super) transposed_codes: Vec<Arc<Code>>,
    pub numbers: HostedNumbers,
    /// Whether the one prime is the modulus itself.
    pub native: bool,
}

impl Layout {
    /// `None` if the matrix is transposable, and the codes cannot be proved for the transpose.
    pub(crate) fn new(codes: Vec<Arc<Code>>, numbers: HostedNumbers, native: bool) -> Option<Self> {
        let transposed =
            codes.iter().filter(|_| numbers.is_transposable()).map(|code| code.for_transpose().map(Arc::new));
        Some(Self { transposed_codes: transposed.collect::<Option<_>>()?, codes, numbers, native })
    }

    pub(crate) fn cols(&self) -> usize {
        self.numbers.cols()
    }

    pub(crate) fn primes(&self) -> Vec<Modulus> {
        self.codes.iter().map(|code| code.prime()).collect()
    }

    /// Whether the answers of these points determine a product.
    pub(super) fn suffice(&self, points: &[usize]) -> bool {
        self.codes
            .iter()
            .chain(&self.transposed_codes)
            .all(|code| points.len() == code.workers() || code.decodes(points))
    }

    /// The rows in each share of a segment of this height.
    pub(crate) fn share_rows(&self, rows: usize) -> usize {
        rows.div_ceil(self.codes[0].partition().k)
    }

    /// One row of a share, which is also one column of a query's request.
    pub(crate) fn share_row_bytes(&self) -> u64 {
        4 * self.cols().div_ceil(self.codes[0].partition().m) as u64
    }

    /// The room that each share of a segment of this height takes on a worker.
    pub(crate) fn share_bytes(&self, rows: usize) -> u64 {
        (self.share_rows(rows) as u64 * self.share_row_bytes()).next_multiple_of(PAGE_BYTES)
    }

    /// A segment's sketch, with what is kept of each row. Much of it does not shrink with the rows.
    pub(crate) fn sketch_bytes(&self, rows: usize) -> u64 {
        let words: usize = self.codes.iter().map(|code| Sketch::words(code, rows, self.cols())).sum();
        let transposed: usize =
            self.transposed_codes.iter().map(|code| Sketch::transposed_words(code, rows, self.cols())).sum();
        (4 * (words + transposed + rows * self.numbers.norm_words()) + rows * size_of::<Scale>() + rows / 8)
            as u64
    }

    /// The memory to make and send a segment: it, one that it copies from, one prime's masks, and its
    /// sketch as that is drawn and stored. A stored segment has a row more, for its head.
    pub(crate) fn working_bytes(&self, rows: usize) -> u64 {
        let residues = (4 * self.codes.len() * self.cols()) as u64 * (rows as u64 + 1);
        let masks = self.codes[0].masks(Side::Left) as u64 * self.share_bytes(rows);
        2 * residues + masks + 3 * self.sketch_bytes(rows)
    }

    /// How to cut the matrix, where a domain has up to that many replicas and every worker takes a query of
    /// `query_bytes`, and perhaps stacks.
    pub(super) fn sizing(
        &self,
        limits: Limits,
        replicas: usize,
        query_bytes: u64,
        takes_stacks: bool,
    ) -> Sizing {
        let k = self.codes[0].partition().k as u64;
        let in_a_share_of = |bytes: u64| (bytes / self.share_row_bytes()).max(1) * k;
        // What each further row adds, apart from rounding.
        let sample = PAGE_BYTES * k;
        let per_row =
            (self.working_bytes(2 * sample as usize) - self.working_bytes(sample as usize)) / sample;
        let row_bytes =
            (4 * self.codes.len() * self.cols().max(Sketch::vectors(self.codes[0].prime()) + 4)) as u64;
        // A query of one column brings back a word for each of a share's rows.
        let in_a_reply = query_bytes.saturating_sub(self.share_row_bytes()).max(UNSPLIT_BYTES / 4) / 4;
        let most_rows = (LARGEST_SEGMENT_BYTES.div_ceil(row_bytes))
            .min(limits.memory / 3 / per_row)
            .min(in_a_share_of(limits.share_bytes))
            .min(in_a_reply.saturating_mul(k))
            .min(self.numbers.most_run_rows() as u64)
            .max(1);
        let cheap_bytes = CHEAP_SEGMENT_BYTES.max(SKETCH_PART * self.sketch_bytes(1));
        let cheap_rows =
            if takes_stacks { cheap_bytes.div_ceil(row_bytes).min(most_rows) } else { most_rows };
        // Cutting evenly may halve a segment, and a share under 1 MiB must stay whole.
        let least_rows = in_a_share_of(2 * (UNSPLIT_BYTES + self.share_row_bytes())).min(most_rows);
        Sizing {
            most_rows: most_rows as usize,
            cheap_rows: cheap_rows as usize,
            least_rows: least_rows as usize,
            replicas,
        }
    }

    /// The budget that a coordinator needs to answer one column from segments of these heights.
    pub(crate) fn least_memory(&self, heights: &[usize], limits: Limits) -> u64 {
        let query = QueryTiling::new(self, heights, 1, false, QueryLimits::least(limits)).memory;
        // An eighth of the budget is left for the sketches that stay in memory between queries.
        (query + QUERY_ENTRY_BYTES * self.cols() as u64) / 7 * 8
    }

    /// The budget that a coordinator needs to place an upload, and then to answer one column of a matrix
    /// of this many rows. It counts on the fewest segments, which a rewrite falls back on.
    pub(crate) fn memory_to_host(
        &self,
        rows: usize,
        upload: (usize, u64),
        limits: Limits,
        query_bytes: u64,
    ) -> u64 {
        let (given_rows, given_bytes) = upload;
        let most_rows = self.sizing(limits, 1, query_bytes, false).most_rows;
        let count = rows.div_ceil(most_rows);
        let placing = given_bytes + self.working_bytes(given_rows.min(most_rows));
        placing.max(self.least_memory(&vec![rows.div_ceil(count); count], limits))
    }
}
