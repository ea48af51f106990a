//! Sessions whose connections were closed while they were busy, and which the server may still be running.
//!
//! A session is known by an advisory lock that it holds. Its process id would not do: a pooler hands the
//! same process to its next client, and the server that takes over after a failover has other processes
//! under the same numbers.

use std::{collections::HashMap, sync::Mutex, time::Duration};

use sqlx::{Executor, PgConnection};
use tokio::{sync::Notify, time::sleep};

use super::Place;

/// The pause between looks at the strays, while there are any.
const PAUSE: Duration = Duration::from_millis(200);

/// A session that is committing is left to finish. Ending it would show its rows before the standby has
/// them, and a client's second try would then be told that its job is safe.
const END: &str = "SELECT pg_terminate_backend(pid) FROM pg_locks JOIN pg_stat_activity USING (pid)
    WHERE locktype = 'advisory' AND granted AND (classid::bigint << 32 | objid::bigint) = ANY($1)
        AND COALESCE(wait_event, '') !~* '^(syncrep|wal)'";
const GONE: &str = "SELECT tag FROM unnest($1) AS tag WHERE pg_try_advisory_xact_lock(tag)";

/// The key of the advisory lock that one session holds.
pub(super) type Tag = i64;

pub(super) async fn tag(connection: &mut PgConnection) -> sqlx::Result<Tag> {
    // With this setting the server also drops the waiting statements of a coordinator that was killed. It
    // is refused before version 14, and on some systems.
    match connection.execute("SET client_connection_check_interval = '2s'").await {
        Ok(_) | Err(sqlx::Error::Database(_)) => {}
        Err(error) => return Err(error),
    }
    let tag = rand::random::<Tag>() & Tag::MAX;
    sqlx::query("SELECT pg_advisory_lock($1)").bind(tag).execute(connection).await?;
    Ok(tag)
}

#[derive(Default)]
pub(in crate::server::store) struct Strays {
    places: Mutex<HashMap<Tag, Place>>,
    added: Notify,
}

impl Strays {
    pub(super) fn add(&self, tag: Tag, place: Place) {
        self.places.lock().unwrap().insert(tag, place);
        self.added.notify_one();
    }

    fn tags(&self) -> Vec<Tag> {
        self.places.lock().unwrap().keys().copied().collect()
    }

    /// Returns when it is time for [`Self::end`].
    pub(in crate::server::store) async fn need_a_look(&self) {
        if self.tags().is_empty() { self.added.notified().await } else { sleep(PAUSE).await }
    }

    /// Asks the server to end the strays, and frees the places of those that are gone.
    pub(in crate::server::store) async fn end(&self, connection: &mut PgConnection) -> sqlx::Result<()> {
        let tags = self.tags();
        if tags.is_empty() {
            return Ok(());
        }
        // A role that the session has taken on may not see or end the sessions of the role that logged in.
        connection.execute("SET ROLE NONE").await?;
        match sqlx::query(END).bind(&tags).execute(&mut *connection).await {
            Err(sqlx::Error::Database(error)) => {
                tracing::warn!(error = error.message(), "cannot end an abandoned statement; waiting for it");
            }
            outcome => _ = outcome?,
        }
        let gone: Vec<Tag> = sqlx::query_scalar(GONE).bind(&tags).fetch_all(connection).await?;
        self.places.lock().unwrap().retain(|tag, _| !gone.contains(tag));
        Ok(())
    }
}
