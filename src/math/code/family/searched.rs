//! Tables that `sdmm search` found to need fewer workers than any family. They are only data: each
//! goes through the prover before it runs, like any other table.

use std::{fmt, sync::LazyLock};

use super::{Formulas, Sizes, Variant, thin};

static SHIPPED: LazyLock<Vec<Entry>> = LazyLock::new(|| Entry::read_all(include_str!("searched.txt")));

pub(super) fn variants(sizes: Sizes) -> Vec<Variant> {
    let hidden = Sizes { masks: [sizes.t; 2], ..sizes };
    let shipped =
        SHIPPED.iter().filter(|entry| entry.sizes() == hidden).map(|entry| entry.variant_for(sizes));
    // The search's tables for these sizes became `thin`, and a request that names this scheme for them still runs.
    let is_covered = |variant: &Variant| sizes.t <= 3 && variant.table.cycle <= Some(32);
    shipped.chain(thin::variant(sizes).filter(is_covered)).collect()
}

/// A cyclic table with `a = rows[k] + inner[m]` and `b = cols[l] − inner[m]`. Every table that
/// decodes has that form.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(in crate::math::code) struct Entry {
    pub q: u32,
    pub rows: Vec<u32>,
    pub inner: Vec<u32>,
    pub cols: Vec<u32>,
    pub r: Vec<u32>,
    pub s: Vec<u32>,
}

impl Entry {
    /// The entries among these lines. What follows a `#` is a comment.
    pub(in crate::math::code) fn read_all(text: &str) -> Vec<Self> {
        let read = |line: &str| {
            let numbers = |field: &str| field.split_whitespace().map(|number| number.parse().ok()).collect();
            let fields: Option<Vec<Vec<u32>>> = line.split('#').next()?.split('|').map(numbers).collect();
            let [q, rows, inner, cols, r, s] = <[_; 6]>::try_from(fields?).ok()?;
            Some(Self { q: *q.first()?, rows, inner, cols, r, s })
        };
        text.lines().filter_map(read).collect()
    }

    fn sizes(&self) -> Sizes {
        let [k, m, l, t] = [&self.rows, &self.inner, &self.cols, &self.r].map(|list| list.len() as i64);
        Sizes { k, m, l, t, masks: [t; 2] }
    }

    pub(in crate::math::code) fn variant(&self) -> Variant {
        self.variant_for(self.sizes())
    }

    fn variant_for(&self, sizes: Sizes) -> Variant {
        let at = |list: &[u32], index: i64| i64::from(list[index as usize]);
        let formulas = Formulas {
            a: &|k, m| at(&self.rows, k) + at(&self.inner, m),
            b: &|m, l| at(&self.cols, l) - at(&self.inner, m),
            r: &|t| at(&self.r, t),
            s: &|t| at(&self.s, t),
            cycle: Some(self.q.into()),
        };
        sizes.variant(&formulas, &[])
    }
}

/// Writes `q | rows | inner | cols | r | s`.
impl fmt::Display for Entry {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}", self.q)?;
        for list in [&self.rows, &self.inner, &self.cols, &self.r, &self.s] {
            f.write_str(" |")?;
            list.iter().try_for_each(|exponent| write!(f, " {exponent}"))?;
        }
        Ok(())
    }
}
