//! Discrete Fourier transform codes (Mital, Ling and Gündüz): the product is the mean of the answers.

use super::{Formulas, Sizes, Variant};

pub(super) fn variant(sizes: Sizes) -> Option<Variant> {
    let Sizes { k: 1, m: parts, l: 1, masks: [of_a, of_b], .. } = sizes else { return None };
    let formulas = Formulas {
        a: &|_, m| m,
        b: &|m, _| -m,
        r: &|t| parts + t,
        s: &|t| -(parts + of_a + t),
        cycle: Some(parts + of_a + of_b),
    };
    Some(sizes.variant(&formulas, &[]))
}
