//! Where objects are kept, and the clients that reach them.

use std::{path::PathBuf, sync::Arc, time::Duration};

use anyhow::{Context, bail, ensure};
use object_store::{
    ClientConfigKey, ObjectStore, RetryConfig,
    aws::{AmazonS3Builder, AmazonS3ConfigKey},
    azure::{AzureConfigKey, MicrosoftAzureBuilder},
    gcp::{GoogleCloudStorageBuilder, GoogleConfigKey},
    local::LocalFileSystem,
    memory::InMemory,
    path::Path,
};
use url::Url;

use super::StorageKeys;
use crate::protocol::secret;

const FORMS: &str =
    "the storage URL must be file:///path, s3://bucket/prefix, gs://bucket/prefix or az://container/prefix";
/// Stands for no limit, which the clients' settings cannot say.
const UNLIMITED: Duration = Duration::from_secs(24 * 3600);

pub(crate) enum Location {
    Directory(PathBuf),
    Bucket { cloud: Cloud, url: Url, timeout: Duration },
    Memory,
}

#[derive(Clone, Copy)]
pub(crate) enum Cloud {
    S3,
    Google,
    Azure,
}

#[derive(Clone)]
pub(super) struct Backend {
    /// Reads, lists and deletes. It does not sync a directory: a deletion that a power cut undoes is swept.
    pub store: Arc<dyn ObjectStore>,
    /// Writes durably. Its caller sets the time limit, which depends on the size.
    pub writer: Arc<dyn ObjectStore>,
    /// How long the store may be silent.
    pub timeout: Duration,
    pub prefix: Path,
    /// Where the objects are files, their directory.
    pub directory: Option<PathBuf>,
}

impl Location {
    /// A bucket may be silent for `timeout`.
    pub(crate) fn parse(text: &str, keys: &StorageKeys, timeout: Duration) -> anyhow::Result<Self> {
        let url = Url::parse(text).context(FORMS)?;
        let cloud = match url.scheme() {
            "file" => {
                let path = url.to_file_path().ok().context("a file URL is file:///absolute/path")?;
                return Ok(Self::Directory(path));
            }
            "s3" => Cloud::S3,
            "gs" => Cloud::Google,
            "az" => Cloud::Azure,
            _ => bail!(FORMS),
        };
        ensure!(
            keys.current().is_some(),
            "a bucket is always encrypted: set SDMM_STORAGE_KEY (`openssl rand -hex 32` makes one)"
        );
        Ok(Self::Bucket { cloud, url, timeout })
    }

    pub(super) fn open(self, installation: &str) -> anyhow::Result<Backend> {
        match self {
            Self::Directory(root) => {
                let own = root.join(installation);
                secret::create_private_dir(&own)
                    .with_context(|| format!("cannot create {}", own.display()))?;
                Ok(Backend {
                    store: Arc::new(LocalFileSystem::new_with_prefix(&root)?),
                    writer: Arc::new(LocalFileSystem::new_with_prefix(&root)?.with_fsync(true)),
                    timeout: UNLIMITED,
                    prefix: installation.into(),
                    directory: Some(own),
                })
            }
            Self::Bucket { cloud, url, timeout } => Ok(Backend {
                store: cloud.client(&url, timeout)?,
                // The client counts the whole of sending a request as silence.
                writer: cloud.client(&url, UNLIMITED)?,
                timeout,
                prefix: Path::from_url_path(format!("{}/{installation}", url.path().trim_matches('/')))?,
                directory: None,
            }),
            Self::Memory => {
                let store = Arc::new(InMemory::new());
                Ok(Backend {
                    writer: store.clone(),
                    store,
                    timeout: UNLIMITED,
                    prefix: installation.into(),
                    directory: None,
                })
            }
        }
    }
}

impl Cloud {
    /// Credentials and endpoints come from the cloud's usual variables.
    fn client(self, url: &Url, silence: Duration) -> object_store::Result<Arc<dyn ObjectStore>> {
        // The default keeps a client waiting for three minutes; a 503 serves it better.
        let retry =
            RetryConfig { max_retries: 3, retry_timeout: Duration::from_secs(20), ..Default::default() };
        let seconds = |time: Duration| format!("{}s", time.as_secs());
        // The builders have the same methods, but share no trait.
        macro_rules! build {
            ($builder:expr, $key:ident) => {
                $builder
                    .with_url(url.as_str())
                    .with_retry(retry)
                    // By default a whole object must arrive in 30 s.
                    .with_config($key::Client(ClientConfigKey::Timeout), seconds(UNLIMITED))
                    .with_config($key::Client(ClientConfigKey::ReadTimeout), seconds(silence))
                    .build()?
            };
        }
        Ok(match self {
            // Several stores that speak S3 lack its bulk delete, and objects go one at a time anyway.
            Self::S3 => Arc::new(build!(
                AmazonS3Builder::from_env().with_disable_bulk_delete(true),
                AmazonS3ConfigKey
            )),
            Self::Google => Arc::new(build!(GoogleCloudStorageBuilder::from_env(), GoogleConfigKey)),
            Self::Azure => Arc::new(build!(MicrosoftAzureBuilder::from_env(), AzureConfigKey)),
        })
    }
}
