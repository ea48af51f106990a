//! The planner: from what a job asks for to a family, a partition and primes.

mod choose;
mod error;
mod explain;
mod offer;
mod partition;
mod speeds;
mod time;

use std::sync::Arc;

pub(crate) use error::PlanError;
#[cfg(test)]
pub(super) use explain::compare;
pub(super) use offer::{Depth, Offer, Requirement, work_of};
pub(crate) use speeds::{DomainSpeeds, Readings, Resource, Speeds};
pub(crate) use time::{Cut, LocalMethod, TimeModel, worker_seconds};

use super::{Code, Partition, Proof, Scheme, Side, cache::Cache, design::Design, privacy::Privacy};
use crate::math::field::{Modulus, Shape};

/// Proving a code takes N³ steps, which past this many workers is minutes.
pub(super) const MOST_WORKERS: usize = 4096;
/// Twice what the product of two matrices of any supported type needs.
const MOST_BITS: usize = 512;

static PLANS: Cache<Request, Result<Plan, PlanError>> = Cache::new(1024);

/// The arithmetic that a job needs.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct Demand {
    /// The product of the primes must be at least 2 to this power.
    pub bits: u32,
    /// A prime that does the job alone, in one pass, if it suits the code.
    pub native: Option<u32>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Request {
    /// T: this many colluding domains learn nothing.
    pub t: usize,
    /// S: this many domains may fail to answer.
    pub s: usize,
    /// An operand that workers may see, and that so takes no masks.
    pub public: Option<Side>,
    /// Whether A stays on the workers. The cost is then a query's, and `shape.cols` is its width.
    pub hosted: bool,
    /// Whether the hosted shares must also give Aᵀ·B.
    pub transposable: bool,
    pub scheme: Scheme,
    /// Without one, the planner takes the fastest that the pool can serve.
    pub partition: Option<Partition>,
    /// The trust domains available.
    pub pool: Option<usize>,
    pub max_workers: usize,
    pub shape: Option<Shape>,
    /// Without one, the plan has a single prime.
    pub demand: Option<Demand>,
    pub speeds: Speeds,
}

impl Default for Request {
    fn default() -> Self {
        Self {
            t: 1,
            s: 0,
            public: None,
            hosted: false,
            transposable: false,
            scheme: Scheme::Auto,
            partition: None,
            pool: None,
            max_workers: 1024,
            shape: None,
            demand: None,
            speeds: Speeds::default(),
        }
    }
}

/// A code that was weighed.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Candidate {
    pub scheme: Scheme,
    /// `None` where the family does not apply.
    pub workers: Option<usize>,
    /// Whether it can be proved, and so may run. A family whose smallest code cannot appears twice.
    pub proved: bool,
    pub reason: String,
}

/// How a job will run.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Plan {
    /// The family: never `Auto` or `Best`.
    pub scheme: Scheme,
    pub partition: Partition,
    pub t: usize,
    pub s: usize,
    /// The operand that has no masks.
    pub public: Option<Side>,
    /// N, spares included.
    pub workers: usize,
    /// This many answers are proved always to suffice.
    pub recovery_threshold: usize,
    /// The fewest answers known to suffice: for MP, those of enough whole hypernodes.
    pub best_case: usize,
    /// Whether the code is the family's for BᵀAᵀ. That is all in its table: callers do nothing.
    pub transposed: bool,
    pub proof: Proof,
    /// The family's own parameters.
    pub parameters: Vec<(&'static str, u64)>,
    /// The other codes weighed, and why each lost.
    pub candidates: Vec<Candidate>,
    pub explanation: String,
    /// For `auto`, the family that `best` would take and its workers, if they are fewer.
    pub best_would_need: Option<(Scheme, usize)>,
    pub primes: Vec<Modulus>,
    /// Whether the one prime is the demand's native one.
    pub native: bool,
    pub(super) design: Arc<Design>,
}

impl Plan {
    /// KML/N: the share of the workers' effort that the product itself would take.
    pub(crate) fn rate(&self) -> f64 {
        self.partition.products() as f64 / self.workers as f64
    }

    /// The sizes of each worker's product.
    pub(crate) fn share_shape(&self, shape: Shape) -> Shape {
        self.partition.share_shape(shape)
    }

    /// A proved code for each prime. The first call for a code may take seconds.
    pub(crate) fn codes(&self) -> Result<Vec<Arc<Code>>, PlanError> {
        self.primes.iter().map(|&p| self.code(p)).collect()
    }

    pub(super) fn code(&self, p: Modulus) -> Result<Arc<Code>, PlanError> {
        self.design.code(p).ok_or(PlanError::Unproved { scheme: self.scheme })
    }
}

pub(crate) fn plan(request: &Request) -> Result<Plan, PlanError> {
    PLANS.get(request, 1 + request.speeds.domains() / 16, || {
        PlanError::check_range("the bits of a product", request.demand().bits as usize, MOST_BITS)?;
        let partition = request.coarsest_partition();
        PlanError::check_size(partition, request.privacy(), request.s, request.limit())?;
        let partition = request.partition.map_or_else(|| partition::choose(request), Ok)?;
        Ok(explain::plan(request, choose::code(request, partition)?))
    })
}

impl Request {
    /// No plan for this request has fewer workers. It takes no search and no proof.
    pub(crate) fn fewest_workers(&self) -> usize {
        self.coarsest_partition().fewest_workers(self.privacy(), self.s)
    }

    fn coarsest_partition(&self) -> Partition {
        self.partition.unwrap_or(Partition { k: 1, m: 1, l: 1 })
    }

    fn privacy(&self) -> Privacy {
        Privacy { t: self.t, public: self.public }
    }

    fn demand(&self) -> Demand {
        self.demand.unwrap_or_default()
    }

    fn limit(&self) -> usize {
        self.max_workers.min(MOST_WORKERS)
    }

    /// The most workers that a plan may use.
    fn room(&self) -> usize {
        self.limit().min(self.pool.unwrap_or(usize::MAX))
    }

    /// About how many primes the job takes without its native one.
    fn lifted_primes(&self) -> usize {
        (self.demand().bits / Modulus::LIMIT.ilog2() + 1) as usize
    }

    fn requirement(&self, partition: Partition) -> Requirement {
        Requirement { partition, privacy: self.privacy(), s: self.s, transposable: self.transposable }
    }
}
