//! Cyclic-addition tables made for the grid partition, after Hofmeister and co-authors.

use super::{Formulas, Sizes, Variant};

pub(super) fn variant(sizes: Sizes) -> Option<Variant> {
    let heights = sizes.l + 1..=sizes.l + 2 * sizes.t + 2;
    heights.map(|z| with_height(sizes, z)).find(|variant| variant.table.decodes())
}

fn with_height(sizes: Sizes, z: i64) -> Variant {
    let x = sizes.m + 1;
    let y = z * x;
    let formulas = Formulas {
        a: &|k, m| k * y + m,
        b: &|m, l| l * x + sizes.m - 1 - m,
        r: &|t| t * x - 1,
        s: &|t| sizes.l * x + t * y,
        cycle: Some(sizes.k * y - 1),
    };
    sizes.variant(&formulas, &[("z", z)])
}
