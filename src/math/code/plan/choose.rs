//! The choice of a code and its primes, for a given partition.

use std::sync::Arc;

use super::{Depth, Offer, PlanError, Request, TimeModel};
use crate::math::{
    code::{Partition, design::Design, family},
    field::{
        Modulus,
        primes::{LEAST_LIFTING_PRIME, prime, primes_with_root},
    },
};

/// Primes to try beyond those needed, since a trial can fail for one prime by chance.
const SPARE_PRIMES: usize = 16;
/// About the most nanoseconds of proofs, to learn whether a small native prime suits a code.
const NATIVE_WORK: f64 = 8e8;

pub(super) struct Choice {
    pub design: Arc<Design>,
    pub primes: Vec<Modulus>,
    pub native: bool,
    /// What every family in question offered.
    pub offers: Vec<Offer>,
}

/// The code with the fewest workers, unless another is faster for running on the native prime.
pub(super) fn code(request: &Request, partition: Partition) -> Result<Choice, PlanError> {
    check_room(request, partition)?;
    let offers: Vec<_> = request.requirement(partition).offers(request.scheme, Depth::Everything).collect();
    let mut designs: Vec<_> = offers.iter().filter_map(|offer| offer.design.clone().ok()).collect();
    designs.retain(|design| design.draft.workers <= request.room());
    designs.sort_by_key(|design| design.draft.workers);
    let smallest = designs.first().ok_or_else(|| refusal(request, &offers))?;

    if let Some(p) = request.demand().native.and_then(prime) {
        let model = TimeModel::for_planning(request);
        let seconds = |design: &Design, primes| model.seconds(partition, design.draft.workers, primes);
        let lifting = seconds(smallest, request.lifted_primes());
        let mut allowed = NATIVE_WORK;
        let one_pass = designs
            .iter()
            .filter(|design| Arc::ptr_eq(design, smallest) || seconds(design, 1) < lifting)
            .filter(|design| design.may_suit(p, request.s))
            .find(|design| design.surely_suits(p) || design.code_within(p, &mut allowed).is_some());
        if let Some(design) = one_pass {
            return Ok(Choice { design: Arc::clone(design), primes: vec![p], native: true, offers });
        }
    }
    let primes = primes(smallest, request.demand().bits)?;
    Ok(Choice { design: Arc::clone(smallest), primes, native: false, offers })
}

/// Refuses a pool that is too small before the tables that cannot run are counted, and before any proof but
/// the short trials that keep `needed` true.
fn check_room(request: &Request, partition: Partition) -> Result<(), PlanError> {
    let mut offers = Vec::new();
    for offer in request.requirement(partition).offers(request.scheme, Depth::Provable) {
        if offer.workers().is_some_and(|workers| workers <= request.room()) {
            return Ok(());
        }
        offers.push(offer);
    }
    if offers.iter().any(|offer| offer.design.is_ok()) { Err(refusal(request, &offers)) } else { Ok(()) }
}

/// The largest primes that suit the design, until their product passes 2^bits.
fn primes(design: &Arc<Design>, bits: u32) -> Result<Vec<Modulus>, PlanError> {
    let (mut primes, mut reached) = (Vec::new(), 0.0);
    let large = primes_with_root(design.root_order()).take_while(|p| p.get() >= LEAST_LIFTING_PRIME);
    for p in large.take(bits as usize / 29 + SPARE_PRIMES) {
        if !design.needs_trial() || design.code(p).is_some() {
            primes.push(p);
            // The margin is far above the rounding of the logarithms.
            reached += f64::from(p.get()).log2() - 1e-10;
            if reached >= f64::from(bits) {
                return Ok(primes);
            }
        }
    }
    Err(PlanError::Unproved { scheme: design.draft.family })
}

/// Why none of the offers will do.
pub(super) fn refusal(request: &Request, offers: &[Offer]) -> PlanError {
    match offers.iter().filter_map(Offer::workers).min() {
        Some(needed) if needed > request.limit() => {
            PlanError::TooManyWorkers { needed, limit: request.limit() }
        }
        Some(needed) => PlanError::PoolTooSmall { needed, have: request.room() },
        None => {
            let reason = offers.iter().find_map(|offer| offer.design.as_ref().err().copied());
            let scheme = request.scheme;
            PlanError::DoesNotApply { scheme, reason: reason.unwrap_or(family::condition(scheme)) }
        }
    }
}
