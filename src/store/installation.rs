//! What ties a database to its stored objects.

use std::collections::HashSet;

use anyhow::{Context, ensure};

use super::{Db, Result, StorageKeys, db::args, input_name, result_name};

impl Db {
    /// The id under which this database's objects are stored. It refuses keys that cannot open
    /// them, since a coordinator with the wrong key would fail every job that it claimed.
    pub(crate) async fn installation(&self, keys: &StorageKeys) -> anyhow::Result<String> {
        let (fresh, current) = (crate::secret::random_hex::<8>(), keys.current_id());
        self.change(
            "INSERT INTO installation VALUES (1, $1, $2) ON CONFLICT DO NOTHING",
            args![&fresh, &current],
        )
        .await?;
        let (id, recorded): (String, String) =
            self.row("SELECT id, storage_key_id FROM installation", &[]).await?.context("no installation")?;
        if recorded != current {
            ensure!(
                keys.can_open(&recorded) || self.objects_in_use().await?.is_empty(),
                "the stored matrices were written {}; start with the SDMM_STORAGE_KEY setting that wrote them, \
                 or erase them first",
                if recorded.is_empty() { "without a storage key" } else { "under another storage key" },
            );
            self.change("UPDATE installation SET storage_key_id = $1", args![&current]).await?;
        }
        Ok(id)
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
