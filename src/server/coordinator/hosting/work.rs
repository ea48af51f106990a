//! Drives the engine's work on one hosted matrix, under its lease, and stores the outcome.

use std::sync::{Arc, Mutex, atomic::Ordering::Relaxed};

use backon::Retryable;
use futures_util::{
    FutureExt, StreamExt,
    future::{BoxFuture, join_all},
    stream::FuturesUnordered,
};
use tokio::sync::Notify;
use tokio_util::sync::CancellationToken;
use tracing::Instrument;

use super::{Hosting, Snapshot, changes::StoredChange, placement_key, segments::Materials};
use crate::{
    engine::{
        hosted::{
            Due, Lane, Refusal, SegmentId, SegmentInfo, Version, Work,
            timing::SHORTEST_PAUSE,
            work::{Action, Cause, Change, Event, Obstacle, Outcome, Progress},
        },
        queue::{self, ClaimLimits},
    },
    protocol::{
        problem::{Kind, Problem},
        report::{from_json, to_json},
    },
    server::{
        coordinator::{
            availability::UNTIL_IT_WORKS,
            leases::{Claim, Leases, Permit, Tenure, Workload},
            pool::{Link, Replica, Route},
        },
        resources::{Reservation, blocking, sleep_until, uptime},
        store::{self, ChangeRow, Lease, Millis, NewVersion},
    },
};

type Worker = Arc<Replica>;

/// The work of one lane.
struct LaneWork(Arc<Hosting>, Lane);

/// One piece of work, from the reading of its matrix on.
struct Run<'a> {
    hosting: &'a Hosting,
    lease: &'a Lease,
    snapshot: Snapshot,
    /// The first pending change.
    change: Option<ChangeRow>,
    materials: tokio::sync::Mutex<Materials>,
    memory: Mutex<Option<Reservation>>,
    drafts: Mutex<Vec<SegmentId>>,
    /// The last fault on the coordinator's own side.
    fault: Mutex<Option<Problem>>,
}

impl Workload for LaneWork {
    type Item = ();

    fn wakeup(&self) -> &Notify {
        &self.0.state.lanes[self.1 as usize]
    }

    async fn claim(&self, limits: &ClaimLimits, until: Millis) -> store::Result<Option<Claim<()>>> {
        let Self(hosting, lane) = self;
        while let Some(id) =
            hosting.with_keeper(|keeper| keeper.next_work(*lane, &limits.except_owners, uptime()))
        {
            let claimed = hosting.db.claim_hosted(&id, store::now(), until).await;
            if let Ok(Some((lease, owner))) = claimed {
                return Ok(Some(Claim { lease, owner, memory: 0, item: () }));
            }
            hosting.with_keeper(|keeper| keeper.work_ended(&id, uptime()));
            claimed?;
        }
        Ok(None)
    }

    async fn run(self: Arc<Self>, (): (), tenure: Tenure, _slot: Permit) {
        let (hosting, id) = (&self.0, &tenure.lease.id);
        let work = async {
            if let Err(problem) = hosting.work_under(&tenure).await {
                tracing::warn!(%problem, "hosting work will be tried again");
                let _ = hosting.db.release(&tenure.lease).await;
                tokio::time::sleep(SHORTEST_PAUSE).await;
            }
        };
        work.instrument(tracing::info_span!("hosted", hosted_id = id)).await;
        hosting.with_keeper(|keeper| keeper.work_ended(id, uptime()));
    }
}

impl Hosting {
    /// Does the work that is due until `stop`, and then drains.
    pub(in crate::server::coordinator) async fn serve(
        self: &Arc<Self>,
        leases: &Arc<Leases>,
        stop: CancellationToken,
    ) {
        join_all(
            Lane::ALL
                .map(|lane| leases.serve(Arc::new(LaneWork(self.clone(), lane)), Lane::SLOTS, stop.clone())),
        )
        .await;
    }

    async fn work_under(&self, tenure: &Tenure) -> Result<(), Problem> {
        let lease = &tenure.lease;
        let snapshot = self.check_key(self.find(&lease.id, None).await?).await?;
        let (row, record) = (&snapshot.row, snapshot.record.clone());
        let (mut change, mut materials) = (None, Materials::default());
        let mut next_change = None;
        if row.has_pending_changes() {
            let found = self.db.hosted_change(&row.id, row.settled + 1).await?;
            let found =
                change.insert(found.ok_or_else(|| Problem::internal("an accepted change is missing"))?);
            let stored: StoredChange = from_json(&found.change)?;
            materials.upload = stored.upload(found.upload_id.clone());
            let upload_bytes =
                materials.upload.as_ref().map_or(0, |(_, size, _)| size.matrix_size().bytes() as u64);
            next_change = Some(Change { number: found.number, edit: stored.edit(), upload_bytes });
        }
        let Some(mut work) =
            self.with_keeper(|keeper| Work::new(record, next_change, uptime(), &*self.pool, keeper))
        else {
            return Ok(self.db.release_hosted(lease, row.progress.as_deref()).await.map(drop)?);
        };

        // A pending change is the likelier cause of a death, so work that comes before it gets twice the attempts.
        let allowance = if work.due() != Due::Change && change.is_some() { 2 } else { 1 };
        let (memory, drafts, fault) = Default::default();
        let change = change.filter(|_| work.due() == Due::Change);
        let run = Run {
            hosting: self,
            lease,
            snapshot,
            change,
            materials: materials.into(),
            memory,
            drafts,
            fault,
        };
        let progress = Mutex::default();
        let working = async {
            tenure.check_attempts(allowance)?;
            Ok(run.drive(&mut work, None, &progress).await)
        };
        let outcome = match tenure.hold(working, || progress.lock().unwrap().clone()).await {
            Some(Ok(outcome)) => outcome,
            Some(Err(problem)) => run.drive(&mut work, Some(run.failure(problem)), &progress).await,
            None => {
                run.discard_drafts().await;
                return Ok(());
            }
        };
        let has_succeeded = matches!(outcome, Outcome::Commit { .. } | Outcome::Done);
        let stored = run.store(outcome).await;
        self.metrics.hosting_work_ended(work.due().name(), has_succeeded && stored.is_ok());
        stored
    }
}

impl Run<'_> {
    async fn drive(
        &self,
        work: &mut Work<Worker>,
        mut event: Option<Event<Worker>>,
        progress: &Mutex<Option<String>>,
    ) -> Outcome {
        let (hosting, mut under_way) = (self.hosting, FuturesUnordered::<BoxFuture<'_, _>>::new());
        loop {
            for action in
                hosting.with_keeper(|keeper| work.step(uptime(), &*hosting.pool, keeper, event.take()))
            {
                match action {
                    Action::Finish(outcome) => return outcome,
                    Action::Withdraw => under_way.clear(),
                    Action::Repaired(count) => {
                        _ = self.snapshot.opened.repairs.fetch_add(count as u64, Relaxed)
                    }
                    Action::Report(worker, refusal) => {
                        let (domain, failure) = (&worker.row.domain, refusal.to_string());
                        tracing::warn!(domain, worker = worker.id, failure, "share not kept");
                    }
                    action => {
                        let performing = self.perform(action, work.progress());
                        under_way.push(
                            performing
                                .map(|event| event.unwrap_or_else(|problem| self.failure(problem)))
                                .boxed(),
                        );
                    }
                }
            }
            *progress.lock().unwrap() =
                Some(work.progress()).filter(|now| now.segments > 0).as_ref().map(to_json);
            event = tokio::select! {
                Some(event) = under_way.next() => Some(event),
                () = sleep_until(work.deadline()) => None,
            };
        }
    }

    async fn perform(&self, action: Action<Worker>, progress: Progress) -> Result<Event<Worker>, Problem> {
        let Self { hosting, lease, snapshot: Snapshot { record, .. }, .. } = self;
        let Hosting { db, pool, .. } = hosting;
        match action {
            Action::Survey(domains) => pool.survey(Some(&domains)).wait().await,
            Action::Begin { drafts, memory, yields_for } => {
                if !drafts.is_empty()
                    && !db.announce_drafts(lease, &to_json(&drafts), &to_json(&progress)).await?
                {
                    return Err(Kind::Unavailable
                        .because("the matrix was erased, or another coordinator has taken the work over"));
                }
                *self.drafts.lock().unwrap() = drafts;
                let reservation = hosting.memory.reserve_yielding(queue::counted(memory), yields_for).await;
                *self.memory.lock().unwrap() = Some(reservation);
            }
            Action::FindPins => return Ok(Event::Pinned(hosting.pinned().await?)),
            Action::Delete(shares) => pool.delete_shares(shares).await,
            Action::Make { id, placement, spans } => {
                let materials = &mut *self.materials.lock().await;
                let (segment, info) = hosting.make_segment(record, (id, placement), spans, materials).await?;
                return Ok(Event::Segment(segment, info));
            }
            Action::Load(info, placement) => {
                return Ok(Event::Segment(hosting.load_segment(record, &info, &placement).await?, info));
            }
            Action::Compute(work) => return Ok(blocking(work).await),
            Action::Check { point, placement, replica } => {
                let _ = pool.list(&replica).await;
                pool.survey_newcomers(&replica.row.domain).wait().await;
                let is_admitted = self.admit(&replica, &placement_key(placement)).await?;
                return Ok(Event::Checked(point, if is_admitted { Ok(()) } else { Err(Refusal::Tainted) }));
            }
            Action::Send(name, request) => {
                let sent =
                    Link { pool, request: &request, upload_turns: None }.send(&Route::Hold(name)).await;
                let outcome = sent.map(drop).map_err(|error| match error {
                    _ if error.is_for_room() => Refusal::NoRoom,
                    _ if error.is_for_size() => Refusal::TooLarge,
                    _ => Refusal::Other(error.to_string()),
                });
                return Ok(Event::Sent(request.point(), outcome));
            }
            Action::Finish(_) | Action::Withdraw | Action::Repaired(_) | Action::Report(..) => {
                unreachable!("it takes no time")
            }
        }
        Ok(Event::Done)
    }

    /// Records the replica as a recipient of the placement, unless a worker that has ever joined its domain had been
    /// one in another. A worker that was wiped lists nothing, and may remember all.
    async fn admit(&self, replica: &Replica, placement: &str) -> store::Result<bool> {
        let (Hosting { db, pool, .. }, domain) = (self.hosting, &replica.row.domain);
        let outsiders = db.recipients_outside(placement, domain).await?;
        Ok(!outsiders.contains(&store::visit_mark(domain))
            && !pool.has_any_of(domain, &outsiders)
            && db.admit_recipient(placement, &replica.row.endpoint, domain, store::now()).await?)
    }

    fn failure(&self, problem: Problem) -> Event<Worker> {
        let obstacle = Obstacle::new(
            if problem.is(Kind::Unavailable) { Cause::Outage } else { Cause::Lasting },
            &problem.detail,
        );
        *self.fault.lock().unwrap() = Some(problem);
        Event::Failed(obstacle)
    }

    /// Ends the lease.
    async fn store(self, outcome: Outcome) -> Result<(), Problem> {
        let Self { hosting: Hosting { db, accounts, .. }, lease, change, .. } = &self;
        drop((std::mem::take(&mut *self.materials.lock().await), self.memory.lock().unwrap().take()));
        if !matches!(outcome, Outcome::Commit { .. }) {
            self.discard_drafts().await;
        }
        match outcome {
            Outcome::Commit { version, replaced } => self.commit(&version, &replaced).await?,
            Outcome::Done => return Ok(db.release(lease).await.map(drop)?),
            Outcome::Postponed(obstacle) => {
                tracing::info!(cause = obstacle.detail, "hosting work will be tried again");
                let progress = Progress { waiting_for: Some(obstacle.waiting_for()), ..Progress::default() };
                return Ok(db.release_hosted(lease, Some(&to_json(&progress))).await.map(drop)?);
            }
            Outcome::Failed(obstacle) => {
                let problem = self.problem(obstacle);
                tracing::warn!(problem = problem.slug(), "hosting work has failed");
                let error = to_json(&problem);
                let Some(change) = change else {
                    db.note_hosted_error(lease, &error).await?;
                    return Ok(db.release(lease).await.map(drop)?);
                };
                db.set_change_error(lease, change.number, Some(&error)).await?;
                db.fail_change(lease, change.number, &error).await?;
            }
        }
        if let Some(ChangeRow { number, upload_id: Some(upload), .. }) = change {
            db.release_upload(&lease.id, *number).await?;
            accounts.remove_expired_uploads(Some(upload)).await?;
        }
        Ok(())
    }

    async fn commit(&self, version: &Version, replaced: &[SegmentInfo]) -> Result<(), Problem> {
        let Self { hosting, lease, snapshot, change, .. } = self;
        let cols = snapshot.record.layout.cols();
        let mut storage_keys: Vec<_> = version.segments.iter().map(|segment| &*segment.storage_key).collect();
        storage_keys.sort_unstable();
        storage_keys.dedup();
        let new = NewVersion {
            json: &to_json(version),
            rows: version.rows() as u64,
            bytes: version.segments.iter().map(|segment| segment.stored_bytes(cols)).sum(),
            storage_keys,
            settles: change.as_ref().map(|change| change.number),
        };
        let commit = || async {
            // An earlier holder may have died while it was failing the change.
            if let Some(change) = change.as_ref().filter(|change| change.error.is_some()) {
                hosting.db.set_change_error(lease, change.number, None).await?;
            }
            hosting.retire(&lease.id, replaced, cols).await?;
            Ok::<_, store::StoreError>((store::now(), hosting.db.commit_hosted(lease, &new).await?))
        };
        match commit.retry(UNTIL_IT_WORKS).await? {
            (time, true) => hosting.trim_retired(snapshot, version, replaced, time).await,
            // A commit whose reply was lost looks like a lost lease, so the drafts go only with their matrix.
            _ if hosting.db.hosted(&lease.id, None).await?.is_none() => {
                self.discard_drafts().await;
                Ok(())
            }
            _ => Ok(()),
        }
    }

    async fn discard_drafts(&self) {
        let drafts = std::mem::take(&mut *self.drafts.lock().unwrap());
        self.hosting.discard_segments(&drafts).await;
    }

    fn problem(&self, Obstacle { cause, detail }: Obstacle) -> Problem {
        const DROPPED: &str = "; the rows that were to follow it were dropped too";
        match cause {
            Cause::NoRoom
            | Cause::ContestedRoom
            | Cause::AwaitedRoom
            | Cause::AwaitedQueries
            | Cause::AwaitedWorker => Kind::NoRoom.because(detail),
            Cause::TooLarge => Kind::TooLarge.because(detail),
            Cause::Refused => Kind::TooFewHolders.because(detail),
            Cause::Outage | Cause::Lasting => {
                self.fault.lock().unwrap().take().unwrap_or_else(|| Problem::internal(detail))
            }
            // Only the failure of an earlier change can leave a gap, and its cause is the one to tell.
            Cause::Gap => {
                let earlier =
                    self.snapshot.row.error.as_deref().and_then(|error| from_json::<Problem>(error).ok());
                let earlier = earlier.map_or(detail, |problem| problem.detail);
                Kind::InvalidRequest.because(format!("{}{DROPPED}", earlier.trim_end_matches(DROPPED)))
            }
        }
    }
}
