//! The worker's routes.

use std::{sync::Arc, time::Instant};

use axum::{
    Json, Router,
    body::Body,
    extract::{FromRequestParts, MatchedPath, Path, RawQuery, Request, State},
    http::{HeaderMap, StatusCode, header::CONTENT_TYPE, request::Parts},
    middleware::{self, Next},
    response::{IntoResponse, Response},
    routing::{get, post, put},
};
use bytes::Bytes;
use tokio::sync::SemaphorePermit;

use super::{Worker, body::WordBody, pass, stack::Stack};
use crate::{
    math::field,
    protocol::{
        problem::{Kind, Problem},
        secret,
        wire::{self, Header, MatrixHeader, ShareList, StackHeader},
    },
    server::http,
};

const OPEN_METRICS: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";

pub(super) fn router(worker: Arc<Worker>) -> Router {
    let count = middleware::from_fn_with_state(worker.clone(), count_request);
    let router = Router::new()
        .route(wire::MULTIPLY_PATH, post(multiply).route_layer(count.clone()))
        .route(wire::SHARES_PATH, get(list_shares).route_layer(count.clone()))
        .route(&wire::share_path("{name}"), put(put_share).delete(delete_share).route_layer(count.clone()))
        .route(&wire::share_multiply_path("{name}"), post(query_share).route_layer(count.clone()))
        .route(wire::STACK_PATH, post(query_stack::<false>).route_layer(count.clone()))
        .route(wire::TRANSPOSED_STACK_PATH, post(query_stack::<true>).route_layer(count))
        .route(wire::HEALTH_PATH, get(async || "ok\n"))
        .route("/metrics", get(metrics))
        .with_state(worker);
    http::with_fallbacks(
        router,
        "a worker serves /v1/multiply, /v1/shares, /v1/stacks, /healthz and /metrics",
    )
}

/// It wraps only the methods that a route has, so callers cannot make up labels.
async fn count_request(
    State(worker): State<Arc<Worker>>,
    route: MatchedPath,
    request: Request,
    next: Next,
) -> Response {
    let method = request.method().clone();
    let response = next.run(request).await;
    worker.metrics.request(method.as_str(), route.as_str(), response.status().as_u16());
    response
}

/// The worker, for a caller that has shown its secret.
struct Authorised(Arc<Worker>);

impl FromRequestParts<Arc<Worker>> for Authorised {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, worker: &Arc<Worker>) -> Result<Self, Problem> {
        let shown = |expected: &str| {
            http::bearer(&parts.headers).is_some_and(|given| secret::same(&secret::hash(given), expected))
        };
        if worker.host.secret_hash.as_deref().is_none_or(shown) {
            return Ok(Self(worker.clone()));
        }
        Err(Kind::Unauthorized.because("send the secret that this worker was registered with"))
    }
}

struct ShareName(String);

impl FromRequestParts<Arc<Worker>> for ShareName {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, worker: &Arc<Worker>) -> Result<Self, Problem> {
        match Path::<String>::from_request_parts(parts, worker).await {
            Ok(Path(name)) if wire::is_share_name(&name) => Ok(Self(name)),
            _ => Err(Kind::InvalidRequest
                .because(format!("a share's name is 1 to {} of A-Z, a-z, 0-9, _ and -", wire::MAX_NAME_LEN))),
        }
    }
}

impl Worker {
    fn admit(&self) -> Result<SemaphorePermit<'_>, Problem> {
        self.host
            .requests
            .try_acquire()
            .map_err(|_| Kind::Busy.because("the worker is full; try again shortly"))
    }
}

async fn multiply(
    Authorised(worker): Authorised,
    headers: HeaderMap,
    body: Body,
) -> Result<impl IntoResponse, Problem> {
    let mut body = WordBody::new(&headers, body)?;
    let _in_hand = worker.admit()?;
    let header = Header::parse(&body.header().await?)?;
    body.check_length(header.body_len())?;

    let mut bytes = header.body_len().saturating_add(wire::reply_len(header.shape));
    // Only sizes that can fit are safe to compute with.
    if bytes <= worker.host.memory.total() {
        bytes += field::workspace_bytes(header.shape) as u64;
    }
    let memory = worker.shares.reserve(bytes).await?;
    let words = body.rest(header.p, header.shape.operand_bytes() as usize / 4).await?;
    timed(worker.host.threads.product(header, words, memory)).await
}

/// The reply with a product. Its time lets the caller tell a slow worker from a slow link.
async fn timed(product: impl Future<Output = Result<Bytes, Problem>>) -> Result<Response, Problem> {
    let began = Instant::now();
    let product = product.await?;
    let timing = [(wire::TIMING_HEADER, wire::timing(began.elapsed()))];
    Ok(([(CONTENT_TYPE, wire::MEDIA_TYPE)], timing, product).into_response())
}

async fn list_shares(Authorised(worker): Authorised, RawQuery(query): RawQuery) -> Json<ShareList> {
    let since = query.as_deref().and_then(|query| query.strip_prefix(wire::SINCE)?.strip_prefix('='));
    Json(worker.shares.list(since).await)
}

async fn put_share(
    Authorised(worker): Authorised,
    ShareName(name): ShareName,
    headers: HeaderMap,
    body: Body,
) -> Result<StatusCode, Problem> {
    let mut body = WordBody::new(&headers, body)?;
    let _in_hand = worker.admit()?;
    let matrix = body.matrix_header().await?;
    worker.shares.put(name, matrix, body).await?;
    Ok(StatusCode::NO_CONTENT)
}

async fn delete_share(
    Authorised(worker): Authorised,
    ShareName(name): ShareName,
) -> Result<StatusCode, Problem> {
    worker.shares.delete(name).await?;
    Ok(StatusCode::NO_CONTENT)
}

async fn query_share(
    Authorised(worker): Authorised,
    ShareName(name): ShareName,
    headers: HeaderMap,
    body: Body,
) -> Result<impl IntoResponse, Problem> {
    let mut body = WordBody::new(&headers, body)?;
    let _in_hand = worker.admit()?;
    let share = worker.shares.get(&name)?;
    let query = body.matrix_header().await?;
    answer(&worker, Stack::new(vec![share], false, query)?, query, body).await
}

async fn query_stack<const IS_TRANSPOSED: bool>(
    Authorised(worker): Authorised,
    headers: HeaderMap,
    body: Body,
) -> Result<impl IntoResponse, Problem> {
    let mut body = WordBody::new(&headers, body)?;
    let _in_hand = worker.admit()?;
    let header = StackHeader::parse(&body.header().await?)?;
    body.check_length(header.body_len())?;
    let shares = {
        let _memory = worker.shares.reserve(header.names_len() as u64).await?;
        let mut names = vec![0; header.names_len()];
        body.read_exactly(&mut names).await?;
        header.names(&names)?.into_iter().map(|name| worker.shares.get(name)).collect::<Result<_, _>>()?
    };
    answer(&worker, Stack::new(shares, IS_TRANSPOSED, header.right)?, header.right, body).await
}

/// The stack times the matrix that is the rest of `body`.
async fn answer(
    worker: &Arc<Worker>,
    stack: Stack,
    query: MatrixHeader,
    body: WordBody,
) -> Result<Response, Problem> {
    // Only sizes that can fit are safe to compute with.
    worker.host.memory.check_fits(query.matrix_bytes())?;
    let memory = worker.shares.reserve(stack.memory_needed(query, worker.host.threads.count())).await?;
    let right = body.rest(query.p, query.rows * query.cols).await?;
    timed(pass::query(worker.clone(), stack, right, memory)).await
}

async fn metrics(Authorised(worker): Authorised) -> impl IntoResponse {
    ([(CONTENT_TYPE, OPEN_METRICS)], worker.render_metrics().await)
}
