//! Taking in workers that dial out, keeping them registered, and telling them which coordinators run.

use std::{
    collections::HashMap,
    sync::{Arc, Mutex},
    time::{Duration, Instant},
};

use secrecy::ExposeSecret;
use tokio::{
    io::{AsyncRead, AsyncWrite},
    sync::watch,
    time::{sleep, timeout},
};

use super::{
    Pool, Replica,
    tunnel::{Loss, Tunnel},
};
use crate::{
    protocol::{
        problem::{Kind, Problem},
        secret,
        tunnel::{Hello, Lane, TunnelName, Welcome},
    },
    server::{
        resources::PATIENCE,
        store::{self, Enrolled, Millis, OUTBOUND_SCHEME, WorkerRow},
    },
};

/// How often a coordinator tells the others that it runs, while the pool has outbound workers.
const ANNOUNCE: Duration = Duration::from_secs(1);
/// One that has not been heard for this long has stopped, and workers stop looking for it.
const FORGET_COORDINATOR: Duration = Duration::from_secs(4);
const CHECK_LEASES: Duration = Duration::from_secs(5);
/// A domain enrols one worker at a time, with this pause, since each makes every coordinator read the pool.
const BETWEEN_ENROLMENTS: Duration = Duration::from_millis(10);
/// A domain gets no new tunnel for this long after one of its workers has flooded.
const BAR_AFTER_FLOOD: Duration = Duration::from_secs(30);

pub(super) struct Outbound {
    /// This coordinator's, for as long as its process lives.
    id: String,
    /// The note for workers: the ids of the coordinators that run.
    running: watch::Sender<String>,
    /// By domain. Only the admin makes domains, so they are few.
    gates: Mutex<HashMap<String, Arc<Gate>>>,
}

#[derive(Default)]
struct Gate {
    enrolling: tokio::sync::Mutex<()>,
    flooded_at: Mutex<Option<Instant>>,
}

impl Outbound {
    pub(super) fn new() -> Self {
        let id = secret::random_hex::<6>();
        Self { running: watch::Sender::new(id.clone()), id, gates: Mutex::default() }
    }

    fn gate(&self, domain: &str) -> Arc<Gate> {
        self.gates.lock().unwrap().entry(domain.into()).or_default().clone()
    }
}

/// A worker that asks for a tunnel, with the key that it showed and that key's domain.
pub(crate) struct Caller {
    pub hello: Hello,
    pub key_id: String,
    pub domain: String,
}

impl Caller {
    fn row(&self) -> WorkerRow {
        let Self { hello, key_id, domain } = self;
        let (identity, now) = (hello.identity.expose_secret(), store::now());
        let started_at = now - hello.uptime.as_millis() as Millis;
        WorkerRow {
            id: store::new_id("wrk"),
            url: format!("{OUTBOUND_SCHEME}{}", &secret::hash(format!("url {identity} {domain}"))[..24]),
            // The same in every domain, so that hosting knows a directory that has moved.
            endpoint: format!("{OUTBOUND_SCHEME}{}", secret::hash(format!("endpoint {identity}"))),
            domain: domain.clone(),
            // With the key in it, all of a replica's tunnels are of the one key whose revoking removes it.
            secret: Some(WorkerRow::process_mark(
                started_at,
                &secret::hash(format!("{} {key_id}", hello.process)),
            )),
            certificate: None,
            key_id: Some(key_id.clone()),
            created_at: now,
            expires_at: Some(store::after(now, hello.lease)),
        }
    }
}

/// A tunnel that may open. It is tied to one replica.
pub(crate) struct Admitted {
    pub welcome: Welcome,
    replica: Arc<Replica>,
    lease: Duration,
    gate: Arc<Gate>,
    note: watch::Receiver<String>,
}

impl Pool {
    /// Enrols the worker if it is new. `None` if it has all its tunnels to this coordinator already.
    pub(crate) async fn admit(&self, caller: Caller) -> Result<Option<Admitted>, Problem> {
        let gate = self.outbound.gate(&caller.domain);
        if gate.flooded_at.lock().unwrap().is_some_and(|time| time.elapsed() < BAR_AFTER_FLOOD) {
            return Err(Kind::RateLimited.because(
                "a worker of this domain has just sent more than it was asked for; try again shortly",
            ));
        }
        let row = caller.row();
        let replica = match self.replica_of_process(&row) {
            Some(replica) => replica,
            None => self.enrol(&gate, &row).await?,
        };
        let names = Lane::ALL.map(|lane| TunnelName { coordinator: self.outbound.id.clone(), lane });
        Ok(names.into_iter().find(|name| !caller.hello.held.contains(name)).map(|tunnel| Admitted {
            welcome: Welcome { tunnel, worker: replica.id.clone() },
            replica,
            lease: caller.hello.lease,
            gate,
            note: self.outbound.running.subscribe(),
        }))
    }

    fn replica_of_process(&self, row: &WorkerRow) -> Option<Arc<Replica>> {
        let domains = self.domains();
        let replicas = &domains.iter().find(|domain| domain.name == row.domain)?.replicas;
        replicas.iter().find(|replica| replica.row.is_process_of(row)).cloned()
    }

    async fn enrol(&self, gate: &Gate, row: &WorkerRow) -> Result<Arc<Replica>, Problem> {
        let busy = || Kind::Busy.because("this domain's workers are changing quickly; try again shortly");
        let _turn = timeout(PATIENCE, gate.enrolling.lock()).await.map_err(|_| busy())?;
        sleep(BETWEEN_ENROLMENTS).await;
        self.check_room_for(row)?;
        self.db.note_visit(&row.endpoint, &row.domain, store::now()).await?;
        match self.db.enrol_outbound_worker(row).await? {
            Enrolled::Yes => self.refresh().await?,
            Enrolled::KeyIsRevoked => return Err(Kind::Unauthorized.because("the key has been revoked")),
            Enrolled::NewerIsThere => {
                return Err(Kind::WorkerReplaced.because(
                    "a newer worker runs with a copy of this one's --data-dir, and has taken its place",
                ));
            }
        }
        self.replica_of_process(row).ok_or_else(busy)
    }

    pub(super) fn has_outbound_workers(&self) -> bool {
        self.domains().iter().flat_map(|domain| &domain.replicas).any(|replica| replica.tunnels().is_some())
    }

    /// For ever.
    pub(crate) async fn attend_outbound_workers(&self) {
        tokio::join!(self.announce(), self.note_who_runs(), self.renew_leases());
    }

    async fn announce(&self) {
        loop {
            if self.has_outbound_workers()
                && let Err(error) = self.db.announce_coordinator(&self.outbound.id).await
            {
                tracing::debug!(error = error.to_string(), "cannot tell the other coordinators of this one");
            }
            sleep(ANNOUNCE).await;
        }
    }

    async fn note_who_runs(&self) {
        loop {
            let mut ids = self.db.events.coordinators_heard_within(FORGET_COORDINATOR);
            ids.insert(self.outbound.id.clone());
            let note = Vec::from_iter(ids).join(" ");
            self.outbound.running.send_if_modified(|last| std::mem::replace(last, note) != *last);
            let _ = timeout(ANNOUNCE, self.db.events.coordinator_came.notified()).await;
        }
    }

    /// A connected worker's registration is renewed once a quarter of its lease has passed.
    async fn renew_leases(&self) {
        let mut due = HashMap::<String, Millis>::new();
        loop {
            let (domains, due_before) = (self.domains(), std::mem::take(&mut due));
            for replica in domains.iter().flat_map(|domain| &domain.replicas) {
                let Some(lease) = replica.tunnels().and_then(|tunnels| tunnels.lease()) else { continue };
                let (now, mut next) = (store::now(), due_before.get(&replica.id).copied().unwrap_or(0));
                if next <= now && self.db.renew_worker(&replica.id, now, lease).await.is_ok() {
                    next = store::after(now, lease / 4);
                }
                due.insert(replica.id.clone(), next);
            }
            sleep(CHECK_LEASES).await;
        }
    }
}

impl Admitted {
    /// Carries the replica's requests until the tunnel closes.
    pub(crate) async fn hold(self, upgraded: impl AsyncRead + AsyncWrite + Unpin) {
        let Self { welcome, replica, lease, gate, note } = self;
        let (Some(tunnels), lane) = (replica.tunnels(), welcome.tunnel.lane) else { return };
        let stopping = replica.clone();
        let on_stopping = move || stopping.mark_down(&Loss::Stopping.to_string());
        let opened = Tunnel::open(upgraded, note, tunnels.closing.child_token(), on_stopping).await;
        let Some((tunnel, running)) = opened else { return };
        let tunnel = Arc::new(tunnel);
        tunnels.add(lane, tunnel.clone(), lease);
        replica.probe_soon();

        let loss = running.await;
        tunnels.remove(lane, &tunnel, loss);
        if loss == Loss::Flooding {
            tracing::warn!(
                domain = replica.row.domain,
                worker = replica.id,
                "a worker floods, and is cut off"
            );
            *gate.flooded_at.lock().unwrap() = Some(Instant::now());
        }
        if let Err(loss) = tunnels.count() {
            replica.mark_down(&loss.to_string());
        }
    }
}
