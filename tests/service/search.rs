//! Searching a hosted matrix: metrics, filters, removed rows, and keys that only query.

use reqwest::Method;
use serde_json::{Value, json};

use crate::{support::*, transposed::stacking_pool};

on_both_databases!(a_reader_key_only_queries_its_matrices, a_matrix_can_start_empty_and_forget_rows);

fn search(hosted: &Hosted, request: Value) -> Reply {
    hosted.api.post(&hosted.path("/search"), request)
}

fn dot(a: &[i64], b: &[i64]) -> i128 {
    a.iter().zip(b).map(|(&x, &y)| i128::from(x) * i128::from(y)).sum()
}

fn distance(a: &[i64], b: &[i64]) -> i128 {
    dot(a, a) + dot(b, b) - 2 * dot(a, b)
}

#[test]
fn distances_of_integers_are_exact_at_any_size() {
    let service = Service::new(&["--local-workers", "3"]);
    for bits in [2, 28, 60] {
        let a = random(&mut rng(1), 64, 4, bits);
        let hosted = Hosted::in_segments(&service, &a, json!({"bits": bits, "metric": "l2"}));
        let found = search(&hosted, json!({"queries": a[61..], "k": 9})).expect(200);
        for (number, query) in a[61..].iter().enumerate() {
            let mut expected = Vec::from_iter((0..64).map(|row| (distance(&a[row], query), row)));
            expected.sort_unstable();
            let (values, rows): (Vec<_>, Vec<_>) =
                expected[..9].iter().map(|&(value, row)| (value.into(), row)).unzip();
            assert_eq!(
                (&found["indices"][number], &json_rows(&found["values"])[number]),
                (&json!(rows), &values)
            );
        }
    }
}

#[test]
fn each_metric_keeps_its_bound_at_each_precision() {
    let service = Service::new(&["--local-workers", "3"]);
    let mut a = random(&mut rng(2), 64, 24, 12);
    a.iter_mut().enumerate().for_each(|(number, row)| row.iter_mut().for_each(|x| *x *= number as i64 % 9));
    let floats = Vec::from_iter(a.iter().map(|row| Vec::from_iter(row.iter().map(|&x| x as f64))));
    let hostings = [
        (json!({"precision": "half"}), 1e-3),
        (json!({"precision": "double"}), 1e-12),
        (json!({"bits": 30}), 1e-5),
    ];
    for ((mut request, tightness), metric) in
        hostings.into_iter().flat_map(|own| ["dot", "cosine", "l2"].map(|metric| (own.clone(), metric)))
    {
        request["metric"] = json!(metric);
        let hosted = Hosted::in_segments(&service, &floats, request);
        let reply = search(&hosted, json!({"queries": floats[62..], "k": 100}));
        let (found, mut largest) = (reply.expect(200), 0.0_f64);
        for (number, query) in a[62..].iter().enumerate() {
            let rows: Vec<usize> = serde_json::from_value(found["indices"][number].clone()).unwrap();
            let values: Vec<f64> = serde_json::from_value(found["values"][number].clone()).unwrap();
            assert!(
                rows.len() == 64
                    && values.is_sorted_by(|x, y| if metric == "l2" { x <= y && *x >= 0.0 } else { x >= y })
            );
            for (row, value) in rows.into_iter().map(|row| &a[row]).zip(values) {
                let truth = match metric {
                    "dot" => dot(row, query) as f64,
                    "l2" => distance(row, query) as f64,
                    _ => {
                        dot(row, query) as f64 / ((dot(row, row) * dot(query, query)) as f64).sqrt().max(1.0)
                    }
                };
                assert!((value - truth).abs() <= reply.error_bound(), "{metric}: {value} for {truth}");
                largest = largest.max(truth.abs());
            }
        }
        assert!(reply.error_bound() <= tightness * largest, "{metric}: {} of {largest}", reply.error_bound());
    }
}

#[test]
fn workers_see_a_search_as_a_product_and_a_removal_as_an_overwrite() {
    let service = Service::new(&[]);
    let workers = stacking_pool(&service, 3);
    let a = secret_rows(1, 64);
    let hosted = Hosted::in_segments(&service, &a, json!({"bits": 8, "metric": "cosine"}));
    hosted.change("/rows", json!({"a": [a[51]], "first_row": 51}));
    for _ in 0..2 {
        hosted.change("/removals", json!({"rows": [52]}));
    }
    let placed =
        workers[0].keeping(|keeping| Vec::from_iter(keeping.placed.iter().map(|share| share.shape[0])));
    assert_eq!(placed, [50, 12, 2, 12, 12, 12]);
    assert_eq!(assert_kept_privately([&workers[0]]), 6);

    hosted.multiply(&transposed(&a[..1])).expect(200);
    for (among, found) in
        [(json!([0, 0, 52]), json!([[0]])), (json!([63]), json!([[63]])), (json!([]), json!([[]]))]
    {
        assert_eq!(search(&hosted, json!({"queries": a[..1], "among": among})).expect(200)["indices"], found);
    }
    assert!(
        search(&hosted, json!({"queries": a[..1], "among": [64]}))
            .problem(422, "invalid-request")
            .contains("row 64")
    );
    assert_eq!(Vec::from_iter(workers[0].seen().iter().map(|share| share.shape)), [[64, 8, 1]; 4]);
}

fn a_matrix_can_start_empty_and_forget_rows(database: Database) {
    let mut service = Service::on(&database, &["--local-workers", "3"]);
    let empty = service.post("/v1/hosted", json!({"cols": 2, "dtype": "int8"})).expect(202);
    assert_eq!((&empty["status"], &empty["rows"]), (&json!("ready"), &json!(0)));
    let hosted = Hosted { api: service.api.clone(), id: empty["id"].as_str().unwrap().into() };
    let found = || search(&hosted, json!({"queries": [[-3, -4]]})).expect(200)["indices"][0].take();
    assert_eq!(found(), json!([]));
    hosted.multiply(&[vec![1], vec![1]]).problem(409, "not-placed");
    service.post(&hosted.path("/refresh"), json!(null)).problem(409, "not-placed");
    service.post(&hosted.path("/removals"), json!({"rows": [0]})).problem(422, "invalid-request");
    assert!(search(&hosted, json!({"queries": [[1]]})).problem(422, "invalid-matrix").contains("needs 2"));

    hosted.change("/rows", json!({"a": [[1, 0], [3, 4], [4, 3]]}));
    hosted.change("/removals", json!({"rows": [0, 0]}));
    hosted.change("/rows", json!({"a": [[5, 5], [5, 5], [5, 5]]}));
    hosted.change("/refresh", json!(null));
    service.process.kill();
    service.restart();
    assert_eq!((found(), hosted.get()["removed_rows"].take()), (json!([2, 1, 3, 4, 5]), json!(1)));
    assert_eq!(
        service.post(&hosted.path("/multiply?top=1"), json!([[-3], [-4]])).expect(200)["indices"],
        json!([[2]])
    );
    assert_eq!(hosted.multiply(&[vec![1], vec![1]]).expect(200)["data"][0], json!([0]));
    hosted.change("/rows", json!({"a": [[0, 0]], "first_row": 0}));
    assert_eq!((found()[0].take(), hosted.get()["removed_rows"].take()), (json!(0), json!(0)));
}

fn a_reader_key_only_queries_its_matrices(database: Database) {
    let service = Service::on(&database, &["--local-workers", "3"]);
    let [own, second, other] =
        [(); 3].map(|()| Hosted::new(&service.new_key(None), &[vec![1, 0], vec![0, 1]], json!({})));
    let make = |ids: Value| service.post("/v1/keys", json!({"name": "app", "role": "reader", "hosted": ids}));
    make(json!(["hst_nothing"])).problem(422, "invalid-request");
    let key = make(json!([own.id, second.id])).expect(201);
    let reader = service.with_key(key["key"].as_str().unwrap());

    let query = json!({"queries": [[0, 1]], "k": 1});
    assert_eq!(reader.post(&own.path("/search"), query.clone()).expect(200)["indices"], json!([[1]]));
    reader.send(&own.path("/multiply"), "1\n2\n").expect(200);
    reader.get(&own.path("")).expect(200);
    let page = reader.get("/v1/hosted?limit=1").expect(200);
    let last =
        reader.get(&format!("/v1/hosted?cursor={}", page["next_cursor"].as_str().unwrap())).expect(200);
    assert_eq!([&page, &last].map(|page| page["hosted"].as_array().unwrap().len()), [1, 1]);
    assert_eq!([&page, &last].map(|page| &page["hosted"][0]["id"]), [&json!(second.id), &json!(own.id)]);
    reader.get(&other.path("")).problem(404, "not-found");
    reader.post(&other.path("/search"), query.clone()).problem(404, "not-found");

    let allowed = ["list_hosted", "get_hosted", "multiply_hosted", "search_hosted"];
    let document = service.get("/openapi.json").expect(200);
    for (path, operations) in
        document["paths"].as_object().unwrap().iter().filter(|(path, _)| path.starts_with("/v1/"))
    {
        let path = path.replace("{id}", &own.id).replace("{change}", "1").replace(['{', '}'], "");
        for (method, _) in operations
            .as_object()
            .unwrap()
            .iter()
            .filter(|(_, own)| !allowed.contains(&own["operationId"].as_str().unwrap()))
        {
            let request =
                reader.request(Method::from_bytes(method.to_uppercase().as_bytes()).unwrap(), &path);
            assert_eq!(Reply::to(request).status, 403, "{method} {path}");
        }
    }

    let keys = service.get("/v1/keys").expect(200)["keys"].take();
    assert!(
        keys.as_array()
            .unwrap()
            .iter()
            .any(|listed| listed["role"] == "reader" && listed["hosted"] == key["hosted"])
    );
    service.delete(&format!("/v1/keys/{}", key["id"].as_str().unwrap())).expect(204);
    reader.post(&own.path("/search"), query).problem(401, "unauthorized");
}
