//! The REST API: routes and authentication. It knows neither how a job runs nor the store.

mod auth;
mod bounds;
mod docs;
mod domains;
mod extract;
mod files;
mod hosted;
mod job_request;
mod jobs;
mod keys;
mod matrices;
mod openapi;
mod operations;
mod page;
mod paging;
mod plans;
mod proxy;
mod queries;
mod rate;
mod repeatable;
mod results;
mod trace;
mod transfer;
mod tunnels;
mod waiting;
mod workers;

use std::{
    sync::{Arc, LazyLock},
    time::Duration,
};

use axum::{Router, middleware};
use secrecy::{ExposeSecret, SecretString};
use tokio_util::sync::CancellationToken;
use utoipa_axum::router::OpenApiRouter;

use crate::{
    protocol::secret,
    server::{coordinator::Coordinator, http},
};

pub(crate) struct Config {
    pub admin_key: SecretString,
    pub max_json_bytes: u64,
    pub max_requests_per_second: Option<u32>,
    /// Callers come through a proxy, so their addresses say nothing.
    pub behind_proxy: bool,
    /// How long a request's body may pause.
    pub stall: Duration,
    /// The coordinator is draining, and wants no more traffic.
    pub draining: CancellationToken,
    /// The server is about to stop, so long polls must end.
    pub stopping: CancellationToken,
}

struct Api {
    coordinator: Arc<Coordinator>,
    config: Config,
    admin_hash: String,
    rate: rate::RateLimit,
    transfers: transfer::Slots,
    readiness: operations::Readiness,
}

type App = Arc<Api>;

fn routes() -> (Router<App>, utoipa::openapi::OpenApi) {
    let (router, document) = OpenApiRouter::with_openapi(openapi::base())
        .merge(jobs::routes())
        .merge(results::routes())
        .merge(hosted::routes())
        .merge(queries::routes())
        .merge(matrices::routes())
        .merge(plans::routes())
        .merge(workers::routes())
        .merge(domains::routes())
        .merge(keys::routes())
        .merge(operations::routes())
        .split_for_parts();
    (router, openapi::complete(document))
}

/// The OpenAPI document, for serving and for looking things up.
static DOCUMENT: LazyLock<serde_json::Value> =
    LazyLock::new(|| serde_json::to_value(routes().1).expect("the document has string keys"));

/// The OpenAPI document, as it is committed.
pub(crate) fn document() -> String {
    routes().1.to_pretty_json().expect("the document has string keys") + "\n"
}

pub(crate) fn router(coordinator: Arc<Coordinator>, config: Config) -> Router {
    let admin_hash = secret::hash(config.admin_key.expose_secret());
    let transfers = transfer::Slots::new(coordinator.memory.clone());
    let rate = rate::RateLimit::new(config.max_requests_per_second);
    let app =
        Arc::new(Api { coordinator, config, admin_hash, rate, transfers, readiness: Default::default() });
    let router = routes().0.merge(tunnels::routes()).merge(page::routes()).merge(docs::routes());
    http::with_fallbacks(router.with_state(app.clone()), "/docs lists them")
        .layer(middleware::from_fn(proxy::keep_prefix))
        .layer(middleware::from_fn_with_state(app, trace::request))
}
