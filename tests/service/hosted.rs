//! Hosted matrices, as their users meet them.

use reqwest::Method;
use serde_json::json;

use crate::support::*;

on_both_databases!(changes_take_effect_once_and_in_order, a_new_storage_key_takes_over_by_itself);

fn changes_take_effect_once_and_in_order(database: Database) {
    let service = Service::on(&database, &[]);
    let workers = hosting_pool(&service, 5);
    let mut a = secret_rows(1, 7);
    let hosted =
        Hosted::start(&service, &a, json!({"partition": {"k": 2, "m": 1, "l": 1}, "name": "<rows>"}));
    for (number, first_row) in
        [None, Some(3), None, None, Some(12), Some(0), None, None].into_iter().enumerate()
    {
        let rows = secret_rows(number as u64 + 2, 3);
        for _ in 0..2 {
            let accepted = hosted.write(&rows, first_row, &number.to_string()).expect(202);
            assert_eq!((&accepted["status"], &accepted["change"]), (&json!("placing"), &json!(number + 2)));
        }
        let first_row = first_row.unwrap_or(a.len());
        a.splice(first_row..a.len().min(first_row + 3), rows);
    }
    hosted.write(&secret_rows(0, 1), None, "0").problem(422, "idempotency-conflict");
    let state = hosted.until("ready");
    assert_eq!((&state["rows"], &state["name"]), (&json!(a.len()), &json!("<rows>")));
    hosted.check(&a);

    until("the small segments are merged", || hosted.get()["segments"].as_u64() <= Some(3));
    service.post(&hosted.path("/refresh"), json!(null)).expect(202);
    assert_eq!(hosted.until("ready")["segments"], 1);
    hosted.check(&a);
    until("the old shares are gone", || {
        workers.iter().all(|worker| worker.keeping(|keeping| keeping.held.len()) == 1)
    });
    assert!(workers.iter().all(|worker| assert_kept_privately([worker]) >= 10));

    service.delete(&hosted.path("")).expect(204);
    assert_eq!(service.objects(), [""; 0].map(std::path::PathBuf::from));
    until("no share is left", || {
        workers.iter().all(|worker| worker.keeping(|keeping| keeping.held.is_empty()))
    });
}

fn a_new_storage_key_takes_over_by_itself(database: Database) {
    let (old, new) = ("o".repeat(32), "n".repeat(32));
    let mut process = Process::new("serve", &["--local-workers", "3"]);
    process.command.args(database.flags()).env("SDMM_STORAGE_KEY", &old);
    let mut service = Service::start(process);
    let a = secret_rows(1, 4);
    let hosted = Hosted::new(&service, &a, json!({}));

    service.process.kill();
    service.process.command.env("SDMM_STORAGE_KEY", &new);
    service.process.spawn();
    assert!(!service.process.wait().success() && service.process.log().contains("under another storage key"));
    service.process.command.env("SDMM_STORAGE_KEY", format!("{new},{old}"));
    service.restart();
    until("it is refreshed", || {
        service.get("/metrics").text().contains(r#"work="refresh",outcome="succeeded""#)
    });
    service.process.command.env("SDMM_STORAGE_KEY", &new);
    service.restart();
    hosted.until("ready");
    hosted.check(&a);
}

#[test]
fn a_query_writes_nothing_and_has_fresh_masks() {
    let service = Service::new(&[]);
    let workers = hosting_pool(&service, 3);
    let hosted = Hosted::new(&service, &secret_rows(1, 4), json!({"bits": 20}));
    let stored = || (std::fs::read(service.data_dir().join("sdmm.sqlite-wal")).unwrap(), service.objects());
    until("the first rows' upload is gone", || service.objects().len() == 2);
    let before = stored();
    (0..5).for_each(|_| drop(hosted.multiply(&vec![vec![0]; 8]).expect(200)));
    assert!(stored() == before);

    // B is zero, so two shares under one mask would be multiples of each other.
    for worker in &workers {
        let as_left = |share: Share| Share { left: share.right.clone(), ..share };
        let maskings: std::collections::HashSet<_> = worker
            .seen()
            .into_iter()
            .map(|share| crate::privacy::masking_and_point(&as_left(share)).0)
            .collect();
        assert_eq!(maskings.len(), 5 * 2, "five queries, and two primes");
    }
}

#[test]
fn replicas_divide_the_segments() {
    let service = Service::new(&[]);
    let workers = [(); 4].map(|()| Process::worker(&[]));
    workers
        .iter()
        .enumerate()
        .for_each(|(n, worker)| drop(service.register(&worker.url(), &format!("d{}", n % 2))));
    let file = "%%MatrixMarket matrix coordinate integer general\n12000 300 2\n1 1 3\n12000 300 -5\n";
    let request = json!({"a_id": service.send("/v1/matrices", file).id(201), "bits": 4, "public": "a"});
    let hosted = Hosted { id: service.post("/v1/hosted", request).id(202), api: service.api.clone() };
    for domain in hosted.until("ready")["domains"].as_array().unwrap() {
        assert_eq!(domain["rows_by_replica"], json!([6000, 6000]));
    }
    let top = service.post(&hosted.path("/multiply?top=2"), json!(vec![[-1]; 300])).expect(200);
    assert_eq!((&top["indices"], &top["values"]), (&json!([[11999, 1]]), &json!([[5, 0]])));
}

#[test]
fn floats_come_with_their_bound_and_a_job_runs_on_the_hosted_plan() {
    let service = Service::new(&["--local-workers", "3"]);
    let request = json!({"a": [[0.5, 1e-3], [-2e9, 3e9]], "precision": "half"});
    let hosted = Hosted { id: service.post("/v1/hosted", request).id(202), api: service.api.clone() };
    assert_eq!(hosted.until("ready")["primes"], 1);
    let reply = service.send(&hosted.path("/multiply"), "x\n2\n1\n");
    let bound: f64 = reply.headers["x-error-bound"].to_str().unwrap().parse().unwrap();
    assert!(reply.headers.contains_key("x-warning") && bound < 1e6);
    let job = service.submit(json!({"a_id": hosted.id, "b": [[2], [1]], "t": 1}));
    assert_eq!(service.wait(&job)["primes"], 1);
    for result in [reply.expect(200), service.get(&format!("/v1/jobs/{job}/result")).expect(200)] {
        let entry = |row: usize| result["data"][row][0].as_f64().unwrap();
        assert!((entry(0) - 1.001).abs() < 1e-4 && (entry(1) + 1e9).abs() <= bound, "{result}");
    }
    for other in [
        json!({"t": 0}),
        json!({"precision": "double"}),
        json!({"public": "b"}),
        json!({"transpose_a": true}),
    ] {
        let mut request = other.clone();
        (request["a_id"], request["b"]) = (json!(hosted.id), json!([[2], [1]]));
        let field = other.as_object().unwrap().keys().next().unwrap();
        assert!(service.post("/v1/jobs", request).problem(422, "invalid-request").contains(field));
    }
}

#[test]
fn what_cannot_be_hosted_is_refused_with_its_cause() {
    let service = Service::new(&[]);
    let older = StandIn::many(3, Act::Honest);
    service.register_all(&older);
    assert!(
        service.post("/v1/hosted", json!({"a": [[1]]})).problem(422, "pool-too-small").contains("upgraded")
    );

    let service = Service::new(&["--local-workers", "3"]);
    let upload = service.send("/v1/matrices", "1,2\n3,4\n").id(201);
    let host = || {
        Reply::to(
            service
                .request(Method::POST, "/v1/hosted")
                .header("idempotency-key", "k")
                .json(&json!({"a_id": upload, "modulus": 101, "public": "b"})),
        )
    };
    let hosted = Hosted { id: host().id(202), api: service.api.clone() };
    assert_eq!(host().id(202), hosted.id);
    hosted.until("ready");
    assert!(
        service
            .send(&hosted.path("/multiply?top=1"), "1\n2\n")
            .problem(422, "invalid-request")
            .contains("modulus")
    );
    assert!(hosted.write(&[vec![1, 2]], Some(3), "gap").problem(422, "invalid-request").contains("gap"));
    hosted.write(&[vec![1]], None, "narrow").problem(422, "invalid-matrix");
    let twice = service.post("/v1/jobs", json!({"a_id": hosted.id, "b_id": upload}));
    assert!(twice.problem(422, "invalid-request").contains("one matrix"));
    assert_eq!(service.get("/v1/hosted").expect(200)["hosted"].as_array().unwrap().len(), 1);
}

#[test]
fn no_row_or_seed_reaches_the_database_or_a_log() {
    let service = Service::new(&["--log-level", "debug"]);
    let workers = hosting_pool(&service, 3);
    let hosted = Hosted::new(&service, &[vec![7_654_321_987]], json!({"bits": 40}));
    hosted.multiply(&[vec![1_234_567_891]]).expect(200);
    let object = service.objects().into_iter().find(|path| path.extension().is_some_and(|end| end == "rows"));
    let object = std::fs::read(object.unwrap()).unwrap();
    // From the end: a checksum, a residue for each of three primes, the count of scales, and the seed.
    let seed = &object[object.len() - 52..][..32];
    let word = u32::from_le_bytes(*seed.first_chunk().unwrap()).to_string();
    let share = workers[0].keeping(|keeping| keeping.placed[0].left[0]).to_string();

    let database =
        ["sdmm.sqlite", "sdmm.sqlite-wal"].map(|name| std::fs::read(service.data_dir().join(name)).unwrap());
    for text in [
        database.concat(),
        service.process.log().into(),
        service.get("/metrics").bytes,
        hosted.get().to_string().into(),
    ] {
        let has = |secret: &[u8]| text.windows(secret.len()).any(|window| window == secret);
        let numbers =
            ["7654321987", "1234567891", &word, &share].into_iter().filter(|number| number.len() >= 9);
        assert!(has(b"hosted") || has(b"hst_"));
        assert!(
            !has(seed)
                && !has(hex::encode(seed).as_bytes())
                && numbers.into_iter().all(|number| !has(number.as_bytes()))
        );
    }
}
