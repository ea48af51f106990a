//! The `hosted_query_pins` table: the segments that long queries and jobs are multiplying.

use super::{Db, Millis, Result, db::args};

impl Db {
    /// Adds the pin with this id, or renews it.
    pub(crate) async fn pin(&self, id: &str, hosted_id: &str, segments: &str, until: Millis) -> Result<()> {
        let sql = "INSERT INTO hosted_query_pins VALUES ($1, $2, $3, $4) ON CONFLICT (id) DO UPDATE SET expires_at = $4";
        self.change(sql, args![id, hosted_id, segments, until]).await.map(drop)
    }

    pub(crate) async fn unpin(&self, id: &str) -> Result<()> {
        self.change("DELETE FROM hosted_query_pins WHERE id = $1", args![id]).await.map(drop)
    }

    /// Each pin's segments. No pin keeps the shares of a matrix that was erased.
    pub(crate) async fn pinned_segments(&self, now: Millis) -> Result<Vec<String>> {
        let sql = "SELECT segments FROM hosted_query_pins
            WHERE expires_at > $1 AND EXISTS (SELECT 1 FROM hosted WHERE hosted.id = hosted_id)";
        self.strings(sql, args![now]).await
    }

    pub(crate) async fn remove_expired_pins(&self, now: Millis) -> Result<()> {
        self.change("DELETE FROM hosted_query_pins WHERE expires_at <= $1", args![now]).await.map(drop)
    }
}
