//! Drives the engine with real workers, threads and time.

use std::{
    collections::{HashMap, VecDeque},
    sync::Arc,
    time::Duration,
};

use futures_util::{StreamExt, stream::FuturesUnordered};
use tokio::{
    sync::{Mutex, oneshot, watch},
    task::{JoinHandle, JoinSet},
    time::{sleep, timeout},
};
use tracing::Instrument;

use super::Products;
use crate::{
    engine::{
        self, Action, Event, Halt, Note, RequestId, Retries, Rounds, Standings, Tile, UNSPLIT_BYTES,
        Withdrawal,
    },
    math::{code::ShareRequest, matrix::Matrix},
    server::{
        coordinator::pool::{InFlight, Link, Pool, Replica, Route, Tiles},
        resources::{compute, is_brief, joined, sleep_until, uptime},
    },
};

/// A small share that is no longer needed gets this long to finish, because cancelling it would
/// close a connection that costs more to open again than the share does to compute.
const LINGER: Duration = Duration::from_millis(100);
const LINGER_BYTES: u64 = 1 << 16;
/// How long a product's end waits for its quarantines to reach the database.
const RECORDING: Duration = Duration::from_secs(1);

/// The workers that a product runs on, and how to ask them.
pub(crate) trait Workers: engine::Pool<Replica = Arc<Replica>> + Sync {
    fn route(&self, tile: &Tile, request: &ShareRequest<Arc<Replica>>) -> Route;

    /// Wakes when other workers may have become able to take a share.
    fn changes(&self) -> watch::Receiver<()>;
}

impl Workers for Pool {
    fn route(&self, _: &Tile, _: &ShareRequest<Arc<Replica>>) -> Route {
        Route::Multiply
    }

    fn changes(&self) -> watch::Receiver<()> {
        self.changes()
    }
}

struct Multiplication<'a, W> {
    products: &'a Products,
    workers: &'a W,
    id: &'a str,
    on_note: &'a (dyn Fn(Note) + Sync),
}

/// What is under way. Dropping it withdraws every request.
#[derive(Default)]
struct Pending {
    ready: VecDeque<Event>,
    computations: JoinSet<Event>,
    requests: FuturesUnordered<JoinHandle<Option<Event>>>,
    withdrawals: HashMap<RequestId, oneshot::Sender<Withdrawal>>,
    quarantines: Vec<JoinHandle<()>>,
    tiles: Tiles,
    /// By the replica's id.
    upload_turns: HashMap<String, Arc<Mutex<()>>>,
}

impl Products {
    /// `id` is the job or hosted matrix that a quarantine is recorded against.
    pub(crate) async fn multiply<W: Workers>(
        &self,
        (rounds, retries): (Arc<dyn Rounds>, Retries),
        workers: &W,
        standings: &mut Standings,
        id: &str,
        on_note: &(dyn Fn(Note) + Sync),
    ) -> Result<Matrix, Halt> {
        let multiplication = Multiplication { products: self, workers, id, on_note };
        let mut product = engine::Product::new(rounds, retries, std::mem::take(standings), uptime());
        let mut changes = workers.changes();
        let mut pending = Pending::default();
        let mut event = None;
        let outcome = loop {
            // One event at a time, so that each choice of a replica sees the load of those before.
            let actions = product.step(uptime(), workers, Vec::from_iter(event));
            if let Some(outcome) =
                actions.into_iter().find_map(|action| multiplication.perform(action, &mut pending))
            {
                break outcome;
            }
            pending.tiles.drop_unused();
            event = tokio::select! {
                biased;
                event = pending.next() => Some(event),
                _ = changes.changed() => None,
                () = sleep_until(product.deadline()) => None,
            };
        };
        *standings = product.into_standings();
        for recorded in pending.quarantines {
            let _ = timeout(RECORDING, recorded).await;
        }
        outcome
    }
}

impl<W: Workers> Multiplication<'_, W> {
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
                pending.quarantines.extend(self.products.pool.quarantine(&domain, self.id))
            }
            Action::Note(note) => {
                match &note {
                    Note::Ended { domain, ending } => {
                        self.products.metrics.share_ended(domain, ending.into())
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
        let pool = self.products.pool.clone();
        let route = self.workers.route(tile, &request);
        let in_flight = InFlight::new(request.replica().clone());
        let held = pending.tiles.for_request(&request, &pool);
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
            let link = Link { pool: &pool, request: &request, upload_turns };
            let replied = async {
                match &held {
                    Some(tile) => Box::pin(tile.send(&link)).await,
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
