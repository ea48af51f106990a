//! A bounded, reproducible search for tables that need fewer workers than every family.
//!
//! It walks cyclic tables with masks in progression. That includes the integer ones: a table whose
//! products lie within q consecutive integers is the same table modulo a prime q.

mod tables;

use std::fmt;

use rayon::prelude::*;

use self::tables::{Judge, LARGEST_CYCLE, Walk};
use super::{
    Partition, Scheme,
    design::Draft,
    family::searched::Entry,
    plan::{Depth, Requirement},
    privacy::Privacy,
};

/// After this many tables modulo one q fail with stragglers, that q is searched only for S = 0.
/// Modulo a prime, none fails but by rare chance.
const FAILED_TRIALS: usize = 32;

/// How far to search. The default is what the shipped tables come from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct SearchLimits {
    pub max_workers: usize,
    pub max_t: usize,
    pub max_s: usize,
    /// Thousands of steps, for each partition, T and q, on blocks that are not in progression.
    pub effort: usize,
}

impl Default for SearchLimits {
    fn default() -> Self {
        Self { max_workers: 32, max_t: 3, max_s: 2, effort: 200 }
    }
}

impl SearchLimits {
    fn largest_cycle(self) -> u32 {
        LARGEST_CYCLE.min(2 * self.max_workers as u32)
    }
}

/// What a search covered and found. It prints in the form of the shipped tables.
#[derive(Debug)]
pub(crate) struct SearchReport {
    limits: SearchLimits,
    cases: Vec<Case>,
}

/// Searches on the current rayon pool. No table has more than 64 workers, so the limits stop there.
pub(crate) fn search(limits: SearchLimits) -> SearchReport {
    let max_workers = limits.max_workers.min(LARGEST_CYCLE as usize);
    let (max_t, max_s) = (limits.max_t.min(max_workers / 2), limits.max_s.min(max_workers));
    let limits = SearchLimits { max_workers, max_t, max_s, ..limits };
    // The planner transposes, so K ≥ L covers the rest.
    let partitions = (1..=max_workers).flat_map(Partition::with_products).filter(|cut| cut.k >= cut.l);
    let sizes = partitions.flat_map(|partition| (1..=max_t).map(move |t| (partition, t)));
    let sizes = Vec::from_iter(
        sizes.filter(|&(partition, t)| partition.fewest_workers(Privacy::full(t), 0) <= max_workers),
    );
    let cases = sizes.into_par_iter().map(|(partition, t)| Case::search(partition, t, limits)).collect();
    SearchReport { limits, cases }
}

/// The search for one partition and T.
#[derive(Debug)]
struct Case {
    /// One for each S.
    records: Vec<Record>,
    /// Whether the walk over blocks of any form reached its end for every q.
    complete: bool,
    q: u32,
    failed_trials: usize,
}

#[derive(Debug)]
struct Record {
    requirement: Requirement,
    /// The fewest workers that a family needs.
    published: usize,
    /// A table must need fewer workers than this. It is those of `entry`, once there is one.
    workers: usize,
    entry: Option<Entry>,
}

impl Case {
    fn search(partition: Partition, t: usize, limits: SearchLimits) -> Self {
        let record = |s| {
            let requirement = Requirement { partition, privacy: Privacy::full(t), s, transposable: false };
            let families = Scheme::Best.families().filter(|&family| family != Scheme::Searched);
            let offers = families.flat_map(|family| requirement.offers(family, Depth::Provable));
            let published = offers.filter_map(|offer| offer.workers()).fold(usize::MAX, usize::min);
            Record { requirement, published, workers: published.min(limits.max_workers + 1), entry: None }
        };
        let mut case = Self {
            records: (0..=limits.max_s).map(record).collect(),
            complete: true,
            q: 0,
            failed_trials: 0,
        };
        for effort in [None, Some(limits.effort.saturating_mul(1000))] {
            for q in partition.fewest_workers(Privacy::full(t), 0) as u32..=limits.largest_cycle() {
                (case.q, case.failed_trials) = (q, 0);
                case.complete &= Walk::run(q, partition, t, effort, &mut case);
            }
        }
        case
    }

    /// The values of S that are still searched modulo the current q.
    fn open(&self) -> usize {
        if self.failed_trials < FAILED_TRIALS { self.records.len() } else { 1 }
    }
}

impl Judge for Case {
    fn limit(&self) -> u32 {
        let terms = |record: &Record| {
            (record.workers as u32 - 1).min(self.q).saturating_sub(record.requirement.s as u32)
        };
        self.records[..self.open()].iter().map(terms).fold(0, u32::max)
    }

    fn consider(&mut self, entry: Entry) {
        let open = self.open();
        for record in &mut self.records[..open] {
            let draft = Draft::new(Scheme::Searched, entry.variant(), false, record.requirement.s);
            let workers = draft.workers;
            if workers >= record.workers || !draft.has_points() {
                continue;
            }
            if record.requirement.vet(draft).is_ok() {
                (record.workers, record.entry) = (workers, Some(entry.clone()));
            } else {
                self.failed_trials += 1;
            }
        }
    }
}

impl fmt::Display for SearchReport {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let SearchLimits { max_workers, max_t, max_s, effort } = self.limits;
        let records = || self.cases.iter().flat_map(|case| &case.records);
        let (cases, complete) = (self.cases.len(), self.cases.iter().filter(|case| case.complete).count());
        let (q, wins) =
            (self.limits.largest_cycle(), records().filter(|record| record.entry.is_some()).count());
        writeln!(
            f,
            "# sdmm search --max-workers {max_workers} --max-t {max_t} --max-s {max_s} --effort {effort}\n\
             # Searched {cases} pairs of a partition and T, modulo every q up to {q}, with masks in progression.\n\
             # Blocks in progression were covered for all of them, and blocks of any form for {complete}.\n\
             # A table beats every family for {wins} choices of partition, T and S.\n\
             # q | rows | inner | cols | r | s, where a = rows[k] + inner[m] and b = cols[l] - inner[m]."
        )?;
        let found: Vec<_> = records().filter_map(|record| Some((record.entry.as_ref()?, record))).collect();
        for uses in found.chunk_by(|a, b| a.0 == b.0) {
            let (entry, Record { requirement: Requirement { partition, privacy, .. }, .. }) = uses[0];
            write!(f, "{entry}  # {partition}, T = {}", privacy.t)?;
            for (_, Record { requirement, published, workers, .. }) in uses {
                write!(f, "; S = {}: {workers} for {published}", requirement.s)?;
            }
            writeln!(f)?;
        }
        Ok(())
    }
}
