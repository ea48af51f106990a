//! Claims the jobs that this coordinator has room for, and takes over abandoned ones.

use std::{collections::HashMap, sync::Arc, time::Duration};

use tokio::{
    task::{self, JoinSet},
    time::{Instant, MissedTickBehavior, interval, sleep, timeout},
};
use tokio_util::sync::CancellationToken;
use tracing::Instrument;

use super::{Coordinator, lease};
use crate::{
    problem::Kind,
    report::{from_json, to_json},
    store::{self, Ending, JobRow, Room},
};

/// How often to look at the queue without being woken.
const TICK: Duration = Duration::from_millis(500);
/// How long smaller jobs may pass one that does not fit in the free memory.
const PASSING_MILLIS: i64 = 60_000;
/// After the database was away, holders get this long to renew before their jobs are taken.
const GRACE: Duration = Duration::from_secs(3);

struct Running {
    job: String,
    owner: String,
    memory: u64,
}

struct Driver {
    coordinator: Arc<Coordinator>,
    tasks: JoinSet<()>,
    running: HashMap<task::Id, Running>,
    /// Tells the jobs to give their leases back.
    hand_back: CancellationToken,
}

impl Coordinator {
    /// Runs jobs until `stop`. Those in hand then get the drain time, and the rest are put back.
    pub(crate) async fn drive(self: Arc<Self>, stop: CancellationToken) {
        let hand_back = CancellationToken::new();
        let mut driver =
            Driver { coordinator: self, tasks: JoinSet::new(), running: HashMap::new(), hand_back };
        driver.work(&stop).await;

        let Driver { coordinator, mut tasks, hand_back, .. } = driver;
        let mut all_ended = async || while tasks.join_next().await.is_some() {};
        if timeout(coordinator.config.drain, all_ended()).await.is_err() {
            hand_back.cancel();
            let _ = timeout(GRACE, all_ended()).await;
        }
    }
}

impl Driver {
    async fn work(&mut self, stop: &CancellationToken) {
        let (mut tick, mut trusted_from) = (interval(TICK), Instant::now());
        tick.set_missed_tick_behavior(MissedTickBehavior::Delay);
        loop {
            let mut outcome = Ok(());
            tokio::select! {
                biased;
                () = stop.cancelled() => return,
                _ = tick.tick() => if Instant::now() >= trusted_from {
                    outcome = self.take_over().await;
                },
                Some(ended) = self.tasks.join_next_with_id() => {
                    self.running.remove(&ended.map_or_else(|error| error.id(), |(id, ())| id));
                }
                () = self.coordinator.db.events.queue.notified() => {}
            }
            if let Err(error) = outcome.and(self.claim(stop).await) {
                tracing::warn!(error = error.to_string(), "cannot reach the queue");
                sleep(TICK).await;
                trusted_from = Instant::now() + GRACE;
            }
        }
    }

    async fn claim(&mut self, stop: &CancellationToken) -> store::Result<()> {
        let coordinator = self.coordinator.clone();
        let Coordinator { config, db, memory, .. } = &*coordinator;
        // No memory is free while a job is waiting for some, so only one job at a time waits.
        while self.running.len() < config.max_running && memory.free() > 0 && !stop.is_cancelled() {
            let now = store::now();
            let for_transfers = if self.running.is_empty() { 0 } else { memory.total() / 8 };
            let room = Room {
                memory: memory.free().saturating_sub(for_transfers),
                overdue_before: now - PASSING_MILLIS,
                except_owner: self.greedy_owner(),
            };
            let Some(row) = db.claim(room, now, store::after(now, config.lease)).await? else { break };
            let running =
                Running { job: row.id.clone(), owner: row.owner.clone(), memory: row.memory as u64 };
            let (reserved, span) =
                (memory.try_reserve(running.memory), tracing::info_span!("job", job_id = row.id));
            let must_wait = reserved.is_none();
            let job = lease::hold(coordinator.clone(), row, reserved, self.hand_back.clone());
            self.running.insert(self.tasks.spawn(job.instrument(span)).id(), running);
            if must_wait {
                break;
            }
        }
        Ok(())
    }

    /// The client, if any, with three quarters of the slots or of the memory. The rest is kept for
    /// others, since a running job may take an hour to give its place up.
    fn greedy_owner(&self) -> Option<&str> {
        let mut held = HashMap::<&str, (usize, u64)>::new();
        for job in self.running.values() {
            let (slots, bytes) = held.entry(&job.owner).or_default();
            (*slots, *bytes) = (*slots + 1, *bytes + job.memory);
        }
        let (all_slots, all_bytes) = (self.coordinator.config.max_running, self.coordinator.memory.total());
        let is_greedy = |(slots, bytes)| slots >= (all_slots * 3 / 4).max(1) || bytes >= all_bytes / 4 * 3;
        held.into_iter().find(|&(_, holding)| is_greedy(holding)).map(|(owner, _)| owner)
    }

    async fn take_over(&self) -> store::Result<()> {
        let Coordinator { config, db, .. } = &*self.coordinator;
        let now = store::now();
        for job in db.abandoned(now).await? {
            if self.running.values().any(|own| own.job == job.id) {
                continue;
            }
            if job.attempts >= config.max_attempts.into() {
                self.give_up(&job).await?;
                continue;
            }
            // Jobs that keep dying together are spread out, so that the one that kills its
            // coordinator does not use up the others' attempts.
            let delay = config.lease.mul_f64((job.attempts - 1).max(0) as f64 * rand::random::<f64>());
            if db.requeue(&job.lease(), now, store::after(now, delay)).await? {
                tracing::warn!(job_id = job.id, attempts = job.attempts, "queued an abandoned job again");
            }
        }
        Ok(())
    }

    async fn give_up(&self, job: &JobRow) -> store::Result<()> {
        let coordinator = &self.coordinator;
        let problem = Kind::TooManyAttempts.because(format!(
            "the job's coordinator died or lost its database {} times; it may lack memory for this job",
            job.attempts
        ));
        let ending = Ending {
            report: &job.report,
            error: Some(&to_json(&problem)),
            keep_until: coordinator.keep_until(),
        };
        if coordinator.db.finish(&job.lease(), &ending, store::now()).await? {
            tracing::error!(job_id = job.id, "gave up on a job that was interrupted too often");
            coordinator.metrics.job_ended("failed");
            if let Ok(task) = from_json(&job.task) {
                coordinator.discard_inputs(&task).await;
            }
        }
        Ok(())
    }
}
