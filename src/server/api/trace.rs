//! What every request gets: an id, a log line, a count, and protective headers.

use std::{panic::AssertUnwindSafe, time::Instant};

use axum::{
    extract::{MatchedPath, Request, State},
    http::{HeaderValue, header},
    middleware::Next,
    response::{IntoResponse, Response},
};
use futures_util::FutureExt;
use tracing::Instrument;

use super::{App, extract::is_id};
use crate::protocol::{problem::Problem, secret};

const REQUEST_ID: &str = "x-request-id";

pub(super) async fn request(State(app): State<App>, request: Request, next: Next) -> Response {
    let given = request.headers().get(REQUEST_ID).and_then(|id| id.to_str().ok()).filter(|id| is_id(id));
    let id = given.map_or_else(secret::random_hex::<8>, Into::into);
    // The route's pattern, since the path itself is the caller's text.
    let route = request.extensions().get::<MatchedPath>().cloned();
    let route = route.as_ref().map_or("unknown", MatchedPath::as_str);
    let (method, began, span) =
        (request.method().clone(), Instant::now(), tracing::info_span!("request", request_id = id));

    let handled = AssertUnwindSafe(next.run(request)).catch_unwind().instrument(span.clone()).await;
    let mut response = handled.unwrap_or_else(|_| Problem::internal("a handler panicked").into_response());

    let (status, ms) = (response.status().as_u16(), began.elapsed().as_micros() as f64 / 1000.0);
    app.coordinator.metrics.request(route, status);
    span.in_scope(|| {
        if method.is_safe() && status < 400 {
            tracing::debug!(%method, route, status, ms, "answered");
        } else {
            tracing::info!(%method, route, status, ms, "answered");
        }
    });
    let headers = response.headers_mut();
    headers.insert(REQUEST_ID, HeaderValue::try_from(id).expect("ids are ASCII"));
    headers.insert(header::X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
    headers.entry(header::CACHE_CONTROL).or_insert(HeaderValue::from_static("no-store"));
    response
}
