//! The choice of a partition, by branch and bound.

use std::collections::HashSet;

use super::{Depth, PlanError, Request, Requirement, TimeModel, choose::refusal, work_of};
use crate::math::{
    code::{
        Partition, Scheme,
        design::{Design, Draft},
        family,
    },
    field::primes::prime,
};

/// Each round looks only for a cost below this part of the least so far. The first rounds come close
/// to the optimum cheaply, which prunes the last, and stands if the work runs out.
const ROUNDS: [f64; 3] = [0.9, 0.98, 1.0];
/// The work for each search, in about nanoseconds. It is counted, so that a plan is the same on every machine.
const WORK: f64 = 3e8;
/// To list a partition and bound its cost.
const LISTING_WORK: f64 = 250.0;

/// The partition with the least estimated time that the pool can serve. Failing that, the one with
/// the fewest workers, so that the refusal says how many would do.
pub(super) fn choose(request: &Request) -> Result<Partition, PlanError> {
    let model = TimeModel::for_planning(request);
    let native = request.demand().native.and_then(prime);
    let fewest_primes = if native.is_some() { 1 } else { request.lifted_primes() };
    let fastest = Goal {
        room: request.room(),
        floor: &|workers| model.least_seconds(workers, fewest_primes),
        bound: &|partition, workers| model.seconds(partition, workers, fewest_primes),
        cost: &|partition, design| {
            let runs_natively = native.is_some_and(|p| design.may_suit(p, request.s));
            let primes = if runs_natively { 1 } else { request.lifted_primes() };
            model.seconds(partition, design.draft.workers, primes)
        },
    };
    let smallest = Goal {
        room: request.limit(),
        floor: &|workers| workers as f64,
        bound: &|_, workers| workers as f64,
        cost: &|_, design| design.draft.workers as f64,
    };
    Search::run(request, &fastest).or_else(|| Search::run(request, &smallest)).ok_or_else(|| {
        let whole = request.requirement(Partition { k: 1, m: 1, l: 1 });
        refusal(request, &Vec::from_iter(whole.offers(request.scheme, Depth::Provable)))
    })
}

struct Goal<'a> {
    room: usize,
    /// No partition costs less on this many workers.
    floor: &'a dyn Fn(usize) -> f64,
    /// No design costs less for this partition on this many workers, or on more.
    bound: &'a dyn Fn(Partition, usize) -> f64,
    cost: &'a dyn Fn(Partition, &Design) -> f64,
}

struct Search<'a> {
    request: &'a Request,
    goal: &'a Goal<'a>,
    /// Whether it weighs the monotone families or the others.
    monotone: bool,
    best: Option<Partition>,
    least: f64,
    work: f64,
    weighed: HashSet<Partition>,
    too_large: HashSet<Partition>,
}

impl<'a> Search<'a> {
    /// The monotone families are quick to search, so they set the mark for the others.
    fn run(request: &'a Request, goal: &'a Goal<'a>) -> Option<Partition> {
        let (mut best, mut least) = (None, f64::INFINITY);
        for monotone in [true, false] {
            let (weighed, too_large) = (HashSet::new(), HashSet::new());
            let mut search = Self { request, goal, monotone, best, least, work: 0.0, weighed, too_large };
            if search.families().next().is_some() {
                for part in ROUNDS {
                    search.round(part);
                    // With nothing to beat, the round was not pruned, and the next would repeat it.
                    if search.best.is_none() {
                        break;
                    }
                }
                (best, least) = (search.best, search.least);
            }
        }
        best
    }

    fn families(&self) -> impl Iterator<Item = Scheme> + use<> {
        let monotone = self.monotone;
        self.request.scheme.families().filter(move |&family| family::is_monotone(family) == monotone)
    }

    fn round(&mut self, part: f64) {
        for products in 1.. {
            let fewest = products - 1 + self.request.fewest_workers();
            if fewest > self.goal.room || (self.goal.floor)(fewest) >= part * self.least {
                return;
            }
            // Queries are mostly one column wide, which leaves nothing for L to cut.
            let allowed = Partition::with_products(products).filter(|cut| cut.l == 1 || !self.request.hosted);
            let allowed = allowed.filter(|cut| cut.m == 1 || !self.request.transposable);
            let mut partitions: Vec<_> = allowed.map(|cut| ((self.goal.bound)(cut, fewest), cut)).collect();
            partitions.sort_by(|a, b| a.0.total_cmp(&b.0));
            for (bound, partition @ Partition { k, m, l }) in partitions {
                let coarser =
                    [(k - 1, m, l), (k, m - 1, l), (k, m, l - 1)].map(|(k, m, l)| Partition { k, m, l });
                self.work += LISTING_WORK;
                if self.work >= WORK {
                    return;
                } else if coarser.iter().any(|cut| self.too_large.contains(cut)) {
                    self.too_large.insert(partition);
                } else if bound < part * self.least && self.weighed.insert(partition) {
                    self.weigh(self.request.requirement(partition));
                }
            }
        }
    }

    /// Counts every family, and vets only those that could beat the best so far.
    fn weigh(&mut self, requirement: Requirement) {
        let (goal, partition) = (self.goal, requirement.partition);
        let mut drafts = Vec::new();
        for family in self.families() {
            let all = requirement.drafts(family, Depth::Provable);
            self.work += work_of(&all);
            drafts.extend(all.into_iter().find(Draft::has_points));
        }
        drafts.sort_by_key(|draft| draft.workers);
        if self.monotone && drafts.first().is_some_and(|draft| draft.workers > goal.room) {
            self.too_large.insert(partition);
            self.too_large.extend(self.request.public.is_none().then(|| partition.transposed()));
        }
        for Draft { family, workers, .. } in drafts {
            if workers > goal.room || (goal.bound)(partition, workers) >= self.least {
                return;
            }
            self.consider(requirement, family);
        }
    }

    fn consider(&mut self, requirement: Requirement, family: Scheme) {
        for offer in requirement.offers(family, Depth::Provable) {
            self.work += offer.work;
            let Ok(design) = offer.design else { continue };
            let cost = (self.goal.cost)(requirement.partition, &design);
            if design.draft.workers <= self.goal.room && cost < self.least {
                (self.best, self.least) = (Some(requirement.partition), cost);
            }
        }
    }
}
