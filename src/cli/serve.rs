//! `sdmm serve`.

use std::{
    io,
    net::SocketAddr,
    path::{Path, PathBuf},
    time::Duration,
};

use anyhow::{Context, ensure};
use secrecy::{ExposeSecret, SecretString};

use super::{
    args::{TlsArgs, positive, switch},
    kernel::KernelArgs,
    logging::LogArgs,
    signals,
    tuning::Tuning,
};
use crate::{
    protocol::secret,
    server::{
        self,
        http::Listener,
        store::{Blobs, Db, Location, StorageKeys},
    },
};

const SECRETS: &str = "Secrets come from the environment, or from the file that NAME_FILE gives:
  SDMM_ADMIN_KEY     The admin key [default: made at first start, and kept in the data directory]
  SDMM_STORAGE_KEY   Encrypts stored matrices and results; a bucket requires it
  SDMM_DATABASE_URL  As --database-url, for a URL with a password
  AWS_*, GOOGLE_*, AZURE_*  A bucket's credentials and endpoint (from the environment only)";

#[derive(clap::Args)]
#[command(after_help = SECRETS)]
pub(super) struct Args {
    /// The address to serve on
    #[arg(long, env = "SDMM_LISTEN", value_name = "ADDR", value_parser = super::args::address, default_value = "127.0.0.1:8080")]
    listen: SocketAddr,
    /// Holds the SQLite database, the matrices and the admin key, unless those are set apart
    #[arg(long, env = "SDMM_DATA_DIR", value_name = "DIR", default_value = "sdmm-data")]
    data_dir: PathBuf,
    /// postgres://… [default: SQLite in the data directory]
    #[arg(long, env = "SDMM_DATABASE_URL", value_name = "URL", hide_env_values = true)]
    database_url: Option<String>,
    /// Connections to Postgres, of which one listens for events
    #[arg(long, env = "SDMM_DATABASE_CONNECTIONS", value_name = "N", default_value_t = 8, value_parser = clap::value_parser!(u16).range(2..))]
    database_connections: u16,
    /// file:///path, s3://bucket/prefix, gs://bucket/prefix or az://container/prefix [default: the data directory]
    #[arg(long, env = "SDMM_STORAGE_URL", value_name = "URL")]
    storage_url: Option<String>,
    /// Mark the store as this database's even if it lacks the objects; give it once, for a store that was lost
    #[arg(long, env = "SDMM_ADOPT_STORE", value_parser = switch())]
    adopt_store: bool,
    /// A bucket may be silent for this long; a write also gets the time to send at 16 KiB a second
    #[arg(long, env = "SDMM_STORAGE_TIMEOUT_SECONDS", value_name = "N", default_value_t = 60, value_parser = positive())]
    storage_timeout_seconds: u32,
    /// Run this many workers inside the process, each its own domain; they add no privacy
    #[arg(long, env = "SDMM_LOCAL_WORKERS", value_name = "N", default_value_t = 0, value_parser = clap::value_parser!(u16).range(..=4096))]
    local_workers: u16,
    #[command(flatten)]
    tls: TlsArgs,
    /// Callers come through a proxy, so none counts as local, and no worker key may name loopback
    #[arg(long, env = "SDMM_BEHIND_PROXY", value_parser = switch())]
    behind_proxy: bool,
    /// Send shares in plain HTTP off loopback; whoever reads more than T links learns everything
    #[arg(long, env = "SDMM_INSECURE_WORKERS", value_parser = switch())]
    insecure_workers: bool,
    #[command(flatten)]
    kernel: KernelArgs,
    #[command(flatten)]
    log: LogArgs,
    #[command(flatten)]
    tuning: Tuning,
}

pub(super) async fn run(args: Args) -> anyhow::Result<()> {
    args.log.start()?;
    args.kernel.apply();
    signals::set_limits();
    let identity = args.tls.identity()?;
    args.tls.check_plain(args.listen, identity.is_some())?;
    let listener = Listener::bind(args.listen)?.with_tls(identity.as_ref())?;
    let admin_key = args.admin_key()?;
    let (db, blobs) = args.open_store().await?;

    tracing::info!(
        url = listener.url(),
        local_workers = args.local_workers,
        "serving the API, /docs and the status page"
    );
    let mut parts = args.tuning.parts(listener, db, blobs, admin_key);
    parts.local_workers = args.local_workers.into();
    parts.plain_workers.allowed = args.insecure_workers;
    parts.api.behind_proxy = args.behind_proxy;
    parts.api.draining = signals::on_stop()?;
    server::start(parts).await?.await;
    tracing::info!("stopped");
    Ok(())
}

impl Args {
    /// Made only when something is kept in it, so that a container can do without.
    fn data_dir(&self) -> anyhow::Result<&Path> {
        secret::create_private_dir(&self.data_dir).with_context(|| {
            format!("cannot create {}; choose another with --data-dir", self.data_dir.display())
        })?;
        Ok(&self.data_dir)
    }

    fn admin_key(&self) -> anyhow::Result<SecretString> {
        let key = match secret::from_env("SDMM_ADMIN_KEY")? {
            Some(key) => key,
            None => {
                let path = self.data_dir()?.join("admin.key");
                if !path.exists()
                    && let Err(error) =
                        secret::write_new(&path, &format!("{}\n", secret::generate().expose_secret()))
                    && error.kind() != io::ErrorKind::AlreadyExists
                {
                    return Err(error).with_context(|| format!("cannot write {}", path.display()));
                }
                tracing::info!(file = %path.display(), "the admin key is in the data directory");
                secret::read(&path)?
            }
        };
        ensure!(
            key.expose_secret().len() >= 16 && secret::is_token(key.expose_secret()),
            "the admin key needs at least 16 visible ASCII characters; `openssl rand -hex 32` makes one"
        );
        Ok(key)
    }

    async fn open_store(&self) -> anyhow::Result<(Db, Blobs)> {
        let keys = secret::from_env("SDMM_STORAGE_KEY")?
            .as_ref()
            .map(StorageKeys::parse)
            .transpose()?
            .unwrap_or_default();
        let location = match &self.storage_url {
            Some(url) => {
                Location::parse(url, &keys, Duration::from_secs(self.storage_timeout_seconds.into()))?
            }
            None => Location::Directory(self.data_dir()?.join("matrices")),
        };
        let url = match &self.database_url {
            Some(url) if !url.is_empty() => Some(url.as_str().into()),
            _ => secret::from_env("SDMM_DATABASE_URL")?,
        };
        let db = match url {
            Some(url) => Db::connect(url.expose_secret(), self.database_connections.into()).await?,
            None => Db::open_file(&self.data_dir()?.join("sdmm.sqlite")).await?,
        };
        db.start_clock().await?;
        let blobs = Blobs::open(location, &db, keys).await?;
        if self.adopt_store {
            blobs.adopt().await.context("cannot adopt the store")?;
        }
        blobs.take_first_look().await?;
        Ok((db, blobs))
    }
}
