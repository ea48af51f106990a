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
    task::{self, JoinError, JoinSet},
    time::{Instant, MissedTickBehavior, interval, sleep, timeout},
};
use tokio_util::sync::CancellationToken;
use tracing::Instrument;

use super::{Coordinator, lease};
use crate::{
    resources::UNCOUNTED_BYTES,
    store::{self, Room},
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
        while self.has_slot() && !stop.is_cancelled() {
            let now = store::now();
            let for_transfers = if self.active().any(|job| job.memory > 0) { memory.total() / 8 } else { 0 };
            let room = Room {
                memory: memory.free().saturating_sub(for_transfers),
                budget: memory.total(),
                overdue_before: now - PASSING_MILLIS,
                except_owner: self.greedy_owner(),
            };
            let Some(row) = db.claim(room, now, store::after(now, config.lease)).await? else { break };
            let bytes = Some(row.memory as u64).filter(|&bytes| bytes > UNCOUNTED_BYTES).unwrap_or(0);
            let running = Running {
                job: row.id.clone(),
                owner: row.owner.clone(),
                memory: bytes,
                parked: Arc::default(),
            };
            let span = tracing::info_span!("job", job_id = row.id);
            let seat = lease::Seat { memory: memory.try_reserve(bytes), parked: running.parked.clone() };
            let job = lease::hold(coordinator.clone(), row, seat, self.hand_back.clone());
            self.running.insert(self.tasks.spawn(job.instrument(span)).id(), running);
        }
        Ok(())
    }

    fn forget(&mut self, ended: Result<(task::Id, ()), JoinError>) {
        self.running.remove(&ended.map_or_else(|error| error.id(), |(id, ())| id));
    }

    fn active(&self) -> impl Iterator<Item = &Running> {
        self.running.values().filter(|job| !job.parked.load(Relaxed))
    }

    fn has_slot(&self) -> bool {
        let slots = self.coordinator.config.max_running;
        self.active().count() < slots && self.running.len() < slots * PARKED_PER_SLOT
    }

    fn is_limited(&self) -> bool {
        !self.has_slot() || self.greedy_owner().is_some()
    }

    /// The client, if any, with three quarters of the slots or of the memory. The rest is kept for
    /// others, since a running job may take an hour to give its place up.
    fn greedy_owner(&self) -> Option<&str> {
        let mut held = HashMap::<&str, (usize, u64)>::new();
        for job in self.running.values() {
            let (weight, bytes) = held.entry(&job.owner).or_default();
            let is_parked = job.parked.load(Relaxed);
            *weight += if is_parked { 1 } else { PARKED_PER_SLOT };
            *bytes += if is_parked { 0 } else { job.memory };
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
