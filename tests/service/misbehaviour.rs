//! Workers that hang, die, stall and lie.

use serde_json::{Value, json};

use crate::support::*;

fn check_small(api: &Api, request: Value) -> Value {
    api.check(&random(&mut rng(1), 9, 8, 40), &random(&mut rng(2), 8, 9, 40), request)
}

#[test]
fn one_spare_outlasts_any_one_failure() {
    for act in
        [Act::Hang, Act::Trickle, Act::Die, Act::Status(500), Act::Status(503), Act::TooShort, Act::TooLong]
    {
        let (service, workers) =
            (Service::new(&[]), StandIn::each([act.clone(), Act::Honest, Act::Honest, Act::Honest]));
        service.register_all(&workers);
        let job = check_small(&service, json!({"s": 1}));
        assert_eq!(Api::domains_that_were(&job, "used"), ["d1", "d2", "d3"], "{act:?}");
        assert!(Api::domains_that_were(&job, "wrong").is_empty(), "{act:?}");
        assert_eq!(job["progress"]["retries"], 0, "{act:?}");
        until("the outstanding shares are withdrawn", || workers[0].hanging() == 0);
    }
}

#[test]
fn a_worker_that_stops_reading_holds_up_no_other() {
    let (service, deaf) = (Service::new(&[]), StandIn::new(Act::StopReading));
    let workers = [(); 3].map(|()| Process::worker(&[]));
    for (n, url) in workers.iter().map(Process::url).chain([deaf.url.clone()]).enumerate() {
        service.register(&url, &format!("d{n}"));
    }
    // 16 MB a share, which no socket buffers.
    let file = "%%MatrixMarket matrix coordinate integer general\n2000 2000 1\n1 1 3\n";
    let id = service.send("/v1/matrices", file).id(201);
    let job = service.submit(
        json!({"a_id": id, "b": vec![[2]; 2000], "s": 1, "bits": 2, "partition": {"k": 1, "m": 1, "l": 1}}),
    );
    assert_eq!(service.product(&job)[..2], [[6.into()], [0.into()]]);
    assert_eq!(Api::domains_that_were(&service.job(&job), "late"), ["d3"]);
}

/// The last domain keeps silent until the first is caught, so the lie is sure to be among the
/// answers that get decoded.
fn catch_a_liar(lie: Act, mut request: Value) -> (Service, Vec<StandIn>) {
    let service = Service::new(&[]);
    let plan = service.post("/v1/plans", request.clone()).expect(200);
    let workers = StandIn::many(plan["workers"].as_u64().unwrap() as usize, Act::Honest);
    workers[0].act(lie);
    let spares = &workers[plan["best_case"].as_u64().unwrap() as usize..];
    spares.iter().for_each(|spare| spare.act(Act::Hang));
    service.register_all(&workers);

    let (a, b) = (random(&mut rng(1), 12, 12, 40), random(&mut rng(2), 12, 12, 40));
    (request["a"], request["b"]) = (json!(a), json!(b));
    let job = service.submit(request);
    until("the liar is quarantined", || service.workers()[0]["quarantined"] == true);
    spares.iter().for_each(|spare| spare.act(Act::Honest));
    if spares.is_empty() {
        // A code with no room for a spare: the job goes on once a fresh domain has joined.
        let fresh = StandIn::new(Act::Honest);
        service.register(&fresh.url, "fresh");
        service.wait(&job);
    }
    assert_eq!(service.product(&job), product(&a, &b), "{plan}");
    assert_eq!(Api::domains_that_were(&service.job(&job), "wrong"), ["d0"], "{plan}");
    (service, workers)
}

#[test]
fn every_family_catches_a_liar() {
    let families = [
        ("mp", [1, 2, 1], 1, 1),
        ("ggasp", [2, 1, 2], 2, 1),
        ("bgk", [2, 3, 2], 2, 1),
        ("dog", [3, 1, 3], 3, 1),
        ("dft", [1, 3, 1], 2, 0),
        ("rou", [2, 2, 2], 2, 0),
        ("cat", [2, 2, 3], 2, 0),
        ("grid-cat", [2, 3, 2], 3, 0),
        ("searched", [2, 2, 2], 1, 0),
    ];
    for (scheme, [k, m, l], t, s) in families {
        catch_a_liar(
            Act::Lie,
            json!({"scheme": scheme, "partition": {"k": k, "m": m, "l": l}, "t": t, "s": s}),
        );
    }
}

#[test]
fn a_liar_on_one_prime_stays_out_until_an_admin_clears_it() {
    for lie in [Act::LieOn(3), Act::NotAResidue] {
        let (mut service, workers) =
            catch_a_liar(lie, json!({"s": 1, "partition": {"k": 1, "m": 1, "l": 1}}));
        workers[0].act(Act::Honest);
        // Neither a restart nor enrolling again ends a quarantine.
        service.delete(&format!("/v1/workers/{}", service.workers()[0]["id"].as_str().unwrap())).expect(204);
        service.register(&workers[0].url, "d0");
        service.restart();
        assert_eq!(check_small(&service, json!({"s": 1}))["shares"].as_array().unwrap().len(), 3);
        let refusal = service.post(
            "/v1/jobs",
            json!({"a": [[1]], "b": [[1]], "t": 1, "partition": {"k": 1, "m": 2, "l": 1}, "scheme": "dft"}),
        );
        assert!(refusal.problem(422, "pool-too-small").contains("quarantined"));

        service.delete("/v1/domains/d0/quarantine").expect(204);
        assert_eq!(check_small(&service, json!({"s": 1}))["shares"].as_array().unwrap().len(), 4);
    }
}

#[test]
fn past_s_failures_a_spare_domain_takes_the_share() {
    for act in [Act::Status(500), Act::Hang, Act::Lie] {
        let (service, workers) =
            (Service::new(&[]), StandIn::each([act.clone(), Act::Honest, Act::Honest, Act::Honest]));
        service.register_all(&workers);
        let job = check_small(&service, json!({"bits": 40}));
        assert_eq!(Api::domains_that_were(&job, "used"), ["d1", "d2", "d3"], "{act:?}");
        assert!(workers[0].seen().iter().all(|share| workers[3].seen().contains(share)), "{act:?}");
        // The next job prefers the domains that did well.
        let before = workers[0].seen().len();
        check_small(&service, json!({}));
        assert_eq!(workers[0].seen().len(), before, "{act:?}");
    }
}

#[test]
fn with_no_spare_the_job_tries_until_it_succeeds_or_times_out() {
    let (service, workers) = (Service::new(&[]), StandIn::each([Act::Status(500), Act::Honest, Act::Honest]));
    service.register_all(&workers);
    let patient = service.submit(json!({"a": [[2]], "b": [[3]]}));
    // On a slow machine, a job's time can run out before its first reply.
    until("a job that times out names the domain that failed it", || {
        let doomed = service.submit(json!({"a": [[2]], "b": [[3]], "timeout_seconds": 1}));
        let error = &service.wait(&doomed)["error"];
        assert_eq!(error["type"], "/problems/timeout");
        service.get(&format!("/v1/jobs/{doomed}/result")).problem(409, "no-result");
        error["detail"].as_str().unwrap().contains("domain d0: it replied 500")
    });
    until("the other job has tried again", || {
        service.job(&patient)["progress"]["retries"].as_u64() > Some(0)
    });

    workers[0].act(Act::Honest);
    assert_eq!(service.product(&patient), [[6.into()]]);
}

#[test]
fn a_domain_that_is_down_counts_against_s() {
    let (service, mut workers) = (Service::new(&[]), [(); 4].map(|()| Process::worker(&[])));
    workers
        .iter()
        .enumerate()
        .for_each(|(n, worker)| drop(service.register(&worker.url(), &format!("d{n}"))));
    workers[0].kill();
    until("the probe notices", || service.workers()[0]["healthy"] == false);
    let job = check_small(&service, json!({"s": 1}));
    assert_eq!((&job["plan"]["workers"], job["shares"].as_array().unwrap().len()), (&json!(4), 3));

    workers[1].kill();
    let job = service.submit(json!({"a": [[2]], "b": [[3]], "s": 1}));
    until("the job says what it lacks", || service.job(&job)["progress"]["waiting_for"].is_string());
    workers[0].start();
    assert_eq!(service.product(&job), [[6.into()]]);
}

#[test]
fn replicas_cover_for_each_other() {
    for act in [Act::Die, Act::Hang] {
        let (service, workers) = (
            Service::new(&[]),
            StandIn::each([act.clone(), act.clone(), Act::Honest, Act::Honest, Act::Honest]),
        );
        for (worker, domain) in workers.iter().zip(["shared", "shared", "shared", "b", "c"]) {
            service.register(&worker.url, domain);
        }
        let job = check_small(&service, json!({}));
        assert!(!workers[0].seen().is_empty());
        assert_eq!(Api::domains_that_were(&job, "used"), ["b", "c", "shared"], "{act:?}");
        assert_eq!(job["progress"]["retries"], 0, "{act:?}");
    }
}

#[test]
fn a_job_plans_again_when_its_pool_shrinks() {
    let (service, mut workers) =
        (Service::new(&[]), Vec::from_iter((0..4).map(|_| StandIn::answering(Act::Hang, |_| None))));
    service.register_all(&workers);
    let file = "%%MatrixMarket matrix coordinate integer general\n2500 2500 1\n1 1 3\n";
    let id = service.send("/v1/matrices", file).id(201);
    let job = service.submit(json!({"a_id": id, "b_id": id, "bits": 2, "t": 0}));
    assert!(service.job(&job)["plan"]["workers"].as_u64() > Some(1));
    until("the shares are out", || !service.job(&job)["shares"].as_array().unwrap().is_empty());
    for worker in &service.workers()[1..] {
        service.delete(&format!("/v1/workers/{}", worker["id"].as_str().unwrap())).expect(204);
    }
    workers.drain(1..).for_each(drop);
    until("the job has a plan for one worker", || service.job(&job)["plan"]["workers"] == 1);
}

#[test]
fn a_job_plans_round_a_healthy_domain_that_refuses_its_shares() {
    let (service, sick, well) =
        (Service::new(&[]), StandIn::answering(Act::Honest, |_| None), Process::worker(&[]));
    service.register(&sick.url, "sick");
    service.register(&well.url(), "well");
    let id = service
        .send("/v1/matrices", "%%MatrixMarket matrix coordinate integer general\n1500 1500 1\n1 1 3\n")
        .id(201);
    let accepted = service.post("/v1/jobs", json!({"a_id": id, "b_id": id, "bits": 2, "t": 0})).expect(202);
    let ended = service.wait(accepted["id"].as_str().unwrap());
    assert_eq!(
        [&accepted["plan"]["workers"], &ended["plan"]["workers"], &ended["status"]],
        [&json!(2), &json!(1), &json!("succeeded")]
    );
}

#[test]
fn a_spare_that_hangs_too_is_replaced_in_turn() {
    let (service, workers) =
        (Service::new(&[]), StandIn::each([Act::Hang, Act::Honest, Act::Honest, Act::Hang, Act::Honest]));
    service.register_all(&workers);
    let job = check_small(&service, json!({}));
    assert_eq!(
        (Api::domains_that_were(&job, "late"), &job["progress"]["retries"]),
        (vec!["d0".into(), "d3".into()], &json!(0))
    );
}

#[test]
fn a_job_that_waits_for_a_domain_blocks_no_other_and_resumes_when_it_is_cleared() {
    let (service, workers) =
        (Service::new(&["--max-running", "1"]), StandIn::each([Act::Lie, Act::Honest, Act::Honest]));
    service.register_all(&workers);
    let waiting = service.submit(json!({"a": [[2]], "b": [[3]]}));
    check_small(&service, json!({"t": 0}));
    assert_eq!(service.job(&waiting)["status"], "running");
    workers[0].act(Act::Honest);
    service.delete("/v1/domains/d0/quarantine").expect(204);
    assert_eq!(service.product(&waiting), [[6.into()]]);
}

#[test]
fn a_slow_replica_is_not_given_up_for_a_broken_one() {
    let slow = Act::Slow(std::time::Duration::from_millis(1500));
    let (service, workers) =
        (Service::new(&[]), StandIn::each([slow, Act::Status(500), Act::Honest, Act::Honest]));
    for (worker, domain) in workers.iter().zip(["shared", "shared", "b", "c"]) {
        service.register(&worker.url, domain);
    }
    for _ in 0..2 {
        assert_eq!(service.check(&[vec![2]], &[vec![3]], json!({"bits": 8}))["progress"]["retries"], 0);
    }
    assert!(!workers[1].seen().is_empty());
}

#[test]
fn a_proxys_page_is_a_failure_and_no_lie() {
    // The answer has 9 × 9 words.
    for bytes in [40, 324, 4000] {
        let service = Service::new(&[]);
        let workers = StandIn::each([Act::Page(bytes), Act::Honest, Act::Honest, Act::Honest]);
        service.register_all(&workers);
        assert_eq!(Api::domains_that_were(&check_small(&service, json!({})), "failed"), ["d0"]);
        assert_eq!(service.workers()[0]["quarantined"], false);
    }
}
