//! Matrices in a directory, an S3 bucket or memory.

use std::{io, path::PathBuf, sync::Arc, time::Duration};

use anyhow::{Context, bail, ensure};
use futures_util::TryStreamExt;
use object_store::{
    ClientConfigKey, GetResultPayload, ObjectStore, ObjectStoreExt, PutPayload, RetryConfig,
    aws::{AmazonS3Builder, AmazonS3ConfigKey},
    local::LocalFileSystem,
    memory::InMemory,
    path::Path,
};
use tokio_util::io::{StreamReader, SyncIoBridge};
use url::Url;

use super::{
    Millis, Result, StorageKeys, StoreError,
    codec::{self, CHUNK, Encoder},
};
use crate::{
    math::matrix::{Matrix, MatrixSize},
    server::resources::{blocking, compute},
};

/// Chunks in one part of a large upload.
const PART: usize = 16;

pub(crate) enum Location {
    Directory(PathBuf),
    S3(Url),
    Memory,
}

impl Location {
    pub(crate) fn parse(text: &str, keys: &StorageKeys) -> anyhow::Result<Self> {
        let url = Url::parse(text).context("the storage URL must be file:///path or s3://bucket/prefix")?;
        match url.scheme() {
            "file" => {
                Ok(Self::Directory(url.to_file_path().ok().context("a file URL is file:///absolute/path")?))
            }
            "s3" => {
                ensure!(
                    keys.current().is_some(),
                    "S3 storage is always encrypted: set SDMM_STORAGE_KEY (`openssl rand -hex 32` makes one)"
                );
                Ok(Self::S3(url))
            }
            _ => bail!("the storage URL must start with file:// or s3://"),
        }
    }
}

#[derive(Clone)]
pub(crate) struct Blobs {
    store: Arc<dyn ObjectStore>,
    /// The same objects, without a sync for each deletion: one that a power cut undoes is swept.
    unsynced: Arc<dyn ObjectStore>,
    prefix: Path,
    /// Where the objects are files, their directory.
    directory: Option<PathBuf>,
    keys: Arc<StorageKeys>,
}

impl Blobs {
    pub(crate) fn open(location: Location, installation: &str, keys: StorageKeys) -> anyhow::Result<Self> {
        let (mut prefix, mut directory, mut unsynced) = (Path::from(installation), None, None);
        let store: Arc<dyn ObjectStore> = match location {
            Location::Directory(root) => {
                let own = directory.insert(root.join(installation));
                crate::protocol::secret::create_private_dir(own)
                    .with_context(|| format!("cannot create {}", own.display()))?;
                unsynced = Some(Arc::new(LocalFileSystem::new_with_prefix(&root)?) as Arc<dyn ObjectStore>);
                Arc::new(LocalFileSystem::new_with_prefix(root)?.with_fsync(true))
            }
            Location::S3(url) => {
                prefix = Path::from_url_path(format!("{}/{installation}", url.path().trim_matches('/')))?;
                // The default keeps a client waiting for three minutes; a 503 serves it better.
                let retry = RetryConfig {
                    max_retries: 3,
                    retry_timeout: Duration::from_secs(20),
                    ..Default::default()
                };
                // By default a whole object must arrive in 30 s. Only a silent connection should fail.
                let builder = AmazonS3Builder::from_env()
                    .with_config(AmazonS3ConfigKey::Client(ClientConfigKey::Timeout), "1day")
                    .with_config(AmazonS3ConfigKey::Client(ClientConfigKey::ReadTimeout), "60s");
                Arc::new(builder.with_url(url).with_retry(retry).build()?)
            }
            Location::Memory => Arc::new(InMemory::new()),
        };
        Ok(Self {
            unsynced: unsynced.unwrap_or_else(|| store.clone()),
            store,
            prefix,
            directory,
            keys: Arc::new(keys),
        })
    }

    /// The id of the database that these objects belong to.
    pub(crate) fn installation(&self) -> &str {
        self.prefix.filename().unwrap_or_default()
    }

    /// The id of the storage key that new objects are written under.
    pub(crate) fn key_id(&self) -> String {
        self.keys.current_id()
    }

    fn path(&self, name: &str) -> Path {
        self.prefix.clone().join(name)
    }

    /// Durable when it returns.
    pub(crate) async fn put(&self, name: &str, matrix: Arc<Matrix>) -> Result<()> {
        let encoder = Arc::new(Encoder::new(matrix, name, &self.keys));
        let part = |index: usize| {
            let encoder = encoder.clone();
            compute(encoder.len(), move || {
                PutPayload::from_iter(encoder.encode(index * PART..(index + 1) * PART))
            })
        };
        let parts = encoder.len().div_ceil(PART * CHUNK);
        if parts == 1 {
            self.store.put(&self.path(name), part(0).await).await?;
            return Ok(());
        }
        let mut upload = self.store.put_multipart(&self.path(name)).await?;
        let sent = async {
            for index in 0..parts {
                let payload = part(index).await;
                upload.put_part(payload).await?;
            }
            upload.complete().await
        };
        if let Err(error) = sent.await {
            let _ = upload.abort().await;
            return Err(error.into());
        }
        Ok(())
    }

    pub(crate) async fn get(&self, name: &str, size: MatrixSize) -> Result<Matrix> {
        let found = self.store.get(&self.path(name)).await.map_err(|error| match error {
            object_store::Error::NotFound { .. } => StoreError::Damaged("is missing"),
            error => error.into(),
        })?;
        let input: Box<dyn io::Read + Send> = match found.payload {
            GetResultPayload::File(file, _) => Box::new(file),
            GetResultPayload::Stream(stream) => {
                Box::new(SyncIoBridge::new(StreamReader::new(stream.map_err(io::Error::other))))
            }
        };
        let (name, keys) = (name.to_owned(), self.keys.clone());
        blocking(move || codec::decode(input, &name, size, &keys)).await
    }

    /// A failure is only logged: the object is then an orphan, and a sweep will find it.
    pub(crate) async fn discard(&self, name: &str) {
        match self.unsynced.delete(&self.path(name)).await {
            Ok(()) | Err(object_store::Error::NotFound { .. }) => {}
            Err(error) => tracing::warn!(name, error = error.to_string(), "cannot delete an object"),
        }
    }

    /// The names of the objects last written before `time`.
    pub(crate) async fn older_than(&self, time: Millis) -> Result<Vec<String>> {
        let old = self.store.list(Some(&self.prefix)).try_filter_map(async |object| {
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
        let Some(directory) = self.directory.clone() else { return Ok(()) };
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

    /// Whether an object can be written, which a full disk or a missing bucket prevents.
    pub(crate) async fn ping(&self) -> Result<()> {
        let name = crate::protocol::secret::new_id("probe");
        self.store.put(&self.path(&name), PutPayload::from_static(b"sdmm")).await?;
        self.discard(&name).await;
        Ok(())
    }
}
