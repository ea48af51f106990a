//! Generalised GASP codes: the masks of A come in runs of r, which lets their products overlap.

use super::{Formulas, Sizes, Variant, gap, on_grid};

pub(super) fn variants(sizes: Sizes, gaps: bool) -> Vec<Variant> {
    let longest = (sizes.k * sizes.m).min(sizes.masks[0]).max(1);
    let runs = (1..=longest).filter(|&run| gaps || run == 1 || run == longest);
    runs.map(|run| with_run(sizes, run)).collect()
}

pub(in crate::math::code) fn with_run(sizes: Sizes, run: i64) -> Variant {
    let Sizes { k, m, l, .. } = sizes;
    let (a, b) = on_grid(m, 1, |column| column * k * m);
    let (r, s) = (|t| k * m * l + gap(t, k * m, run), |t| k * m * l + t);
    sizes.variant(&Formulas { a: &a, b: &b, r: &r, s: &s, cycle: None }, &[("r", run)])
}
