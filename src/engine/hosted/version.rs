//! What a hosted matrix consists of, and the names of its parts. The database keeps a version as
//! JSON, so a field may be added, with a default, but never changed.

use std::{fmt, ops::Range};

use serde::{Deserialize, Serialize};

use crate::math::matrix::{Dtype, MatrixSize};

/// One complete state of a hosted matrix.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Version {
    pub placement: Placement,
    /// From the first row to the last.
    pub segments: Vec<SegmentInfo>,
}

/// Which domain has which point. It never changes: another domain comes in only with a new one.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Placement {
    pub id: u64,
    /// By point.
    pub domains: Vec<String>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct SegmentInfo {
    pub id: SegmentId,
    pub rows: usize,
    /// The sizes of its two stored objects: rows of the one, and words of the other.
    pub stored_rows: usize,
    pub sketch_words: usize,
    /// The id of the storage key that they are under.
    pub storage_key: String,
}

/// Random, never counted, so that a database restored from a backup cannot use one twice.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(crate) struct SegmentId {
    pub placement: u64,
    pub serial: u64,
}

/// One segment's share for one point and one prime.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct ShareName {
    pub segment: SegmentId,
    pub point: usize,
    /// The prime's place among the plan's.
    pub prime: usize,
}

impl Version {
    pub(crate) fn rows(&self) -> usize {
        self.segments.iter().map(|segment| segment.rows).sum()
    }

    pub(crate) fn heights(&self) -> Vec<usize> {
        self.segments.iter().map(|segment| segment.rows).collect()
    }

    /// The rows that each segment has.
    pub(crate) fn row_ranges(&self) -> Vec<Range<usize>> {
        row_ranges(self.segments.iter().map(|segment| segment.rows))
    }
}

pub(super) fn row_ranges(heights: impl Iterator<Item = usize>) -> Vec<Range<usize>> {
    let mut end = 0;
    let next = |rows| {
        end += rows;
        end - rows..end
    };
    heights.map(next).collect()
}

impl Placement {
    pub(crate) fn new(domains: Vec<String>) -> Self {
        Self { id: rand::random(), domains }
    }

    pub(crate) fn new_segment(&self) -> SegmentId {
        SegmentId { placement: self.id, serial: rand::random() }
    }
}

impl SegmentInfo {
    /// The object with its seed and its rows, for a matrix of this width.
    pub(crate) fn rows_size(&self, cols: usize) -> MatrixSize {
        MatrixSize { rows: self.stored_rows, cols, dtype: Dtype::U32 }
    }

    pub(crate) fn stored_bytes(&self, cols: usize) -> u64 {
        (self.rows_size(cols).bytes() + self.sketch_size().bytes()) as u64
    }

    pub(crate) fn sketch_size(&self) -> MatrixSize {
        MatrixSize { rows: 1, cols: self.sketch_words, dtype: Dtype::U32 }
    }
}

impl fmt::Display for SegmentId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:016x}-{:016x}", self.placement, self.serial)
    }
}

impl ShareName {
    /// What workers know it by.
    pub(crate) fn spelt(self, installation: &str) -> String {
        format!("{installation}-{}-{}-{}", self.segment, self.point, self.prime)
    }

    /// `None` for any text that [`Self::spelt`] does not give for this installation.
    pub(crate) fn parse(text: &str, installation: &str) -> Option<Self> {
        let mut fields = text.strip_prefix(installation)?.strip_prefix('-')?.split('-');
        let mut next = |radix| u64::from_str_radix(fields.next()?, radix).ok();
        let segment = SegmentId { placement: next(16)?, serial: next(16)? };
        let name = Self { segment, point: next(10)?.try_into().ok()?, prime: next(10)?.try_into().ok()? };
        (name.spelt(installation) == text).then_some(name)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_this_installations_own_names_parse() {
        let name = ShareName { segment: SegmentId { placement: 10, serial: u64::MAX }, point: 12, prime: 0 };
        let text = name.spelt("ab12");
        assert_eq!(text, "ab12-000000000000000a-ffffffffffffffff-12-0");
        assert_eq!(ShareName::parse(&text, "ab12"), Some(name));
        for other in
            [text.replace("ab12", "ab123"), text.replace("-12-", "-+12-"), format!("{text}-1"), "ab12".into()]
        {
            assert_eq!(ShareName::parse(&other, "ab12"), None, "{other}");
        }
    }
}
