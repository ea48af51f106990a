//! A plan, as users see it.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::{OperandName, SchemeName};
use crate::math::code::{self, Partition, Scheme};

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
    /// The operand that workers may see, if any.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    pub public: Option<OperandName>,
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
    /// From submission to the stored result, without any wait in the queue. For a hosted matrix, a query's.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    pub estimated_seconds: Option<f64>,
    /// Whether the estimate rests on speeds that this coordinator has measured. Otherwise it assumes one
    /// core a domain, and a fast network unless a link was given.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    pub speeds_measured: Option<bool>,
    /// One line, given when a local product or hosting would be faster.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    pub advice: Option<String>,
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
    /// Without the costs, which need sizes.
    pub(crate) fn new(plan: &code::Plan) -> Self {
        Self {
            scheme: SchemeName(plan.scheme),
            partition: plan.partition.into(),
            t: plan.t,
            s: plan.s,
            public: plan.public.map(|side| OperandName(side.into())),
            workers: plan.workers,
            recovery_threshold: plan.recovery_threshold,
            best_case: plan.best_case,
            rate: plan.rate(),
            transposed: plan.transposed,
            privacy_proof: plan.proof.name().into(),
            parameters: plan.parameters.iter().map(|&(name, value)| (name.into(), value)).collect(),
            explanation: plan.explanation.clone(),
            candidates: Candidate::rows(plan, &plan.candidates),
            best: plan.best_would_need.map(|(scheme, workers)| Candidate {
                scheme: SchemeName(if may_name(plan, scheme) { scheme } else { Scheme::Best }),
                workers: Some(workers),
                proved: true,
                reason: "`auto` weighs only MP and GGASP".into(),
            }),
            bytes_up: None,
            bytes_down: None,
            estimated_seconds: None,
            speeds_measured: None,
            advice: None,
            families: None,
            survival: None,
        }
    }
}

/// Older clients reject a whole reply for one scheme that they do not know, so only a `thin` plan names `thin`.
fn may_name(plan: &code::Plan, family: Scheme) -> bool {
    family != Scheme::Thin || plan.scheme == Scheme::Thin
}

impl Candidate {
    /// Those of the families that this plan may name.
    pub(crate) fn rows(plan: &code::Plan, families: &[code::Candidate]) -> Vec<Self> {
        families.iter().filter(|row| may_name(plan, row.scheme)).map(Self::from).collect()
    }
}
