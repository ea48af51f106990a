//! One interface to Postgres and SQLite, with one query text for both.

use std::{io, path::Path, str::FromStr, sync::Arc, time::Duration};

use anyhow::{Context, bail};
use sqlx::{
    ConnectOptions, Connection, FromRow, PgPool, SqlitePool,
    postgres::{PgConnectOptions, PgPoolOptions, PgRow},
    sqlite::{SqliteConnectOptions, SqliteJournalMode, SqlitePoolOptions, SqliteRow, SqliteSynchronous},
};

use super::{Result, events::Events, migrations};

/// A database that has gone silent must not hold a request, or the queue, for ever.
const QUERY_TIMEOUT: Duration = Duration::from_secs(30);

#[derive(Clone)]
pub(super) enum Pool {
    Postgres(PgPool),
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
    ($db:expr, $make:expr, $args:expr, |$query:ident, $pool:ident| $body:expr) => {
        match &$db.pool {
            Pool::Postgres($pool) => on_either!(@run $make, $args, $query, $body),
            Pool::Sqlite($pool) => on_either!(@run $make, $args, $query, $body),
        }
    };
    (@run $make:expr, $args:expr, $query:ident, $body:expr) => {{
        let $query = $args.iter().fold($make, |query, arg| match *arg {
            Arg::Text(text) => query.bind(text),
            Arg::Int(number) => query.bind(number),
        });
        let outcome = tokio::time::timeout(QUERY_TIMEOUT, async { $body }).await;
        Ok(outcome.unwrap_or_else(|_| Err(sqlx::Error::Io(io::ErrorKind::TimedOut.into())))?)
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
    /// Connects to a `postgres://` or `sqlite:` URL, and migrates.
    pub(crate) async fn connect(url: &str) -> anyhow::Result<Self> {
        match url.split_once(':').map(|(scheme, _)| scheme) {
            Some("postgres" | "postgresql") => Self::postgres(url).await,
            Some("sqlite") => Self::sqlite(SqliteConnectOptions::from_str(url)?).await,
            _ => bail!("the database URL must start with postgres:// or sqlite:"),
        }
    }

    pub(crate) async fn open_file(path: &Path) -> anyhow::Result<Self> {
        Self::sqlite(SqliteConnectOptions::new().filename(path)).await
    }

    async fn postgres(url: &str) -> anyhow::Result<Self> {
        let options = PgConnectOptions::from_str(url).context("the database URL is not valid")?;
        let options = options.disable_statement_logging();
        // A pool would retry in silence, and report a timeout in place of the cause.
        let mut first = options.connect().await.context("cannot connect to Postgres")?;
        migrations::postgres().run(&mut first).await.context("cannot migrate the database")?;
        first.close().await?;
        let pool = PgPoolOptions::new()
            .max_connections(16)
            .acquire_timeout(Duration::from_secs(5))
            // A ping before each query would double the round trips. One in steady use needs none.
            .test_before_acquire(false)
            .before_acquire(|connection, meta| {
                Box::pin(async move {
                    Ok(meta.idle_for < Duration::from_millis(200) || connection.ping().await.is_ok())
                })
            })
            .connect_lazy_with(options);
        Ok(Self { pool: Pool::Postgres(pool), events: Arc::default() })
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
        on_either!(self, sqlx::query(sql), args, |query, pool| {
            query.execute(pool).await.map(|done| done.rows_affected() > 0)
        })
    }

    pub(super) async fn rows<T: Row>(&self, sql: &'static str, args: &[Arg<'_>]) -> Result<Vec<T>> {
        on_either!(self, sqlx::query_as(sql), args, |query, pool| query.fetch_all(pool).await)
    }

    /// Reads to the end even so: only then has a statement with `RETURNING` committed.
    pub(super) async fn row<T: Row>(&self, sql: &'static str, args: &[Arg<'_>]) -> Result<Option<T>> {
        Ok(self.rows(sql, args).await?.pop())
    }

    pub(super) async fn strings(&self, sql: &'static str, args: &[Arg<'_>]) -> Result<Vec<String>> {
        Ok(self.rows::<(String,)>(sql, args).await?.into_iter().map(|(text,)| text).collect())
    }

    pub(crate) async fn ping(&self) -> Result<()> {
        self.strings("SELECT id FROM installation", &[]).await.map(drop)
    }
}

/// Whether a statement was refused because a row that it refers to is gone, or still referred to.
pub(super) fn broke_a_reference<T>(outcome: &Result<T>) -> bool {
    matches!(outcome, Err(super::StoreError::Database(sqlx::Error::Database(error))) if error.is_foreign_key_violation())
}
