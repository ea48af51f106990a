//! Client, worker and reader keys. A key is its id, a dot, and a secret. Only the hash of the whole is stored.

use std::time::Duration;

use tokio::time::timeout;

use super::Accounts;
use crate::{
    protocol::{
        api::{Key, Role, timestamp},
        problem::{Kind, Problem},
        report::{from_json, to_json},
        secret,
    },
    server::store::{self, KeyRow},
};

/// The owner of what the admin key makes.
pub(crate) const ADMIN: &str = "admin";
/// However many jobs are kept, the admin must be able to list the keys.
const MEASURING_TIMEOUT: Duration = Duration::from_secs(10);

impl Accounts {
    /// With a `domain`, it is a worker key, and with the ids of `hosted` matrices a reader key.
    pub(crate) async fn create_key(
        &self,
        name: String,
        domain: Option<String>,
        hosted: Option<Vec<String>>,
    ) -> Result<Key, Problem> {
        let id = store::new_id("key");
        let key = format!("{id}.{}", secret::random_hex::<24>());
        let row = KeyRow {
            id,
            name,
            domain,
            hosted: hosted.as_ref().map(to_json),
            hash: secret::hash(&key),
            created_at: store::now(),
        };
        self.db.insert_key(&row).await?;
        Ok(Key { key: Some(key), ..row.into() })
    }

    /// The key in force that has this id and this hash.
    pub(crate) async fn recognise_key(&self, id: &str, hash: &str) -> Result<Option<Key>, Problem> {
        Ok(self.db.key(id).await?.filter(|row| secret::same(hash, &row.hash)).map(Key::from))
    }

    pub(crate) async fn keys(&self) -> Result<Vec<Key>, Problem> {
        let rows = self.db.keys().await?;
        let stored = timeout(MEASURING_TIMEOUT, self.stored_bytes(None)).await.ok().transpose()?;
        let with_use = |row: KeyRow| {
            let stored_bytes = stored.as_ref().map(|stored| stored.get(&row.id).copied().unwrap_or(0));
            Key { stored_bytes, ..row.into() }
        };
        Ok(rows.into_iter().map(with_use).collect())
    }

    pub(crate) async fn revoke_key(&self, id: &str) -> Result<(), Problem> {
        if !self.db.delete_key(id).await? {
            return Err(Kind::NotFound.because("no key has this id; the list of keys gives the ids"));
        }
        Ok(())
    }
}

impl From<KeyRow> for Key {
    fn from(KeyRow { id, name, domain, hosted, created_at, .. }: KeyRow) -> Self {
        let role = match (&domain, &hosted) {
            (Some(_), _) => Role::Worker,
            (None, Some(_)) => Role::Reader,
            (None, None) => Role::Client,
        };
        // A list that is damaged lets the key see nothing.
        let hosted = hosted.map(|ids| from_json(&ids).unwrap_or_default());
        Self {
            id,
            name,
            role,
            domain,
            hosted,
            key: None,
            stored_bytes: None,
            created_at: timestamp(created_at),
        }
    }
}
