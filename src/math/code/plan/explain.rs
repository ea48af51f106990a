//! A choice as a plan, with its reasons in words.

use std::cmp::Ordering;

use super::{Candidate, Depth, Offer, Plan, Request, Requirement, choose::Choice};
use crate::math::code::{
    Partition, Scheme, Side,
    design::{Design, Draft},
};

/// Every family's code for this partition, those with the fewest workers first. Sizes too large to
/// count give each family a row that says so.
#[cfg(test)]
pub(in crate::math::code) fn compare(t: usize, s: usize, partition: Partition) -> Vec<Candidate> {
    families(Requirement { partition, privacy: super::Privacy::full(t), s, transposable: false })
}

impl Plan {
    /// Every family's code for what this plan was asked to do, its public operand included.
    pub(crate) fn compare(&self) -> Vec<Candidate> {
        families(Requirement {
            partition: self.partition,
            privacy: self.design.privacy,
            s: self.s,
            transposable: false,
        })
    }
}

fn families(requirement: Requirement) -> Vec<Candidate> {
    if let Err(error) = requirement.check_countable() {
        let row = |scheme| Candidate { scheme, workers: None, proved: false, reason: error.to_string() };
        return Scheme::Best.families().map(row).collect();
    }
    let describe = |design: &Design| {
        let parameters = parameters(design).into_iter().map(|(name, value)| format!("{name} = {value}"));
        let transposed = design.draft.transposed.then(|| "transposed".to_owned());
        let proof = format!("{} proof", design.proof.name());
        parameters.chain(transposed).chain([proof]).collect::<Vec<_>>().join(", ")
    };
    let mut rows = Vec::new();
    for offer in requirement.offers(Scheme::Best, Depth::Everything) {
        rows.extend(offer.candidates(describe));
    }
    rows.sort_by_key(|row| (row.workers.unwrap_or(usize::MAX), !row.proved));
    rows
}

pub(super) fn plan(request: &Request, choice: Choice) -> Plan {
    let Choice { design, primes, native, offers } = choice;
    let Draft { family, workers, transposed, .. } = design.draft;
    let partition = design.draft.table.partition;
    let mut plan = Plan {
        scheme: family,
        partition,
        t: request.t,
        s: request.s,
        public: request.public,
        workers,
        recovery_threshold: workers - design.losses,
        best_case: design.best_case,
        transposed,
        proof: design.proof,
        parameters: parameters(&design),
        candidates: Vec::new(),
        explanation: String::new(),
        best_would_need: best_would_need(request, partition, &offers),
        primes,
        native,
        design,
    };
    let rows = offers.iter().flat_map(|offer| offer.candidates(|other| verdict(&plan, other)));
    plan.candidates = rows.filter(|row| row.scheme != family || !row.proved).collect();
    plan.explanation = explanation(request, &plan);
    plan
}

fn parameters(design: &Design) -> Vec<(&'static str, u64)> {
    let Draft { family, workers, hypernode, ref parameters, .. } = design.draft;
    if family != Scheme::Mp {
        return parameters.clone();
    }
    vec![
        ("hypernodes", workers.div_ceil(hypernode) as u64),
        ("hypernodes_needed", design.hypernodes_needed as u64),
    ]
}

fn best_would_need(request: &Request, partition: Partition, offers: &[Offer]) -> Option<(Scheme, usize)> {
    let auto = offers.iter().filter_map(Offer::workers).min().filter(|_| request.scheme == Scheme::Auto)?;
    let all = request.requirement(partition).offers(Scheme::Best, Depth::Provable);
    let counts = all.filter_map(|offer| Some((offer.family, offer.workers()?)));
    counts.min_by_key(|&(_, workers)| workers).filter(|&(_, workers)| workers < auto)
}

/// Why another provable design lost.
fn verdict(plan: &Plan, other: &Design) -> String {
    let rank = |family| Scheme::ALL.iter().position(|&scheme| scheme == family);
    let Draft { family, workers, .. } = other.draft;
    match workers.cmp(&plan.workers) {
        Ordering::Greater => format!("needs {} more", count(workers - plan.workers, "worker")),
        Ordering::Equal if rank(family) > rank(plan.scheme) => {
            format!("needs as many workers, and {} wins a tie", plan.scheme)
        }
        _ => "cannot run on the job's own prime, so it would take several passes".to_owned(),
    }
}

fn explanation(request: &Request, plan: &Plan) -> String {
    let Plan { scheme, partition, t, s, workers, recovery_threshold, best_case, .. } = *plan;
    let mut sentences = vec![format!(
        "The {scheme} code for partition {partition} needs {} at T = {t} and S = {s}.",
        count(workers, "worker")
    )];
    let mut say = |sentence: &str| sentences.push(sentence.to_owned());
    if request.partition.is_none() {
        let job = match (request.hosted, request.shape) {
            (true, _) => "a query",
            (false, Some(_)) => "these sizes",
            (false, None) => "a large product",
        };
        let pool = request.pool.map(|pool| format!(" on {}", count(pool, "domain"))).unwrap_or_default();
        let speeds = if request.speeds.are_measured() { ", at the speeds measured" } else { "" };
        say(&format!("That partition has the least estimated time for {job}{pool}{speeds}."));
    }
    let rivals = plan.candidates.iter().filter(|row| row.proved);
    if let Some((fewest, rival)) = rivals.filter_map(|row| Some((row.workers?, row))).min_by_key(|row| row.0)
    {
        say(&match fewest.cmp(&workers) {
            Ordering::Greater => format!("The next best, {}, needs {fewest}.", rival.scheme),
            Ordering::Equal => format!("The {} code {}.", rival.scheme, rival.reason),
            Ordering::Less => format!("The {} code needs {fewest} but {}.", rival.scheme, rival.reason),
        });
    }
    let unproved =
        plan.candidates.iter().filter(|row| !row.proved).filter_map(|row| Some((row.workers?, row)));
    if let Some((fewer, row)) = unproved.min_by_key(|row| row.0).filter(|row| row.0 < workers) {
        say(&format!("A {} code with {fewer} workers was passed over: {}.", row.scheme, row.reason));
    }
    if plan.transposed {
        say("It is the code for the transposed product, which needs fewer workers.");
    }
    if t == 0 {
        say("With T = 0 nothing is hidden from the workers.");
    } else if let Some(side) = plan.public {
        let (exposed, hidden) = if side == Side::Left { ("A", "B") } else { ("B", "A") };
        say(&format!(
            "{exposed} is public: it has no masks, and workers can read it. Only {hidden} is hidden."
        ));
    }
    if recovery_threshold > workers - s {
        say(&format!(
            "Any {recovery_threshold} answers are proved to decode. There are too many sets of {} to check; \
             an unlucky one is very rare, and costs a wait or a retry, never a wrong product.",
            workers - s
        ));
    } else if best_case < recovery_threshold {
        say(&format!("Any {recovery_threshold} answers decode, and so do {best_case} in whole hypernodes."));
    }
    match (request.demand().native, plan.native) {
        (Some(p), true) => say(&format!("It runs modulo {p} itself, in one pass.")),
        (Some(p), false) => {
            say(&format!(
                "It is lifted to {}, since {p} does not suit it.",
                count(plan.primes.len(), "large prime")
            ));
        }
        (None, _) => {}
    }
    if let Some((family, fewer)) = plan.best_would_need {
        say(&format!("The scheme `best` would need only {fewer} workers, with {family}."));
    }
    if let Some((best, gain)) = gain_from_best(request, plan) {
        say(&format!(
            "The scheme `best` would take {} for partition {}, and leave the workers {:.0} % less to do.",
            best.scheme,
            best.partition,
            100.0 * gain
        ));
    }
    sentences.join(" ")
}

/// The plan of `best` for a matrix that `auto` is to host, and the part of the workers' effort that it saves, if
/// that is much. A hosted matrix keeps its plan for life, so this is worth a second search.
fn gain_from_best(request: &Request, plan: &Plan) -> Option<(Plan, f64)> {
    const NOTABLE_GAIN: f64 = 0.2;
    if !request.hosted || request.scheme != Scheme::Auto || request.partition.is_some() {
        return None;
    }
    let best = super::plan(&Request { scheme: Scheme::Best, ..request.clone() }).ok()?;
    let gain = 1.0 - plan.rate() / best.rate();
    (gain >= NOTABLE_GAIN && best.primes.len() <= plan.primes.len()).then_some((best, gain))
}

fn count(n: usize, noun: &str) -> String {
    format!("{n} {noun}{}", if n == 1 { "" } else { "s" })
}
