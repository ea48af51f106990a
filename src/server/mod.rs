//! Puts a coordinator, its API and its local workers together, and takes them down in order.

pub(crate) mod api;
pub(crate) mod coordinator;
mod disk;
pub(crate) mod http;
mod memory_limit;
pub(crate) mod resources;
pub(crate) mod store;
pub(crate) mod worker;

use std::{
    net::{Ipv4Addr, SocketAddr},
    sync::Arc,
    time::Duration,
};

use secrecy::ExposeSecret;
use tokio::{
    task::JoinSet,
    time::{Instant, timeout_at},
};
use tokio_util::sync::CancellationToken;

use crate::{
    protocol::{
        address::{BaseUrl, PlainHttp},
        secret,
    },
    server::{
        coordinator::Coordinator,
        http::Listener,
        resources::Budget,
        store::{Blobs, Db, WorkerRow},
    },
};

/// The least time that the requests in hand get to finish, once the jobs have.
const LAST_REQUESTS: Duration = Duration::from_secs(5);

pub(crate) struct Parts {
    pub listener: Listener,
    pub db: Db,
    pub blobs: Blobs,
    pub coordinator: coordinator::Config,
    pub api: api::Config,
    pub memory: u64,
    pub local_workers: usize,
    pub plain_workers: PlainHttp,
}

/// The future that this gives serves until the API's `draining` token is cancelled, and then drains.
pub(crate) async fn start(parts: Parts) -> anyhow::Result<impl Future<Output = ()>> {
    let Parts { listener, db, blobs, coordinator: config, api, memory, local_workers, plain_workers } = parts;
    let (draining, stopping) = (api.draining.clone(), api.stopping.clone());
    worker::check_kernel();
    // Whatever is in here is aborted when the service ends.
    let mut background = JoinSet::new();
    let local = start_local_workers(local_workers, memory, plain_workers, &mut background)?;
    let clock = db.clone();
    background.spawn(async move { clock.keep_time().await });
    let coordinator = Coordinator::new(config, db, blobs, Budget::new(memory), local, plain_workers);
    coordinator.pool.refresh().await?;
    let coordinator = Arc::new(coordinator);

    let server = tokio::spawn(listener.serve(api::router(coordinator.clone(), api), stopping.clone()));
    let this = coordinator.clone();
    background.spawn(async move { this.maintain().await });

    Ok(async move {
        let drain = coordinator.config.drain;
        let working = coordinator.work(draining.clone());
        let end_of_drain = async {
            draining.cancelled().await;
            Instant::now() + drain
        };
        let (deadline, ()) = tokio::join!(end_of_drain, working);
        stopping.cancel();
        let _ = timeout_at(deadline.max(Instant::now() + LAST_REQUESTS), server).await;
        drop(background);
    })
}

/// Each listens on a loopback port of its own and is its own domain. They share one set of threads
/// and one budget, but each holds shares of its own.
fn start_local_workers(
    count: usize,
    memory: u64,
    plain: PlainHttp,
    tasks: &mut JoinSet<()>,
) -> anyhow::Result<Vec<WorkerRow>> {
    if count == 0 {
        return Ok(Vec::new());
    }
    let secret = secret::generate();
    let host = worker::Host::new(worker::Config {
        threads: resources::cores(),
        memory: memory / 2,
        max_requests: 512 * count,
        max_held_bytes: None,
        data_dir: None,
        secret: Some(secret.clone()),
    })?;
    let start = |number| {
        let listener = Listener::bind(SocketAddr::from((Ipv4Addr::LOCALHOST, 0)))?;
        let url = BaseUrl::parse(&listener.url(), plain)?;
        tasks.spawn(listener.serve(worker::router(&host)?, CancellationToken::new()));
        Ok(WorkerRow {
            id: format!("local-{number}"),
            url: url.as_str().into(),
            endpoint: url.identity(),
            domain: format!("local-{number}"),
            secret: Some(secret.expose_secret().into()),
            certificate: None,
            key_id: None,
            created_at: store::now(),
            expires_at: None,
        })
    };
    (1..=count).map(start).collect()
}
