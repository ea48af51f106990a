//! One interface to Postgres and SQLite, with one query text for both.

use std::{
    path::Path,
    str::FromStr,
    sync::{Arc, atomic::Ordering::Relaxed},
    time::Duration,
};

use anyhow::{Context, bail};
use sqlx::{
    ConnectOptions, Connection, FromRow, SqlitePool,
    postgres::PgRow,
    sqlite::{SqliteConnectOptions, SqliteJournalMode, SqlitePoolOptions, SqliteRow, SqliteSynchronous},
};

use super::{
    Result,
    events::Events,
    migrations,
    postgres::{Connections, Servers, within},
};

/// A database that has gone silent must not hold a request, or the queue, for ever.
const QUERY_TIMEOUT: Duration = Duration::from_secs(30);
/// For the first connection, which a pooler with no room would keep waiting.
const START_TIMEOUT: Duration = Duration::from_secs(30);
/// It writes a row, since Postgres waits for its disk and its standby only then. It also needs the lock
/// on `jobs` that accepting a job needs.
const POSTGRES_WRITE_CHECK: &str =
    "WITH locked AS (UPDATE jobs SET attempts = 0 WHERE false) UPDATE installation SET one = 1";
/// On a full disk, a row can still be written in place. A new table needs new room.
const POSTGRES_ROOM_CHECK: &str =
    "DO $$ BEGIN CREATE TABLE room_check AS SELECT generate_series(1, 10000); DROP TABLE room_check; END $$";
/// SQLite writes nothing for a row that stays as it was, but always writes this.
const SQLITE_WRITE_CHECK: &str = "PRAGMA user_version = 0";

#[derive(Clone)]
pub(super) enum Pool {
    Postgres(Arc<Connections>),
    Sqlite(SqlitePool),
}

#[derive(Clone)]
pub(crate) struct Db {
    pub(super) pool: Pool,
    pub events: Arc<Events>,
}

/// A bound parameter.
#[derive(Clone, Copy)]
pub(super) enum Arg<'a> {
    Text(Option<&'a str>),
    Int(Option<i64>),
}

macro_rules! arguments_from {
    ($($source:ty: |$value:ident| $arg:expr,)*) => {$(
        impl<'a> From<$source> for Arg<'a> {
            fn from($value: $source) -> Self {
                $arg
            }
        }
    )*};
}

arguments_from! {
    &'a str: |text| Self::Text(Some(text)),
    &'a String: |text| Self::Text(Some(text)),
    Option<&'a str>: |text| Self::Text(text),
    &'a Option<String>: |text| Self::Text(text.as_deref()),
    i64: |number| Self::Int(Some(number)),
    Option<i64>: |number| Self::Int(number),
    u64: |number| Self::Int(Some(number.try_into().unwrap_or(i64::MAX))),
}

/// The values of `$1`, `$2` and so on.
macro_rules! args {
    ($($value:expr),* $(,)?) => { &[$($crate::server::store::db::Arg::from($value)),*] };
}
pub(super) use args;

/// Runs `$body` with `$query` bound to the arguments, whichever the database.
macro_rules! on_either {
    ($db:expr, $sql:expr, $make:expr, $args:expr, |$query:ident, $executor:ident| $body:expr) => {
        match &$db.pool {
            Pool::Postgres(connections) => {
                let mut borrowed = connections.borrow($sql).await?;
                let $executor = borrowed.connection();
                let outcome = connections.unless_lost(on_either!(@run $make, $args, $query, $body)).await;
                borrowed.give_back(&outcome);
                Ok(outcome?)
            }
            Pool::Sqlite($executor) => Ok(on_either!(@run $make, $args, $query, $body).await?),
        }
    };
    (@run $make:expr, $args:expr, $query:ident, $body:expr) => {{
        let $query = $args.iter().fold($make, |query, arg| match *arg {
            Arg::Text(text) => query.bind(text),
            Arg::Int(number) => query.bind(number),
        });
        within(QUERY_TIMEOUT, async move { $body })
    }};
}

pub(super) trait Row:
    for<'r> FromRow<'r, PgRow> + for<'r> FromRow<'r, SqliteRow> + Send + Unpin
{
}
impl<T: for<'r> FromRow<'r, PgRow> + for<'r> FromRow<'r, SqliteRow> + Send + Unpin> Row for T {}

/// Declares a struct whose fields are read from the columns of the same names. sqlx's own derive
/// would build sqlx and SQLite a second time, for the compiler's use.
macro_rules! row {
    (
        $(#[$meta:meta])* $visibility:vis struct $name:ident {
            $($(#[$field_meta:meta])* pub $field:ident: $type:ty,)*
        }
    ) => {
        $(#[$meta])* $visibility struct $name {
            $($(#[$field_meta])* pub $field: $type,)*
        }

        impl<'r, R: sqlx::Row> sqlx::FromRow<'r, R> for $name
        where
            &'static str: sqlx::ColumnIndex<R>,
            String: sqlx::Decode<'r, R::Database> + sqlx::Type<R::Database>,
            i64: sqlx::Decode<'r, R::Database> + sqlx::Type<R::Database>,
        {
            fn from_row(row: &'r R) -> sqlx::Result<Self> {
                Ok(Self { $($field: row.try_get(stringify!($field))?,)* })
            }
        }
    };
}
pub(super) use row;

impl Db {
    /// Connects to a `postgres://` or `sqlite:` URL, and migrates. Postgres gets at most that many
    /// `connections`, of which one listens for events.
    pub(crate) async fn connect(url: &str, connections: usize) -> anyhow::Result<Self> {
        match url.split_once(':').map(|(scheme, _)| scheme) {
            Some("postgres" | "postgresql") => Self::postgres(url, connections).await,
            Some("sqlite") => Self::sqlite(SqliteConnectOptions::from_str(url)?).await,
            _ => bail!("the database URL must start with postgres:// or sqlite:"),
        }
    }

    pub(crate) async fn open_file(path: &Path) -> anyhow::Result<Self> {
        Self::sqlite(SqliteConnectOptions::new().filename(path)).await
    }

    async fn postgres(url: &str, connections: usize) -> anyhow::Result<Self> {
        let servers = Servers::parse(url)?;
        let mut first = servers.connect(START_TIMEOUT).await.context("cannot connect to Postgres")?;
        migrations::postgres().run(&mut first).await.context("cannot migrate the database")?;
        first.close().await?;
        Ok(Self { pool: Pool::Postgres(Connections::new(servers, connections - 1)), events: Arc::default() })
    }

    async fn sqlite(options: SqliteConnectOptions) -> anyhow::Result<Self> {
        let options = options
            .create_if_missing(true)
            .journal_mode(SqliteJournalMode::Wal)
            .synchronous(SqliteSynchronous::Full)
            .foreign_keys(true)
            .disable_statement_logging();
        // One connection, kept: SQLite has one writer, and waiting in the pool beats its busy sleeps.
        let pool = SqlitePoolOptions::new()
            .max_connections(1)
            .idle_timeout(None)
            .max_lifetime(None)
            .test_before_acquire(false)
            .connect_with(options)
            .await
            .context("cannot open the SQLite database")?;
        migrations::sqlite().run(&pool).await.context("cannot migrate the database")?;
        Ok(Self { pool: Pool::Sqlite(pool), events: Arc::default() })
    }

    /// Runs a statement, and tells whether it changed any row.
    pub(super) async fn change(&self, sql: &'static str, args: &[Arg<'_>]) -> Result<bool> {
        on_either!(self, sql, sqlx::query(sql), args, |query, executor| {
            query.execute(executor).await.map(|done| done.rows_affected() > 0)
        })
    }

    pub(super) async fn rows<T: Row>(&self, sql: &'static str, args: &[Arg<'_>]) -> Result<Vec<T>> {
        on_either!(self, sql, sqlx::query_as(sql), args, |query, executor| query.fetch_all(executor).await)
    }

    /// Reads to the end even so: only then has a statement with `RETURNING` committed.
    pub(super) async fn row<T: Row>(&self, sql: &'static str, args: &[Arg<'_>]) -> Result<Option<T>> {
        Ok(self.rows(sql, args).await?.pop())
    }

    pub(super) async fn strings(&self, sql: &'static str, args: &[Arg<'_>]) -> Result<Vec<String>> {
        Ok(self.rows::<(String,)>(sql, args).await?.into_iter().map(|(text,)| text).collect())
    }

    /// Whether a write commits.
    pub(crate) async fn ping(&self) -> Result<()> {
        let Pool::Postgres(connections) = &self.pool else {
            return self.change(SQLITE_WRITE_CHECK, &[]).await.map(drop);
        };
        if connections.was_full.load(Relaxed) {
            self.change(POSTGRES_ROOM_CHECK, &[]).await?;
            connections.was_full.store(false, Relaxed);
        }
        self.change(POSTGRES_WRITE_CHECK, &[]).await.map(drop)
    }
}

/// Whether a statement was refused because a row that it refers to is gone, or still referred to.
pub(super) fn broke_a_reference<T>(outcome: &Result<T>) -> bool {
    matches!(outcome, Err(super::StoreError::Database(sqlx::Error::Database(error))) if error.is_foreign_key_violation())
}
