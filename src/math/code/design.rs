//! A table with its workers counted: a code in all but its prime and its points.

use std::sync::Arc;

use super::{
    Code, Partition, Proof, Scheme,
    cache::Cache,
    family::{self, Sizes, Variant},
    points,
    privacy::Privacy,
    prover::{BUDGET, Redundancy, mask_sets},
    support::survives_transform,
    table::{EXPONENT_LIMIT, Table},
};
use crate::math::field::{Modulus, primes::gcd};

/// A design, a prime, and the most choices of points to try.
type Attempt = (Arc<Design>, Modulus, usize);

/// Proved codes, and refusals, weighed in words.
static CODES: Cache<Attempt, Option<Arc<Code>>> = Cache::new(16 << 20);

/// About the most words in a code for this many workers.
pub(super) fn code_weight(workers: usize) -> usize {
    4 * workers * workers + 256
}

/// One of a family's tables, and the workers that it needs.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) struct Draft {
    pub family: Scheme,
    pub table: Table,
    pub parameters: Vec<(&'static str, u64)>,
    pub transposed: bool,
    pub workers: usize,
    /// The points in a hypernode: M for MP, and otherwise one.
    pub hypernode: usize,
    /// About the nanoseconds that finding and counting it took.
    pub work: u64,
}

impl Draft {
    /// The family's tables for A·B and for BᵀAᵀ, those with the fewest workers first.
    pub(super) fn all(
        family: Scheme,
        partition: Partition,
        privacy: Privacy,
        s: usize,
        gaps: bool,
    ) -> Vec<Self> {
        let mut drafts = Vec::new();
        let straight = Sizes::new(partition, privacy);
        let flipped = Sizes::new(partition.transposed(), privacy.transposed());
        for (transposed, sizes) in [(false, straight), (true, flipped)] {
            if transposed && flipped == straight {
                break;
            }
            let variants = family::variants(family, sizes, gaps);
            drafts.extend(variants.into_iter().map(|variant| Self::new(family, variant, transposed, s)));
        }
        drafts.sort_by_cached_key(|draft| {
            (draft.workers, draft.transposed, draft.table.mask_steps().contains(&None))
        });
        drafts
    }

    pub(super) fn new(family: Scheme, variant: Variant, transposed: bool, s: usize) -> Self {
        let Variant { table, parameters } = variant;
        let support = table.support();
        let hypernode = if family == Scheme::Mp { table.partition.m } else { 1 };
        let mut workers = support.len() + s;
        if hypernode > 1 {
            let kept = support.iter().filter(|&exponent| survives_transform(exponent, hypernode)).count();
            workers = workers.min(hypernode * (kept + s));
        }
        let work = (table.counting_work(support.len()) + family::finding_work(family, &table)) as u64;
        let table = if transposed { table.transposed() } else { table };
        Self { family, table, parameters, transposed, workers, hypernode, work }
    }

    /// With the workers that Aᵀ·B needs too, unless its shares of A cannot serve for that.
    pub(super) fn serving_the_transpose(self, s: usize) -> Option<Self> {
        let workers = self.workers.max(self.table.for_transpose()?.support().len() + s);
        Some(Self { workers, ..self })
    }

    /// Whether each worker can have a point of its own: a cyclic table has only q.
    pub(super) fn has_points(&self) -> bool {
        self.table.cycle.is_none_or(|q| self.workers as u64 <= q)
    }

    /// Whether the table decodes and, if cyclic, its roots of unity keep the masks apart.
    pub(super) fn is_sound(&self) -> bool {
        let hides = |q| self.table.mask_steps().into_iter().flatten().all(|step| gcd(step, q) == 1);
        self.table.ceiling() <= EXPONENT_LIMIT && self.table.cycle.is_none_or(hides) && self.table.decodes()
    }
}

/// A draft whose proofs are within the budget.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) struct Design {
    pub draft: Draft,
    /// What was asked for, which the prover holds the table to.
    pub privacy: Privacy,
    pub proof: Proof,
    /// The stragglers that it is proved to outlast: S, unless that proof is past the budget.
    pub losses: usize,
    /// The sets of stragglers that that proof examines.
    pub straggler_sets: u64,
    /// N′, the terms of h.
    terms: usize,
    /// The fewest answers that can decode.
    pub best_case: usize,
    /// The whole hypernodes that decode: P′ for MP, and otherwise N′.
    pub hypernodes_needed: usize,
}

impl Design {
    /// `None` if the proof of privacy is past the budget.
    pub(super) fn new(draft: Draft, privacy: Privacy, s: usize) -> Option<Self> {
        let proof = Proof::of(&draft.table, draft.workers)?;
        let support: Vec<_> = draft.table.support().iter().collect();
        let levels = Redundancy::of(&support, draft.table.cycle, draft.workers, draft.hypernode);
        let cheapest = |losses| levels.iter().filter_map(|level| level.sets(losses)).min();
        let (losses, straggler_sets) = (0..=s).rev().find_map(|losses| Some((losses, cheapest(losses)?)))?;
        let [of_workers, of_hypernodes] = levels;
        let best_case = of_workers.terms.min(of_hypernodes.terms * draft.hypernode);
        Some(Self {
            draft,
            privacy,
            proof,
            losses,
            straggler_sets,
            terms: of_workers.terms,
            best_case,
            hypernodes_needed: of_hypernodes.terms,
        })
    }

    /// The order of the root of unity that a prime must have.
    pub(super) fn root_order(&self) -> u64 {
        self.draft.table.cycle.unwrap_or(self.draft.hypernode as u64)
    }

    /// Whether the proof can fail for all points in a large field, so that only trying it tells.
    /// A cyclic table has few points to choose from, and their minors can vanish for every prime.
    pub(super) fn needs_trial(&self) -> bool {
        self.draft.table.cycle.is_some() && self.straggler_sets > 0
    }

    /// Whether a proof over this prime stands a chance. Each set examined fails about once in p.
    pub(super) fn may_suit(&self, p: Modulus, s: usize) -> bool {
        let (units, workers) = (u64::from(p.get() - 1), self.draft.workers);
        let mut steps = self.draft.table.mask_steps().into_iter().flatten().chain([1]);
        units.is_multiple_of(self.root_order())
            && steps.all(|step| units / gcd(step, units) >= workers as u64)
            && self.mask_sets() + self.straggler_sets as f64 <= 4.0 * f64::from(p.get())
            // Stragglers that no proof covers are left to chance, which must then be slight.
            && (self.losses == s || units > BUDGET)
    }

    /// Whether a prime that [`Self::may_suit`] is as safe to leave unproved until it runs as the largest are:
    /// each choice of points fails at most one time in sixteen.
    pub(super) fn surely_suits(&self, p: Modulus) -> bool {
        if self.draft.table.cycle.is_some() {
            return !self.needs_trial();
        }
        // Besides the sets, two points or two exponents can collide.
        let collisions = self.draft.workers.pow(2) as f64 + 2.0 * self.draft.table.ceiling() as f64;
        16.0 * (2.0 * self.mask_sets() + self.straggler_sets as f64 + collisions) <= f64::from(p.get())
    }

    /// About the nanoseconds that the prover takes for one choice of points.
    pub(super) fn proof_work(&self) -> f64 {
        let Draft { table, workers, .. } = &self.draft;
        let blocks = (table.partition.k * table.partition.l) as f64;
        let workers = *workers as f64;
        let terms = self.terms as f64;
        let elimination = 0.25 * terms * terms.min(workers) * (workers + blocks);
        let powers = workers * (100.0 * table.len() as f64 + 25.0 * terms);
        // Spares that the proof does not use up make each of its sets wider.
        let unused_spares = (workers - terms - self.losses as f64).max(0.0);
        let stragglers = self.straggler_sets as f64 * (30.0 + 4.0 * unused_spares);
        elimination + powers + 50.0 * self.mask_sets() + stragglers
    }

    fn mask_sets(&self) -> f64 {
        match self.proof {
            Proof::Progression => 0.0,
            Proof::Exhaustive => mask_sets(&self.draft.table, self.draft.workers),
        }
    }

    /// The code over this prime, if one of a few choices of points can be proved.
    pub(super) fn code(self: &Arc<Self>, p: Modulus) -> Option<Arc<Code>> {
        self.code_among(p, points::CHOICES)
    }

    /// [`Self::code`], if it is found with no more work than `allowed`, which a failure uses up.
    pub(super) fn code_within(self: &Arc<Self>, p: Modulus, allowed: &mut f64) -> Option<Arc<Code>> {
        let choices = ((*allowed / self.proof_work()) as usize).min(points::CHOICES);
        *allowed -= choices as f64 * self.proof_work();
        self.code_among(p, choices)
    }

    fn code_among(self: &Arc<Self>, p: Modulus, choices: usize) -> Option<Arc<Code>> {
        let Draft { table, workers, hypernode, .. } = &self.draft;
        let prove =
            |points: Vec<u32>| Code::prove(p, table, self.privacy, &points, *hypernode, self.losses).ok();
        CODES.get(&(Arc::clone(self), p, choices), code_weight(*workers), || {
            points::choices(&self.draft, p).take(choices).find_map(prove).map(Arc::new)
        })
    }
}
