//! The threads that multiply, and whose turn it is on them.

use std::{
    panic::{AssertUnwindSafe, catch_unwind},
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
};

use bytes::Bytes;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, oneshot};

use crate::{
    math::field::{self, Shape},
    protocol::{problem::Problem, wire::Header},
    server::{http, resources::Reservation},
};

/// Products of up to this many multiply-adds take less time than a change of thread.
const INLINE_PRODUCT: usize = 1 << 20;
/// Products of up to this many, a few milliseconds' worth, run on one thread and to their end.
pub(super) const BRIEF_PRODUCT: usize = 1 << 26;

pub(super) struct Threads {
    pool: rayon::ThreadPool,
    /// One for each thread. A long product takes them all: if two shared the pool, a thread could
    /// steal the other's work and hold up an answer that is ready.
    turns: Arc<Semaphore>,
}

/// The right to keep some of the threads busy.
pub(super) struct Turn(OwnedSemaphorePermit);

impl Turn {
    pub(super) fn threads(&self) -> usize {
        self.0.num_permits()
    }
}

impl Threads {
    pub(super) fn new(count: usize) -> anyhow::Result<Self> {
        let pool = rayon::ThreadPoolBuilder::new().num_threads(count).build()?;
        Ok(Self { pool, turns: Arc::new(Semaphore::new(count)) })
    }

    pub(super) fn count(&self) -> usize {
        self.pool.current_num_threads()
    }

    pub(super) fn busy(&self) -> usize {
        self.count() - self.turns.available_permits()
    }

    pub(super) async fn turn(&self, threads: usize) -> Turn {
        let permit = self.turns.clone().acquire_many_owned(threads as u32).await;
        Turn(permit.expect("the semaphore is never closed"))
    }

    /// Adds threads that nobody is waiting for, until the turn has `most`.
    pub(super) fn widen(&self, turn: &mut Turn, most: usize) {
        while turn.threads() < most
            && let Ok(idle) = self.turns.clone().try_acquire_owned()
        {
            turn.0.merge(idle);
        }
    }

    pub(super) async fn run<T: Send + 'static>(
        &self,
        turn: Turn,
        work: impl FnOnce() -> T + Send + 'static,
    ) -> Result<T, Problem> {
        let (reply, replied) = oneshot::channel();
        self.pool.spawn(move || {
            // A panic that reached rayon would abort the process.
            let outcome = catch_unwind(AssertUnwindSafe(work));
            drop(turn);
            if let Ok(output) = outcome {
                let _ = reply.send(output);
            }
        });
        replied.await.map_err(|_| Problem::internal("the kernel panicked"))
    }

    /// The server drops this future when the caller hangs up, and that stops the kernel.
    pub(super) async fn product(
        &self,
        header: Header,
        words: Vec<u32>,
        memory: Reservation,
    ) -> Result<Bytes, Problem> {
        let Shape { rows, inner, cols } = header.shape;
        let cost = (rows * inner).saturating_mul(cols);
        let caller = Caller::default();
        let left_early = caller.left.clone();
        let work = move || {
            let (left, right) = header.operands(&words);
            let product = match cost {
                ..=BRIEF_PRODUCT => field::multiply(header.p, left, right),
                // Nobody reads the reply to a caller that left.
                _ => field::multiply_cancellable(header.p, left, right, &left_early).unwrap_or_default(),
            };
            http::words_to_bytes(product, memory)
        };
        if cost <= INLINE_PRODUCT {
            return Ok(work());
        }
        let turn = self.turn(if cost <= BRIEF_PRODUCT { 1 } else { self.count() }).await;
        self.run(turn, work).await
    }
}

/// Dropped with the future of a request, which is when its caller has left.
#[derive(Default)]
pub(super) struct Caller {
    pub left: Arc<AtomicBool>,
}

impl Drop for Caller {
    fn drop(&mut self) {
        self.left.store(true, Ordering::Relaxed);
    }
}
