//! Liveness, readiness and metrics.

use std::time::Duration;

use axum::{
    extract::State,
    http::{
        HeaderMap,
        header::{ACCEPT, CONTENT_TYPE},
    },
    response::IntoResponse,
};
use tokio::{sync::Mutex, time::Instant};
use utoipa_axum::{router::OpenApiRouter, routes};

use super::{App, auth::Client};
use crate::protocol::problem::{Kind, Problem};

/// `/readyz` needs no key and writes to the store, so a verdict serves everyone for this long.
const FRESH_FOR: Duration = Duration::from_secs(1);

#[derive(Default)]
pub(super) struct Readiness(Mutex<Option<(Instant, Result<(), Problem>)>>);

pub(super) fn routes() -> OpenApiRouter<App> {
    OpenApiRouter::new()
        .routes(routes!(get_health))
        .routes(routes!(get_readiness))
        .routes(routes!(get_metrics))
}

/// Check that the process is alive
///
/// It looks at neither the database nor the store.
#[utoipa::path(get, path = "/healthz", tag = "operations", security(),
    responses((status = 200, description = "Alive", body = String)))]
async fn get_health() -> &'static str {
    "ok\n"
}

/// Check that jobs can be accepted
///
/// The database takes writes, the store writes and deletes, and the coordinator is not draining. It needs no pool.
#[utoipa::path(get, path = "/readyz", tag = "operations", security(),
    responses((status = 200, description = "Ready", body = String), (status = 503, description = "`unavailable`: not ready")))]
async fn get_readiness(State(app): State<App>) -> Result<&'static str, Problem> {
    if app.config.draining.is_cancelled() {
        return Err(Kind::Unavailable.because("this coordinator is shutting down"));
    }
    let mut last = app.readiness.0.lock().await;
    let verdict = match &*last {
        Some((time, verdict)) if time.elapsed() < FRESH_FOR => verdict.clone(),
        _ => {
            let verdict = app.coordinator.check_ready().await;
            last.insert((Instant::now(), verdict)).1.clone()
        }
    };
    verdict.map(|()| "ready\n")
}

/// Get Prometheus metrics
///
/// A client key will do, so that a scraper needs no admin key.
/// The reply is typed `application/openmetrics-text` if `Accept` names that.
#[utoipa::path(get, path = "/metrics", tag = "operations",
    responses((status = 200, description = "Metrics in OpenMetrics text", body = String)))]
async fn get_metrics(State(app): State<App>, _: Client, headers: HeaderMap) -> impl IntoResponse {
    // Prometheus asks for the format by name. To anyone else it is text to read.
    let accepts = headers.get(ACCEPT).and_then(|accept| accept.to_str().ok()).unwrap_or_default();
    let media_type = match accepts.contains("application/openmetrics-text") {
        true => "application/openmetrics-text; version=1.0.0; charset=utf-8",
        false => "text/plain; charset=utf-8",
    };
    ([(CONTENT_TYPE, media_type)], app.coordinator.render_metrics().await)
}
