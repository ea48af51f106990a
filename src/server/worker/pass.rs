//! Queries of a held share. Reading the share costs more than multiplying it by a column, so the
//! queries that are waiting when a pass begins are set side by side and answered as one.

use std::{
    collections::VecDeque,
    sync::{Arc, Mutex, atomic::AtomicBool},
    time::Instant,
};

use bytes::Bytes;
use rayon::prelude::*;
use tokio::sync::oneshot;

use super::{
    Worker,
    file::{self, ReadError},
    lock,
    share::{Share, Whereabouts},
    threads::{BRIEF_PRODUCT, Caller},
};
use crate::{
    math::field::{self, RightFactor, Shape, View},
    protocol::{problem::Problem, wire::MatrixHeader},
    server::{http, resources::Reservation},
};

/// The most columns that share a pass. More would save nothing, and delay the first query.
const SHARED_COLS: usize = 32;

/// Blocks in a band from memory: enough for long streams, and few enough to share out.
const MEMORY_BAND_BLOCKS: usize = 16;

/// Blocks in a band of a wide query: enough for Strassen's method.
const WIDE_BAND_BLOCKS: usize = 64;

/// The queries that wait for a pass over one share.
#[derive(Default)]
pub(super) struct Queue(Mutex<Waiting>);

#[derive(Default)]
struct Waiting {
    queries: VecDeque<WaitingQuery>,
    /// Whether a task is running passes, and will come back for these.
    attended: bool,
}

struct WaitingQuery {
    right: Vec<u32>,
    cols: usize,
    memory: Reservation,
    caller_left: Arc<AtomicBool>,
    reply: oneshot::Sender<Result<Bytes, Problem>>,
}

impl Queue {
    /// Whether the caller must start a task to attend to the queue.
    fn push(&self, query: WaitingQuery) -> bool {
        let mut waiting = lock(&self.0);
        waiting.queries.push_back(query);
        !std::mem::replace(&mut waiting.attended, true)
    }

    /// Whether the attending task must go on. Once this says no, the next query starts another.
    fn needs_pass(&self) -> bool {
        let mut waiting = lock(&self.0);
        waiting.attended = !waiting.queries.is_empty();
        waiting.attended
    }

    fn first_cols(&self) -> usize {
        lock(&self.0).queries.front().map_or(0, |query| query.cols)
    }

    /// The oldest queries that fit one pass, or one wider query alone.
    fn take_batch(&self) -> Vec<WaitingQuery> {
        let queries = &mut lock(&self.0).queries;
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

/// The memory that a query must reserve: its matrix and its answer, each again as part of a pass, and
/// its matrix once more as columns. A thread's scratch counts only where it can pass a megabyte or two.
pub(super) fn memory_needed(share: MatrixHeader, query: MatrixHeader, threads: usize) -> u64 {
    let shape = Shape { rows: share.rows, inner: share.cols, cols: query.cols };
    let bytes = (3 * query.matrix_bytes()).saturating_add(shape.product_bytes().saturating_mul(2));
    if query.cols <= SHARED_COLS && share.cols <= file::BLOCK_WORDS {
        return bytes;
    }
    let rows = band_rows(share, query.cols, false);
    let scratch = 4 * (rows * share.cols) as u64 + field::workspace_bytes(Shape { rows, ..shape }) as u64;
    let in_bands = scratch * threads.min(share.rows.div_ceil(rows)) as u64;
    bytes.saturating_add(in_bands.max(field::workspace_bytes(shape) as u64))
}

/// The largest query of one column, as its request and reply together, for which [`memory_needed`] stays
/// within `memory`. Where one row of the share is as long as the request, each thread holds another.
pub(super) fn largest_column(memory: u64, threads: usize) -> u64 {
    memory / (4 + threads as u64)
}

/// Whether a query is a long product, which is faster whole and on every thread than in bands.
fn is_long(share: MatrixHeader, cols: usize) -> bool {
    cols > SHARED_COLS && (share.rows * share.cols).saturating_mul(cols) > BRIEF_PRODUCT
}

/// The rows that one thread takes at a time.
fn band_rows(share: MatrixHeader, cols: usize, in_memory: bool) -> usize {
    let blocks = match (cols > SHARED_COLS, in_memory) {
        (true, _) => WIDE_BAND_BLOCKS.min(cols / 8),
        (false, true) => MEMORY_BAND_BLOCKS,
        (false, false) => 1,
    };
    share.rows.min(blocks * file::block_rows(share))
}

/// The share times `right`, which has a row for each of the share's columns.
pub(super) async fn query(
    worker: Arc<Worker>,
    share: Arc<Share>,
    right: Vec<u32>,
    memory: Reservation,
) -> Result<Bytes, Problem> {
    let (reply, replied) = oneshot::channel();
    let cols = right.len() / share.matrix.cols;
    let caller = Caller::default();
    let unattended =
        share.queue.push(WaitingQuery { right, cols, memory, caller_left: caller.left.clone(), reply });
    worker.metrics.queries.inc();
    if unattended {
        tokio::spawn(attend(worker, share));
    }
    replied.await.map_err(|_| Problem::internal("a pass ended with no answer"))?
}

/// A batch is taken only when its turn has come, so that it has everyone who came meanwhile.
async fn attend(worker: Arc<Worker>, share: Arc<Share>) {
    let threads = &worker.host.threads;
    while share.queue.needs_pass() {
        let wants_all = is_long(share.matrix, share.queue.first_cols());
        let mut turn = threads.turn(if wants_all { threads.count() } else { 1 }).await;
        let batch = share.queue.take_batch();
        if batch.is_empty() {
            continue;
        }
        let cols = batch.iter().map(|query| query.cols).sum();
        threads.widen(&mut turn, share.matrix.rows.div_ceil(band_rows(share.matrix, cols, true)));
        let pass =
            Pass { worker: worker.clone(), share: share.clone(), batch, cols, threads: turn.threads() };
        // A panic drops the batch, and so tells its callers.
        let _ = threads.run(turn, move || pass.run()).await;
    }
}

struct Pass {
    worker: Arc<Worker>,
    share: Arc<Share>,
    batch: Vec<WaitingQuery>,
    /// The columns of the whole batch.
    cols: usize,
    threads: usize,
}

impl Pass {
    fn run(self) {
        let began = Instant::now();
        let outcome = self.worker.shares.source(&self.share).and_then(|source| {
            let product = self.multiply(&source)?;
            self.worker.metrics.passed(&source, began.elapsed());
            Ok(product)
        });
        match outcome {
            Ok(product) => self.answer(product),
            Err(error) => {
                let problem = self.worker.shares.read_failed(&self.share, &error);
                for query in self.batch {
                    let _ = query.reply.send(Err(problem.clone()));
                }
            }
        }
    }

    /// The product is unfinished if every caller has left.
    fn multiply(&self, source: &Whereabouts) -> Result<Vec<u32>, ReadError> {
        let MatrixHeader { p, rows, cols: inner } = self.share.matrix;
        if let ([query], Whereabouts::Memory(resident)) = (&self.batch[..], source)
            && is_long(self.share.matrix, self.cols)
            && self.threads == self.worker.host.threads.count()
        {
            let (left, right) = (
                View::new(&resident.words[..rows * inner], rows, inner),
                View::new(&query.right, inner, self.cols),
            );
            return Ok(field::multiply_cancellable(p, left, right, &query.caller_left).unwrap_or_default());
        }
        let right = self.joined_queries();
        let right = RightFactor::new(p, View::new(&right, inner, self.cols), rows);
        let height = band_rows(self.share.matrix, self.cols, matches!(source, Whereabouts::Memory(_)));
        let mut product = vec![0; rows * self.cols];
        let bands = Mutex::new(product.chunks_mut(height * self.cols).zip((0..).step_by(height)));
        let next_band = || lock(&bands).next().filter(|_| self.is_wanted());
        (0..self.threads).into_par_iter().try_for_each(|_| {
            let mut buffer = Vec::new();
            while let Some((out, top)) = next_band() {
                let band = source.rows(top..rows.min(top + height), inner, &mut buffer)?;
                right.multiply(band, out);
            }
            Ok::<_, ReadError>(())
        })?;
        Ok(product)
    }

    fn is_wanted(&self) -> bool {
        self.batch.iter().any(|query| !query.reply.is_closed())
    }

    fn joined_queries(&self) -> Vec<u32> {
        let inner = self.share.matrix.cols;
        let mut joined = Vec::with_capacity(inner * self.cols);
        for row in 0..inner {
            for query in &self.batch {
                joined.extend_from_slice(&query.right[row * query.cols..][..query.cols]);
            }
        }
        joined
    }

    fn answer(self, mut product: Vec<u32>) {
        let mut first = 0;
        for query in self.batch {
            let words = match query.cols {
                cols if cols == self.cols => std::mem::take(&mut product),
                1 => product.chunks_exact(self.cols).map(|row| row[first]).collect(),
                cols => {
                    let mut words = Vec::with_capacity(self.share.matrix.rows * cols);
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
