//! The `workers` and `quarantines` tables.

use super::{
    Db, Millis, Result,
    db::{args, row},
};

row! {
    /// Holds a secret, so it has no `Debug`.
    #[derive(Clone)]
    pub(crate) struct WorkerRow {
        pub id: String,
        pub url: String,
        pub endpoint: String,
        pub domain: String,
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

    pub(crate) async fn workers(&self) -> Result<Vec<WorkerRow>> {
        self.rows("SELECT * FROM workers ORDER BY id", &[]).await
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
