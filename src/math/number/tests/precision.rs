//! Floats at a fixed number of primes, against exact arithmetic.

use rand::seq::IndexedRandom;

use super::{random::*, *};
use crate::math::code::{self, Demand, Partition, Request, Scheme};

/// ε · √inner · ‖row‖ · ‖col‖, rounded down.
pub(super) fn stated_bound(precision: Precision, row: &[BigInt], col: &[BigInt]) -> BigInt {
    let bits = match precision {
        Precision::Half => 14,
        Precision::Single => 29,
        Precision::Double => 58,
    };
    (dot(row, row) * dot(col, col) * row.len()).sqrt() >> bits
}

fn assert_within_precision(job: &Job, rng: &mut StdRng, seed: u64) {
    let precision = job.spec.precision.unwrap();
    let wanted = job.map(exact_entries, |row, col| (dot(row, col), stated_bound(precision, row, col)));
    let product = job.run(rng);
    // Beside the stated bound, the reported one has only the rounding of a product as large as its lines.
    if let Ok(Product { error_bound: Some(reported), matrix, .. }) = &product {
        let stated = wanted.iter().map(|(_, bound)| bound).max().unwrap();
        let times = match (precision, matrix.dtype()) {
            (Precision::Half, _) | (Precision::Single, Dtype::F64) => 2_u64,
            (Precision::Double, Dtype::F32) => 1 << 35,
            _ => 34,
        };
        assert!(reported.exact() << POINT <= stated * times + (3e-45_f64.exact() << POINT), "seed {seed}");
    }
    assert_within_bounds(product, &wanted, job.cols(), job.result_dtype(), seed);
}

#[test]
fn products_meet_the_stated_bound_and_the_reported_one() {
    for_each_seed(CASES, |rng, seed| {
        let spec = at(*Precision::ALL.choose(rng).unwrap());
        let mut job = Job::random(rng, spec, random_floats);
        if let Some(b) = job.b.as_mut().filter(|_| rng.random_ratio(1, 4)) {
            *b = random_integers(rng, (b.rows(), b.cols()), 64);
        }
        assert_within_precision(&job, rng, seed);
    });
}

/// Equal entries all round the same way, and a line times itself is the largest product that there is.
#[test]
fn lines_of_equal_entries_neither_wrap_round_nor_pass_the_bound() {
    for_each_seed(90, |rng, seed| {
        let inner = rng.random_range(1..=[3, 100, 3000][seed as usize / 30]);
        let entry = rng.random_range(1.0..2.0);
        let a = doubles(inner, &[vec![entry; inner], vec![-entry; inner]].concat());
        let spec = Spec { transpose_b: true, ..at(Precision::ALL[seed as usize % 3]) };
        assert_within_precision(&Job { spec, a, b: None }, rng, seed);
    });
}

/// The worst case, by the formulas beside `Precision::length`, for lines too long to multiply here.
#[test]
fn each_length_leaves_room_for_rounding_and_keeps_its_epsilon_on_the_longest_lines() {
    for &precision in Precision::ALL {
        for inner in [1, 1 << precision.inner_bits()] {
            let longest = precision.length(inner);
            let rounding = (inner as f64).sqrt() / 2.0;
            let mismeasured = longest * (1.0 + inner as f64 * f64::EPSILON / 4.0);
            assert!((mismeasured + rounding).powi(2) < precision.largest_product().as_f64());
            let shortest =
                longest * (1.0 - 2f64.powi(-15)) / if precision == Precision::Double { 2.0 } else { 1.0 };
            let error = (2.0 * shortest * rounding + rounding * rounding) / (shortest * shortest);
            assert!(error * 1.005 < precision.epsilon() * (inner as f64).sqrt(), "{precision}");
        }
    }
}

#[test]
fn any_code_takes_one_two_or_four_primes_that_hold_the_product() {
    for (&precision, count) in Precision::ALL.iter().zip([1, 2, 4]) {
        assert_eq!(Precision::from_name(precision.name()), Some(precision));
        for (scheme, m, inner) in [(Scheme::Auto, 1, 1), (Scheme::Mp, 7, 768), (Scheme::Dft, 1019, 1 << 26)] {
            let arithmetic = planned(&at(precision), Dtype::F32, inner, 24).0;
            let demand = Some(Demand { bits: arithmetic.product_bits(), native: None });
            let partition = Some(Partition { k: 1, m, l: 1 });
            let primes =
                code::plan(&Request { scheme, partition, demand, ..Request::default() }).unwrap().primes;
            assert_eq!(primes.len(), count);
            let product: I256 = primes.iter().map(|p| I256::from(p.get())).product();
            assert!(product > arithmetic.product_interval().span());
        }
    }
}
