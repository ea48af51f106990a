//! The `jobs` table as a queue: claims and endings.

use super::{
    Db, JobRow, Lease, Leased, Millis, Result,
    db::{Pool, args},
};

use crate::engine::queue::{ClaimLimits, PASSING, UNCOUNTED_BYTES};

/// The first job that fits, unless an overdue one that does not comes before it. Then the first
/// uncounted one. `$6` lists the owners to pass over, between commas.
macro_rules! claim_sql {
    ($locking:literal) => {
        concat!(
            "UPDATE jobs SET status = 'running', lease_token = $1, due_at = $2, attempts = attempts + 1, started_at = $3
            WHERE id = COALESCE(
                (SELECT CASE WHEN memory <= $4 THEN id END FROM jobs
                    WHERE status = 'queued' AND due_at <= $3 AND replace($6, ',' || owner || ',', '') = $6
                        AND (memory <= $4 OR (created_at < $5 AND memory <= $7))
                    ORDER BY turn, id LIMIT 1 ",
            $locking,
            "), (SELECT id FROM jobs
                    WHERE status = 'queued' AND due_at <= $3 AND replace($6, ',' || owner || ',', '') = $6
                        AND memory <= $8
                    ORDER BY turn, id LIMIT 1 ",
            $locking,
            ")) RETURNING *"
        )
    };
}

impl JobRow {
    pub(crate) fn lease(&self) -> Lease {
        let token = self.lease_token.clone().unwrap_or_default();
        Lease { table: Leased::Jobs, id: self.id.clone(), token, attempts: self.attempts }
    }
}

pub(crate) struct JobEnd<'a> {
    pub report: &'a str,
    /// `None` for success.
    pub error: Option<&'a str>,
    pub keep_until: Millis,
}

impl Db {
    /// Takes the first job in turn that the limits allow. `engine::queue` gives their meaning.
    pub(crate) async fn claim(
        &self,
        limits: &ClaimLimits,
        now: Millis,
        until: Millis,
    ) -> Result<Option<JobRow>> {
        let sql = match self.pool {
            Pool::Postgres(_) => claim_sql!("FOR UPDATE SKIP LOCKED"),
            Pool::Sqlite(_) => claim_sql!(""),
        };
        let token = crate::protocol::secret::random_hex::<12>();
        let memory = limits.memory.max(UNCOUNTED_BYTES);
        let overdue_before = now - PASSING.as_millis() as Millis;
        let except = format!(",{},", limits.except_owners.join(","));
        self.row(
            sql,
            args![&token, until, now, memory, overdue_before, &except, limits.budget, UNCOUNTED_BYTES],
        )
        .await
    }

    /// False if the lease is lost. It can be repeated, for when a commit's reply never arrived.
    pub(crate) async fn finish(&self, lease: &Lease, end: &JobEnd<'_>, now: Millis) -> Result<bool> {
        let sql = "UPDATE jobs
            SET status = $3, report = $4, error = $5, finished_at = $6, due_at = $7, a_id = NULL, b_id = NULL
            WHERE id = $1 AND lease_token = $2 AND status IN ('running', $3)";
        let JobEnd { report, error, keep_until } = *end;
        let status = if error.is_some() { "failed" } else { "succeeded" };
        let finished =
            self.change(sql, args![&lease.id, &lease.token, status, report, error, now, keep_until]).await?;
        if finished {
            self.events.job_ended(&lease.id);
        }
        Ok(finished)
    }
}
