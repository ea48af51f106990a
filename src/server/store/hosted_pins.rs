//! The `hosted_pins` table: the segments that running jobs multiply.

use super::{Db, Result, db::args};

impl Db {
    pub(crate) async fn pin_segments(&self, job: &str, hosted_id: &str, segments: &str) -> Result<()> {
        let sql =
            "INSERT INTO hosted_pins VALUES ($1, $2, $3) ON CONFLICT (job_id) DO UPDATE SET segments = $3";
        self.change(sql, args![job, hosted_id, segments]).await.map(drop)
    }

    /// Each running job's, on one matrix or on any.
    pub(crate) async fn pinned_segments(&self, hosted_id: Option<&str>) -> Result<Vec<String>> {
        let sql = "SELECT segments FROM hosted_pins WHERE hosted_id = COALESCE($1, hosted_id)
            AND EXISTS (SELECT 1 FROM jobs WHERE jobs.id = job_id AND status = 'running')";
        self.strings(sql, args![hosted_id]).await
    }

    pub(crate) async fn remove_old_pins(&self) -> Result<()> {
        let sql = "DELETE FROM hosted_pins
            WHERE NOT EXISTS (SELECT 1 FROM jobs WHERE jobs.id = job_id AND status = 'running')";
        self.change(sql, &[]).await.map(drop)
    }
}
