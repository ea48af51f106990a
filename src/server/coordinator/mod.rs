//! Accepts jobs, claims them, fans their shares out, gathers the answers and stores the products.
//!
//! One job's path is `intake`, `claims`, `lease` and `run`. `product` then drives the engine, and
//! `link` talks to each worker.

mod availability;
mod cancel;
mod claims;
mod hosted;
mod intake;
mod jobs;
mod keys;
mod lease;
mod link;
mod metering;
mod metrics;
mod permit;
mod planning;
mod pool;
mod product;
mod quota;
mod record;
mod registry;
mod replica;
mod run;
mod stored;
mod sweep;
mod uploads;

use std::time::Duration;

use backon::ExponentialBuilder;
pub(crate) use hosted::{Answer, NewHostedMatrix, NewRows};
pub(crate) use intake::{Idempotency, Source, Submission};
pub(crate) use keys::ADMIN;
pub(crate) use metrics::Metrics;
pub(crate) use pool::{Domain, Pool};
pub(crate) use registry::NewWorker;
pub(crate) use replica::Replica;
pub(crate) use stored::{Settings, Stated};

use crate::{
    format::Limits,
    server::{
        resources::Budget,
        store::{self, Blobs, Db, Millis, QueueLimits},
    },
};

/// For what must be stored or recorded however long the store or the database is away.
const UNTIL_IT_WORKS: ExponentialBuilder = ExponentialBuilder::new()
    .with_min_delay(Duration::from_millis(100))
    .with_max_delay(Duration::from_secs(1))
    .without_max_times();

pub(crate) struct Config {
    pub lease: Duration,
    pub max_attempts: u32,
    pub max_running: usize,
    pub queue: QueueLimits,
    pub retention: Duration,
    pub orphan_age: Duration,
    pub drain: Duration,
    /// How long a domain may be down before a spare takes its place in a hosted matrix.
    pub replace_after: Duration,
    pub limits: Limits,
    pub max_share_bytes: u64,
    pub max_stored_bytes_per_key: Option<u64>,
    pub max_t: usize,
    pub max_s: usize,
    pub max_workers: usize,
}

pub(crate) struct Coordinator {
    pub config: Config,
    db: Db,
    blobs: Blobs,
    pub pool: Pool,
    pub memory: Budget,
    pub metrics: Metrics,
    accounts: quota::Accounts,
    planners: planning::Planners,
    hosts: hosted::Hosts,
}

impl Coordinator {
    pub(crate) fn new(config: Config, db: Db, blobs: Blobs, pool: Pool, memory: Budget) -> Self {
        Self {
            hosts: hosted::Hosts::new(memory.total()),
            config,
            db,
            blobs: blobs.keeping_copies(memory.total() / 16),
            pool,
            memory,
            metrics: Metrics::new(),
            accounts: Default::default(),
            planners: Default::default(),
        }
    }

    /// When something stored now expires.
    pub(crate) fn keep_until(&self) -> Millis {
        store::after(store::now(), self.config.retention)
    }
}
