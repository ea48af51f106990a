//! One worker process, and what this coordinator has seen of its health.

use std::{
    collections::VecDeque,
    sync::{
        Arc, Mutex, MutexGuard, Weak,
        atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use reqwest::{Method, Response};
use tokio::{
    sync::{Notify, watch},
    time::{sleep, timeout},
};

use super::{
    link::LinkError,
    transport::{Call, CallError, Transport},
    tunnel::Loss,
    tunnels::Tunnels,
};
use crate::{
    engine::{Withdrawal, hosted::Listing},
    protocol::{address::PlainHttp, wire},
    server::{resources::uptime, store::WorkerRow},
};

const PROBE_WHEN_UP: Duration = Duration::from_secs(5);
const PROBE_WHEN_DOWN: Duration = Duration::from_millis(500);
const PROBE_TIMEOUT: Duration = Duration::from_secs(3);
/// The round trip is the least of this many probes. A first one has a handshake in it, and others wait
/// behind shares.
const PROBES_KEPT: usize = 12;
/// A replica that failed a share is passed over for this long, where there is a choice.
const SUSPICION: Duration = Duration::from_secs(30);

pub(crate) struct Replica {
    pub id: String,
    pub row: WorkerRow,
    transport: Transport,
    listing: Mutex<Listing>,
    /// Held while it is asked what it holds, and while the sweep deletes there.
    pub(super) being_listed: Arc<tokio::sync::Mutex<()>>,
    pub(super) being_swept: Arc<tokio::sync::Mutex<()>>,
    /// Why it is down. An inbound replica counts as up until there is a reason.
    fault: watch::Sender<Option<String>>,
    /// Ends the pause before the next probe.
    probe_wanted: Arc<Notify>,
    pool_changes: watch::Sender<()>,
    in_flight: AtomicUsize,
    has_left: AtomicBool,
    history: Mutex<History>,
}

#[derive(Default)]
struct History {
    failed_at: Option<Instant>,
    used_at: Option<Instant>,
    /// How often its recent answers came too late or not at all, from 0 to 1.
    lateness: f64,
    probe_times: VecDeque<Duration>,
}

impl Replica {
    pub(crate) fn new(
        row: WorkerRow,
        plain: PlainHttp,
        pool_changes: watch::Sender<()>,
    ) -> anyhow::Result<Self> {
        Ok(Self {
            id: row.id.clone(),
            transport: Transport::new(&row, plain)?,
            fault: watch::Sender::new(row.is_outbound().then(|| Loss::Unseen.to_string())),
            probe_wanted: Arc::default(),
            listing: Mutex::new(Listing::new(row.domain.as_str().into(), uptime())),
            being_listed: Arc::default(),
            being_swept: Arc::default(),
            row,
            pool_changes,
            in_flight: AtomicUsize::new(0),
            has_left: AtomicBool::new(false),
            history: Mutex::default(),
        })
    }

    /// Whether the row is this worker's, and nothing about reaching it has changed.
    pub(super) fn is(&self, row: &WorkerRow) -> bool {
        let own = &self.row;
        (&own.id, &own.url, &own.secret, &own.certificate)
            == (&row.id, &row.url, &row.secret, &row.certificate)
    }

    pub(super) fn listing(&self) -> MutexGuard<'_, Listing> {
        self.listing.lock().unwrap()
    }

    pub(crate) fn fault(&self) -> Option<String> {
        self.fault.borrow().clone()
    }

    pub(crate) fn is_up(&self) -> bool {
        self.fault.borrow().is_none()
    }

    pub(crate) fn in_flight(&self) -> usize {
        self.in_flight.load(Relaxed)
    }

    /// Rounds under way still name a replica that has left the pool. Its address may by now be another
    /// domain's, so it must be sent nothing more.
    pub(super) fn has_left(&self) -> bool {
        self.has_left.load(Relaxed)
    }

    pub(super) fn mark_left(&self) {
        self.has_left.store(true, Relaxed);
        if let Some(tunnels) = self.tunnels() {
            tunnels.closing.cancel();
        }
    }

    pub(super) fn mark_down(&self, cause: &str) {
        if self.fault.send_replace(Some(cause.into())).is_none() {
            tracing::warn!(domain = self.row.domain, worker = self.id, cause, "worker is down");
            self.listing().forget(uptime());
            self.pool_changes.send_replace(());
        }
    }

    /// `None` while it is down.
    pub(crate) fn rank(&self) -> Option<Rank> {
        let history = self.history.lock().unwrap();
        self.is_up().then(|| Rank {
            is_suspected: history.failed_at.is_some_and(|time| time.elapsed() < SUSPICION),
            in_flight: self.in_flight(),
            used_at: history.used_at,
        })
    }

    /// The relative time that a share would take here. Old lateness fades, so that a worker that
    /// has recovered is tried again.
    pub(super) fn expected_wait(&self) -> f64 {
        let history = self.history.lock().unwrap();
        let idle = history.used_at.map_or(0.0, |time| time.elapsed().as_secs_f64());
        let lateness = history.lateness * (-idle / SUSPICION.as_secs_f64()).exp2();
        (1 + self.in_flight()) as f64 * (1.0 + 100.0 * lateness.powi(2))
    }

    pub(super) fn round_trip(&self) -> Option<Duration> {
        self.history.lock().unwrap().probe_times.iter().min().copied()
    }

    /// `None` for an inbound replica.
    pub(super) fn tunnels(&self) -> Option<&Tunnels> {
        self.transport.tunnels()
    }

    /// How it is connected, or why an outbound one is not, in a word.
    pub(crate) fn connection(&self) -> &'static str {
        self.tunnels().map_or("inbound", |tunnels| tunnels.count().map_or_else(Loss::name, |_| "outbound"))
    }

    pub(super) async fn send(&self, call: Call) -> Result<Response, CallError> {
        self.transport.send(call).await
    }

    pub(super) async fn probe(&self) -> Result<(), CallError> {
        let reply = timeout(PROBE_TIMEOUT, self.send(Call::new(Method::GET, wire::HEALTH_PATH))).await;
        match reply.map_err(|_| CallError::Broken("its health check timed out".into()))??.status() {
            status if status.is_success() => Ok(()),
            // Only the status's number: the words after it are the worker's.
            status => Err(CallError::Broken(format!("its health check replied {}", status.as_u16()))),
        }
    }

    pub(super) fn probe_soon(&self) {
        self.probe_wanted.notify_one();
    }

    /// Probes until the replica leaves the pool.
    pub(super) async fn watch_health(replica: Weak<Self>) {
        let mut misses = 0;
        while let Some(this) = replica.upgrade() {
            let began = Instant::now();
            match this.probe().await {
                Ok(()) => {
                    misses = 0;
                    this.history.lock().unwrap().note_probe(began.elapsed());
                    if this.fault.send_replace(None).is_some() {
                        tracing::info!(domain = this.row.domain, worker = this.id, "worker is up");
                        this.pool_changes.send_replace(());
                    }
                }
                // In a tunnel, the probe's reply may be waiting behind answers.
                Err(CallError::Broken(_))
                    if this.tunnels().is_some_and(|tunnels| tunnels.has_answered_since(began)) => {}
                // One slow reply may be a busy moment; a refused connection is not.
                Err(CallError::Broken(_)) if misses == 0 => misses = 1,
                Err(cause) => this.mark_down(&cause.to_string()),
            }
            let (mut fault, wanted) = (this.fault.subscribe(), this.probe_wanted.clone());
            let was_first = this.history.lock().unwrap().probe_times.len() == 1 && this.is_up();
            drop(this);
            let pause = async {
                sleep(PROBE_WHEN_DOWN).await;
                if misses == 0 && !was_first {
                    let pause = PROBE_WHEN_UP.mul_f64(rand::random_range(0.7..1.1));
                    let _ = timeout(pause, fault.wait_for(Option::is_some)).await;
                }
            };
            tokio::select! {
                () = pause => {}
                () = wanted.notified() => {}
            }
        }
    }
}

impl PartialEq for Replica {
    fn eq(&self, other: &Self) -> bool {
        std::ptr::eq(self, other)
    }
}

/// Among replicas, the least goes first: unsuspected, then idle, then longest unused.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Rank {
    is_suspected: bool,
    in_flight: usize,
    used_at: Option<Instant>,
}

/// A request in flight at a replica, whose ending goes into the replica's history.
pub(crate) struct InFlight(Arc<Replica>);

impl InFlight {
    pub(crate) fn new(replica: Arc<Replica>) -> Self {
        replica.in_flight.fetch_add(1, Relaxed);
        replica.history.lock().unwrap().used_at = Some(Instant::now());
        Self(replica)
    }

    /// A request that was too large says nothing against the replica.
    pub(crate) fn replied<T>(self, reply: &Result<T, LinkError>) {
        if reply.as_ref().is_err_and(LinkError::is_for_size) {
            return;
        }
        let mut history = self.0.history.lock().unwrap();
        history.note_lateness(reply.is_err());
        if let Err(error) = reply
            && *error != LinkError::Withdrawn
        {
            history.failed_at = Some(Instant::now());
            tracing::warn!(
                domain = self.0.row.domain,
                worker = self.0.id,
                failure = error.to_string(),
                "share failed"
            );
        }
    }

    pub(crate) fn withdrawn(self, withdrawal: Withdrawal) {
        let mut history = self.0.history.lock().unwrap();
        history.note_lateness(true);
        if withdrawal == Withdrawal::Overdue {
            history.failed_at = Some(Instant::now());
        }
    }
}

impl Drop for InFlight {
    fn drop(&mut self) {
        self.0.in_flight.fetch_sub(1, Relaxed);
    }
}

impl History {
    fn note_probe(&mut self, time: Duration) {
        self.probe_times.truncate(PROBES_KEPT - 1);
        self.probe_times.push_front(time);
    }

    fn note_lateness(&mut self, was_late: bool) {
        self.lateness += 0.3 * (f64::from(u8::from(was_late)) - self.lateness);
    }
}
