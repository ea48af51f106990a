//! Matrices in a directory, a bucket or memory.

use std::{
    collections::BTreeSet,
    sync::{
        Arc, Mutex,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::Duration,
};

use anyhow::Context;
use tokio::time::timeout;

use super::{
    Db, Location, Millis, Result, StorageKeys, StoreError,
    backend::Backend,
    codec::{self, Encoder},
    new_id, now,
};
use crate::{
    math::matrix::{Entries, Matrix, MatrixSize},
    server::resources::blocking,
};

/// How long start-up waits for a first word from the store.
const FIRST_LOOK: Duration = Duration::from_secs(3);
/// Past this many, an object that could not be deleted is left to the sweep for orphans.
const MOST_UNDELETED: usize = 10_000;
const PROBE: &str = "probe";

#[derive(Clone)]
pub(crate) struct Blobs {
    backend: Backend,
    db: Db,
    installation: Arc<str>,
    /// The database is known to have marked a store, which need not be the one that is there now.
    has_marked: Arc<AtomicBool>,
    keys: Arc<StorageKeys>,
    /// The objects that the store failed to delete.
    undeleted: Arc<Mutex<BTreeSet<String>>>,
}

impl Blobs {
    /// The objects of this database. A store that is away is no error here: requests fail until it is back.
    pub(crate) async fn open(location: Location, db: &Db, keys: StorageKeys) -> anyhow::Result<Self> {
        let installation = db.installation(&keys, now()).await?;
        Ok(Self {
            backend: location.open(&installation)?,
            db: db.clone(),
            installation: installation.into(),
            has_marked: Arc::new(db.has_marked_store().await?.into()),
            keys: Arc::new(keys),
            undeleted: Arc::default(),
        })
    }

    /// Says at start-up if the store is away. Only a folder that cannot be set up is an error.
    pub(crate) async fn take_first_look(&self) -> anyhow::Result<()> {
        match timeout(FIRST_LOOK, async { self.backend().await?.check_mark().await }).await {
            Ok(Ok(())) => {}
            Ok(Err(StoreError::Io(error))) if !self.has_marked.load(Relaxed) => {
                return Err(error)
                    .context("cannot create the folder for matrices; see --storage-url and --data-dir");
            }
            Ok(Err(error)) => tracing::warn!(error = error.to_string(), "starting without the store"),
            Err(_) => tracing::warn!("starting without the store, which does not answer"),
        }
        Ok(())
    }

    /// Makes the store this installation's, whatever it holds.
    pub(crate) async fn adopt(&self) -> Result<()> {
        self.backend.mark().await?;
        self.db.note_store_marked().await?;
        self.has_marked.store(true, Relaxed);
        Ok(())
    }

    /// The store, which is marked at its first use.
    async fn backend(&self) -> Result<&Backend> {
        if !self.has_marked.load(Relaxed) {
            // Boxed, since it is rare and would make every request's future larger.
            Box::pin(self.mark_if_ours()).await?;
        }
        Ok(&self.backend)
    }

    /// An earlier release made no mark. Its store is known by not being empty, unless the database needs
    /// nothing from it.
    async fn mark_if_ours(&self) -> Result<()> {
        if self.db.has_marked_store().await? {
            self.has_marked.store(true, Relaxed);
        } else if !(self.db.has_objects().await? && self.backend.is_empty().await?) {
            self.adopt().await?;
        }
        Ok(())
    }

    /// The id of the database that these objects belong to.
    pub(crate) fn installation(&self) -> &str {
        &self.installation
    }

    /// How many small objects are worth reading at once. That hides a bucket's round trips. From a folder it would
    /// only start a thread for each, and each thread keeps megabytes of its own.
    pub(crate) fn reads_at_once(&self) -> usize {
        if matches!(self.backend, Backend::Bucket(_)) { 8 } else { 1 }
    }

    /// The id of the storage key that new objects are written under.
    pub(crate) fn key_id(&self) -> String {
        self.keys.current_id()
    }

    /// Durable when it returns.
    pub(crate) async fn put(&self, name: &str, matrix: Arc<Matrix>) -> Result<()> {
        self.backend().await?.write(name, Encoder::new(matrix, name, &self.keys)).await
    }

    pub(crate) async fn get(&self, name: &str, size: MatrixSize) -> Result<Matrix> {
        let input = self.backend().await?.open(name).await?.ok_or(StoreError::Damaged("is missing"))?;
        let (name, keys) = (name.to_owned(), self.keys.clone());
        blocking(move || codec::decode(input, &name, size, &keys)).await
    }

    /// A failure is logged, and remembered for [`Self::finish_discarding`].
    pub(crate) async fn discard(&self, name: &str) {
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
        self.backend().await?.delete(name).await
    }

    /// The names of the objects last written before `time`, by the store's clock.
    pub(crate) async fn older_than(&self, time: Millis) -> Result<Vec<String>> {
        self.backend().await?.older_than(time).await
    }

    /// Whether an object can be written and deleted, which a full disk, a missing store or a
    /// missing permission prevents.
    pub(crate) async fn ping(&self) -> Result<()> {
        // A store that deletes nothing is not given a new probe each second.
        self.finish_discarding(PROBE).await?;
        let name = new_id(PROBE);
        self.put(&name, Arc::new(Matrix::from_entries(1, 1, Entries::U8(vec![0])))).await?;
        self.discard(&name).await;
        self.finish_discarding(&name).await
    }
}
