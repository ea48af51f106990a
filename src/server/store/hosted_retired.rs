//! The `hosted_retired` table: segments that a later version has replaced, and that are kept a while.

use super::{
    Db, Millis, Result,
    db::{args, row},
};

row! {
    pub(crate) struct RetiredRow {
        /// JSON.
        pub segment: String,
        pub bytes: i64,
        pub retired_at: Millis,
    }
}

impl Db {
    pub(crate) async fn retire_segment(
        &self,
        hosted_id: &str,
        segment: &str,
        bytes: u64,
        now: Millis,
    ) -> Result<()> {
        let sql = "INSERT INTO hosted_retired VALUES ($1, $2, $3, $4) ON CONFLICT (segment) DO UPDATE SET retired_at = $4";
        self.change(sql, args![segment, hosted_id, bytes, now]).await.map(drop)
    }

    /// Those of one matrix or of all, the latest first.
    pub(crate) async fn retired_segments(&self, hosted_id: Option<&str>) -> Result<Vec<RetiredRow>> {
        // Two texts, so that the index can serve.
        let sql = match hosted_id {
            Some(_) => "SELECT * FROM hosted_retired WHERE hosted_id = $1 ORDER BY retired_at DESC",
            None => "SELECT * FROM hosted_retired WHERE $1 IS NULL ORDER BY retired_at DESC",
        };
        self.rows(sql, args![hosted_id]).await
    }

    pub(crate) async fn forget_retired(&self, segment: &str) -> Result<()> {
        self.change("DELETE FROM hosted_retired WHERE segment = $1", args![segment]).await.map(drop)
    }
}
