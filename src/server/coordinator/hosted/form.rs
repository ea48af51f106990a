//! What never changes of a hosted matrix: as the database keeps it, and opened for use.

use std::sync::{Arc, Mutex, atomic::AtomicU64};

use serde::{Deserialize, Serialize};

use super::no_such_hosted;
use crate::{
    engine::hosted::{SegmentInfo, Taint, Upkeep, Version},
    math::{
        code::{Code, Cut},
        field::{Modulus, Shape},
        number::{Hosting, Summary},
    },
    protocol::{
        problem::Problem,
        report::{self, DtypeName, Workload, from_json},
    },
    server::{
        coordinator::{Coordinator, Settings},
        resources::blocking,
        store::HostedRow,
    },
};

/// A field may be added, with a default, but never changed.
#[derive(Serialize, Deserialize)]
pub(super) struct Form {
    pub settings: Settings,
    pub dtype: DtypeName,
    pub cols: usize,
    /// Its costs are not kept, since they follow the rows and the pool.
    pub plan: report::Plan,
    /// For each prime. A later release might plan other codes, so they are kept and proved again.
    pub codes: Vec<Vec<u32>>,
    /// Whether the one prime is the modulus itself.
    pub native: bool,
    pub warnings: Vec<String>,
}

pub(super) struct HostedMatrix {
    pub form: Form,
    pub numbers: Hosting,
    pub codes: Vec<Arc<Code>>,
    pub upkeep: Mutex<Upkeep>,
    pub queries: AtomicU64,
    pub repairs: AtomicU64,
}

impl HostedMatrix {
    fn open(form: Form) -> Result<Self, Problem> {
        let a = Summary { rows: 1, cols: form.cols, dtype: form.dtype.0, bits: 1 };
        let codes = form.codes.iter().map(|words| Code::from_words(words)).collect::<Option<_>>();
        Ok(Self {
            numbers: Hosting::new(&form.settings.spec(), &a)?,
            codes: codes
                .ok_or_else(|| Problem::internal("a hosted matrix's stored code cannot be proved"))?,
            form,
            upkeep: Mutex::default(),
            queries: AtomicU64::default(),
            repairs: AtomicU64::default(),
        })
    }

    pub(super) fn primes(&self) -> Vec<Modulus> {
        self.codes.iter().map(|code| code.prime()).collect()
    }
}

/// A hosted matrix, as the database had it at one moment.
pub(super) struct Snapshot {
    pub row: HostedRow,
    pub matrix: Arc<HostedMatrix>,
    pub version: Option<Version>,
}

impl Snapshot {
    /// Those in effect, which is none before the first version.
    pub(super) fn segments(&self) -> &[SegmentInfo] {
        self.version.as_ref().map_or(&[], |version| &version.segments)
    }
}

impl Coordinator {
    /// The matrix's plan, with the costs of a query of this many columns as they are now.
    pub(super) fn query_plan(&self, snapshot: &Snapshot, cols: usize) -> report::Plan {
        let Snapshot { row, matrix, .. } = snapshot;
        let rows = snapshot.version.as_ref().map_or(row.rows_accepted as usize, Version::rows).max(1);
        let shape = Shape { rows, inner: matrix.form.cols, cols };
        let tiles = snapshot.segments().len().max(1);
        let work = Workload {
            shape,
            cut: Cut { tile: Shape { rows: rows.div_ceil(tiles), ..shape }, tiles, lefts: 0 },
            primes: matrix.codes.len(),
            blas_bytes: matrix.numbers.blas_bytes(),
            suits_hosting: false,
        };
        matrix.form.plan.clone().with_costs(&work, self.pool.speeds())
    }

    pub(super) async fn find_hosted(&self, id: &str, scope: Option<&str>) -> Result<Snapshot, Problem> {
        self.open_hosted(self.db.hosted(id, scope).await?.ok_or_else(no_such_hosted)?).await
    }

    pub(super) async fn open_hosted(&self, row: HostedRow) -> Result<Snapshot, Problem> {
        let known = self.hosts.opened.lock().unwrap().get(&row.id).cloned();
        let matrix = match known {
            Some(matrix) => matrix,
            None => {
                let form = from_json(&row.form)?;
                let matrix = Arc::new(blocking(move || HostedMatrix::open(form)).await?);
                self.hosts.opened.lock().unwrap().entry(row.id.clone()).or_insert(matrix).clone()
            }
        };
        let tainted: Vec<Taint> = from_json(&row.tainted)?;
        matrix.upkeep.lock().unwrap().taints.extend(tainted);
        Ok(Snapshot { version: row.version.as_deref().map(from_json).transpose()?, matrix, row })
    }
}
