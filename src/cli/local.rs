//! A whole service inside this process, on loopback, that writes nothing to disk.

use std::net::{Ipv4Addr, SocketAddr};

use tokio_util::task::AbortOnDropHandle;

use super::{args::CodeArgs, exit::usage, signals, tuning::Tuning};
use crate::{
    engine::plan_for_pool,
    format::Limits,
    math::code,
    protocol::{
        address::BaseUrl,
        client::{Client, ClientError},
        problem::Problem,
        secret,
    },
    server::{
        self,
        http::Listener,
        store::{Blobs, Db, Location, StorageKeys},
    },
};

/// It stops when dropped.
pub(super) struct LocalService {
    pub client: Client,
    _task: AbortOnDropHandle<()>,
}

/// Without a number of workers it starts the fewest that will do: on one machine, more only add work.
pub(super) async fn start(code: &CodeArgs, workers: Option<usize>) -> anyhow::Result<LocalService> {
    signals::set_limits();
    let tuning = Tuning::from_env();
    let (t, s) = (code.t.unwrap_or(1), code.s.unwrap_or(0));
    if t > tuning.max_t.into() || s > tuning.max_s.into() {
        return Err(usage(format!("-t may be at most {}, and -s at most {}", tuning.max_t, tuning.max_s)));
    }
    let smallest = code::Request {
        t,
        s,
        scheme: code.scheme.map_or(code::Scheme::Auto, |name| name.0),
        public: code.public.map(|name| name.0.into()),
        partition: code.partition.map(Into::into),
        pool: Some(0),
        max_workers: tuning.max_workers.into(),
        ..code::Request::default()
    };
    let needed = plan_for_pool(&smallest, usize::MAX).map_err(Problem::from)?.workers;
    let workers = workers.unwrap_or(needed);
    if workers < needed {
        return Err(usage(format!(
            "this code needs {needed} workers; raise --local-workers, or leave it out"
        )));
    }

    let (listener, key) = (Listener::bind(SocketAddr::from((Ipv4Addr::LOCALHOST, 0)))?, secret::generate());
    let (db, keys) = (Db::connect("sqlite::memory:", 1).await?, StorageKeys::default());
    let blobs = Blobs::open(Location::Memory, &db, keys).await?;
    let mut parts = tuning.parts(listener, db, blobs, key.clone());
    parts.local_workers = workers;
    // Only the chosen tensor of a model's shard takes memory, and the budget bounds that.
    if std::env::var_os("SDMM_MAX_UPLOAD_BYTES").is_none() {
        parts.coordinator.limits.max_bytes = Limits::NONE.max_bytes;
    }
    // The file may be a pipe from a slow program.
    parts.api.stall = std::time::Duration::from_secs(24 * 3600);
    let client = Client::new(BaseUrl::parse(&parts.listener.url(), parts.plain_workers)?, Some(&key), None)?;
    Ok(LocalService { client, _task: AbortOnDropHandle::new(tokio::spawn(server::start(parts).await?)) })
}

/// Rewords a refusal that names a server's flag, to name the variable that sets the same limit here.
pub(super) fn with_variables(mut error: anyhow::Error) -> anyhow::Error {
    let reword = |problem: &mut Problem| {
        for flag in ["max-entries", "max-upload-bytes"] {
            let variable = format!("SDMM_{}", flag.to_uppercase().replace('-', "_"));
            let detail = problem.detail.replace(&format!("the server's --{flag}"), &variable);
            problem.detail = detail.replace(&format!("--{flag}"), &variable);
        }
    };
    if let Some(ClientError::Refused(problem)) = error.downcast_mut() {
        reword(problem);
    } else if let Some(problem) = error.downcast_mut() {
        reword(problem);
    }
    error
}
