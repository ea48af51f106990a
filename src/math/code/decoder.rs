//! Says when the answers determine the product, and with what weights.

use std::{ops::ControlFlow, sync::Arc};

use super::{Code, support::survives_transform};
use crate::math::field::{
    Field, Modulus,
    linalg::{dependent_sets, pivot, reduce_rows},
    primes::has_order,
};

/// An elimination that takes the evaluations of a polynomial one at a time.
///
/// It works on the dual side, where an arrival costs at most one pivot. A parity check is a
/// combination of the evaluations that is zero for every polynomial with the support, so adding one
/// to the weights of a coefficient keeps them right. Each check is spent on clearing one missing
/// evaluation from all other rows, and moves on when that one arrives.
#[derive(Clone)]
pub(super) struct Elimination<F: Field> {
    /// The parity checks, then the weights of each wanted coefficient, with a column for each point.
    rows: Vec<Vec<F::Element>>,
    /// The missing point that each check clears. A check without one is zero on all missing points.
    clears: Vec<Option<usize>>,
    missing: Vec<bool>,
}

impl<F: Field> Elimination<F> {
    /// `None` if all the points together do not determine the wanted coefficients.
    fn new(field: &F, points: &[F::Element], support: &[u64], wanted: &[u64]) -> Option<Self> {
        let (n, zero, one) = (points.len(), field.zero(), field.one());
        let (mut powers, mut reached) = (vec![one; n], 0);
        let equation = |&exponent: &u64| {
            for (power, &x) in powers.iter_mut().zip(points) {
                *power = field.mul(*power, field.pow(x, exponent - reached));
            }
            reached = exponent;
            powers
                .iter()
                .copied()
                .chain(wanted.iter().map(|&w| if w == exponent { one } else { zero }))
                .collect()
        };
        let mut system: Vec<Vec<_>> = support.iter().map(equation).collect();
        let pivots = reduce_rows(field, &mut system, n);
        if system.iter().zip(&pivots).any(|(row, at)| at.is_none() && row.iter().any(|&x| x != zero)) {
            return None;
        }
        // A column of the reduced system, as a combination of the pivot columns.
        let combination = |column: usize| {
            let mut weights = vec![zero; n];
            for (row, at) in system.iter().zip(&pivots).filter_map(|(row, &at)| Some((row, at?))) {
                weights[at] = row[column];
            }
            weights
        };
        let check = |&point: &usize| {
            let mut row: Vec<_> = combination(point).into_iter().map(|x| field.sub(zero, x)).collect();
            row[point] = one;
            row
        };
        let spare: Vec<_> = (0..n).filter(|&point| !pivots.contains(&Some(point))).collect();
        let rows = spare.iter().map(check).chain((n..n + wanted.len()).map(combination)).collect();
        Some(Self { rows, clears: spare.into_iter().map(Some).collect(), missing: vec![true; n] })
    }

    fn add(&mut self, field: &F, point: usize) {
        self.missing[point] = false;
        let Some(check) = self.clears.iter().position(|&cleared| cleared == Some(point)) else { return };
        // Answers tend to come in order, so the last point stays missing longest.
        let next = self.missing_points().rfind(|&other| self.rows[check][other] != field.zero());
        self.clears[check] = next;
        if let Some(next) = next {
            pivot(field, &mut self.rows, check, next);
        }
    }

    fn missing_points(&self) -> impl DoubleEndedIterator<Item = usize> {
        (0..self.missing.len()).filter(|&point| self.missing[point])
    }

    /// The weights of each wanted coefficient, once they need no missing point.
    fn weights(&self, field: &F) -> Option<&[Vec<F::Element>]> {
        let weights = &self.rows[self.clears.len()..];
        let is_unused = |point: usize| weights.iter().all(|row| row[point] == field.zero());
        self.missing_points().all(is_unused).then_some(weights)
    }

    /// The span test: whether the points other than `lost` determine the wanted coefficients.
    pub(super) fn survives(&self, field: &F, lost: &[usize]) -> bool {
        let on_lost = |row: &Vec<F::Element>| lost.iter().map(|&point| row[point]).collect::<Vec<_>>();
        let (checks, weights) = self.rows.split_at(self.clears.len());
        let mut checks: Vec<_> = checks.iter().map(on_lost).collect();
        let pivots = reduce_rows(field, &mut checks, lost.len());
        let (pivots, basis): (Vec<_>, Vec<_>) =
            pivots.iter().zip(&checks).filter_map(|(&at, row)| Some((at?, row.as_slice()))).unzip();
        let mut nearest = vec![field.zero(); lost.len()];
        pivots.len() == lost.len()
            || weights.iter().map(on_lost).all(|row| {
                field.combine(&Vec::from_iter(pivots.iter().map(|&at| row[at])), &basis, &mut nearest);
                nearest == row
            })
    }

    /// Whether every set of `losses` points passes the span test. Only sets on which the parity
    /// checks are dependent can fail it, and a dependence that does no harm changes nothing.
    pub(super) fn survives_any(&self, field: &F, losses: usize) -> bool {
        let checks = &self.rows[..self.clears.len()];
        let columns: Vec<Vec<_>> =
            (0..self.missing.len()).map(|point| checks.iter().map(|row| row[point]).collect()).collect();
        let test = |lost: &[usize]| match self.survives(field, lost) {
            true => ControlFlow::Continue(()),
            false => ControlFlow::Break(()),
        };
        dependent_sets(field, &columns, losses, test).is_continue()
    }
}

/// Decoding from whole hypernodes. Each has the M points ζ^m·a, and the mod-M transform of their
/// answers is the value at a of the terms of h whose exponent is M − 1 modulo M.
#[derive(Clone)]
struct Hypernodes<F: Field> {
    /// ζ^m / M.
    transform: Vec<F::Element>,
    elimination: Elimination<F>,
}

impl<F: Field> Hypernodes<F> {
    /// `None` unless the points come in hypernodes of `size` and the whole ones decode.
    fn new(field: &F, points: &[F::Element], size: usize, support: &[u64], wanted: &[u64]) -> Option<Self> {
        let first = points.get(..size).filter(|first| size > 1 && first[0] != field.zero())?;
        let zeta = field.mul(first[1], field.inv(first[0]));
        let is_hypernode = |xs: &[F::Element]| xs.windows(2).all(|pair| field.mul(pair[0], zeta) == pair[1]);
        let applies = has_order(field, zeta, size as u64)
            && points.chunks_exact(size).all(is_hypernode)
            && wanted.iter().all(|&exponent| survives_transform(exponent, size));
        if !applies {
            return None;
        }
        let bases: Vec<_> = points.chunks_exact(size).map(|xs| xs[0]).collect();
        let kept: Vec<_> = support.iter().copied().filter(|&e| survives_transform(e, size)).collect();
        let scale = field.inv((0..size).fold(field.zero(), |sum, _| field.add(sum, field.one())));
        Some(Self {
            transform: (0..size as u64).map(|m| field.mul(scale, field.pow(zeta, m))).collect(),
            elimination: Elimination::new(field, &bases, &kept, wanted)?,
        })
    }
}

/// Follows the answers to one masking as they arrive. It sees points, never entries.
#[derive(Clone)]
pub(crate) struct Decoder<F: Field = Modulus> {
    field: F,
    workers: Elimination<F>,
    hypernodes: Option<Hypernodes<F>>,
}

impl<F: Field> Decoder<F> {
    pub(crate) fn new(code: Arc<Code<F>>) -> Self {
        code.decoder().clone()
    }

    /// A decoder for the `wanted` coefficients of any polynomial with this ascending support, or
    /// `None` if the points cannot give them.
    pub(super) fn for_polynomial(
        field: F,
        points: &[F::Element],
        hypernode: usize,
        support: &[u64],
        wanted: &[u64],
    ) -> Option<Self> {
        let workers = Elimination::new(&field, points, support, wanted)?;
        let hypernodes = Hypernodes::new(&field, points, hypernode, support, wanted);
        Some(Self { field, workers, hypernodes })
    }

    /// Notes that `point` has answered. True once the answers so far determine the product.
    pub(crate) fn add(&mut self, point: usize) -> bool {
        self.workers.add(&self.field, point);
        if let Some(Hypernodes { transform, elimination }) = &mut self.hypernodes {
            let hypernode = point / transform.len();
            let members = self.workers.missing.chunks_exact(transform.len()).nth(hypernode);
            if members.is_some_and(|missing| !missing.contains(&true)) {
                elimination.add(&self.field, hypernode);
            }
        }
        self.workers.weights(&self.field).is_some()
    }

    /// How to combine the answers so far, once they determine the product.
    pub(crate) fn weights(&self) -> Option<Weights<F>> {
        let field = &self.field;
        // With one block to decode, the transform would be a second pass that saves nothing.
        let transformed = self.hypernodes.as_ref().and_then(|Hypernodes { transform, elimination }| {
            let rows = elimination.weights(field).filter(|rows| rows.len() > 1)?;
            Some(Weights::new(field, transform.clone(), rows))
        });
        transformed.or_else(|| Some(Weights::new(field, vec![field.one()], self.workers.weights(field)?)))
    }

    /// The weights for all the answers, if no other combination of them gives the product.
    pub(super) fn only_weights(&self) -> Option<Weights<F>> {
        let Self { field, workers, .. } = self;
        workers.clears.is_empty().then(|| Weights::new(field, vec![field.one()], &workers.rows))
    }

    pub(super) fn of_workers(&self) -> &Elimination<F> {
        &self.workers
    }

    pub(super) fn of_hypernodes(&self) -> Option<&Elimination<F>> {
        self.hypernodes.as_ref().map(|hypernodes| &hypernodes.elimination)
    }
}

/// The combination of answers that gives each block of the product.
#[derive(Clone)]
pub(crate) struct Weights<F: Field = Modulus> {
    /// Combines the answers of a group of consecutive points: a hypernode, or one worker.
    pub(super) transform: Vec<F::Element>,
    /// The points of each group with a weight that is not zero, group after group.
    points: Vec<usize>,
    /// For block (k, l), at `kL + l`, the weight of each of those groups.
    pub(super) blocks: Vec<Vec<F::Element>>,
}

impl<F: Field> Weights<F> {
    fn new(field: &F, transform: Vec<F::Element>, rows: &[Vec<F::Element>]) -> Self {
        let is_used = |&group: &usize| rows.iter().any(|row| row[group] != field.zero());
        let groups: Vec<_> = (0..rows[0].len()).filter(is_used).collect();
        let size = transform.len();
        Self {
            transform,
            points: groups.iter().flat_map(|group| group * size..(group + 1) * size).collect(),
            blocks: rows.iter().map(|row| groups.iter().map(|&group| row[group]).collect()).collect(),
        }
    }

    /// The points whose answers go into the product, in ascending order.
    pub(crate) fn points(&self) -> &[usize] {
        &self.points
    }
}
