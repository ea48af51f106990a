//! The privacy rules, as workers and logs can check them. `docs/security.md` lists them.

use std::collections::HashMap;

use serde_json::json;

use crate::support::*;

/// Where T = 1 and A's first row is zero, that row of a share is the mask's times a number that
/// follows from the point. Gives the row scaled to start with 1, which names the masking, and its
/// first entry, which names the point.
pub fn masking_and_point(share: &Share) -> (Vec<u64>, u32) {
    let row = &share.left[..share.shape[1]];
    let first = *row.iter().find(|&&x| x != 0).expect("a masked row is not zero");
    let scale = inverse(first, share.p);
    (row.iter().map(|&x| u64::from(x) * scale % u64::from(share.p)).collect(), first)
}

/// Checks that the domain's replicas together got one point of each masking, and gives those.
pub fn points_of_one_domain<'a>(replicas: impl IntoIterator<Item = &'a StandIn>) -> HashMap<Vec<u64>, u32> {
    let mut points = HashMap::new();
    for (masking, point) in
        replicas.into_iter().flat_map(StandIn::seen).map(|share| masking_and_point(&share))
    {
        assert_eq!(*points.entry(masking).or_insert(point), point, "two points of one masking");
    }
    points
}

#[test]
fn failures_never_give_a_domain_two_points_of_a_masking() {
    let acts = [Act::Status(500), Act::Die, Act::TooShort, Act::Honest, Act::Honest, Act::Status(500)];
    let (service, workers) = (Service::new(&[]), StandIn::each(acts));
    for (worker, domain) in workers.iter().zip(["a", "a", "b", "c", "d", "e"]) {
        service.register(&worker.url, domain);
    }
    let job = service.submit(json!({"a": [[0, 0, 0, 0, 0]], "b": [[1], [1], [1], [1], [1]]}));
    until("there were retries", || service.job(&job)["progress"]["retries"].as_u64() >= Some(15));
    workers[5].act(Act::Honest);
    assert_eq!(service.product(&job), [[0.into()]]);

    let domains = [&workers[..2], &workers[2..3], &workers[3..4], &workers[4..5], &workers[5..]]
        .map(points_of_one_domain);
    // Each retry has new masks, and the test can tell two points of a masking when there are two.
    assert!(domains[2].len() > 10);
    assert!(
        domains[2].iter().any(|(masking, point)| domains[3].get(masking).is_some_and(|other| other != point))
    );
}

/// A full worker is asked again six times, and could be in another domain by then.
#[test]
fn a_worker_that_leaves_the_pool_is_sent_nothing_more() {
    let (service, workers) = (Service::new(&[]), StandIn::many(3, Act::Honest));
    let full = StandIn::new(Act::Status(503));
    let id = service.register(&full.url, "leaving");
    service.register_all(&workers[..2]);
    let job = service.submit(json!({"a": [[2]], "b": [[3]], "bits": 4}));
    until("it is asked", || !full.seen().is_empty());
    service.delete(&format!("/v1/workers/{id}")).expect(204);
    let asked = full.seen().len();
    service.register(&workers[2].url, "spare");
    assert_eq!(service.product(&job), [[6.into()]]);
    assert!(full.seen().len() <= asked + 1, "only a request already on its way may arrive");
}

#[test]
fn too_few_domains_are_refused_however_many_replicas() {
    let (service, workers) = (Service::new(&[]), StandIn::many(6, Act::Honest));
    workers
        .iter()
        .enumerate()
        .for_each(|(n, worker)| drop(service.register(&worker.url, &format!("d{}", n % 2))));
    let refusal = service.post("/v1/jobs", json!({"a": [[1]], "b": [[1]]}));
    assert!(refusal.problem(422, "pool-too-small").contains("need 3 trust domains"));
    assert_eq!(refusal.expect(422)["domains_needed"], 3);
    assert!(workers.iter().all(|worker| worker.seen().is_empty()));
}

/// The shares of zeros are the masks times a power of the point. With `dft` on three workers those
/// powers are the three cube roots of 1, so whatever their order, the masks themselves are among
/// what the workers see. A generator's word stands for about the same fraction of every prime.
#[test]
fn masks_are_fresh_for_each_side_prime_tile_and_job() {
    let (service, workers) = (Service::new(&["--max-share-bytes", "2MiB"]), StandIn::many(3, Act::Honest));
    service.register_all(&workers);
    let zeros = |rows, cols| {
        let file = format!("%%MatrixMarket matrix coordinate integer general\n{rows} {cols} 0\n");
        service.send("/v1/matrices", file).id(201)
    };
    let partition = json!({"k": 1, "m": 1, "l": 1});
    let request = json!({"a_id": zeros(9000, 64), "b_id": zeros(64, 1), "bits": 20, "scheme": "dft", "partition": partition});
    for _ in 0..2 {
        let job = service.wait(&service.submit(request.clone()));
        assert_eq!(
            (&job["primes"], &job["progress"]["rounds_done"]),
            (&json!(2), &json!(4)),
            "two primes, two tiles"
        );
    }

    let mut openings = Vec::new();
    for share in workers.iter().flat_map(StandIn::seen) {
        openings.extend([&share.left, &share.right].map(|side| (share.p, side[..8].to_vec())));
    }
    assert_eq!(openings.len(), 3 * 2 * 2 * 4);
    let cube = |p: u32, word: u32| u128::from(word).pow(3) % u128::from(p);
    let fraction = |p: u32, word: u32| f64::from(word) / f64::from(p);
    for (p, words) in &openings {
        let of_one_mask =
            openings.iter().filter(|(q, other)| p == q && cube(*p, words[0]) == cube(*p, other[0]));
        assert_eq!(of_one_mask.count(), 3, "each mask is seen times each cube root, and no more often");
        let is_alike = |(q, other): &&(u32, Vec<u32>)| {
            words.iter().zip(other).all(|(&x, &y)| (fraction(*p, x) - fraction(*q, y)).abs() < 1e-4)
        };
        assert_eq!(openings.iter().filter(is_alike).count(), 1, "two masks came from the same random words");
    }
}

#[test]
fn what_workers_see_does_not_follow_the_values() {
    let traffic = |a: serde_json::Value| {
        let (service, workers) = (Service::new(&[]), StandIn::many(3, Act::Honest));
        service.register_all(&workers);
        assert_eq!(service.wait(&service.submit(json!({"a": a, "b": a})))["status"], "succeeded");
        let mut heads: Vec<_> =
            workers[0].heads().into_iter().filter(|head| head.starts_with("post")).collect();
        heads.iter_mut().for_each(|head| *head = head.replace(&workers[0].url["http://".len()..], ""));
        let mut shares: Vec<_> = workers[0].seen().iter().map(|share| (share.p, share.shape)).collect();
        shares.sort_unstable();
        (heads, shares)
    };
    let integers = traffic(json!([[0, 0], [0, 0]]));
    assert!(!integers.0[0].contains("job"));
    assert_eq!(integers, traffic(json!([[u64::MAX, 1], [2, 3]])));
    assert_eq!(integers, traffic(json!([[u64::MAX, i64::MIN], [0, 0]])));
    assert_eq!(traffic(json!([[0.0, 0.0], [0.0, 0.0]])), traffic(json!([[1e100, 1e-100], [0.1, -7.5]])));
}

#[test]
fn shares_follow_no_redirect_and_no_proxy() {
    let elsewhere = StandIn::new(Act::Honest);
    let mut process = Process::new("serve", &[]);
    process.command.envs(["HTTP_PROXY", "http_proxy", "ALL_PROXY"].map(|name| (name, &elsewhere.url)));
    let service = Service::start(process);
    let workers =
        StandIn::each([Act::Redirect(elsewhere.url.clone()), Act::Honest, Act::Honest, Act::Honest]);
    service.register_all(&workers);
    let job = service.check(&[vec![2]], &[vec![3]], json!({}));
    assert_eq!(Api::domains_that_were(&job, "failed"), ["d0"]);
    assert_eq!(elsewhere.heads(), [""; 0]);
}

#[test]
fn no_entry_share_or_key_reaches_a_log_a_metric_or_the_database() {
    let (service, workers) = (
        Service::new(&["--log-level", "debug"]),
        StandIn::each([Act::Lie, Act::Honest, Act::Honest, Act::Honest]),
    );
    service.register_all(&workers);
    let client = service.new_key(None);
    let job = client.check(&[vec![7_654_321_987]], &[vec![1]], json!({}));
    client
        .post("/v1/jobs", json!({"a": [[7_654_321_987_u64]], "b": [[1]], "bits": 4}))
        .problem(422, "invalid-matrix");
    client
        .post("/v1/jobs", json!({"a": [[1]], "b": [[1]], "t": "7654321987"}))
        .problem(422, "invalid-request");
    client.send("/v1/matrices", "1,2\n7654321987x,3\n").problem(422, "invalid-matrix");

    let database =
        ["sdmm.sqlite", "sdmm.sqlite-wal"].map(|name| std::fs::read(service.data_dir().join(name)).unwrap());
    let (log, database) = (service.process.log(), String::from_utf8_lossy(&database.concat()).into_owned());
    assert!([&log, &database].iter().all(|text| text.contains(job["id"].as_str().unwrap())));
    let words =
        workers[1].seen().into_iter().map(|share| share.left[0].to_string()).filter(|word| word.len() >= 9);
    for secret in words.chain(["7654321987".into(), ADMIN_KEY.into(), client.key.clone()]) {
        for text in [&log, &database, &service.get("/metrics").text(), &job.to_string()] {
            assert!(!text.contains(&secret), "{secret}");
        }
    }
}

#[test]
fn stored_matrices_are_encrypted_and_an_altered_one_is_an_error() {
    let mut process = Process::new("serve", &["--local-workers", "3"]);
    process.command.env("SDMM_STORAGE_KEY", "k".repeat(32));
    let mut service = Service::start(process);
    let id = service.send("/v1/matrices", "7654321987").id(201);
    let request = json!({"a_id": id, "b": [[1]]});
    let job = service.submit(request.clone());
    assert_eq!(service.product(&job), [[7_654_321_987_u64.into()]]);

    until("only the upload and the result are left", || service.objects().len() == 2);
    for path in service.objects() {
        let mut bytes = std::fs::read(&path).unwrap();
        assert!(!bytes.windows(8).any(|window| window == 7_654_321_987_u64.to_le_bytes()));
        *bytes.iter_mut().nth_back(20).unwrap() ^= 1;
        std::fs::write(path, bytes).unwrap();
    }
    service.get(&format!("/v1/jobs/{job}/result")).problem(500, "damaged-data");
    assert_eq!(service.wait(&service.submit(request))["error"]["type"], "/problems/damaged-data");

    service.process.kill();
    service.process.command.env("SDMM_STORAGE_KEY", "x".repeat(32));
    service.process.spawn();
    assert!(!service.process.wait().success() && service.process.log().contains("under another storage key"));
}

/// Linux gives root the `/proc` files of a process that it will not dump, wherever dumps are sent.
#[cfg(target_os = "linux")]
#[test]
fn no_server_can_dump_its_core() {
    use std::os::unix::{fs::MetadataExt, process::CommandExt};

    let owner = |path: &std::path::Path| path.metadata().map(|file| (file.uid(), file.gid())).unwrap();
    for subcommand in ["serve", "worker"] {
        let mut server = Process::new(subcommand, &[]);
        if owner(server.home.path()) == (0, 0) {
            // The files of root's own process would be root's in any case.
            server.command.gid(65_534);
        }
        server.start();
        assert_eq!(owner(format!("/proc/{}/status", server.id()).as_ref()), (0, 0), "{subcommand}");
    }
}
