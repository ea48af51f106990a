//! A bounded pool of connections to Postgres, which outlasts a stall or a failover.
//!
//! After a failover, the old connections may neither answer nor close. sqlx's pool pings each returned
//! connection with no time limit, so every such connection would keep its place for good. Here each
//! wait has a limit, and one dead connection condemns the idle ones, which lead to the same server.
//!
//! Closing a connection does not end its statement. So a session that is closed while busy becomes a
//! stray, which keeps its place in the pool until the server says that it is gone.

mod servers;
mod strays;
mod tls;
mod url;

use std::{
    io,
    sync::{
        Arc, Mutex,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use backon::{ExponentialBuilder, Retryable};
pub(super) use servers::{Servers, check_takes_writes};
use sqlx::{Connection, PgConnection};
use strays::{Strays, Tag};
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
pub(super) const DISK_FULL: &str = "53100";

pub(super) struct Connections {
    pub servers: Servers,
    pub strays: Strays,
    /// A statement has failed for lack of room, and no check has found room since.
    pub was_full: AtomicBool,
    places: Arc<Semaphore>,
    /// One fewer than the places, so that reads go on while no write can commit.
    places_for_writes: Arc<Semaphore>,
    /// The last used comes last.
    idle: Mutex<Vec<Session>>,
    /// Ends the queries in flight.
    server_lost: Notify,
}

/// The right to have one session on the server.
struct Place {
    _any: OwnedSemaphorePermit,
    _for_writes: Option<OwnedSemaphorePermit>,
}

struct Session {
    connection: PgConnection,
    tag: Tag,
    opened: Instant,
    used: Instant,
}

/// A connection with a query in flight. If that is abandoned, it gets a moment to finish.
pub(super) struct Borrowed {
    from: Arc<Connections>,
    held: Option<(Session, Place)>,
}

impl Connections {
    pub(super) fn new(servers: Servers, most: usize) -> Arc<Self> {
        Arc::new(Self {
            servers,
            strays: Strays::default(),
            was_full: AtomicBool::new(false),
            places: Arc::new(Semaphore::new(most)),
            places_for_writes: Arc::new(Semaphore::new(most.max(2) - 1)),
            idle: Mutex::default(),
            server_lost: Notify::new(),
        })
    }

    /// A connection on which to run this statement.
    pub(super) async fn borrow(self: &Arc<Self>, sql: &str) -> sqlx::Result<Borrowed> {
        within(CONNECT_TIMEOUT, async {
            let _for_writes =
                if sql.starts_with("SELECT") { None } else { Some(take_one(&self.places_for_writes).await) };
            let place = Place { _any: take_one(&self.places).await, _for_writes };
            let session = match self.reuse().await {
                Some(session) => session,
                // Boxed, or every query's future would carry the room for a TLS handshake.
                None => Box::pin(self.open()).await?,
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
        let mut connection =
            (|| self.servers.connect(CONNECT_TIMEOUT)).retry(backoff).when(is_passing).await?;
        let tag = strays::tag(&mut connection).await?;
        Ok(Session { connection, tag, opened: Instant::now(), used: Instant::now() })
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
                if error.code().is_none_or(|code| code != READ_ONLY_TRANSACTION) =>
            {
                self.from.was_full.fetch_or(error.code().is_some_and(|code| code == DISK_FULL), Relaxed);
            }
            // The server is gone, or is now a standby. A new connection may reach its successor.
            Err(error) => {
                let (session, place) = self.held.take().expect("it is given back once");
                if error.as_database_error().is_none() {
                    self.from.strays.add(session.tag, place);
                }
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
                match within(PING_TIMEOUT, session.connection.ping()).await {
                    Ok(()) => connections.keep(session),
                    Err(_) => connections.strays.add(session.tag, place),
                }
            });
        }
    }
}

async fn take_one(places: &Arc<Semaphore>) -> OwnedSemaphorePermit {
    places.clone().acquire_owned().await.expect("the semaphore is never closed")
}

pub(super) async fn within<T>(
    limit: Duration,
    work: impl Future<Output = sqlx::Result<T>>,
) -> sqlx::Result<T> {
    tokio::time::timeout(limit, work).await.map_err(io::Error::from)?
}
