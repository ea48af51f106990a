//! What users are told of a plan and a job. The API sends these, and the database keeps them as
//! JSON, so a field may be added, with a default, but never renamed or removed.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use utoipa::{
    PartialSchema, ToSchema,
    openapi::{ObjectBuilder, RefOr, Schema, Type},
};

use crate::{
    code::{self, Partition, Scheme},
    field::Shape,
    format::Format,
    matrix::{Dtype, Matrix},
    number::Summary,
    store::Layout,
    wire,
};

/// Puts a core enum on the wire by its names.
macro_rules! named {
    ($wire:ident, $core:ident, $name:literal, $description:literal) => {
        #[derive(Clone, Copy, Debug, PartialEq)]
        pub(crate) struct $wire(pub $core);

        impl Serialize for $wire {
            fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
                serializer.serialize_str(self.0.name())
            }
        }

        impl<'de> Deserialize<'de> for $wire {
            fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
                $core::from_name(&String::deserialize(deserializer)?).map(Self).ok_or_else(|| {
                    let names: Vec<_> = $core::ALL.iter().map(|value| value.name()).collect();
                    serde::de::Error::custom(format!("expected one of {}", names.join(", ")))
                })
            }
        }

        impl PartialSchema for $wire {
            fn schema() -> RefOr<Schema> {
                let names = $core::ALL.iter().map(|value| value.name());
                ObjectBuilder::new()
                    .schema_type(Type::String)
                    .enum_values(Some(names))
                    .description(Some($description))
                    .into()
            }
        }

        impl ToSchema for $wire {
            fn name() -> std::borrow::Cow<'static, str> {
                $name.into()
            }
        }
    };
}

named!(
    SchemeName,
    Scheme,
    "Scheme",
    "A code family. `auto` picks MP or GGASP by the workers each needs; `best` picks among all families."
);
named!(DtypeName, Dtype, "Dtype", "The type of a matrix's entries. `bigint` is wider than 64 bits.");
named!(FormatName, Format, "Format", "A file format.");

/// A is cut into K × M blocks, and B into M × L. Sizes that do not divide are padded.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[schema(as = Partition)]
pub(crate) struct Grid {
    /// Blocks along A's rows.
    #[schema(minimum = 1, example = 1)]
    pub k: usize,
    /// Blocks along the inner dimension.
    #[schema(minimum = 1, example = 1)]
    pub m: usize,
    /// Blocks along B's columns.
    #[schema(minimum = 1, example = 1)]
    pub l: usize,
}

impl From<Grid> for Partition {
    fn from(Grid { k, m, l }: Grid) -> Self {
        Self { k, m, l }
    }
}

impl From<Partition> for Grid {
    fn from(Partition { k, m, l }: Partition) -> Self {
        Self { k, m, l }
    }
}

/// A code, and why it was chosen.
#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub(crate) struct Plan {
    pub scheme: SchemeName,
    pub partition: Grid,
    /// Colluding domains that learn nothing.
    pub t: usize,
    /// Domains that may be slow, dead or lying.
    pub s: usize,
    /// Trust domains that get a share, spares included: N.
    pub workers: usize,
    /// This many answers always suffice.
    pub recovery_threshold: usize,
    /// The fewest answers that can suffice.
    pub best_case: usize,
    /// KML / N: the part of the workers' work that a plain product would need too.
    pub rate: f64,
    /// Whether the code is that of BᵀAᵀ, which here needs fewer workers.
    pub transposed: bool,
    /// How privacy was proved: `progression` or `exhaustive`.
    #[schema(example = "progression")]
    pub privacy_proof: String,
    /// The scheme's own parameters.
    pub parameters: BTreeMap<String, u64>,
    /// The choice, in words.
    pub explanation: String,
    /// The other schemes that were weighed.
    pub candidates: Vec<Candidate>,
    /// Set when `scheme: "best"` would need fewer workers.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    pub best: Option<Candidate>,
    /// Bytes sent to all workers, where sizes are given.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    pub bytes_up: Option<u64>,
    /// Bytes that all workers send back, where sizes are given.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    pub bytes_down: Option<u64>,
    /// The planner's estimate, for one core a domain and a fast network.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    pub estimated_seconds: Option<f64>,
    /// Every family on this partition, when `compare` was asked for.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    pub families: Option<Vec<Candidate>>,
    /// Set when `survival` or `failure_probability` was asked for.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    pub survival: Option<Survival>,
}

/// A family beside the chosen one.
#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub(crate) struct Candidate {
    pub scheme: SchemeName,
    /// Absent where the family does not apply.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    pub workers: Option<usize>,
    /// Whether its privacy can be proved. No unproved code runs.
    pub proved: bool,
    /// Why it lost.
    pub reason: String,
}

/// The chance of decoding when more than S answers are lost.
#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub(crate) struct Survival {
    /// From one loss more than is proved safe, as far as decoding is possible.
    pub losses: Vec<Loss>,
    /// When each worker fails with `failure_probability`.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    pub per_worker: Option<Chance>,
    /// For MP: when each hypernode fails as a whole with `failure_probability`.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    pub per_hypernode: Option<Chance>,
}

/// What happens when this many workers, chosen at random, are lost.
#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub(crate) struct Loss {
    /// The number of workers lost.
    pub losses: usize,
    pub chance: Chance,
    /// For MP: the chance that enough hypernodes stay whole.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    pub lower_bound: Option<f64>,
}

/// A chance of decoding.
#[derive(Clone, Copy, Debug, Serialize, Deserialize, ToSchema)]
pub(crate) struct Chance {
    /// The probability.
    #[schema(minimum = 0, maximum = 1)]
    pub value: f64,
    /// The random trials behind an estimate. Absent when the value is exact.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    pub samples: Option<usize>,
}

impl From<code::Survival> for Survival {
    fn from(survival: code::Survival) -> Self {
        let chance = |code::Chance { value, samples }| Chance { value, samples };
        let loss = |loss: code::Loss| Loss {
            losses: loss.losses,
            chance: chance(loss.chance),
            lower_bound: loss.lower_bound,
        };
        Self {
            losses: survival.losses.into_iter().map(loss).collect(),
            per_worker: survival.per_worker.map(chance),
            per_hypernode: survival.per_hypernode.map(chance),
        }
    }
}

impl From<&code::Candidate> for Candidate {
    fn from(other: &code::Candidate) -> Self {
        let code::Candidate { scheme, workers, proved, .. } = *other;
        Self { scheme: SchemeName(scheme), workers, proved, reason: other.reason.clone() }
    }
}

impl Plan {
    /// `tiles` is the shape of a tile and their number, where sizes are known.
    pub(crate) fn new(plan: &code::Plan, tiles: Option<(Shape, usize)>) -> Self {
        let traffic = |bytes: fn(Shape) -> u64| {
            tiles.map(|(tile, count)| {
                let requests = (plan.workers * plan.primes.len()).saturating_mul(count);
                bytes(plan.share_shape(tile)).saturating_mul(requests as u64).min(i64::MAX as u64)
            })
        };
        Self {
            scheme: SchemeName(plan.scheme),
            partition: plan.partition.into(),
            t: plan.t,
            s: plan.s,
            workers: plan.workers,
            recovery_threshold: plan.recovery_threshold,
            best_case: plan.best_case,
            rate: plan.rate(),
            transposed: plan.transposed,
            privacy_proof: plan.proof.name().into(),
            parameters: plan.parameters.iter().map(|&(name, value)| (name.into(), value)).collect(),
            explanation: plan.explanation.clone(),
            candidates: plan.candidates.iter().map(Candidate::from).collect(),
            best: plan.best_would_need.map(|(scheme, workers)| Candidate {
                scheme: SchemeName(scheme),
                workers: Some(workers),
                proved: true,
                reason: "`auto` weighs only MP and GGASP".into(),
            }),
            bytes_up: traffic(wire::request_len),
            bytes_down: traffic(wire::reply_len),
            estimated_seconds: plan.estimated_seconds,
            families: None,
            survival: None,
        }
    }
}

/// A matrix's size and type.
#[derive(Clone, Copy, Debug, Serialize, Deserialize, ToSchema)]
pub(crate) struct Size {
    /// The number of rows.
    #[schema(minimum = 1)]
    pub rows: usize,
    /// The number of columns.
    #[schema(minimum = 1)]
    pub cols: usize,
    pub dtype: DtypeName,
}

impl Size {
    pub(crate) fn of(matrix: &Matrix) -> Self {
        Self { rows: matrix.rows(), cols: matrix.cols(), dtype: DtypeName(matrix.dtype()) }
    }

    pub(crate) fn layout(self) -> Layout {
        Layout { rows: self.rows, cols: self.cols, dtype: self.dtype.0 }
    }
}

impl std::fmt::Display for Size {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{} × {} {}", self.rows, self.cols, self.dtype.0.name())
    }
}

/// What is known of an input without reading it again.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Facts {
    pub size: Size,
    pub bits: u32,
    /// A 1-D array, stored as one row.
    pub vector: bool,
    pub warnings: Vec<String>,
}

impl Facts {
    pub(crate) fn of(parsed: &crate::format::Parsed) -> Self {
        let (size, bits) = (Size::of(&parsed.matrix), Summary::of(&parsed.matrix).bits);
        Self { size, bits, vector: parsed.vector, warnings: parsed.warnings.clone() }
    }

    pub(crate) fn summary(&self) -> Summary {
        let Size { rows, cols, dtype } = self.size;
        Summary { rows, cols, dtype: dtype.0, bits: self.bits }
    }
}

/// The part of a job that changes as it runs.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Report {
    pub plan: Plan,
    pub primes: usize,
    pub progress: Progress,
    pub shares: Vec<Share>,
    pub warnings: Vec<String>,
    pub error_bound: Option<f64>,
    pub result: Option<Size>,
}

impl Report {
    /// A job may end, or be cancelled, between two records of its progress.
    pub(crate) fn close(&mut self) {
        self.progress.waiting_for = None;
        self.shares.iter_mut().for_each(|share| share.outcome = share.outcome.max(Outcome::Late));
    }
}

/// How far a job has come. A round is one run of the code: one tile, modulo one prime.
#[derive(Clone, Debug, Default, Serialize, Deserialize, ToSchema)]
pub(crate) struct Progress {
    /// Rounds that are decoded and verified.
    pub rounds_done: usize,
    /// Rounds in all.
    pub rounds: usize,
    /// Rounds that began again with fresh masks.
    pub retries: usize,
    /// What the job is waiting for, when that is not its workers' answers.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    pub waiting_for: Option<String>,
    /// When the last round was decoded and verified, in milliseconds after `started_at`.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    pub decoded_ms: Option<f64>,
}

/// What one trust domain did for a job, over all rounds.
#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub(crate) struct Share {
    /// The trust domain's name.
    pub domain: String,
    pub outcome: Outcome,
    /// When its first share left, in milliseconds after the job's `started_at`.
    pub sent_ms: f64,
    /// When it last answered, failed or was given up on.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    pub ended_ms: Option<f64>,
    /// Shares that it was sent.
    pub sent: usize,
    /// Shares that it answered in time.
    pub answered: usize,
    /// Why it failed.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    pub detail: Option<String>,
}

/// `used`: it answered in time. `late`: the others sufficed first. `failed`: no usable reply.
/// `wrong`: it lied, and is quarantined. `pending` appears only while the job runs. Over several
/// rounds, the later in this list wins.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Outcome {
    Pending,
    Late,
    Used,
    Failed,
    Wrong,
}

impl Outcome {
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Pending => "pending",
            Self::Late => "late",
            Self::Used => "used",
            Self::Failed => "failed",
            Self::Wrong => "wrong",
        }
    }
}

pub(crate) fn to_json(value: &impl Serialize) -> String {
    serde_json::to_string(value).expect("records have string keys and no failing serializers")
}

/// Reads a JSON column.
pub(crate) fn from_json<T: serde::de::DeserializeOwned>(text: &str) -> Result<T, crate::problem::Problem> {
    serde_json::from_str(text).map_err(crate::problem::Problem::internal)
}
