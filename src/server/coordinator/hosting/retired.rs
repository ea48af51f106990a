//! Replaced segments. Their objects stay for a while, so that a backup of the database and a
//! slightly later one of the store still belong together.

use std::{collections::HashSet, sync::atomic::Ordering::Relaxed, time::Duration};

use super::{Hosting, Snapshot, placement_key, segments::objects};
use crate::{
    engine::hosted::{SegmentId, SegmentInfo, Version},
    protocol::{
        problem::Problem,
        report::{from_json, to_json},
    },
    server::store::{self, HostedRow},
};

/// A matrix's replaced segments may take this many times its own size, and this much more.
const KEPT_FACTOR: u64 = 2;
const KEPT_BYTES: u64 = 64 << 20;
/// Trimming reads the rows of them all, so it waits until this part of that allowance has been added.
const TRIMMED_PART: u64 = 16;
/// A change is written just before its matrix, and a recipient just before its version.
const LEAST_ORPHAN_AGE: Duration = Duration::from_secs(600);
const ROWS_AT_ONCE: u64 = 256;

impl Hosting {
    /// Done before the version that replaces them is committed, which may then not happen.
    pub(super) async fn retire(&self, id: &str, segments: &[SegmentInfo], cols: usize) -> store::Result<()> {
        for segment in segments {
            self.db
                .retire_segment(id, &to_json(&segment.id), segment.stored_bytes(cols), store::now())
                .await?;
        }
        Ok(())
    }

    /// Deletes the matrix's oldest replaced segments, where they take too much room. `version` was committed
    /// after `time`. A segment that was retired by then, and is not in that version, never comes back.
    pub(super) async fn trim_retired(
        &self,
        snapshot: &Snapshot,
        version: &Version,
        replaced: &[SegmentInfo],
        time: store::Millis,
    ) -> Result<(), Problem> {
        let bytes = |segments: &[SegmentInfo]| -> u64 {
            segments.iter().map(|segment| segment.stored_bytes(snapshot.opened.form.cols)).sum()
        };
        let (allowance, untrimmed) =
            (KEPT_FACTOR * bytes(&version.segments) + KEPT_BYTES, &snapshot.opened.untrimmed_bytes);
        if untrimmed.fetch_add(bytes(replaced), Relaxed) + bytes(replaced) < allowance / TRIMMED_PART
            || replaced.is_empty()
        {
            return Ok(());
        }
        untrimmed.store(0, Relaxed);
        let mut kept = 0;
        for row in self.db.retired_segments(Some(&snapshot.row.id)).await? {
            let id: SegmentId = from_json(&row.segment)?;
            kept += row.bytes as u64;
            let is_gone = row.retired_at <= time && version.segments.iter().all(|segment| segment.id != id);
            if is_gone && kept > allowance {
                self.discard_segments(&[id]).await;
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
            self.discard_segments(&[segment]).await;
            self.db.forget_retired(&row.segment).await?;
            segments.push(segment);
        }
        Ok(segments)
    }

    /// Removes the rows that hosting is done with, and gives the names of the objects that it needs.
    pub(crate) async fn tidy(&self) -> Result<Vec<String>, Problem> {
        let before = |age: Duration| store::now() - age.as_millis() as i64;
        let orphaned_before = before(self.config.orphan_age.max(LEAST_ORPHAN_AGE));
        self.db.remove_expired_pins(store::now()).await?;
        self.db.remove_old_changes(before(self.config.retention), orphaned_before).await?;
        // Versions come first, so that a segment which is replaced meanwhile is among the one or the other.
        let (mut needed, mut after) = (Vec::new(), String::new());
        while let rows @ [.., last] = &self.db.hosted_after(&after, ROWS_AT_ONCE).await?[..] {
            after.clone_from(&last.id);
            rows.iter().try_for_each(|row| segments_of(row).map(|segments| needed.extend(segments)))?;
        }
        for row in self.db.retired_segments(None).await? {
            if row.retired_at < before(self.config.orphan_age) {
                self.db.forget_retired(&row.segment).await?;
            } else {
                needed.push(from_json(&row.segment)?);
            }
        }
        let placements: HashSet<_> = needed.iter().map(|segment| placement_key(segment.placement)).collect();
        self.db.forget_recipients(|placement| placements.contains(placement), orphaned_before).await?;
        Ok(needed.into_iter().flat_map(objects).collect())
    }
}

/// The segments that are in the row's version, or on their way into one.
pub(super) fn segments_of(row: &HostedRow) -> Result<Vec<SegmentId>, Problem> {
    let mut segments: Vec<SegmentId> = row.drafts.as_deref().map(from_json).transpose()?.unwrap_or_default();
    let version: Option<Version> = row.version.as_deref().map(from_json).transpose()?;
    segments.extend(version.iter().flat_map(|version| &version.segments).map(|segment| segment.id));
    Ok(segments)
}
