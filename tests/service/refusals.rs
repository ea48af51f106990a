//! Bad requests get a problem that says what to change.

use std::{
    io::{Read, Write},
    net::TcpStream,
};

use serde_json::json;

use crate::support::*;

#[test]
fn a_bad_job_is_refused_with_its_cause() {
    let service = Service::new(&["--local-workers", "4"]);
    let cases = [
        (json!({"tt": 3}), "invalid-request", "unknown field `tt`"),
        (json!({"t": -1}), "invalid-request", "t: "),
        (json!({"s": 257}), "invalid-request", "at most 256"),
        (json!({"scheme": "magic"}), "invalid-request", "ggasp"),
        (json!({"a_id": "mat_0"}), "invalid-request", "exactly one of `a` and `a_id`"),
        (json!({"b": null, "b_id": "\u{0}"}), "invalid-request", "`b_id`"),
        (json!({"modulus": 1.5}), "invalid-request", "whole number"),
        (json!({"timeout_seconds": u64::MAX}), "invalid-request", "timeout_seconds"),
        (json!({"a": [[1, 2], [3]]}), "invalid-matrix", "row 2"),
        (json!({"a": [[1, null]]}), "invalid-matrix", "column 2"),
        (json!({"b": [[3, 4]]}), "invalid-matrix", "transposing"),
        (json!({"b": [[3], [16]], "bits": 4}), "invalid-matrix", "row 2"),
        (json!({"modulus": 2, "field_polynomial": [1, 0, 1]}), "invalid-matrix", "irreducible"),
        (json!({"partition": {"k": 0, "m": 1, "l": 1}}), "no-code", "at least 1"),
        (json!({"partition": {"k": u64::MAX, "m": u64::MAX, "l": 2}}), "no-code", ""),
        (json!({"t": 2, "s": 1}), "pool-too-small", "need 6 trust domains"),
    ];
    for (change, slug, words) in cases {
        let mut request = json!({"a": [[1, 2]], "b": [[3], [4]]});
        request.as_object_mut().unwrap().extend(change.as_object().unwrap().clone());
        let detail = service.post("/v1/jobs", request).problem(422, slug);
        assert!(detail.contains(words), "{change}: {detail}");
    }
    service
        .post("/v1/jobs", json!({"a": vec![[1]; 100_000], "b": [vec![1; 100_000]]}))
        .problem(413, "too-large");
    assert!(service.objects().is_empty());
}

#[test]
fn even_the_router_answers_with_problems() {
    let service = Service::new(&["--max-json-bytes", "1KiB", "--max-upload-bytes", "1KiB"]);
    for body in [&b"{"[..], b"", b"{\"tt\": 3,", b"{} {}", b"\xff"] {
        service.send("/v1/jobs", body).problem(400, "malformed");
    }
    service.send("/v1/plans", "[1, 0]").problem(422, "invalid-request");
    service.get("/v1/nothing").problem(404, "not-found");
    service.get("/v1/jobs/%00").problem(404, "not-found");
    service.delete("/v1/jobs").problem(405, "method-not-allowed");
    for query in ["/job_0?wait=61", "/job_0?wait=NaN", "?limit=0", "?cursor=%00", "?stauts=failed"] {
        service.get(&format!("/v1/jobs{query}")).problem(422, "invalid-request");
    }
    // Far more than a socket buffers: the refusal must still reach a client that is sending.
    for path in ["/v1/jobs", "/v1/matrices"] {
        service.send(path, vec![b' '; 20 << 20]).problem(413, "too-large");
    }
}

#[test]
fn table_options_are_query_parameters() {
    let (service, table) = (Service::new(&[]), "name,x,y\nann,1,2\nbob,3,4\n");
    assert!(service.send("/v1/matrices", table).problem(422, "invalid-matrix").contains("`columns`"));
    let upload = service.send("/v1/matrices?columns=x,3&header=true", table).expect(201);
    assert_eq!(["rows", "cols", "bits"].map(|field| upload[field].clone()), [2, 2, 3]);
    assert_eq!(service.send("/v1/matrices?decimal=comma", "1,5\n2,5\n").expect(201)["dtype"], "float64");
}

#[test]
fn an_upload_that_stalls_is_timed_out() {
    let service = Service::new(&["--stall-seconds", "1"]);
    let mut stream = TcpStream::connect(("127.0.0.1", service.process.port)).unwrap();
    let head = format!(
        "POST /v1/matrices HTTP/1.1\r\nhost: x\r\nauthorization: Bearer {ADMIN_KEY}\r\ncontent-length: 99\r\n\r\n"
    );
    stream.write_all((head + "1,2\n").as_bytes()).unwrap();
    stream.set_read_timeout(Some(DEADLINE)).unwrap();
    let mut status = [0; 12];
    stream.read_exact(&mut status).unwrap();
    assert_eq!(&status, b"HTTP/1.1 408");
    assert!(service.objects().is_empty());
}
