//! The `hosted_changes` table: what has been accepted for each hosted matrix, in order.

use super::{
    Db, Lease, Millis, Result,
    db::{args, broke_a_reference, row},
};

row! {
    pub(crate) struct ChangeRow {
        pub number: i64,
        pub change: String,
        pub upload_id: Option<String>,
        pub request_hash: Option<String>,
        pub error: Option<String>,
    }
}

#[derive(Clone, Copy)]
pub(crate) struct NewChange<'a> {
    pub hosted_id: &'a str,
    pub number: i64,
    pub change: &'a str,
    pub rows_after: u64,
    pub bytes: u64,
    pub upload_id: Option<&'a str>,
    pub idempotency_key: Option<&'a str>,
    pub request_hash: Option<&'a str>,
}

#[derive(Debug, PartialEq)]
pub(crate) enum Accepted {
    Yes,
    /// Another change has the number or the idempotency key.
    Taken,
    UploadGone,
}

impl Db {
    pub(crate) async fn insert_change(&self, new: NewChange<'_>, now: Millis) -> Result<Accepted> {
        // A settled change's row may be gone, and its number must not be used again.
        let sql = "INSERT INTO hosted_changes
                (hosted_id, number, change, rows_after, upload_id, source, idempotency_key, request_hash, created_at, bytes)
            SELECT $1, $2, $3, $4, $5, $5, $6, $7, $8, $9
            WHERE NOT EXISTS (SELECT 1 FROM hosted WHERE id = $1 AND settled >= $2)
            ON CONFLICT DO NOTHING";
        let NewChange {
            hosted_id,
            number,
            change,
            rows_after,
            bytes,
            upload_id,
            idempotency_key,
            request_hash,
        } = new;
        let args = args![
            hosted_id,
            number,
            change,
            rows_after,
            upload_id,
            idempotency_key,
            request_hash,
            now,
            bytes
        ];
        let inserted = self.change(sql, args).await;
        if broke_a_reference(&inserted) {
            return Ok(Accepted::UploadGone);
        }
        self.events.hosted_changed(hosted_id);
        Ok(if inserted? { Accepted::Yes } else { Accepted::Taken })
    }

    pub(crate) async fn hosted_change(&self, hosted_id: &str, number: i64) -> Result<Option<ChangeRow>> {
        self.row(
            "SELECT * FROM hosted_changes WHERE hosted_id = $1 AND number = $2",
            args![hosted_id, number],
        )
        .await
    }

    pub(crate) async fn change_by_idempotency_key(
        &self,
        hosted_id: &str,
        key: &str,
    ) -> Result<Option<ChangeRow>> {
        let sql = "SELECT * FROM hosted_changes WHERE hosted_id = $1 AND idempotency_key = $2";
        self.row(sql, args![hosted_id, key]).await
    }

    /// Whether any of the matrix's rows came in this upload. A change's row outlasts its upload.
    pub(crate) async fn is_hosted_from(&self, hosted_id: &str, upload_id: &str) -> Result<bool> {
        let sql = "SELECT source FROM hosted_changes WHERE hosted_id = $1 AND source = $2 LIMIT 1";
        Ok(!self.strings(sql, args![hosted_id, upload_id]).await?.is_empty())
    }

    /// Records why a change is about to be failed, or that it is being tried after all.
    pub(crate) async fn set_change_error(
        &self,
        lease: &Lease,
        number: i64,
        error: Option<&str>,
    ) -> Result<()> {
        let sql = "UPDATE hosted_changes SET error = $4 WHERE hosted_id = $1 AND number = $3
            AND EXISTS (SELECT 1 FROM hosted WHERE id = $1 AND lease_token = $2)";
        self.change(sql, args![&lease.id, &lease.token, number, error]).await.map(drop)
    }

    pub(crate) async fn delete_changes(&self, hosted_id: &str) -> Result<()> {
        self.change("DELETE FROM hosted_changes WHERE hosted_id = $1", args![hosted_id]).await.map(drop)
    }

    /// The matrices that have a pending change. A settled change soon lets go of its upload, so both indexes
    /// that this reads stay small.
    pub(crate) async fn hosted_with_pending_changes(&self) -> Result<Vec<String>> {
        let sql = "SELECT hosted_id FROM hosted_changes
                WHERE upload_id IS NOT NULL AND number > (SELECT settled FROM hosted WHERE id = hosted_id)
            UNION ALL SELECT hosted_id FROM hosted_changes
                WHERE source IS NULL AND number > (SELECT settled FROM hosted WHERE id = hosted_id)";
        self.strings(sql, &[]).await
    }

    /// Lets go of this change's upload, if the change is settled.
    pub(crate) async fn release_upload(&self, hosted_id: &str, number: i64) -> Result<()> {
        let sql = "UPDATE hosted_changes SET upload_id = NULL
            WHERE hosted_id = $1 AND number = $2 AND number <= (SELECT settled FROM hosted WHERE id = $1)";
        self.change(sql, args![hosted_id, number]).await.map(drop)
    }

    /// The same for all, since a coordinator may have died before it could.
    pub(crate) async fn release_settled_uploads(&self) -> Result<()> {
        let sql = "UPDATE hosted_changes SET upload_id = NULL
            WHERE upload_id IS NOT NULL AND number <= (SELECT settled FROM hosted WHERE id = hosted_id)";
        self.change(sql, &[]).await.map(drop)
    }

    /// Removes the settled changes made before one time, and those of no matrix made before another.
    pub(crate) async fn remove_old_changes(
        &self,
        settled_before: Millis,
        orphaned_before: Millis,
    ) -> Result<()> {
        let sql = "DELETE FROM hosted_changes
            WHERE (created_at < $1 AND number <= (SELECT settled FROM hosted WHERE id = hosted_id))
                OR (created_at < $2 AND NOT EXISTS (SELECT 1 FROM hosted WHERE id = hosted_id))";
        self.change(sql, args![settled_before, orphaned_before]).await.map(drop)
    }
}
