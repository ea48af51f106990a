//! The worker's server: it multiplies matrices modulo a prime, holds some by name, and knows nothing else.
//!
//! `routes` reads requests. `shares` keeps the held matrices, in memory or in a `directory` of
//! `file`s, and `pass` answers the queries of one together. `outbound` serves the routes to coordinators
//! that cannot connect to the worker.

mod body;
mod directory;
mod file;
mod metrics;
mod outbound;
mod pass;
mod quota;
mod routes;
mod share;
mod shares;
mod stack;
mod threads;

use std::{
    path::PathBuf,
    sync::{Arc, Mutex, MutexGuard, PoisonError},
    time::Duration,
};

use anyhow::ensure;
use axum::Router;
use indicatif::HumanBytes;
use prometheus_client::metrics::gauge::Gauge;
use secrecy::{ExposeSecret, SecretString};
use tokio::sync::Semaphore;

pub(crate) use self::outbound::Outbound;
use self::{metrics::Metrics, quota::Quota, shares::Shares, threads::Threads};
use crate::{math::field, protocol::secret, server::resources::Budget};

/// Bounds the index of shares, and the reply that lists them.
const MAX_SHARES: u64 = 1 << 16;

/// A worker that dies without leaving is forgotten after this long.
pub(crate) const LEASE: Duration = Duration::from_secs(120);
/// One with shares on its disk is waited for longer than `--replace-seconds` is by default. If its
/// domain left the pool, every hosted matrix would move to a spare for the sake of a restart.
pub(crate) const KEEPING_LEASE: Duration = Duration::from_secs(1800);

pub(crate) struct Config {
    pub threads: usize,
    pub memory: u64,
    /// Requests in hand at once, waiting ones included.
    pub max_requests: usize,
    pub max_held_bytes: Option<u64>,
    pub data_dir: Option<PathBuf>,
    pub secret: Option<SecretString>,
}

/// What the workers of one process have in common.
pub(crate) struct Host {
    threads: Threads,
    requests: Semaphore,
    /// For requests, and for the shares that are in memory.
    memory: Budget,
    /// The part of `memory` that shares may take, so that some is always left for requests.
    resident_bytes: Quota,
    held_bytes: Quota,
    /// The largest query of one column, as its request and reply together, that there is always memory for.
    query_bytes: u64,
    held_count: Quota,
    /// Those of them that are to outlast a restart.
    lasting_count: Quota,
    data_dir: Option<PathBuf>,
    secret_hash: Option<String>,
    /// Those that are open, if the worker dials out.
    tunnels: Gauge,
}

impl Host {
    pub(crate) fn new(config: Config) -> anyhow::Result<Arc<Self>> {
        let memory = Budget::new(config.memory);
        let max_resident = memory.total() / 4 * 3;
        let max_held = match config.data_dir {
            Some(_) => config.max_held_bytes.unwrap_or(u64::MAX),
            None => config.max_held_bytes.unwrap_or(memory.total() / 2),
        };
        ensure!(
            config.data_dir.is_some() || max_held <= max_resident,
            "--max-held-bytes may be three quarters of --memory, which is {}; lower it, or give --data-dir",
            HumanBytes(max_resident)
        );
        let for_requests = memory.total() - if config.data_dir.is_some() { 0 } else { max_held };
        Ok(Arc::new(Self {
            query_bytes: stack::largest_column(for_requests, config.threads),
            threads: Threads::new(config.threads)?,
            requests: Semaphore::new(config.max_requests),
            memory,
            resident_bytes: Quota::new(max_resident),
            held_bytes: Quota::new(max_held),
            held_count: Quota::new(MAX_SHARES),
            lasting_count: Quota::new(MAX_SHARES),
            data_dir: config.data_dir,
            secret_hash: config.secret.map(|secret| secret::hash(secret.expose_secret())),
            tunnels: Gauge::default(),
        }))
    }

    /// Whether it holds shares that a restart will find again.
    pub(crate) fn keeps_shares(&self) -> bool {
        self.data_dir.is_some() && self.lasting_count.used() > 0
    }
}

struct Worker {
    host: Arc<Host>,
    shares: Arc<Shares>,
    queues: pass::Queues,
    metrics: Metrics,
}

/// A new worker, which holds shares of its own.
pub(crate) fn router(host: &Arc<Host>) -> anyhow::Result<Router> {
    let metrics = Metrics::new(host.tunnels.clone());
    let shares = Shares::open(host.clone(), metrics.damaged.clone())?;
    Ok(routes::router(Arc::new(Worker { host: host.clone(), shares, queues: Default::default(), metrics })))
}

/// Has the kernel chosen and checked, before any work needs it, and tells of one that failed.
pub(crate) fn check_kernel() {
    for rejected in field::rejected_instruction_sets() {
        let kernel = field::instruction_set();
        tracing::warn!(
            rejected,
            kernel,
            "a kernel gives wrong answers on this machine, so a slower one is in use"
        );
    }
}

/// No lock here guards a change of more than one step, so a panic leaves what it guards whole.
fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

#[cfg(test)]
mod tests {
    use axum::{body::Body, http::Request};
    use tower::ServiceExt;

    use super::*;

    fn config(max_held_bytes: Option<u64>) -> Config {
        Config { threads: 1, memory: 1 << 30, max_requests: 1, max_held_bytes, data_dir: None, secret: None }
    }

    /// The status of a request whose body is the 1 × 1 matrix of a one, modulo 7.
    async fn status(router: &Router, method: &str, path: &str) -> u16 {
        let request = Request::builder().method(method).uri(path).header("content-length", 16);
        let body = Body::from(bytemuck::bytes_of(&[7u32, 1, 1, 1]).to_vec());
        router.clone().oneshot(request.body(body).unwrap()).await.unwrap().status().as_u16()
    }

    #[tokio::test]
    async fn workers_of_one_host_share_its_bounds_and_not_their_shares() {
        let host = Host::new(config(None)).unwrap();
        let [first, second] = [(); 2].map(|()| router(&host).unwrap());
        let _all_but_one = host.held_count.claim(MAX_SHARES - 1).unwrap();
        assert_eq!(status(&first, "PUT", "/v1/shares/a").await, 204);
        assert_eq!(status(&first, "POST", "/v1/shares/a/multiply").await, 200);
        assert_eq!(status(&second, "POST", "/v1/shares/a/multiply").await, 404);
        assert_eq!(status(&second, "PUT", "/v1/shares/b").await, 507);
    }

    #[test]
    fn shares_cannot_be_given_all_the_memory() {
        assert!(Host::new(config(Some(3 << 28))).is_ok());
        assert!(Host::new(config(Some(1 << 30))).is_err_and(|error| error.to_string().contains("768")));
    }
}
