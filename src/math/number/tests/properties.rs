//! Seeded random jobs against big-integer arithmetic.

use rand::seq::IndexedRandom;

use super::{random::*, *};
use crate::math::{
    field::{Extension, Field},
    number::{
        entry::Entry,
        float::{Quantiser, nearest_float, round_to},
    },
};

fn random_integer_job(rng: &mut StdRng, modulus: Option<u128>) -> Job {
    let bits = rng.random::<bool>().then(|| rng.random_range(1..=64));
    let spec = Spec { bits, modulus, ..Spec::default() };
    Job::random(rng, spec, |rng, size| random_integers(rng, size, bits.unwrap_or(64)))
}

#[test]
fn a_summary_has_the_least_bits_that_fit() {
    for_each_seed(CASES, |rng, seed| {
        let matrix = random_integers(rng, (2, 3), 64);
        let bits = integer_entries(&matrix).iter().map(BigInt::bits).max().unwrap().max(1);
        assert_eq!(u64::from(Summary::of(&matrix).bits), bits, "seed {seed}");
    });
}

#[test]
fn integer_products_are_exact_in_the_first_type_that_holds_them() {
    for_each_seed(CASES, |rng, seed| {
        let job = random_integer_job(rng, None);
        let (got, want) = (job.run(rng).unwrap().matrix, job.map(integer_entries, dot));
        let holds = |&dtype: &Dtype| {
            want.iter().all(|x| (limits(dtype).0.into()..=limits(dtype).1.into()).contains(x))
        };
        let dtype = [Dtype::I64, Dtype::U64].into_iter().find(holds).unwrap_or(Dtype::Wide);
        assert_eq!((got.dtype(), integer_entries(&got)), (dtype, want), "seed {seed}");
    });
}

#[test]
fn products_are_exact_for_any_modulus() {
    let edges =
        [2, 3, 13, 256, PRIME.into(), PRIME.into(), 1 << 32, (1 << 32) + 1, 1 << 63, (1 << 63) + 1, 1 << 64];
    for_each_seed(2 * CASES, |rng, seed| {
        let any = u128::from(rng.random::<u64>() >> rng.random_range(0..64)).max(2);
        let q = if rng.random() { any } else { *edges.choose(rng).unwrap() };
        let job = random_integer_job(rng, Some(q));
        let (got, want) =
            (job.run(rng).unwrap().matrix, job.map(integer_entries, |a, b| (dot(a, b) % q + q) % q));
        let dtype =
            [Dtype::U32, Dtype::I64, Dtype::U64].into_iter().find(|&dtype| q - 1 <= limits(dtype).1 as u128);
        assert_eq!((Some(got.dtype()), integer_entries(&got)), (dtype, want), "seed {seed}");
    });
}

#[test]
fn products_in_extension_fields_match_the_fields_own_arithmetic() {
    let fields = [
        (2, 1),
        (2, 8),
        (2, 33),
        (2, 64),
        (3, 5),
        (13, 2),
        (PRIME.into(), 2),
        (4_294_967_291, 2),
        (u64::MAX - 58, 1),
    ];
    for_each_seed(45, |rng, seed| {
        let (p, degree) = fields[seed as usize % fields.len()];
        let (field, polynomial) = loop {
            let mut polynomial: Vec<_> = (0..degree).map(|_| rng.random_range(0..p)).collect();
            polynomial.push(rng.random_range(1..p));
            if let Ok(field) = Extension::new(p, &polynomial) {
                break (field, polynomial);
            }
        };
        let spec = Spec { field_polynomial: Some(polynomial), ..modulo(p.into()) };
        let dtype = if field.largest() <= u32::MAX.into() { Dtype::U32 } else { Dtype::U64 };
        let job = Job::random(rng, spec, |rng, (rows, cols)| {
            let elements: Vec<_> =
                (0..rows * cols).map(|_| rng.random_range(0..=field.largest()).into()).collect();
            integers(dtype, cols, &elements)
        });
        let want = job.map(integer_entries, |row, col| {
            let terms =
                row.iter().zip(col).map(|(x, y)| field.mul(x.try_into().unwrap(), y.try_into().unwrap()));
            BigInt::from(terms.fold(0, |sum, term| field.add(sum, term)))
        });
        assert_eq!(integer_entries(&job.run(rng).unwrap().matrix), want, "seed {seed}");
    });
}

#[test]
fn float_products_meet_the_stated_bound_and_the_reported_one() {
    for_each_seed(3 * CASES, |rng, seed| {
        let bits = rng.random::<bool>().then(|| rng.random_range(1..=100));
        let mut job = Job::random(rng, Spec { bits, ..Spec::default() }, random_floats);
        if let Some(b) = job.b.as_mut().filter(|_| rng.random_ratio(1, 4)) {
            *b = random_integers(rng, (b.rows(), b.cols()), 64);
        }
        let (digits, bottom) = if job.result_dtype() == Dtype::F32 { (24, 149) } else { (53, 1074) };

        // Everything from here on is in units of 2^−2·POINT.
        let largest = |line: &[BigInt]| line.iter().map(abs).max().unwrap();
        let wanted = job.map(exact_entries, |row, col| {
            (dot(row, col), (largest(row) * largest(col) * row.len() * 4) >> bits.unwrap_or(digits))
        });
        let product = job.run(rng);
        let reported = product.as_ref().ok().and_then(|product| product.error_bound);
        assert_within_bounds(product, &wanted, job.cols(), job.result_dtype(), seed);
        if let Some(reported) = reported.filter(|_| bits.is_none_or(|bits| bits <= digits)) {
            let stated = wanted.iter().map(|(_, bound)| bound).max().unwrap();
            let slack = (stated >> 40) + (BigInt::from(2) << (2 * POINT - bottom));
            assert!(reported.exact() << POINT <= stated + slack, "seed {seed}");
        }
    });
}

/// One product of two floats is exact before its one rounding, as it is in hardware.
#[test]
fn outer_products_round_as_the_processor_does() {
    for_each_seed(3 * CASES, |rng, seed| {
        let [a, b] = [(); 2].map(|()| f64::from_bits(rng.random::<u64>() >> rng.random_range(0..3)));
        let [c, d] = [(); 2].map(|()| f32::from_bits(rng.random::<u32>() >> rng.random_range(0..3)));
        for (dtype, x, y, want) in
            [(Dtype::F64, a, b, a * b), (Dtype::F32, c.into(), d.into(), (c * d).into())]
        {
            if x.is_finite() && y.is_finite() {
                let spec = keeping(rng.random_range(53..=100));
                let got = multiply_with(rng, &spec, &floats(dtype, 1, &[x]), Some(&floats(dtype, 1, &[y])));
                let want = want.is_finite().then(|| floats(dtype, 1, &[want]));
                assert!(got.ok().map(|product| product.matrix) == want, "seed {seed}");
            }
        }
    });
}

#[test]
fn ties_round_to_even_unless_a_far_bit_breaks_them() {
    use crate::math::number::crt::Word;
    let round = |x: I256, exponent: i32| {
        let (mantissa, shift) = x.condense();
        nearest_float(mantissa, exponent + shift, Dtype::F64).map(f64::from_bits)
    };
    for shift in [1, 20, 73, 74, 75, 180] {
        for sign in [1, -1] {
            let near = |odd: i128, nudge: i128| {
                round(((I256::new((1 << 53) + odd) << shift) + nudge) * sign, -shift)
            };
            let want = |even: i128| Some((sign * ((1 << 53) + even)) as f64);
            assert_eq!([near(1, 0), near(1, 1), near(3, -1), near(3, 0)], [0, 2, 2, 4].map(want));
        }
    }
    let tiny = |quarters: i128| round(quarters.into(), -1076).unwrap().to_bits();
    assert_eq!([1, 2, 3, 6, 10].map(tiny), [0, 0, 1, 2, 2]);
    assert_eq!(round(I256::new((1 << 55) - 3), 969), Some(f64::MAX));
    assert_eq!(round(I256::new((1 << 55) - 2), 969), None);
}

#[test]
fn all_ways_of_quantising_give_the_same_residue() {
    for_each_seed(CASES, |rng, seed| {
        let p = (rng.random_range(0..Modulus::LIMIT) >> rng.random_range(0..30)).max(2);
        let quantiser = Quantiser::new(Modulus::new(p).unwrap());
        for bits in (0..100).filter(|&bits| quantiser.is_fast_for(bits)) {
            let top = 2f64.powi(bits as i32);
            let any = rng.random_range(-top..top);
            for y in [top, -top, any, any.floor() + 0.5] {
                let want = (y.round_ties_even() as i128).rem_euclid(p.into()) as u32;
                assert_eq!([quantiser.fast(y), quantiser.general(y.parts(), 0)], [want; 2], "seed {seed}");
                assert!(y.abs() + 1.0 >= f64::from(p) || quantiser.small(y) == want, "seed {seed}");
            }
        }
    });
}

#[test]
fn rounding_to_a_narrower_float_is_the_processors() {
    for_each_seed(20 * CASES, |rng, seed| {
        // Few bits in the mantissa make ties common.
        let mantissa = (rng.random::<i64>() >> rng.random_range(10..63)) as f64;
        let single = mantissa * 2f64.powi(rng.random_range(-210..70));
        assert_eq!(round_to(single, Dtype::F32), f64::from(single as f32), "seed {seed}");
        let half = (single as f32 * 1e-20).clamp(-65519.0, 65519.0);
        assert_eq!(round_to(half.into(), Dtype::F16), f16::from_f32(half).to_f64(), "seed {seed}");
    });
}
