//! What each family can do for a partition, T and S.

use std::sync::Arc;

use super::{Candidate, PlanError};
use crate::math::{
    code::{
        Partition, Proof, Scheme,
        cache::Cache,
        design::{Design, Draft},
        family,
        privacy::Privacy,
        prover::{BUDGET, binomial, coalitions},
    },
    field::primes::primes_with_root,
};

/// A design that only a trial can vouch for is tried while planning, so the trial must be short.
const TRIAL_WORKERS: usize = 256;
const TRIAL_SETS: u64 = 1_000_000;

/// Counting workers is cheap, so a comparison may go well past what could run.
const COUNTABLE_WORKERS: usize = 10_000;
const COUNTABLE_T: usize = 256;
/// A family has up to 8T tables with gaps. Those that cannot be proved are counted up to this KM + ML.
const COUNTABLE_BLOCKS: usize = 1024;

/// Offers, weighed in exponents.
static OFFERS: Cache<(Scheme, Requirement, Depth), Offer> = Cache::new(1 << 20);

/// What a code is asked to do.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(in crate::math::code) struct Requirement {
    pub partition: Partition,
    pub privacy: Privacy,
    pub s: usize,
    /// Whether the same shares of A must also give Aᵀ·B.
    pub transposable: bool,
}

/// Whether to count the tables that are sure to be past the prover's budget.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(in crate::math::code) enum Depth {
    Provable,
    Everything,
}

#[derive(Clone, Debug)]
pub(in crate::math::code) struct Offer {
    pub family: Scheme,
    /// The provable design with the fewest workers, or why there is none.
    pub design: Result<Arc<Design>, &'static str>,
    /// The workers of a table that needs fewer but cannot be proved, and what stands in the way.
    pub unproved: Option<(usize, &'static str)>,
    /// About the nanoseconds that it takes to make, which is the same whether or not it was cached.
    pub work: f64,
}

impl Requirement {
    pub(in crate::math::code) fn fewest_workers(self) -> usize {
        self.partition.fewest_workers(self.privacy, self.s)
    }

    pub(in crate::math::code) fn check_countable(self) -> Result<(), PlanError> {
        PlanError::check_size(self.partition, self.privacy, self.s, COUNTABLE_WORKERS)?;
        PlanError::check_range("t", self.privacy.t, COUNTABLE_T)
    }

    /// An offer from each family among which `scheme` chooses.
    pub(in crate::math::code) fn offers(self, scheme: Scheme, depth: Depth) -> impl Iterator<Item = Offer> {
        let Partition { k, m, l } = self.partition;
        let weight = (k + l) * m + 2 * self.privacy.t + 64;
        scheme
            .families()
            .map(move |family| OFFERS.get(&(family, self, depth), weight, || self.offer(family, depth)))
    }

    /// The family's tables, counted but not yet vetted, those with the fewest workers first.
    pub(in crate::math::code) fn drafts(self, family: Scheme, depth: Depth) -> Vec<Draft> {
        let Partition { k, m, l } = self.partition;
        let t = self.privacy.t;
        let is_countable = depth == Depth::Everything && t <= COUNTABLE_T && (k + l) * m <= COUNTABLE_BLOCKS;
        let gaps = is_countable || coalitions(self.fewest_workers().max(2 * t), t) <= BUDGET as f64;
        let mut drafts = Draft::all(family, self.partition, self.privacy, self.s, gaps);
        if self.transposable {
            drafts = drafts.into_iter().filter_map(|draft| draft.serving_the_transpose(self.s)).collect();
            drafts.sort_by_key(|draft| draft.workers);
        }
        drafts
    }

    /// About the most nanoseconds that vetting this draft takes.
    fn vetting_work(self, draft: &Draft) -> f64 {
        if !draft.has_points() {
            return 0.0;
        }
        let workers = draft.workers as f64;
        let is_tried = draft.table.cycle.is_some() && self.s > 0 && draft.workers <= TRIAL_WORKERS;
        let sets = Some(binomial(draft.workers, self.s)).filter(|&sets| sets <= TRIAL_SETS as f64);
        let trial = sets.filter(|_| is_tried).map_or(0.0, |sets| 500.0 * workers * workers + 20.0 * sets);
        draft.table.counting_work(4 * draft.workers) + draft.table.checking_work() + trial
    }

    fn offer(self, family: Scheme, depth: Depth) -> Offer {
        let drafts = self.drafts(family, depth);
        let condition = match self.transposable {
            true => {
                "a transposable matrix needs M = L = 1, and a code whose shares serve both ways, as MP's do"
            }
            false => family::condition(family),
        };
        let mut offer = Offer { family, design: Err(condition), unproved: None, work: work_of(&drafts) };
        for draft in drafts {
            let workers = draft.workers;
            if offer.unproved.is_some() && Proof::of(&draft.table, workers).is_none() {
                continue;
            }
            offer.work += self.vetting_work(&draft);
            match self.vet(draft) {
                Ok(design) => {
                    offer.unproved = offer.unproved.filter(|&(fewer, _)| fewer < workers);
                    offer.design = Ok(design);
                    break;
                }
                Err(Refusal::Unproved(reason)) => {
                    offer.unproved.get_or_insert((workers, reason));
                    offer.design = Err(reason);
                }
                Err(Refusal::Unfit(reason)) => offer.design = Err(reason),
            }
        }
        offer
    }

    /// The draft as a design, if it is sound and its proofs are within reach.
    pub(in crate::math::code) fn vet(self, draft: Draft) -> Result<Arc<Design>, Refusal> {
        if !draft.has_points() {
            return Err(Refusal::Unfit("it has too few roots of unity to give S spare workers a point each"));
        }
        if !draft.is_sound() {
            return Err(Refusal::Unfit(family::condition(draft.family)));
        }
        let design = Design::new(draft, self.privacy, self.s)
            .map(Arc::new)
            .ok_or(Refusal::Unproved("there are too many sets of T workers to prove it private"))?;
        let is_long = design.draft.workers > TRIAL_WORKERS || design.straggler_sets > TRIAL_SETS;
        if design.draft.table.cycle.is_some() && design.losses < self.s || design.needs_trial() && is_long {
            return Err(Refusal::Unproved(
                "it would take too long to prove that it outlasts any S stragglers",
            ));
        }
        if design.needs_trial()
            && primes_with_root(design.root_order()).next().and_then(|p| design.code(p)).is_none()
        {
            return Err(Refusal::Unfit("some sets of S stragglers would prevent decoding"));
        }
        Ok(design)
    }
}

/// About the nanoseconds that it took to make these drafts, however few they are.
pub(in crate::math::code) fn work_of(drafts: &[Draft]) -> f64 {
    100.0 + drafts.iter().map(|draft| draft.work as f64).sum::<f64>()
}

pub(in crate::math::code) enum Refusal {
    /// The table does not do the job.
    Unfit(&'static str),
    /// It may, but that cannot be shown within the budget.
    Unproved(&'static str),
}

impl Offer {
    pub(in crate::math::code) fn workers(&self) -> Option<usize> {
        self.design.as_ref().ok().map(|design| design.draft.workers)
    }

    /// This offer as rows of a comparison. `verdict` says how a provable design fared.
    pub(super) fn candidates(&self, verdict: impl Fn(&Design) -> String) -> impl Iterator<Item = Candidate> {
        let row = |workers, proved, reason| Candidate { scheme: self.family, workers, proved, reason };
        let provable = match &self.design {
            Ok(design) => Some(row(self.workers(), true, verdict(design))),
            Err(reason) => self.unproved.is_none().then(|| row(None, false, (*reason).to_owned())),
        };
        provable
            .into_iter()
            .chain(self.unproved.map(|(workers, why)| row(Some(workers), false, why.to_owned())))
    }
}
