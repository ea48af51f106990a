//! One piece of work on one hosted matrix, under its lease: a change, a repair, a merge or a refresh.

use std::{
    sync::{Arc, Mutex, atomic::Ordering::Relaxed},
    time::Duration,
};

use tokio::time::sleep;
use tokio_util::sync::CancellationToken;

use super::{
    form::{HostedMatrix, Snapshot},
    intake::Change,
    placing::{Activity, Placing, Upload},
    sending::Sender,
    upkeep::Due,
};
use crate::{
    engine::{
        Time,
        hosted::{Placement, Rewrite, Sizing},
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

/// How long a change may be the next in line without taking effect. A job's default is the same.
pub(super) const CHANGE_TIMEOUT: Duration = Duration::from_secs(3600);
/// Workers without room are tried this often, over about 15 s, since old shares may be on their way out.
const TRIES_WITHOUT_ROOM: u32 = 6;
const SAVE_PROGRESS: Duration = Duration::from_millis(500);

struct Work<'a> {
    coordinator: &'a Coordinator,
    snapshot: Snapshot,
    lease: &'a Lease,
    activity: &'a Mutex<Option<Activity>>,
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
        let work = async {
            let snapshot = self.find_hosted(id, None).await?;
            self.survey(|replica| replica.listing.inventory().is_err() && !replica.listing.cannot_host())
                .wait()
                .await;
            Work { coordinator: self, snapshot, lease: &lease, activity: &activity }.run().await
        };
        let outcome = tokio::select! {
            biased;
            outcome = work => outcome,
            () = self.keep_lease(&lease, &activity) => Ok(()),
            () = hand_back.cancelled() => Ok(()),
        };
        self.db.release_hosted(&lease, store::now()).await?;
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
                // Its own commit ends the lease too, and is followed by a moment's tidying.
                return sleep(SAVE_PROGRESS).await;
            }
        }
    }

    pub(super) fn sizing(&self, matrix: &HostedMatrix, placement: &Placement) -> Sizing {
        let replicas = self.hosting_domains(Some(placement)).iter().map(|domain| domain.replicas.len()).max();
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
        matrix
            .backoffs
            .lock()
            .unwrap()
            .domains
            .entry(domain.into())
            .or_default()
            .record(began, self.hosts.now());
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
            Due::Repair => self.repair().await,
            Due::Merge => self.merge().await,
            Due::Refresh => self.refresh(None).await,
        };
        coordinator.metrics.hosting_work_ended(due.name(), outcome.is_ok());
        let now = coordinator.hosts.now();
        let backoffs = &mut *snapshot.matrix.backoffs.lock().unwrap();
        match (due, &outcome) {
            (Due::Change, Ok(())) => backoffs.change = Default::default(),
            (Due::Change, Err(_)) => backoffs.change.record(began, now),
            (Due::Merge, Err(_)) => backoffs.merge.record(began, now),
            (Due::Refresh, _) => backoffs.refresh.record(began, now),
            (Due::Merge | Due::Repair, _) => {}
        }
        outcome
    }

    /// Fails the change where trying again will not help, and that counts as done.
    async fn apply_next_change(&self) -> Result<(), Problem> {
        let Self { coordinator, snapshot: Snapshot { row, matrix, .. }, .. } = self;
        let change = coordinator.db.hosted_change(&row.id, row.settled + 1).await?;
        let change = change.ok_or_else(|| Problem::internal("an accepted change is missing"))?;
        let Err(problem) = self.apply(&change).await else { return Ok(()) };

        let tries = matrix.backoffs.lock().unwrap().change.attempts(coordinator.hosts.now());
        let is_overdue = store::now() >= store::after(change.created_at.max(row.settled_at), CHANGE_TIMEOUT);
        let is_passing = problem.is(Kind::Unavailable)
            || (problem.is(Kind::TooFewHolders) && !is_overdue)
            || (problem.is(Kind::NoRoom) && tries < TRIES_WITHOUT_ROOM);
        if is_passing {
            return Err(problem);
        }
        tracing::warn!(hosted_id = row.id, problem = problem.slug(), "a change failed");
        coordinator.db.fail_change(self.lease, change.number, &to_json(&problem), store::now()).await?;
        Ok(())
    }

    async fn apply(&self, change: &ChangeRow) -> Result<(), Problem> {
        let Self { coordinator, snapshot, .. } = self;
        let most = coordinator.config.max_attempts;
        if snapshot.row.attempts > most.into() {
            return Err(Kind::TooManyAttempts.because(format!(
                "the coordinator died {most} times while placing this; it may lack the memory"
            )));
        }
        let (first_row, size, transposed) = match from_json(&change.change)? {
            Change::Refresh => return self.refresh(Some(change.number)).await,
            Change::Rows { first_row, upload, transposed } => (first_row, upload, transposed),
        };
        let placement = match &snapshot.version {
            Some(version) if coordinator.shortage(snapshot).is_none() => version.placement.clone(),
            Some(_) => return Err(self.too_few_domains()),
            None => self.new_placement()?,
        };
        let rows = first_row..first_row + if transposed { size.cols } else { size.rows };
        let rewrite =
            Rewrite::write(&snapshot.heights(), rows, coordinator.sizing(&snapshot.matrix, &placement));
        let rewrite = rewrite.ok_or_else(|| self.gap_after_failure())?;
        let id = change.upload_id.clone().ok_or_else(|| Problem::internal("a change has lost its rows"))?;
        self.place(placement, rewrite, Some(Upload { id, size, transposed }), Some(change.number)).await
    }

    async fn refresh(&self, settles: Option<i64>) -> Result<(), Problem> {
        self.snapshot.placed().map_err(|_| self.gap_after_failure())?;
        let placement = self.new_placement()?;
        let rewrite = Rewrite::refresh(
            &self.snapshot.heights(),
            self.coordinator.sizing(&self.snapshot.matrix, &placement),
        );
        self.place(placement, rewrite, None, settles).await
    }

    async fn merge(&self) -> Result<(), Problem> {
        let placement = self.snapshot.placed()?.placement.clone();
        match Rewrite::merge(
            &self.snapshot.heights(),
            self.coordinator.sizing(&self.snapshot.matrix, &placement),
        ) {
            Some(rewrite) => self.place(placement, rewrite, None, None).await,
            None => Ok(()),
        }
    }

    fn new_placement(&self) -> Result<Placement, Problem> {
        let current = self.snapshot.version.as_ref().map(|version| &version.placement);
        self.coordinator
            .holdings(&self.snapshot.matrix, None)
            .place(current)
            .ok_or_else(|| self.too_few_domains())
    }

    /// Only the failure of an earlier change can leave a gap, and its cause is the one to tell.
    fn gap_after_failure(&self) -> Problem {
        const DROPPED: &str = "; the rows that were to follow it were dropped too";
        let cause = self.snapshot.row.error.as_deref().and_then(|error| from_json::<Problem>(error).ok());
        let cause = cause.map_or("an earlier change failed".into(), |problem| problem.detail);
        Kind::InvalidRequest.because(format!("{}{DROPPED}", cause.trim_end_matches(DROPPED)))
    }

    fn too_few_domains(&self) -> Problem {
        let needed = self.snapshot.matrix.form.plan.recovery_threshold;
        Kind::TooFewHolders.because(format!(
            "fewer than {needed} of its trust domains were up, able to host and not quarantined"
        ))
    }

    async fn place(
        &self,
        placement: Placement,
        rewrite: Rewrite,
        upload: Option<Upload>,
        settles: Option<i64>,
    ) -> Result<(), Problem> {
        let Self { coordinator, snapshot, lease, activity } = self;
        Placing { coordinator, snapshot, lease, activity, placement, rewrite, upload, settles }.run().await
    }

    /// Sends each domain that lacks a share what it had, and the others nothing.
    async fn repair(&self) -> Result<(), Problem> {
        let Self { coordinator, snapshot, .. } = self;
        let (matrix, version) = (&*snapshot.matrix, snapshot.placed()?);
        let placement = &version.placement;
        let lacking = coordinator.repairs_due(matrix, version);
        let mut points: Vec<_> = lacking.iter().flat_map(|(_, points)| points).copied().collect();
        points.sort_unstable();
        points.dedup();
        // Another coordinator may have sent them since these workers were last asked.
        let domains = coordinator.hosting_domains(Some(placement));
        let suspects = domains
            .iter()
            .filter(|domain| points.iter().any(|&point| placement.domains[point] == domain.name));
        let listings: Vec<_> = suspects
            .flat_map(|domain| domain.healthy())
            .map(|replica| coordinator.list_shares(replica))
            .collect();
        futures_util::future::join_all(listings).await;

        let began = coordinator.hosts.now();
        let balanced: Vec<_> = version.segments.iter().map(|segment| (segment.id, segment.rows)).collect();
        let sender = Sender { coordinator, matrix, placement, balanced: &balanced };
        let mut repaired = std::collections::BTreeSet::new();
        let mut refused = Vec::new();
        let repairing = async {
            for (info, mut points) in coordinator.repairs_due(matrix, version) {
                points.retain(|point| !refused.contains(point));
                if points.is_empty() {
                    continue;
                }
                repaired.extend(points.iter().copied());
                let working = coordinator.sizing(matrix, placement).working_bytes_per_row * info.rows as u64;
                let _memory = coordinator.reserve_in_background(working).await;
                let segment = coordinator.load_segment(snapshot, version, info).await?;
                let refusals = sender.send(info.id, &segment, &points).await;
                matrix.repairs.fetch_add((points.len() - refusals.len()) as u64, Relaxed);
                refused.extend(refusals.into_iter().map(|(point, _)| point));
            }
            Ok(())
        };
        let outcome = repairing.await;
        repaired
            .into_iter()
            .for_each(|point| coordinator.count_against(matrix, &placement.domains[point], began));
        outcome
    }
}

impl Snapshot {
    pub(super) fn heights(&self) -> Vec<usize> {
        self.version.iter().flat_map(|version| &version.segments).map(|segment| segment.rows).collect()
    }
}
