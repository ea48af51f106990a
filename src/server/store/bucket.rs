//! Objects under one prefix of a bucket.

use std::{
    io,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::Duration,
};

use futures_util::TryStreamExt;
use object_store::{Error::NotFound, ObjectStore, ObjectStoreExt, path::Path};
use tokio_util::io::{StreamReader, SyncIoBridge};

use super::{
    Millis, Result, StoreError,
    backend::{MARK, MARK_TEXT},
    codec::Encoder,
    writing,
};

#[derive(Clone)]
pub(super) struct Bucket {
    /// Reads, lists and deletes.
    pub store: Arc<dyn ObjectStore>,
    /// Writes. Its caller sets the time limit, which depends on the size.
    pub writer: Arc<dyn ObjectStore>,
    /// How long the store may be silent.
    pub timeout: Duration,
    pub prefix: Path,
    /// The last look for the mark found it.
    pub had_mark: Arc<AtomicBool>,
}

impl Bucket {
    fn path(&self, name: &str) -> Path {
        name.split('/').fold(self.prefix.clone(), |path, part| path.join(part))
    }

    pub(super) async fn check_mark(&self) -> Result<()> {
        let found = self.store.head(&self.path(MARK)).await;
        self.had_mark.store(found.is_ok(), Relaxed);
        match found {
            Err(NotFound { .. }) => Err(StoreError::Unmarked(format!("{} in the bucket", self.prefix))),
            found => Ok(found.map(drop)?),
        }
    }

    /// A request counts only if the mark is there. While all is well the two go together, to save a round trip.
    async fn with_mark<T>(&self, request: impl Future<Output = Result<T>>) -> Result<T> {
        if self.had_mark.load(Relaxed) {
            return Ok(tokio::try_join!(self.check_mark(), request)?.1);
        }
        self.check_mark().await?;
        request.await
    }

    pub(super) async fn mark(&self) -> Result<()> {
        self.store.put(&self.path(MARK), MARK_TEXT.into()).await?;
        Ok(())
    }

    pub(super) async fn is_empty(&self) -> Result<bool> {
        Ok(self.store.list(Some(&self.prefix)).try_next().await?.is_none())
    }

    pub(super) async fn write(&self, name: &str, encoder: Encoder) -> Result<()> {
        self.with_mark(writing::write(self, self.path(name), encoder)).await.map(drop)
    }

    /// The reader blocks.
    pub(super) async fn open(&self, name: &str) -> Result<Option<impl io::Read + Send + use<>>> {
        // A missing bucket says "not found" too, and may be back by the time that the mark is sought.
        for _ in 0..2 {
            match self.store.get(&self.path(name)).await {
                Err(NotFound { .. }) => self.check_mark().await?,
                found => {
                    let bytes = found?.into_stream().map_err(io::Error::other);
                    return Ok(Some(SyncIoBridge::new(StreamReader::new(bytes))));
                }
            }
        }
        Ok(None)
    }

    pub(super) async fn delete(&self, name: &str) -> Result<()> {
        let path = self.path(name);
        self.with_mark(async {
            match self.store.delete(&path).await {
                // A store or a gateway that lacks the request may also say "not found".
                Err(error @ NotFound { .. }) => match self.store.head(&path).await {
                    Err(NotFound { .. }) => self.check_mark().await,
                    Ok(_) | Err(_) => Err(error.into()),
                },
                outcome => Ok(outcome?),
            }
        })
        .await
    }

    pub(super) async fn older_than(&self, time: Millis) -> Result<Vec<String>> {
        let mark = self.path(MARK);
        let old = self.store.list(Some(&self.prefix)).try_filter_map(async |object| {
            let is_old = object.last_modified.timestamp_millis() < time && object.location != mark;
            Ok(object.location.filename().filter(|_| is_old).map(Into::into))
        });
        self.with_mark(async { Ok(old.try_collect().await?) }).await
    }
}
