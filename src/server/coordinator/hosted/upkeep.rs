//! Finding the hosted matrices that need work, and starting it.

use std::{collections::HashMap, sync::Arc, time::Duration};

use tokio::{
    task::{self, JoinSet},
    time::{sleep, timeout},
};
use tokio_util::sync::CancellationToken;
use tracing::Instrument;

use super::{
    form::{HostedMatrix, Snapshot},
    work::CHANGE_TIMEOUT,
};
use crate::{
    engine::hosted::{DomainState, Rewrite, SegmentInfo, Version},
    protocol::problem::Problem,
    server::{
        coordinator::Coordinator,
        store::{self, HOSTING_WORK},
    },
};

/// How often to look without being woken: while something is hosted, and while nothing is.
const TICK: Duration = Duration::from_millis(500);
const IDLE_TICK: Duration = Duration::from_secs(5);
/// The least time between two looks, however often it is woken.
const BREATHER: Duration = Duration::from_millis(5);
/// Matrices that are worked on at once, in all and for one owner. Repairs have as many again.
const MOST_AT_ONCE: usize = 4;
const MOST_FOR_ONE_OWNER: usize = 3;
/// Segments are merged before further changes, and even while a domain is away, once this many are small.
const URGENT_MERGE: usize = 8;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Due {
    /// The next accepted change.
    Change,
    Repair,
    Merge,
    /// New masks that nobody asked for.
    Refresh,
}

impl Due {
    pub(super) fn name(self) -> &'static str {
        match self {
            Self::Change => "change",
            Self::Repair => "repair",
            Self::Merge => "merge",
            Self::Refresh => "refresh",
        }
    }
}

struct Started {
    id: String,
    owner: String,
    is_repair: bool,
}

impl Coordinator {
    /// Does hosting work until `stop`. What is in hand then gets the drain time.
    pub(crate) async fn keep_hosted(self: Arc<Self>, stop: CancellationToken) {
        let mut accepted = self.db.events.watch_job(HOSTING_WORK);
        let mut surprises = self.hosts.surprises.subscribe();
        let mut pool_changes = self.pool.changes();
        let hand_back = CancellationToken::new();
        let mut tasks = JoinSet::new();
        let mut started = HashMap::<task::Id, Started>::new();
        while let Some(looked) =
            stop.run_until_cancelled(self.start_due_work(&mut tasks, &mut started, &hand_back)).await
        {
            let is_idle = looked
                .inspect_err(|problem| tracing::debug!(%problem, "cannot look for hosting work"))
                == Ok(0);
            sleep(BREATHER).await;
            tokio::select! {
                () = stop.cancelled() => {}
                Some(ended) = tasks.join_next_with_id() => {
                    started.remove(&ended.map_or_else(|error| error.id(), |(task, ())| task));
                }
                () = accepted.ended() => {}
                _ = surprises.changed(), if !is_idle => {}
                _ = pool_changes.changed(), if !is_idle => {}
                () = sleep(if is_idle { IDLE_TICK } else { TICK }) => {}
            }
        }
        let mut all_ended = async || while tasks.join_next().await.is_some() {};
        if timeout(self.config.drain, all_ended()).await.is_err() {
            hand_back.cancel();
            let _ = timeout(TICK * 4, all_ended()).await;
        }
    }

    /// Gives the number of hosted matrices.
    async fn start_due_work(
        self: &Arc<Self>,
        tasks: &mut JoinSet<()>,
        started: &mut HashMap<task::Id, Started>,
        hand_back: &CancellationToken,
    ) -> Result<usize, Problem> {
        let rows = self.db.all_hosted().await?;
        let count = rows.len();
        if count == 0 {
            return Ok(0);
        }
        self.survey(|replica| replica.listing.asked_at().is_none());
        let rotated_key = self.key_to_rotate_to().await?;
        for row in rows {
            if row.is_leased(store::now()) || started.values().any(|other| other.id == row.id) {
                continue;
            }
            let Ok(snapshot) = self.open_hosted(row).await else { continue };
            let Some(due) = self.due(&snapshot, rotated_key.as_deref()) else { continue };
            let new =
                Started { id: snapshot.row.id, owner: snapshot.row.owner, is_repair: due == Due::Repair };
            let alike = || started.values().filter(|other| other.is_repair == new.is_repair);
            if alike().count() >= MOST_AT_ONCE
                || alike().filter(|other| other.owner == new.owner).count() >= MOST_FOR_ONE_OWNER
            {
                continue;
            }
            let (this, id, hand_back) = (self.clone(), new.id.clone(), hand_back.clone());
            let work = async move {
                if let Err(problem) = this.work_on(&id, &hand_back).await {
                    tracing::warn!(%problem, work = due.name(), "hosting work will be tried again");
                    sleep(BREATHER * 20).await;
                }
            };
            let task = tasks.spawn(work.instrument(tracing::info_span!("hosted", hosted_id = new.id)));
            started.insert(task.id(), new);
        }
        Ok(count)
    }

    /// This coordinator's storage key, if no coordinator with another has started since. Otherwise
    /// two of them would each rewrite the other's segments for ever.
    pub(super) async fn key_to_rotate_to(&self) -> store::Result<Option<String>> {
        Ok(self.db.newest_storage_key().await?.filter(|newest| *newest == self.blobs.key_id()))
    }

    /// The most pressing work on this matrix that can be done now.
    pub(super) fn due(&self, snapshot: &Snapshot, rotated_key: Option<&str>) -> Option<Due> {
        let Snapshot { row, matrix, version } = snapshot;
        let now = self.hosts.now();
        let holdings = self.holdings(matrix, None);
        let (may_change, may_merge, may_refresh, compromised) = {
            let backoffs = matrix.backoffs.lock().unwrap();
            (
                backoffs.change.allows(now),
                backoffs.merge.allows(now),
                backoffs.refresh.allows(now),
                backoffs.compromised,
            )
        };
        let may_place = self.shortage(snapshot).is_none();
        let may_be_overdue = store::now() >= store::after(row.settled_at, CHANGE_TIMEOUT);
        let change =
            (row.has_pending_changes() && may_change && (may_place || may_be_overdue)).then_some(Due::Change);
        let Some(version) = version else { return change };

        let placement = &version.placement;
        let may_refresh = may_refresh && holdings.place(Some(placement)).is_some();
        if may_refresh
            && (compromised == Some(placement.id)
                || holdings.should_refresh(placement, self.config.replace_after))
        {
            return Some(Due::Refresh);
        }
        if !self.repairs_due(matrix, version).is_empty() {
            return Some(Due::Repair);
        }
        let merge = Rewrite::merge(&snapshot.heights(), self.sizing(matrix, placement))
            .filter(|_| may_merge && may_place);
        let is_whole =
            (0..placement.domains.len()).all(|point| holdings.state(version, point) == DomainState::Held);
        if merge.is_some_and(|merge| {
            merge.replaced.len() >= URGENT_MERGE || (is_whole && !row.has_pending_changes())
        }) {
            return Some(Due::Merge);
        }
        let has_old_key =
            rotated_key.is_some_and(|key| version.segments.iter().any(|segment| segment.storage_key != key));
        change.or((may_refresh && has_old_key).then_some(Due::Refresh))
    }

    /// The segments that some domains lack, with the points that are to be sent them now.
    pub(super) fn repairs_due<'a>(
        &self,
        matrix: &HostedMatrix,
        version: &'a Version,
    ) -> Vec<(&'a SegmentInfo, Vec<usize>)> {
        let placement = &version.placement;
        let holdings = self.holdings(matrix, Some(placement));
        let backoffs = matrix.backoffs.lock().unwrap();
        let may_try = |point: &usize| {
            backoffs
                .domains
                .get(&placement.domains[*point])
                .is_none_or(|backoff| backoff.allows(self.hosts.now()))
        };
        let lacking = |segment: &'a SegmentInfo| {
            (segment, Vec::from_iter(holdings.to_repair(placement, segment.id).into_iter().filter(may_try)))
        };
        version.segments.iter().map(lacking).filter(|(_, points)| !points.is_empty()).collect()
    }
}
