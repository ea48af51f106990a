//! Codes after Byrne, Gnilke and Kliewer: masks sit at the multiples of M + 2, between the blocks.

use super::{Formulas, Sizes, Variant};

pub(super) fn variant(sizes: Sizes) -> Variant {
    let step = sizes.m + 2;
    let formulas = Formulas {
        a: &|k, m| k * step + m + 1,
        b: &|m, l| l * sizes.k * step + sizes.m - m,
        r: &|t| t * step,
        s: &|t| t * step,
        cycle: None,
    };
    sizes.variant(&formulas, &[])
}
