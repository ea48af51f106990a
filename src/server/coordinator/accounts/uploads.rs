//! Keeping and erasing uploads. A `scope` is the one owner whose uploads count, or `None` for all.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::Accounts;
use crate::{
    format::Parsed,
    math::matrix::{Matrix, MatrixSize},
    protocol::{
        api::{Upload, timestamp},
        problem::{Kind, Problem},
        report::{Facts, from_json, to_json},
    },
    server::{
        coordinator::availability::confirm_erased,
        resources::compute,
        store::{self, MatrixRow},
    },
};

/// A matrix in a request.
pub(crate) enum GivenMatrix {
    Inline(Parsed),
    Upload(String),
}

/// Where a given matrix is stored. The database keeps it as JSON, so a field may be added, with a default,
/// but never changed.
#[derive(Serialize, Deserialize)]
pub(crate) struct Input {
    /// Its name in the store, which for an upload is its id. Or the id of a hosted matrix.
    pub object: String,
    /// It came in the request, and is deleted when the job ends.
    pub inline: bool,
    pub facts: Facts,
}

impl Accounts {
    pub(crate) async fn keep_upload(&self, owner: &str, parsed: Parsed) -> Result<Upload, Problem> {
        let _quota = self.check_quota(owner, MatrixSize::of(&parsed.matrix).bytes() as u64).await?;
        let entries = parsed.matrix.rows() * parsed.matrix.cols();
        let (facts, matrix) = compute(entries, move || (Facts::of(&parsed), parsed.matrix)).await;
        let id = store::new_id("mat");
        self.blobs.put(&id, Arc::new(matrix)).await?;
        let row = MatrixRow {
            id,
            owner: owner.into(),
            facts: to_json(&facts),
            created_at: store::now(),
            expires_at: self.config.keep_until(),
        };
        self.db.insert_matrix(&row).await?;
        Ok(describe(row, facts))
    }

    pub(crate) async fn upload(&self, id: &str, scope: Option<&str>) -> Result<Upload, Problem> {
        let row = self.db.matrix(id, scope, store::now()).await?.ok_or_else(no_such_matrix)?;
        let facts = from_json(&row.facts)?;
        Ok(describe(row, facts))
    }

    /// The input, and its entries where they are yet to be stored.
    pub(crate) async fn input(
        &self,
        side: char,
        given: GivenMatrix,
        scope: Option<&str>,
        inline_name: impl FnOnce() -> String,
    ) -> Result<(Input, Option<Arc<Matrix>>), Problem> {
        match given {
            GivenMatrix::Upload(id) => {
                let row = self.db.matrix(&id, scope, store::now()).await?.ok_or_else(|| {
                    Kind::InvalidRequest
                        .because(format!("`{side}_id` is none of your matrices; it may have expired"))
                })?;
                Ok((Input { object: id, inline: false, facts: from_json(&row.facts)? }, None))
            }
            GivenMatrix::Inline(parsed) => {
                let object = inline_name();
                compute(parsed.matrix.rows() * parsed.matrix.cols(), move || {
                    let input = Input { object, inline: true, facts: Facts::of(&parsed) };
                    Ok((input, Some(Arc::new(parsed.matrix))))
                })
                .await
            }
        }
    }

    /// Removes those that no job or change needs any more, or only the one.
    pub(crate) async fn remove_expired_uploads(&self, only: Option<&str>) -> store::Result<()> {
        for id in self.db.remove_expired_matrices(only, store::now()).await? {
            self.blobs.discard(&id).await;
        }
        Ok(())
    }

    pub(crate) async fn erase_upload(&self, id: &str, scope: Option<&str>) -> Result<(), Problem> {
        let found = self.db.expire_matrix(id, scope, store::now()).await?;
        if found {
            self.remove_expired_uploads(Some(id)).await?;
        }
        confirm_erased(&self.blobs, id).await?;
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
