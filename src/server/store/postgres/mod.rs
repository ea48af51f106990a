//! Connections to Postgres that outlast a failover.
//!
//! After one, the old connections may neither answer nor close. sqlx's pool pings each returned
//! connection with no time limit, so every such connection would keep its place for good. Here each
//! wait has a limit, and one dead connection condemns the idle ones, which lead to the same server.

use std::{
    env, io,
    str::FromStr,
    sync::{Arc, Mutex},
    time::{Duration, Instant},
};

use anyhow::Context;
use backon::{ExponentialBuilder, Retryable};
use base64::{Engine, prelude::BASE64_STANDARD};
use sqlx::{
    ConnectOptions, Connection, PgConnection,
    postgres::{PgConnectOptions, PgSslMode},
};
use tokio::sync::{Notify, OwnedSemaphorePermit, Semaphore};

/// For getting a place and a connection.
pub(super) const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
const PING_TIMEOUT: Duration = Duration::from_secs(2);
/// A ping before each query would double the round trips. A connection in steady use needs none.
const TRUSTED_FOR: Duration = Duration::from_millis(200);
const LONGEST_IDLE: Duration = Duration::from_secs(60);
/// So that a name which now leads to another server is followed.
const LONGEST_LIFE: Duration = Duration::from_secs(1800);
const READ_ONLY_TRANSACTION: &str = "25006";

pub(super) struct Connections {
    pub options: PgConnectOptions,
    places: Arc<Semaphore>,
    /// The last used comes last.
    idle: Mutex<Vec<Session>>,
    /// Ends the queries in flight.
    server_lost: Notify,
}

struct Session {
    connection: PgConnection,
    opened: Instant,
    used: Instant,
}

/// A connection with a query in flight. If that is abandoned, the connection is let finish it.
pub(super) struct Borrowed {
    from: Arc<Connections>,
    held: Option<(Session, OwnedSemaphorePermit)>,
}

impl Connections {
    pub(super) fn new(options: PgConnectOptions, most: usize) -> Arc<Self> {
        Arc::new(Self {
            options,
            places: Arc::new(Semaphore::new(most)),
            idle: Mutex::default(),
            server_lost: Notify::new(),
        })
    }

    pub(super) async fn borrow(self: &Arc<Self>) -> sqlx::Result<Borrowed> {
        within(CONNECT_TIMEOUT, async {
            let place = self.places.clone().acquire_owned().await.expect("the semaphore is never closed");
            let session = match self.reuse().await {
                Some(session) => session,
                None => self.open().await?,
            };
            Ok(Borrowed { from: self.clone(), held: Some((session, place)) })
        })
        .await
    }

    async fn reuse(&self) -> Option<Session> {
        let mut session = {
            let mut idle = self.idle.lock().unwrap();
            idle.retain(|session| {
                session.used.elapsed() < LONGEST_IDLE && session.opened.elapsed() < LONGEST_LIFE
            });
            idle.pop()?
        };
        if session.used.elapsed() > TRUSTED_FOR
            && within(PING_TIMEOUT, session.connection.ping()).await.is_err()
        {
            self.close_idle();
            return None;
        }
        Some(session)
    }

    /// Rides out a quick restart.
    async fn open(&self) -> sqlx::Result<Session> {
        let is_passing = |error: &sqlx::Error| match error {
            sqlx::Error::Io(error) => error.kind() == io::ErrorKind::ConnectionRefused,
            sqlx::Error::Database(error) => error.is_transient_in_connect_phase(),
            _ => false,
        };
        let backoff = ExponentialBuilder::new().with_min_delay(Duration::from_millis(20)).with_max_times(7);
        let connection = (|| self.options.connect()).retry(backoff).when(is_passing).await?;
        Ok(Session { connection, opened: Instant::now(), used: Instant::now() })
    }

    fn keep(&self, session: Session) {
        self.idle.lock().unwrap().push(Session { used: Instant::now(), ..session });
    }

    fn close_idle(&self) {
        self.idle.lock().unwrap().clear();
    }

    /// The server has gone silent: gives up every connection, and the queries that wait on them.
    pub(super) fn start_afresh(&self) {
        self.close_idle();
        self.server_lost.notify_waiters();
    }

    /// Waits for a query's outcome, unless its server is given up first.
    pub(super) async fn unless_lost<T>(
        &self,
        query: impl Future<Output = sqlx::Result<T>>,
    ) -> sqlx::Result<T> {
        tokio::select! {
            biased;
            outcome = query => outcome,
            () = self.server_lost.notified() => Err(sqlx::Error::Io(io::ErrorKind::TimedOut.into())),
        }
    }
}

impl Borrowed {
    pub(super) fn connection(&mut self) -> &mut PgConnection {
        &mut self.held.as_mut().expect("it is held until it is given back").0.connection
    }

    /// Gives the connection back after a query with this outcome.
    pub(super) fn give_back<T>(mut self, outcome: &sqlx::Result<T>) {
        match outcome {
            Ok(_) => {
                let (session, _place) = self.held.take().expect("it is given back once");
                self.from.keep(session);
            }
            // The drop finds out whether the server merely refused the query, or ended the session.
            Err(sqlx::Error::Database(error))
                if error.code().is_none_or(|code| code != READ_ONLY_TRANSACTION) => {}
            // The server is gone, or is now a standby. A new connection may reach its successor.
            Err(_) => {
                self.held = None;
                self.from.close_idle();
            }
        }
    }
}

impl Drop for Borrowed {
    fn drop(&mut self) {
        if let Some((mut session, place)) = self.held.take()
            && let Ok(runtime) = tokio::runtime::Handle::try_current()
        {
            let connections = self.from.clone();
            runtime.spawn(async move {
                if within(PING_TIMEOUT, session.connection.ping()).await.is_ok() {
                    connections.keep(session);
                }
                drop(place);
            });
        }
    }
}

pub(super) async fn within<T>(
    limit: Duration,
    work: impl Future<Output = sqlx::Result<T>>,
) -> sqlx::Result<T> {
    tokio::time::timeout(limit, work).await.map_err(io::Error::from)?
}

pub(super) fn options(url: &str) -> anyhow::Result<PgConnectOptions> {
    let options = PgConnectOptions::from_str(url).context("the database URL is not valid")?;
    // No column is a float, and PgBouncer refuses a connection that sets this.
    let options = options.extra_float_digits(None).disable_statement_logging();
    let verifies = matches!(options.get_ssl_mode(), PgSslMode::VerifyCa | PgSslMode::VerifyFull);
    if verifies && root_certificate_setting(url).is_none_or(|file| file == "system") {
        return Ok(options.ssl_root_cert_from_pem(system_authorities().into()));
    }
    Ok(options)
}

fn root_certificate_setting(url: &str) -> Option<String> {
    let url = url::Url::parse(url).ok()?;
    let given =
        url.query_pairs().find(|(name, _)| matches!(&**name, "sslrootcert" | "ssl-root-cert" | "ssl-ca"));
    given.map(|(_, file)| file.into()).or_else(|| env::var("PGSSLROOTCERT").ok())
}

/// In PEM. sqlx knows only a built-in list of public ones, and fails on any that it cannot parse.
fn system_authorities() -> String {
    let found = rustls_native_certs::load_native_certs().certs;
    let usable = found.iter().filter(|&der| rustls::RootCertStore::empty().add(der.clone()).is_ok());
    usable
        .map(|der| {
            format!(
                "-----BEGIN CERTIFICATE-----\n{}\n-----END CERTIFICATE-----\n",
                BASE64_STANDARD.encode(der)
            )
        })
        .collect()
}
