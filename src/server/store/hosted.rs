//! The `hosted` table. A `scope` is the one owner whose matrices count, or `None` for all.

use super::{
    Db, Lease, Leased, Millis, Result,
    db::{args, row},
};

/// How the ids of hosted matrices start.
pub(crate) const HOSTED_PREFIX: &str = "hst";

/// Completes a query for [`HostedRow`]s.
macro_rules! select_hosted {
    ($rest:literal) => {
        concat!(
            "SELECT hosted.*, COALESCE(last.number, settled) AS accepted,
                COALESCE(last.rows_after, hosted.rows) AS rows_accepted,
                (SELECT count(*) FROM hosted_changes
                    WHERE hosted_id = id AND number > settled AND source IS NULL
                        AND change = '\"refresh\"') AS pending_refreshes
            FROM hosted LEFT JOIN hosted_changes AS last ON last.hosted_id = id AND last.number =
                (SELECT max(number) FROM hosted_changes WHERE hosted_id = id AND number > settled) ",
            $rest
        )
    };
}

row! {
    #[derive(Clone)]
    pub(crate) struct HostedRow {
        pub id: String,
        pub owner: String,
        pub name: Option<String>,
        pub form: String,
        pub version: Option<String>,
        /// The numbers of the last change that is settled, and of the last that was accepted.
        pub settled: i64,
        pub accepted: i64,
        /// Its height once every accepted change is in effect.
        pub rows_accepted: i64,
        pub pending_refreshes: i64,
        pub tainted: String,
        pub last_failed: Option<i64>,
        pub error: Option<String>,
        pub lease_token: Option<String>,
        pub due_at: Millis,
        pub drafts: Option<String>,
        pub progress: Option<String>,
        pub request_hash: Option<String>,
        pub created_at: Millis,
    }
}

pub(crate) struct NewHosted<'a> {
    pub id: &'a str,
    pub owner: &'a str,
    pub name: Option<&'a str>,
    pub form: &'a str,
    pub idempotency_key: Option<&'a str>,
    pub request_hash: Option<&'a str>,
}

/// A complete version, to take the place of the last.
pub(crate) struct NewVersion<'a> {
    pub json: &'a str,
    pub rows: u64,
    pub bytes: u64,
    pub storage_keys: Vec<&'a str>,
    /// The change that it puts into effect, if any.
    pub settles: Option<i64>,
}

/// It stands among a placement's recipients for a worker that came to this domain from another. No endpoint has a space.
pub(crate) fn visit_mark(domain: &str) -> String {
    format!("visited {domain}")
}

impl HostedRow {
    pub(crate) fn is_being_worked_on(&self, now: Millis) -> bool {
        self.lease_token.is_some() && self.due_at >= now
    }

    /// A lease that has run out must be taken over first, which may delay the next.
    pub(crate) fn can_be_claimed(&self, now: Millis) -> bool {
        self.lease_token.is_none() && self.due_at <= now
    }

    pub(crate) fn has_pending_changes(&self) -> bool {
        self.accepted > self.settled
    }
}

impl Db {
    /// False if another matrix has the idempotency key.
    pub(crate) async fn insert_hosted(&self, hosted: NewHosted<'_>, now: Millis) -> Result<bool> {
        let sql = "INSERT INTO hosted (id, owner, name, form, idempotency_key, request_hash, created_at)
            VALUES ($1, $2, $3, $4, $5, $6, $7) ON CONFLICT DO NOTHING";
        let NewHosted { id, owner, name, form, idempotency_key, request_hash } = hosted;
        let inserted =
            self.change(sql, args![id, owner, name, form, idempotency_key, request_hash, now]).await;
        self.events.hosted_changed(id);
        inserted
    }

    pub(crate) async fn hosted(&self, id: &str, scope: Option<&str>) -> Result<Option<HostedRow>> {
        self.row(select_hosted!("WHERE id = $1 AND owner = COALESCE($2, owner)"), args![id, scope]).await
    }

    pub(crate) async fn hosted_by_idempotency_key(
        &self,
        owner: &str,
        key: &str,
    ) -> Result<Option<HostedRow>> {
        self.row(select_hosted!("WHERE owner = $1 AND hosted.idempotency_key = $2"), args![owner, key]).await
    }

    /// Newest first, from below the id `before`.
    pub(crate) async fn hosted_page(
        &self,
        scope: Option<&str>,
        before: Option<&str>,
        limit: u64,
    ) -> Result<Vec<HostedRow>> {
        let sql = select_hosted!("WHERE owner = COALESCE($1, owner) AND id < $2 ORDER BY id DESC LIMIT $3");
        self.rows(sql, args![scope, before.unwrap_or("~"), limit]).await
    }

    /// In the order of their ids, from above the id `after`.
    pub(crate) async fn hosted_after(&self, after: &str, limit: u64) -> Result<Vec<HostedRow>> {
        self.rows(select_hosted!("WHERE id > $1 ORDER BY id LIMIT $2"), args![after, limit]).await
    }

    pub(crate) async fn count_hosted(&self) -> Result<i64> {
        Ok(self.row("SELECT count(*) FROM hosted", &[]).await?.map_or(0, |(count,)| count))
    }

    /// False if there is no such matrix.
    pub(crate) async fn delete_hosted(&self, id: &str) -> Result<bool> {
        let deleted = self.change("DELETE FROM hosted WHERE id = $1", args![id]).await;
        self.events.hosted_changed(id);
        self.events.job_ended(id);
        deleted
    }

    /// Takes the lease if it is free. Gives the matrix's owner too.
    pub(crate) async fn claim_hosted(
        &self,
        id: &str,
        now: Millis,
        until: Millis,
    ) -> Result<Option<(Lease, String)>> {
        let sql = "UPDATE hosted SET lease_token = $2, due_at = $4, attempts = attempts + 1
            WHERE id = $1 AND lease_token IS NULL AND due_at <= $3 RETURNING attempts, owner";
        let token = crate::protocol::secret::random_hex::<12>();
        let claimed = self.row(sql, args![id, &token, now, until]).await?;
        Ok(claimed.map(|(attempts, owner)| {
            (Lease { table: Leased::Hosted, id: id.into(), token, attempts }, owner)
        }))
    }

    /// Keeps these segments' objects and shares from being swept. False if the lease is lost.
    pub(crate) async fn announce_drafts(&self, lease: &Lease, drafts: &str, progress: &str) -> Result<bool> {
        let sql = "UPDATE hosted SET drafts = $3, progress = $4 WHERE id = $1 AND lease_token = $2";
        self.change(sql, args![&lease.id, &lease.token, drafts, progress]).await
    }

    /// Puts a version into effect and gives the lease back, in one step. False if the lease is lost.
    pub(crate) async fn commit_hosted(&self, lease: &Lease, version: &NewVersion<'_>) -> Result<bool> {
        let sql = "UPDATE hosted SET version = $3, rows = $4, bytes = $5, storage_keys = $6,
                settled = COALESCE($7, settled),
                error = CASE WHEN $7 > error_until THEN NULL ELSE error END,
                lease_token = NULL, due_at = 0, attempts = 0, drafts = NULL, progress = NULL
            WHERE id = $1 AND lease_token = $2";
        let keys: String = version.storage_keys.iter().map(|id| format!("[{id}]")).collect();
        let NewVersion { json, rows, bytes, settles, .. } = *version;
        let args = args![&lease.id, &lease.token, json, rows, bytes, &keys, settles];
        self.end_lease(lease, self.change(sql, args).await)
    }

    /// Fails the change with this number and gives the lease back. False if the lease is lost.
    pub(crate) async fn fail_change(&self, lease: &Lease, number: i64, error: &str) -> Result<bool> {
        let sql = "UPDATE hosted SET settled = $3, last_failed = $3, error = $4,
                error_until = (SELECT max(number) FROM hosted_changes WHERE hosted_id = id),
                lease_token = NULL, due_at = 0, attempts = 0, drafts = NULL, progress = NULL
            WHERE id = $1 AND lease_token = $2";
        self.end_lease(lease, self.change(sql, args![&lease.id, &lease.token, number, error]).await)
    }

    /// Tells of a fault in work that nobody asked for.
    pub(crate) async fn note_hosted_error(&self, lease: &Lease, error: &str) -> Result<bool> {
        let sql = "UPDATE hosted SET error = $3, attempts = 1,
                error_until = CASE WHEN error_until > settled THEN error_until ELSE settled END
            WHERE id = $1 AND lease_token = $2";
        self.change(sql, args![&lease.id, &lease.token, error]).await
    }

    /// Needs no lease: each coordinator saves again whatever it finds missing.
    pub(crate) async fn save_taints(&self, id: &str, tainted: &str) -> Result<()> {
        self.change("UPDATE hosted SET tainted = $2 WHERE id = $1", args![id, tainted]).await.map(drop)
    }

    /// Leaves `progress` to say what the work is waiting for. While a change is pending, other work does not clear the count of the leases that ran out.
    pub(crate) async fn release_hosted(&self, lease: &Lease, progress: Option<&str>) -> Result<bool> {
        let sql = "UPDATE hosted SET lease_token = NULL, due_at = 0, drafts = NULL, progress = $3,
                attempts = CASE WHEN EXISTS (SELECT 1 FROM hosted_changes WHERE hosted_id = id AND number > settled)
                    THEN attempts - 1 ELSE 0 END
            WHERE id = $1 AND lease_token = $2";
        self.end_lease(lease, self.change(sql, args![&lease.id, &lease.token, progress]).await)
    }

    fn end_lease(&self, lease: &Lease, outcome: Result<bool>) -> Result<bool> {
        self.events.job_ended(&lease.id);
        outcome
    }

    /// The id of the storage key that the coordinator which started last writes under.
    pub(crate) async fn newest_storage_key(&self) -> Result<Option<String>> {
        Ok(self.strings("SELECT id FROM storage_keys WHERE retired_at IS NULL", &[]).await?.pop())
    }

    /// Notes that an endpoint is about to get a share of a placement as part of this domain. False
    /// if it has been sent one as part of another.
    pub(crate) async fn admit_recipient(
        &self,
        placement: &str,
        endpoint: &str,
        domain: &str,
        now: Millis,
    ) -> Result<bool> {
        let sql = "INSERT INTO hosted_recipients VALUES ($1, $2, $3, $4)
            ON CONFLICT (placement, endpoint) DO UPDATE SET created_at = $4 WHERE hosted_recipients.domain = $3";
        self.change(sql, args![placement, endpoint, domain, now]).await
    }

    /// Notes that an endpoint is joining a domain. For each placement that it has been sent shares of as part of
    /// another, the domain's [`visit_mark`] becomes an outside recipient, and stays one when the worker has gone.
    pub(crate) async fn note_visit(&self, endpoint: &str, domain: &str, now: Millis) -> Result<()> {
        let sql = "INSERT INTO hosted_recipients SELECT placement, $3, domain, $4 FROM hosted_recipients
            WHERE endpoint = $1 AND domain <> $2 ON CONFLICT DO NOTHING";
        self.change(sql, args![endpoint, domain, &visit_mark(domain), now]).await.map(drop)
    }

    /// The endpoints that have been sent shares of a placement as part of any domain but this one.
    pub(crate) async fn recipients_outside(&self, placement: &str, domain: &str) -> Result<Vec<String>> {
        self.strings(
            "SELECT endpoint FROM hosted_recipients WHERE placement = $1 AND domain <> $2",
            args![placement, domain],
        )
        .await
    }

    /// Forgets the recipients of placements that are not `in_use` and have had no share since `before`.
    pub(crate) async fn forget_recipients(
        &self,
        in_use: impl Fn(&str) -> bool,
        before: Millis,
    ) -> Result<()> {
        let sql = "SELECT placement FROM hosted_recipients GROUP BY placement HAVING max(created_at) < $1";
        for placement in self.strings(sql, args![before]).await?.iter().filter(|placement| !in_use(placement))
        {
            self.change("DELETE FROM hosted_recipients WHERE placement = $1", args![placement]).await?;
        }
        Ok(())
    }
}
