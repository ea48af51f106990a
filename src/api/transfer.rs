//! Large bodies in and out. Each ties up a thread and memory, so their number is bounded.

use std::{
    collections::HashMap,
    io,
    sync::{Arc, Mutex, Weak},
};

use axum::body::Body;
use bytes::{Buf, Bytes};
use tokio::{
    runtime::Handle,
    sync::{OwnedSemaphorePermit, Semaphore, mpsc},
};

use super::auth::Client;
use crate::{
    net::body::PacedBody,
    problem::{Kind, Problem},
    resources::{Budget, PATIENCE, Reservation},
};

const ALL_SLOTS: usize = 128;
const SLOTS_PER_KEY: usize = 32;
/// Less memory than this is not counted, so that small requests go on when the budget is in use.
/// The slots bound its total.
pub(super) const UNCOUNTED_BYTES: u64 = 1 << 20;
const CHUNK: usize = 256 << 10;

pub(super) struct Slots {
    all: Arc<Semaphore>,
    by_key: Mutex<HashMap<String, Weak<Semaphore>>>,
}

/// A transfer's place, given up when dropped.
pub(super) struct Slot {
    _places: [OwnedSemaphorePermit; 2],
    _memory: Option<Reservation>,
}

impl Default for Slots {
    fn default() -> Self {
        Self { all: Arc::new(Semaphore::new(ALL_SLOTS)), by_key: Mutex::default() }
    }
}

impl Slots {
    pub(super) async fn admit(&self, client: &Client, budget: &Budget, bytes: u64) -> Result<Slot, Problem> {
        let _places = [take(self.of_key(client.owner())).await?, take(self.all.clone()).await?];
        let _memory = if bytes > UNCOUNTED_BYTES { Some(budget.reserve_soon(bytes).await?) } else { None };
        Ok(Slot { _places, _memory })
    }

    fn of_key(&self, key: &str) -> Arc<Semaphore> {
        let mut by_key = self.by_key.lock().unwrap();
        by_key.retain(|_, slots| slots.strong_count() > 0);
        by_key.get(key).and_then(Weak::upgrade).unwrap_or_else(|| {
            let slots = Arc::new(Semaphore::new(SLOTS_PER_KEY));
            by_key.insert(key.into(), Arc::downgrade(&slots));
            slots
        })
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

/// A response body that a blocking thread writes as fast as the client reads. If the writer does
/// not finish, the connection is broken off, so that a part can never pass for the whole.
pub(super) fn streamed(write: impl FnOnce(&mut dyn io::Write) -> io::Result<()> + Send + 'static) -> Body {
    /// `None` marks the proper end.
    struct Chunks(mpsc::Sender<Option<Bytes>>);
    impl io::Write for Chunks {
        fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
            let len = bytes.len().min(CHUNK);
            self.0
                .blocking_send(Some(Bytes::copy_from_slice(&bytes[..len])))
                .map_err(|_| io::ErrorKind::BrokenPipe)?;
            Ok(len)
        }

        fn flush(&mut self) -> io::Result<()> {
            Ok(())
        }
    }
    let (sender, receiver) = mpsc::channel(4);
    tokio::task::spawn_blocking(move || {
        let mut chunks = Chunks(sender);
        write(&mut chunks).is_ok() && chunks.0.blocking_send(None).is_ok()
    });
    Body::from_stream(futures_util::stream::try_unfold(receiver, |mut receiver| async move {
        let chunk = receiver.recv().await.ok_or(io::ErrorKind::UnexpectedEof)?;
        io::Result::Ok(chunk.map(|chunk| (chunk, receiver)))
    }))
}
