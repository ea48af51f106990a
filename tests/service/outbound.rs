//! Workers that dial out, as real processes: joining, serving, healing and leaving.

use std::{fs, net::TcpListener};

use serde_json::{Value, json};

use crate::support::*;

on_both_databases!(a_restart_keeps_the_replica_and_a_newer_copy_takes_its_place);

/// The workers that are up with both their tunnels, once there are this many.
#[track_caller]
pub fn connected(api: &Api, count: usize) -> Vec<Value> {
    let mut workers = Vec::new();
    until(&format!("{count} workers are connected"), || {
        workers = api.workers();
        workers.retain(|worker| worker["healthy"] == true && worker["tunnels"] == 2);
        workers.len() == count
    });
    workers
}

/// Each in a domain of its own, `out0` and so on, and not waited for.
fn pool(service: &Service, url: &str, count: usize) -> Vec<Process> {
    (0..count).map(|n| Process::outbound(url, &service.new_key(Some(&format!("out{n}"))).key, &[])).collect()
}

#[test]
fn a_mixed_pool_multiplies_and_hosts() {
    let (service, inbound) = (Service::new(&[]), Process::worker(&[]));
    let _outbound = pool(&service, &service.url, 2);
    service.register(&inbound.url(), "in");
    connected(&service, 2);
    let rng = &mut rng(1);
    service.check(&random(rng, 9, 8, 40), &random(rng, 8, 7, 40), json!({}));
    let a = secret_rows(1, 5);
    Hosted::new(&service, &a, json!({})).check(&a);
    // Its answers are larger than a tunnel's window.
    let large = LargeProduct::upload(&service, [2100, 2, 2100]);
    large.check(&service, &large.submit(&service, Some([1, 1, 1])));

    let kinds: Vec<_> = service.workers().iter().map(|worker| worker["outbound"].clone()).collect();
    assert_eq!(kinds, [false, true, true]);
    let mut listing = command(&["workers", "--server", &service.url]);
    let table = String::from_utf8(listing.env("SDMM_API_KEY", ADMIN_KEY).output().unwrap().stdout).unwrap();
    assert!(table.contains("inbound") && table.contains("outbound, 2 tunnels"), "{table}");
    let metrics = service.get("/metrics").text();
    assert!(metrics.contains(r#"sdmm_connections{domain="out0",state="outbound"} 1"#), "{metrics}");
}

fn a_restart_keeps_the_replica_and_a_newer_copy_takes_its_place(database: Database) {
    let (service, [own, copy]) =
        (Service::on(&database, &[]), [(); 2].map(|()| tempfile::tempdir().unwrap()));
    let (_others, key) = (pool(&service, &service.url, 2), service.new_key(Some("kept")).key);
    let start = |folder: &tempfile::TempDir| {
        Process::outbound(&service.url, &key, &["--data-dir", folder.path().to_str().unwrap()])
    };
    let files = || {
        let files = fs::read_dir(&own).unwrap().map(|file| file.unwrap().path());
        let shares = files.filter(|path| path.extension().is_some_and(|extension| extension == "share"));
        shares.map(|path| (fs::metadata(&path).unwrap().modified().unwrap(), path)).collect::<Vec<_>>()
    };
    let mut worker = start(&own);
    let id = connected(&service, 3)[0]["id"].clone();
    let a = secret_rows(1, 5);
    let hosted = Hosted::new(&service, &a, json!({}));
    let placed = files();

    worker.signal("TERM");
    assert!(worker.wait().success());
    until("it is down", || service.workers()[0]["fault"] == "it is stopping");
    let mut worker = start(&own);
    assert_eq!(connected(&service, 3)[0]["id"], id);
    hosted.check(&a);
    assert!(!placed.is_empty() && files() == placed);

    for file in fs::read_dir(&own).unwrap().map(Result::unwrap).filter(|file| file.path().is_file()) {
        fs::copy(file.path(), copy.path().join(file.file_name())).unwrap();
    }
    let _newer = start(&copy);
    assert!(!worker.wait().success() && worker.log().contains("a newer worker"), "{}", worker.log());
    assert_eq!(connected(&service, 3)[0]["id"], id);
    hosted.check(&a);
}

#[test]
fn a_share_that_is_cut_off_is_sent_again() {
    let service = Service::new(&[]);
    let relay = Relay::new(&[service.process.port]);
    let _workers = pool(&service, &relay.url, 3);
    connected(&service, 3);
    let large = LargeProduct::upload(&service, [600, 600, 8]);
    relay.set(Passage::CutAfter(500_000));
    let job = large.submit(&service, Some([1, 1, 1]));
    until("more tunnels are cut than there were", || relay.hindered() > 6);
    relay.set(Passage::Free);
    large.check(&service, &job);
}

#[test]
fn a_worker_that_is_stopped_answers_what_it_has_and_then_leaves() {
    let (service, others) = (Service::new(&[]), [(); 2].map(|()| StandIn::quick(Act::Honest)));
    service.register_all(&others);
    let relay = Relay::new(&[service.process.port]);
    let mut worker = pool(&service, &relay.url, 1).remove(0);
    connected(&service, 1);
    let large = LargeProduct::upload(&service, [600, 600, 8]);
    relay.set(Passage::HeldAfter(500_000));
    let job = large.submit(&service, Some([1, 1, 1]));
    until("its share is half sent", || relay.hindered() == 1);
    worker.signal("TERM");
    until("it is down", || service.workers()[2]["fault"] == "it is stopping");
    relay.set(Passage::Free);
    // The job needs all three domains, and no new share can reach this one.
    large.check(&service, &job);
    assert!(worker.wait().success());
    assert_eq!(service.workers().len(), 2);
}

#[test]
fn a_silent_tunnel_is_given_up_at_both_ends_and_an_idle_one_is_kept() {
    let service = Service::new(&[]);
    let relay = Relay::new(&[service.process.port]);
    let start = |url, domain| Process::outbound(url, &service.new_key(Some(domain)).key, &[]);
    let [deaf, idle, paused] = [(&relay.url, "deaf"), (&service.url, "idle"), (&service.url, "paused")]
        .map(|(url, domain)| start(url, domain));
    connected(&service, 3);
    relay.set(Passage::HeldAfter(0));
    paused.signal("STOP");
    until("the worker gives up", || deaf.log().contains("timed out"));
    until("the coordinator does", || service.workers()[2]["fault"] == "its connection was silent for 10 s");
    relay.set(Passage::Free);
    paused.signal("CONT");
    connected(&service, 3);
    assert!(!idle.log().contains("closed"), "{}", idle.log());
}

#[test]
fn an_answer_that_is_not_needed_is_withdrawn() {
    let (service, others) = (Service::new(&[]), StandIn::many(3, Act::Hang));
    service.register_all(&others);
    let hanging = StandIn::new(Act::Hang);
    let _tunnel = Tunnelled::new(&hanging, &Caller::new(), &[service.new_key(Some("out"))]);
    until("it is up", || service.workers().get(3).is_some_and(|worker| worker["healthy"] == true));
    let job = service.submit(json!({"a": [[2]], "b": [[3]], "bits": 4, "s": 1}));
    until("it has its share", || hanging.hanging() == 1);
    others.iter().for_each(|worker| worker.act(Act::Honest));
    assert_eq!(service.product(&job), [[6.into()]]);
    until("it is withdrawn", || hanging.hanging() == 0);
}

#[cfg(feature = "postgres-tests")]
#[test]
fn every_coordinator_is_met_through_a_balancer_or_by_its_own_url() {
    let (mut coordinators, _database, _storage) = crate::campaign::two_coordinators(&[]);
    let balancer = Relay::new(&coordinators.each_ref().map(|service| service.process.port));
    coordinators[1].process.kill();
    let _balanced = pool(&coordinators[0], &balancer.url, 2);
    let key = coordinators[0].new_key(Some("told")).key;
    let _told = Process::outbound(&coordinators[0].url, &key, &["--coordinator", &coordinators[1].url]);
    connected(&coordinators[0], 3);
    let a = secret_rows(1, 5);
    let id = Hosted::new(&coordinators[0], &a, json!({})).id;

    coordinators[1].restart();
    connected(&coordinators[1], 3);
    coordinators[0].process.kill();
    Hosted { api: coordinators[1].api.clone(), id }.check(&a);
}

#[test]
fn a_worker_that_cannot_connect_names_the_step() {
    let (service, stranger) = (Service::new(&[]), StandIn::new(Act::Honest));
    let key = service.new_key(Some("north")).key;
    let folder = tempfile::tempdir().unwrap();
    assert!(command(&["certificate", "127.0.0.1"]).current_dir(&folder).output().unwrap().status.success());
    let certificate = folder.path().join("sdmm.crt");
    let (tls, prefixed) = (service.url.replace("http", "https"), format!("{}/v1", service.url));
    for (url, key, flags, code, step) in [
        (&tls, &*key, &["--ca-cert", certificate.to_str().unwrap()][..], 5, "TLS with 127.0.0.1 failed"),
        (&service.url, &key, &["--proxy", &service.url], 5, "the proxy replied 404"),
        (&stranger.url, &key, &[], 5, "replied 200 OK to the WebSocket upgrade"),
        (&prefixed, &key, &[], 3, "takes no outbound workers at this URL"),
        (&service.url, "key_1.unknown", &[], 4, "refuses the key"),
        (&service.url, &key, &["--advertise", "https://127.0.0.1"], 2, "takes no --advertise"),
    ] {
        let mut worker = Process::outbound(url, key, flags);
        assert!(worker.wait().code() == Some(code) && worker.log().contains(step), "{}", worker.log());
    }
    // These may pass, so the worker stays.
    let hanging_up = TcpListener::bind("127.0.0.1:0").unwrap();
    let (closed, rude) = (format!("http://127.0.0.1:{}", ports::unused()), hanging_up.local_addr().unwrap());
    let workers = [
        (Process::outbound(&closed, &key, &[]), "cannot connect to 127.0.0.1"),
        (Process::outbound(&service.url, &key, &["--proxy", &closed]), "cannot reach the proxy"),
        (Process::outbound(&format!("http://{rude}"), &key, &[]), "the request got no reply"),
    ];
    drop(hanging_up.accept().unwrap());
    for (worker, step) in workers {
        until(step, || worker.log().contains(step) && worker.log().contains("trying again"));
    }
}
