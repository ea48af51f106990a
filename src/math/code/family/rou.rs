//! Root-of-unity codes, after Machado and Manganiello.

use super::{Formulas, Sizes, Variant};

pub(super) fn variant(sizes: Sizes) -> Variant {
    let Sizes { k, m, l, t } = sizes;
    with_cycle(sizes, (l + 1) * (k * m + t) - m)
}

pub(in crate::math::code) fn with_cycle(sizes: Sizes, q: i64) -> Variant {
    let width = sizes.k * sizes.m + sizes.t;
    let formulas = Formulas {
        a: &|k, m| k * sizes.m + m,
        b: &|m, l| -m - l * width,
        r: &|t| sizes.k * sizes.m + t,
        s: &|t| -sizes.l * width - t,
        cycle: Some(q),
    };
    sizes.variant(&formulas, &[])
}
