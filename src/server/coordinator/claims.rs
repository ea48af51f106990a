//! Drives the queue: claims jobs, hands out slots and memory, and takes over abandoned jobs.

use std::{collections::HashMap, sync::Arc, time::Duration};

use tokio::{
    sync::{mpsc, oneshot},
    task::{self, JoinError, JoinSet},
    time::{Instant, MissedTickBehavior, interval, sleep, timeout},
};
use tokio_util::sync::CancellationToken;
use tracing::Instrument;

use super::{
    Coordinator, lease,
    permit::{JobPermit, PermitChange},
};
use crate::{
    engine::queue::{self, Next, Queue},
    server::{
        resources::Reservation,
        store::{self, JobRow},
    },
};

/// How often to look at the queue without being woken.
const TICK: Duration = Duration::from_millis(500);
/// After the database was away, holders get this long to renew before their jobs are taken.
const GRACE: Duration = Duration::from_secs(3);

/// How to reach a claimed job's task.
struct Handle {
    job: String,
    task: task::Id,
    /// Tells the job to give its lease back.
    hand_back: CancellationToken,
    resume: Option<oneshot::Sender<Reservation>>,
}

struct Claims {
    coordinator: Arc<Coordinator>,
    began: Instant,
    queue: Queue,
    tasks: JoinSet<()>,
    /// By name in the queue. That is the lease's, since a job can come back before its old task ends.
    handles: HashMap<String, Handle>,
    change_sender: mpsc::UnboundedSender<(String, PermitChange)>,
    changes: mpsc::UnboundedReceiver<(String, PermitChange)>,
}

impl Coordinator {
    /// Runs jobs until `stop`. Those in hand then get the drain time, and the rest are put back.
    pub(crate) async fn drive(self: Arc<Self>, stop: CancellationToken) {
        let (change_sender, changes) = mpsc::unbounded_channel();
        let mut claims = Claims {
            queue: Queue::new(self.config.max_running, self.memory.total()),
            coordinator: self,
            began: Instant::now(),
            tasks: JoinSet::new(),
            handles: HashMap::new(),
            change_sender,
            changes,
        };
        claims.work(&stop).await;
        if timeout(claims.coordinator.config.drain, claims.drain()).await.is_err() {
            claims.handles.values().for_each(|handle| handle.hand_back.cancel());
            let _ = timeout(GRACE, claims.drain()).await;
        }
    }
}

impl Claims {
    async fn work(&mut self, stop: &CancellationToken) {
        let mut trusted_from = Instant::now();
        let mut tick = interval(TICK);
        tick.set_missed_tick_behavior(MissedTickBehavior::Delay);
        loop {
            let mut outcome = Ok(());
            tokio::select! {
                biased;
                () = stop.cancelled() => return,
                _ = tick.tick() => {
                    self.queue.look_again();
                    if Instant::now() >= trusted_from {
                        outcome = self.take_over().await;
                    }
                }
                Some(ended) = self.tasks.join_next_with_id() => self.forget(ended),
                Some((name, change)) = self.changes.recv() => self.record(&name, change),
                () = self.coordinator.db.events.queue.notified() => self.queue.look_again(),
            }
            if let Err(error) = outcome.and(self.fill_slots(stop).await) {
                tracing::warn!(error = error.to_string(), "cannot reach the queue");
                sleep(TICK).await;
                trusted_from = Instant::now() + GRACE;
            }
        }
    }

    /// Waits for the running jobs, and hands back every other.
    async fn drain(&mut self) {
        loop {
            let waiting = self.handles.iter().filter(|(name, _)| !self.queue.is_running(name));
            waiting.for_each(|(_, handle)| handle.hand_back.cancel());
            tokio::select! {
                ended = self.tasks.join_next_with_id() => match ended {
                    Some(ended) => self.forget(ended),
                    None => return,
                },
                Some((name, change)) = self.changes.recv() => self.record(&name, change),
            }
        }
    }

    /// Parked jobs resume even while the database is away.
    async fn fill_slots(&mut self, stop: &CancellationToken) -> store::Result<()> {
        let coordinator = self.coordinator.clone();
        let Coordinator { config, db, memory, .. } = &*coordinator;
        let mut outcome = Ok(());
        while !stop.is_cancelled() {
            while let Some(ended) = self.tasks.try_join_next_with_id() {
                self.forget(ended);
            }
            while let Ok((name, change)) = self.changes.try_recv() {
                self.record(&name, change);
            }
            match self.queue.next(self.began.elapsed(), memory.free()) {
                None => break,
                Some(Next::Resume { job, memory: bytes }) => match memory.try_reserve(bytes) {
                    Some(reservation) => self.resume(&job, reservation),
                    // A transfer took the memory just now.
                    None => {
                        self.queue.make_ready(&job, bytes, self.began.elapsed());
                        break;
                    }
                },
                Some(Next::Claim(limits)) if outcome.is_err() => self.queue.found_nothing(limits),
                Some(Next::Claim(limits)) => {
                    let now = store::now();
                    match db.claim(&limits, now, store::after(now, config.lease)).await {
                        Ok(Some(row)) => self.start(row),
                        Ok(None) => self.queue.found_nothing(limits),
                        Err(error) => outcome = Err(error),
                    }
                }
            }
        }
        outcome
    }

    fn start(&mut self, row: JobRow) {
        let memory = &self.coordinator.memory;
        // If a transfer took the memory just now, the job asks for it again.
        let reservation =
            memory.try_reserve(queue::counted(row.memory as u64)).or_else(|| memory.try_reserve(0));
        let reservation = reservation.expect("there is always room for nothing");
        let name = store::result_name(&row.id, &row.lease().token);
        self.queue.start(name.clone(), row.owner.clone(), reservation.bytes());

        let job = row.id.clone();
        let permit = JobPermit::new(name.clone(), reservation, self.change_sender.clone());
        let hand_back = CancellationToken::new();
        let holding = lease::hold(self.coordinator.clone(), row, permit, hand_back.clone());
        let task = self.tasks.spawn(holding.instrument(tracing::info_span!("job", job_id = job))).id();
        self.handles.insert(name, Handle { job, task, hand_back, resume: None });
    }

    fn record(&mut self, name: &str, change: PermitChange) {
        let Some(handle) = self.handles.get_mut(name) else { return };
        match change {
            PermitChange::Parked => self.queue.park(name),
            PermitChange::Ready { memory, resume } => {
                handle.resume = Some(resume);
                self.queue.make_ready(name, memory, self.began.elapsed());
            }
        }
    }

    fn resume(&mut self, name: &str, reservation: Reservation) {
        if let Some(resume) = self.handles.get_mut(name).and_then(|handle| handle.resume.take()) {
            let _ = resume.send(reservation);
        }
    }

    fn forget(&mut self, ended: Result<(task::Id, ()), JoinError>) {
        let task = ended.map_or_else(|error| error.id(), |(task, ())| task);
        for (name, _) in self.handles.extract_if(|_, handle| handle.task == task) {
            self.queue.end(&name);
        }
    }

    async fn take_over(&self) -> store::Result<()> {
        let Coordinator { config, db, .. } = &*self.coordinator;
        let now = store::now();
        for job in db.abandoned(now).await? {
            if self.handles.values().any(|own| own.job == job.id) {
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
