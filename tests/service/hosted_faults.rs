//! Hosted matrices, when workers and coordinators fail.

use serde_json::json;

use crate::support::*;

fn placed(worker: &StandIn) -> usize {
    worker.keeping(|keeping| keeping.placed.len())
}

fn remove(service: &Service, worker: &StandIn) {
    let registered = service.workers().into_iter().find(|other| other["url"] == worker.url).unwrap();
    service.delete(&format!("/v1/workers/{}", registered["id"].as_str().unwrap())).expect(204);
}

#[test]
fn a_placing_that_is_killed_starts_again_under_new_masks() {
    let mut service = Service::new(&["--lease-seconds", "1"]);
    let workers = hosting_pool(&service, 3);
    let a = secret_rows(1, 6);
    workers[0].keeping(|keeping| keeping.is_stuck = true);
    let hosted = Hosted::start(&service, &a[..4], json!({}));
    hosted.write(&a[4..], None, "more").expect(202);
    until("the shares are out", || workers.iter().all(|worker| placed(worker) == 1));
    hosted.multiply(&vec![vec![1]; 8]).problem(409, "not-placed");

    service.process.kill();
    workers[0].keeping(|keeping| keeping.is_stuck = false);
    service.restart();
    hosted.until("ready");
    hosted.check(&a);
    assert!(workers.iter().all(|worker| assert_kept_privately([worker]) >= 3));
}

#[test]
fn a_repair_sends_one_domain_what_it_had_and_the_others_nothing() {
    let service = Service::new(&[]);
    let workers = hosting_pool(&service, 3);
    let a = secret_rows(1, 4);
    let hosted = Hosted::new(&service, &a, json!({}));
    workers[1].keeping(|keeping| keeping.held.clear());
    hosted.check(&a);
    assert_eq!(workers.iter().map(placed).collect::<Vec<_>>(), [1, 2, 1]);
    assert_eq!((assert_kept_privately([&workers[1]]), &hosted.until("ready")["repairs"]), (1, &json!(1)));
}

/// The first worker goes to the second's domain, whose own worker has lost its share.
#[test]
fn a_domain_that_takes_in_anothers_worker_gets_nothing_more_of_that_masking() {
    for is_wiped in [false, true] {
        let service = Service::new(&[]);
        let workers = hosting_pool(&service, 3);
        let a = secret_rows(1, 4);
        let hosted = Hosted::new(&service, &a, json!({}));
        remove(&service, &workers[0]);
        workers[0].keeping(|keeping| keeping.held.retain(|_, _| !is_wiped));
        service.register(&workers[0].url, "d1");
        workers[1].keeping(|keeping| keeping.held.clear());
        match is_wiped {
            true => until("a repair is refused", || service.process.log().contains("another domain's share")),
            false => drop(hosted.multiply(&vec![vec![1]; 8]).problem(503, "too-few-holders")),
        }
        assert_eq!(workers.iter().map(placed).collect::<Vec<_>>(), [1, 1, 1]);

        let spare = StandIn::new(Act::Honest).hosting();
        service.register(&spare.url, "spare");
        until("it has new masks", || hosted.domains() == ["d1", "d2", "spare"]);
        hosted.check(&a);
        workers.iter().for_each(|worker| _ = assert_kept_privately([worker]));
    }
}

/// The worker comes under a new address, so only its listing gives it away, and then it leaves.
#[test]
fn a_domain_stays_barred_when_the_worker_that_brought_a_share_is_gone() {
    let mut service = Service::new(&[]);
    let mut workers = hosting_pool(&service, 3);
    let a = secret_rows(1, 4);
    let hosted = Hosted::new(&service, &a, json!({}));
    let (left, moved) = (workers.remove(0), StandIn::new(Act::Honest).hosting());
    moved.keeping(|new| left.keeping(|old| new.held = old.held.clone()));
    drop(left);
    let moved_id = service.register(&moved.url, "d1");
    let state_of_d1 = |hosted: &Hosted| hosted.get()["domains"][1]["state"].clone();
    until("its listing is seen", || state_of_d1(&hosted) == "missing");
    let database = service.data_dir().join("sdmm.sqlite-wal");
    until("that is stored", || {
        String::from_utf8_lossy(&std::fs::read(&database).unwrap()).contains(r#""domain":"d1"}]"#)
    });

    service.delete(&format!("/v1/workers/{moved_id}")).expect(204);
    service.process.kill();
    workers[0].keeping(|keeping| keeping.held.clear());
    service.restart();
    hosted.multiply(&vec![vec![1]; 8]).problem(503, "too-few-holders");
    let sent = workers[0].keeping(|keeping| keeping.placed.clone());
    assert!(!sent[1..].contains(&sent[0]), "d1 was sent its own point besides");

    let spare = StandIn::new(Act::Honest).hosting();
    service.register(&spare.url, "spare");
    until("it has new masks", || hosted.domains() == ["d1", "d2", "spare"]);
    hosted.check(&a);
}

#[test]
fn a_refresh_that_is_asked_for_does_not_wait_for_a_domain_that_is_down() {
    let service = Service::new(&[]);
    let mut workers = hosting_pool(&service, 4);
    let a = secret_rows(1, 4);
    let hosted = Hosted::new(&service, &a, json!({}));
    drop(workers.remove(0));
    hosted.until("degraded");
    service.post(&hosted.path("/refresh"), json!(null)).expect(202);
    hosted.until("ready");
    assert_eq!(hosted.domains(), ["d1", "d2", "d3"]);
    hosted.check(&a);
}

#[test]
fn a_running_job_keeps_the_version_that_it_began_on() {
    let service = Service::new(&[]);
    let workers = hosting_pool(&service, 3);
    let (a, b) = (secret_rows(1, 4), vec![vec![1]; 8]);
    let hosted = Hosted::new(&service, &a, json!({}));
    let held = || workers[1].keeping(|keeping| keeping.held.len());
    workers[0].act(Act::Hang);
    let job = service.submit(json!({"a_id": hosted.id, "b": b}));
    until("the job is under way", || workers[0].hanging() > 0);
    for key in ["first", "second"] {
        hosted.write(&secret_rows(2, 4), Some(0), key).expect(202);
        hosted.until("ready");
    }
    until("only the version between is swept", || placed(&workers[1]) == 3 && held() == 2);
    service.post(&format!("/v1/jobs/{job}/cancel"), json!(null)).expect(200);
    until("the job's version is swept too", || held() == 1);
}

#[test]
fn a_spare_replaces_a_domain_that_lies_fails_or_stays_down() {
    for act in [Some(Act::Lie), Some(Act::Status(500)), None] {
        let service = Service::new(&["--replace-seconds", "1"]);
        let mut workers = hosting_pool(&service, 4);
        let a = secret_rows(1, 4);
        let hosted = Hosted::new(&service, &a, json!({}));
        assert_eq!(hosted.domains(), ["d0", "d1", "d2"]);
        match &act {
            Some(act) => workers[0].act(act.clone()),
            None => drop(workers.remove(0)),
        }
        until("it answers", || hosted.multiply(&vec![vec![1]; 8]).status == 200);
        hosted.check(&a);
        assert_eq!(hosted.domains(), ["d1", "d2", "d3"], "{act:?}");
        assert!(workers.iter().rev().skip(1).take(2).all(|worker| assert_kept_privately([worker]) == 2));
    }
}

#[test]
fn rows_wait_for_a_domain_that_is_down_and_fail_aloud_for_want_of_room() {
    let service = Service::new(&[]);
    let mut workers = [(); 3].map(|()| Process::worker(&["--max-held-bytes", "64KiB"]));
    workers
        .iter()
        .enumerate()
        .for_each(|(n, worker)| drop(service.register(&worker.url(), &format!("d{n}"))));
    let a = secret_rows(1, 6);
    let hosted = Hosted::new(&service, &a[..4], json!({}));
    workers[0].kill();
    hosted.write(&a[4..], None, "waits").expect(202);
    until("it says what it lacks", || hosted.get()["progress"]["waiting_for"].is_string());
    workers[0].start();
    hosted.until("ready");

    let many = secret_rows(2, 4000);
    hosted.write(&many, None, "too many").expect(202);
    hosted.write(&a, None, "after those").expect(202);
    let stillborn = Hosted::start(&service, &many, json!({}));
    stillborn.write(&a, Some(0), "over the first").expect(202);
    let state = hosted.until("ready");
    assert!(state["error"]["detail"].as_str().unwrap().contains("no room"), "{state}");
    assert_eq!((&state["rows"], &state["last_failed_change"]), (&json!(6), &json!(4)));
    assert!(hosted.write(&many, None, "too many").problem(422, "invalid-request").contains("no room"));
    hosted.check(&a);
    assert_eq!(stillborn.until("failed")["rows"], 0);
}

#[test]
fn a_database_from_before_a_change_and_a_refresh_still_answers() {
    let mut service = Service::new(&[]);
    let workers = hosting_pool(&service, 3);
    let mut a = secret_rows(1, 4);
    let hosted = Hosted::new(&service, &a, json!({}));
    service.process.kill();
    let files = ["sdmm.sqlite", "sdmm.sqlite-wal"].map(|name| service.data_dir().join(name));
    let backup = files.each_ref().map(|path| std::fs::read(path).unwrap());

    service.restart();
    hosted.write(&secret_rows(2, 1), Some(1), "lost").expect(202);
    service.post(&hosted.path("/refresh"), json!(null)).expect(202);
    hosted.until("ready");
    until("the old shares are gone", || {
        workers.iter().all(|worker| worker.keeping(|keeping| keeping.held.len()) == 1)
    });
    service.process.kill();
    std::fs::remove_file(service.data_dir().join("sdmm.sqlite-shm")).unwrap();
    files.iter().zip(backup).for_each(|(path, bytes)| std::fs::write(path, bytes).unwrap());

    service.restart();
    hosted.until("ready");
    hosted.check(&a);
    // The same change number now stands for other rows.
    a[1] = secret_rows(3, 1).remove(0);
    hosted.write(&a[1..2], Some(1), "other").expect(202);
    hosted.until("ready");
    hosted.check(&a);
    assert!(workers.iter().all(|worker| assert_kept_privately([worker]) == 4));
}
