//! A seeded fault campaign on real processes. `SDMM_CAMPAIGN_JOBS` and `SDMM_CAMPAIGN_SEED` size it.
//!
//! Each worker process sits behind a stand-in that records what it is sent and can falsify what it
//! answers. Every other one is reached through a tunnel. Two more replicas dial out by themselves, through
//! a relay that cuts their connections. The seed fixes the jobs and the order of the faults; timing is the machine's.

use std::{
    collections::{BTreeMap, HashMap},
    sync::atomic::{AtomicU64, Ordering::SeqCst},
    thread,
    time::{Duration, Instant},
};

use chacha20::ChaCha8Rng;
use rand::{RngExt, seq::SliceRandom};
use serde_json::{Value, json};

use crate::{
    outbound::connected,
    privacy::points_of_one_domain,
    support::{postgres::Postgres, *},
};

const CLIENTS: usize = 4;
/// The domain of each worker. The first two domains have two replicas.
const DOMAINS: [usize; 10] = [0, 0, 1, 1, 2, 3, 4, 5, 6, 7];

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Fault {
    KillWorkers,
    PauseWorkers,
    Lie,
    CutTunnels,
    KillCoordinator,
    StopCoordinator,
    CrashDatabase,
}

struct Cluster {
    coordinators: [Service; 2],
    workers: Vec<(Process, StandIn)>,
    tunnels: Vec<Tunnelled>,
    relay: Relay,
    _outbound: [Process; 2],
    database: Postgres,
    _storage: tempfile::TempDir,
}

impl Cluster {
    fn new() -> Self {
        let (coordinators, database, storage) = two_coordinators(&["--lease-seconds=2", "--drain-seconds=1"]);
        let mut tunnels = Vec::new();
        let start = |(number, domain): (usize, usize)| {
            let process = Process::worker(&[]);
            let api = Api::new(process.url(), None);
            let forward = move |share: &Share| {
                Some(api.send("/v1/multiply", share.body())).filter(|reply| reply.status == 200)
            };
            let front = StandIn::answering(Act::Honest, move |share| forward(share).map(|reply| reply.bytes));
            tunnels.extend(join(
                &coordinators,
                &front,
                &format!("d{domain}"),
                (number % 2 == 1).then(Caller::new).as_ref(),
            ));
            (process, front)
        };
        let workers = DOMAINS.into_iter().enumerate().map(start).collect();
        let relay = Relay::new(&coordinators.each_ref().map(|service| service.process.port));
        let outbound = ["d2", "d3"]
            .map(|domain| Process::outbound(&relay.url, &coordinators[0].new_key(Some(domain)).key, &[]));
        coordinators.iter().for_each(|service| drop(connected(service, outbound.len())));
        Self { workers, tunnels, relay, _outbound: outbound, coordinators, database, _storage: storage }
    }

    /// Causes a fault, lets it last a while, and mends it. Up to four workers go at once, which is
    /// more than any job allows for.
    fn inflict(&mut self, fault: Fault, rng: &mut ChaCha8Rng) {
        let (duration, coordinator) =
            (Duration::from_millis(rng.random_range(200..1500)), rng.random_range(0..2));
        let mut victims: Vec<_> = self.workers.iter_mut().collect();
        victims.shuffle(rng);
        victims.truncate(rng.random_range(1..=4));
        let coordinator = &mut self.coordinators[coordinator];
        match fault {
            Fault::KillWorkers => victims.iter_mut().for_each(|(process, _)| process.kill()),
            Fault::PauseWorkers => victims.iter().for_each(|(process, _)| process.signal("STOP")),
            Fault::Lie => victims.iter().for_each(|(_, front)| front.act(Act::Lie)),
            Fault::CutTunnels => {
                self.relay.set(Passage::CutAfter(rng.random_range(600..2000)));
                self.tunnels.iter().for_each(|tunnel| tunnel.cut_shares(true));
            }
            Fault::KillCoordinator => coordinator.process.kill(),
            Fault::StopCoordinator => coordinator.process.signal("TERM"),
            Fault::CrashDatabase => self.database.crash(),
        }
        thread::sleep(duration);
        match fault {
            Fault::KillWorkers => victims.iter_mut().for_each(|(process, _)| process.start()),
            Fault::PauseWorkers => victims.iter().for_each(|(process, _)| process.signal("CONT")),
            Fault::Lie => victims.iter().for_each(|(_, front)| front.act(Act::Honest)),
            Fault::CutTunnels => {
                self.relay.set(Passage::Free);
                self.tunnels.iter().for_each(|tunnel| tunnel.cut_shares(false));
            }
            Fault::KillCoordinator | Fault::StopCoordinator => coordinator.restart(),
            Fault::CrashDatabase => self.database.start(),
        }
        (0..8).for_each(|domain| {
            drop(self.coordinators[0].delete(&format!("/v1/domains/d{domain}/quarantine")))
        });
    }
}

/// With the database and the store that they share.
pub fn two_coordinators(flags: &[&str]) -> ([Service; 2], Postgres, tempfile::TempDir) {
    let (database, storage) = (Postgres::new(), tempfile::tempdir().unwrap());
    let (url, objects) = (database.url(), format!("file://{}", storage.path().display()));
    let flags = [&["--database-url", &url, "--storage-url", &objects], flags].concat();
    ([(); 2].map(|()| Service::new(&flags)), database, storage)
}

/// Puts the stand-in in a domain. With a `caller` it dials out, for as long as what this gives is kept.
pub fn join(
    coordinators: &[Service; 2],
    stand_in: &StandIn,
    domain: &str,
    caller: Option<&Caller>,
) -> Option<Tunnelled> {
    let apis = coordinators.each_ref().map(|service| service.api.clone());
    let ask = |path, request: Value| ask_either(&apis, 1, |api| api.post(path, request.clone())).expect(201);
    let Some(caller) = caller else {
        ask("/v1/workers", json!({"url": stand_in.url, "domain": domain}));
        return None;
    };
    let key = ask("/v1/keys", json!({"name": domain, "role": "worker", "domain": domain}));
    let tunnel = Tunnelled::new(
        stand_in,
        caller,
        &apis.each_ref().map(|api| api.with_key(key["key"].as_str().unwrap())),
    );
    until("it has enrolled", || tunnel.has_opened());
    Some(tunnel)
}

pub fn setting(name: &str, default: u64) -> u64 {
    std::env::var(name).map_or(default, |value| value.parse().unwrap())
}

/// Asks the coordinators in turn until one is in a state to answer.
pub fn ask_either(apis: &[Api; 2], first: u64, ask: impl Fn(&Api) -> Reply) -> Reply {
    let (mut turn, mut reply) = (first as usize, None);
    until("a coordinator answers", || {
        turn += 1;
        // A pool that is mostly in quarantine refuses new jobs until it is cleared.
        reply = Some(ask(&apis[turn % 2]))
            .filter(|reply| ![0, 503].contains(&reply.status) && !reply.text().contains("are quarantined"));
        reply.is_some()
    });
    reply.unwrap()
}

/// Runs one job, and checks its product. T is 1, K is 1 and A's first row is zero, so that each
/// share tells its masking and its point.
fn run_job(apis: &[Api; 2], seed: u64, number: u64) -> Value {
    let rng = &mut rng(seed << 32 | number);
    let (bits, [m, l]) = (rng.random_range(4..64), [[1, 1], [2, 1], [1, 2]][rng.random_range(0..3)]);
    let (mut a, b) = (random(rng, 9, 16, bits), random(rng, 16, 11, bits));
    a[0].fill(0);
    let scheme = if rng.random() { "mp" } else { "ggasp" };
    let request = json!({"a": a, "b": b, "bits": bits, "s": rng.random_range(0..3), "scheme": scheme, "partition": {"k": 1, "m": m, "l": l}});

    let id = ask_either(apis, number, |api| api.submit_once(&number.to_string(), &request)).id(202);
    let mut job = Value::Null;
    until("the job ends", || {
        job = ask_either(apis, number + 1, |api| api.get(&format!("/v1/jobs/{id}?wait=5"))).expect(200);
        job["finished_at"].is_string()
    });
    assert_eq!(job["status"], "succeeded", "{job}");
    let result = ask_either(apis, number, |api| api.get(&format!("/v1/jobs/{id}/result"))).expect(200);
    assert!(json_rows(&result["data"]) == product(&a, &b), "wrong product: {job}");
    thread::sleep(Duration::from_millis(rng.random_range(0..200)));
    job
}

#[test]
fn no_wrong_product_no_lost_job_and_no_second_point() {
    let (count, seed) = (setting("SDMM_CAMPAIGN_JOBS", 150), setting("SDMM_CAMPAIGN_SEED", 1));
    let (mut cluster, began, next) = (Cluster::new(), Instant::now(), AtomicU64::new(0));
    let (apis, mut faults) = ([0, 1].map(|n| cluster.coordinators[n].api.clone()), BTreeMap::<_, u32>::new());

    let numbers =
        || std::iter::repeat_with(|| next.fetch_add(1, SeqCst)).take_while(|&number| number < count);
    let client = || numbers().map(|number| run_job(&apis, seed, number)).collect::<Vec<_>>();
    let jobs: Vec<_> = thread::scope(|scope| {
        let clients = [(); CLIENTS].map(|()| scope.spawn(client));
        let rng = &mut rng(seed);
        while !clients.iter().all(|client| client.is_finished()) {
            use Fault::*;
            let mut round = [
                KillWorkers,
                PauseWorkers,
                Lie,
                Lie,
                CutTunnels,
                KillCoordinator,
                StopCoordinator,
                CrashDatabase,
            ];
            round.shuffle(rng);
            for fault in round {
                cluster.inflict(fault, rng);
                *faults.entry(fault).or_default() += 1;
            }
        }
        clients.into_iter().flat_map(|client| client.join().unwrap()).collect()
    });

    // No job was made twice, whatever happened to the replies.
    let (mut stored, mut cursor) = (0, Some(String::new()));
    while let Some(after) = cursor {
        let page = ask_either(&apis, 0, |api| api.get(&format!("/v1/jobs?limit=500{after}"))).expect(200);
        stored += page["jobs"].as_array().unwrap().len() as u64;
        cursor = page["next_cursor"].as_str().map(|cursor| format!("&cursor={cursor}"));
    }
    assert_eq!((jobs.len() as u64, stored), (count, count));

    let mut holders = HashMap::<_, usize>::new();
    for domain in 0..8 {
        let replicas = cluster
            .workers
            .iter()
            .zip(DOMAINS)
            .filter(|&(_, own)| own == domain)
            .map(|((_, front), _)| front);
        points_of_one_domain(replicas)
            .into_keys()
            .for_each(|masking| *holders.entry(masking).or_default() += 1);
    }
    // If the shares did not tell their masking, each would look like one of its own.
    assert!(holders.values().filter(|&&domains| domains >= 3).count() as u64 >= count);

    let with = |outcome| jobs.iter().filter(|job| !Api::domains_that_were(job, outcome).is_empty()).count();
    println!("{count} right products in {:.0?}, through {faults:?}", began.elapsed());
    println!(
        "{} shares of {} maskings",
        cluster.workers.iter().map(|(_, front)| front.seen().len()).sum::<usize>(),
        holders.len()
    );
    let cuts = cluster.relay.hindered() + cluster.tunnels.iter().map(Tunnelled::cuts).sum::<usize>();
    println!("{cuts} tunnels were cut");
    println!(
        "jobs that named a liar: {}; lost a share: {}; drew fresh masks: {}; were taken over: {}",
        with("wrong"),
        with("failed"),
        jobs.iter().filter(|job| job["progress"]["retries"] != 0).count(),
        jobs.iter().filter(|job| job["attempts"] != 1).count(),
    );
}
