//! Hosted matrices where room or memory is short, and the changes that say how they ended.

use std::collections::BTreeSet;

use serde_json::{Value, json};

use crate::support::*;

on_both_databases!(a_change_says_how_it_ended_whatever_is_queued_behind_it);

/// Real workers with these flags, in the domains `d0`, `d1` and so on.
fn real_pool(service: &Service, count: usize, flags: &[&str]) -> Vec<Process> {
    let workers = Vec::from_iter((0..count).map(|_| Process::worker(flags)));
    for (number, worker) in workers.iter().enumerate() {
        service.register(&worker.url(), &format!("d{number}"));
    }
    workers
}

fn ended_change(hosted: &Hosted, number: u64) -> Value {
    let mut change = Value::Null;
    until("the change has ended", || {
        change = hosted.api.get(&hosted.path(&format!("/changes/{number}?wait=5"))).expect(200);
        change["status"] != "pending"
    });
    change
}

fn a_change_says_how_it_ended_whatever_is_queued_behind_it(database: Database) {
    let service = Service::on(&database, &[]);
    let mut workers = real_pool(&service, 3, &["--max-held-bytes", "64KiB"]);
    let a = secret_rows(1, 6);
    let hosted = Hosted::new(&service, &a[..4], json!({}));
    hosted.write(&a[4..], None, "fits").expect(202);
    hosted.write(&secret_rows(2, 4000), None, "too many").expect(202);
    service.post(&hosted.path("/refresh"), json!(null)).expect(202);
    assert_eq!(ended_change(&hosted, 4), json!({"change": 4, "status": "applied"}));

    workers[0].kill();
    hosted.write(&a[..1], Some(0), "waits").expect(202);
    let change = |number: &str| service.get(&hosted.path(&format!("/changes/{number}")));
    assert_eq!(change("5?wait=0.1").expect(200), json!({"change": 5, "status": "pending"}));
    assert_eq!(change("1").expect(200), json!({"change": 1, "status": "applied", "first_row": 0, "rows": 4}));
    assert_eq!(
        change("2?wait=60").expect(200),
        json!({"change": 2, "status": "applied", "first_row": 4, "rows": 2})
    );
    let failed = change("3").expect(200);
    assert!(failed["status"] == "failed" && failed["error"]["detail"].to_string().contains("no room"));
    for number in ["0", "6", "-1", "two", "99999999999999999999"] {
        change(number).problem(404, "not-found");
    }

    workers[0].start();
    assert_eq!(ended_change(&hosted, 5)["status"], "applied");
    hosted.check(&a);
}

#[test]
fn a_change_is_hidden_from_other_keys() {
    let service = Service::new(&["--local-workers", "3"]);
    let hosted = Hosted::new(&service.new_key(None), &secret_rows(1, 2), json!({}));
    hosted.api.get(&hosted.path("/changes/1")).expect(200);
    service.new_key(None).get(&hosted.path("/changes/1")).problem(404, "not-found");
}

#[test]
fn a_row_too_wide_for_any_query_is_refused_at_once() {
    let row = format!("{}1\n", "1,".repeat(1 << 19));
    for (own_memory, workers_memory, advice) in
        [("128MiB", "1GiB", "the server's budget"), ("2GiB", "4MiB", "the workers' --memory")]
    {
        let service = Service::new(&["--memory", own_memory]);
        let _workers = real_pool(&service, 3, &["--memory", workers_memory]);
        // Until a worker has been asked, its memory is not known.
        Hosted::new(&service, &secret_rows(1, 2), json!({}));
        let upload = service.send("/v1/matrices", row.clone()).id(201);
        let request = json!({"a_id": upload, "partition": {"k": 1, "m": 1, "l": 1}});
        let detail = service.post("/v1/hosted", request).problem(413, "too-large");
        assert!(detail.contains(advice), "{detail}");
    }
}

#[test]
fn a_worker_that_finds_a_query_too_large_is_not_blamed() {
    let service = Service::new(&[]);
    let workers = hosting_pool(&service, 4);
    let a = secret_rows(1, 4);
    let hosted = Hosted::new(&service, &a, json!({}));
    workers[0].act(Act::Status(413));
    for _ in 0..3 {
        assert!(hosted.multiply(&vec![vec![1; 8]; 8]).problem(413, "too-large").contains("d0"));
    }
    let widths = BTreeSet::from_iter(workers[0].seen().iter().map(|share| share.shape[2]));
    assert_eq!(widths, [8, 4, 2, 1].into());
    workers[0].act(Act::Honest);
    hosted.check(&a);
    assert_eq!(hosted.domains(), ["d0", "d1", "d2"]);
}

#[test]
fn a_refresh_that_lacks_room_says_so_and_goes_on_when_there_is_some() {
    let service = Service::new(&[]);
    let _workers = real_pool(&service, 3, &[]);
    let a = secret_rows(1, 4000);
    let hosted = Hosted::new(&service, &a, json!({}));
    let small = Process::worker(&["--max-held-bytes", "64KiB"]);
    service.register(&small.url(), "small");
    let first = service.workers().into_iter().find(|worker| worker["domain"] == "d0").unwrap();
    service.delete(&format!("/v1/workers/{}", first["id"].as_str().unwrap())).expect(204);
    until("it says what it lacks", || hosted.get()["progress"]["waiting_for"].to_string().contains("room"));

    let roomy = Process::worker(&[]);
    service.register(&roomy.url(), "roomy");
    let state = hosted.until("ready");
    assert!(state["progress"]["waiting_for"].is_null(), "{state}");
    assert_eq!(hosted.domains(), ["d1", "d2", "roomy"]);
    hosted.check(&a);
}
