//! Accepts jobs, claims them, fans their shares out, gathers the answers and stores the products.
//!
//! One job's path is `intake`, `driver`, `lease`, `run`, `round`, `gathering`, `delivery` and `link`.

mod availability;
mod cancel;
mod dealer;
mod delivery;
mod driver;
mod gathering;
mod handoff;
mod intake;
mod jobs;
mod keys;
mod lease;
mod link;
mod metrics;
mod pool;
mod record;
mod registry;
mod replica;
mod round;
mod run;
mod seat;
mod sweep;
mod task;
mod tiling;
mod uploads;

use std::time::Duration;

pub(crate) use intake::{Idempotency, Source, Submission};
pub(crate) use metrics::Metrics;
pub(crate) use pool::{Domain, Pool};
pub(crate) use registry::NewWorker;
pub(crate) use replica::Replica;
pub(crate) use task::{Settings, plan_for_pool};

use crate::{
    format::Limits,
    server::{
        resources::Budget,
        store::{self, Blobs, Db, Millis, QueueLimits},
    },
};

pub(crate) struct Config {
    pub lease: Duration,
    pub max_attempts: u32,
    pub max_running: usize,
    pub queue: QueueLimits,
    pub retention: Duration,
    pub orphan_age: Duration,
    pub drain: Duration,
    pub limits: Limits,
    pub max_share_bytes: u64,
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
    handoff: handoff::Handoff,
}

impl Coordinator {
    pub(crate) fn new(config: Config, db: Db, blobs: Blobs, pool: Pool, memory: Budget) -> Self {
        Self { config, db, blobs, pool, memory, metrics: Metrics::new(), handoff: Default::default() }
    }

    /// When something stored now expires.
    pub(crate) fn keep_until(&self) -> Millis {
        store::after(store::now(), self.config.retention)
    }
}
