//! Where objects are kept, and the clients that reach them.

use std::{path::PathBuf, sync::Arc, time::Duration};

use anyhow::{Context, bail, ensure};
use object_store::{
    ClientConfigKey, ObjectStore, RetryConfig,
    aws::{AmazonS3Builder, AmazonS3ConfigKey},
    azure::{AzureConfigKey, MicrosoftAzureBuilder},
    gcp::{GoogleCloudStorageBuilder, GoogleConfigKey},
    memory::InMemory,
    path::Path,
};
use url::Url;

use super::{StorageKeys, backend::Backend, bucket::Bucket, folder::Folder};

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
        let (store, writer, timeout, prefix) = match self {
            Self::Directory(root) => {
                return Ok(Backend::Folder(Folder::new(std::path::absolute(root)?.join(installation))));
            }
            Self::Bucket { cloud, url, timeout } => (
                cloud.client(&url, timeout)?,
                // The client counts the whole of sending a request as silence.
                cloud.client(&url, UNLIMITED)?,
                timeout,
                Path::from_url_path(format!("{}/{installation}", url.path().trim_matches('/')))?,
            ),
            Self::Memory => {
                let store: Arc<dyn ObjectStore> = Arc::new(InMemory::new());
                (store.clone(), store, UNLIMITED, installation.into())
            }
        };
        Ok(Backend::Bucket(Bucket { store, writer, timeout, prefix, had_mark: Arc::default() }))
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
