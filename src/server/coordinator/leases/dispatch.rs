//! Drives one queue: claims work, hands out slots and memory, and drains.

use std::{collections::HashMap, sync::Arc};

use tokio::{
    sync::{mpsc, oneshot},
    task::{self, JoinError, JoinSet},
    time::{MissedTickBehavior, interval, sleep, timeout},
};
use tokio_util::sync::CancellationToken;

use super::{
    Claim, GRACE, Leases, TICK, Tenure, Workload,
    permit::{Permit, PermitChange},
};
use crate::{
    engine::queue::{self, Next, Queue},
    server::{
        resources::{Reservation, joined, uptime},
        store,
    },
};

/// How to reach the task of a claimed piece of work.
struct Handle {
    task: task::Id,
    hand_back: CancellationToken,
    resume: Option<oneshot::Sender<Reservation>>,
}

struct Dispatcher<W> {
    leases: Arc<Leases>,
    workload: Arc<W>,
    queue: Queue,
    tasks: JoinSet<()>,
    /// By name in the queue. That has the lease's token, since work can come back before its old task ends.
    handles: HashMap<String, Handle>,
    change_sender: mpsc::UnboundedSender<(String, PermitChange)>,
    changes: mpsc::UnboundedReceiver<(String, PermitChange)>,
}

impl Leases {
    /// Runs up to `slots` pieces at once until `stop`. Those in hand then get the drain time, and the rest are
    /// put back.
    pub(in crate::server::coordinator) async fn serve<W: Workload>(
        self: &Arc<Self>,
        workload: Arc<W>,
        slots: usize,
        stop: CancellationToken,
    ) {
        let (change_sender, changes) = mpsc::unbounded_channel();
        let mut this = Dispatcher {
            queue: Queue::new(slots, self.memory.total()),
            leases: self.clone(),
            workload,
            tasks: JoinSet::new(),
            handles: HashMap::new(),
            change_sender,
            changes,
        };
        let serving = tokio::spawn(async move {
            this.work(&stop).await;
            if timeout(this.leases.drain, this.drain()).await.is_err() {
                this.handles.values().for_each(|handle| handle.hand_back.cancel());
                let _ = timeout(GRACE, this.drain()).await;
            }
        });
        joined(serving.await).await;
    }
}

impl<W: Workload> Dispatcher<W> {
    async fn work(&mut self, stop: &CancellationToken) {
        let mut tick = interval(TICK);
        tick.set_missed_tick_behavior(MissedTickBehavior::Delay);
        loop {
            tokio::select! {
                biased;
                () = stop.cancelled() => return,
                _ = tick.tick() => self.queue.look_again(),
                Some(ended) = self.tasks.join_next_with_id() => self.forget(ended),
                Some((name, change)) = self.changes.recv() => self.record(&name, change),
                () = self.workload.wakeup().notified() => self.queue.look_again(),
            }
            if let Err(error) = self.fill_slots(stop).await {
                tracing::warn!(error = error.to_string(), "cannot reach the queue");
                sleep(TICK).await;
            }
        }
    }

    /// Waits for the running work, and hands back every other.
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

    /// Parked work resumes even while the database is away.
    async fn fill_slots(&mut self, stop: &CancellationToken) -> store::Result<()> {
        let memory = self.leases.memory.clone();
        let mut outcome = Ok(());
        while !stop.is_cancelled() {
            while let Some(ended) = self.tasks.try_join_next_with_id() {
                self.forget(ended);
            }
            while let Ok((name, change)) = self.changes.try_recv() {
                self.record(&name, change);
            }
            match self.queue.next(uptime(), memory.free()) {
                None => break,
                Some(Next::Resume { job, memory: bytes }) => match memory.try_reserve(bytes) {
                    Some(reservation) => self.resume(&job, reservation),
                    // A transfer took the memory just now.
                    None => {
                        self.queue.make_ready(&job, bytes, uptime());
                        break;
                    }
                },
                Some(Next::Claim(limits)) if outcome.is_err() => self.queue.found_nothing(limits),
                Some(Next::Claim(limits)) => {
                    match self.workload.claim(&limits, self.leases.end_of_term()).await {
                        Ok(Some(claim)) => self.start(claim),
                        Ok(None) => self.queue.found_nothing(limits),
                        Err(error) => outcome = Err(error),
                    }
                }
            }
        }
        outcome
    }

    fn start(&mut self, Claim { lease, owner, memory: bytes, item }: Claim<W::Item>) {
        let memory = &self.leases.memory;
        // If a transfer took the memory just now, the work asks for it again.
        let reservation = memory.try_reserve(queue::counted(bytes)).or_else(|| memory.try_reserve(0));
        let reservation = reservation.expect("there is always room for nothing");
        let name = format!("{}.{}", lease.id, lease.token);
        self.queue.start(name.clone(), owner, reservation.bytes());

        let permit = Permit::new(name.clone(), reservation, self.change_sender.clone());
        let hand_back = CancellationToken::new();
        let tenure = Tenure::new(self.leases.clone(), lease, hand_back.clone());
        let task = self.tasks.spawn(self.workload.clone().run(item, tenure, permit)).id();
        self.handles.insert(name, Handle { task, hand_back, resume: None });
    }

    fn record(&mut self, name: &str, change: PermitChange) {
        let Some(handle) = self.handles.get_mut(name) else { return };
        match change {
            PermitChange::Parked => self.queue.park(name),
            PermitChange::Ready { memory, resume } => {
                handle.resume = Some(resume);
                self.queue.make_ready(name, memory, uptime());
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
}
