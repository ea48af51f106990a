//! Queries of held shares. Reading a stack costs more than multiplying it by a column, so the
//! queries that are waiting when a pass begins are set side by side and answered as one.

use std::{
    collections::{HashMap, VecDeque},
    sync::{Arc, Mutex, atomic::AtomicBool},
    time::Instant,
};

use bytes::Bytes;
use tokio::sync::oneshot;

use super::{
    Worker, lock,
    stack::{Pass, SHARED_COLS, Stack},
    threads::Caller,
};
use crate::{
    math::field::View,
    protocol::problem::Problem,
    server::{http, resources::Reservation},
};

/// The queries that wait for a pass over each stack. A stack has an entry for as long as a task attends to it.
#[derive(Default)]
pub(super) struct Queues(Mutex<HashMap<StackId, VecDeque<WaitingQuery>>>);

/// Whether it is transposed, and its shares' addresses. Those are not used again while a task holds the shares.
type StackId = (bool, Vec<usize>);

struct WaitingQuery {
    right: Vec<u32>,
    cols: usize,
    memory: Reservation,
    caller_left: Arc<AtomicBool>,
    reply: oneshot::Sender<Result<Bytes, Problem>>,
}

impl Queues {
    /// Whether the caller must start a task to attend to the stack.
    fn push(&self, id: &StackId, query: WaitingQuery) -> bool {
        let queues = &mut lock(&self.0);
        let is_unattended = !queues.contains_key(id);
        queues.entry(id.clone()).or_default().push_back(query);
        is_unattended
    }

    /// The columns of the oldest query. Once there is none, the task must end: the next query starts another.
    fn first_cols(&self, id: &StackId) -> Option<usize> {
        let queues = &mut lock(&self.0);
        let cols = queues.get(id)?.front().map(|query| query.cols);
        if cols.is_none() {
            queues.remove(id);
        }
        cols
    }

    /// The oldest queries that fit one pass, or one wider query alone.
    fn take_batch(&self, id: &StackId) -> Vec<WaitingQuery> {
        let queues = &mut lock(&self.0);
        let queries = queues.get_mut(id).expect("only its task removes it");
        queries.retain(|query| !query.reply.is_closed());
        let mut batch = Vec::new();
        let mut cols = 0;
        while let Some(query) = queries.pop_front_if(|query| cols == 0 || cols + query.cols <= SHARED_COLS) {
            cols += query.cols;
            batch.push(query);
        }
        batch
    }
}

/// The stack times `right`, which fits it.
pub(super) async fn query(
    worker: Arc<Worker>,
    stack: Stack,
    right: Vec<u32>,
    memory: Reservation,
) -> Result<Bytes, Problem> {
    let (reply, replied) = oneshot::channel();
    let cols = right.len() / stack.heights().0;
    let id = (stack.is_transposed, stack.shares.iter().map(|share| Arc::as_ptr(share).addr()).collect());
    let caller = Caller::default();
    worker.metrics.queries.inc();
    let query = WaitingQuery { right, cols, memory, caller_left: caller.left.clone(), reply };
    if worker.queues.push(&id, query) {
        tokio::spawn(attend(worker, id, Arc::new(stack)));
    }
    replied.await.map_err(|_| Problem::internal("a pass ended with no answer"))?
}

/// A batch is taken only when its turn has come, so that it has everyone who came meanwhile.
async fn attend(worker: Arc<Worker>, id: StackId, stack: Arc<Stack>) {
    let threads = &worker.host.threads;
    while let Some(first_cols) = worker.queues.first_cols(&id) {
        let mut turn = threads.turn(if stack.is_long(first_cols) { threads.count() } else { 1 }).await;
        let queries = worker.queues.take_batch(&id);
        if queries.is_empty() {
            continue;
        }
        let cols = queries.iter().map(|query| query.cols).sum();
        threads.widen(&mut turn, stack.useful_threads(cols));
        let batch =
            Batch { worker: worker.clone(), stack: stack.clone(), queries, cols, threads: turn.threads() };
        // A panic drops the batch, and so tells its callers.
        let _ = threads.run(turn, move || batch.run()).await;
    }
}

struct Batch {
    worker: Arc<Worker>,
    stack: Arc<Stack>,
    queries: Vec<WaitingQuery>,
    /// Of all the queries together.
    cols: usize,
    threads: usize,
}

impl Batch {
    fn run(self) {
        let (began, Self { worker, stack, queries, .. }) = (Instant::now(), &self);
        let joined = (queries.len() > 1).then(|| self.joined_queries());
        let has_every_thread = queries.len() == 1 && self.threads == worker.host.threads.count();
        let pass = Pass {
            right: View::new(joined.as_ref().unwrap_or(&queries[0].right), stack.heights().0, self.cols),
            threads: self.threads,
            shares: &worker.shares,
            is_wanted: &|| queries.iter().any(|query| !query.reply.is_closed()),
            alone: has_every_thread.then_some(&queries[0].caller_left),
            has_read_the_disk: AtomicBool::new(false),
        };
        match stack.multiply(&pass) {
            Ok(product) => {
                worker.metrics.passed(pass.has_read_the_disk.into_inner(), began.elapsed());
                self.answer(product);
            }
            Err((share, error)) => {
                let problem = worker.shares.read_failed(&share, &error);
                for query in self.queries {
                    let _ = query.reply.send(Err(problem.clone()));
                }
            }
        }
    }

    fn joined_queries(&self) -> Vec<u32> {
        let (height, _) = self.stack.heights();
        let mut joined = Vec::with_capacity(height * self.cols);
        for row in 0..height {
            for query in &self.queries {
                joined.extend_from_slice(&query.right[row * query.cols..][..query.cols]);
            }
        }
        joined
    }

    fn answer(self, mut product: Vec<u32>) {
        let mut first = 0;
        for query in self.queries {
            let words = match query.cols {
                cols if cols == self.cols => std::mem::take(&mut product),
                1 => product.chunks_exact(self.cols).map(|row| row[first]).collect(),
                cols => {
                    let mut words = Vec::with_capacity(self.stack.heights().1 * cols);
                    for row in product.chunks_exact(self.cols) {
                        words.extend_from_slice(&row[first..][..cols]);
                    }
                    words
                }
            };
            first += query.cols;
            let _ = query.reply.send(Ok(http::words_to_bytes(words, query.memory)));
        }
    }
}
