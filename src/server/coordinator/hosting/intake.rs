//! Accepting matrices to host and the rows that they are given, and erasing them.

use std::sync::Arc;

use super::{
    Hosting, Uses, changes::StoredChange, no_such_hosted, retired::segments_of, segments::objects_prefix,
    snapshot::Form,
};
use crate::{
    engine::{
        self,
        hosted::{Holders, Layout, Site},
    },
    math::{
        code::{self, Demand},
        field::Shape,
        matrix::{Dtype, Matrix},
        number::{HostedNumbers, Summary},
    },
    protocol::{
        api::{Hosted, HostedStatus},
        problem::{Kind, Problem},
        report::{self, DtypeName, Facts, to_json},
    },
    server::{
        coordinator::{
            accounts::{GivenMatrix, Idempotency, QuotaClaim},
            availability::confirm_erased,
            pool::PoolSize,
            products::{Settings, exposure_warnings},
        },
        resources::compute,
        store::{self, Accepted, HOSTED_PREFIX, MatrixRow, NewChange, NewHosted},
    },
};

/// A matrix that starts empty is planned as one of this many bytes of float32.
const EXPECTED_BYTES: usize = 1 << 30;

pub(crate) struct NewHostedMatrix<'a> {
    pub owner: &'a str,
    /// Whose uploads it may use.
    pub scope: Option<&'a str>,
    pub name: Option<String>,
    pub first_rows: FirstRows,
    pub settings: Settings,
    pub uses: Uses,
    pub idempotency: Option<Idempotency>,
}

pub(crate) enum FirstRows {
    Given(GivenMatrix),
    None { cols: usize, dtype: Dtype },
}

/// Rows on their way in.
pub(super) struct GivenRows {
    facts: Facts,
    transposed: bool,
    pub upload_id: String,
    /// Where they came inline, and are yet to be stored.
    inline: Option<Arc<Matrix>>,
}

impl GivenRows {
    /// As they enter the hosted matrix.
    pub(super) fn summary(&self) -> Summary {
        let given = self.facts.summary();
        if self.transposed { Summary { rows: given.cols, cols: given.rows, ..given } } else { given }
    }

    pub(super) fn residue_bytes(&self, primes: usize) -> u64 {
        (4 * primes * self.facts.size.rows * self.facts.size.cols) as u64
    }

    pub(super) fn change(&self, first_row: usize) -> StoredChange {
        StoredChange::Rows { first_row, upload: self.facts.size, transposed: self.transposed }
    }
}

impl Hosting {
    /// When this returns, the matrix and its rows are durable.
    pub(crate) async fn host(&self, new: NewHostedMatrix<'_>) -> Result<Hosted, Problem> {
        let NewHostedMatrix { owner, scope, name, first_rows, settings, uses, idempotency } = new;
        if let Some(hosted) = self.hosted_before(owner, idempotency.as_ref()).await? {
            return Ok(hosted);
        }
        self.products.check_t_and_s(settings.t, settings.s)?;
        let (given, cols, dtype) = match first_rows {
            FirstRows::Given(given) => {
                let given = self.given_rows(given, settings.transpose_a, scope).await?;
                let Summary { cols, dtype, .. } = given.summary();
                (Some(given), cols, dtype)
            }
            FirstRows::None { cols, dtype } => {
                self.products.check_result_size((1, cols))?;
                (None, cols, dtype)
            }
        };
        let numbers = uses.numbers(&settings, cols, dtype)?;
        if let Some(given) = &given {
            self.check_rows(&numbers, given).await?;
        }
        let form = self.plan_hosting(owner, (settings, uses), (&numbers, dtype), given.as_ref()).await?;

        let id = store::new_id(HOSTED_PREFIX);
        let _quota = match &given {
            Some(given) => Some(self.accept_first_rows(&id, owner, given, form.codes.len()).await?),
            None => None,
        };
        let hosted = NewHosted {
            id: &id,
            owner,
            name: name.as_deref(),
            form: &to_json(&form),
            idempotency_key: idempotency.as_ref().map(|idempotency| &*idempotency.key),
            request_hash: idempotency.as_ref().map(|idempotency| &*idempotency.request_hash),
        };
        if self.db.insert_hosted(hosted, store::now()).await? {
            return self.describe_new(&id).await;
        }
        self.db.delete_changes(&id).await?;
        self.hosted_before(owner, idempotency.as_ref()).await?.ok_or_else(no_such_hosted)
    }

    async fn accept_first_rows(
        &self,
        id: &str,
        owner: &str,
        given: &GivenRows,
        primes: usize,
    ) -> Result<QuotaClaim, Problem> {
        let quota = self.keep_rows(owner, given, primes).await?;
        let change = NewChange {
            hosted_id: id,
            number: 1,
            change: &to_json(&given.change(0)),
            rows_after: given.summary().rows as u64,
            bytes: given.residue_bytes(primes),
            upload_id: Some(&given.upload_id),
            idempotency_key: None,
            request_hash: None,
        };
        if self.db.insert_change(change, store::now()).await? != Accepted::Yes {
            return Err(upload_gone());
        }
        self.let_go_of_inline(given).await;
        Ok(quota)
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
        self.describe_new(&row.id).await.map(Some)
    }

    /// A matrix that starts empty has no first change to wait for.
    async fn describe_new(&self, id: &str) -> Result<Hosted, Problem> {
        let snapshot = self.find(id, None).await?;
        let hosted = self.view(&snapshot)?;
        Ok(match snapshot.record.began_empty {
            true => Hosted { change: 0, ..hosted },
            false => Hosted { status: HostedStatus::Placing, change: 1, ..hosted },
        })
    }

    async fn plan_hosting(
        &self,
        owner: &str,
        (settings, uses): (Settings, Uses),
        (numbers, dtype): (&HostedNumbers, Dtype),
        given: Option<&GivenRows>,
    ) -> Result<Form, Problem> {
        let cols = numbers.cols();
        let rows = given.map_or((EXPECTED_BYTES / 4 / cols).max(1), |given| given.summary().rows);
        let shape = Shape { rows, inner: cols, cols: 1 };
        self.pool.refresh().await?;
        self.pool.survey(None).wait().await;
        let mut sites = self.pool.sites(None, None);
        sites.retain(|site| site.can_host(uses.transposable));
        let mut domains = self.pool.domains().to_vec();
        domains.retain(|domain| sites.iter().any(|site| *site.domain == domain.name));
        let size = PoolSize::of(domains.iter());
        let is_usable =
            |domain: &&Arc<_>| !self.pool.is_quarantined(domain) && domain.healthy().next().is_some();
        let request = code::Request {
            hosted: true,
            transposable: uses.transposable,
            pool: Some(domains.iter().filter(is_usable).count()),
            shape: Some(shape),
            speeds: self.pool.speeds(),
            demand: Some(Demand { bits: numbers.product_bits(), native: numbers.native_prime() }),
            ..settings.request(self.config.max_workers)
        };
        let own_numbers = numbers.clone();
        let planning = self.products.plan_in_turn(owner, move || {
            let plan = engine::plan_for_pool(&request, size.registered)
                .map_err(|error| size.explain(&request, error))?;
            size.check(&request, plan.workers)?;
            let unproved = code::PlanError::Unproved { scheme: plan.scheme };
            Ok((Layout::new(plan.codes()?, own_numbers, plan.native).ok_or(unproved)?, plan))
        });
        let (layout, plan) = planning.await.map_err(|mut problem| {
            let older = self.pool.size().registered.saturating_sub(size.registered);
            if problem.domains_needed.is_some() && older > 0 {
                problem.detail += &format!("; {older} more cannot host until their workers are upgraded");
            }
            problem
        })?;
        let able = sites.iter().filter(|site| site.suits(&layout)).count();
        if able < plan.workers {
            return Err(Kind::TooLarge.because(format!(
                "the plan has {} domains, and only {able} have workers with the memory to multiply a row of {cols} entries; \
                 raise the workers' --memory, or cut the rows with the partition's `m`",
                plan.workers
            )));
        }
        self.check_memory(&layout, given, given.map_or(1, |_| rows), Site::query_bytes(&sites, &layout))?;
        let report = report::Plan::new(&plan);
        Ok(Form {
            warnings: given
                .iter()
                .flat_map(|given| given.facts.warnings.clone())
                .chain(exposure_warnings(&report))
                .collect(),
            settings,
            uses,
            began_empty: given.is_none(),
            dtype: DtypeName(dtype),
            cols,
            plan: report,
            codes: layout.codes.iter().map(|code| code.to_words()).collect(),
            native: plan.native,
        })
    }

    /// Every 202 says `placing`, however quick the placing was.
    pub(super) async fn describe_accepted(&self, id: &str, change: i64) -> Result<Hosted, Problem> {
        let hosted = self.view(&self.find(id, None).await?)?;
        Ok(Hosted { status: HostedStatus::Placing, change: change as u64, ..hosted })
    }

    pub(super) async fn given_rows(
        &self,
        given: GivenMatrix,
        transposed: bool,
        scope: Option<&str>,
    ) -> Result<GivenRows, Problem> {
        let (input, inline) = self.accounts.input('a', given, scope, || store::new_id("mat")).await?;
        Ok(GivenRows { facts: input.facts, transposed, upload_id: input.object, inline })
    }

    /// Refuses rows that the matrix cannot hold. An upload is read only where its facts leave doubt.
    pub(super) async fn check_rows(&self, numbers: &HostedNumbers, given: &GivenRows) -> Result<(), Problem> {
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
    pub(super) fn check_memory(
        &self,
        layout: &Layout,
        given: Option<&GivenRows>,
        height: usize,
        query_bytes: u64,
    ) -> Result<(), Problem> {
        let upload = given
            .map_or((1, 0), |given| (given.summary().rows, given.facts.size.matrix_size().bytes() as u64));
        self.memory.check_fits(layout.memory_to_host(height, upload, self.products.limits(), query_bytes))
    }

    /// Makes sure that there is room for the rows. Inline ones are stored as an upload of their own.
    pub(super) async fn keep_rows(
        &self,
        owner: &str,
        given: &GivenRows,
        primes: usize,
    ) -> Result<QuotaClaim, Problem> {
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
    pub(super) async fn let_go_of_inline(&self, given: &GivenRows) {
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

pub(super) fn upload_gone() -> Problem {
    Kind::InvalidRequest.because("the upload was deleted just now; upload it again")
}
