//! Replaced segments. Their objects stay for a while, so that a backup of the database and a
//! slightly later one of the store still belong together.

use super::form::Snapshot;
use crate::{
    engine::hosted::{SegmentId, SegmentInfo},
    protocol::{
        problem::Problem,
        report::{from_json, to_json},
    },
    server::{coordinator::Coordinator, store},
};

/// A matrix's replaced segments may take this many times its own size, and this much more.
const KEPT_FACTOR: u64 = 2;
const KEPT_BYTES: u64 = 64 << 20;

impl Coordinator {
    /// Done before the version that replaces them is committed, which may then not happen.
    pub(super) async fn retire(&self, id: &str, segments: &[SegmentInfo], cols: usize) -> store::Result<()> {
        for segment in segments {
            self.db
                .retire_segment(id, &to_json(&segment.id), segment.stored_bytes(cols), store::now())
                .await?;
        }
        Ok(())
    }

    /// Deletes the matrix's oldest replaced segments, where they take too much room. A segment that
    /// was retired before `snapshot_time`, and is not in the snapshot, never comes back.
    pub(super) async fn trim_retired(
        &self,
        snapshot: &Snapshot,
        snapshot_time: store::Millis,
    ) -> Result<(), Problem> {
        let in_effect = snapshot.segments();
        let own_bytes: u64 =
            in_effect.iter().map(|segment| segment.stored_bytes(snapshot.matrix.form.cols)).sum();
        let mut kept = 0;
        for row in self.db.retired_segments(Some(&snapshot.row.id)).await? {
            let id: SegmentId = from_json(&row.segment)?;
            kept += row.bytes as u64;
            let is_gone = row.retired_at < snapshot_time && in_effect.iter().all(|segment| segment.id != id);
            if is_gone && kept > KEPT_FACTOR * own_bytes + KEPT_BYTES {
                self.discard_segments(vec![id]).await;
                self.db.forget_retired(&row.segment).await?;
            }
        }
        Ok(())
    }

    /// For a matrix that was erased. Gives the segments.
    pub(super) async fn discard_retired(&self, id: &str) -> Result<Vec<SegmentId>, Problem> {
        let mut segments = Vec::new();
        for row in self.db.retired_segments(Some(id)).await? {
            let segment = from_json(&row.segment)?;
            self.discard_segments(vec![segment]).await;
            self.db.forget_retired(&row.segment).await?;
            segments.push(segment);
        }
        Ok(segments)
    }

    /// Gives those that are to be kept, and leaves the rest to the sweep of orphans.
    pub(super) async fn expire_retired(&self, before: store::Millis) -> Result<Vec<SegmentId>, Problem> {
        let mut kept = Vec::new();
        for row in self.db.retired_segments(None).await? {
            if row.retired_at < before {
                self.db.forget_retired(&row.segment).await?;
            } else {
                kept.push(from_json(&row.segment)?);
            }
        }
        Ok(kept)
    }
}
