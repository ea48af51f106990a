//! The registered workers, by trust domain: this coordinator's copy of the database's list.
//!
//! `registry` adds and removes workers, and `replica` follows each one's health. `shares` asks what they hold,
//! and `link` sends them shares. Every request to a worker goes through here, and leaves by a replica's `transport`.
//! `outbound` takes in the workers that dial out, whose transport is their `tunnels`.

mod link;
mod metering;
mod outbound;
mod registry;
mod replica;
mod shares;
mod transport;
mod tunnel;
mod tunnels;

use std::{
    collections::{BTreeMap, HashMap, HashSet},
    sync::{Arc, RwLock},
    time::{Duration, Instant},
};

use backon::Retryable;
use futures_util::TryFutureExt;
use tokio::{
    sync::{Mutex, watch},
    task::JoinHandle,
    time::timeout,
};

pub(super) use self::{
    link::{Link, Route, Tiles},
    replica::{InFlight, Rank, Replica},
};
use self::{metering::Metering, outbound::Outbound};
pub(crate) use self::{outbound::Caller, registry::NewWorker};
use super::{Metrics, availability::UNTIL_IT_WORKS};
use crate::{
    engine::{self, Tile, hosted::News},
    math::code::{self, PlanError, Recipient, Speeds},
    protocol::{
        address::PlainHttp,
        problem::{Kind, Problem},
    },
    server::store::{self, Db, QuarantineRow, WorkerRow},
};

/// How often to read the list without being woken.
const REFRESH: Duration = Duration::from_secs(9);
/// The same while the pool has outbound workers. A removed one's tunnels must close within five seconds,
/// even if the notification is lost.
const REFRESH_WITH_TUNNELS: Duration = Duration::from_secs(3);

/// One operator, cloud account or host. It is one logical worker, however many replicas it has.
pub(crate) struct Domain {
    pub name: String,
    pub replicas: Vec<Arc<Replica>>,
    pub quarantine: Option<QuarantineRow>,
}

impl Domain {
    pub(crate) fn healthy(&self) -> impl Iterator<Item = &Arc<Replica>> {
        self.replicas.iter().filter(|replica| replica.is_up())
    }

    /// To its nearest replica that is up.
    pub(super) fn round_trip(&self) -> Option<Duration> {
        self.healthy().filter_map(|replica| replica.round_trip()).min()
    }

    fn expected_wait(&self) -> f64 {
        1.0 / self.healthy().map(|replica| 1.0 / replica.expected_wait()).sum::<f64>()
    }
}

pub(crate) struct Pool {
    pub plain_http: PlainHttp,
    db: Db,
    /// How the names of this installation's shares start.
    installation: String,
    metrics: Arc<Metrics>,
    metering: Metering,
    /// Workers inside this process, which other coordinators cannot reach and so are not told of.
    local: Vec<WorkerRow>,
    domains: RwLock<Arc<[Arc<Domain>]>>,
    /// Caught lying, and not yet quarantined in the database.
    accused: RwLock<HashSet<String>>,
    changes: watch::Sender<()>,
    /// The shares that have come and gone since [`Self::take_news`].
    news: std::sync::Mutex<Vec<News>>,
    holdings_changed: watch::Sender<()>,
    /// Held while refreshing, so that an older list never replaces a newer one.
    refreshing: Mutex<()>,
    outbound: Outbound,
}

impl Pool {
    pub(super) fn new(
        db: Db,
        installation: &str,
        metrics: Arc<Metrics>,
        local: Vec<WorkerRow>,
        plain_http: PlainHttp,
    ) -> Self {
        Self {
            plain_http,
            db,
            installation: installation.into(),
            metrics,
            news: Default::default(),
            holdings_changed: watch::Sender::new(()),
            metering: Metering::default(),
            local,
            domains: RwLock::default(),
            accused: RwLock::default(),
            changes: watch::Sender::new(()),
            refreshing: Mutex::new(()),
            outbound: Outbound::new(),
        }
    }

    /// Every domain with a worker or a quarantine, by name.
    pub(crate) fn domains(&self) -> Arc<[Arc<Domain>]> {
        self.domains.read().unwrap().clone()
    }

    /// The domains that can take a share now.
    pub(crate) fn usable(&self) -> Vec<Arc<Domain>> {
        let is_usable =
            |domain: &&Arc<Domain>| !self.is_quarantined(domain) && domain.healthy().next().is_some();
        self.domains().iter().filter(is_usable).cloned().collect()
    }

    /// What has been measured of the usable domains.
    pub(crate) fn speeds(&self) -> Speeds {
        let (usable, meter) = (self.usable(), self.metering.meter());
        Speeds::of_pool(usable.iter().map(|domain| {
            (meter.speeds(&domain.name), domain.round_trip().map(|time| time.as_millis() as u32))
        }))
    }

    /// The room for shares that every usable replica was last seen to have.
    pub(super) fn least_free_bytes(&self) -> u64 {
        let usable = self.usable();
        let replicas = usable.iter().flat_map(|domain| domain.healthy());
        replicas.map(|replica| replica.listing().room().free_bytes).min().unwrap_or(0)
    }

    pub(super) fn is_quarantined(&self, domain: &Domain) -> bool {
        domain.quarantine.is_some() || self.accused.read().unwrap().contains(&domain.name)
    }

    pub(crate) fn has(&self, row: &WorkerRow) -> bool {
        self.domains().iter().flat_map(|domain| &domain.replicas).any(|replica| replica.is(row))
    }

    pub(crate) fn is_local(&self, endpoint: &str) -> bool {
        self.local.iter().any(|row| row.endpoint == endpoint)
    }

    /// Wakes when a domain may have become usable, or a replica has gone down.
    pub(super) fn changes(&self) -> watch::Receiver<()> {
        self.changes.subscribe()
    }

    pub(super) fn size(&self) -> PoolSize {
        PoolSize::of(self.domains().iter().filter(|domain| !domain.replicas.is_empty()))
    }

    pub(crate) async fn refresh(&self) -> store::Result<()> {
        let _turn = self.refreshing.lock().await;
        let (rows, quarantines) = (self.db.workers().await?, self.db.quarantines().await?);
        let before = self.domains();
        let mut known: HashMap<_, _> =
            before.iter().flat_map(|domain| &domain.replicas).map(|replica| (&replica.id, replica)).collect();

        let mut domains = BTreeMap::<String, (Vec<_>, Option<_>)>::new();
        for row in self.local.iter().cloned().chain(rows) {
            let domain = row.domain.clone();
            let is_unchanged = known.get(&row.id).is_some_and(|old| old.is(&row));
            let unchanged = is_unchanged.then(|| known.remove(&row.id)).flatten();
            if let Some(replica) = unchanged.cloned().or_else(|| self.connect(row)) {
                domains.entry(domain).or_default().0.push(replica);
            }
        }
        known.values().for_each(|replica| replica.mark_left());
        for quarantine in quarantines {
            let domain = quarantine.domain.clone();
            domains.entry(domain).or_default().1 = Some(quarantine);
        }
        *self.domains.write().unwrap() = domains
            .into_iter()
            .map(|(name, (replicas, quarantine))| Arc::new(Domain { name, replicas, quarantine }))
            .collect();
        self.changes.send_replace(());
        Ok(())
    }

    /// The rules are checked again here, since the row may date from a start with other flags.
    fn connect(&self, row: WorkerRow) -> Option<Arc<Replica>> {
        let id = row.id.clone();
        let replica = Replica::new(row, self.plain_http, self.changes.clone()).inspect_err(|error| {
            tracing::warn!(worker = id, error = format!("{error:#}"), "not using a worker")
        });
        let replica = Arc::new(replica.ok()?);
        tokio::spawn(Replica::watch_health(Arc::downgrade(&replica)));
        Some(replica)
    }

    /// Keeps the copy current, for ever.
    pub(crate) async fn follow(&self) {
        loop {
            let began = Instant::now();
            while timeout(REFRESH_WITH_TUNNELS, self.db.events.pool.notified()).await.is_err()
                && began.elapsed() < REFRESH
                && !self.has_outbound_workers()
            {}
            if let Err(error) = self.refresh().await {
                tracing::debug!(error = error.to_string(), "cannot read the list of workers");
            }
        }
    }
}

impl engine::Pool for Pool {
    type Replica = Arc<Replica>;
    type Rank = Rank;

    fn recipients(&self, _: &Tile) -> Vec<Recipient<Arc<Replica>>> {
        let (usable, meter) = (self.usable(), self.metering.meter());
        let wait = |domain: &Domain| domain.expected_wait() * meter.slowness(&domain.name);
        let mut ranked: Vec<_> = usable.into_iter().map(|domain| (wait(&domain), domain)).collect();
        drop(meter);
        ranked.sort_by(|(a, _), (b, _)| a.total_cmp(b));
        let recipient = |(_, domain): (f64, Arc<Domain>)| Recipient {
            domain: domain.name.as_str().into(),
            replicas: domain.replicas.clone(),
            point: None,
            parts: Vec::new(),
        };
        ranked.into_iter().map(recipient).collect()
    }

    fn rank(&self, replica: &Arc<Replica>) -> Option<Rank> {
        replica.rank()
    }

    fn bytes_per_second(&self) -> Option<f64> {
        self.metering.meter().bytes_per_second()
    }
}

impl Pool {
    /// The domain is out at once. The task that this gives, unless another is at it already, tells
    /// the database even if that is away now.
    pub(super) fn quarantine(self: &Arc<Self>, domain: &str, caught_in: &str) -> Option<JoinHandle<()>> {
        tracing::warn!(domain, "a domain gave a wrong answer, and is quarantined");
        self.accused.write().unwrap().insert(domain.into()).then_some(())?;
        let row = QuarantineRow { domain: domain.into(), job_id: caught_in.into(), created_at: store::now() };
        let this = self.clone();
        Some(tokio::spawn(async move {
            let record = || this.db.quarantine(&row).and_then(|()| this.refresh());
            let recorded = record.retry(UNTIL_IT_WORKS).notify(|error, _| {
                tracing::warn!(error = error.to_string(), "cannot record a quarantine yet");
            });
            let _ = recorded.await;
            this.accused.write().unwrap().remove(&row.domain);
            this.changes.send_replace(());
        }))
    }
}

/// The domains that could serve a plan, whether they are up or not.
#[derive(Clone, Copy)]
pub(super) struct PoolSize {
    pub registered: usize,
    quarantined: usize,
}

impl PoolSize {
    pub(super) fn of<'a>(domains: impl Iterator<Item = &'a Arc<Domain>> + Clone) -> Self {
        let quarantined = domains.clone().filter(|domain| domain.quarantine.is_some()).count();
        Self { registered: domains.count(), quarantined }
    }

    /// Refuses a plan of this many workers, unless the pool can serve it. Quarantined domains count against S.
    pub(super) fn check(self, request: &code::Request, workers: usize) -> Result<(), Problem> {
        let Self { registered, quarantined } = self;
        let code::Request { t, s, .. } = *request;
        let shortage = if registered < workers {
            format!("{registered} are registered; add {} more", workers - registered)
        } else if registered - quarantined + s < workers {
            format!(
                "{quarantined} of the {registered} registered are quarantined; have an admin clear them, add others"
            )
        } else {
            return Ok(());
        };
        let problem = Kind::PoolTooSmall.because(format!(
            "t = {t} and s = {s} need {workers} trust domains here, and {shortage}, or lower `t`, `s` or the partition \
             (replicas of one domain count once)"
        ));
        Err(Problem { domains_needed: Some(workers), ..problem })
    }

    /// The planner's refusal, in terms of this pool.
    pub(super) fn explain(self, request: &code::Request, error: PlanError) -> Problem {
        let shortage = match error {
            PlanError::PoolTooSmall { needed, .. } => self.check(request, needed).err(),
            _ => None,
        };
        shortage.unwrap_or_else(|| error.into())
    }
}
