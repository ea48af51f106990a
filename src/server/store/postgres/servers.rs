//! Choosing among the servers that a URL names.

use std::{
    sync::atomic::{AtomicUsize, Ordering::Relaxed},
    time::Duration,
};

use anyhow::Context;
use sqlx::{Connection, PgConnection, postgres::PgConnectOptions};

use super::{
    url::{Host, Parameters},
    within,
};

/// How long one of several hosts may take before the next is tried, unless the URL says otherwise.
const HOST_TIMEOUT: Duration = Duration::from_secs(3);

pub(in crate::server::store) struct Servers {
    hosts: Vec<Host>,
    /// The host that last served. It is tried first, so that a silent one before it costs time only once.
    current: AtomicUsize,
    host_timeout: Option<Duration>,
    needs_primary: bool,
}

impl Servers {
    pub(in crate::server::store) fn parse(url: &str) -> anyhow::Result<Self> {
        let read = || {
            let parameters = Parameters::read(url)?;
            let hosts = parameters.hosts()?;
            let has_choice = hosts.len() > 1;
            anyhow::Ok(Self {
                hosts,
                current: AtomicUsize::new(0),
                host_timeout: parameters.connect_timeout()?.or(has_choice.then_some(HOST_TIMEOUT)),
                needs_primary: has_choice || parameters.asks_for_a_primary(),
            })
        };
        read().context("cannot use the database URL")
    }

    pub(in crate::server::store) async fn connect(&self, patience: Duration) -> sqlx::Result<PgConnection> {
        self.connect_by(patience, |options| async move {
            let mut connection = PgConnection::connect_with(&options).await?;
            self.check_suits(&mut connection).await?;
            Ok(connection)
        })
        .await
    }

    /// Tries `open` on each host until it succeeds. It may connect once with the options that it gets.
    /// `patience` is the time for a lone host.
    pub(in crate::server::store) async fn connect_by<T, F: Future<Output = sqlx::Result<T>>>(
        &self,
        patience: Duration,
        open: impl Fn(PgConnectOptions) -> F,
    ) -> sqlx::Result<T> {
        let first = self.current.load(Relaxed);
        let mut failures = Vec::new();
        for index in (first..self.hosts.len()).chain(0..first) {
            let host = &self.hosts[index];
            let attempt = async {
                match &host.verification {
                    Some(verification) => open(verification.connect(host).await?).await,
                    None => open(host.options.clone()).await,
                }
            };
            match within(self.host_timeout.unwrap_or(patience), attempt).await {
                Ok(opened) => {
                    self.current.store(index, Relaxed);
                    return Ok(opened);
                }
                Err(error) if self.hosts.len() == 1 => return Err(error),
                Err(error) => failures.push(format!("host {}: {error}", index + 1)),
            }
        }
        Err(std::io::Error::new(std::io::ErrorKind::ConnectionRefused, failures.join("; ")).into())
    }

    /// Refuses a standby, where there is a choice or the URL asks so.
    pub(in crate::server::store) async fn check_suits(
        &self,
        connection: &mut PgConnection,
    ) -> sqlx::Result<()> {
        if self.needs_primary { check_takes_writes(connection).await } else { Ok(()) }
    }
}

pub(in crate::server::store) async fn check_takes_writes(connection: &mut PgConnection) -> sqlx::Result<()> {
    let read_only = sqlx::query_scalar("SELECT current_setting('transaction_read_only') = 'on'");
    match read_only.fetch_one(connection).await? {
        true => Err(std::io::Error::other("the server is read-only").into()),
        false => Ok(()),
    }
}
