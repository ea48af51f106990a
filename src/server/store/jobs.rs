//! The `jobs` table, as clients use it. An `owner` of `None` stands for the admin, who sees all.

use super::{
    Db, Millis, Result,
    db::{args, broke_a_reference, row},
};

row! {
    pub(crate) struct JobRow {
        pub id: String,
        pub owner: String,
        pub status: String,
        pub task: String,
        pub report: String,
        pub error: Option<String>,
        pub memory: i64,
        pub attempts: i64,
        pub lease_token: Option<String>,
        /// Queued: the earliest start. Running: the end of the lease. Ended: when it is removed.
        pub due_at: Millis,
        pub request_hash: Option<String>,
        pub created_at: Millis,
        pub started_at: Option<Millis>,
        pub finished_at: Option<Millis>,
    }
}

/// The object that holds a job's inline input `a` or `b`.
pub(crate) fn input_name(job: &str, side: char) -> String {
    format!("{job}.{side}")
}

/// Each lease writes its result under a name of its own, so a stale one can overwrite nothing.
pub(crate) fn result_name(job: &str, lease_token: &str) -> String {
    format!("{job}.{lease_token}")
}

impl JobRow {
    pub(crate) fn result_name(&self) -> Option<String> {
        self.lease_token
            .as_ref()
            .filter(|_| self.status == "succeeded")
            .map(|token| result_name(&self.id, token))
    }
}

#[derive(Clone, Copy, Default)]
pub(crate) struct NewJob<'a> {
    pub id: &'a str,
    pub owner: &'a str,
    pub task: &'a str,
    pub report: &'a str,
    pub uploads: [Option<&'a str>; 2],
    pub memory: u64,
    pub idempotency_key: Option<&'a str>,
    pub request_hash: Option<&'a str>,
}

/// How many jobs may wait.
#[derive(Clone, Copy)]
pub(crate) struct QueueLimits {
    pub total: u64,
    pub per_owner: u64,
}

pub(crate) enum Inserted {
    Job(Box<JobRow>),
    /// The queue is full, or another job has the idempotency key.
    Refused,
    UploadGone,
}

impl Db {
    /// A job takes the turn after its owner's last waiting one, or else the turn now being served.
    /// So clients alternate, however many jobs one of them has queued.
    pub(crate) async fn insert_job(
        &self,
        job: NewJob<'_>,
        limits: QueueLimits,
        now: Millis,
    ) -> Result<Inserted> {
        let sql = "INSERT INTO jobs
                (id, owner, status, task, report, a_id, b_id, memory, idempotency_key, request_hash, created_at, turn)
            SELECT $1, $2, 'queued', $3, $4, $5, $6, $7, $8, $9, $10, COALESCE(
                (SELECT max(turn) + 1 FROM jobs WHERE status = 'queued' AND owner = $2),
                (SELECT min(turn) FROM jobs WHERE status = 'queued'),
                0)
            WHERE (SELECT count(*) FROM jobs WHERE status = 'queued') < $11
                AND (SELECT count(*) FROM jobs WHERE status = 'queued' AND owner = $2) < $12
            ON CONFLICT DO NOTHING
            RETURNING *";
        let NewJob { id, owner, task, report, uploads: [a, b], memory, idempotency_key, request_hash } = job;
        let QueueLimits { total, per_owner } = limits;
        let args = args![
            id,
            owner,
            task,
            report,
            a,
            b,
            memory,
            idempotency_key,
            request_hash,
            now,
            total,
            per_owner
        ];
        let inserted = self.row(sql, args).await;
        if broke_a_reference(&inserted) {
            return Ok(Inserted::UploadGone);
        }
        self.events.job_queued();
        Ok(inserted?.map_or(Inserted::Refused, |row| Inserted::Job(Box::new(row))))
    }

    pub(crate) async fn job(&self, id: &str, owner: Option<&str>) -> Result<Option<JobRow>> {
        self.row("SELECT * FROM jobs WHERE id = $1 AND owner = COALESCE($2, owner)", args![id, owner]).await
    }

    pub(crate) async fn job_by_idempotency_key(&self, owner: &str, key: &str) -> Result<Option<JobRow>> {
        self.row("SELECT * FROM jobs WHERE owner = $1 AND idempotency_key = $2", args![owner, key]).await
    }

    /// Newest first, from below the id `before`. Their `task`, which a list does not show, is left empty.
    pub(crate) async fn jobs(
        &self,
        owner: Option<&str>,
        status: Option<&str>,
        before: Option<&str>,
        limit: u64,
    ) -> Result<Vec<JobRow>> {
        macro_rules! page {
            ($whose:literal) => {
                concat!(
                    "SELECT id, owner, status, '' AS task, report, error, memory, attempts, lease_token, due_at,
                        request_hash, created_at, started_at, finished_at
                    FROM jobs WHERE ",
                    $whose,
                    " AND id < $2 AND status = COALESCE($3, status) ORDER BY id DESC LIMIT $4"
                )
            };
        }
        // Two texts, so that each can use its own index.
        let sql = if owner.is_some() { page!("owner = $1") } else { page!("$1 IS NULL") };
        self.rows(sql, args![owner, before.unwrap_or("~"), status, limit]).await
    }

    /// Ends a live job and takes its lease away. `None` if there is no such live job.
    pub(crate) async fn cancel_job(
        &self,
        id: &str,
        owner: Option<&str>,
        now: Millis,
        keep_until: Millis,
    ) -> Result<Option<JobRow>> {
        let sql = "UPDATE jobs
            SET status = 'cancelled', finished_at = $3, due_at = $4, lease_token = NULL, a_id = NULL, b_id = NULL
            WHERE id = $1 AND owner = COALESCE($2, owner) AND status IN ('queued', 'running')
            RETURNING *";
        let cancelled: Option<JobRow> = self.row(sql, args![id, owner, now, keep_until]).await?;
        Ok(cancelled.inspect(|_| self.events.job_ended(id)))
    }

    pub(crate) async fn delete_ended_job(&self, id: &str, owner: Option<&str>) -> Result<Option<JobRow>> {
        let sql = "DELETE FROM jobs WHERE id = $1 AND owner = COALESCE($2, owner) AND finished_at IS NOT NULL
            RETURNING *";
        self.row(sql, args![id, owner]).await
    }

    /// Removes a batch of the jobs whose time is up.
    pub(crate) async fn remove_expired_jobs(&self, now: Millis) -> Result<Vec<JobRow>> {
        let sql = "DELETE FROM jobs WHERE id IN
                (SELECT id FROM jobs WHERE status IN ('succeeded', 'failed', 'cancelled') AND due_at <= $1 LIMIT 200)
            RETURNING *";
        self.rows(sql, args![now]).await
    }

    /// When the job that has run longest began its attempt.
    pub(crate) async fn oldest_running_job(&self) -> Result<Option<Millis>> {
        let sql = "SELECT min(started_at) FROM jobs WHERE status = 'running'";
        Ok(self.row(sql, &[]).await?.and_then(|(start,): (Option<Millis>,)| start))
    }

    /// How many jobs are queued, and how many running, on all coordinators.
    pub(crate) async fn live_jobs(&self) -> Result<(i64, i64)> {
        let sql = "SELECT (SELECT count(*) FROM jobs WHERE status = 'queued'),
            (SELECT count(*) FROM jobs WHERE status = 'running')";
        Ok(self.row(sql, &[]).await?.unwrap_or_default())
    }
}
