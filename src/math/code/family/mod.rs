//! The families. Each yields exponent tables, and leaves counting and proving to the rest.

mod bgk;
mod cat;
mod dft;
pub(super) mod dog;
pub(super) mod ggasp;
mod grid_cat;
mod mp;
pub(super) mod rou;
pub(super) mod searched;
mod thin;

use super::{
    Partition, Scheme,
    privacy::Privacy,
    table::{Formulas, Table},
};

/// One choice of a family's parameters.
pub(super) struct Variant {
    pub table: Table,
    pub parameters: Vec<(&'static str, u64)>,
}

/// The sizes that a family builds for, in the signed arithmetic of its formulas.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Sizes {
    k: i64,
    m: i64,
    l: i64,
    t: i64,
    /// The masks of A and of B: T, or none on a public side. Leaving masks out never spoils a table, so
    /// a family looks at these only where it can do better.
    masks: [i64; 2],
}

impl Sizes {
    pub(super) fn new(partition: Partition, privacy: Privacy) -> Self {
        let [k, m, l, t] = [partition.k, partition.m, partition.l, privacy.t].map(|size| size as i64);
        Self { k, m, l, t, masks: privacy.masks().map(|masks| masks as i64) }
    }

    fn variant(self, formulas: &Formulas<'_>, parameters: &[(&'static str, i64)]) -> Variant {
        let partition = Partition { k: self.k as usize, m: self.m as usize, l: self.l as usize };
        let parameters = parameters.iter().copied().chain(formulas.cycle.map(|q| ("q", q)));
        Variant {
            table: Table::new(partition, self.masks, formulas),
            parameters: parameters.map(|(name, value)| (name, value.unsigned_abs())).collect(),
        }
    }
}

/// The family's tables for these sizes; none where it does not apply. Without `gaps` it may leave
/// out those whose masks are not in progression.
pub(super) fn variants(family: Scheme, sizes: Sizes, gaps: bool) -> Vec<Variant> {
    match family {
        Scheme::Auto | Scheme::Best => Vec::new(),
        Scheme::Mp => vec![mp::variant(sizes)],
        Scheme::Ggasp => ggasp::variants(sizes, gaps),
        Scheme::Dft => Vec::from_iter(dft::variant(sizes)),
        Scheme::Rou => vec![rou::variant(sizes)],
        Scheme::Bgk => vec![bgk::variant(sizes)],
        Scheme::Dog => dog::variants(sizes, gaps),
        Scheme::Cat => Vec::from_iter(cat::variant(sizes)),
        Scheme::GridCat => Vec::from_iter(grid_cat::variant(sizes)),
        Scheme::Thin => Vec::from_iter(thin::variant(sizes)),
        Scheme::Searched => searched::variants(sizes),
    }
}

/// Whether a finer partition never needs fewer workers, which lets a search stop early.
pub(super) fn is_monotone(family: Scheme) -> bool {
    !matches!(family, Scheme::GridCat | Scheme::Thin | Scheme::Searched)
}

/// About the nanoseconds that the family spent on the way to this table.
pub(super) fn finding_work(family: Scheme, table: &Table) -> f64 {
    let Partition { k, m, l } = table.partition;
    let cycle = table.cycle.unwrap_or(0) as usize;
    match family {
        Scheme::Cat => 2.0 * cycle as f64,
        // It builds a table for each lower height, and all of those fail early.
        Scheme::GridCat => {
            let heights = (cycle + 1) / (k * (m + 1)) - l;
            heights as f64 * (100.0 + 4.0 * table.len() as f64 + cycle as f64 / 32.0) + table.checking_work()
        }
        _ => 0.0,
    }
}

/// Why the family has no table for some sizes.
pub(super) fn condition(family: Scheme) -> &'static str {
    match family {
        Scheme::Dft => "it needs K = L = 1",
        Scheme::Thin => "it needs K = 1 or L = 1",
        Scheme::Cat => "it needs T ≥ 2, and either KM and L, or K and ML, to be at least T",
        _ => "it has no table for this partition and T",
    }
}

/// The `t`-th exponent when runs of `run` consecutive ones start every `period`.
fn gap(t: i64, period: i64, run: i64) -> i64 {
    t / run * period + t % run
}

/// Extends a code for (KM, 1, L), whose `A[i]` is at `i·step` and `B[l]` at `beta(l)`, to the grid:
/// returns `a(k, m)` and `b(m, l)`. Its masks and its cycle stay as they are.
fn on_grid(
    parts: i64,
    step: i64,
    beta: impl Fn(i64) -> i64,
) -> (impl Fn(i64, i64) -> i64, impl Fn(i64, i64) -> i64) {
    (move |k, m| (k * parts + m) * step, move |m, l| beta(l) + (parts - 1 - m) * step)
}
