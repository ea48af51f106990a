//! Drives the engine with real workers, threads and time.

use std::{
    collections::{HashMap, VecDeque},
    sync::Arc,
    time::Duration,
};

use futures_util::{StreamExt, stream::FuturesUnordered};
use tokio::{
    sync::{Mutex, oneshot},
    task::{JoinHandle, JoinSet},
    time::{Instant, sleep, sleep_until, timeout},
};
use tracing::Instrument;

use super::{
    Coordinator, Replica,
    link::{KeptLefts, Link, Route},
    replica::InFlight,
};
use crate::{
    engine::{
        self, Action, Event, Halt, Note, RequestId, Retries, Source, Standings, Tile, UNSPLIT_BYTES,
        Withdrawal,
    },
    math::{code::ShareRequest, matrix::Matrix},
    server::resources::{compute, is_brief, joined},
};

/// A small share that is no longer needed gets this long to finish, because cancelling it would
/// close a connection that costs more to open again than the share does to compute.
const LINGER: Duration = Duration::from_millis(100);
const LINGER_BYTES: u64 = 1 << 16;
/// How long a product's end waits for its quarantines to reach the database.
const RECORDING: Duration = Duration::from_secs(1);

/// The workers that a product runs on, and how to ask them.
pub(super) trait Workers: engine::Pool<Replica = Arc<Replica>> + Sync {
    fn route(&self, tile: &Tile, point: usize) -> Route;
}

pub(super) struct Multiplication<'a, W> {
    pub coordinator: &'a Arc<Coordinator>,
    pub workers: &'a W,
    /// The job or hosted matrix that a quarantine is recorded against.
    pub id: &'a str,
    pub on_note: &'a (dyn Fn(Note) + Sync),
}

/// What is under way. Dropping it withdraws every request.
#[derive(Default)]
struct Pending {
    ready: VecDeque<Event>,
    computations: JoinSet<Event>,
    requests: FuturesUnordered<JoinHandle<Option<Event>>>,
    withdrawals: HashMap<RequestId, oneshot::Sender<Withdrawal>>,
    quarantines: Vec<JoinHandle<()>>,
    kept: KeptLefts,
    /// By the replica's id.
    upload_turns: HashMap<String, Arc<Mutex<()>>>,
}

impl<W: Workers> Multiplication<'_, W> {
    pub(super) async fn run(
        &self,
        source: Arc<dyn Source>,
        retries: Retries,
        standings: &mut Standings,
    ) -> Result<Matrix, Halt> {
        let began = Instant::now();
        let mut product = engine::Product::new(source, retries, std::mem::take(standings), Duration::ZERO);
        let mut pool_changes = self.coordinator.pool.changes();
        let mut pending = Pending::default();
        let mut event = None;
        let outcome = loop {
            // One event at a time, so that each choice of a replica sees the load of those before.
            let actions = product.step(began.elapsed(), self.workers, Vec::from_iter(event));
            if let Some(outcome) = actions.into_iter().find_map(|action| self.perform(action, &mut pending)) {
                break outcome;
            }
            pending.kept.drop_unused();
            let deadline = product.deadline().map(|time| began + time);
            event = tokio::select! {
                biased;
                event = pending.next() => Some(event),
                _ = pool_changes.changed() => None,
                () = async { sleep_until(deadline.unwrap_or(began)).await }, if deadline.is_some() => None,
            };
        };
        *standings = product.into_standings();
        for recorded in pending.quarantines {
            let _ = timeout(RECORDING, recorded).await;
        }
        outcome
    }

    fn perform(&self, action: Action<Arc<Replica>>, pending: &mut Pending) -> Option<Result<Matrix, Halt>> {
        match action {
            Action::Send(id, tile, request) => self.send(id, &tile, request, pending),
            Action::Withdraw(id, withdrawal) => {
                if let Some(request) = pending.withdrawals.remove(&id) {
                    let _ = request.send(withdrawal);
                }
            }
            Action::Compute(work) if is_brief(work.cost()) => pending.ready.push_back(work.run()),
            Action::Compute(work) => {
                pending.computations.spawn(compute(work.cost(), || work.run()));
            }
            Action::Quarantine(domain) => {
                pending.quarantines.extend(self.coordinator.quarantine(&domain, self.id))
            }
            Action::Note(note) => {
                match &note {
                    Note::Ended { domain, ending } => {
                        self.coordinator.metrics.share_ended(domain, ending.into())
                    }
                    Note::Inconsistent => {
                        tracing::error!(
                            "right answers decoded to a wrong product; check this machine's memory"
                        );
                    }
                    _ => {}
                }
                (self.on_note)(note);
            }
            Action::Finish(outcome) => return Some(outcome),
        }
        None
    }

    fn send(&self, id: RequestId, tile: &Tile, request: ShareRequest<Arc<Replica>>, pending: &mut Pending) {
        let coordinator = self.coordinator.clone();
        let route = self.workers.route(tile, request.point());
        let in_flight = InFlight::new(request.replica().clone());
        let kept = pending.kept.for_request(&request, coordinator.blobs.installation());
        let upload_turns = (request.shape().operand_bytes() >= UNSPLIT_BYTES)
            .then(|| pending.upload_turns.entry(request.replica().id.clone()).or_default().clone());
        let (withdraw, withdrawn) = oneshot::channel();
        let exchange = async move {
            let is_small = route.bytes_exchanged(request.shape()) <= LINGER_BYTES;
            let withdrawn = async {
                let withdrawal = withdrawn.await.unwrap_or(Withdrawal::Unneeded);
                if is_small && withdrawal == Withdrawal::Unneeded {
                    sleep(LINGER).await;
                }
                withdrawal
            };
            let link = Link { coordinator: &coordinator, request: &request, upload_turns };
            let replied = async {
                match &kept {
                    Some(kept) => Box::pin(kept.send(&link)).await,
                    None => link.send(&route).await,
                }
            };
            tokio::select! {
                biased;
                reply = replied => {
                    in_flight.replied(&reply);
                    Some(Event::Replied(id, reply.map_err(Into::into)))
                }
                withdrawal = withdrawn => {
                    in_flight.withdrawn(withdrawal);
                    None
                }
            }
        };
        pending.requests.push(tokio::spawn(exchange.in_current_span()));
        pending.withdrawals.insert(id, withdraw);
    }
}

impl Pending {
    async fn next(&mut self) -> Event {
        loop {
            let event = tokio::select! {
                biased;
                // Brief work can go on for many rounds, and must not keep the thread to itself.
                () = tokio::task::consume_budget(), if !self.ready.is_empty() => self.ready.pop_front(),
                Some(computed) = self.computations.join_next() => Some(joined(computed).await),
                Some(replied) = self.requests.next() => joined(replied).await,
                else => std::future::pending().await,
            };
            if let Some(Event::Replied(id, _)) = &event {
                self.withdrawals.remove(id);
            }
            if let Some(event) = event {
                return event;
            }
        }
    }
}
