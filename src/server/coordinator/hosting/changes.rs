//! Accepting changes to a hosted matrix: rows to write or to remove, and refreshes.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::{
    Hosting, Snapshot,
    intake::{GivenRows, upload_gone},
};
use crate::{
    engine::hosted::work::Edit,
    protocol::{
        api::Hosted,
        problem::{Kind, Problem},
        report::{Size, from_json, to_json},
    },
    server::{
        coordinator::accounts::{GivenMatrix, Idempotency},
        store::{self, Accepted, HostedRow, NewChange},
    },
};

pub(crate) struct NewRows<'a> {
    pub scope: Option<&'a str>,
    pub given: GivenMatrix,
    pub first_row: Option<usize>,
    pub idempotency: Option<Idempotency>,
}

/// A change, as the database keeps it. A field may be added, with a default, but never changed.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(super) enum StoredChange {
    /// The rows are the change's upload, which has this size.
    Rows {
        first_row: usize,
        upload: Size,
        transposed: bool,
    },
    /// These rows, which ascend.
    Removal(Vec<usize>),
    Refresh,
}

impl StoredChange {
    pub(super) fn edit(&self) -> Edit {
        match self {
            Self::Removal(rows) => Edit::Remove(rows[..].into()),
            _ => self.rows().map_or(Edit::Refresh, Edit::Write),
        }
    }

    /// The rows that it writes.
    pub(super) fn rows(&self) -> Option<Range<usize>> {
        let Self::Rows { first_row, upload, transposed } = *self else { return None };
        Some(first_row..first_row + if transposed { upload.cols } else { upload.rows })
    }

    /// The upload with this id, its size, and whether its columns are the rows.
    pub(super) fn upload(&self, id: Option<String>) -> Option<(String, Size, bool)> {
        let Self::Rows { upload, transposed, .. } = *self else { return None };
        Some((id?, upload, transposed))
    }
}

/// A change that has yet to get its place among the others.
#[derive(Clone, Copy)]
enum Asked<'a> {
    /// With the first row, unless they are to be appended.
    Rows(&'a GivenRows, Option<usize>),
    /// These rows, which ascend.
    Removal(&'a [usize]),
    Refresh,
}

impl Hosting {
    /// When this returns, the rows are durable.
    pub(crate) async fn write_rows(&self, id: &str, new: NewRows<'_>) -> Result<Hosted, Problem> {
        let NewRows { scope, given, first_row, idempotency } = new;
        let Snapshot { row, record, .. } = self.find(id, scope).await?;
        if let Some(number) = self.changed_before(&row, idempotency.as_ref()).await? {
            return self.describe_accepted(id, number).await;
        }
        let given = self.given_rows(given, false, scope).await?;
        place_of_rows(first_row, row.rows_accepted as usize)?;
        self.check_rows(&record.layout.numbers, &given).await?;
        let _quota = self.keep_rows(&row.owner, &given, record.layout.codes.len()).await?;
        let accepted = self.accept_change(id, Asked::Rows(&given, first_row), idempotency.as_ref()).await;
        self.let_go_of_inline(&given).await;
        self.describe_accepted(id, accepted?).await
    }

    /// When this returns, the removal is durable.
    pub(crate) async fn remove_rows(
        &self,
        id: &str,
        scope: Option<&str>,
        mut rows: Vec<usize>,
        idempotency: Option<Idempotency>,
    ) -> Result<Hosted, Problem> {
        self.find(id, scope).await?;
        rows.sort_unstable();
        rows.dedup();
        let number = self.accept_change(id, Asked::Removal(&rows), idempotency.as_ref()).await?;
        self.describe_accepted(id, number).await
    }

    pub(crate) async fn refresh(&self, id: &str, scope: Option<&str>) -> Result<Hosted, Problem> {
        self.find(id, scope).await?;
        let number = self.accept_change(id, Asked::Refresh, None).await?;
        self.describe_accepted(id, number).await
    }

    /// Gives a change the next number.
    async fn accept_change(
        &self,
        id: &str,
        asked: Asked<'_>,
        idempotency: Option<&Idempotency>,
    ) -> Result<i64, Problem> {
        loop {
            let Snapshot { row, record, .. } = self.find(id, None).await?;
            if let Some(number) = self.changed_before(&row, idempotency).await? {
                return Ok(number);
            }
            let height = row.rows_accepted as usize;
            if height == 0 && !record.began_empty {
                return Err(
                    Kind::NotPlaced.because("the matrix could not be placed; erase it, and host it again")
                );
            }
            if (row.accepted - row.settled) as u64 >= self.config.queue.per_owner {
                return Err(Kind::QueueFull
                    .because("too many changes are waiting; try again when some are in effect"));
            }
            let (change, rows_after) = match asked {
                Asked::Rows(given, first_row) => {
                    let first_row = place_of_rows(first_row, height)?;
                    (given.change(first_row), height.max(first_row + given.summary().rows))
                }
                Asked::Removal(&[.., last]) if last >= height => {
                    return Err(no_such_row("rows", last, height));
                }
                Asked::Removal(rows) => (StoredChange::Removal(rows.into()), height),
                Asked::Refresh if height == 0 => {
                    return Err(Kind::NotPlaced.because("the matrix has no rows yet"));
                }
                Asked::Refresh => (StoredChange::Refresh, height),
            };
            if rows_after > record.layout.numbers.most_rows() {
                return Err(Kind::TooLarge.because("a transposable matrix has fewer than 2^32 rows"));
            }
            let rows = if let Asked::Rows(given, _) = asked { Some(given) } else { None };
            self.products.check_result_size((rows_after, 1))?;
            if let Some(given) = rows {
                let version = record.version.as_ref();
                let query_bytes =
                    version.map_or(u64::MAX, |version| self.holdings(&record, version).query_bytes());
                // A write that adds no row makes a query no larger.
                self.check_memory(
                    &record.layout,
                    Some(given),
                    if rows_after > height { rows_after } else { 1 },
                    query_bytes,
                )?;
            }
            let new = NewChange {
                hosted_id: id,
                number: row.accepted + 1,
                change: &to_json(&change),
                rows_after: rows_after as u64,
                bytes: rows.map_or(0, |given| given.residue_bytes(record.layout.codes.len())),
                upload_id: rows.map(|given| &*given.upload_id),
                idempotency_key: idempotency.map(|idempotency| &*idempotency.key),
                request_hash: idempotency.map(|idempotency| &*idempotency.request_hash),
            };
            match self.db.insert_change(new, store::now()).await? {
                Accepted::UploadGone => return Err(upload_gone()),
                Accepted::Yes => return Ok(new.number),
                Accepted::Taken => {}
            }
        }
    }

    /// The number of the change that an earlier request with this idempotency key made. If that has
    /// failed, so does this request.
    async fn changed_before(
        &self,
        hosted: &HostedRow,
        idempotency: Option<&Idempotency>,
    ) -> Result<Option<i64>, Problem> {
        let Some(idempotency) = idempotency else { return Ok(None) };
        let Some(change) = self.db.change_by_idempotency_key(&hosted.id, &idempotency.key).await? else {
            return Ok(None);
        };
        idempotency.check_same(change.request_hash.as_deref(), "an earlier change")?;
        let Some(error) = change.error.filter(|_| change.number <= hosted.settled) else {
            return Ok(Some(change.number));
        };
        let cause: Problem = from_json(&error)?;
        Err(Kind::InvalidRequest.because(format!(
            "these rows were accepted, and then failed: {cause}; send them with a new Idempotency-Key"
        )))
    }
}

/// `field` has named a row past the end.
pub(crate) fn no_such_row(field: &str, row: usize, height: usize) -> Problem {
    Kind::InvalidRequest
        .because(format!("`{field}` has row {row}, and the matrix has {height} rows, counted from 0"))
}

fn place_of_rows(first_row: Option<usize>, height: usize) -> Result<usize, Problem> {
    match first_row {
        Some(first_row) if first_row > height => Err(Kind::InvalidRequest.because(format!(
            "`first_row` is {first_row}, which would leave a gap after the matrix's {height} rows; it counts from 0"
        ))),
        first_row => Ok(first_row.unwrap_or(height)),
    }
}
