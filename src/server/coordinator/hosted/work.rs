//! One piece of work on one hosted matrix, under its lease: a change, a repair, a merge or a refresh.

use std::{
    sync::{Arc, Mutex},
    time::Duration,
};

use tokio::time::sleep;
use tokio_util::sync::CancellationToken;

use super::{
    form::{HostedMatrix, Snapshot},
    intake::Change,
    placing::{Activity, Placing, Upload},
};
use crate::{
    engine::{
        Time,
        hosted::{Due, Placement, Rewrite, SegmentId, Sizing, Version},
        queue,
    },
    protocol::{
        problem::{Kind, Problem},
        report::{from_json, to_json},
    },
    server::{
        coordinator::Coordinator,
        resources::Reservation,
        store::{self, ChangeRow, Lease},
    },
};

/// A change waits for domains that are down for as long as it takes. It fails when workers that are
/// up have kept refusing it for this long…
const REFUSED_FOR: Duration = Duration::from_secs(900);
/// …or this long, if they lack the room. Old shares may be on their way out until then.
const REFUSED_FOR_ROOM: Duration = Duration::from_secs(15);
/// The same, while the workers keep tiles: a job's default timeout.
const REFUSED_FOR_TILES: Duration = Duration::from_secs(3600);
const SAVE_PROGRESS: Duration = Duration::from_millis(500);

struct Work<'a> {
    coordinator: &'a Arc<Coordinator>,
    snapshot: Snapshot,
    lease: &'a Lease,
    activity: &'a Mutex<Option<Activity>>,
    drafts: &'a Mutex<Vec<SegmentId>>,
}

impl Coordinator {
    /// Takes the lease if it is free, and does what is due then.
    pub(super) async fn work_on(
        self: &Arc<Self>,
        id: &str,
        hand_back: &CancellationToken,
    ) -> Result<(), Problem> {
        let now = store::now();
        let Some(lease) = self.db.claim_hosted(id, now, store::after(now, self.config.lease)).await? else {
            return Ok(());
        };
        let activity = Mutex::default();
        let drafts = Mutex::default();
        let work = async {
            let snapshot = self.find_hosted(id, None).await?;
            self.trim_retired(&snapshot, now).await?;
            self.survey(|replica| replica.listing.asked_at().is_none()).wait().await;
            Work { coordinator: self, snapshot, lease: &lease, activity: &activity, drafts: &drafts }
                .run()
                .await
        };
        let outcome = tokio::select! {
            biased;
            outcome = work => outcome,
            () = self.keep_lease(&lease, &activity) => Ok(()),
            () = hand_back.cancelled() => Ok(()),
        };
        if !self.db.release_hosted(&lease, store::now()).await? && self.db.hosted(id, None).await?.is_none() {
            // It was erased, perhaps before these were written.
            self.discard_segments(drafts.into_inner().unwrap()).await;
        }
        self.db.release_settled_uploads().await?;
        self.remove_expired_uploads().await?;
        outcome
    }

    /// Returns when the matrix was erased, or another coordinator has it.
    async fn keep_lease(&self, lease: &Lease, activity: &Mutex<Option<Activity>>) {
        loop {
            sleep(SAVE_PROGRESS.min(self.config.lease / 4)).await;
            let progress = activity.lock().unwrap().as_ref().map(to_json);
            let until = store::after(store::now(), self.config.lease);
            // While the database is away the work goes on: the token still decides who may commit.
            if let Ok(false) = self.db.renew_hosted(lease, until, progress.as_deref()).await {
                // Its own commit ends the lease too, and the reply to that may be on its way.
                return sleep(SAVE_PROGRESS).await;
            }
        }
    }

    pub(super) fn sizing(&self, matrix: &HostedMatrix, placement: Option<&Placement>) -> Sizing {
        let replicas = self
            .registered_domains(placement)
            .iter()
            .map(|domain| domain.replicas.iter().filter(|replica| !replica.listing.cannot_host()).count())
            .max();
        Sizing::new(
            &matrix.codes[0],
            matrix.codes.len(),
            matrix.form.cols,
            replicas.unwrap_or(1),
            self.product_limits(),
        )
    }

    /// Notes that a domain needed a repair, or did not take a share.
    pub(super) fn count_against(&self, matrix: &HostedMatrix, domain: &str, began: Time) {
        matrix.upkeep.lock().unwrap().count_against(domain, began, self.hosts.now());
    }

    /// Waiting in the budget's line would hold up every request behind it. So that is done only once
    /// smaller work has had as long to pass as it has to pass a job.
    pub(super) async fn reserve_in_background(&self, bytes: u64) -> Reservation {
        let bytes = queue::counted(bytes);
        let began = self.hosts.now();
        while self.hosts.now() - began < queue::PASSING {
            if let Some(reservation) = self.memory.try_reserve(bytes) {
                return reservation;
            }
            sleep(Duration::from_millis(50)).await;
        }
        self.memory.reserve(bytes).await
    }
}

impl Work<'_> {
    async fn run(&self) -> Result<(), Problem> {
        let Self { coordinator, snapshot, .. } = self;
        let rotated_key = coordinator.key_to_rotate_to().await?;
        let Some(due) = coordinator.due(snapshot, rotated_key.as_deref()) else { return Ok(()) };
        let began = coordinator.hosts.now();
        let outcome = match due {
            Due::Change => self.apply_next_change().await,
            _ => self.do_unasked(due).await,
        };
        coordinator.metrics.hosting_work_ended(due.name(), outcome.is_ok());
        snapshot.matrix.upkeep.lock().unwrap().record(due, outcome.is_ok(), began, coordinator.hosts.now());
        outcome
    }

    /// Work that keeps killing its coordinator must not be tried for ever. A pending change is the
    /// likelier cause, so work that comes before it gets twice the attempts.
    fn check_attempts(&self, due: Due) -> Result<(), Problem> {
        let is_spared = due != Due::Change && self.snapshot.row.has_pending_changes();
        let most = self.coordinator.config.max_attempts.saturating_mul(if is_spared { 2 } else { 1 });
        if self.snapshot.row.attempts <= most.into() {
            return Ok(());
        }
        Err(Kind::TooManyAttempts
            .because(format!("the coordinator died {most} times while placing this; it may lack the memory")))
    }

    async fn do_unasked(&self, due: Due) -> Result<(), Problem> {
        let Self { coordinator, snapshot, .. } = self;
        let began = coordinator.hosts.now();
        let work = async {
            self.check_attempts(due)?;
            match due {
                Due::Merge => self.merge().await,
                Due::Refresh => self.refresh(None).await,
                _ => coordinator.repair(snapshot).await,
            }
        };
        let holdings = coordinator.holdings(&snapshot.matrix, None);
        let outcome = work.await;
        // A domain that keeps bringing on refreshes gives way to a spare in the end.
        for domain in holdings
            .with_anothers_share(&snapshot.placed()?.placement)
            .into_iter()
            .filter(|_| due == Due::Refresh)
        {
            coordinator.count_against(&snapshot.matrix, domain, began);
        }
        if let Err(problem) = &outcome
            && (problem.is(Kind::DamagedData) || problem.is(Kind::TooManyAttempts))
        {
            snapshot.matrix.upkeep.lock().unwrap().rest(due, coordinator.hosts.now());
            coordinator.db.note_hosted_error(self.lease, &to_json(problem)).await?;
        }
        outcome
    }

    /// Fails the change where trying again will not help, and that counts as done.
    async fn apply_next_change(&self) -> Result<(), Problem> {
        let Self { coordinator, snapshot: Snapshot { row, matrix, .. }, lease, .. } = self;
        let db = &coordinator.db;
        let change = db.hosted_change(&row.id, row.settled + 1).await?;
        let change = change.ok_or_else(|| Problem::internal("an accepted change is missing"))?;
        if change.error.is_some() {
            db.set_change_error(lease, change.number, None).await?;
        }
        let Err(problem) = self.apply(&change).await else { return Ok(()) };

        let refused_for =
            || matrix.upkeep.lock().unwrap().note_refusal(change.number, coordinator.hosts.now());
        let is_passing = problem.is(Kind::Unavailable)
            || (problem.is(Kind::TooFewHolders) && refused_for() < REFUSED_FOR)
            || (problem.is(Kind::NoRoom)
                && (self.jobs_hold_room().await? || refused_for() < self.patience_for_room()));
        if is_passing {
            return Err(problem);
        }
        tracing::warn!(hosted_id = row.id, problem = problem.slug(), "a change failed");
        db.set_change_error(lease, change.number, Some(&to_json(&problem))).await?;
        db.fail_change(lease, change.number, &to_json(&problem), store::now()).await?;
        Ok(())
    }

    /// The room that jobs' tiles take comes back by itself.
    fn patience_for_room(&self) -> Duration {
        let domains = self.coordinator.pool.domains();
        let mut replicas = domains.iter().flat_map(|domain| &domain.replicas);
        if replicas.any(|replica| !replica.listing.tiles().is_empty()) {
            REFUSED_FOR_TILES
        } else {
            REFUSED_FOR_ROOM
        }
    }

    /// Whether the workers keep replaced segments for a job that is still running.
    async fn jobs_hold_room(&self) -> Result<bool, Problem> {
        let in_effect = self.snapshot.segments();
        let pinned = self.coordinator.pinned_segments(Some(&self.snapshot.row.id)).await?;
        Ok(pinned.iter().any(|&id| in_effect.iter().all(|segment| segment.id != id)))
    }

    async fn apply(&self, change: &ChangeRow) -> Result<(), Problem> {
        let snapshot = &self.snapshot;
        self.check_attempts(Due::Change)?;
        // A later change must not pass for the whole of a matrix whose first rows failed.
        if snapshot.version.is_none() && change.number > 1 {
            return Err(self.gap_after_failure());
        }
        let (first_row, size, transposed) = match from_json(&change.change)? {
            Change::Refresh => return self.refresh(Some(change.number)).await,
            Change::Rows { first_row, upload, transposed } => (first_row, upload, transposed),
        };
        let placement = match &snapshot.version {
            Some(version) => version.placement.clone(),
            None => self.new_placement()?,
        };
        let rows = first_row..first_row + if transposed { size.cols } else { size.rows };
        let rewrite = Rewrite::write(&self.heights(), rows, self.sizing(&placement));
        let rewrite = rewrite.ok_or_else(|| self.gap_after_failure())?;
        let id = change.upload_id.clone().ok_or_else(|| Problem::internal("a change has lost its rows"))?;
        self.place(placement, rewrite, Some(Upload { id, size, transposed }), Some(change.number)).await
    }

    async fn refresh(&self, settles: Option<i64>) -> Result<(), Problem> {
        let placement = self.new_placement()?;
        let rewrite = Rewrite::refresh(&self.heights(), self.sizing(&placement));
        self.place(placement, rewrite, None, settles).await
    }

    async fn merge(&self) -> Result<(), Problem> {
        let placement = self.snapshot.placed()?.placement.clone();
        match Rewrite::merge(&self.heights(), self.sizing(&placement)) {
            Some(rewrite) => self.place(placement, rewrite, None, None).await,
            None => Ok(()),
        }
    }

    fn heights(&self) -> Vec<usize> {
        self.snapshot.version.as_ref().map(Version::heights).unwrap_or_default()
    }

    fn sizing(&self, placement: &Placement) -> Sizing {
        self.coordinator.sizing(&self.snapshot.matrix, Some(placement))
    }

    fn new_placement(&self) -> Result<Placement, Problem> {
        let current = self.snapshot.version.as_ref().map(|version| &version.placement);
        self.coordinator
            .holdings(&self.snapshot.matrix, None)
            .place(current)
            .ok_or_else(|| Kind::Unavailable.because("too few trust domains are up"))
    }

    /// Only the failure of an earlier change can leave a gap, and its cause is the one to tell.
    fn gap_after_failure(&self) -> Problem {
        const DROPPED: &str = "; the rows that were to follow it were dropped too";
        let cause = self.snapshot.row.error.as_deref().and_then(|error| from_json::<Problem>(error).ok());
        let cause = cause.map_or("an earlier change failed".into(), |problem| problem.detail);
        Kind::InvalidRequest.because(format!("{}{DROPPED}", cause.trim_end_matches(DROPPED)))
    }

    async fn place(
        &self,
        placement: Placement,
        rewrite: Rewrite,
        upload: Option<Upload>,
        settles: Option<i64>,
    ) -> Result<(), Problem> {
        let Self { coordinator, snapshot, lease, activity, drafts } = self;
        Placing { coordinator, snapshot, lease, activity, drafts, placement, rewrite, upload, settles }
            .run()
            .await
    }
}
