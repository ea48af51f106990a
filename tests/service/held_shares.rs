//! The shares that `sdmm worker` holds.

use std::{
    fs,
    io::{Read, Write},
    net::TcpStream,
    path::PathBuf,
    sync::atomic::{AtomicBool, Ordering},
    thread,
};

use rand::RngExt;
use reqwest::Method;
use serde_json::{Value, json};

use crate::support::*;

const P: u32 = 1_073_741_789;
const MIB: u64 = 1 << 20;
/// A share of this shape is 1 MiB, in four blocks.
const MEBIBYTE: [usize; 2] = [1024, 256];

#[derive(Clone)]
struct Matrix {
    p: u32,
    shape: [usize; 2],
    entries: Vec<u32>,
}

impl Matrix {
    fn random(seed: u64, shape: [usize; 2]) -> Self {
        let rng = &mut rng(seed);
        Self { p: P, shape, entries: (0..shape[0] * shape[1]).map(|_| rng.random_range(0..P)).collect() }
    }

    fn body(&self) -> Vec<u8> {
        let header = [self.p, self.shape[0] as u32, self.shape[1] as u32];
        bytemuck::cast_slice(&[&header[..], &self.entries].concat()).to_vec()
    }

    fn times(&self, right: &Self) -> Vec<u8> {
        self.with(right).answer()
    }

    fn with(&self, right: &Self) -> Share {
        let shape = [self.shape[0], self.shape[1], right.shape[1]];
        Share { p: self.p, shape, right: right.entries.clone(), left: self.entries.clone() }
    }
}

struct Holder {
    process: Process,
    api: Api,
}

impl Holder {
    fn new(flags: &[&str]) -> Self {
        let mut process = Process::new("worker", &[&["--threads", "2"], flags].concat());
        process.start();
        Self { api: Api::new(process.url(), None), process }
    }

    fn on_disk(flags: &[&str]) -> Self {
        Self::new(&[&["--data-dir", "held"], flags].concat())
    }

    fn restart(&mut self) {
        self.process.kill();
        self.process.start();
        self.api = Api::new(self.process.url(), None);
    }

    fn directory(&self) -> PathBuf {
        self.process.home.path().join("held")
    }

    fn file(&self, name: &str) -> PathBuf {
        self.directory().join(format!("{name}.share"))
    }

    fn put_body(&self, name: &str, body: Vec<u8>) -> Reply {
        Reply::to(self.api.request(Method::PUT, &format!("/v1/shares/{name}")).body(body))
    }

    fn put(&self, name: &str, share: &Matrix) -> Reply {
        self.put_body(name, share.body())
    }

    /// Sends all of a share but its last byte.
    fn begin_put(&self, name: &str, share: &Matrix) -> TcpStream {
        let body = share.body();
        let mut stream = TcpStream::connect(("127.0.0.1", self.process.port)).unwrap();
        write!(stream, "PUT /v1/shares/{name} HTTP/1.1\r\nhost: x\r\ncontent-length: {}\r\n\r\n", body.len())
            .unwrap();
        stream.write_all(&body[..body.len() - 1]).unwrap();
        stream
    }

    fn query(&self, name: &str, right: &Matrix) -> Reply {
        self.api.send(&format!("/v1/shares/{name}/multiply"), right.body())
    }

    #[track_caller]
    fn assert_holds(&self, name: &str, share: &Matrix) {
        let right = Matrix::random(99, [share.shape[1], 1]);
        let reply = self.query(name, &right);
        reply.expect(200);
        assert!(reply.bytes == share.times(&right), "a wrong product from {name}");
    }

    fn names(&self) -> Value {
        self.api.get("/v1/shares").expect(200)["shares"].take()
    }

    fn free_bytes(&self) -> u64 {
        self.api.get("/v1/shares").expect(200)["free_bytes"].as_u64().unwrap()
    }

    fn metric(&self, name: &str) -> u64 {
        let text = self.api.get("/metrics").text();
        let prefix = format!("sdmm_worker_{name} ");
        text.lines().find_map(|line| line.strip_prefix(&prefix)).map_or(0, |value| value.parse().unwrap())
    }

    fn passes(&self, source: &str) -> u64 {
        self.metric(&format!("pass_seconds_count{{source=\"{source}\"}}"))
    }
}

#[test]
fn held_shares_of_every_shape_give_right_products_until_deleted() {
    let shapes = [([1, 1], 1), ([37, 5], 3), ([1500, 771], 1), ([300, 300], 41), ([3, 70_000], 2)];
    for worker in [Holder::new(&[]), Holder::on_disk(&[]), Holder::on_disk(&["--memory", "4MiB"])] {
        for (shape, cols) in shapes {
            let share = Matrix::random(1, shape);
            let right = Matrix::random(2, [shape[1], cols]);
            worker.put("Aa0_-", &share).expect(204);
            assert!(worker.query("Aa0_-", &right).bytes == share.times(&right), "{shape:?}");
        }
        assert_eq!(worker.names(), json!(["Aa0_-"]));
        for _ in 0..2 {
            worker.api.delete("/v1/shares/Aa0_-").expect(204);
        }
        assert_eq!(worker.names(), json!([]));
        worker.query("Aa0_-", &Matrix::random(2, [1, 1])).problem(404, "not-found");
        assert!(!worker.file("Aa0_-").exists());
    }
}

#[test]
fn a_bad_request_gets_a_problem_and_changes_nothing() {
    for worker in [Holder::new(&["--memory", "64MiB"]), Holder::on_disk(&["--memory", "64MiB"])] {
        let share = Matrix::random(1, [40_000, 2]);
        worker.put("a", &share).expect(204);
        let mut unreduced = share.clone();
        unreduced.entries[79_999] = P;
        let huge = Matrix { shape: [u32::MAX as usize; 2], ..share.clone() };
        let empty = Matrix::random(1, [0, 2]);
        for body in [unreduced.body(), huge.body(), empty.body(), share.body()[..99].into(), vec![]] {
            worker.put_body("a", body).problem(422, "invalid-request");
        }
        for name in ["a.b", "..%2Fa", "%FF", &"a".repeat(129)] {
            worker.put(name, &share).problem(422, "invalid-request");
        }
        let other_modulus = Matrix { p: P + 1, ..Matrix::random(2, [2, 1]) };
        for right in [other_modulus, Matrix::random(2, [3, 1])] {
            assert!(worker.query("a", &right).problem(422, "invalid-request").contains("inner = 2"));
        }
        worker.query("a", &Matrix::random(2, [2, 1000])).problem(413, "too-large");
        assert_eq!(worker.names(), json!(["a"]));
        worker.assert_holds("a", &share);
    }
}

#[test]
fn shares_and_metrics_need_the_secret() {
    let mut process = Process::new("worker", &[]);
    process.command.env("SDMM_WORKER_SECRET", "the-secret");
    process.start();
    let api = Api::new(process.url(), None);
    for (method, path) in [
        (Method::GET, "/v1/shares"),
        (Method::PUT, "/v1/shares/a"),
        (Method::DELETE, "/v1/shares/a"),
        (Method::POST, "/v1/shares/a/multiply"),
        (Method::GET, "/metrics"),
    ] {
        Reply::to(api.request(method, path)).problem(401, "unauthorized");
    }
    let counted = r#"sdmm_worker_http_requests_total{method="PUT",route="/v1/shares/{name}",status="401"} 1"#;
    assert!(api.with_key("the-secret").get("/metrics").text().contains(counted));
}

#[test]
fn shares_on_their_way_count_against_the_bound() {
    let flags = ["--max-held-bytes", "2MiB"];
    for worker in [Holder::new(&flags), Holder::on_disk(&flags)] {
        let share = Matrix::random(1, MEBIBYTE);
        worker.put("a", &share).expect(204);
        let unfinished = worker.begin_put("b", &share);
        until("the room is taken", || worker.free_bytes() == 0);
        worker.put("c", &Matrix::random(1, [1, 1])).problem(507, "no-room");
        assert_eq!(worker.names(), json!(["a"]));
        drop(unfinished);
        until("the room comes back", || worker.free_bytes() == MIB);
        worker.put("c", &share).expect(204);
        worker.api.delete("/v1/shares/a").expect(204);
        assert_eq!((worker.names(), worker.free_bytes()), (json!(["c"]), MIB));
    }
}

#[test]
fn a_share_larger_than_the_disk_is_refused_at_once() {
    let worker = Holder::on_disk(&[]);
    let [rows, inner] = [1u32 << 30, 1 << 20];
    let mut stream = TcpStream::connect(("127.0.0.1", worker.process.port)).unwrap();
    let length = 12 + 4 * u64::from(rows) * u64::from(inner);
    assert!((MIB..length / 2).contains(&worker.free_bytes()));
    write!(stream, "PUT /v1/shares/a HTTP/1.1\r\nhost: x\r\ncontent-length: {length}\r\n\r\n").unwrap();
    stream.write_all(bytemuck::cast_slice(&[P, rows, inner])).unwrap();
    let mut status = [0; 12];
    stream.read_exact(&mut status).unwrap();
    assert_eq!(&status, b"HTTP/1.1 507");
}

#[test]
fn a_crash_keeps_whole_shares_and_no_part_of_another() {
    let mut worker = Holder::on_disk(&[]);
    let share = Matrix::random(1, MEBIBYTE);
    worker.put("kept", &share).expect(204);
    fs::write(worker.directory().join("notes.txt"), "someone else's").unwrap();
    let files = |worker: &Holder| fs::read_dir(worker.directory()).unwrap().count();
    let before = files(&worker);
    let _unfinished = ["kept", "new"].map(|name| worker.begin_put(name, &Matrix::random(2, MEBIBYTE)));
    until("both are being written", || files(&worker) == before + 2);
    worker.restart();
    assert_eq!((worker.names(), files(&worker)), (json!(["kept"]), before));
    worker.assert_holds("kept", &share);
}

#[test]
fn a_second_worker_cannot_use_the_directory() {
    let first = Holder::on_disk(&[]);
    let mut second = Process::new("worker", &["--data-dir", first.directory().to_str().unwrap()]);
    second.spawn();
    assert!(!second.wait().success());
    assert!(second.log().contains("another worker is using it"), "{}", second.log());
}

/// Damages the file `a.share` in one of several ways. `b.share` is another share of its shape.
fn damage(worker: &Holder, way: usize) {
    const BLOCK: usize = (1 << 18) + 4;
    let mut bytes = fs::read(worker.file("a")).unwrap();
    let other = fs::read(worker.file("b")).unwrap();
    let last = bytes.len() - 1;
    match way {
        0 => bytes[9] ^= 1,
        1 => bytes[160 + 2 * BLOCK + 8] ^= 1,
        2 => bytes[last] ^= 1,
        3 => bytes.truncate(160 + BLOCK),
        4 => bytes.copy_within(160..160 + BLOCK, 160 + BLOCK),
        5 => bytes[160..].copy_from_slice(&other[160..]),
        6 => bytes = other,
        _ => return fs::remove_file(worker.file("a")).unwrap(),
    }
    fs::write(worker.file("a"), bytes).unwrap();
}

#[test]
fn a_damaged_file_is_a_missing_share() {
    let [a, b] = [1, 2].map(|seed| Matrix::random(seed, MEBIBYTE));
    // With the smaller memory a share is streamed, and with the larger it is loaded.
    for memory in ["1MiB", "64MiB"] {
        let mut worker = Holder::on_disk(&["--memory", memory]);
        worker.put("b", &b).expect(204);
        for way in 0..8 {
            worker.put("a", &a).expect(204);
            damage(&worker, way);
            worker.query("a", &Matrix::random(3, [256, 1])).problem(404, "not-found");
            assert_eq!(
                (worker.names(), worker.metric("damaged_shares_total")),
                (json!(["b"]), way as u64 + 1)
            );
        }
        for way in [0, 1] {
            worker.put("a", &a).expect(204);
            damage(&worker, way);
            worker.restart();
            until("it is found with no query", || worker.names() == json!(["b"]));
        }
        worker.assert_holds("b", &b);
    }
}

#[test]
fn a_file_as_the_manual_describes_it_opens_and_a_later_version_is_left_alone() {
    let mut worker = Holder::on_disk(&[]);
    let share = Matrix::random(1, [5, 30_000]);
    for (name, version) in [("now", 1), ("later", 2)] {
        let words = [version, P, 5, 30_000, 7, 7];
        let mut header = [b"SDMS", bytemuck::cast_slice(&words), name.as_bytes()].concat();
        header.resize(156, 0);
        let mut bytes = [&header[..], &crc32fast::hash(&header).to_le_bytes()].concat();
        for (number, block) in (0u32..).zip(share.entries.chunks(60_000)) {
            let block: &[u8] = bytemuck::cast_slice(block);
            bytes.extend(block);
            bytes
                .extend(crc32fast::hash(&[&header[..], &number.to_le_bytes(), block].concat()).to_le_bytes());
        }
        fs::write(worker.file(name), bytes).unwrap();
    }
    worker.restart();
    assert_eq!(worker.names(), json!(["now"]));
    worker.assert_holds("now", &share);
    assert!(worker.file("later").exists());
}

#[test]
fn what_fits_in_memory_stays_there_until_a_product_needs_the_room() {
    let worker = Holder::on_disk(&["--memory", "4MiB"]);
    let share = Matrix::random(1, MEBIBYTE);
    let names = ["a", "b", "c", "d", "e", "f"];
    names.iter().for_each(|name| drop(worker.put(name, &share).expect(204)));
    let query_all = || names.iter().for_each(|name| worker.assert_holds(name, &share));
    query_all();
    query_all();
    assert_eq!((worker.passes("memory"), worker.passes("disk")), (6, 6));

    let resident = || worker.metric("memory_bytes{state=\"shares\"}");
    assert_eq!(resident(), 3 * MIB);
    let product = Matrix::random(1, [2048, 256]).with(&Matrix::random(2, [256, 1]));
    assert!(worker.api.send("/v1/multiply", product.body()).bytes == product.answer());
    assert_eq!(resident(), MIB);
    query_all();
    assert_eq!(resident(), 3 * MIB);
}

#[test]
fn shares_in_memory_alone_leave_half_of_it_for_products() {
    let worker = Holder::new(&["--memory", "4MiB"]);
    worker.put("a", &Matrix::random(1, [2048, 256])).expect(204);
    assert_eq!(worker.free_bytes(), 0);
    let product = |rows| Matrix::random(1, [rows, 256]).with(&Matrix::random(2, [256, 1])).body();
    worker.api.send("/v1/multiply", product(1024)).expect(200);
    assert!(worker.api.send("/v1/multiply", product(3000)).problem(413, "too-large").contains("held shares"));
}

#[test]
fn a_query_sees_the_old_share_or_the_new_while_its_name_is_replaced() {
    let shares = [Matrix::random(1, MEBIBYTE), Matrix::random(2, [1030, 256])];
    let right = Matrix::random(3, [256, 1]);
    let answers = shares.each_ref().map(|share| share.times(&right));
    for worker in [Holder::new(&[]), Holder::on_disk(&["--memory", "1MiB"])] {
        worker.put("a", &shares[0]).expect(204);
        let done = AtomicBool::new(false);
        thread::scope(|scope| {
            for _ in 0..3 {
                scope.spawn(|| {
                    while !done.load(Ordering::Relaxed) {
                        let reply = worker.query("a", &right);
                        assert!(answers.contains(&reply.bytes), "status {}", reply.status);
                    }
                });
            }
            let statuses: Vec<_> = (1..=12).map(|turn| worker.put("a", &shares[turn % 2]).status).collect();
            done.store(true, Ordering::Relaxed);
            assert_eq!(statuses, [204; 12]);
        });
        assert_eq!(worker.metric("damaged_shares_total"), 0);
    }
}

#[test]
fn queries_that_wait_share_a_pass() {
    // A fast kernel could finish the long product before the queries arrive.
    let worker = Holder::new(&["--kernel", "portable"]);
    let share = Matrix::random(1, [200, 64]);
    worker.put("a", &share).expect(204);
    // A long product takes every thread, until its caller hangs up.
    let n = 4096;
    let mut long = TcpStream::connect(("127.0.0.1", worker.process.port)).unwrap();
    write!(long, "POST /v1/multiply HTTP/1.1\r\nhost: x\r\ncontent-length: {}\r\n\r\n", 16 + 8 * n * n)
        .unwrap();
    long.write_all(bytemuck::cast_slice(&[P, n, n, n])).unwrap();
    long.write_all(&vec![0; (8 * n * n) as usize]).unwrap();
    until("the product runs", || worker.metric("busy_threads") == 2);

    let rights: Vec<_> = (0..6).map(|seed| Matrix::random(seed, [64, 1 + seed as usize % 3])).collect();
    thread::scope(|scope| {
        for right in &rights {
            scope.spawn(|| assert!(worker.query("a", right).bytes == share.times(right)));
        }
        until("all are waiting", || worker.metric("queries_total") == 6);
        drop(long);
    });
    assert_eq!(worker.passes("memory"), 1);
}

#[test]
fn a_listing_with_a_cursor_has_only_what_changed() {
    let mut worker = Holder::on_disk(&[]);
    let share = Matrix::random(1, [2, 2]);
    let since = |worker: &Holder, list: &Value| {
        worker.api.get(&format!("/v1/shares?since={}", list["cursor"].as_str().unwrap())).expect(200)
    };
    ["kept", "dropped"].iter().for_each(|name| _ = worker.put(name, &share).expect(204));
    let first = worker.api.get("/v1/shares").expect(200);
    assert_eq!((&first["gone"], &first["held_bytes"]), (&Value::Null, &json!(8192)));

    worker.put("added", &share).expect(204);
    worker.api.delete("/v1/shares/dropped").expect(204);
    let second = since(&worker, &first);
    assert_eq!((&second["shares"], &second["gone"]), (&json!(["added"]), &json!(["dropped"])));
    let third = since(&worker, &second);
    assert_eq!((&third["shares"], &third["gone"]), (&json!([]), &json!([])));

    worker.restart();
    for stale in [third, json!({"cursor": "nonsense"})] {
        let whole = since(&worker, &stale);
        assert_eq!((&whole["shares"], &whole["gone"]), (&json!(["added", "kept"]), &Value::Null));
    }
}

/// The body of a query of a stack.
fn stack_body(names: &str, right: &Matrix) -> Vec<u8> {
    let (body, padding) = (right.body(), vec![0; names.len().next_multiple_of(4) - names.len()]);
    [&body[..12], &(names.len() as u32).to_le_bytes(), names.as_bytes(), &padding, &body[12..]].concat()
}

#[test]
fn a_stack_and_its_transpose_give_right_products_to_callers_at_once() {
    for worker in [Holder::new(&[]), Holder::on_disk(&["--memory", "8MiB"])] {
        let shares = [("tall", 1100), ("a", 1), ("b-2", 30)]
            .map(|(name, rows)| (name, Matrix::random(rows as u64, [rows, 70])));
        shares.iter().for_each(|(name, share)| _ = worker.put(name, share).expect(204));
        let rows = Vec::from_iter(
            [1, 0, 2, 1].iter().flat_map(|&own| shares[own].1.entries.chunks(70)).map(Vec::from),
        );
        let routes = [("multiply", rows.clone()), ("multiply-transposed", transposed(&rows))];
        thread::scope(|scope| {
            for ((route, rows), cols) in
                routes.iter().flat_map(|route| [1, 1, 2, 9, 33].map(|cols| (route, cols)))
            {
                let api = &worker.api;
                scope.spawn(move || {
                    let left = Matrix { p: P, shape: [rows.len(), rows[0].len()], entries: rows.concat() };
                    let right = Matrix::random(cols as u64, [left.shape[1], cols]);
                    let reply =
                        api.send(&format!("/v1/stacks/{route}"), stack_body("a\ntall\nb-2\na", &right));
                    reply.expect(200);
                    assert!(reply.bytes == left.times(&right), "{route} by {cols}");
                });
            }
        });
    }
}

#[test]
fn a_stack_that_does_not_fit_is_refused() {
    let worker = Holder::new(&[]);
    let share = Matrix::random(1, [2, 2]);
    for (name, share) in [
        ("a", share.clone()),
        ("wide", Matrix::random(1, [2, 3])),
        ("other", Matrix { p: P - 2, ..share.clone() }),
    ] {
        worker.put(name, &share).expect(204);
    }
    let status = |route: &str, names: &str| {
        worker.api.send(&format!("/v1/stacks/{route}"), stack_body(names, &share)).status
    };
    let names = ["a\na", "a\nlost", "a\nwide", "a\nother", "", "a\n", "../a", &["a"; 4097].join("\n")];
    assert_eq!(names.map(|names| status("multiply", names)), [200, 404, 422, 422, 422, 422, 422, 422]);
    assert_eq!(["a", "a\na"].map(|names| status("multiply-transposed", names)), [200, 422]);
}
