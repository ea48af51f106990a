//! Keeping and erasing uploads. An `owner` of `None` is the admin.

use std::sync::Arc;

use super::Coordinator;
use crate::{
    math::matrix::Matrix,
    protocol::{
        problem::Problem,
        report::{Facts, to_json},
        secret,
    },
    server::store::{self, MatrixRow},
};

impl Coordinator {
    pub(crate) async fn keep_upload(
        &self,
        owner: &str,
        matrix: Matrix,
        facts: &Facts,
    ) -> Result<MatrixRow, Problem> {
        let id = secret::new_id("mat");
        self.blobs.put(&id, Arc::new(matrix)).await?;
        let (created_at, expires_at) = (store::now(), self.keep_until());
        let row = MatrixRow { id, owner: owner.into(), facts: to_json(facts), created_at, expires_at };
        self.db.insert_matrix(&row).await?;
        Ok(row)
    }

    /// False if there is no such upload.
    pub(crate) async fn erase_upload(&self, id: &str, owner: Option<&str>) -> Result<bool, Problem> {
        let found = self.db.expire_matrix(id, owner, store::now()).await?;
        if found {
            self.remove_expired_uploads().await?;
        }
        Ok(found)
    }
}
