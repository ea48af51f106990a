//! The `jobs` table as a queue: claims, leases and endings.

use super::{
    Db, JobRow, Millis, Result,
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

/// The right to run one job. Every later write must show the token.
#[derive(Clone)]
pub(crate) struct Lease {
    pub job: String,
    pub token: String,
}

impl JobRow {
    pub(crate) fn lease(&self) -> Lease {
        Lease { job: self.id.clone(), token: self.lease_token.clone().unwrap_or_default() }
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

    /// Extends the lease, and saves the report if there is a new one. False if the lease is lost.
    pub(crate) async fn renew(&self, lease: &Lease, until: Millis, report: Option<&str>) -> Result<bool> {
        let sql = "UPDATE jobs SET due_at = $3, report = COALESCE($4, report)
            WHERE id = $1 AND lease_token = $2 AND status = 'running'";
        self.change(sql, args![&lease.job, &lease.token, until, report]).await
    }

    /// False if the lease is lost. It can be repeated, for when a commit's reply never arrived.
    pub(crate) async fn finish(&self, lease: &Lease, end: &JobEnd<'_>, now: Millis) -> Result<bool> {
        let sql = "UPDATE jobs
            SET status = $3, report = $4, error = $5, finished_at = $6, due_at = $7, a_id = NULL, b_id = NULL
            WHERE id = $1 AND lease_token = $2 AND status IN ('running', $3)";
        let JobEnd { report, error, keep_until } = *end;
        let status = if error.is_some() { "failed" } else { "succeeded" };
        let finished =
            self.change(sql, args![&lease.job, &lease.token, status, report, error, now, keep_until]).await?;
        if finished {
            self.events.job_ended(&lease.job);
        }
        Ok(finished)
    }

    /// Puts a job back unharmed, as a coordinator does when it stops. The attempt does not count.
    pub(crate) async fn release(&self, lease: &Lease) -> Result<bool> {
        let sql = "UPDATE jobs SET status = 'queued', lease_token = NULL, due_at = 0, attempts = attempts - 1
            WHERE id = $1 AND lease_token = $2 AND status = 'running'";
        self.change(sql, args![&lease.job, &lease.token]).await
    }

    /// Running jobs whose lease has run out.
    pub(crate) async fn abandoned(&self, now: Millis) -> Result<Vec<JobRow>> {
        self.rows("SELECT * FROM jobs WHERE status = 'running' AND due_at < $1 LIMIT 200", args![now]).await
    }

    /// Queues an abandoned job again, unless its holder has come back.
    pub(crate) async fn requeue(&self, lease: &Lease, now: Millis, not_before: Millis) -> Result<bool> {
        let sql = "UPDATE jobs SET status = 'queued', lease_token = NULL, due_at = $4
            WHERE id = $1 AND lease_token = $2 AND status = 'running' AND due_at < $3";
        self.change(sql, args![&lease.job, &lease.token, now, not_before]).await
    }
}
