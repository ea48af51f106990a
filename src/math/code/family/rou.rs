//! Root-of-unity codes, after Machado and Manganiello.

use super::{Formulas, Sizes, Variant};

pub(super) fn variant(sizes: Sizes) -> Variant {
    let Sizes { k, m, l, masks: [of_a, of_b], .. } = sizes;
    // The products with B's masks must wrap round to above every wanted exponent.
    let clearance = if of_a > 0 && of_b == 0 { 0 } else { (k - 1) * m + of_b };
    with_cycle(sizes, l * (k * m + of_a) + clearance)
}

pub(in crate::math::code) fn with_cycle(sizes: Sizes, q: i64) -> Variant {
    let width = sizes.k * sizes.m + sizes.masks[0];
    let formulas = Formulas {
        a: &|k, m| k * sizes.m + m,
        b: &|m, l| -m - l * width,
        r: &|t| sizes.k * sizes.m + t,
        s: &|t| -sizes.l * width - t,
        cycle: Some(q),
    };
    sizes.variant(&formulas, &[])
}
