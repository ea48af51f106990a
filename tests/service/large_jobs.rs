//! Jobs large enough for workers to keep their left sides, and for answers to be decoded on arrival.

use serde_json::Value;

use crate::{privacy::points_of_one_domain, support::*};

/// One row of eight tiles, under the limit below.
const SHAPE: [usize; 3] = [512, 160, 4096];
const WHOLE: Option<[usize; 3]> = Some([1, 1, 1]);
const FLAGS: &[&str] = &["--max-share-bytes", "2MiB"];
const TWO_ROUNDS_AT_ONCE: &[&str] = &["--memory", "80MiB"];

fn keepers<const N: usize>(acts: [Act; N]) -> [StandIn; N] {
    acts.map(|act| StandIn::quick(act).hosting())
}

fn start(flags: &[&str], workers: &[StandIn]) -> (Service, LargeProduct) {
    let service = Service::new(&[FLAGS, flags].concat());
    service.register_all(workers);
    let product = LargeProduct::upload(&service, SHAPE);
    (service, product)
}

fn run(workers: &[StandIn]) -> (Service, Value) {
    let (service, product) = start(&[], workers);
    let job = product.check(&service, &product.submit(&service, WHOLE));
    (service, job)
}

fn count(worker: &StandIn, request: &str) -> usize {
    worker.heads().iter().filter(|head| head.starts_with(request)).count()
}

fn holds_nothing(workers: &[StandIn]) -> bool {
    workers.iter().all(|worker| worker.keeping(|keeping| keeping.held.is_empty()))
}

#[test]
fn a_left_side_travels_once_under_one_point_and_every_right_side_has_fresh_masks() {
    let workers = keepers([Act::Honest, Act::Honest, Act::Honest]);
    let (service, product) = start(&[], &workers);
    let mut maskings = Vec::new();
    for number in 1..=2 {
        let job = product.check(&service, &product.submit(&service, WHOLE));
        let [rows, inner, cols] = SHAPE;
        assert_eq!(job["progress"]["rounds"], 8);
        assert_eq!(job["plan"]["bytes_up"], 3 * (4 * (rows + cols) * inner + 8 * 16));
        for worker in &workers {
            let requests = ["put /v1/shares/", "post /v1/shares/", "post /v1/multiply"];
            assert_eq!(requests.map(|request| count(worker, request)), [number, 8 * number, 0]);
        }
        until("the left sides are deleted", || holds_nothing(&workers));
        maskings.push(points_of_one_domain([&workers[0]]).len());
    }
    assert_eq!(maskings, [1, 2], "each job has its own left masks");
    let mut rights: Vec<_> = workers.iter().flat_map(StandIn::seen).map(|share| share.right).collect();
    rights.sort();
    rights.dedup();
    assert_eq!(rights.len(), 3 * 16);
}

#[test]
fn a_worker_that_loses_a_left_side_gets_the_same_one_again() {
    let workers = keepers([Act::Honest, Act::Honest, Act::Hang]);
    let (service, product) = start(TWO_ROUNDS_AT_ONCE, &workers);
    let id = product.submit(&service, WHOLE);
    until("it is kept", || workers[0].keeping(|keeping| std::mem::take(&mut keeping.held).len()) > 0);
    workers[2].act(Act::Honest);
    assert_eq!(product.check(&service, &id)["progress"]["retries"], 0);
    assert!(count(&workers[0], "post /v1/multiply") > 0);
    assert_eq!(points_of_one_domain([&workers[0]]).len(), 1);
}

#[test]
fn a_pool_with_a_worker_from_before_hosting_keeps_nothing() {
    let workers =
        [StandIn::quick(Act::Honest), StandIn::quick(Act::Honest).hosting(), StandIn::quick(Act::Honest)];
    run(&workers);
    assert!(workers.iter().all(|worker| count(worker, "put") == 0));
    assert_eq!(points_of_one_domain([&workers[1]]).len(), 8);
}

/// After `d0` fails, the order of preference changes, and would give each of the others a new point.
#[test]
fn failures_never_give_a_domain_two_points_of_a_reused_left_side() {
    let workers = keepers([Act::Status(500), Act::Honest, Act::Honest, Act::Honest]);
    let (service, product) = start(TWO_ROUNDS_AT_ONCE, &workers);
    let id = product.submit(&service, WHOLE);
    until("the job ends", || {
        // A domain with a new point would multiply the left side that it has kept, and seem to lie.
        assert!(service.workers().iter().all(|worker| worker["quarantined"] == false));
        service.job(&id)["finished_at"].is_string()
    });
    let job = product.check(&service, &id);
    assert_eq!(Api::domains_that_were(&job, "used"), ["d1", "d2", "d3"]);
    assert!(workers.iter().all(|worker| points_of_one_domain([worker]).len() == 1));
}

/// It has had one point as `d0`, and would be the only spare for another.
#[test]
fn a_worker_that_moves_to_another_domain_gets_no_second_point_of_a_reused_left_side() {
    let workers = keepers([Act::Honest, Act::Hang, Act::Honest, Act::Honest]);
    let (service, product) = start(TWO_ROUNDS_AT_ONCE, &workers[..3]);
    let id = product.submit(&service, WHOLE);
    let in_flight = || Vec::from_iter(service.workers().iter().map(|worker| worker["in_flight"].clone()));
    until("only d1 is at work", || workers[1].hanging() == 2 && in_flight() == [0, 2, 0]);
    service.delete(&format!("/v1/workers/{}", service.workers()[0]["id"].as_str().unwrap())).expect(204);
    service.register(&workers[3].url, "a-spare");
    service.register(&workers[0].url, "moved");
    workers[2].act(Act::Status(500));
    workers[1].act(Act::Honest);
    product.check(&service, &id);
    assert!(points_of_one_domain([&workers[0]]).len() > 1, "it serves on, under new masks");
}

#[test]
fn the_left_sides_of_a_coordinator_that_died_are_swept() {
    let workers = keepers([Act::Honest, Act::Honest, Act::Hang]);
    let (mut service, product) = start(&["--lease-seconds", "1"], &workers);
    let id = product.submit(&service, WHOLE);
    until("they are kept", || workers[2].hanging() > 0 && !holds_nothing(&workers[..1]));
    service.restart();
    workers[2].act(Act::Honest);
    product.check(&service, &id);
    until("they are deleted", || holds_nothing(&workers));
}

#[test]
fn a_worker_brings_no_left_side_through_a_restart() {
    let mut worker = Process::worker(&["--data-dir", "shares"]);
    let api = Api::new(worker.url(), None);
    for name in ["hosted", "a-tile-1"] {
        let share = [7_u32, 1, 1, 1].map(u32::to_le_bytes).concat();
        Reply::to(api.request(reqwest::Method::PUT, &format!("/v1/shares/{name}")).body(share)).expect(204);
    }
    worker.kill();
    worker.start();
    let list = Api::new(worker.url(), None).get("/v1/shares").expect(200);
    assert_eq!(list["shares"], serde_json::json!(["hosted"]));
}

#[test]
fn a_liar_is_named_although_its_answer_was_not_held() {
    for lie in [Act::Lie, Act::NotAResidue] {
        let (_service, job) = run(&keepers([lie, Act::Honest, Act::Honest, Act::Honest]));
        assert_eq!(Api::domains_that_were(&job, "wrong"), ["d0"]);
    }
}

#[test]
fn half_an_answer_spoils_nothing_and_accuses_nobody() {
    for (act, is_wrong) in [(Act::Die, false), (Act::DieLying, true), (Act::Page(1 << 20), false)] {
        // The others wait until `d0` has failed, or on a busy machine it might be overtaken first.
        let workers = keepers([act, Act::Hang, Act::Hang, Act::Honest]);
        let (service, product) = start(&[], &workers);
        let id = product.submit(&service, WHOLE);
        until("the spare is asked", || !workers[3].seen().is_empty());
        workers[1..3].iter().for_each(|worker| worker.act(Act::Honest));
        let job = product.check(&service, &id);
        assert_eq!(Api::domains_that_were(&job, "failed"), ["d0"]);
        assert_eq!(Api::domains_that_were(&job, "wrong"), [""; 0]);
        assert!(!is_wrong || job["progress"]["retries"] != 0, "the wrong rows were in the sum");
    }
}

#[test]
fn real_workers_and_their_replicas_keep_left_sides_in_memory_and_on_disk() {
    let workers = [&[][..], &["--data-dir", "shares"], &[], &[], &[]].map(Process::worker);
    let service = Service::new(&["--max-share-bytes", "6MiB"]);
    for (worker, domain) in workers.iter().zip(["a", "b", "c", "d", "d"]) {
        service.register(&worker.url(), domain);
    }
    let product = LargeProduct::upload(&service, [601, 1023, 4099]);
    product.check(&service, &product.submit(&service, Some([1, 2, 1])));
    for worker in workers.map(|worker| (Api::new(worker.url(), None), worker)) {
        let metrics = worker.0.get("/metrics").text();
        assert!(metrics.contains("sdmm_worker_queries_total") && !metrics.contains("queries_total 0"));
        assert!(!metrics.contains("route=\"/v1/multiply\""), "{metrics}");
        until("it is deleted", || worker.0.get("/v1/shares").expect(200)["shares"] == serde_json::json!([]));
    }
}
