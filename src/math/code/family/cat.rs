//! Cyclic-addition tables, after Hofmeister and co-authors.

use super::{Formulas, Sizes, Variant, on_grid};
use crate::math::field::primes::gcd;

pub(super) fn variant(sizes: Sizes) -> Option<Variant> {
    let (blocks, overlap) = (sizes.k * sizes.m, sizes.t - 1);
    if sizes.t < 2 || blocks.min(sizes.l) < sizes.t {
        return None;
    }
    let coprime_above = |n: i64| (n + 1..).find(|n| gcd(n.unsigned_abs(), overlap.unsigned_abs()) == 1);
    let (height, width) = (coprime_above(blocks)?, coprime_above(sizes.l)?);
    let q = height * width + overlap * overlap;
    let y = (0..q).find(|y| (y * height + overlap) % q == 0)?;
    let (a, b) = on_grid(sizes.m, y, |l| l);
    let (r, s) = (|t| blocks * y + t, |t| t * y - 1);
    Some(sizes.variant(&Formulas { a: &a, b: &b, r: &r, s: &s, cycle: Some(q) }, &[("y", y)]))
}
