//! The `workers` and `quarantines` tables.

use std::time::Duration;

use super::{
    Db, Millis, Result, after,
    db::{args, broke_a_reference, row},
};

/// Starts an outbound worker's `url`. A coordinator from before such workers refuses the scheme, so it
/// leaves them out of its pool and dials nothing.
pub(crate) const OUTBOUND_SCHEME: &str = "outbound://";

row! {
    /// Holds a secret, so it has no `Debug`.
    #[derive(Clone)]
    pub(crate) struct WorkerRow {
        pub id: String,
        pub url: String,
        /// Names the worker across registrations and domains: its address, or an outbound one's identity.
        pub endpoint: String,
        pub domain: String,
        /// What the worker must be shown. For an outbound one, its [`WorkerRow::process_mark`].
        pub secret: Option<String>,
        pub certificate: Option<String>,
        /// The worker key that enrolled it.
        pub key_id: Option<String>,
        pub created_at: Millis,
        pub expires_at: Option<Millis>,
    }
}

row! {
    #[derive(Clone)]
    pub(crate) struct QuarantineRow {
        pub domain: String,
        pub job_id: String,
        pub created_at: Millis,
    }
}

impl WorkerRow {
    pub(crate) fn is_outbound(&self) -> bool {
        self.url.starts_with(OUTBOUND_SCHEME)
    }

    /// Tells one process of an outbound worker from another: when it started, in 15 digits, and then its name.
    pub(crate) fn process_mark(started_at: Millis, name: &str) -> String {
        format!("{started_at:015}{name}")
    }

    /// Only the names are compared, since each request gives a slightly different time of starting.
    pub(crate) fn is_process_of(&self, other: &Self) -> bool {
        let [own, others] = [self, other].map(|row| row.secret.as_deref().and_then(|mark| mark.get(15..)));
        self.url == other.url && own == others
    }

    /// Whether both are processes of one outbound worker, in whatever domains, and this is the newer.
    pub(crate) fn started_after(&self, other: &Self) -> bool {
        self.is_outbound() && self.endpoint == other.endpoint && self.secret > other.secret
    }

    /// The column is unique, and one outbound identity may be a replica in several domains. So its
    /// `endpoint` is stored with a space and its `url` after it, which differs for each domain.
    fn stored_endpoint(&self) -> String {
        format!("{} {}", self.endpoint, self.url)
    }

    fn with_own_endpoint(mut self) -> Self {
        if let Some(end) = self.endpoint.find(' ').filter(|_| self.is_outbound()) {
            self.endpoint.truncate(end);
        }
        self
    }
}

/// Whether an outbound worker is in the pool.
#[derive(Debug, PartialEq)]
pub(crate) enum Enrolled {
    Yes,
    /// Another process with its identity started later.
    NewerIsThere,
    KeyIsRevoked,
}

impl Db {
    /// Adds a worker or renews it. `None` means that its endpoint is in another domain.
    /// A new secret means a new process. It gets a new id, so that the old one cannot remove it.
    pub(crate) async fn enrol_worker(&self, w: &WorkerRow) -> Result<Option<WorkerRow>> {
        let sql = "INSERT INTO workers (id, url, endpoint, domain, secret, certificate, key_id, created_at, expires_at)
            VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9)
            ON CONFLICT (endpoint) DO UPDATE
                SET id = CASE WHEN workers.secret IS NOT DISTINCT FROM $5 THEN workers.id ELSE $1 END,
                    url = $2, secret = $5, certificate = $6, key_id = $7, expires_at = $9
                WHERE workers.domain = $4
            RETURNING *";
        let args = args![
            &w.id,
            &w.url,
            &w.endpoint,
            &w.domain,
            &w.secret,
            &w.certificate,
            &w.key_id,
            w.created_at,
            w.expires_at,
        ];
        self.row(sql, args).await
    }

    /// Adds an outbound worker, or lets a newer process take over its row and its id.
    pub(crate) async fn enrol_outbound_worker(&self, w: &WorkerRow) -> Result<Enrolled> {
        let sql = "INSERT INTO workers (id, url, endpoint, domain, secret, key_id, created_at, expires_at)
            VALUES ($1, $2, $3, $4, $5, $6, $7, $8)
            ON CONFLICT (endpoint) DO UPDATE
                SET secret = CASE WHEN substr(workers.secret, 16) = substr($5, 16) THEN workers.secret ELSE $5 END,
                    key_id = $6, expires_at = $8
                WHERE workers.domain = $4 AND (substr(workers.secret, 16) = substr($5, 16)
                    OR substr(workers.secret, 1, 15) < substr($5, 1, 15))";
        let endpoint = w.stored_endpoint();
        let args =
            args![&w.id, &w.url, &endpoint, &w.domain, &w.secret, &w.key_id, w.created_at, w.expires_at];
        let outcome = self.change(sql, args).await;
        if broke_a_reference(&outcome) {
            return Ok(Enrolled::KeyIsRevoked);
        }
        Ok(if outcome? { Enrolled::Yes } else { Enrolled::NewerIsThere })
    }

    /// Writes nothing if it was renewed, as by another coordinator, within the last eighth of the lease.
    pub(crate) async fn renew_worker(&self, id: &str, now: Millis, lease: Duration) -> Result<()> {
        let sql = "UPDATE workers SET expires_at = $2 WHERE id = $1 AND expires_at < $3";
        self.change(sql, args![id, after(now, lease), after(now, lease / 8 * 7)]).await.map(drop)
    }

    pub(crate) async fn workers(&self) -> Result<Vec<WorkerRow>> {
        let rows = self.rows("SELECT * FROM workers ORDER BY id", &[]).await?;
        Ok(rows.into_iter().map(WorkerRow::with_own_endpoint).collect())
    }

    /// With a `domain`, only a worker of that domain is removed.
    pub(crate) async fn delete_worker(&self, id: &str, domain: Option<&str>) -> Result<bool> {
        self.change("DELETE FROM workers WHERE id = $1 AND domain = COALESCE($2, domain)", args![id, domain])
            .await
    }

    pub(crate) async fn expire_workers(&self, now: Millis) -> Result<bool> {
        self.change("DELETE FROM workers WHERE expires_at <= $1", args![now]).await
    }

    pub(crate) async fn quarantine(&self, row: &QuarantineRow) -> Result<()> {
        let sql =
            "INSERT INTO quarantines (domain, job_id, created_at) VALUES ($1, $2, $3) ON CONFLICT DO NOTHING";
        self.change(sql, args![&row.domain, &row.job_id, row.created_at]).await.map(drop)
    }

    pub(crate) async fn quarantines(&self) -> Result<Vec<QuarantineRow>> {
        self.rows("SELECT * FROM quarantines", &[]).await
    }

    pub(crate) async fn clear_quarantine(&self, domain: &str) -> Result<bool> {
        self.change("DELETE FROM quarantines WHERE domain = $1", args![domain]).await
    }
}
