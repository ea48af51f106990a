//! Matrices in a directory, a bucket or memory.

use std::{
    collections::BTreeSet,
    io,
    sync::{Arc, Mutex},
    time::Duration,
};

use futures_util::TryStreamExt;
use object_store::{GetResultPayload, ObjectStoreExt, PutResult, path::Path};
use tokio_util::io::{StreamReader, SyncIoBridge};

use super::{
    Location, Millis, Result, StorageKeys, StoreError,
    codec::{self, Encoder},
    location::Backend,
    recent::{KeptCopy, Recent},
    writing,
};
use crate::{
    math::matrix::{Matrix, MatrixSize},
    protocol::secret,
    server::resources::blocking,
};

/// Past this many, an object that could not be deleted is left to the sweep for orphans.
const MOST_UNDELETED: usize = 10_000;
const PROBE: &str = "probe";

#[derive(Clone)]
pub(crate) struct Blobs {
    backend: Backend,
    keys: Arc<StorageKeys>,
    /// The objects that the store failed to delete.
    undeleted: Arc<Mutex<BTreeSet<String>>>,
    recent: Arc<Recent>,
}

impl Blobs {
    pub(crate) fn open(location: Location, installation: &str, keys: StorageKeys) -> anyhow::Result<Self> {
        Ok(Self {
            backend: location.open(installation)?,
            keys: Arc::new(keys),
            undeleted: Arc::default(),
            recent: Arc::default(),
        })
    }

    /// Allows [`Self::put_for_soon`] this much memory.
    pub(crate) fn keeping_copies(self, bytes: u64) -> Self {
        Self { recent: Arc::new(Recent::new(bytes as usize)), ..self }
    }

    /// The id of the database that these objects belong to.
    pub(crate) fn installation(&self) -> &str {
        self.backend.prefix.filename().unwrap_or_default()
    }

    /// The id of the storage key that new objects are written under.
    pub(crate) fn key_id(&self) -> String {
        self.keys.current_id()
    }

    fn path(&self, name: &str) -> Path {
        self.backend.prefix.clone().join(name)
    }

    /// Durable when it returns.
    pub(crate) async fn put(&self, name: &str, matrix: Arc<Matrix>) -> Result<()> {
        self.write(name, matrix).await.map(drop)
    }

    /// The same, for an object that is likely to be read in a moment. Its first reader gets it from
    /// memory if the store says that it is unchanged, so that damage is noticed as soon as ever.
    pub(crate) async fn put_for_soon(&self, name: &str, matrix: Arc<Matrix>) -> Result<()> {
        if let Some(e_tag) = self.write(name, matrix.clone()).await?.e_tag {
            self.recent.keep(name, KeptCopy { matrix, e_tag: Some(e_tag) });
        }
        Ok(())
    }

    /// The same, for a job's own input, which has no later reader unless the job starts again. The store
    /// is not asked: for a small job that would cost as much as its arithmetic.
    pub(crate) async fn put_for_one_job(&self, name: &str, matrix: Arc<Matrix>) -> Result<()> {
        self.write(name, matrix.clone()).await?;
        self.recent.keep(name, KeptCopy { matrix, e_tag: None });
        Ok(())
    }

    async fn write(&self, name: &str, matrix: Arc<Matrix>) -> Result<PutResult> {
        writing::write(&self.backend, self.path(name), Encoder::new(matrix, name, &self.keys)).await
    }

    async fn take_copy(&self, name: &str) -> Option<Arc<Matrix>> {
        let KeptCopy { matrix, e_tag } = self.recent.take(name)?;
        (e_tag.is_none() || self.backend.store.head(&self.path(name)).await.ok()?.e_tag == e_tag)
            .then_some(matrix)
    }

    pub(crate) fn forget_stale_copies(&self) {
        self.recent.forget_stale();
    }

    pub(crate) async fn get(&self, name: &str, size: MatrixSize) -> Result<Matrix> {
        if let Some(matrix) = self.take_copy(name).await.filter(|matrix| MatrixSize::of(matrix) == size) {
            return Ok(Arc::unwrap_or_clone(matrix));
        }
        let found = match self.backend.store.get(&self.path(name)).await {
            Err(object_store::Error::NotFound { .. }) => {
                self.check_bucket(name).await?;
                return Err(StoreError::Damaged("is missing"));
            }
            found => found?,
        };
        let input: Box<dyn io::Read + Send> = match found.payload {
            GetResultPayload::File(file, _) => Box::new(file),
            GetResultPayload::Stream(stream) => {
                Box::new(SyncIoBridge::new(StreamReader::new(stream.map_err(io::Error::other))))
            }
        };
        let (name, keys) = (name.to_owned(), self.keys.clone());
        blocking(move || codec::decode(input, &name, size, &keys)).await
    }

    /// For an object that was not found. A missing bucket gives the same status, and may come back
    /// with the object in it, but cannot be listed.
    async fn check_bucket(&self, name: &str) -> Result<()> {
        self.backend.store.list(Some(&self.path(name))).try_next().await?;
        Ok(())
    }

    /// A failure is logged, and remembered for [`Self::finish_discarding`].
    pub(crate) async fn discard(&self, name: &str) {
        self.recent.take(name);
        if let Err(error) = self.delete(name).await {
            tracing::warn!(name, error = error.to_string(), "cannot delete an object yet");
            let mut undeleted = self.undeleted.lock().unwrap();
            if undeleted.len() < MOST_UNDELETED {
                undeleted.insert(name.into());
            }
        }
    }

    /// Succeeds once every discarded object whose name starts so is gone.
    pub(crate) async fn finish_discarding(&self, prefix: &str) -> Result<()> {
        let names: Vec<_> =
            self.undeleted.lock().unwrap().iter().filter(|name| name.starts_with(prefix)).cloned().collect();
        for name in names {
            self.delete(&name).await?;
            self.undeleted.lock().unwrap().remove(&name);
        }
        Ok(())
    }

    async fn delete(&self, name: &str) -> Result<()> {
        let (store, path) = (&self.backend.store, self.path(name));
        match store.delete(&path).await {
            // A store or a gateway that lacks the request may also say "not found".
            Err(error @ object_store::Error::NotFound { .. }) => match store.head(&path).await {
                Err(object_store::Error::NotFound { .. }) => self.check_bucket(name).await,
                Ok(_) | Err(_) => Err(error.into()),
            },
            outcome => Ok(outcome?),
        }
    }

    /// The names of the objects last written before `time`.
    pub(crate) async fn older_than(&self, time: Millis) -> Result<Vec<String>> {
        let old = self.backend.store.list(Some(&self.backend.prefix)).try_filter_map(async |object| {
            Ok(object
                .location
                .filename()
                .filter(|_| object.last_modified.timestamp_millis() < time)
                .map(Into::into))
        });
        Ok(old.try_collect().await?)
    }

    /// Removes what crashed writers left in a directory: files named `name#n`, which no listing shows.
    pub(crate) async fn discard_partial_files(&self, age: Duration) -> Result<()> {
        let Some(directory) = self.backend.directory.clone() else { return Ok(()) };
        blocking(move || {
            for entry in std::fs::read_dir(directory)?.flatten() {
                let is_old = || Some(entry.metadata().ok()?.modified().ok()?.elapsed().ok()? >= age);
                if entry.file_name().to_string_lossy().contains('#') && is_old() == Some(true) {
                    std::fs::remove_file(entry.path())?;
                }
            }
            Ok(())
        })
        .await
    }

    /// Whether an object can be written and deleted, which a full disk, a missing bucket or a
    /// missing permission prevents.
    pub(crate) async fn ping(&self) -> Result<()> {
        // A store that deletes nothing is not given a new probe each second.
        self.finish_discarding(PROBE).await?;
        let name = secret::new_id(PROBE);
        self.backend.writer.put(&self.path(&name), "sdmm".into()).await?;
        self.discard(&name).await;
        self.finish_discarding(&name).await
    }
}
