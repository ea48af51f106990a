//! Deleting the shares, objects and rows that no hosted matrix needs.

use std::{collections::HashSet, sync::Arc, time::Duration};

use futures_util::future::join_all;
use tokio::time::{sleep, timeout};

use super::{placement_key, rows_object, sketch_object};
use crate::{
    engine::hosted::{SegmentId, ShareName, Version},
    protocol::{problem::Problem, report::from_json},
    server::{
        coordinator::{Coordinator, Replica, link::TileName},
        store::{self, HostedRow},
    },
};

/// A share goes when two sweeps in a row find it unneeded, so that queries under way can finish.
const PAUSE: Duration = Duration::from_secs(2);
/// While nothing is hosted, a worker that holds nothing is asked only this often.
const IDLE_LISTING: Duration = Duration::from_secs(300);
/// What one sweep spends on one worker's deletions. The next goes on with the rest.
const DELETING_TIME: Duration = Duration::from_secs(2);
const DELETIONS_AT_ONCE: usize = 8;
/// A change is written just before its matrix, and a recipient just before its version.
const LEAST_ORPHAN_AGE: Duration = Duration::from_secs(600);

impl Coordinator {
    /// Keeps what is known of the workers' shares current, and deletes unneeded ones, for ever.
    pub(crate) async fn sweep_shares(self: &Arc<Self>) {
        let mut doomed = HashSet::new();
        let mut is_hosting = false;
        loop {
            // Not waited for, so that a slow worker delays no other's deletions.
            self.survey(move |replica| is_hosting || may_hold_something(replica));
            match self.sweep_once(&doomed).await {
                Ok(swept) => (doomed, is_hosting) = swept,
                Err(problem) => tracing::debug!(%problem, "cannot sweep shares"),
            }
            if let Err(error) = self.sweep_tiles().await {
                tracing::debug!(error = error.to_string(), "cannot sweep tiles");
            }
            sleep(PAUSE).await;
        }
    }

    /// Gives the segments that were found unneeded, and whether anything is hosted.
    async fn sweep_once(&self, doomed: &HashSet<SegmentId>) -> Result<(HashSet<SegmentId>, bool), Problem> {
        // A segment is in the database before its first share leaves, so the shares are read first.
        let domains = self.pool.domains();
        let replicas = domains.iter().flat_map(|domain| &domain.replicas);
        let held: Vec<_> =
            replicas.filter_map(|replica| Some((replica, replica.listing.inventory().ok()?))).collect();
        let rows = self.db.all_hosted().await?;
        let mut needed = segments_of(&rows)?;
        // A job sees one version whole, so it keeps its shares, unless a refresh has called them in.
        let placements: HashSet<_> = needed.iter().map(|segment| segment.placement).collect();
        if !rows.is_empty() {
            let pinned = self.pinned_segments(None).await?.into_iter();
            needed.extend(pinned.filter(|id| placements.contains(&id.placement)));
        }
        self.hosts.sketches.retain(|segment, _| needed.contains(segment));
        let ids: HashSet<_> = rows.iter().map(|row| &row.id).collect();
        self.hosts
            .opened
            .lock()
            .unwrap()
            .retain(|id, matrix| ids.contains(id) || Arc::strong_count(matrix) > 1);
        self.metrics.hosted_matrices.set(rows.len() as i64);

        let mut unneeded = HashSet::new();
        let mut deletions = Vec::new();
        for (replica, inventory) in held {
            let mut names: Vec<_> =
                inventory.names().filter(|name| !needed.contains(&name.segment)).copied().collect();
            unneeded.extend(names.iter().map(|name| name.segment));
            names.retain(|name| doomed.contains(&name.segment));
            deletions.push(timeout(DELETING_TIME, self.delete_shares(replica, names)));
        }
        join_all(deletions).await;
        Ok((unneeded, !rows.is_empty()))
    }

    /// Deletes the left sides that a job's coordinator left behind: those older than every running job.
    /// Also those that a worker brought along when it registered, perhaps from another domain. Where
    /// clocks disagree, one in use may go too, and is then sent again.
    async fn sweep_tiles(&self) -> store::Result<()> {
        let domains = self.pool.domains();
        let replicas = domains.iter().flat_map(|domain| domain.healthy());
        let mut kept: Vec<_> = replicas.map(|replica| (replica, replica.listing.tiles())).collect();
        kept.retain(|(_, tiles)| !tiles.is_empty());
        if kept.is_empty() {
            return Ok(());
        }
        let oldest_job = self.db.oldest_running_job().await?;
        let delete = async |(replica, tiles): (&Arc<Replica>, Vec<TileName>)| {
            let in_use_since = oldest_job.map(|start| start.max(replica.row.created_at));
            for tile in tiles.iter().filter(|tile| in_use_since.is_none_or(|start| tile.made_at < start)) {
                replica.delete_share(&tile.spelt(self.blobs.installation())).await;
            }
        };
        let _ = timeout(DELETING_TIME, join_all(kept.into_iter().map(delete))).await;
        Ok(())
    }

    /// Those that running jobs multiply, of one matrix or of all.
    pub(super) async fn pinned_segments(&self, id: Option<&str>) -> Result<Vec<SegmentId>, Problem> {
        let mut pinned = Vec::new();
        for segments in self.db.pinned_segments(id).await? {
            pinned.extend(from_json::<Vec<SegmentId>>(&segments)?);
        }
        Ok(pinned)
    }

    async fn delete_shares(&self, replica: &Replica, names: Vec<ShareName>) {
        for batch in names.chunks(DELETIONS_AT_ONCE) {
            join_all(batch.iter().map(|&name| self.delete_share(replica, name))).await;
        }
    }

    async fn delete_share(&self, replica: &Replica, name: ShareName) {
        if replica.delete_share(&name.spelt(self.blobs.installation())).await {
            replica.listing.note_gone(&name);
        }
    }

    pub(super) async fn discard_segments(&self, segments: Vec<SegmentId>) {
        for segment in segments {
            for name in [rows_object(segment), sketch_object(segment)] {
                self.blobs.discard(&name).await;
            }
        }
    }

    /// Removes the rows that hosting is done with, and gives the names of the objects that it needs.
    pub(in crate::server::coordinator) async fn tidy_hosted(&self) -> Result<Vec<String>, Problem> {
        let before = |age: Duration| store::now() - age.as_millis() as i64;
        let orphaned_before = before(self.config.orphan_age.max(LEAST_ORPHAN_AGE));
        self.db.release_settled_uploads().await?;
        self.db.remove_old_pins().await?;
        self.db.remove_old_changes(before(self.config.retention), orphaned_before).await?;
        // In this order, so that a segment which is replaced meanwhile is among the one or the other.
        let mut needed = segments_of(&self.db.all_hosted().await?)?;
        needed.extend(self.expire_retired(before(self.config.orphan_age)).await?);
        let placements: HashSet<_> = needed.iter().map(|segment| placement_key(segment.placement)).collect();
        self.db.forget_recipients(|placement| placements.contains(placement), orphaned_before).await?;
        Ok(needed.into_iter().flat_map(|segment| [rows_object(segment), sketch_object(segment)]).collect())
    }
}

fn may_hold_something(replica: &Replica) -> bool {
    replica.listing.asked_at().is_none_or(|time| time.elapsed() > IDLE_LISTING)
        || replica.listing.is_in_doubt()
        || !replica.listing.tiles().is_empty()
        || replica.listing.inventory().is_ok_and(|held| held.names().next().is_some())
}

/// The segments that are in a version, or on their way into one.
pub(super) fn segments_of(rows: &[HostedRow]) -> Result<HashSet<SegmentId>, Problem> {
    let mut segments = HashSet::new();
    for row in rows {
        if let Some(version) = &row.version {
            segments.extend(from_json::<Version>(version)?.segments.iter().map(|segment| segment.id));
        }
        if let Some(drafts) = &row.drafts {
            segments.extend(from_json::<Vec<SegmentId>>(drafts)?);
        }
    }
    Ok(segments)
}
