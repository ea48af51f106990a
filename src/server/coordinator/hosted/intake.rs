//! Accepting matrices to host, their rows and their refreshes, and erasing them.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::{
    ID_PREFIX,
    form::{Form, Snapshot},
    no_such_hosted,
};
use crate::{
    engine::{self, hosted::Version},
    math::{
        code::{self, Demand},
        field::Shape,
        matrix::Matrix,
        number::{Hosting, Summary},
    },
    protocol::{
        api::{Hosted, HostedStatus},
        problem::{Kind, Problem},
        report::{self, Facts, Size, from_json, to_json},
        secret,
    },
    server::{
        coordinator::{
            Coordinator, Idempotency, Settings, Source, pool::PoolSize, record::exposure_warnings,
        },
        resources::compute,
        store::{self, Accepted, MatrixRow, NewChange, NewHosted},
    },
};

pub(crate) struct NewHostedMatrix<'a> {
    pub owner: &'a str,
    /// Whose uploads it may use.
    pub scope: Option<&'a str>,
    pub name: Option<String>,
    pub source: Source,
    pub settings: Settings,
    pub idempotency: Option<Idempotency>,
}

pub(crate) struct NewRows<'a> {
    pub scope: Option<&'a str>,
    pub source: Source,
    pub first_row: Option<usize>,
    pub idempotency: Option<Idempotency>,
}

/// A change, as the database keeps it. A field may be added, with a default, but never changed.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(super) enum Change {
    /// The rows are the change's upload, which has this size.
    Rows {
        first_row: usize,
        upload: Size,
        transposed: bool,
    },
    Refresh,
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

    fn change(&self, first_row: usize) -> Change {
        Change::Rows { first_row, upload: self.facts.size, transposed: self.transposed }
    }
}

impl Coordinator {
    /// When this returns, the matrix and its rows are durable.
    pub(crate) async fn host(self: &Arc<Self>, new: NewHostedMatrix<'_>) -> Result<Hosted, Problem> {
        let NewHostedMatrix { owner, scope, name, source, settings, idempotency } = new;
        if let Some(hosted) = self.hosted_before(owner, idempotency.as_ref()).await? {
            return Ok(hosted);
        }
        self.check_t_and_s(settings.t, settings.s)?;
        let given = self.given_rows(source, settings.transpose_a, scope).await?;
        let numbers = Hosting::new(&settings.spec(), &given.summary())?;
        self.check_rows(&numbers, &given).await?;
        let form = self.plan_hosting(owner, settings, &numbers, &given).await?;
        self.keep_rows(owner, &given, form.codes.len()).await?;

        let id = secret::new_id(ID_PREFIX);
        let change = NewChange {
            hosted_id: &id,
            number: 1,
            change: &to_json(&given.change(0)),
            rows_after: given.summary().rows as u64,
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
            return self.describe_accepted(&id).await;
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
        self.describe_accepted(&row.id).await.map(Some)
    }

    async fn plan_hosting(
        self: &Arc<Self>,
        owner: &str,
        settings: Settings,
        numbers: &Hosting,
        given: &GivenRows,
    ) -> Result<Form, Problem> {
        let Summary { rows, cols, .. } = given.summary();
        let shape = Shape { rows, inner: cols, cols: 1 };
        self.pool.refresh(&self.db).await?;
        self.survey(|_| true).wait().await;
        let domains = self.hosting_domains(None);
        let size = PoolSize::of(domains.iter());
        let is_usable =
            |domain: &&Arc<_>| !self.pool.is_quarantined(domain) && domain.healthy().next().is_some();
        let request = code::Request {
            hosted: true,
            pool: Some(domains.iter().filter(is_usable).count()),
            shape: Some(shape),
            demand: Some(Demand { bits: numbers.product_bits(), native: numbers.native_prime() }),
            ..settings.request(self.config.max_workers)
        };
        let planning = self.plan_in_turn(owner, move || {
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
        let report = report::Plan::of_query(&plan, shape);
        Ok(Form {
            warnings: given.facts.warnings.iter().cloned().chain(exposure_warnings(&report)).collect(),
            settings,
            dtype: given.facts.size.dtype,
            cols,
            plan: report,
            codes: codes.iter().map(|code| code.to_words()).collect(),
            native: plan.native,
        })
    }

    /// When this returns, the rows are durable.
    pub(crate) async fn write_rows(&self, id: &str, new: NewRows<'_>) -> Result<Hosted, Problem> {
        let NewRows { scope, source, first_row, idempotency } = new;
        let Snapshot { row, matrix, .. } = self.find_hosted(id, scope).await?;
        if !self.changed_before(id, idempotency.as_ref()).await? {
            let given = self.given_rows(source, false, scope).await?;
            place_of_rows(first_row, row.rows_accepted as usize)?;
            self.check_rows(&matrix.numbers, &given).await?;
            self.keep_rows(&row.owner, &given, matrix.codes.len()).await?;
            let accepted = self.accept_change(id, Some((&given, first_row)), idempotency.as_ref()).await;
            self.let_go_of_inline(&given).await;
            accepted?;
        }
        self.describe_accepted(id).await
    }

    pub(crate) async fn refresh_hosted(&self, id: &str, scope: Option<&str>) -> Result<Hosted, Problem> {
        self.find_hosted(id, scope).await?;
        self.accept_change(id, None, None).await?;
        self.describe_accepted(id).await
    }

    /// Gives a change the next number. Without rows it is a refresh.
    async fn accept_change(
        &self,
        id: &str,
        rows: Option<(&GivenRows, Option<usize>)>,
        idempotency: Option<&Idempotency>,
    ) -> Result<(), Problem> {
        loop {
            let row = self.db.hosted(id, None).await?.ok_or_else(no_such_hosted)?;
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
                None => (Change::Refresh, height),
            };
            self.check_result_size((rows_after, 1))?;
            let new = NewChange {
                hosted_id: id,
                number: row.accepted + 1,
                change: &to_json(&change),
                rows_after: rows_after as u64,
                upload_id: rows.map(|(given, _)| &*given.upload_id),
                idempotency_key: idempotency.map(|idempotency| &*idempotency.key),
                request_hash: idempotency.map(|idempotency| &*idempotency.request_hash),
            };
            match self.db.insert_change(new, store::now()).await? {
                Accepted::UploadGone => return Err(upload_gone()),
                Accepted::Taken if !self.changed_before(id, idempotency).await? => {}
                Accepted::Taken | Accepted::Yes => return Ok(()),
            }
        }
    }

    async fn changed_before(&self, id: &str, idempotency: Option<&Idempotency>) -> Result<bool, Problem> {
        let Some(idempotency) = idempotency else { return Ok(false) };
        let Some(change) = self.db.change_by_idempotency_key(id, &idempotency.key).await? else {
            return Ok(false);
        };
        idempotency.check_same(change.request_hash.as_deref(), "an earlier change").map(|()| true)
    }

    /// Every 202 says `placing`, however quick the placing was.
    async fn describe_accepted(&self, id: &str) -> Result<Hosted, Problem> {
        Ok(Hosted {
            status: HostedStatus::Placing,
            ..self.describe_hosted(&self.find_hosted(id, None).await?)?
        })
    }

    async fn given_rows(
        &self,
        source: Source,
        transposed: bool,
        scope: Option<&str>,
    ) -> Result<GivenRows, Problem> {
        let (input, inline) = self.input('a', source, scope, || secret::new_id("mat")).await?;
        Ok(GivenRows { facts: input.facts, transposed, upload_id: input.object, inline })
    }

    /// Refuses rows that the matrix cannot hold. An upload is read only where its facts leave doubt.
    async fn check_rows(&self, numbers: &Hosting, given: &GivenRows) -> Result<(), Problem> {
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

    /// Inline rows are stored as an upload of their own.
    async fn keep_rows(&self, owner: &str, given: &GivenRows, primes: usize) -> Result<(), Problem> {
        let size = given.facts.size.matrix_size();
        // Placing holds the rows whole, and a third of the budget for the segments in hand.
        let residues = (4 * primes * size.rows * size.cols) as u64;
        self.memory.check_fits(size.bytes() as u64 + (3 * residues).min(self.memory.total() / 3))?;
        let Some(matrix) = &given.inline else { return Ok(()) };
        self.blobs.put(&given.upload_id, matrix.clone()).await?;
        let row = MatrixRow {
            id: given.upload_id.clone(),
            owner: owner.into(),
            facts: to_json(&given.facts),
            created_at: store::now(),
            expires_at: store::after(store::now(), self.config.orphan_age),
        };
        Ok(self.db.insert_matrix(&row).await?)
    }

    /// From here only a change's reference keeps them. If this fails, they expire by themselves.
    async fn let_go_of_inline(&self, given: &GivenRows) {
        if given.inline.is_some() {
            let _ = self.db.expire_matrix(&given.upload_id, None, store::now()).await;
        }
    }

    /// The sweep then takes its shares from the workers.
    pub(crate) async fn erase_hosted(&self, id: &str, scope: Option<&str>) -> Result<(), Problem> {
        let version = self.db.delete_hosted(id, scope).await?.ok_or_else(no_such_hosted)?;
        let version: Option<Version> = version.as_deref().map(from_json).transpose()?;
        self.discard_segments(
            version.iter().flat_map(|version| &version.segments).map(|segment| segment.id).collect(),
        )
        .await;
        self.db.delete_changes(id).await?;
        Ok(self.remove_expired_uploads().await?)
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
