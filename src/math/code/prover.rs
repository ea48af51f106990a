//! The prover: the only way to a [`Code`].

use std::{collections::HashSet, fmt, ops::ControlFlow};

use super::{
    Decoder, Partition, Side,
    privacy::Privacy,
    support::{span, survives_transform},
    table::Table,
};
use crate::math::field::{Field, Modulus, linalg::dependent_sets};

/// The most sets of workers that one proof examines.
pub(super) const BUDGET: u64 = 20_000_000;

/// How a code is shown to be private, which is that every T × T minor of each hidden side's mask
/// matrix is non-zero.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) enum Proof {
    /// The mask exponents have a common step d, so each minor is a Vandermonde determinant in x^d.
    Progression,
    /// Every minor is computed.
    Exhaustive,
}

impl Proof {
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Progression => "progression",
            Self::Exhaustive => "exhaustive",
        }
    }

    /// The proof that this table calls for on `workers` points, unless it is past the budget.
    pub(super) fn of(table: &Table, workers: usize) -> Option<Self> {
        if table.mask_steps().iter().all(Option::is_some) {
            return Some(Self::Progression);
        }
        (mask_sets(table, workers) <= BUDGET as f64).then_some(Self::Exhaustive)
    }
}

/// The sets that an exhaustive proof of this table's privacy examines.
pub(super) fn mask_sets(table: &Table, workers: usize) -> f64 {
    coalitions(workers, table.r.len().max(table.s.len()))
}

/// The sets of `t` among these workers. A proof reaches them through the smaller sets, so where those of
/// some size are more, it is their count.
pub(super) fn coalitions(workers: usize, t: usize) -> f64 {
    binomial(workers, t.min(workers / 2))
}

pub(super) fn binomial(n: usize, k: usize) -> f64 {
    let Some(rest) = n.checked_sub(k) else { return 0.0 };
    (0..k.min(rest)).fold(1.0, |count, i| count * (n - i) as f64 / (i + 1) as f64)
}

/// Why the prover refused.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Flaw {
    /// A wanted exponent does not receive exactly its own products.
    Table,
    /// The points are not distinct, non-zero and, for a cyclic table, roots of unity.
    Points,
    /// A side has the wrong number of masks, or some T workers could cancel them, or there are too many
    /// sets of T to rule that out.
    Privacy,
    /// Some set of stragglers would prevent decoding.
    Decoding,
}

/// What it takes to show that every set of stragglers leaves enough evaluations of a polynomial.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct Redundancy {
    pub evaluations: usize,
    pub terms: usize,
    /// The terms that it would have without gaps.
    span: usize,
}

impl Redundancy {
    /// That of h over the workers, and that of its mod-M transform over the whole hypernodes.
    pub(super) fn of(support: &[u64], cycle: Option<u64>, workers: usize, hypernode: usize) -> [Self; 2] {
        let kept: Vec<_> = support.iter().copied().filter(|&e| survives_transform(e, hypernode)).collect();
        [
            Self { evaluations: workers, terms: support.len(), span: span(support, 1, cycle) },
            Self { evaluations: workers / hypernode, terms: kept.len(), span: span(&kept, hypernode, None) },
        ]
    }

    /// The sets to examine for this many losses: none where the Reed–Solomon property settles it.
    /// `None` where too few evaluations would remain, or the sets are past the budget.
    pub(super) fn sets(self, losses: usize) -> Option<u64> {
        let left = self.evaluations.checked_sub(losses).filter(|&left| left >= self.terms)?;
        if left >= self.span {
            return Some(0);
        }
        (1..=losses).try_fold(0, |sets: u64, size| {
            Some(sets.saturating_add(binomial(self.evaluations, size) as u64)).filter(|&sets| sets <= BUDGET)
        })
    }
}

/// A table and evaluation points, proved to be private and to decode.
pub(crate) struct Code<F: Field = Modulus> {
    field: F,
    table: Table,
    privacy: Privacy,
    points: Vec<F::Element>,
    hypernode: usize,
    losses: usize,
    /// For f and for g, for each point, the power of it that each block and then each mask takes.
    generators: [Vec<Vec<F::Element>>; 2],
    /// A decoder that has seen no answer.
    decoder: Decoder<F>,
}

impl<F: Field> Code<F> {
    /// Proves that any T of the points learn nothing of a side that `privacy` hides, and
    /// that the product survives the loss of any `losses`. Points may come in runs of `hypernode`.
    pub(super) fn prove(
        field: F,
        table: &Table,
        privacy: Privacy,
        points: &[F::Element],
        hypernode: usize,
        losses: usize,
    ) -> Result<Self, Flaw> {
        if table.masks() != privacy.masks() {
            return Err(Flaw::Privacy);
        }
        if !table.decodes() {
            return Err(Flaw::Table);
        }
        let is_allowed = |&x: &F::Element| table.cycle.is_none_or(|q| field.pow(x, q) == field.one());
        if !are_distinct_units(&field, points, 1) || !points.iter().all(is_allowed) {
            return Err(Flaw::Points);
        }
        let hides = |(masks, step): (&Vec<u64>, Option<u64>)| match step {
            Some(step) => are_distinct_units(&field, points, step),
            None => {
                let rows = powers(&field, points, masks);
                dependent_sets(&field, &rows, masks.len(), |_| ControlFlow::Break(())).is_continue()
            }
        };
        let mut sides = [&table.r, &table.s].into_iter().zip(table.mask_steps());
        if Proof::of(table, points.len()).is_none() || !sides.all(hides) {
            return Err(Flaw::Privacy);
        }

        let support: Vec<_> = table.support().iter().collect();
        let decoder = Decoder::for_polynomial(field.clone(), points, hypernode, &support, &table.wanted())
            .ok_or(Flaw::Decoding)?;
        let [of_workers, of_hypernodes] = Redundancy::of(&support, table.cycle, points.len(), hypernode);
        // Each lost worker spoils at most one hypernode, so either argument is enough.
        let mut arguments = [
            of_hypernodes.sets(losses).zip(decoder.of_hypernodes()),
            of_workers.sets(losses).zip(Some(decoder.of_workers())),
        ];
        arguments.sort_by_key(|argument| argument.map(|(sets, _)| sets));
        if !arguments.iter().flatten().any(|(sets, level)| *sets == 0 || level.survives_any(&field, losses)) {
            return Err(Flaw::Decoding);
        }
        let generators = [table.f(), table.g()].map(|exponents| powers(&field, points, &exponents));
        Ok(Self {
            field,
            table: table.clone(),
            privacy,
            points: points.to_vec(),
            hypernode,
            losses,
            generators,
            decoder,
        })
    }

    /// N. The points are numbered from 0.
    pub(crate) fn workers(&self) -> usize {
        self.generators[0].len()
    }

    pub(crate) fn partition(&self) -> Partition {
        self.table.partition
    }

    /// The masks that this side takes: T, or none if it is public.
    pub(crate) fn masks(&self, side: Side) -> usize {
        self.table.masks()[side as usize]
    }

    /// Whether the answers of these points determine the product.
    pub(crate) fn decodes(&self, points: &[usize]) -> bool {
        let mut answered = vec![false; self.workers()];
        points.iter().for_each(|&point| answered[point] = true);
        self.survives(&Vec::from_iter((0..self.workers()).filter(|&point| !answered[point])))
    }

    /// Whether the product can do without the answers of these distinct points.
    pub(super) fn survives(&self, lost: &[usize]) -> bool {
        self.decoder.of_workers().survives(&self.field, lost)
    }

    pub(super) fn table(&self) -> &Table {
        &self.table
    }

    pub(super) fn privacy(&self) -> Privacy {
        self.privacy
    }

    pub(super) fn points(&self) -> &[F::Element] {
        &self.points
    }

    pub(super) fn hypernode(&self) -> usize {
        self.hypernode
    }

    /// The stragglers that it is proved to outlast.
    pub(crate) fn losses(&self) -> usize {
        self.losses
    }

    /// The weight of each block, and then of each mask, in one side of the share for `point`.
    pub(super) fn generator(&self, side: Side, point: usize) -> &[F::Element] {
        &self.generators[side as usize][point]
    }

    pub(super) fn decoder(&self) -> &Decoder<F> {
        &self.decoder
    }
}

impl Code {
    pub(crate) fn prime(&self) -> Modulus {
        self.field
    }

    /// The code that gives Aᵀ·B from this one's shares of A, if the prover accepts it.
    pub(crate) fn for_transpose(&self) -> Option<Self> {
        Self::prove(self.field, &self.table.for_transpose()?, self.privacy, &self.points, 1, self.losses).ok()
    }
}

impl<F: Field> fmt::Debug for Code<F> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Code({} with T = {} on {} workers)", self.table.partition, self.privacy.t, self.workers())
    }
}

/// Whether no point is zero and no two have the same `step`-th power.
fn are_distinct_units<F: Field>(field: &F, points: &[F::Element], step: u64) -> bool {
    let mut seen = HashSet::new();
    points.iter().all(|&x| x != field.zero() && seen.insert(field.pow(x, step)))
}

fn powers<F: Field>(field: &F, points: &[F::Element], exponents: &[u64]) -> Vec<Vec<F::Element>> {
    points.iter().map(|&x| exponents.iter().map(|&exponent| field.pow(x, exponent)).collect()).collect()
}
