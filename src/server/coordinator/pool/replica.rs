//! One worker process, and what this coordinator has seen of its health.

use std::{
    collections::VecDeque,
    sync::{
        Arc, Mutex, MutexGuard, Weak,
        atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use reqwest::header::{AUTHORIZATION, HeaderMap};
use tokio::{sync::watch, time::sleep};

use super::link::LinkError;
use crate::{
    engine::{Withdrawal, hosted::Listing},
    protocol::{
        address::{BaseUrl, NamedBy, PlainHttp},
        outbound, tls, wire,
    },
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
    pub url: BaseUrl,
    pub row: WorkerRow,
    pub(super) client: reqwest::Client,
    listing: Mutex<Listing>,
    /// Held while it is asked what it holds, and while the sweep deletes there.
    pub(super) being_listed: Arc<tokio::sync::Mutex<()>>,
    pub(super) being_swept: Arc<tokio::sync::Mutex<()>>,
    /// Why it is down. It counts as up until there is a reason.
    fault: watch::Sender<Option<String>>,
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
        let url = BaseUrl::parse(&row.url, plain)?;
        let mut headers = HeaderMap::new();
        if let Some(secret) = &row.secret {
            headers.insert(AUTHORIZATION, outbound::authorization(&secret.as_str().into())?);
        }
        let named_by = if row.key_id.is_some() { NamedBy::WorkerKey } else { NamedBy::Owner };
        let pins = row.certificate.as_deref().map(tls::pins).transpose()?;
        Ok(Self {
            id: row.id.clone(),
            client: outbound::client(&url, named_by, pins).default_headers(headers).build()?,
            url,
            listing: Mutex::new(Listing::new(row.domain.as_str().into(), uptime())),
            being_listed: Arc::default(),
            being_swept: Arc::default(),
            row,
            fault: watch::Sender::new(None),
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

    pub(super) fn probe(&self) -> impl Future<Output = reqwest::Result<reqwest::Response>> + use<> {
        self.client.get(self.url.join(wire::HEALTH_PATH)).timeout(PROBE_TIMEOUT).send()
    }

    /// Probes until the replica leaves the pool.
    pub(super) async fn watch_health(replica: Weak<Self>) {
        let mut misses = 0;
        while let Some(this) = replica.upgrade() {
            let began = Instant::now();
            let probe = this.probe().await;
            let refused = probe.as_ref().is_err_and(reqwest::Error::is_connect);
            // Only the status's number: the words after it are the worker's.
            let verdict = match probe.map(|reply| reply.status()) {
                Ok(status) if status.is_success() => Ok(()),
                Ok(status) => Err(format!("its health check replied {}", status.as_u16())),
                Err(error) => Err(outbound::root_cause(&error)),
            };
            match verdict {
                Ok(()) => {
                    misses = 0;
                    this.history.lock().unwrap().note_probe(began.elapsed());
                    if this.fault.send_replace(None).is_some() {
                        tracing::info!(domain = this.row.domain, worker = this.id, "worker is up");
                        this.pool_changes.send_replace(());
                    }
                }
                // One slow reply may be a busy moment; a refused connection is not.
                Err(_) if misses == 0 && !refused => misses = 1,
                Err(cause) => this.mark_down(&cause),
            }
            let mut fault = this.fault.subscribe();
            let was_first = this.history.lock().unwrap().probe_times.len() == 1 && this.is_up();
            drop(this);
            sleep(PROBE_WHEN_DOWN).await;
            if misses == 0 && !was_first {
                let pause = PROBE_WHEN_UP.mul_f64(rand::random_range(0.7..1.1));
                let _ = tokio::time::timeout(pause, fault.wait_for(Option::is_some)).await;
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
