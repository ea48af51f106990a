//! Hosted matrices: masked once, kept on the workers, and multiplied many times.

use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;
use utoipa::ToSchema;

use super::Entry;
use crate::protocol::{
    problem::Problem,
    report::{DtypeName, Grid, MetricName, OperandName, Plan, PrecisionName, SchemeName},
};

/// A matrix to host, inline or uploaded, and the code to keep it under.
#[derive(Default, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[schema(example = json!({"a": [[1, 2], [3, 4]], "t": 1, "s": 0, "name": "weights"}))]
pub(crate) struct HostRequest {
    /// A's rows. Give this, or `a_id`, or for a matrix that starts empty `cols` and `dtype`.
    #[schema(value_type = Option<Vec<Vec<Entry>>>, nullable = false, min_items = 1)]
    pub a: Option<Box<RawValue>>,
    /// The `id` of an uploaded matrix, which may be erased as soon as this is accepted.
    #[schema(nullable = false, pattern = "^[A-Za-z0-9_-]{1,64}$")]
    pub a_id: Option<String>,
    /// Host Aᵀ.
    #[schema(nullable = false, default = false)]
    pub transpose_a: Option<bool>,
    /// What to call it. Workers never see this.
    #[schema(nullable = false, min_length = 1, max_length = 128)]
    pub name: Option<String>,
    /// Colluding domains that learn nothing. 0 means no privacy.
    #[schema(nullable = false, default = 1, maximum = 256)]
    pub t: Option<usize>,
    /// Domains that may be slow, dead or lying.
    #[schema(nullable = false, default = 0, maximum = 256)]
    pub s: Option<usize>,
    /// The code family. Absent: `auto`.
    #[schema(nullable = false)]
    pub scheme: Option<SchemeName>,
    /// How to cut the matrices. Absent: the cut with the fastest queries of these rows.
    #[schema(nullable = false)]
    pub partition: Option<Grid>,
    /// For integers, a promise that every |x| < 2^bits, in A and in each query. For floats, the
    /// precision kept.
    #[schema(nullable = false, minimum = 1, maximum = 100)]
    pub bits: Option<u32>,
    /// For floats, in place of `bits`. Absent: `double` for float64, and otherwise `single`. With it, integers
    /// are hosted as floats.
    #[schema(nullable = false)]
    pub precision: Option<PrecisionName>,
    /// Multiply modulo this, from 2 to 2^64. Past 2^53, a decimal string is safest.
    #[schema(value_type = Option<Entry>, nullable = false)]
    pub modulus: Option<Box<RawValue>>,
    /// The operand that workers may see: `a` for this matrix, or `b` for its queries.
    #[schema(nullable = false)]
    pub public: Option<OperandName>,
    /// Let queries multiply by its transpose too.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false, default = false)]
    pub transposable: Option<bool>,
    /// What `search_hosted` ranks by. Absent: `dot`.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    pub metric: Option<MetricName>,
    /// The columns of a matrix that starts empty.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false, minimum = 1)]
    pub cols: Option<usize>,
    /// The type of a matrix that starts empty.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    pub dtype: Option<DtypeName>,
}

/// Rows to remove.
#[derive(Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[schema(example = json!({"rows": [0]}))]
pub(crate) struct RemovalRequest {
    /// Their numbers, counted from 0, in any order.
    #[schema(min_items = 1, max_items = 1048576)]
    pub rows: Vec<usize>,
}

/// Vectors to find the best rows for.
#[derive(Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[schema(example = json!({"queries": [[5, 6]], "k": 2}))]
pub(crate) struct SearchRequest {
    /// Each query is a row, as long as the matrix's.
    #[schema(value_type = Vec<Vec<Entry>>, min_items = 1)]
    pub queries: Box<RawValue>,
    /// How many rows to give for each query.
    #[schema(nullable = false, minimum = 1, default = 10)]
    pub k: Option<usize>,
    /// Give only these rows, counted from 0. Workers cannot tell. Absent: all.
    #[schema(nullable = false)]
    pub among: Option<Vec<usize>>,
}

/// Rows to append, or to write over others.
#[derive(Default, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[schema(example = json!({"a": [[5, 6]]}))]
pub(crate) struct RowsRequest {
    /// The rows. Give this or `a_id`.
    #[schema(value_type = Option<Vec<Vec<Entry>>>, nullable = false, min_items = 1)]
    pub a: Option<Box<RawValue>>,
    /// The `id` of an uploaded matrix, which may be erased as soon as this is accepted.
    #[schema(nullable = false, pattern = "^[A-Za-z0-9_-]{1,64}$")]
    pub a_id: Option<String>,
    /// Where the first of them goes, counted from 0. Absent: after the last accepted row.
    #[schema(nullable = false)]
    pub first_row: Option<usize>,
}

/// `placing`: shares are being sent, and queries see the last complete version. `ready`: every
/// accepted change is in effect, and every domain holds its shares. `degraded`: some domain lacks
/// them, and queries work while the rest suffice. `failed`: it could not be placed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "lowercase")]
pub(crate) enum HostedStatus {
    Placing,
    Ready,
    Degraded,
    Failed,
}

impl HostedStatus {
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Placing => "placing",
            Self::Ready => "ready",
            Self::Degraded => "degraded",
            Self::Failed => "failed",
        }
    }
}

/// A matrix whose shares the workers keep. It never shows an entry.
#[derive(Serialize, Deserialize, ToSchema)]
pub(crate) struct Hosted {
    /// Names it in paths, and as a job's `a_id`.
    #[schema(example = "hst_65e44b1c2d3a09f3c5e71b8a4d602")]
    pub id: String,
    /// What its owner calls it.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    pub name: Option<String>,
    pub status: HostedStatus,
    /// The id of the key that made it, or `admin`.
    pub owner: String,
    /// The rows in effect, which is 0 until the first are.
    pub rows: usize,
    /// The rows that it will have once every accepted change is in effect.
    pub rows_accepted: usize,
    /// The number of columns, which is the height of a query.
    #[schema(minimum = 1)]
    pub cols: usize,
    pub dtype: DtypeName,
    /// Whether queries may multiply by its transpose.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    pub transposable: Option<bool>,
    /// What a search ranks by. A matrix with a `modulus` has none.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    pub metric: Option<MetricName>,
    /// How many of its `rows` are removed.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    pub removed_rows: Option<usize>,
    /// For floats hosted without `bits`.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    pub precision: Option<PrecisionName>,
    pub plan: Plan,
    /// How many primes it is kept modulo.
    pub primes: usize,
    /// The runs of rows that are masked and sent apart.
    pub segments: usize,
    pub progress: HostedProgress,
    /// One row for each of the plan's domains, once it has been placed.
    pub domains: Vec<HostedDomain>,
    /// Queries that this coordinator has answered since it started.
    pub queries: u64,
    /// Segments that this coordinator has sent again to a domain that lacked them.
    pub repairs: u64,
    /// What the caller should know, such as a header that was skipped.
    pub warnings: Vec<String>,
    /// Changes are numbered from 1. In a 202, this request's number; otherwise the last accepted one's.
    pub change: u64,
    /// The number of the last change that failed. `get_change` tells of each one.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    pub last_failed_change: Option<u64>,
    /// Why a change or a repair failed. It stays until a change accepted after the failure takes effect.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    pub error: Option<Problem>,
    /// When it was accepted.
    #[schema(format = DateTime)]
    pub created_at: String,
}

/// How far placing has come.
#[derive(Clone, Default, Serialize, Deserialize, ToSchema)]
pub(crate) struct HostedProgress {
    /// Accepted changes that are not in effect yet.
    pub pending_changes: u64,
    /// Of the segments that are being placed now, those that are done.
    pub segments_done: usize,
    /// The segments that are being placed now.
    pub segments: usize,
    /// What a change, a repair or a refresh is waiting for, when that is not its workers' replies.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    pub waiting_for: Option<String>,
}

/// One accepted change to a hosted matrix: its first rows, a write of rows, a removal, or a refresh.
#[derive(Serialize, Deserialize, ToSchema)]
#[schema(example = json!({"change": 2, "status": "applied", "first_row": 1000, "rows": 50}))]
pub(crate) struct HostedChange {
    /// Its number.
    pub change: u64,
    pub status: ChangeStatus,
    /// Why it failed.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    pub error: Option<Problem>,
    /// Once a write of rows is applied: where the first of them went, counted from 0.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    pub first_row: Option<usize>,
    /// Once a write of rows is applied: how many they were.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    pub rows: Option<usize>,
}

/// `pending`: it is not in effect yet. `applied`: every later query sees it. `failed`: it never will be.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "lowercase")]
pub(crate) enum ChangeStatus {
    Pending,
    Applied,
    Failed,
}

/// What one trust domain holds of a hosted matrix.
#[derive(Serialize, Deserialize, ToSchema)]
pub(crate) struct HostedDomain {
    /// The trust domain's name.
    pub domain: String,
    pub state: ShareState,
    /// For each of its replicas that is up, how many of the matrix's rows it holds shares of.
    pub rows_by_replica: Vec<usize>,
}

/// `held`: it has all its shares. `missing`: it lacks some, and will be sent them. `down`: none of
/// its workers can host just now. `quarantined`: it lied.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "lowercase")]
pub(crate) enum ShareState {
    Held,
    Missing,
    Down,
    Quarantined,
}

impl ShareState {
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Held => "held",
            Self::Missing => "missing",
            Self::Down => "down",
            Self::Quarantined => "quarantined",
        }
    }
}

/// A page of hosted matrices, newest first.
#[derive(Serialize, Deserialize, ToSchema)]
pub(crate) struct HostedList {
    /// This page's matrices.
    pub hosted: Vec<Hosted>,
    /// Absent on the last page.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    pub next_cursor: Option<String>,
}

/// For each column of B, the largest entries of that column of the product; or for each query of a search, its best
/// rows. If any integer exceeds
/// 2^53 − 1 in size, every value is a decimal string.
#[derive(Serialize, Deserialize, ToSchema)]
#[schema(example = json!({"indices": [[1, 0]], "values": [[39, 17]]}))]
pub(crate) struct Top {
    /// Their rows, counted from 0: the best first, and the lower row first on a tie.
    pub indices: Vec<Vec<usize>>,
    /// The entries, in the same order.
    #[schema(value_type = Vec<Vec<Entry>>)]
    pub values: Box<RawValue>,
    pub dtype: DtypeName,
}
