//! One request for each domain, and products with the transpose of a hosted matrix.

use std::collections::HashSet;

use num_bigint::BigInt;
use rand::RngExt;
use serde_json::{Value, json};

use crate::support::*;

pub fn stacking_pool(service: &Service, count: usize) -> Vec<StandIn> {
    let workers = Vec::from_iter((0..count).map(|_| StandIn::new(Act::Honest).hosting()));
    workers.iter().for_each(|worker| worker.keeping(|keeping| keeping.takes_stacks = true));
    service.register_all(&workers);
    workers
}

fn cut(k: usize) -> Value {
    json!({"k": k, "m": 1, "l": 1})
}

fn multiply_transposed<T: serde::Serialize>(hosted: &Hosted, b: &[Vec<T>]) -> Reply {
    hosted.api.post(&hosted.path("/multiply?transpose=true"), json!(b))
}

#[track_caller]
fn check_both(hosted: &Hosted, a: &[Vec<i64>], bits: u32) {
    hosted.check(a);
    let b = random(&mut rng(2), a.len(), 3, bits);
    assert!(json_rows(&multiply_transposed(hosted, &b).expect(200)["data"]) == product(&transposed(a), &b));
}

#[test]
fn a_query_is_one_request_for_a_worker_that_takes_stacks_and_one_a_share_for_another() {
    let service = Service::new(&[]);
    let workers = stacking_pool(&service, 2);
    let older = StandIn::new(Act::Honest).hosting();
    service.register(&older.url, "older");
    let a = secret_rows(1, 64);
    Hosted::in_segments(&service, &a, json!({"bits": 8})).check(&a);
    assert_eq!([&workers[0], &workers[1], &older].map(|worker| worker.seen().len()), [1, 1, 3]);
    assert!(older.seen().iter().all(|share| share.right == older.seen()[0].right), "it had two points of B");

    let refusal = service.post("/v1/hosted", json!({"a": [[1]], "transposable": true}));
    assert!(refusal.problem(422, "pool-too-small").contains("upgraded"));
}

#[test]
fn a_query_is_answered_where_two_domains_lack_different_segments_for_good() {
    let service = Service::new(&[]);
    let workers = stacking_pool(&service, 4);
    let a = secret_rows(1, 64);
    let hosted = Hosted::in_segments(&service, &a, json!({"bits": 8, "s": 1, "partition": cut(1)}));
    for (worker, height) in workers.iter().zip([50, 12]) {
        worker.keeping(|keeping| {
            keeping.free_bytes = 0;
            keeping.held.retain(|_, share| share.shape[0] != height);
        });
    }
    hosted.check(&a);
    hosted.until("degraded");
    hosted.check(&a);
}

#[test]
fn both_products_stay_exact_through_every_kind_of_change() {
    let mut service = Service::new(&["--local-workers", "8"]);
    for (k, t, s) in [(1, 1, 0), (3, 1, 1), (2, 2, 0)] {
        let mut a = random(&mut rng(1), 67, 5, 63);
        let hosted = Hosted::in_segments(
            &service,
            &a,
            json!({"transposable": true, "partition": cut(k), "t": t, "s": s}),
        );
        check_both(&hosted, &a, 63);
        a[60] = vec![i64::MIN; 5];
        hosted.change("/rows", json!({"a": [a[60]], "first_row": 60}));
        a[3].fill(0);
        hosted.change("/removals", json!({"rows": [3]}));
        check_both(&hosted, &a, 63);
        service.process.kill();
        service.restart();
        check_both(&hosted, &a, 63);
        hosted.change("/refresh", json!(null));
        check_both(&hosted, &a, 63);
    }
}

#[test]
fn a_sum_of_many_extreme_rows_does_not_wrap() {
    let service = Service::new(&["--local-workers", "3"]);
    let a = vec![vec![-4095_i64]; 4096];
    let hosted = Hosted::new(&service, &a, json!({"transposable": true, "bits": 12}));
    assert!(json_rows(&multiply_transposed(&hosted, &a).expect(200)["data"]) == product(&transposed(&a), &a));
}

/// Entries are integers times a power of two for each row, so that big integers give the truth. The matrix takes
/// several runs, and B's first column lies along A's, where a sum has the least room.
#[test]
fn transposed_floats_keep_their_digits_and_their_bound() {
    const ROWS: usize = 20_000;
    let service = Service::new(&["--local-workers", "5"]);
    for (precision, tolerance, exponents) in [("single", 1e-5, [-600, 500]), ("double", 1e-13, [900, -1000])]
    {
        let rng = &mut rng(3);
        let mut a = random(rng, ROWS, 2, 20);
        for (number, row) in a.iter_mut().enumerate() {
            let shift = rng.random_range(0..4);
            row.iter_mut().for_each(|x| *x = if number % 100 == 7 { 0 } else { *x << shift });
        }
        let b = Vec::from_iter(a.iter().map(|row| vec![row[0], rng.random_range(-1 << 40..1 << 40), 0]));
        let floats = |rows: &[Vec<i64>], exponent: i32| {
            Vec::from_iter(
                rows.iter().map(|row| Vec::from_iter(row.iter().map(|&x| x as f64 * 2_f64.powi(exponent)))),
            )
        };
        let request = json!({"transposable": true, "precision": precision, "partition": cut(2)});
        let hosted = Hosted::in_segments(&service, &floats(&a, exponents[0]), request);
        let reply = multiply_transposed(&hosted, &floats(&b, exponents[1]));
        let unit = 2_f64.powi(exponents[0] + exponents[1]);
        let (got, truth) = (reply.expect(200)["data"].take(), product(&transposed(&a), &b));
        let size = |x: &BigInt| x.magnitude().to_string().parse::<f64>().unwrap();
        for col in 0..3 {
            let error = |row: usize| {
                size(&(BigInt::from((got[row][col].as_f64().unwrap() / unit) as i128) - &truth[row][col]))
            };
            let (error, length) =
                (error(0).hypot(error(1)), size(&truth[0][col]).hypot(size(&truth[1][col])));
            assert!(error <= tolerance * length, "{precision}, column {col}: {error} of {length}");
            assert!(error <= 2_f64.sqrt() * reply.error_bound() / unit, "{precision}, column {col}");
        }
    }
}

/// With T = 1 and a B of zeros, all that a worker is sent is a multiple of masks.
#[test]
fn each_segments_rows_of_b_and_their_padding_have_masks_of_their_own() {
    let service = Service::new(&[]);
    let workers = stacking_pool(&service, 5);
    let hosted = Hosted::in_segments(
        &service,
        &secret_rows(1, 67),
        json!({"bits": 8, "transposable": true, "partition": cut(2)}),
    );
    for _ in 0..2 {
        multiply_transposed(&hosted, &vec![vec![0; 2]; 67]).expect(200);
    }
    let words = Vec::from_iter(workers[0].seen().into_iter().flat_map(|share| share.right));
    // Segments of 52, 12 and 3 rows; two columns, primes and queries. Two words are equal by chance once in 25,000 runs.
    assert_eq!(words.len(), (26 + 6 + 2) * 8);
    assert!(
        HashSet::<_>::from_iter(&words).len() >= words.len() - 1,
        "masks are shared, or miss the padding"
    );
}

#[test]
fn a_liar_about_the_transpose_is_named() {
    let service = Service::new(&[]);
    let workers = stacking_pool(&service, 4);
    let a = secret_rows(1, 64);
    let hosted = Hosted::in_segments(
        &service,
        &a,
        json!({"bits": 8, "transposable": true, "s": 1, "partition": cut(1)}),
    );
    workers[0].act(Act::Lie);
    workers[1].act(Act::Hang);
    std::thread::scope(|scope| {
        let query = scope.spawn(|| multiply_transposed(&hosted, &a));
        until("the liar is named", || hosted.get()["domains"].to_string().contains("quarantined"));
        workers[1].act(Act::Honest);
        assert!(json_rows(&query.join().unwrap().expect(200)["data"]) == product(&transposed(&a), &a));
    });
    assert_eq!(hosted.get()["domains"][0]["state"], "quarantined");
}

#[test]
fn what_cannot_be_transposed_is_refused_with_its_cause() {
    let service = Service::new(&["--local-workers", "4"]);
    let refusals = [
        (json!({"precision": "half"}), "single or double"),
        (json!({"bits": 20}), "single or double"),
        (json!({"public": "b"}), "public B"),
        (json!({"partition": {"k": 1, "m": 2, "l": 1}, "scheme": "best"}), "M = L = 1"),
    ];
    for (mut request, cause) in refusals {
        (request["a"], request["transposable"]) = (json!([[1.5, 2.0]]), json!(true));
        let refusal = service.post("/v1/hosted", request).expect(422);
        assert!(refusal["detail"].as_str().unwrap().contains(cause), "{refusal}");
    }
    let a = secret_rows(1, 3);
    let plain = Hosted::new(&service, &a, json!({}));
    assert!(multiply_transposed(&plain, &a).problem(422, "invalid-request").contains("transposable"));
    let both = Hosted::new(&service, &a, json!({"transposable": true}));
    assert!(multiply_transposed(&both, &a[..2]).problem(422, "invalid-matrix").contains("needs 3"));
    service.post(&both.path("/multiply?transpose=true&top=1"), json!(a)).problem(422, "invalid-request");
}

#[test]
fn integers_with_a_precision_are_floats_that_hold_them_exactly() {
    let service = Service::new(&["--local-workers", "3"]);
    let inexact = json!([[1, (1 << 24) + 1]]);
    let host =
        |a: &Value, precision: &str| service.post("/v1/hosted", json!({"a": a, "precision": precision}));
    assert!(host(&inexact, "single").problem(422, "invalid-matrix").contains("row 1, column 2"));
    assert_eq!(host(&inexact, "double").expect(202)["dtype"], "float64");

    let hosted = Hosted { api: service.api.clone(), id: host(&json!([[2, 1_u64 << 40]]), "single").id(202) };
    assert_eq!(hosted.until("ready")["dtype"], "float32");
    assert!(
        service
            .post(&hosted.path("/rows"), json!({"a": inexact}))
            .problem(422, "invalid-matrix")
            .contains("exactly")
    );
    let product = service.post(&hosted.path("/multiply"), json!([[0.0], [0.5]])).expect(200);
    assert_eq!(product["data"][0][0].as_f64().map(|x| x as f32), Some(2_f32.powi(39)));
}
