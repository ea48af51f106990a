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

row! {
    pub(crate) struct StoredBytes {
        pub owner: String,
        pub bytes: i64,
    }
}

/// Selects the `json` of a table's rows for one owner or all. Two texts, so that an index can serve.
macro_rules! holdings {
    ($owner:expr, $json:expr, $table:literal, $condition:literal) => {
        match $owner {
            Some(_) => holdings!(@text $json, $table, "owner = $1", $condition),
            None => holdings!(@text $json, $table, "$1 IS NULL", $condition),
        }
    };
    (@text $json:expr, $table:literal, $whose:literal, $condition:literal) => {
        concat!(
            "SELECT owner, ", $json, " AS json, count(*) AS count FROM ", $table,
            " WHERE ", $whose, " AND ", $condition, " GROUP BY 1, 2"
        )
    };
}

/// A field of a JSON column. Postgres refuses JSON with a NUL, which a warning could quote.
macro_rules! postgres_field {
    ($column:literal, $field:literal) => {
        concat!("replace(", $column, r", '\u0000', '\u0001')::json ->> '", $field, "'")
    };
}

impl Db {
    /// The uploads' sizes, of one owner or of all. An erased one counts while a job or a change keeps it.
    pub(crate) async fn upload_sizes(&self, owner: Option<&str>) -> Result<Vec<Holding>> {
        let sql = match self.pool {
            Pool::Postgres(_) => holdings!(owner, postgres_field!("facts", "size"), "matrices", "TRUE"),
            Pool::Sqlite(_) => holdings!(owner, "facts ->> 'size'", "matrices", "TRUE"),
        };
        self.rows(sql, args![owner]).await
    }

    pub(crate) async fn result_sizes(&self, owner: Option<&str>) -> Result<Vec<Holding>> {
        let sql = match self.pool {
            Pool::Postgres(_) => {
                holdings!(owner, postgres_field!("report", "result"), "jobs", "status = 'succeeded'")
            }
            Pool::Sqlite(_) => holdings!(owner, "report ->> 'result'", "jobs", "status = 'succeeded'"),
        };
        self.rows(sql, args![owner]).await
    }

    /// Each owner's hosted matrices, as the bytes of their segments and of the rows on their way in.
    pub(crate) async fn hosted_bytes(&self, owner: Option<&str>) -> Result<Vec<StoredBytes>> {
        let sql = "SELECT owner, CAST(sum(hosted.bytes + (SELECT COALESCE(sum(pending.bytes), 0) FROM hosted_changes AS pending
                WHERE hosted_id = id AND number > settled)) AS BIGINT) AS bytes FROM hosted
            WHERE owner = COALESCE($1, owner) GROUP BY owner";
        self.rows(sql, args![owner]).await
    }

    /// The tasks of the jobs that are queued or running.
    pub(crate) async fn live_tasks(&self, owner: Option<&str>) -> Result<Vec<Holding>> {
        self.rows(holdings!(owner, "task", "jobs", "status IN ('queued', 'running')"), args![owner]).await
    }
}
