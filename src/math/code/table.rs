//! A code's exponents.

use super::{Partition, support::Support};

/// The exponents of a code that runs are below this, which bounds the memory for checking a stored one.
pub(super) const EXPONENT_LIMIT: u64 = 1 << 24;

/// The exponents of `f = Σ A[k][m]·x^a + Σ R[t]·x^r` and `g = Σ B[m][l]·x^b + Σ S[t]·x^s`, where
/// R and S are the masks. A worker gets f and g at its point, and answers with their product h.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) struct Table {
    pub partition: Partition,
    /// The exponent of `A[k][m]` is at `kM + m`.
    pub a: Vec<u64>,
    /// The exponent of `B[m][l]` is at `lM + m`.
    pub b: Vec<u64>,
    pub r: Vec<u64>,
    pub s: Vec<u64>,
    /// q, where exponents add modulo q because every point is a q-th root of unity.
    pub cycle: Option<u64>,
}

/// A table as a family writes it: `a(k, m)`, `b(m, l)`, `r(t)` and `s(t)`, which may be negative
/// where there is a `cycle`.
pub(super) struct Formulas<'a> {
    pub a: &'a dyn Fn(i64, i64) -> i64,
    pub b: &'a dyn Fn(i64, i64) -> i64,
    pub r: &'a dyn Fn(i64) -> i64,
    pub s: &'a dyn Fn(i64) -> i64,
    pub cycle: Option<i64>,
}

impl Table {
    pub(super) fn new(partition: Partition, masks: [i64; 2], formulas: &Formulas<'_>) -> Self {
        let reduce = |exponent: i64| {
            let reduced = formulas.cycle.map_or(exponent, |q| exponent.rem_euclid(q));
            u64::try_from(reduced).expect("only a cyclic table has negative exponents")
        };
        let blocks = |outer: usize, exponent: &dyn Fn(i64, i64) -> i64| {
            let indices = (0..outer as i64).flat_map(|i| (0..partition.m as i64).map(move |m| (i, m)));
            let mut exponents = Vec::with_capacity(outer * partition.m);
            indices.for_each(|(i, m)| exponents.push(reduce(exponent(i, m))));
            exponents
        };
        Self {
            partition,
            a: blocks(partition.k, formulas.a),
            b: blocks(partition.l, &|l, m| (formulas.b)(m, l)),
            r: (0..masks[0]).map(formulas.r).map(reduce).collect(),
            s: (0..masks[1]).map(formulas.s).map(reduce).collect(),
            cycle: formulas.cycle.map(i64::unsigned_abs),
        }
    }

    /// The same code, read as one for BᵀAᵀ. The sides change roles, and no entry has to move.
    pub(super) fn transposed(self) -> Self {
        let Self { partition, a, b, r, s, cycle } = self;
        Self { partition: partition.transposed(), a: b, b: a, r: s, s: r, cycle }
    }

    /// A table for Aᵀ·B with the same f, if there is one. A's K blocks then lie along the inner dimension, and g
    /// has B's in the opposite order, so that the product is the coefficient of x^(K − 1).
    pub(super) fn for_transpose(&self) -> Option<Self> {
        let Partition { k, m: 1, l: 1 } = self.partition else { return None };
        if k == 1 {
            return Some(self.clone());
        }
        let has_no_gap = self.cycle.is_none() && self.f().into_iter().eq(0..(k + self.r.len()) as u64);
        has_no_gap.then(|| Self {
            partition: Partition { k: 1, m: k, l: 1 },
            b: (0..k as u64).rev().collect(),
            s: (k as u64..).take(self.s.len()).collect(),
            ..self.clone()
        })
    }

    /// The exponents of f: blocks, then masks.
    pub(super) fn f(&self) -> Vec<u64> {
        [&self.a[..], &self.r].concat()
    }

    /// The exponents of g: blocks, then masks.
    pub(super) fn g(&self) -> Vec<u64> {
        [&self.b[..], &self.s].concat()
    }

    /// The masks of f, and those of g.
    pub(super) fn masks(&self) -> [usize; 2] {
        [self.r.len(), self.s.len()]
    }

    /// The terms of f and g together.
    pub(super) fn len(&self) -> usize {
        self.a.len() + self.b.len() + self.r.len() + self.s.len()
    }

    /// About the nanoseconds to build this table and to count the `terms` of its h.
    pub(super) fn counting_work(&self, terms: usize) -> f64 {
        let runs = [&self.a, &self.r].map(|exponents| exponents.chunk_by(|a, b| a + 1 == *b).count());
        let shifted_words = (runs[0] + runs[1] + 8) as f64 * self.ceiling() as f64 / 64.0;
        400.0 + 8.0 * self.len() as f64 + 6.0 * terms as f64 + shifted_words
    }

    /// About the nanoseconds of [`Self::decodes`].
    pub(super) fn checking_work(&self) -> f64 {
        let Partition { k, l, .. } = self.partition;
        2.0 * (k * l * (self.a.len() + self.r.len())) as f64 + self.ceiling() as f64
    }

    /// Every exponent of f and g, and the cycle, is at most this.
    pub(super) fn ceiling(&self) -> u64 {
        let exponents = [&self.a, &self.b, &self.r, &self.s].into_iter().flatten();
        self.cycle.unwrap_or_else(|| exponents.max().map_or(0, |highest| highest + 1))
    }

    pub(super) fn support(&self) -> Support {
        Support::of_product(self.f(), &self.g(), self.cycle)
    }

    /// The exponent at which h holds block (k, l) of the product, at `kL + l`.
    pub(super) fn wanted(&self) -> Vec<u64> {
        self.block_pairs().map(|(a, b)| self.sum(a[0], b[0])).collect()
    }

    /// Whether each wanted exponent receives its own M products and nothing else.
    pub(super) fn decodes(&self) -> bool {
        let (f, g) = (self.f(), self.g());
        let mut terms_of_g = vec![0; g.iter().max().map_or(0, |&highest| highest as usize + 1)];
        g.iter().for_each(|&exponent| terms_of_g[exponent as usize] += 1);
        self.block_pairs().all(|(a, b)| {
            let wanted = self.sum(a[0], b[0]);
            let partners = f.iter().filter_map(|&e| terms_of_g.get(self.difference(wanted, e)? as usize));
            partners.sum::<usize>() == a.len() && a.iter().zip(b).all(|(&a, &b)| self.sum(a, b) == wanted)
        })
    }

    /// For each side, the common step of its mask exponents if they have one.
    pub(super) fn mask_steps(&self) -> [Option<u64>; 2] {
        [&self.r, &self.s].map(|masks| {
            let mut steps = masks.windows(2).map(|pair| self.difference(pair[1], pair[0]));
            let first = steps.next().unwrap_or(Some(1))?;
            steps.all(|step| step == Some(first)).then_some(first)
        })
    }

    fn block_pairs(&self) -> impl Iterator<Item = (&[u64], &[u64])> {
        let m = self.partition.m;
        self.a.chunks(m).flat_map(move |a| self.b.chunks(m).map(move |b| (a, b)))
    }

    fn sum(&self, a: u64, b: u64) -> u64 {
        self.cycle.map_or(a + b, |q| (a + b) % q)
    }

    fn difference(&self, a: u64, b: u64) -> Option<u64> {
        a.checked_sub(b).or_else(|| Some(a + self.cycle? - b))
    }
}
