//! Reading a hosted matrix from the database.

use std::sync::{Arc, Mutex, atomic::AtomicU64};

use serde::{Deserialize, Serialize};

use super::{Hosting, no_such_hosted};
use crate::{
    engine::{
        Time,
        hosted::{Layout, Query, Record, Version},
    },
    math::{
        code::Code,
        matrix::{Dtype, Matrix},
        number::{HostedNumbers, NumberError, Summary},
    },
    protocol::{
        problem::{Kind, Problem},
        report::{self, DtypeName, MetricName, PrecisionName, Size, from_json},
    },
    server::{
        coordinator::products::Settings,
        resources::{blocking, compute, uptime},
        store::{self, HostedRow},
    },
};

/// What never changes of a hosted matrix. The database keeps it as JSON, so a field may be added, with a default, but never changed.
#[derive(Serialize, Deserialize)]
pub(super) struct Form {
    pub settings: Settings,
    /// As it was given. Integers with a precision are hosted as floats.
    pub dtype: DtypeName,
    pub cols: usize,
    /// Its costs are not kept, since they follow the rows and the pool.
    pub plan: report::Plan,
    /// For each prime. A later release might plan other codes, so they are kept and proved again.
    pub codes: Vec<Vec<u32>>,
    /// Whether the one prime is the modulus itself.
    pub native: bool,
    pub warnings: Vec<String>,
    #[serde(default)]
    pub uses: Uses,
    #[serde(default)]
    pub began_empty: bool,
}

/// What a matrix is hosted for, besides A·B.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub(crate) struct Uses {
    pub transposable: bool,
    pub metric: Option<MetricName>,
}

impl Uses {
    /// The numbers of a matrix that is hosted for these.
    pub(super) fn numbers(
        self,
        settings: &Settings,
        cols: usize,
        dtype: Dtype,
    ) -> Result<HostedNumbers, NumberError> {
        let numbers = HostedNumbers::new(&settings.spec(), &Summary { rows: 1, cols, dtype, bits: 1 })?;
        let numbers = if self.transposable { numbers.transposable()? } else { numbers };
        self.metric.map_or(Ok(numbers.clone()), |metric| numbers.with_metric(metric.0))
    }
}

/// A matrix's form, opened for use, and what this coordinator has done for the matrix.
pub(super) struct Opened {
    pub form: Form,
    layout: Arc<Layout>,
    pub queries: AtomicU64,
    pub repairs: AtomicU64,
    /// The bytes of the segments that were replaced since the old ones were last trimmed.
    pub untrimmed_bytes: AtomicU64,
    /// The version that was read last, with its text. Parsing one of many segments would be much of a query's cost.
    version: Mutex<Option<(String, Arc<Version>)>>,
}

impl Opened {
    fn new(form: Form) -> Result<Self, Problem> {
        let numbers = form.uses.numbers(&form.settings, form.cols, form.dtype.0)?;
        let codes = form.codes.iter().map(|words| Code::from_words(words)).collect::<Option<_>>();
        let layout = codes.and_then(|codes| Layout::new(codes, numbers, form.native));
        let layout =
            layout.ok_or_else(|| Problem::internal("a hosted matrix's stored code cannot be proved"))?;
        let (queries, repairs, version) = Default::default();
        // What earlier runs left is not known, so the first write trims.
        Ok(Self {
            form,
            layout: Arc::new(layout),
            queries,
            repairs,
            untrimmed_bytes: (u64::MAX / 2).into(),
            version,
        })
    }

    fn parse_version(&self, text: &str) -> Result<Arc<Version>, Problem> {
        let last = &mut *self.version.lock().unwrap();
        match last.as_ref().filter(|(known, _)| known == text) {
            Some((_, version)) => Ok(version.clone()),
            None => Ok(last.insert((text.into(), Arc::new(from_json(text)?))).1.clone()),
        }
    }
}

/// A hosted matrix, as the database had it at one moment.
pub(crate) struct Snapshot {
    pub(super) row: HostedRow,
    pub(super) opened: Arc<Opened>,
    pub record: Record,
}

impl Snapshot {
    pub(super) fn version(&self) -> Result<&Version, Problem> {
        self.record.version.as_deref().ok_or_else(|| {
            Kind::NotPlaced.because(match self.row.has_pending_changes() {
                true => format!(
                    "the matrix is being placed; wait for it with GET /v1/hosted/{}?wait=30",
                    self.row.id
                ),
                false if self.record.began_empty => "the matrix has no rows yet; append some".into(),
                false => "the matrix could not be placed; its `error` says why".into(),
            })
        })
    }

    pub(crate) fn size(&self) -> Result<Size, Problem> {
        Ok(Size {
            rows: self.version()?.rows(),
            cols: self.opened.form.cols,
            dtype: DtypeName(self.record.layout.numbers.dtype()),
        })
    }

    pub(crate) fn has_a_public_side(&self) -> bool {
        self.opened.form.settings.public.is_some()
    }

    /// The first of these settings that the matrix was not hosted with.
    pub(crate) fn first_difference(&self, asked: &Settings) -> Option<&'static str> {
        let form = &self.opened.form;
        let hosted = &form.settings;
        let precision = self.record.layout.numbers.precision().map(PrecisionName);
        let differences = [
            ("t", asked.stated.t && asked.t != hosted.t),
            ("s", asked.stated.s && asked.s != hosted.s),
            ("scheme", asked.stated.scheme && ![hosted.scheme, form.plan.scheme].contains(&asked.scheme)),
            ("transpose_a", asked.stated.transpose_a && asked.transpose_a != hosted.transpose_a),
            ("partition", asked.partition.is_some_and(|partition| partition != form.plan.partition)),
            ("bits", asked.bits.is_some() && asked.bits != hosted.bits),
            ("precision", asked.precision.is_some() && asked.precision != precision),
            ("modulus", asked.modulus.is_some() && asked.modulus != hosted.modulus),
            ("public", asked.public.is_some() && asked.public != hosted.public),
            ("field_polynomial", asked.field_polynomial.is_some()),
        ];
        differences.into_iter().find(|&(_, differs)| differs).map(|(field, _)| field)
    }

    /// Checks a B that is to meet the matrix, or its transpose. B `is_turned` if its columns are given as rows.
    pub(crate) async fn encode_query(
        &self,
        b: Matrix,
        is_turned: bool,
        meets_transpose: bool,
    ) -> Result<Query, Problem> {
        let layout = self.record.layout.clone();
        let encoding = compute(8 * b.rows() * b.cols(), move || {
            let (numbers, primes) = (&layout.numbers, layout.primes());
            match meets_transpose {
                true => numbers
                    .transposed_query(b, is_turned, &primes, layout.native)
                    .map(|query| Query::Transposed(query.into())),
                false => numbers
                    .query(b, is_turned, &primes, layout.native)
                    .map(|query| Query::Forward(query.into())),
            }
        });
        Ok(encoding.await?)
    }
}

impl Hosting {
    /// A `scope` is the one owner whose matrices count, or `None` for all.
    pub(crate) async fn find(&self, id: &str, scope: Option<&str>) -> Result<Snapshot, Problem> {
        let read_at = uptime();
        self.open(self.db.hosted(id, scope).await?.ok_or_else(no_such_hosted)?, read_at).await
    }

    /// `read_at` is when the reading of the row began.
    pub(super) async fn open(&self, row: HostedRow, read_at: Time) -> Result<Snapshot, Problem> {
        let known = self.state.opened.lock().unwrap().get(&row.id).cloned();
        let opened = match known {
            Some(opened) => opened,
            None => {
                let form = from_json(&row.form)?;
                let opened = Arc::new(blocking(move || Opened::new(form)).await?);
                let opened =
                    self.state.opened.lock().unwrap().entry(row.id.clone()).or_insert(opened).clone();
                // The keeper has it forgotten again, should it have been erased meanwhile.
                self.with_keeper(|keeper| _ = keeper.upkeep(&row.id));
                opened
            }
        };
        let record = Record {
            id: row.id.clone(),
            owner: row.owner.clone(),
            layout: opened.layout.clone(),
            read_at,
            version: row.version.as_deref().map(|text| opened.parse_version(text)).transpose()?,
            drafts: row.drafts.as_deref().map(from_json).transpose()?.unwrap_or_default(),
            taints: from_json(&row.tainted)?,
            is_leased: !row.can_be_claimed(store::now()),
            has_pending_changes: row.has_pending_changes(),
            has_pending_refresh: row.pending_refreshes > 0,
            has_old_key: false,
            began_empty: opened.form.began_empty,
        };
        Ok(Snapshot { row, opened, record })
    }

    /// Also finds out whether the matrix is to move to this coordinator's storage key. It is not if a coordinator
    /// with another key has started since, or the two would rewrite each other's segments for ever.
    pub(super) async fn check_key(&self, mut snapshot: Snapshot) -> Result<Snapshot, Problem> {
        let own = self.blobs.key_id();
        let differs = snapshot.record.segments().iter().any(|segment| segment.storage_key != own);
        snapshot.record.has_old_key = differs && self.db.newest_storage_key().await? == Some(own);
        Ok(snapshot)
    }
}
