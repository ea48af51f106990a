//! Large bodies in and out. Each ties up a thread and memory, so their number is bounded.

use std::{
    collections::HashMap,
    io,
    pin::Pin,
    sync::{Arc, Mutex, Weak},
    task::{Context, Poll, ready},
};

use axum::body::Body;
use bytes::{Buf, Bytes};
use http_body::{Frame, SizeHint};
use tokio::{
    runtime::Handle,
    sync::{OwnedSemaphorePermit, Semaphore, mpsc},
};

use super::auth::Client;
use crate::{
    engine::queue::UNCOUNTED_BYTES,
    protocol::problem::{Kind, Problem},
    server::{
        http::body::PacedBody,
        resources::{Budget, PATIENCE, Reservation},
    },
};

const ALL_SLOTS: usize = 128;
const SLOTS_PER_KEY: usize = 32;
const CHUNK: usize = 256 << 10;

pub(super) struct Slots {
    all: Arc<Semaphore>,
    memory: Budget,
    stuck: Arc<Semaphore>,
    by_key: Mutex<HashMap<String, Weak<Allowance>>>,
}

/// What one key's transfers share. They get half the memory, and one at a time may go past that:
/// otherwise several could each hold a part, and wait for the rest for ever.
struct Allowance {
    overdraft: Arc<Semaphore>,
    places: Arc<Semaphore>,
    memory: Budget,
}

/// A transfer's place and memory, given up when dropped.
pub(super) struct Slot {
    _places: [OwnedSemaphorePermit; 2],
    allowance: Arc<Allowance>,
    memory: Budget,
    /// For the same reason, only one transfer that holds some of the server's memory may wait for more.
    stuck: Arc<Semaphore>,
    bytes: u64,
    allowed: Option<Reservation>,
    overdraft: Option<OwnedSemaphorePermit>,
    held: Option<Reservation>,
}

impl Slots {
    pub(super) fn new(memory: Budget) -> Self {
        Self {
            all: Arc::new(Semaphore::new(ALL_SLOTS)),
            memory,
            stuck: Arc::new(Semaphore::new(1)),
            by_key: Mutex::default(),
        }
    }

    pub(super) async fn admit(&self, client: &Client) -> Result<Slot, Problem> {
        let allowance = self.allowance(client.owner());
        let _places = [take(allowance.places.clone()).await?, take(self.all.clone()).await?];
        let (memory, stuck) = (self.memory.clone(), self.stuck.clone());
        Ok(Slot { _places, allowance, memory, stuck, bytes: 0, allowed: None, overdraft: None, held: None })
    }

    fn allowance(&self, key: &str) -> Arc<Allowance> {
        let mut by_key = self.by_key.lock().unwrap();
        by_key.retain(|_, allowance| allowance.strong_count() > 0);
        by_key.get(key).and_then(Weak::upgrade).unwrap_or_else(|| {
            let (places, memory) =
                (Arc::new(Semaphore::new(SLOTS_PER_KEY)), Budget::new(self.memory.total() / 2));
            let allowance = Arc::new(Allowance { overdraft: Arc::new(Semaphore::new(1)), places, memory });
            by_key.insert(key.into(), Arc::downgrade(&allowance));
            allowance
        })
    }
}

impl Slot {
    /// Reserves that many more bytes.
    pub(super) async fn grow(&mut self, more: u64) -> Result<(), Problem> {
        self.bytes = self.bytes.saturating_add(more);
        if self.bytes <= UNCOUNTED_BYTES {
            return Ok(());
        }
        self.memory.check_fits(self.bytes)?;
        let lacking = |held: &Option<Reservation>| {
            self.bytes.saturating_sub(held.as_ref().map_or(0, Reservation::bytes))
        };
        let (of_key, of_server) = (lacking(&self.allowed), lacking(&self.held));
        if self.overdraft.is_none() {
            let Allowance { memory, overdraft, .. } = &*self.allowance;
            tokio::select! {
                biased;
                more = memory.reserve(of_key), if self.bytes <= memory.total() => {
                    more.add_to(&mut self.allowed);
                }
                overdraft = take(overdraft.clone()) => self.overdraft = Some(overdraft?),
            }
        }
        let more = match self.memory.try_reserve(of_server) {
            Some(more) => more,
            None => {
                let turn = self.held.as_ref().map(|_| self.stuck.try_acquire()).transpose();
                let _turn = turn.map_err(|_| Budget::in_use())?;
                self.memory.reserve_soon(of_server).await?
            }
        };
        more.add_to(&mut self.held);
        Ok(())
    }
}

/// Waits for a place for as long as a caller should.
pub(super) async fn take(places: Arc<Semaphore>) -> Result<OwnedSemaphorePermit, Problem> {
    let place = tokio::time::timeout(PATIENCE, places.acquire_owned()).await.ok().and_then(Result::ok);
    place.ok_or_else(|| Kind::Busy.because("too many requests of this kind are under way; try again shortly"))
}

/// A request body for a blocking thread to read. Its errors hold a [`Problem`].
pub(super) struct BodyReader {
    body: PacedBody,
    chunk: Bytes,
    runtime: Handle,
}

impl BodyReader {
    pub(super) fn new(body: PacedBody) -> Self {
        Self { body, chunk: Bytes::new(), runtime: Handle::current() }
    }
}

impl io::Read for BodyReader {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while self.chunk.is_empty() {
            match self.runtime.block_on(self.body.next()).map_err(io::Error::other)? {
                Some(chunk) => self.chunk = chunk,
                None => return Ok(0),
            }
        }
        let len = buffer.len().min(self.chunk.len());
        self.chunk.copy_to_slice(&mut buffer[..len]);
        Ok(len)
    }
}

/// A response body of `length` bytes, which a blocking thread writes as fast as the client reads.
/// If the writer does not finish, the connection is broken off.
pub(super) fn streamed(
    length: u64,
    write: impl FnOnce(&mut dyn io::Write) -> io::Result<()> + Send + 'static,
) -> Body {
    let (sender, chunks) = mpsc::channel(4);
    tokio::task::spawn_blocking(move || write(&mut ChunkWriter(sender)));
    Body::new(Streamed { chunks, left: length })
}

/// A response body of parts that are in memory, which are not copied.
pub(super) fn of_parts<const N: usize>(parts: [Bytes; N]) -> Body {
    let (sender, chunks) = mpsc::channel(N);
    let left = parts.iter().map(|part| part.len() as u64).sum();
    parts.into_iter().for_each(|part| sender.try_send(part).expect("there is room for all"));
    Body::new(Streamed { chunks, left })
}

struct ChunkWriter(mpsc::Sender<Bytes>);

impl io::Write for ChunkWriter {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let len = bytes.len().min(CHUNK);
        self.0.blocking_send(Bytes::copy_from_slice(&bytes[..len])).map_err(|_| io::ErrorKind::BrokenPipe)?;
        Ok(len)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

struct Streamed {
    chunks: mpsc::Receiver<Bytes>,
    left: u64,
}

impl http_body::Body for Streamed {
    type Data = Bytes;
    type Error = io::Error;

    fn poll_frame(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<io::Result<Frame<Bytes>>>> {
        if self.left == 0 {
            return Poll::Ready(None);
        }
        let chunk = ready!(self.chunks.poll_recv(cx)).ok_or(io::Error::from(io::ErrorKind::UnexpectedEof))?;
        self.left = self.left.saturating_sub(chunk.len() as u64);
        Poll::Ready(Some(Ok(Frame::data(chunk))))
    }

    fn size_hint(&self) -> SizeHint {
        SizeHint::with_exact(self.left)
    }
}
