//! What each owner has in the store.
//!
//! It is read from the rows' JSON, and no column counts it. A new column would fail the prepared
//! `SELECT *` of each coordinator that a rolling upgrade has not yet replaced.

use super::{
    Db, Result,
    db::{Pool, args, row},
};

row! {
    /// `count` things of one owner, for which `json` is the same.
    pub(crate) struct Holding {
        pub owner: String,
        pub json: String,
        pub count: i64,
    }
}

/// Groups a table's rows by their owner, who is `$1` if that is set, and by a field of a JSON column.
macro_rules! by_field {
    ($db:expr, $table:literal, $column:literal, $field:literal, $condition:literal) => {
        match $db.pool {
            // Postgres refuses JSON with a NUL, which a warning could quote.
            Pool::Postgres(_) => by_field!(
                @select $table, concat!("replace(", $column, r", '\u0000', '\u0001')::json"), $field, $condition
            ),
            Pool::Sqlite(_) => by_field!(@select $table, $column, $field, $condition),
        }
    };
    (@select $table:literal, $json:expr, $field:literal, $condition:literal) => {
        concat!(
            "SELECT owner, ", $json, " ->> '", $field, "' AS json, count(*) AS count FROM ", $table,
            " WHERE owner = COALESCE($1, owner) AND ", $condition, " GROUP BY 1, 2"
        )
    };
}

impl Db {
    /// The uploads' sizes, of one owner or of all. An erased one counts while a job keeps it.
    pub(crate) async fn upload_sizes(&self, owner: Option<&str>) -> Result<Vec<Holding>> {
        self.rows(by_field!(self, "matrices", "facts", "size", "TRUE"), args![owner]).await
    }

    pub(crate) async fn result_sizes(&self, owner: Option<&str>) -> Result<Vec<Holding>> {
        self.rows(by_field!(self, "jobs", "report", "result", "status = 'succeeded'"), args![owner]).await
    }

    /// The tasks of the jobs that are queued or running.
    pub(crate) async fn live_tasks(&self, owner: Option<&str>) -> Result<Vec<Holding>> {
        let sql = "SELECT owner, task AS json, CAST(1 AS BIGINT) AS count FROM jobs
            WHERE owner = COALESCE($1, owner) AND status IN ('queued', 'running')";
        self.rows(sql, args![owner]).await
    }
}
