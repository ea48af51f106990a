//! Claims the jobs that this coordinator has room for, and takes over abandoned ones.

use std::{
    collections::HashMap,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::Duration,
};

use tokio::{
    sync::Semaphore,
    task::{self, JoinError, JoinSet},
    time::{Instant, MissedTickBehavior, interval, sleep, timeout},
};
use tokio_util::sync::CancellationToken;
use tracing::Instrument;

use super::{Coordinator, lease, seat::Seat};
use crate::server::{
    resources::UNCOUNTED_BYTES,
    store::{self, ClaimLimits},
};

/// Jobs that wait for domains give up their slots, but only this many to a slot are kept in hand.
const PARKED_PER_SLOT: usize = 16;
/// How often to look at the queue without being woken.
const TICK: Duration = Duration::from_millis(500);
/// How long smaller jobs may pass one that does not fit in the free memory.
const PASSING_MILLIS: i64 = 60_000;
/// After the database was away, holders get this long to renew before their jobs are taken.
const GRACE: Duration = Duration::from_secs(3);

struct Running {
    job: String,
    owner: String,
    /// What it counts against the budget.
    memory: u64,
    parked: Arc<AtomicBool>,
    /// Tells the job to give its lease back.
    hand_back: CancellationToken,
}

impl Running {
    fn is_parked(&self) -> bool {
        self.parked.load(Relaxed)
    }

    /// A parked job has given its memory back.
    fn memory_held(&self) -> u64 {
        if self.is_parked() { 0 } else { self.memory }
    }
}

struct Driver {
    coordinator: Arc<Coordinator>,
    tasks: JoinSet<()>,
    running: HashMap<task::Id, Running>,
    slots: Arc<Semaphore>,
}

impl Coordinator {
    /// Runs jobs until `stop`. Those in hand then get the drain time, and the rest are put back.
    pub(crate) async fn drive(self: Arc<Self>, stop: CancellationToken) {
        let slots = Arc::new(Semaphore::new(self.config.max_running));
        let mut driver = Driver { coordinator: self, tasks: JoinSet::new(), running: HashMap::new(), slots };
        driver.work(&stop).await;

        let Driver { coordinator, mut tasks, running, .. } = driver;
        running.values().filter(|job| job.is_parked()).for_each(|job| job.hand_back.cancel());
        let mut all_ended = async || while tasks.join_next().await.is_some() {};
        if timeout(coordinator.config.drain, all_ended()).await.is_err() {
            running.values().for_each(|job| job.hand_back.cancel());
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
                    let was_limited = self.is_limited();
                    self.forget(ended);
                    // A job held back by memory alone waits for the next tick.
                    if !was_limited {
                        continue;
                    }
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
        while let Some(ended) = self.tasks.try_join_next_with_id() {
            self.forget(ended);
        }
        while self.running.len() < config.max_running * PARKED_PER_SLOT && !stop.is_cancelled() {
            let Ok(slot) = self.slots.clone().try_acquire_owned() else { break };
            let now = store::now();
            let in_jobs: u64 = self.running.values().map(Running::memory_held).sum();
            let for_transfers = if in_jobs > 0 { memory.total() / 8 } else { 0 };
            let room = ClaimLimits {
                memory: memory.free().saturating_sub(for_transfers),
                budget: memory.free() + in_jobs,
                overdue_before: now - PASSING_MILLIS,
                except_owner: self.greedy_owner(),
            };
            let Some(row) = db.claim(room, now, store::after(now, config.lease)).await? else { break };
            let bytes = Some(row.memory as u64).filter(|&bytes| bytes > UNCOUNTED_BYTES).unwrap_or(0);
            let (parked, hand_back) = (Arc::<AtomicBool>::default(), CancellationToken::new());
            let (job, owner, span) =
                (row.id.clone(), row.owner.clone(), tracing::info_span!("job", job_id = row.id));
            let seat = Seat::new(slot, memory.try_reserve(bytes), parked.clone());
            let task = self
                .tasks
                .spawn(lease::hold(coordinator.clone(), row, seat, hand_back.clone()).instrument(span));
            self.running.insert(task.id(), Running { job, owner, memory: bytes, parked, hand_back });
        }
        Ok(())
    }

    fn forget(&mut self, ended: Result<(task::Id, ()), JoinError>) {
        self.running.remove(&ended.map_or_else(|error| error.id(), |(id, ())| id));
    }

    /// Whether there may be jobs in the queue that were left for want of a slot.
    fn is_limited(&self) -> bool {
        self.running.len() >= self.coordinator.config.max_running || self.greedy_owner().is_some()
    }

    /// The client, if any, with three quarters of the slots or of the memory. The rest is kept for
    /// others, since a running job may take an hour to give its place up.
    fn greedy_owner(&self) -> Option<&str> {
        let mut held = HashMap::<&str, (usize, u64)>::new();
        for job in self.running.values() {
            let (weight, bytes) = held.entry(&job.owner).or_default();
            *weight += if job.is_parked() { 1 } else { PARKED_PER_SLOT };
            *bytes += job.memory_held();
        }
        let (all_slots, all_bytes) = (self.coordinator.config.max_running, self.coordinator.memory.total());
        let is_greedy = |(weight, bytes)| {
            weight / PARKED_PER_SLOT >= (all_slots * 3 / 4).max(1) || bytes >= all_bytes / 4 * 3
        };
        held.into_iter().find(|&(_, holding)| is_greedy(holding)).map(|(owner, _)| owner)
    }

    async fn take_over(&self) -> store::Result<()> {
        let Coordinator { config, db, .. } = &*self.coordinator;
        let now = store::now();
        for job in db.abandoned(now).await? {
            if self.running.values().any(|own| own.job == job.id) {
                continue;
            }
            // Jobs that keep dying together are spread out, so that the one that kills its
            // coordinator does not use up the others' attempts.
            let leases =
                if job.attempts < config.max_attempts.into() { (job.attempts - 1).max(0) } else { 0 };
            let delay = config.lease.mul_f64(leases as f64 * rand::random::<f64>());
            if db.requeue(&job.lease(), now, store::after(now, delay)).await? {
                tracing::warn!(job_id = job.id, attempts = job.attempts, "queued an abandoned job again");
            }
        }
        Ok(())
    }
}
