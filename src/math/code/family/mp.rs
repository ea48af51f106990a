//! Modular polynomial codes. Every wanted exponent is M − 1 modulo M, so the mod-M transform of a
//! hypernode's answers keeps them and removes most of the rest.

use super::{Formulas, Sizes, Variant, on_grid};

pub(super) fn variant(sizes: Sizes) -> Variant {
    let Sizes { k, m, l, .. } = sizes;
    let (a, b) = on_grid(m, 1, |column| column * k * m);
    let mask = |t| k * m * l + t;
    sizes.variant(&Formulas { a: &a, b: &b, r: &mask, s: &mask, cycle: None }, &[])
}
