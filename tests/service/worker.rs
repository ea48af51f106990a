//! `sdmm worker` on its own.

use std::{fs::File, io::Write, net::TcpStream, thread, time::Duration};

use rand::RngExt;
use sysinfo::{Pid, ProcessesToUpdate, System};

use crate::support::*;

fn share(p: u32, shape @ [rows, inner, cols]: [usize; 3]) -> Share {
    let rng = &mut rng(1);
    let mut entries = |count| (0..count).map(|_| rng.random_range(0..p)).collect();
    Share { p, shape, right: entries(inner * cols), left: entries(rows * inner) }
}

/// Sends the head, and as much of the body as is given.
fn begin(worker: &Process, length: usize, body: &[u8]) -> TcpStream {
    let mut stream = TcpStream::connect(("127.0.0.1", worker.port)).unwrap();
    write!(stream, "POST /v1/multiply HTTP/1.1\r\nhost: x\r\ncontent-length: {length}\r\n\r\n").unwrap();
    stream.write_all(body).unwrap();
    stream
}

#[test]
fn products_of_every_size_class_are_right() {
    let mut worker = Process::new("worker", &["--threads", "2"]);
    worker.start();
    for (p, shape) in [(2, [1, 1, 1]), (65_536, [120, 131, 99]), (1_073_741_789, [411, 420, 403])] {
        let share = share(p, shape);
        assert!(Api::new(worker.url(), None).send("/v1/multiply", share.body()).bytes == share.answer());
    }
}

#[test]
fn a_bad_share_gets_a_problem() {
    let mut worker = Process::new("worker", &["--memory", "64MiB"]);
    worker.command.env("SDMM_WORKER_SECRET", "the-secret");
    worker.start();
    let api = Api::new(worker.url(), None);
    let (good, trusted) = (share(7, [2, 2, 2]), api.with_key("the-secret"));
    api.send("/v1/multiply", good.body()).problem(401, "unauthorized");
    let changed = [
        Share { p: 1 << 30, ..good.clone() },
        Share { left: vec![7; 4], ..good.clone() },
        Share { shape: [u32::MAX as usize; 3], ..good.clone() },
    ];
    for body in changed.map(|share| share.body()).into_iter().chain([
        vec![],
        good.body()[..20].into(),
        [good.body(), vec![0]].concat(),
    ]) {
        trusted.send("/v1/multiply", body).problem(422, "invalid-request");
    }
    trusted.send("/v1/multiply", share(7, [50_000, 1, 50_000]).body()).problem(413, "too-large");
    assert_eq!(trusted.send("/v1/multiply", good.body()).bytes, good.answer());
}

#[test]
fn a_full_worker_says_so() {
    let (worker, body) = (Process::worker(&["--max-requests", "1"]), share(7, [2, 2, 2]).body());
    let (api, mut occupants) = (Api::new(worker.url(), None), Vec::new());
    until("it is full", || {
        occupants.push(begin(&worker, body.len(), &body[..20]));
        api.send("/v1/multiply", body.clone()).status == 503
    });
    api.get("/healthz").expect(200);
    drop(occupants);
    until("it has room again", || api.send("/v1/multiply", body.clone()).status == 200);
}

#[test]
fn it_stops_computing_for_a_caller_that_left() {
    // A fast kernel could finish the product between two looks at its CPU time.
    let worker = Process::worker(&["--kernel", "portable"]);
    let body = share(1_073_741_789, [1500; 3]).body();
    let (mut system, id) = (System::new().unwrap(), Pid::from_u32(worker.id()));
    let mut cpu_ms = || {
        system.refresh_processes(ProcessesToUpdate::Some(&[id]), false);
        system.process(id).unwrap().accumulated_cpu_time()
    };
    let api = Api::new(worker.url(), None);
    api.send("/v1/multiply", body.clone()).expect(200);
    let whole = cpu_ms();

    let caller = begin(&worker, body.len(), &body);
    while cpu_ms() < whole + whole / 8 {
        thread::sleep(Duration::from_millis(2));
    }
    drop(caller);
    // This product waits for the one thread, so its reply shows that the other has ended.
    api.send("/v1/multiply", share(7, [128; 3]).body()).expect(200);
    let abandoned = cpu_ms() - whole;
    assert!(abandoned < whole * 2 / 3, "{abandoned} ms of CPU, against {whole} ms for the whole product");
}

#[test]
fn it_advertises_an_ipv6_route_only_if_it_listens_on_ipv6() {
    let spawn = |subcommand, host: &str, flags: &[&str], key: (&str, &str)| {
        let mut process = Process::new(subcommand, &[]);
        process.command = command(&[subcommand, "--listen", &format!("{host}:{}", process.port)]);
        let log = File::create(process.home.path().join("log")).unwrap();
        process.command.args(flags).env(key.0, key.1).current_dir(&process.home).stderr(log);
        process.spawn();
        process
    };
    let coordinator = spawn("serve", "[::1]", &[], ("SDMM_ADMIN_KEY", ADMIN_KEY));
    until("the coordinator listens", || TcpStream::connect(("::1", coordinator.port)).is_ok());
    let api = Api::new(format!("http://[::1]:{}", coordinator.port), None);
    let key = api.new_key(Some("north")).key;
    let worker_on = |host| spawn("worker", host, &["--coordinator", &api.url], ("SDMM_API_KEY", &key));

    let mut refused = worker_on("0.0.0.0");
    assert!(!refused.wait().success() && api.workers().is_empty());
    assert!(refused.log().contains(&format!("give --listen [::]:{}", refused.port)), "{}", refused.log());

    let worker = worker_on("[::]");
    until("the worker has enrolled", || api.workers().len() == 1);
    assert_eq!(api.workers()[0]["url"], format!("https://[::1]:{}", worker.port));
    api.check(&[vec![2]], &[vec![3]], serde_json::json!({"t": 0}));
}
