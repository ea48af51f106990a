//! Hosting from the command line.

use std::{fs, path::Path};

use serde_json::{Value, json};

use crate::{
    commands::{client, run},
    support::*,
};

fn csv<T: ToString>(rows: &[Vec<T>]) -> String {
    rows.iter().map(|row| row.iter().map(T::to_string).collect::<Vec<_>>().join(",") + "\n").collect()
}

fn saved(folder: &Path, name: &str, contents: String) -> String {
    fs::write(folder.join(name), contents).unwrap();
    folder.join(name).to_str().unwrap().into()
}

#[track_caller]
fn output(service: &Service, arguments: &[&str]) -> String {
    let (code, out, err) = run(&mut client(service, arguments));
    assert_eq!(code, 0, "{err}");
    out
}

#[test]
fn a_matrix_past_the_upload_limit_is_hosted_in_pieces_changed_searched_and_erased() {
    let service = Service::new(&["--local-workers=4", "--max-upload-bytes=2000"]);
    let (folder, mut rng) = (tempfile::tempdir().unwrap(), rng(1));
    let (mut a, b) = (random(&mut rng, 100, 6, 7), random(&mut rng, 6, 2, 7));
    let save = |name, rows: &[Vec<i64>]| saved(folder.path(), name, csv(rows));
    let (a_file, b_file) = (save("a.csv", &a), save("b.csv", &b));

    let id = output(&service, &["host", &a_file, "--bits", "8", "--name", "table"]);
    let id = id.trim_end();
    assert_eq!(output(&service, &["multiply", id, &b_file]), csv(&product(&a, &b)));

    let rows = random(&mut rng, 50, 6, 7);
    output(&service, &["hosted", "rows", id, &save("rows.csv", &rows), "--first-row", "70"]);
    a.splice(70.., rows);
    let shown = output(&service, &["hosted", "refresh", id]);
    assert!(shown.contains("(table) ready, 120 × 6 int64") && shown.contains("held"), "{shown}");
    assert_eq!(output(&service, &["multiply", id, &b_file]), csv(&product(&a, &b)));

    let scores = product(&a, &b);
    let best = |column: usize| {
        let row = (0..a.len()).rev().max_by_key(|&row| &scores[row][column]).unwrap();
        format!("{column},{row},{}\n", scores[row][column])
    };
    let expected = format!("column,row,value\n{}{}", best(0), best(1));
    assert_eq!(output(&service, &["multiply", id, &b_file, "--top", "1"]), expected);

    assert!(output(&service, &["hosted"]).contains(id));
    output(&service, &["hosted", "delete", id]);
    until("no piece and no segment is stored", || service.objects().is_empty());
    assert_eq!(
        serde_json::from_str::<Value>(&output(&service, &["hosted", "--json"])).unwrap()["hosted"],
        json!([])
    );
}

#[test]
fn a_piece_that_is_refused_leaves_no_part_of_the_matrix_behind() {
    let service = Service::new(&["--local-workers=3", "--max-upload-bytes=2000"]);
    let folder = tempfile::tempdir().unwrap();
    let mut a = random(&mut rng(2), 60, 4, 3);
    a[59][0] = 1000;
    let (code, out, err) =
        run(&mut client(&service, &["host", &saved(folder.path(), "a.csv", csv(&a)), "--bits=4"]));
    assert!((code, &*out) == (3, "") && err.contains("counting from its row 46"), "{code}: {err}");
    assert_eq!(service.get("/v1/hosted").expect(200)["hosted"], json!([]));
}

#[test]
fn a_public_float_matrix_says_so_and_wide_products_are_exact() {
    let service = Service::new(&["--local-workers=3"]);
    let folder = tempfile::tempdir().unwrap();
    let floats = saved(folder.path(), "floats.csv", "0.5,1.5\n".into());
    let (code, id, err) = run(&mut client(&service, &["host", &floats, "--public=a", "--precision=half"]));
    assert!(code == 0 && err.contains("1 prime, A public") && err.contains("can read it"), "{err}");
    let square: f64 =
        output(&service, &["multiply", id.trim(), &floats, "--transpose-b"]).trim().parse().unwrap();
    assert!((square - 2.5).abs() < 1e-3, "{square}");

    let (code, _, err) = run(&mut client(&service, &["multiply", id.trim(), &floats, "-t", "2"]));
    assert!(code == 2 && err.contains("leave out -t"), "{err}");

    let large = vec![vec![i64::MAX]];
    let file = saved(folder.path(), "large.csv", csv(&large));
    let id = output(&service, &["host", &file]);
    assert_eq!(output(&service, &["multiply", id.trim(), &file]), csv(&product(&large, &large)));
}

#[test]
fn a_keys_hosted_matrices_count_against_its_quota() {
    let service = Service::new(&["--local-workers=3", "--max-stored-bytes-per-key=40000"]);
    let key = service.post("/v1/keys", json!({"name": "tenant", "role": "client"})).expect(201);
    let api = service.with_key(key["key"].as_str().unwrap());
    let rows = random(&mut rng(3), 100, 8, 7);
    let hosted = Hosted::new(&api, &rows, json!({}));
    let refused = (0..20).map(|n| hosted.write(&rows, None, &n.to_string())).find(|reply| {
        hosted.until("ready");
        reply.status != 202
    });
    assert!(
        refused.expect("the quota ends the appends").expect(413)["type"]
            .to_string()
            .contains("quota-exceeded")
    );
}

/// The shapes of the shares that a worker is asked to multiply, in order.
fn shapes_asked(worker: &StandIn) -> Vec<[usize; 3]> {
    worker.seen().iter().map(|share| share.shape).collect()
}

#[test]
fn the_command_asks_once_whether_or_not_a_product_passes_64_bits() {
    let view = |entry: i64| {
        let (service, folder) = (Service::new(&[]), tempfile::tempdir().unwrap());
        let workers = hosting_pool(&service, 3);
        let a = vec![vec![entry, -1], vec![2, entry]];
        let file = saved(folder.path(), "a.csv", csv(&a));
        let id = output(&service, &["host", &file]);
        assert_eq!(output(&service, &["multiply", id.trim(), &file]), csv(&product(&a, &a)));
        let (code, _, err) =
            run(&mut client(&service, &["multiply", id.trim(), &file, "--format=npy", "-o=/dev/null"]));
        ((code, err.contains("wider than 64 bits")), shapes_asked(&workers[0]))
    };
    let (narrow, wide) = (view(3), view(i64::MAX));
    assert_eq!((narrow.0, wide.0), ((0, false), (3, true)));
    assert_eq!((narrow.1.len(), &narrow.1), (2 * 5, &wide.1), "two queries, of five primes each");
}

#[test]
fn the_command_cuts_a_text_into_the_same_pieces_whatever_its_integers() {
    let changes = |first_row: [i128; 2], other_rows: [i128; 2]| {
        let service = Service::new(&["--local-workers=3", "--max-upload-bytes=600"]);
        let folder = tempfile::tempdir().unwrap();
        let a = [vec![first_row.to_vec()], vec![other_rows.to_vec(); 23]].concat();
        let id = output(&service, &["host", &saved(folder.path(), "a.csv", csv(&a)), "--modulus=1009"]);
        let hosted = service.get(&format!("/v1/hosted/{}", id.trim())).expect(200);
        assert_eq!(hosted["rows"], 24);
        hosted["change"].as_u64().unwrap()
    };
    let (small, large, mixed) = ([1, 2], [1, u64::MAX.into()], [i64::MIN.into(), u64::MAX.into()]);
    assert_eq!(
        [changes(small, small), changes(large, large), changes(mixed, small), changes(mixed, mixed)],
        [4; 4]
    );
}

#[test]
fn a_matrix_is_searched_thinned_and_transposed_from_the_command_line() {
    let service = Service::new(&["--local-workers", "3"]);
    let folder = tempfile::tempdir().unwrap();
    let a = saved(folder.path(), "a.csv", "1,0\n10,10\n0,1\n".into());
    let id = output(&service, &["host", &a, "--metric", "l2", "--transposable"]).trim().to_owned();
    let b = saved(folder.path(), "b.csv", "1,0\n2,0\n3,1\n".into());
    assert_eq!(output(&service, &["multiply", &id, &b, "--transpose-a"]), "21,0\n23,1\n");

    assert!(output(&service, &["hosted", "remove", &id, "0"]).contains("removed rows: 1"));
    let queries = saved(folder.path(), "queries.csv", "2,0\n".repeat(40));
    let found: Value =
        serde_json::from_str(&output(&service, &["hosted", "search", &id, &queries, "--format", "json"]))
            .unwrap();
    assert_eq!((&found["indices"], &found["values"]), (&json!(vec![[2, 1]; 40]), &json!(vec![[5, 164]; 40])));
    let lines = output(&service, &["hosted", "search", &id, &b, "-k", "1", "--among", "0,1"]);
    assert_eq!(lines, "query,row,value\n0,1,181\n1,1,164\n2,1,130\n");

    let reader = service.with_key(output(&service, &["keys", "create", "app", "--reader", &id]).trim());
    reader.get(&format!("/v1/hosted/{id}")).expect(200);
    reader.delete(&format!("/v1/hosted/{id}")).problem(403, "forbidden");
}
