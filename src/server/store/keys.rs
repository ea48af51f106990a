//! The `api_keys` and `reader_keys` tables.

use super::{
    Db, Millis, Result,
    db::{args, row},
};

/// Completes a query for [`KeyRow`]s.
macro_rules! select_keys {
    ($rest:literal) => {
        concat!(
            "SELECT * FROM (SELECT id, name, domain, NULL AS hosted, hash, created_at FROM api_keys
                UNION ALL SELECT id, name, NULL, hosted, hash, created_at FROM reader_keys) AS all_keys ",
            $rest
        )
    };
}

row! {
    #[derive(Clone)]
    pub(crate) struct KeyRow {
        pub id: String,
        pub name: String,
        /// Set for a worker key, and for no other.
        pub domain: Option<String>,
        /// Set for a reader key, and for no other: the ids of its matrices, as JSON.
        pub hosted: Option<String>,
        pub hash: String,
        pub created_at: Millis,
    }
}

impl Db {
    pub(crate) async fn insert_key(&self, key: &KeyRow) -> Result<()> {
        let (sql, limit) = match key.hosted {
            Some(_) => (
                "INSERT INTO reader_keys (id, name, hosted, hash, created_at) VALUES ($1, $2, $3, $4, $5)",
                &key.hosted,
            ),
            None => (
                "INSERT INTO api_keys (id, name, domain, hash, created_at) VALUES ($1, $2, $3, $4, $5)",
                &key.domain,
            ),
        };
        self.change(sql, args![&key.id, &key.name, limit, &key.hash, key.created_at]).await.map(drop)
    }

    pub(crate) async fn key(&self, id: &str) -> Result<Option<KeyRow>> {
        self.row(select_keys!("WHERE id = $1"), args![id]).await
    }

    pub(crate) async fn keys(&self) -> Result<Vec<KeyRow>> {
        self.rows(select_keys!("ORDER BY id"), &[]).await
    }

    /// The workers that the key enrolled go with it.
    pub(crate) async fn delete_key(&self, id: &str) -> Result<bool> {
        Ok(self.change("DELETE FROM api_keys WHERE id = $1", args![id]).await?
            || self.change("DELETE FROM reader_keys WHERE id = $1", args![id]).await?)
    }
}
