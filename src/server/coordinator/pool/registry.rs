//! Registering workers, and showing the pool.

use std::time::Duration;

use super::{Domain, Pool, Replica};
use crate::{
    math::code::Resource,
    protocol::{
        address::BaseUrl,
        api::{DomainSpeed, DomainStatus, Quarantine, Worker, timestamp},
        problem::{Kind, Problem},
    },
    server::store::{self, WorkerRow},
};

/// Bounds what one worker key can make every coordinator hold and probe.
const MAX_REPLICAS: usize = 1024;

/// A worker that its registrar may register. It holds a secret, so it has no `Debug`.
pub(crate) struct NewWorker {
    pub url: BaseUrl,
    pub domain: String,
    pub secret: Option<String>,
    pub certificate: Option<String>,
    /// The worker key that enrols it; `None` for the admin's.
    pub key_id: Option<String>,
    pub lease: Option<Duration>,
}

impl Pool {
    /// Adds the worker, or renews it.
    pub(crate) async fn register_worker(&self, worker: NewWorker) -> Result<Worker, Problem> {
        let row = worker.into_row();
        self.check_room_for(&row)?;
        let taken = || {
            Kind::WorkerTaken.because("that URL is registered in another domain; have it removed there first")
        };
        if self.is_local(&row.endpoint) {
            return Err(taken());
        }
        let (new_id, row) = (&row.id, self.db.enrol_worker(&row).await?.ok_or_else(taken)?);
        if row.id == *new_id || !self.has(&row) {
            self.db.note_visit(&row.endpoint, &row.domain, store::now()).await?;
        }
        // Renewals change nothing, and a large pool sends many.
        if !self.has(&row) {
            self.refresh().await?;
        }
        let registered = self.workers(Some(&row.domain)).into_iter().find(|worker| worker.id == row.id);
        registered.ok_or_else(|| {
            Kind::InvalidRequest.because("this coordinator cannot verify that worker; give its `certificate`")
        })
    }

    pub(super) fn check_room_for(&self, row: &WorkerRow) -> Result<(), Problem> {
        let domains = self.domains();
        let replicas =
            domains.iter().filter(|domain| domain.name == row.domain).flat_map(|domain| &domain.replicas);
        if replicas.filter(|other| other.row.url != row.url).count() >= MAX_REPLICAS {
            return Err(Kind::InvalidRequest
                .because(format!("a domain may have {MAX_REPLICAS} workers; remove some first")));
        }
        Ok(())
    }

    /// Whether a worker with one of these endpoints is in the domain. An outbound worker that moves to another
    /// domain leaves a replica behind until its lease ends, and that one does not count while it is down.
    pub(crate) fn has_any_of(&self, domain: &str, endpoints: &[String]) -> bool {
        let domains = self.domains();
        let all = || domains.iter().flat_map(|domain| &domain.replicas);
        let has_moved_on =
            |replica: &Replica| !replica.is_up() && all().any(|other| other.row.started_after(&replica.row));
        let mut own = all().filter(|replica| replica.row.domain == domain);
        own.any(|replica| endpoints.contains(&replica.row.endpoint) && !has_moved_on(replica))
    }

    /// With a `domain`, only a worker of that domain is removed.
    pub(crate) async fn remove_worker(&self, id: &str, domain: Option<&str>) -> Result<(), Problem> {
        if !self.db.delete_worker(id, domain).await? {
            return Err(Kind::NotFound.because(
                "no registered worker has this id; the list of workers gives the ids, and local ones cannot be removed",
            ));
        }
        Ok(self.refresh().await?)
    }

    /// The workers of one domain, or of all.
    pub(crate) fn workers(&self, only: Option<&str>) -> Vec<Worker> {
        let domains = self.domains();
        let domains = domains.iter().filter(|domain| only.is_none_or(|name| name == domain.name));
        domains.flat_map(|domain| describe_workers(domain)).collect()
    }

    pub(crate) fn describe_domains(&self) -> Vec<DomainStatus> {
        self.domains().iter().map(|domain| self.describe_domain(domain)).collect()
    }

    fn describe_domain(&self, domain: &Domain) -> DomainStatus {
        let speeds = self.metering.meter().speeds(&domain.name);
        let latest = |resource: Resource| speeds.as_ref()?[resource as usize].latest();
        let megabits = |resource| latest(resource).map(|bytes| bytes * 8.0 / 1e6);
        let quarantine = domain.quarantine.as_ref();
        DomainStatus {
            name: domain.name.clone(),
            workers: describe_workers(domain),
            quarantine: quarantine
                .map(|row| Quarantine { job_id: row.job_id.clone(), since: timestamp(row.created_at) }),
            speed: DomainSpeed {
                round_trip_ms: domain.round_trip().map(|time| time.as_micros() as f64 / 1000.0),
                up_mbps: megabits(Resource::Sending),
                down_mbps: megabits(Resource::Receiving),
                multiplying: latest(Resource::Multiplying),
                reading: latest(Resource::Reading),
            },
        }
    }

    /// False if the domain is not quarantined.
    pub(crate) async fn clear_quarantine(&self, domain: &str) -> Result<bool, Problem> {
        let cleared = self.db.clear_quarantine(domain).await?;
        if cleared {
            self.refresh().await?;
        }
        Ok(cleared)
    }
}

impl NewWorker {
    fn into_row(self) -> WorkerRow {
        let now = store::now();
        WorkerRow {
            id: store::new_id("wrk"),
            url: self.url.as_str().into(),
            endpoint: self.url.identity(),
            domain: self.domain,
            secret: self.secret,
            certificate: self.certificate,
            key_id: self.key_id,
            created_at: now,
            expires_at: self.lease.map(|lease| store::after(now, lease)),
        }
    }
}

fn describe_workers(domain: &Domain) -> Vec<Worker> {
    domain.replicas.iter().map(|replica| describe_worker(domain, replica)).collect()
}

fn describe_worker(domain: &Domain, replica: &Replica) -> Worker {
    let fault = replica.fault();
    Worker {
        id: replica.id.clone(),
        url: replica.row.url.clone(),
        domain: domain.name.clone(),
        outbound: replica.row.is_outbound(),
        tunnels: replica.tunnels().map(|tunnels| tunnels.count().unwrap_or(0)),
        healthy: fault.is_none(),
        fault,
        quarantined: domain.quarantine.is_some(),
        pinned: replica.row.certificate.is_some(),
        in_flight: replica.in_flight(),
        created_at: timestamp(replica.row.created_at),
    }
}
