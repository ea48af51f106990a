//! Cyclic codes for partitions with L = 1, which is how a hosted matrix is cut. They were generalised from the
//! tables that `sdmm search` found.

use super::{Formulas, Sizes, Variant};

pub(super) fn variant(sizes: Sizes) -> Option<Variant> {
    let Sizes { k: rows, m: parts, l: 1, t, .. } = sizes else { return None };
    let formulas = Formulas {
        a: &|k, m| k + m * rows,
        b: &|m, _| -m * rows,
        r: &|t| rows * parts + t,
        s: &|t| rows + t,
        cycle: Some(rows * parts + rows + 2 * t - 1),
    };
    Some(sizes.variant(&formulas, &[]))
}
