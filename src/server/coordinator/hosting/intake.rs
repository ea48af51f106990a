//! Accepting matrices to host, their rows and their refreshes, and erasing them.

use std::{ops::Range, sync::Arc};

use serde::{Deserialize, Serialize};

use super::{
    Hosting, Snapshot, no_such_hosted, retired::segments_of, segments::objects_prefix, snapshot::Form,
};
use crate::{
    engine::{
        self,
        hosted::{Holders, Layout, Site},
    },
    math::{
        code::{self, Demand},
        field::Shape,
        matrix::Matrix,
        number::{HostedNumbers, Summary},
    },
    protocol::{
        api::{Hosted, HostedStatus},
        problem::{Kind, Problem},
        report::{self, Facts, Size, from_json, to_json},
    },
    server::{
        coordinator::{
            accounts::{GivenMatrix, Idempotency, QuotaClaim},
            availability::confirm_erased,
            pool::PoolSize,
            products::{Settings, exposure_warnings},
        },
        resources::compute,
        store::{self, Accepted, HOSTED_PREFIX, HostedRow, MatrixRow, NewChange, NewHosted},
    },
};

pub(crate) struct NewHostedMatrix<'a> {
    pub owner: &'a str,
    /// Whose uploads it may use.
    pub scope: Option<&'a str>,
    pub name: Option<String>,
    pub given: GivenMatrix,
    pub settings: Settings,
    pub idempotency: Option<Idempotency>,
}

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
    Refresh,
}

impl StoredChange {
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

/// Rows on their way in.
struct GivenRows {
    facts: Facts,
    transposed: bool,
    upload_id: String,
    /// Where they came inline, and are yet to be stored.
    inline: Option<Arc<Matrix>>,
}

impl GivenRows {
    /// As they enter the hosted matrix.
    fn summary(&self) -> Summary {
        let given = self.facts.summary();
        if self.transposed { Summary { rows: given.cols, cols: given.rows, ..given } } else { given }
    }

    fn residue_bytes(&self, primes: usize) -> u64 {
        (4 * primes * self.facts.size.rows * self.facts.size.cols) as u64
    }

    fn change(&self, first_row: usize) -> StoredChange {
        StoredChange::Rows { first_row, upload: self.facts.size, transposed: self.transposed }
    }
}

impl Hosting {
    /// When this returns, the matrix and its rows are durable.
    pub(crate) async fn host(&self, new: NewHostedMatrix<'_>) -> Result<Hosted, Problem> {
        let NewHostedMatrix { owner, scope, name, given, settings, idempotency } = new;
        if let Some(hosted) = self.hosted_before(owner, idempotency.as_ref()).await? {
            return Ok(hosted);
        }
        self.products.check_t_and_s(settings.t, settings.s)?;
        let given = self.given_rows(given, settings.transpose_a, scope).await?;
        let numbers = HostedNumbers::new(&settings.spec(), &given.summary())?;
        self.check_rows(&numbers, &given).await?;
        let form = self.plan_hosting(owner, settings, &numbers, &given).await?;
        let _quota = self.keep_rows(owner, &given, form.codes.len()).await?;

        let id = store::new_id(HOSTED_PREFIX);
        let change = NewChange {
            hosted_id: &id,
            number: 1,
            change: &to_json(&given.change(0)),
            rows_after: given.summary().rows as u64,
            bytes: given.residue_bytes(form.codes.len()),
            upload_id: Some(&given.upload_id),
            idempotency_key: None,
            request_hash: None,
        };
        if self.db.insert_change(change, store::now()).await? != Accepted::Yes {
            return Err(upload_gone());
        }
        self.let_go_of_inline(&given).await;
        let hosted = NewHosted {
            id: &id,
            owner,
            name: name.as_deref(),
            form: &to_json(&form),
            idempotency_key: idempotency.as_ref().map(|idempotency| &*idempotency.key),
            request_hash: idempotency.as_ref().map(|idempotency| &*idempotency.request_hash),
        };
        if self.db.insert_hosted(hosted, store::now()).await? {
            return self.describe_accepted(&id, 1).await;
        }
        self.db.delete_changes(&id).await?;
        self.hosted_before(owner, idempotency.as_ref()).await?.ok_or_else(no_such_hosted)
    }

    /// The matrix that an earlier request with this idempotency key made.
    async fn hosted_before(
        &self,
        owner: &str,
        idempotency: Option<&Idempotency>,
    ) -> Result<Option<Hosted>, Problem> {
        let Some(idempotency) = idempotency else { return Ok(None) };
        let Some(row) = self.db.hosted_by_idempotency_key(owner, &idempotency.key).await? else {
            return Ok(None);
        };
        idempotency.check_same(row.request_hash.as_deref(), &row.id)?;
        self.describe_accepted(&row.id, 1).await.map(Some)
    }

    async fn plan_hosting(
        &self,
        owner: &str,
        settings: Settings,
        numbers: &HostedNumbers,
        given: &GivenRows,
    ) -> Result<Form, Problem> {
        let Summary { rows, cols, .. } = given.summary();
        let shape = Shape { rows, inner: cols, cols: 1 };
        self.pool.refresh().await?;
        self.pool.survey(None).wait().await;
        let mut sites = self.pool.sites(None, None);
        sites.retain(Site::can_host);
        let mut domains = self.pool.domains().to_vec();
        domains.retain(|domain| sites.iter().any(|site| *site.domain == domain.name));
        let size = PoolSize::of(domains.iter());
        let is_usable =
            |domain: &&Arc<_>| !self.pool.is_quarantined(domain) && domain.healthy().next().is_some();
        let request = code::Request {
            hosted: true,
            pool: Some(domains.iter().filter(is_usable).count()),
            shape: Some(shape),
            speeds: self.pool.speeds(),
            demand: Some(Demand { bits: numbers.product_bits(), native: numbers.native_prime() }),
            ..settings.request(self.config.max_workers)
        };
        let planning = self.products.plan_in_turn(owner, move || {
            let plan = engine::plan_for_pool(&request, size.registered)
                .map_err(|error| size.explain(&request, error))?;
            size.check(&request, plan.workers)?;
            Ok((plan.codes()?, plan))
        });
        let (codes, plan) = planning.await.map_err(|mut problem| {
            let older = self.pool.size().registered.saturating_sub(size.registered);
            if problem.domains_needed.is_some() && older > 0 {
                problem.detail += &format!("; {older} more cannot host until their workers are upgraded");
            }
            problem
        })?;
        let layout = Layout { codes, numbers: numbers.clone(), native: plan.native };
        let able = sites.iter().filter(|site| site.has_memory_for(&layout)).count();
        if able < plan.workers {
            return Err(Kind::TooLarge.because(format!(
                "the plan has {} domains, and only {able} have workers with the memory to multiply a row of {cols} entries; \
                 raise the workers' --memory, or cut the rows with the partition's `m`",
                plan.workers
            )));
        }
        self.check_memory(&layout, given, rows, Site::query_bytes(&sites, &layout))?;
        let report = report::Plan::new(&plan);
        Ok(Form {
            warnings: given.facts.warnings.iter().cloned().chain(exposure_warnings(&report)).collect(),
            settings,
            dtype: given.facts.size.dtype,
            cols,
            plan: report,
            codes: layout.codes.iter().map(|code| code.to_words()).collect(),
            native: plan.native,
        })
    }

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
        let accepted = self.accept_change(id, Some((&given, first_row)), idempotency.as_ref()).await;
        self.let_go_of_inline(&given).await;
        self.describe_accepted(id, accepted?).await
    }

    pub(crate) async fn refresh(&self, id: &str, scope: Option<&str>) -> Result<Hosted, Problem> {
        self.find(id, scope).await?;
        let number = self.accept_change(id, None, None).await?;
        self.describe_accepted(id, number).await
    }

    /// Gives a change the next number. Without rows it is a refresh.
    async fn accept_change(
        &self,
        id: &str,
        rows: Option<(&GivenRows, Option<usize>)>,
        idempotency: Option<&Idempotency>,
    ) -> Result<i64, Problem> {
        loop {
            let Snapshot { row, record, .. } = self.find(id, None).await?;
            if let Some(number) = self.changed_before(&row, idempotency).await? {
                return Ok(number);
            }
            let height = row.rows_accepted as usize;
            if height == 0 {
                return Err(
                    Kind::NotPlaced.because("the matrix could not be placed; erase it, and host it again")
                );
            }
            if (row.accepted - row.settled) as u64 >= self.config.queue.per_owner {
                return Err(Kind::QueueFull
                    .because("too many changes are waiting; try again when some are in effect"));
            }
            let (change, rows_after) = match rows {
                Some((given, first_row)) => {
                    let first_row = place_of_rows(first_row, height)?;
                    (given.change(first_row), height.max(first_row + given.summary().rows))
                }
                None => (StoredChange::Refresh, height),
            };
            self.products.check_result_size((rows_after, 1))?;
            if let Some((given, _)) = rows {
                let version = record.version.as_ref();
                let query_bytes =
                    version.map_or(u64::MAX, |version| self.holdings(&record, version).query_bytes());
                // A write that adds no row makes a query no larger.
                self.check_memory(
                    &record.layout,
                    given,
                    if rows_after > height { rows_after } else { 1 },
                    query_bytes,
                )?;
            }
            let new = NewChange {
                hosted_id: id,
                number: row.accepted + 1,
                change: &to_json(&change),
                rows_after: rows_after as u64,
                bytes: rows.map_or(0, |(given, _)| given.residue_bytes(record.layout.codes.len())),
                upload_id: rows.map(|(given, _)| &*given.upload_id),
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

    /// Every 202 says `placing`, however quick the placing was.
    async fn describe_accepted(&self, id: &str, change: i64) -> Result<Hosted, Problem> {
        let hosted = self.view(&self.find(id, None).await?)?;
        Ok(Hosted { status: HostedStatus::Placing, change: change as u64, ..hosted })
    }

    async fn given_rows(
        &self,
        given: GivenMatrix,
        transposed: bool,
        scope: Option<&str>,
    ) -> Result<GivenRows, Problem> {
        let (input, inline) = self.accounts.input('a', given, scope, || store::new_id("mat")).await?;
        Ok(GivenRows { facts: input.facts, transposed, upload_id: input.object, inline })
    }

    /// Refuses rows that the matrix cannot hold. An upload is read only where its facts leave doubt.
    async fn check_rows(&self, numbers: &HostedNumbers, given: &GivenRows) -> Result<(), Problem> {
        let size = given.facts.size.matrix_size();
        let needs_check = numbers.needs_check(&given.facts.summary(), given.transposed);
        // The entries give a refusal its place.
        if needs_check == Ok(false) || (needs_check.is_err() && given.inline.is_none()) {
            return Ok(needs_check.map(drop)?);
        }
        let (matrix, _memory) = match &given.inline {
            Some(matrix) => (matrix.clone(), None),
            None => {
                let memory = self.memory.reserve_soon(size.bytes() as u64).await?;
                (Arc::new(self.blobs.get(&given.upload_id, size).await?), Some(memory))
            }
        };
        let (numbers, transposed) = (numbers.clone(), given.transposed);
        compute(size.bytes(), move || numbers.check_rows(&matrix, transposed)).await?;
        Ok(needs_check.map(drop)?)
    }

    /// Refuses rows that cannot be placed within the budget, or that would leave a matrix of this height unable
    /// to answer one column.
    fn check_memory(
        &self,
        layout: &Layout,
        given: &GivenRows,
        height: usize,
        query_bytes: u64,
    ) -> Result<(), Problem> {
        let upload = (given.summary().rows, given.facts.size.matrix_size().bytes() as u64);
        self.memory.check_fits(layout.memory_to_host(height, upload, self.products.limits(), query_bytes))
    }

    /// Makes sure that there is room for the rows. Inline ones are stored as an upload of their own.
    async fn keep_rows(&self, owner: &str, given: &GivenRows, primes: usize) -> Result<QuotaClaim, Problem> {
        let size = given.facts.size.matrix_size();
        let residues = given.residue_bytes(primes);
        let inline_bytes = given.inline.as_ref().map_or(0, |_| size.bytes() as u64);
        let quota = self.accounts.check_quota(owner, residues + inline_bytes).await?;
        let Some(matrix) = &given.inline else { return Ok(quota) };
        self.blobs.put(&given.upload_id, matrix.clone()).await?;
        let row = MatrixRow {
            id: given.upload_id.clone(),
            owner: owner.into(),
            facts: to_json(&given.facts),
            created_at: store::now(),
            expires_at: store::after(store::now(), self.config.orphan_age),
        };
        self.db.insert_matrix(&row).await?;
        Ok(quota)
    }

    /// From here only a change's reference keeps them. If this fails, they expire by themselves.
    async fn let_go_of_inline(&self, given: &GivenRows) {
        if given.inline.is_some() {
            let _ = self.db.expire_matrix(&given.upload_id, None, store::now()).await;
        }
    }

    /// The sweep then takes its shares from the workers.
    pub(crate) async fn erase(&self, id: &str, scope: Option<&str>) -> Result<(), Problem> {
        let row = self.db.hosted(id, scope).await?.ok_or_else(no_such_hosted)?;
        self.db.delete_hosted(id).await?;
        let mut segments = segments_of(&row)?;
        self.discard_segments(&segments).await;
        segments.extend(self.discard_retired(id).await?);
        self.db.delete_changes(id).await?;
        self.accounts.remove_expired_uploads(None).await?;
        for segment in segments {
            confirm_erased(&self.blobs, &objects_prefix(segment)).await?;
        }
        Ok(())
    }
}

fn place_of_rows(first_row: Option<usize>, height: usize) -> Result<usize, Problem> {
    match first_row {
        Some(first_row) if first_row > height => Err(Kind::InvalidRequest.because(format!(
            "`first_row` is {first_row}, which would leave a gap after the matrix's {height} rows; it counts from 0"
        ))),
        first_row => Ok(first_row.unwrap_or(height)),
    }
}

fn upload_gone() -> Problem {
    Kind::InvalidRequest.because("the upload was deleted just now; upload it again")
}
