//! What ties a database to its stored objects.

use std::collections::HashSet;

use anyhow::{Context, bail};

use super::{Db, Millis, Result, StorageKeys, db::args, input_name, result_name};

impl Db {
    /// The id under which this database's objects are stored. It refuses keys that cannot open
    /// them, since a coordinator with the wrong key would fail every job that it claimed.
    pub(crate) async fn installation(&self, keys: &StorageKeys, now: Millis) -> anyhow::Result<String> {
        let needed = "SELECT id FROM storage_keys AS k
            WHERE EXISTS (SELECT 1 FROM matrices WHERE created_at <= COALESCE(k.retired_at, created_at)
                    AND (expires_at > $1 OR EXISTS (SELECT 1 FROM jobs WHERE matrices.id IN (a_id, b_id))
                        OR EXISTS (SELECT 1 FROM hosted_changes WHERE upload_id = matrices.id)))
                OR EXISTS (SELECT 1 FROM hosted WHERE replace(hosted.storage_keys, '[' || k.id || ']', '') <> hosted.storage_keys)
                OR EXISTS (SELECT 1 FROM jobs WHERE created_at <= COALESCE(k.retired_at, created_at)
                    AND (finished_at IS NULL OR (status = 'succeeded' AND due_at > $1)))";
        if let Some(lacking) = self.strings(needed, args![now]).await?.iter().find(|id| !keys.can_open(id)) {
            bail!(
                "some stored matrices were written {}; keep the SDMM_STORAGE_KEY setting that opens them until \
                 they have expired, been refreshed or been erased (for a lost key, see docs/deployment.md)",
                if lacking.is_empty() { "without a storage key" } else { "under another storage key" },
            );
        }
        let current = keys.current_id();
        let retire = "UPDATE storage_keys SET retired_at = $2 WHERE retired_at IS NULL AND id <> $1";
        // A start that changes nothing writes nothing, so that it succeeds while no write can commit.
        let adopt = "INSERT INTO storage_keys SELECT $1, NULL
            WHERE NOT EXISTS (SELECT 1 FROM storage_keys WHERE id = $1 AND retired_at IS NULL)
            ON CONFLICT (id) DO UPDATE SET retired_at = NULL";
        self.change(adopt, args![&current]).await?;
        self.change(retire, args![&current, now]).await?;

        let fresh = crate::protocol::secret::random_hex::<8>();
        let name = "INSERT INTO installation SELECT 1, $1 WHERE NOT EXISTS (SELECT 1 FROM installation)
            ON CONFLICT DO NOTHING";
        self.change(name, args![&fresh]).await?;
        self.strings("SELECT id FROM installation", &[]).await?.pop().context("the installation has no id")
    }

    pub(super) async fn has_marked_store(&self) -> Result<bool> {
        Ok(self.row::<(i64,)>("SELECT one FROM marked_store", &[]).await?.is_some())
    }

    pub(super) async fn note_store_marked(&self) -> Result<()> {
        self.change("INSERT INTO marked_store VALUES (1) ON CONFLICT DO NOTHING", &[]).await.map(drop)
    }

    /// Whether any row refers to a stored object.
    pub(super) async fn has_objects(&self) -> Result<bool> {
        let sql = "SELECT one FROM installation WHERE EXISTS (SELECT 1 FROM matrices)
            OR EXISTS (SELECT 1 FROM jobs WHERE status IN ('queued', 'running', 'succeeded'))
            OR EXISTS (SELECT 1 FROM hosted WHERE storage_keys <> '')";
        Ok(self.row::<(i64,)>(sql, &[]).await?.is_some())
    }

    /// The name of every object that a row needs, or that a running job is about to write.
    pub(crate) async fn objects_in_use(&self) -> Result<HashSet<String>> {
        let mut names: HashSet<_> = self.strings("SELECT id FROM matrices", &[]).await?.into_iter().collect();
        let sql =
            "SELECT id, status, lease_token FROM jobs WHERE status IN ('queued', 'running', 'succeeded')";
        for (id, status, token) in self.rows::<(String, String, Option<String>)>(sql, &[]).await? {
            if status != "succeeded" {
                names.extend(['a', 'b'].map(|side| input_name(&id, side)));
            }
            names.extend(token.map(|token| result_name(&id, &token)));
        }
        Ok(names)
    }
}
