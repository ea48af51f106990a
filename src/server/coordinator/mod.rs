//! The coordinator, put together from parts that each own their state.
//!
//! From the top: `jobs` accepts and runs jobs, and `hosting` keeps hosted matrices and answers their queries.
//! Both work under `leases`, and multiply through `products`, which sends its requests through the `pool`.
//! `accounts` has keys, quotas and uploads. A part names only those after it, and `tests/layers.rs` checks that.

mod accounts;
mod availability;
mod config;
mod hosting;
mod housekeeping;
mod jobs;
mod leases;
mod metrics;
mod operations;
mod pool;
mod products;

use std::sync::Arc;

pub(crate) use accounts::{ADMIN, GivenMatrix, Idempotency};
pub(crate) use config::Config;
pub(crate) use hosting::{Answer, FirstRows, NewHostedMatrix, NewRows, Uses, no_such_row};
pub(crate) use jobs::Submission;
pub(crate) use metrics::Metrics;
pub(crate) use pool::{Caller, NewWorker};
pub(crate) use products::{Settings, Stated};
use tokio_util::sync::CancellationToken;

use self::{
    accounts::Accounts, hosting::Hosting, jobs::Jobs, leases::Leases, pool::Pool, products::Products,
};
use crate::{
    protocol::{address::PlainHttp, problem::Problem},
    server::{
        resources::Budget,
        store::{Blobs, Db, JobWatch, WorkerRow},
    },
};

pub(crate) struct Coordinator {
    pub jobs: Arc<Jobs>,
    pub hosting: Arc<Hosting>,
    leases: Arc<Leases>,
    pub products: Arc<Products>,
    pub pool: Arc<Pool>,
    pub accounts: Arc<Accounts>,
    pub config: Arc<Config>,
    pub memory: Budget,
    pub metrics: Arc<Metrics>,
    db: Db,
    blobs: Blobs,
}

impl Coordinator {
    /// `local` are the workers inside this process.
    pub(crate) fn new(
        config: Config,
        db: Db,
        blobs: Blobs,
        memory: Budget,
        local: Vec<WorkerRow>,
        plain_http: PlainHttp,
    ) -> Self {
        let (config, metrics) = (Arc::new(config), Arc::new(Metrics::new()));
        let accounts =
            Arc::new(Accounts::new(config.clone(), db.clone(), blobs.clone(), jobs::bytes_to_store));
        let pool = Arc::new(Pool::new(db.clone(), blobs.installation(), metrics.clone(), local, plain_http));
        let products = Arc::new(Products::new(config.clone(), memory.total(), pool.clone(), metrics.clone()));
        let leases = Arc::new(Leases::new(&config, db.clone(), memory.clone()));
        let hosting = Arc::new(Hosting {
            state: hosting::State::new(products.limits(), config.replace_after),
            config: config.clone(),
            db: db.clone(),
            blobs: blobs.clone(),
            memory: memory.clone(),
            metrics: metrics.clone(),
            accounts: accounts.clone(),
            pool: pool.clone(),
            products: products.clone(),
        });
        let jobs = Arc::new(Jobs {
            config: config.clone(),
            db: db.clone(),
            blobs: blobs.clone(),
            memory: memory.clone(),
            metrics: metrics.clone(),
            accounts: accounts.clone(),
            pool: pool.clone(),
            products: products.clone(),
            hosting: hosting.clone(),
        });
        Self { jobs, hosting, leases, products, pool, accounts, config, memory, metrics, db, blobs }
    }

    /// Follows the database and the workers, and removes what has expired, for ever.
    pub(crate) async fn maintain(&self) {
        tokio::join!(
            self.db.relay_events(),
            self.pool.follow(),
            self.pool.attend_outbound_workers(),
            self.leases.take_over_abandoned(),
            self.hosting.keep(),
            self.keep_house()
        );
    }

    /// Runs jobs and hosting work until `stop`, and then drains.
    pub(crate) async fn work(&self, stop: CancellationToken) {
        let jobs = self.leases.serve(self.jobs.clone(), self.config.max_running, stop.clone());
        tokio::join!(jobs, self.hosting.serve(&self.leases, stop));
    }

    /// Wakes when the job with this id, or some work on the hosted matrix, may have ended on any coordinator.
    pub(crate) fn watch(&self, id: &str) -> JobWatch {
        self.db.events.watch_job(id)
    }

    /// The workers that the key enrolled go with it.
    pub(crate) async fn revoke_key(&self, id: &str) -> Result<(), Problem> {
        self.accounts.revoke_key(id).await?;
        Ok(self.pool.refresh().await?)
    }
}
