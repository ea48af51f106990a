//! Right products, whatever the code, the shape, the numbers and the tiling.

use num_bigint::BigInt;
use rand::{RngExt, seq::IndexedRandom};
use serde_json::{Value, json};

use crate::support::*;

on_both_databases!(separate_workers_give_the_product_of_uploads);

fn separate_workers_give_the_product_of_uploads(database: Database) {
    let (service, workers) = (Service::on(&database, &[]), [(); 6].map(|()| Process::worker(&[])));
    for (n, worker) in workers.iter().enumerate() {
        service.register(&worker.url(), &format!("d{n}"));
    }
    let x = random(&mut rng(1), 90, 7, 63);
    let id = service.send("/v1/matrices", json!(x).to_string()).id(201);
    let job = service.submit(json!({"a_id": id, "b_id": id, "transpose_a": true, "t": 2, "s": 1}));
    let transposed: Vec<Vec<_>> = (0..7).map(|col| x.iter().map(|row| row[col]).collect()).collect();
    assert_eq!(service.product(&job), product(&transposed, &x));
    assert_eq!(service.job(&job)["shares"].as_array().unwrap().len(), 6);
}

#[test]
fn random_codes_and_shapes_are_exact() {
    let (service, rng) = (Service::new(&["--local-workers", "70"]), &mut rng(2));
    for _ in 0..40 {
        let [rows, inner, cols] = [(); 3].map(|()| rng.random_range(1..20));
        let [k, m, l, t, s] = [1..4, 1..4, 1..3, 0..4, 0..3].map(|range| rng.random_range(range));
        let (bits, scheme) = (rng.random_range(1..64), ["auto", "best", "mp", "ggasp"].choose(rng).unwrap());
        let request =
            json!({"t": t, "s": s, "bits": bits, "scheme": scheme, "partition": {"k": k, "m": m, "l": l}});
        service.check(&random(rng, rows, inner, bits), &random(rng, inner, cols, bits), request);
    }
}

#[test]
fn every_kind_of_number_comes_back_right() {
    let service = Service::new(&["--local-workers", "3"]);
    let result = |request: Value| {
        let job = service.submit(request);
        service.wait(&job);
        service.get(&format!("/v1/jobs/{job}/result")).expect(200)["data"].clone()
    };
    assert_eq!(
        result(json!({"a": [[3037000500_u32]], "b": [[3037000500_u32]]})),
        json!([["9223372037000250000"]])
    );
    assert_eq!(result(json!({"a": [["9007199254740993"]], "b": [[1]]})), json!([["9007199254740993"]]));
    assert_eq!(result(json!({"a": [[1e9, 1e-9]], "b": [[1e-9], [1e9]]})), json!([[2.0]]));
    assert_eq!(
        result(json!({"a": [[-1]], "b": [[1]], "modulus": "18446744073709551616"})),
        json!([[u64::MAX.to_string()]])
    );
    let aes = [1, 1, 0, 1, 1, 0, 0, 0, 1];
    assert_eq!(
        result(json!({"a": [[87]], "b": [[131]], "modulus": 2, "field_polynomial": aes})),
        json!([[193]])
    );
}

#[test]
fn a_result_in_any_format_can_be_uploaded_again() {
    let service = Service::new(&["--local-workers", "3"]);
    let (a, identity) = (random(&mut rng(3), 1500, 2, 63), [[1, 0], [0, 1]]);
    let job = service.submit(json!({"a": a, "b": identity}));
    let want = service.product(&job);
    for format in ["json", "npy", "csv", "mtx"] {
        let file = service.get(&format!("/v1/jobs/{job}/result?format={format}")).bytes;
        assert_eq!(file, service.get(&format!("/v1/jobs/{job}/download?format={format}")).bytes);
        let id = service.send("/v1/matrices", file).id(201);
        assert_eq!(service.product(&service.submit(json!({"a_id": id, "b": identity}))), want, "{format}");
    }
    let wide = service.submit(json!({"a": [[u64::MAX]], "b": [[u64::MAX]]}));
    assert_eq!(service.product(&wide), [[BigInt::from(u64::MAX).pow(2)]]);
    assert!(
        service
            .get(&format!("/v1/jobs/{wide}/result?format=npy"))
            .problem(406, "lossy-format")
            .contains("csv")
    );
}

#[test]
fn a_one_dimensional_array_is_a_row_as_a_and_a_column_as_b() {
    let service = Service::new(&["--local-workers", "3"]);
    let header = "{'descr': '|i1', 'fortran_order': False, 'shape': (3,)}\n";
    let file = [b"\x93NUMPY\x01\x00", &[header.len() as u8, 0][..], header.as_bytes(), &[1, 2, 3]].concat();
    let id = service.send("/v1/matrices", file).id(201);
    assert_eq!(service.product(&service.submit(json!({"a_id": id, "b_id": id}))), [[14.into()]]);
    let outer = service.submit(json!({"a_id": id, "b_id": id, "transpose_a": true, "transpose_b": true}));
    assert_eq!(service.product(&outer), product(&[vec![1], vec![2], vec![3]], &[vec![1, 2, 3]]));
}

#[test]
fn tiles_keep_shares_within_the_limit_in_every_dimension() {
    let (service, workers) = (Service::new(&["--max-share-bytes", "2MiB"]), StandIn::many(3, Act::Honest));
    service.register_all(&workers);
    let rng = &mut rng(4);
    for [rows, inner, cols] in [[2, 300_001, 1], [270_001, 2, 1], [1, 2, 270_001], [800, 1, 700]] {
        let job =
            service.check(&random(rng, rows, inner, 15), &random(rng, inner, cols, 15), json!({"bits": 15}));
        assert!(job["progress"]["rounds"].as_u64() > job["primes"].as_u64(), "{job}");
    }
    for Share { shape: [rows, inner, cols], .. } in workers[0].seen() {
        assert!(4 * (rows * inner + inner * cols + rows * cols) <= 2 << 20);
    }
}

#[test]
fn replicas_divide_a_large_share_and_never_a_small_one() {
    let (service, workers) = (Service::new(&[]), StandIn::many(4, Act::Honest));
    for (worker, domain) in workers.iter().zip(["shared", "shared", "b", "c"]) {
        service.register(&worker.url, domain);
    }
    let rng = &mut rng(5);
    let job = service.check(&random(rng, 1001, 300, 4), &random(rng, 300, 2, 4), json!({"bits": 4}));
    assert_eq!(Api::domains_that_were(&job, "used"), ["b", "c", "shared"]);
    let rows = |worker: &StandIn| worker.seen().iter().map(|share| share.shape[0]).collect::<Vec<_>>();
    assert_eq!((rows(&workers[0]), rows(&workers[1]), rows(&workers[2])), (vec![501], vec![500], vec![1001]));

    service.check(&random(rng, 200, 300, 4), &random(rng, 300, 2, 4), json!({"bits": 4}));
    assert_eq!(workers[0].seen().len() + workers[1].seen().len(), 3);
}
