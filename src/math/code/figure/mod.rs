//! The paper's two kinds of figure, for every family.

mod svg;

use std::collections::{BTreeMap, BTreeSet};

use super::{
    Partition, PlanError, Scheme,
    design::Draft,
    family,
    plan::{Depth, Requirement, work_of},
    privacy::Privacy,
};

/// The values of T in a figure are spaced evenly to stay within this many.
const MOST_POINTS: usize = 40;
const MOST_BLOCKS: usize = 512;
const LARGEST_POOL: usize = 1024;
/// The work for one figure, in about nanoseconds.
const WORK: f64 = 2e9;

/// A plot of the rate KML/N against T, with a line for each family.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Figure {
    /// For one partition.
    RateAgainstT { partition: Partition, s: usize, max_t: usize },
    /// For each family's best partition on at most `pool` workers, with K, M and L at least `least`.
    BestRate { pool: usize, least: Partition, s: usize, max_t: usize },
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Point {
    pub family: Scheme,
    pub t: usize,
    pub rate: f64,
    pub proved: bool,
}

/// A family's points, in ascending order of T.
type Series = (Scheme, Vec<Point>);

impl Figure {
    /// A standalone SVG document. It takes at most a second or two.
    pub(crate) fn svg(&self) -> Result<String, PlanError> {
        let (mut title, s) = match *self {
            Self::RateAgainstT { partition: Partition { k, m, l }, s, .. } => {
                (format!("Rate for K = {k}, M = {m}, L = {l}"), s)
            }
            Self::BestRate { pool, least: Partition { k, m, l }, s, .. } => {
                (format!("Best rate on {pool} workers with K ≥ {k}, M ≥ {m}, L ≥ {l}"), s)
            }
        };
        if s > 0 {
            title += &format!(" and S = {s}");
        }
        let columns = self.columns()?;
        let line = |family| {
            let points = columns.values().flatten().filter(|point| point.family == family);
            Some((family, Vec::from_iter(points.copied()))).filter(|(_, points)| !points.is_empty())
        };
        let series: Vec<_> = Scheme::Best.families().filter_map(line).collect();
        Ok(svg::Plot::new(&title, &series, &Vec::from_iter(columns.keys().copied())).to_string())
    }

    /// The points for each T. The values of T get closer for as long as the work allows.
    pub(super) fn columns(&self) -> Result<BTreeMap<usize, Vec<Point>>, PlanError> {
        let (Self::RateAgainstT { partition, s, max_t } | Self::BestRate { least: partition, s, max_t, .. }) =
            *self;
        let requirement = |t| Requirement { partition, privacy: Privacy::full(t), s, transposable: false };
        requirement(max_t).check_countable()?;
        PlanError::check_range(
            "KM and ML in a figure",
            partition.k.max(partition.l) * partition.m,
            MOST_BLOCKS,
        )?;
        let pool = self.pool(requirement(1))?;

        let (mut columns, mut work, max_t) = (BTreeMap::new(), 0.0, max_t.max(1));
        let finest = max_t.div_ceil(MOST_POINTS);
        for step in [8, 4, 2, 1].map(|multiple| multiple * finest) {
            let mut column = |t| {
                let point = |family| match pool {
                    None => smallest(family, requirement(t), usize::MAX, &mut work),
                    Some(pool) => best(family, requirement(t), pool, &mut work),
                };
                Scheme::Best
                    .families()
                    .map(point)
                    .filter_map(Result::transpose)
                    .collect::<Result<Vec<_>, _>>()
            };
            let values: BTreeSet<_> = (step..max_t).step_by(step).chain([1, max_t]).collect();
            let new = values.into_iter().filter(|t| !columns.contains_key(t));
            match new.map(|t| Ok((t, column(t)?))).collect::<Result<Vec<_>, _>>() {
                Ok(new) => columns.extend(new),
                Err(error) if columns.is_empty() => return Err(error),
                Err(_) => break,
            }
        }
        Ok(columns)
    }

    /// The pool, if the figure has one, which must be enough for the `easiest` of its points.
    fn pool(&self, easiest: Requirement) -> Result<Option<usize>, PlanError> {
        let Self::BestRate { pool, .. } = *self else { return Ok(None) };
        PlanError::check_range("the pool in a figure", pool, LARGEST_POOL)?;
        match easiest.offers(Scheme::Best, Depth::Provable).filter_map(|offer| offer.workers()).min() {
            Some(needed) if needed > pool => Err(PlanError::PoolTooSmall { needed, have: pool }),
            _ => Ok(Some(pool)),
        }
    }
}

/// The family's code with the fewest workers, proved or not, if it fits the pool.
fn smallest(
    family: Scheme,
    requirement: Requirement,
    pool: usize,
    work: &mut f64,
) -> Result<Option<Point>, PlanError> {
    let Some(offer) = requirement.offers(family, Depth::Everything).next() else { return Ok(None) };
    spend(work, offer.work)?;
    let workers = offer.unproved.map(|(workers, _)| workers).or(offer.workers());
    Ok(workers.filter(|&workers| workers <= pool).map(|workers| Point {
        family,
        t: requirement.privacy.t,
        rate: requirement.partition.products() as f64 / workers as f64,
        proved: offer.unproved.is_none(),
    }))
}

/// The family's best code whose partition is at least that of `least`.
fn best(family: Scheme, least: Requirement, pool: usize, work: &mut f64) -> Result<Option<Point>, PlanError> {
    let mut contenders = contenders(family, least, pool, work)?;
    let rate = |draft: &Draft| draft.table.partition.products() as f64 / draft.workers as f64;
    contenders.sort_by(|a, b| rate(b).total_cmp(&rate(a)));
    let mut best: Option<Point> = None;
    for draft in contenders {
        if best.is_some_and(|best| best.rate >= rate(&draft)) {
            break;
        }
        let requirement = Requirement { partition: draft.table.partition, ..least };
        let point = smallest(family, requirement, pool, work)?;
        best = point.into_iter().chain(best).max_by(|a, b| a.rate.total_cmp(&b.rate));
    }
    Ok(best)
}

/// For each M and L, the family's smallest table with the largest K that fits the pool, since the
/// rate rises with K. Every family is tried on the transpose too, so K ≥ L covers the rest.
fn contenders(
    family: Scheme,
    least: Requirement,
    pool: usize,
    work: &mut f64,
) -> Result<Vec<Draft>, PlanError> {
    let Partition { k, m, l } = least.partition;
    let (least_k, least_l) = (k.max(l), k.min(l));
    let products = pool.saturating_sub(2 * least.privacy.t + least.s);
    // For each L, a K that has been too large with no larger M or L.
    let mut too_large = vec![usize::MAX; products.isqrt() + 1];
    let mut contenders = Vec::new();
    for m in m..=products {
        for l in least_l..=(products / m).isqrt() {
            too_large[l] = too_large[l].min(too_large[l - 1]);
            for k in (least_k.max(l)..too_large[l].min(products / (m * l) + 1)).rev() {
                let requirement = Requirement { partition: Partition { k, m, l }, ..least };
                let drafts = requirement.drafts(family, Depth::Everything);
                spend(work, work_of(&drafts))?;
                if drafts.first().is_some_and(|draft| draft.workers > pool) {
                    too_large[l] = if family::is_monotone(family) { k } else { usize::MAX };
                } else if let Some(draft) = drafts.into_iter().find(Draft::has_points) {
                    contenders.push(draft);
                    break;
                }
            }
        }
    }
    Ok(contenders)
}

fn spend(work: &mut f64, more: f64) -> Result<(), PlanError> {
    *work += more;
    if *work <= WORK { Ok(()) } else { Err(PlanError::FigureTooLarge) }
}
