//! Jobs and uploads from submission to removal, and the queue between.

use std::{fs, thread};

use serde_json::json;

use crate::support::*;

on_both_databases!(
    a_repeated_request_is_one_job,
    cancelling_withdraws_the_shares_and_the_inputs,
    an_upload_stays_while_a_job_needs_it,
    jobs_are_listed_page_by_page
);

fn a_repeated_request_is_one_job(database: Database) {
    let (service, request) =
        (Service::on(&database, &["--local-workers", "3"]), json!({"a": [[2]], "b": [[3]]}));
    let api = &service.api;
    let ids = thread::scope(|scope| {
        [(); 8].map(|()| scope.spawn(|| api.submit_once("k", &request).id(202))).map(|id| id.join().unwrap())
    });
    assert!(ids.iter().all(|id| *id == ids[0]));
    assert_eq!(service.product(&ids[0]), [[6.into()]]);
    service.submit_once("k", &json!({"a": [[2]], "b": [[4]]})).problem(422, "idempotency-conflict");
    until("only the result is stored", || service.objects().len() == 1);

    service.send(&format!("/v1/jobs/{}/cancel", ids[0]), "").problem(409, "job-ended");
    service.delete(&format!("/v1/jobs/{}", ids[0])).expect(204);
    service.get(&format!("/v1/jobs/{}", ids[0])).problem(404, "not-found");
    assert!(service.objects().is_empty());
}

fn cancelling_withdraws_the_shares_and_the_inputs(database: Database) {
    let (service, workers) = (Service::on(&database, &[]), StandIn::many(3, Act::Hang));
    service.register_all(&workers);
    let job = service.submit(json!({"a": [[2]], "b": [[3]]}));
    until("the shares are out", || workers[0].hanging() == 5);
    for _ in 0..2 {
        assert_eq!(service.send(&format!("/v1/jobs/{job}/cancel"), "").expect(200)["status"], "cancelled");
    }
    until("the shares are withdrawn", || workers.iter().all(|worker| worker.hanging() == 0));
    service.get(&format!("/v1/jobs/{job}/result")).problem(409, "no-result");
    assert!(service.objects().is_empty());
}

fn an_upload_stays_while_a_job_needs_it(database: Database) {
    let flags = ["--max-running", "1", "--orphan-seconds", "4"];
    let (service, workers) = (Service::on(&database, &flags), StandIn::many(3, Act::Hang));
    service.register_all(&workers);
    let (first, matrix) =
        (service.submit(json!({"a": [[2]], "b": [[3]]})), service.send("/v1/matrices", "5").id(201));
    let queued = service.submit(json!({"a_id": matrix, "b": [[7]]}));
    service.delete(&format!("/v1/matrices/{matrix}")).expect(204);
    service.get(&format!("/v1/matrices/{matrix}")).problem(404, "not-found");

    // These are younger than the inputs, so the sweep that takes them has passed over those.
    let orphans = ["job_0.a", "mat_0#1"].map(|name| service.objects_dir().join(name));
    orphans.iter().for_each(|path| fs::write(path, "left by a crash").unwrap());
    until("the orphans are swept", || orphans.iter().all(|path| !path.exists()));

    workers.iter().for_each(|worker| worker.act(Act::Honest));
    assert_eq!(
        (service.product(&first), service.product(&queued)),
        (vec![vec![6.into()]], vec![vec![35.into()]])
    );
    until("only the results are left", || service.objects().len() == 2);
}

fn jobs_are_listed_page_by_page(database: Database) {
    let service = Service::on(&database, &["--local-workers", "3"]);
    let mut jobs: Vec<_> = (0..5).map(|n| service.check(&[vec![n]], &[vec![1]], json!({}))).collect();
    let mut query = "limit=2".to_owned();
    for size in [2, 2, 1] {
        let page = service.get(&format!("/v1/jobs?{query}&status=succeeded")).expect(200);
        assert_eq!(page["jobs"], json!((0..size).map(|_| jobs.pop()).collect::<Vec<_>>()));
        assert_eq!(page["next_cursor"].is_null(), jobs.is_empty());
        query = format!("limit=2&cursor={}", page["next_cursor"].as_str().unwrap_or_default());
    }
    assert_eq!(service.get("/v1/jobs?status=failed").expect(200), json!({"jobs": []}));
}

#[test]
fn uploads_and_results_expire() {
    let service = Service::new(&["--local-workers", "3", "--retention-seconds", "1"]);
    let (matrix, job) =
        (service.send("/v1/matrices", "5").id(201), service.submit(json!({"a": [[2]], "b": [[3]]})));
    until("both are gone", || {
        [format!("/v1/jobs/{job}"), format!("/v1/matrices/{matrix}")]
            .iter()
            .all(|path| service.get(path).status == 404)
    });
    until("their objects are gone", || service.objects().is_empty());
}

#[test]
fn one_client_can_fill_neither_the_queue_nor_the_coordinator() {
    let (service, workers) =
        (Service::new(&["--max-running", "4", "--max-queued-per-key", "3"]), StandIn::many(3, Act::Hang));
    service.register_all(&workers);
    let (greedy, modest, request) =
        (service.new_key(None), service.new_key(None), json!({"a": [[2]], "b": [[3]]}));
    let start = |client: &Api| {
        let job = client.submit(request.clone());
        until("it is running", || client.job(&job)["status"] == "running");
    };
    (0..3).for_each(|_| start(&greedy));
    (0..3).for_each(|_| drop(greedy.submit(request.clone())));
    let refused = greedy.post("/v1/jobs", request.clone());
    refused.problem(429, "queue-full");
    assert_eq!(refused.headers["retry-after"], "1");
    start(&modest);
}

#[test]
fn jobs_are_admitted_against_the_memory_budget() {
    let (service, workers) = (Service::new(&["--memory", "64MiB"]), StandIn::many(3, Act::Hang));
    service.register_all(&workers);
    let outer = |n| json!({"a": vec![[1]; n], "b": [vec![1; n]], "bits": 1});
    assert!(service.post("/v1/jobs", outer(4000)).problem(413, "too-large").contains("--memory"));
    let sparse = "%%MatrixMarket matrix coordinate real general\n9000 9000 1\n1 1 3\n";
    assert!(service.send("/v1/matrices", sparse).problem(413, "too-large").contains("--memory"));

    // Each takes over half of the budget. A small job passes the one that must wait.
    let clients = [(); 3].map(|()| service.new_key(None));
    let jobs = [(0, 1700), (1, 1700), (2, 1)].map(|(client, n)| clients[client].submit(outer(n)));
    until("the small job runs", || service.job(&jobs[2])["status"] == "running");
    assert_eq!([0, 1].map(|n| service.job(&jobs[n])["status"].clone()), ["running", "queued"]);
    workers.iter().for_each(|worker| worker.act(Act::Honest));
    assert_eq!(service.wait(&jobs[1])["status"], "succeeded");
}

#[test]
fn one_keys_parallel_uploads_do_not_wait_for_each_other_for_ever() {
    let service = Service::new(&["--memory", "96MiB"]);
    let (api, file) = (&service.api, "1,2,3,4,5,6,7,8\n".repeat(200_000));
    thread::scope(|scope| {
        (0..6).for_each(|_| drop(scope.spawn(|| api.send("/v1/matrices", file.clone()).expect(201))))
    });
    assert_eq!(service.objects().len(), 6);
}
