//! Primes with the roots of unity that a code needs.

use super::{Field, Modulus};

/// Products are lifted only to primes from here up, so that a count of primes promises their product.
pub(crate) const LEAST_LIFTING_PRIME: u32 = Modulus::LIMIT / 16 * 15;

/// The primes below 2^30 that have a root of unity of this order, largest first.
pub(crate) fn primes_with_root(order: u64) -> impl Iterator<Item = Modulus> {
    let multiples = (1..=u64::from(Modulus::LIMIT - 2) / order).rev();
    multiples.filter_map(move |multiple| prime(u32::try_from(multiple * order + 1).ok()?))
}

/// The field of `p` elements, if `p` is a prime below 2^30.
pub(crate) fn prime(p: u32) -> Option<Modulus> {
    Modulus::new(p).filter(|_| machine_prime::is_prime(p.into()))
}

/// An element of exactly this order, if the prime field has one.
pub(crate) fn root_of_unity(p: Modulus, order: u64) -> Option<u32> {
    let group = u64::from(p.get() - 1);
    if !group.is_multiple_of(order) {
        return None;
    }
    (1..p.get()).map(|x| p.pow(x, group / order)).find(|&root| has_order(&p, root, order))
}

/// Whether `order` is the least power that takes `x` to one.
pub(crate) fn has_order<F: Field>(field: &F, x: F::Element, order: u64) -> bool {
    let is_period = |power| field.pow(x, power) == field.one();
    let divisors = (1..=order.isqrt()).filter(|&d| order.is_multiple_of(d)).flat_map(|d| [d, order / d]);
    is_period(order) && !divisors.filter(|&d| d < order).any(is_period)
}

pub(crate) fn gcd(a: u64, b: u64) -> u64 {
    if b == 0 { a } else { gcd(b, a % b) }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn primes_agree_with_trial_division() {
        let is_prime = |n: &u32| (2..=n.isqrt()).all(|d| !n.is_multiple_of(d));
        for order in [1, 2, 7, 86] {
            let want = (2..Modulus::LIMIT).rev().filter(|n| (n - 1) % order == 0).filter(is_prime);
            let got = primes_with_root(order.into()).map(Modulus::get);
            assert!(got.take(4).eq(want.take(4)), "order {order}");
        }
    }

    #[test]
    fn a_root_exists_exactly_when_its_order_divides_the_group() {
        for p in [2, 3, 13, 61].map(|p| prime(p).unwrap()) {
            for order in 1..70 {
                let found = root_of_unity(p, order).and_then(|x| (1..).find(|&n| p.pow(x, n) == 1));
                assert_eq!(found, u64::from(p.get() - 1).is_multiple_of(order).then_some(order));
            }
        }
    }
}
