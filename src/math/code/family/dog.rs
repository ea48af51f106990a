//! DOG codes, after Hofmeister and co-authors: the masks of both sides come in runs, of r and of s.

use super::{Formulas, Sizes, Variant, gap, on_grid};

pub(super) fn variants(sizes: Sizes, gaps: bool) -> Vec<Variant> {
    // Of the lengths that cut the T masks into equally many runs, the shortest overlaps most.
    let runs_of = move |length: i64| (sizes.t + length - 1) / length;
    let is_tried = move |&length: &i64| length == 1 || gaps && runs_of(length) < runs_of(length - 1);
    let runs = move |longest: i64| (1..longest).filter(is_tried).chain([longest]);
    let [of_a, of_b] = sizes.masks;
    let pairs = runs(of_a).flat_map(|r| runs(of_b.min(sizes.k * sizes.m + r)).map(move |s| (r, s)));
    pairs.map(|(r, s)| with_runs(sizes, r, s)).collect()
}

pub(in crate::math::code) fn with_runs(sizes: Sizes, run_of_a: i64, run_of_b: i64) -> Variant {
    let blocks = sizes.k * sizes.m;
    let width = blocks + run_of_a;
    let (a, b) = on_grid(sizes.m, 1, |l| l * width);
    let r = |t| blocks + gap(t, width, run_of_a);
    let s = |t| width * (sizes.l - 1) + blocks + gap(t, width, run_of_b);
    sizes.variant(&Formulas { a: &a, b: &b, r: &r, s: &s, cycle: None }, &[("r", run_of_a), ("s", run_of_b)])
}
