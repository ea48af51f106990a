//! The `api_keys` table.

use super::{
    Db, Millis, Result,
    db::{args, row},
};

row! {
    #[derive(Clone)]
    pub(crate) struct KeyRow {
        pub id: String,
        pub name: String,
        /// Set for a worker key, and for no other.
        pub domain: Option<String>,
        pub hash: String,
        pub created_at: Millis,
    }
}

impl Db {
    pub(crate) async fn insert_key(&self, key: &KeyRow) -> Result<()> {
        let sql = "INSERT INTO api_keys (id, name, domain, hash, created_at) VALUES ($1, $2, $3, $4, $5)";
        self.change(sql, args![&key.id, &key.name, &key.domain, &key.hash, key.created_at]).await.map(drop)
    }

    pub(crate) async fn key(&self, id: &str) -> Result<Option<KeyRow>> {
        self.row("SELECT * FROM api_keys WHERE id = $1", args![id]).await
    }

    pub(crate) async fn keys(&self) -> Result<Vec<KeyRow>> {
        self.rows("SELECT * FROM api_keys ORDER BY id", &[]).await
    }

    /// The workers that the key enrolled go with it.
    pub(crate) async fn delete_key(&self, id: &str) -> Result<bool> {
        self.change("DELETE FROM api_keys WHERE id = $1", args![id]).await
    }
}
