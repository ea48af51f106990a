//! A seeded fault campaign on hosted matrices. `SDMM_CAMPAIGN_JOBS` sizes it, as a count of writes,
//! and `SDMM_CAMPAIGN_SEED` fixes the rows and the order of the faults. Every other worker dials out.

use std::{
    collections::BTreeMap,
    sync::{
        Mutex,
        atomic::{AtomicBool, Ordering::SeqCst},
    },
    thread,
    time::Duration,
};

use chacha20::ChaCha8Rng;
use rand::{RngExt, seq::SliceRandom};
use serde_json::json;

use crate::{
    campaign::{ask_either, join, setting, two_coordinators},
    support::{postgres::Postgres, *},
};

const DOMAINS: usize = 6;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Fault {
    KillCoordinator,
    CrashDatabase,
    Wipe,
    SwapDomains,
    Lie,
    CutTunnels,
}

struct Cluster {
    coordinators: [Service; 2],
    workers: Vec<StandIn>,
    /// Of each worker.
    memberships: Vec<Membership>,
    database: Postgres,
    _storage: tempfile::TempDir,
}

struct Membership {
    domain: String,
    /// For a worker that dials out.
    outbound: Option<(Caller, Tunnelled)>,
}

impl Membership {
    fn new(coordinators: &[Service; 2], worker: &StandIn, domain: String, caller: Option<Caller>) -> Self {
        let tunnel = join(coordinators, worker, &domain, caller.as_ref());
        Self { domain, outbound: caller.zip(tunnel) }
    }
}

impl Cluster {
    fn new() -> Self {
        let (coordinators, database, storage) =
            two_coordinators(&["--lease-seconds=1", "--max-attempts=100"]);
        let workers: Vec<_> = (0..DOMAINS).map(|_| StandIn::new(Act::Honest).hosting()).collect();
        let join = |n: usize| {
            Membership::new(&coordinators, &workers[n], format!("d{n}"), (n % 2 == 1).then(Caller::new))
        };
        Self {
            memberships: (0..DOMAINS).map(join).collect(),
            workers,
            coordinators,
            database,
            _storage: storage,
        }
    }

    fn apis(&self) -> [Api; 2] {
        [0, 1].map(|n| self.coordinators[n].api.clone())
    }

    fn inflict(&mut self, fault: Fault, rng: &mut ChaCha8Rng) {
        let pause = Duration::from_millis(rng.random_range(200..900));
        let victim = rng.random_range(0..DOMAINS);
        match fault {
            Fault::KillCoordinator => self.coordinators[victim % 2].restart(),
            Fault::CrashDatabase => {
                self.database.crash();
                self.database.start();
            }
            Fault::Wipe => self.workers[victim].keeping(|keeping| keeping.held.clear()),
            Fault::SwapDomains => {
                self.swap_domains([victim, (victim + rng.random_range(1..DOMAINS)) % DOMAINS])
            }
            Fault::CutTunnels => self.tunnels().for_each(|tunnel| tunnel.cut_shares(true)),
            Fault::Lie => self.workers[victim].act(Act::Lie),
        }
        thread::sleep(pause);
        self.workers[victim].act(Act::Honest);
        self.tunnels().for_each(|tunnel| tunnel.cut_shares(false));
        self.clear_quarantines();
    }

    fn tunnels(&self) -> impl Iterator<Item = &Tunnelled> {
        self.memberships.iter().filter_map(|membership| Some(&membership.outbound.as_ref()?.1))
    }

    fn swap_domains(&mut self, pair: [usize; 2]) {
        let apis = self.apis();
        let callers = pair.map(|n| self.memberships[n].outbound.take().map(|(caller, _)| caller.restarted()));
        let mut domains = pair.map(|n| self.memberships[n].domain.clone());
        let registered = ask_either(&apis, 1, |api| api.get("/v1/workers")).expect(200);
        for worker in registered["workers"].as_array().unwrap() {
            if domains.iter().any(|domain| worker["domain"] == *domain) {
                ask_either(&apis, 0, |api| {
                    api.delete(&format!("/v1/workers/{}", worker["id"].as_str().unwrap()))
                });
            }
        }
        domains.reverse();
        for ((n, domain), caller) in pair.into_iter().zip(domains).zip(callers) {
            self.memberships[n] = Membership::new(&self.coordinators, &self.workers[n], domain, caller);
        }
    }

    fn clear_quarantines(&self) {
        (0..DOMAINS).for_each(|domain| {
            drop(self.coordinators[0].delete(&format!("/v1/domains/d{domain}/quarantine")))
        });
    }
}

/// Each state that the matrix has been in, or is about to be.
type History = Mutex<Vec<Vec<Vec<i64>>>>;

fn write(apis: &[Api; 2], id: &str, history: &History, number: u64, rng: &mut ChaCha8Rng) {
    let mut a = history.lock().unwrap().last().unwrap().clone();
    let rows = secret_rows(rng.random(), rng.random_range(1..5));
    let first_row = rng.random::<bool>().then(|| rng.random_range(0..a.len()));
    let first = first_row.unwrap_or(a.len());
    a.splice(first..a.len().min(first + rows.len()), rows.clone());
    history.lock().unwrap().push(a);
    let hosted = |api: &Api| Hosted { api: api.clone(), id: id.into() };
    ask_either(apis, number, |api| hosted(api).write(&rows, first_row, &number.to_string())).expect(202);
    thread::sleep(Duration::from_millis(rng.random_range(0..200)));
}

/// Gives the number of answers. Each must be right for a whole state, no earlier than the last one's.
fn query_until(done: &AtomicBool, apis: &[Api; 2], id: &str, history: &History) -> u64 {
    let (mut answers, mut earliest) = (0, 0);
    while !done.load(SeqCst) {
        let b = random(&mut rng(answers), 8, 1, 7);
        let reply = Hosted { api: apis[answers as usize % 2].clone(), id: id.into() }.multiply(&b);
        if ![0, 503].contains(&reply.status) {
            let answer = json_rows(&reply.expect(200)["data"]);
            let later = history.lock().unwrap()[earliest..].iter().position(|a| product(a, &b) == answer);
            earliest += later.expect("an answer that is right for no state since the last");
            answers += 1;
        }
        thread::sleep(Duration::from_millis(20));
    }
    answers
}

#[test]
fn no_wrong_answer_no_lost_row_and_no_second_point() {
    let (writes, seed) = (setting("SDMM_CAMPAIGN_JOBS", 80), setting("SDMM_CAMPAIGN_SEED", 1));
    let mut cluster = Cluster::new();
    let apis = cluster.apis();
    let history = Mutex::new(vec![secret_rows(seed, 9)]);
    let hosted = Hosted::new(&apis[0], &history.lock().unwrap()[0], json!({"s": 1}));
    let done = AtomicBool::new(false);
    let mut faults = BTreeMap::<_, u32>::new();

    let answers = thread::scope(|scope| {
        let reader = scope.spawn(|| query_until(&done, &apis, &hosted.id, &history));
        let writer = scope.spawn(|| {
            let rng = &mut rng(seed);
            (0..writes).for_each(|number| write(&apis, &hosted.id, &history, number, rng));
        });
        let rng = &mut rng(seed + 1);
        while !writer.is_finished() {
            use Fault::*;
            let mut round =
                [KillCoordinator, KillCoordinator, CrashDatabase, Wipe, Wipe, SwapDomains, Lie, CutTunnels];
            round.shuffle(rng);
            for fault in round {
                cluster.inflict(fault, rng);
                *faults.entry(fault).or_default() += 1;
            }
        }
        done.store(true, SeqCst);
        reader.join().unwrap()
    });

    until("the matrix is whole", || {
        cluster.clear_quarantines();
        ask_either(&apis, 0, |api| api.get(&hosted.path("?wait=1"))).expect(200)["status"] == "ready"
    });
    assert_eq!(hosted.get()["last_failed_change"], json!(null));
    hosted.check(history.lock().unwrap().last().unwrap());
    let maskings: usize = cluster.workers.iter().map(|worker| assert_kept_privately([worker])).sum();
    assert!(answers > 0 && maskings as u64 >= 3 * writes);
    println!(
        "{writes} writes in effect and {answers} right answers, through {faults:?}; {maskings} shares kept"
    );
}
