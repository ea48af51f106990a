//! Leases on the rows of `jobs` and `hosted`: renewing them, giving them back, and taking them over.

use super::{Db, Millis, Result, db::args};

/// The tables whose rows are worked on under a lease.
#[derive(Clone, Copy)]
pub(crate) enum Leased {
    Jobs,
    Hosted,
}

/// The right to work on one row. Every later write must show the token.
#[derive(Clone)]
pub(crate) struct Lease {
    pub table: Leased,
    pub id: String,
    pub token: String,
    /// The leases on this work that have run out, and this one.
    pub attempts: i64,
}

impl Db {
    /// Extends the lease, and saves the progress if there is any. False if the lease is lost.
    pub(crate) async fn renew(&self, lease: &Lease, until: Millis, progress: Option<&str>) -> Result<bool> {
        let sql = match lease.table {
            Leased::Jobs => {
                "UPDATE jobs SET due_at = $3, report = COALESCE($4, report)
                WHERE id = $1 AND lease_token = $2 AND status = 'running'"
            }
            Leased::Hosted => {
                "UPDATE hosted SET due_at = $3, progress = COALESCE($4, progress) WHERE id = $1 AND lease_token = $2"
            }
        };
        self.change(sql, args![&lease.id, &lease.token, until, progress]).await
    }

    /// Puts the work back unharmed, as a coordinator does when it stops. The attempt does not count.
    pub(crate) async fn release(&self, lease: &Lease) -> Result<bool> {
        let sql = "UPDATE jobs SET status = 'queued', lease_token = NULL, due_at = 0, attempts = attempts - 1
            WHERE id = $1 AND lease_token = $2 AND status = 'running'";
        match lease.table {
            Leased::Jobs => self.change(sql, args![&lease.id, &lease.token]).await,
            Leased::Hosted => self.release_hosted(lease, None).await,
        }
    }

    /// The leases that have run out.
    pub(crate) async fn abandoned(&self, table: Leased, now: Millis) -> Result<Vec<Lease>> {
        let sql = match table {
            Leased::Jobs => {
                "SELECT id, lease_token, attempts FROM jobs WHERE status = 'running' AND due_at < $1 LIMIT 200"
            }
            Leased::Hosted => {
                "SELECT id, lease_token, attempts FROM hosted WHERE lease_token IS NOT NULL AND due_at < $1 LIMIT 200"
            }
        };
        let rows = self.rows(sql, args![now]).await?;
        Ok(rows.into_iter().map(|(id, token, attempts)| Lease { table, id, token, attempts }).collect())
    }

    /// Lets abandoned work be claimed again, unless its holder has come back.
    pub(crate) async fn requeue(&self, lease: &Lease, now: Millis, not_before: Millis) -> Result<bool> {
        let sql = match lease.table {
            Leased::Jobs => {
                "UPDATE jobs SET status = 'queued', lease_token = NULL, due_at = $4
                WHERE id = $1 AND lease_token = $2 AND status = 'running' AND due_at < $3"
            }
            Leased::Hosted => {
                "UPDATE hosted SET lease_token = NULL, due_at = $4, drafts = NULL, progress = NULL
                WHERE id = $1 AND lease_token = $2 AND due_at < $3"
            }
        };
        self.change(sql, args![&lease.id, &lease.token, now, not_before]).await
    }
}
