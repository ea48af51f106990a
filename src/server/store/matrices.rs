//! The `matrices` table: uploads. An `owner` of `None` stands for the admin, who sees all.

use super::{
    Db, Millis, Result,
    db::{args, broke_a_reference, row},
};

row! {
    pub(crate) struct MatrixRow {
        pub id: String,
        pub owner: String,
        pub facts: String,
        pub created_at: Millis,
        pub expires_at: Millis,
    }
}

impl Db {
    pub(crate) async fn insert_matrix(&self, m: &MatrixRow) -> Result<()> {
        let sql =
            "INSERT INTO matrices (id, owner, facts, created_at, expires_at) VALUES ($1, $2, $3, $4, $5)";
        self.change(sql, args![&m.id, &m.owner, &m.facts, m.created_at, m.expires_at]).await.map(drop)
    }

    pub(crate) async fn matrix(
        &self,
        id: &str,
        owner: Option<&str>,
        now: Millis,
    ) -> Result<Option<MatrixRow>> {
        let sql = "SELECT * FROM matrices WHERE id = $1 AND owner = COALESCE($2, owner) AND expires_at > $3";
        self.row(sql, args![id, owner, now]).await
    }

    /// Hides a matrix at once. It is removed when no live job needs it.
    pub(crate) async fn expire_matrix(&self, id: &str, owner: Option<&str>, now: Millis) -> Result<bool> {
        let sql = "UPDATE matrices SET expires_at = 0 WHERE id = $1 AND owner = COALESCE($2, owner) AND expires_at > $3";
        self.change(sql, args![id, owner, now]).await
    }

    /// Removes the expired matrices that no live job or pending change needs, or only the one, and gives their ids.
    pub(crate) async fn remove_expired_matrices(
        &self,
        only: Option<&str>,
        now: Millis,
    ) -> Result<Vec<String>> {
        macro_rules! remove {
            ($which:literal) => {
                concat!(
                    "DELETE FROM matrices WHERE ",
                    $which,
                    " AND expires_at <= $2
                    AND NOT EXISTS (SELECT 1 FROM jobs WHERE a_id = matrices.id)
                    AND NOT EXISTS (SELECT 1 FROM jobs WHERE b_id = matrices.id)
                    AND NOT EXISTS (SELECT 1 FROM hosted_changes WHERE upload_id = matrices.id)
                    RETURNING id"
                )
            };
        }
        let sql = if only.is_some() { remove!("id = $1") } else { remove!("$1 IS NULL") };
        let removed = self.strings(sql, args![only, now]).await;
        // A job took one of them in the meantime. The next sweep gets the rest.
        if broke_a_reference(&removed) { Ok(Vec::new()) } else { removed }
    }
}
