//! What a hosted matrix consists of, and the names of its parts. The database keeps a version as
//! JSON, so a field may be added, with a default, but never changed.

use std::{fmt, ops::Range};

use serde::{Deserialize, Serialize};

use crate::math::matrix::{Dtype, MatrixSize};

/// A share with this in its name serves a running job, and need not outlast its worker's restart.
pub(crate) const TILE_MARK: &str = "-tile-";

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
    /// How many of its rows are removed.
    #[serde(default, skip_serializing_if = "is_zero")]
    pub removed: usize,
}

fn is_zero(count: &usize) -> bool {
    *count == 0
}

/// Random, never counted, so that a database restored from a backup cannot use one twice.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub(crate) struct SegmentId {
    pub placement: u64,
    pub serial: u64,
}

/// A share that a worker holds by name.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) enum ShareName {
    /// One segment's share for one point. `prime` is the prime's place among the plan's.
    Hosted { segment: SegmentId, point: usize, prime: usize },
    /// The left side of a job's row of tiles. `made_at`, in milliseconds since 1970, tells the sweep which
    /// jobs could be using it.
    Tile { made_at: i64, serial: u64 },
}

impl Version {
    pub(crate) fn rows(&self) -> usize {
        self.segments.iter().map(|segment| segment.rows).sum()
    }

    pub(crate) fn removed_rows(&self) -> usize {
        self.segments.iter().map(|segment| segment.removed).sum()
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
    pub(super) fn point_of(&self, domain: &str) -> Option<usize> {
        self.domains.iter().position(|own| own == domain)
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

impl SegmentId {
    pub(crate) fn share(self, point: usize, prime: usize) -> ShareName {
        ShareName::Hosted { segment: self, point, prime }
    }
}

impl ShareName {
    pub(crate) fn segment(self) -> Option<SegmentId> {
        if let Self::Hosted { segment, .. } = self { Some(segment) } else { None }
    }

    pub(super) fn placement(self) -> Option<u64> {
        self.segment().map(|segment| segment.placement)
    }

    /// What workers know it by.
    pub(crate) fn text(self, installation: &str) -> String {
        match self {
            Self::Hosted { segment, point, prime } => format!("{installation}-{segment}-{point}-{prime}"),
            Self::Tile { made_at, serial } => format!("{installation}{TILE_MARK}{made_at}-{serial:016x}"),
        }
    }

    /// `None` for anything that [`Self::text`] does not give for this installation.
    pub(crate) fn parse(text: &str, installation: &str) -> Option<Self> {
        let rest = text.strip_prefix(installation)?;
        let tile = rest.strip_prefix(TILE_MARK);
        let mut fields = tile.or(rest.strip_prefix('-'))?.split('-');
        let mut next = |radix| u64::from_str_radix(fields.next()?, radix).ok();
        let name = match tile {
            Some(_) => Self::Tile { made_at: next(10)?.try_into().ok()?, serial: next(16)? },
            None => SegmentId { placement: next(16)?, serial: next(16)? }
                .share(next(10)?.try_into().ok()?, next(10)?.try_into().ok()?),
        };
        (name.text(installation) == text).then_some(name)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_this_installations_own_names_parse() {
        let hosted = SegmentId { placement: 10, serial: u64::MAX }.share(12, 0);
        let tile = ShareName::Tile { made_at: 12, serial: 10 };
        for (name, text) in
            [(hosted, "ab12-000000000000000a-ffffffffffffffff-12-0"), (tile, "ab12-tile-12-000000000000000a")]
        {
            assert_eq!((&*name.text("ab12"), ShareName::parse(text, "ab12")), (text, Some(name)));
            for other in [
                text.replace("ab12", "ab123"),
                text.replace("-12-", "-+12-"),
                format!("{text}-1"),
                "ab12".into(),
            ] {
                assert_eq!(ShareName::parse(&other, "ab12"), None, "{other}");
            }
        }
    }
}
