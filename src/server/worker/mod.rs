//! The worker's server: it multiplies two matrices modulo a prime, and knows nothing else.

use std::{
    panic::{AssertUnwindSafe, catch_unwind},
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    time::Duration,
};

use axum::{
    Router,
    body::Body,
    extract::State,
    http::{HeaderMap, header::CONTENT_TYPE},
    response::IntoResponse,
    routing::{get, post},
};
use bytes::Bytes;
use secrecy::{ExposeSecret, SecretString};
use tokio::sync::{Semaphore, oneshot};

use crate::{
    math::field::{self, Shape},
    protocol::{
        problem::{Kind, Problem},
        secret,
        wire::{self, Header, ResidueBuffer, WireError},
    },
    server::{
        http::{self, body::PacedBody},
        resources::{Budget, Reservation},
    },
};

const STALL: Duration = Duration::from_secs(60);
/// Products of up to this many multiply-adds take less time than a change of thread.
const INLINE_PRODUCT: usize = 1 << 20;
/// Products of up to this many, a few milliseconds' worth, run on one thread and to their end.
const BRIEF_PRODUCT: usize = 1 << 26;

pub(crate) struct Config {
    pub threads: usize,
    pub memory: u64,
    /// Requests in hand at once, waiting ones included.
    pub max_requests: usize,
    pub secret: Option<SecretString>,
}

struct Worker {
    threads: rayon::ThreadPool,
    /// One for each thread. A long product takes them all: if two shared the pool, a thread could
    /// steal the other's work and hold up an answer that is ready.
    turns: Arc<Semaphore>,
    requests: Semaphore,
    memory: Budget,
    secret_hash: Option<String>,
}

pub(crate) fn router(config: Config) -> anyhow::Result<Router> {
    let worker = Worker {
        threads: rayon::ThreadPoolBuilder::new().num_threads(config.threads).build()?,
        turns: Arc::new(Semaphore::new(config.threads)),
        requests: Semaphore::new(config.max_requests),
        memory: Budget::new(config.memory),
        secret_hash: config.secret.map(|secret| secret::hash(secret.expose_secret())),
    };
    let router = Router::new()
        .route(wire::HEALTH_PATH, get(async || "ok\n"))
        .route(wire::MULTIPLY_PATH, post(multiply))
        .with_state(Arc::new(worker));
    Ok(http::with_fallbacks(router, "a worker serves GET /healthz and POST /v1/multiply"))
}

impl From<WireError> for Problem {
    fn from(error: WireError) -> Self {
        Kind::InvalidRequest.because(error)
    }
}

async fn multiply(
    State(worker): State<Arc<Worker>>,
    headers: HeaderMap,
    body: Body,
) -> Result<impl IntoResponse, Problem> {
    worker.authenticate(&headers)?;
    let length = http::content_length(&headers)
        .ok_or_else(|| Kind::LengthRequired.because("send the share with a Content-Length"))?;
    let _in_hand = worker
        .requests
        .try_acquire()
        .map_err(|_| Kind::Busy.because("the worker is full; try again shortly"))?;

    let mut body = PacedBody::new(body, STALL);
    let (header, first) = read_header(&mut body).await?;
    if header.body_len() != length {
        let needed = header.body_len();
        return Err(Kind::InvalidRequest
            .because(format!("the header's sizes need a body of {needed} bytes, and it has {length}")));
    }
    let memory = worker.reserve(header).await?;
    let mut words = vec![0; (length as usize - Header::LEN) / 4];
    let mut buffer = ResidueBuffer::new(header.p, &mut words);
    buffer.push(&first)?;
    while let Some(chunk) = body.next().await? {
        buffer.push(&chunk)?;
    }
    buffer.finish()?;

    Ok(([(CONTENT_TYPE, wire::MEDIA_TYPE)], worker.product(header, words, memory).await?))
}

/// The header, and whatever arrived with it.
async fn read_header(body: &mut PacedBody) -> Result<(Header, Vec<u8>), Problem> {
    let mut start = Vec::new();
    loop {
        if let Some(header) = start.first_chunk() {
            return Ok((Header::parse(header)?, start.split_off(Header::LEN)));
        }
        start.extend_from_slice(&body.next().await?.ok_or(WireError::Short)?);
    }
}

impl Worker {
    fn authenticate(&self, headers: &HeaderMap) -> Result<(), Problem> {
        let Some(expected) = &self.secret_hash else { return Ok(()) };
        if http::bearer(headers).is_some_and(|given| secret::same(&secret::hash(given), expected)) {
            return Ok(());
        }
        Err(Kind::Unauthorized.because("send the secret that this worker was registered with"))
    }

    async fn reserve(&self, header: Header) -> Result<Reservation, Problem> {
        let mut bytes = header.body_len().saturating_add(wire::reply_len(header.shape));
        // Only sizes that can fit are safe to compute with.
        if bytes <= self.memory.total() {
            bytes += field::workspace_bytes(header.shape) as u64;
        }
        self.memory.reserve_soon(bytes).await
    }

    /// The server drops this future when the caller hangs up, and that stops the kernel.
    async fn product(&self, header: Header, words: Vec<u32>, memory: Reservation) -> Result<Bytes, Problem> {
        let Shape { rows, inner, cols } = header.shape;
        let cost = (rows * inner).saturating_mul(cols);
        if cost <= INLINE_PRODUCT {
            let (left, right) = header.operands(&words);
            return Ok(http::words_to_bytes(field::multiply(header.p, left, right), memory));
        }
        let turns = if cost <= BRIEF_PRODUCT { 1 } else { self.threads.current_num_threads() };
        let turn = self.turns.clone().acquire_many_owned(turns as u32).await;
        let caller = Caller::default();
        let (left_early, (reply, replied)) = (caller.left.clone(), oneshot::channel());
        self.threads.spawn(move || {
            let (left, right) = header.operands(&words);
            // A panic that reached rayon would abort the process.
            let work = AssertUnwindSafe(|| match cost {
                ..=BRIEF_PRODUCT => Ok(field::multiply(header.p, left, right)),
                _ => field::multiply_cancellable(header.p, left, right, &left_early),
            });
            if let Ok(Ok(product)) = catch_unwind(work) {
                let _ = reply.send(http::words_to_bytes(product, memory));
            }
            drop(turn);
        });
        replied.await.map_err(|_| Problem::internal("the kernel panicked"))
    }
}

#[derive(Default)]
struct Caller {
    left: Arc<AtomicBool>,
}

impl Drop for Caller {
    fn drop(&mut self) {
        self.left.store(true, Ordering::Relaxed);
    }
}
