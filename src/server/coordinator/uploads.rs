//! Keeping and erasing uploads. A `scope` is the one owner whose uploads count, or `None` for all.

use std::sync::Arc;

use super::Coordinator;
use crate::{
    format::Parsed,
    math::matrix::MatrixSize,
    protocol::{
        api::{Upload, timestamp},
        problem::{Kind, Problem},
        report::{Facts, from_json, to_json},
        secret,
    },
    server::{
        resources::compute,
        store::{self, MatrixRow},
    },
};

impl Coordinator {
    pub(crate) async fn keep_upload(&self, owner: &str, parsed: Parsed) -> Result<Upload, Problem> {
        let _quota = self.check_quota(owner, MatrixSize::of(&parsed.matrix).bytes() as u64).await?;
        let entries = parsed.matrix.rows() * parsed.matrix.cols();
        let (facts, matrix) = compute(entries, move || (Facts::of(&parsed), parsed.matrix)).await;
        let id = secret::new_id("mat");
        self.blobs.put_for_soon(&id, Arc::new(matrix)).await?;
        let row = MatrixRow {
            id,
            owner: owner.into(),
            facts: to_json(&facts),
            created_at: store::now(),
            expires_at: self.keep_until(),
        };
        self.db.insert_matrix(&row).await?;
        Ok(describe(row, facts))
    }

    pub(crate) async fn upload(&self, id: &str, scope: Option<&str>) -> Result<Upload, Problem> {
        let row = self.db.matrix(id, scope, store::now()).await?.ok_or_else(no_such_matrix)?;
        let facts = from_json(&row.facts)?;
        Ok(describe(row, facts))
    }

    pub(crate) async fn erase_upload(&self, id: &str, scope: Option<&str>) -> Result<(), Problem> {
        let found = self.db.expire_matrix(id, scope, store::now()).await?;
        if found {
            self.remove_expired_uploads().await?;
        }
        self.confirm_erased(id).await?;
        found.then_some(()).ok_or_else(no_such_matrix)
    }
}

fn describe(row: MatrixRow, Facts { size, bits, warnings, .. }: Facts) -> Upload {
    Upload {
        id: row.id,
        rows: size.rows,
        cols: size.cols,
        dtype: size.dtype,
        bits,
        warnings,
        created_at: timestamp(row.created_at),
        expires_at: timestamp(row.expires_at),
    }
}

fn no_such_matrix() -> Problem {
    Kind::NotFound.because("you have no such matrix; it may have expired or been erased")
}
