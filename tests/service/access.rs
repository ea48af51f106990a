//! Keys, roles, TLS and enrolment.

use std::{fs, os::unix::fs::PermissionsExt};

use serde_json::json;

use crate::support::*;

#[test]
fn every_route_but_the_probes_and_the_docs_needs_a_key() {
    let service = Service::new(&[]);
    let (stranger, worker) = (service.with_key("key_0.guess"), service.new_key(Some("north")));
    let document = stranger.get("/openapi.json").expect(200);
    for (path, operations) in document["paths"].as_object().unwrap() {
        for method in operations.as_object().unwrap().keys() {
            let call = |api: &Api| {
                Reply::to(api.request(method.to_uppercase().parse().unwrap(), &path.replace(['{', '}'], "")))
            };
            if ["/healthz", "/readyz"].contains(&path.as_str()) {
                call(&stranger).expect(200);
                continue;
            }
            call(&stranger).problem(401, "unauthorized");
            if !path.starts_with("/v1/workers") {
                call(&worker).problem(403, "forbidden");
            }
        }
    }
    assert!(stranger.get("/docs/").text().contains("swagger"));
}

#[test]
fn a_client_sees_only_its_own_until_its_key_is_revoked() {
    let service = Service::new(&["--local-workers", "3"]);
    let (owner, other) = (service.new_key(None), service.new_key(None));
    let matrix = owner.send("/v1/matrices", "5").id(201);
    let request = json!({"a_id": matrix, "b_id": matrix});
    let job = owner.submit_once("same", &request).id(202);
    assert_eq!(owner.product(&job), [[25.into()]]);

    for path in [format!("/v1/jobs/{job}"), format!("/v1/matrices/{matrix}")] {
        other.get(&path).problem(404, "not-found");
        other.delete(&path).problem(404, "not-found");
        service.get(&path).expect(200);
    }
    other.get(&format!("/v1/jobs/{job}/download")).problem(404, "not-found");
    other.send(&format!("/v1/jobs/{job}/cancel"), "").problem(404, "not-found");
    other.submit_once("same", &request).problem(422, "invalid-request");
    assert_eq!(other.get("/v1/jobs").expect(200), json!({"jobs": []}));
    for path in ["/v1/workers", "/v1/domains", "/v1/keys"] {
        other.get(path).problem(403, "forbidden");
    }

    let (id, secret) = owner.key.split_once('.').unwrap();
    assert!(!service.get("/v1/keys").text().contains(secret));
    owner.with_key(&format!("{id}.{}", "0".repeat(48))).get("/v1/jobs").problem(401, "unauthorized");
    service.delete(&format!("/v1/keys/{id}")).expect(204);
    owner.get("/v1/jobs").problem(401, "unauthorized");
}

#[test]
fn a_worker_key_fixes_the_domain() {
    let (service, [own, foreign]) = (Service::new(&[]), StandIn::each([Act::Honest, Act::Honest]));
    let (north, foreign_id) = (service.new_key(Some("north")), service.register(&foreign.url, "south"));
    north.post("/v1/workers", json!({"url": own.url, "domain": "south"})).problem(403, "forbidden");
    assert_eq!(north.post("/v1/workers", json!({"url": own.url})).expect(201)["domain"], "north");
    for url in [foreign.url.clone(), foreign.url.replace("127.0.0.1", "localhost") + "/"] {
        north.post("/v1/workers", json!({"url": url})).problem(409, "worker-taken");
    }
    north.delete(&format!("/v1/workers/{foreign_id}")).problem(404, "not-found");
    assert_eq!((north.workers().len(), service.workers().len()), (1, 2));

    service.delete(&format!("/v1/keys/{}", north.key.split('.').next().unwrap())).expect(204);
    assert_eq!(service.workers().iter().map(|worker| &worker["domain"]).collect::<Vec<_>>(), ["south"]);
}

#[test]
fn the_admin_key_is_made_once_and_kept_private() {
    let mut process = Process::new("serve", &[]);
    process.command.env_remove("SDMM_ADMIN_KEY");
    let mut service = Service::start(process);
    let file = service.data_dir().join("admin.key");
    let admin = service.with_key(fs::read_to_string(&file).unwrap().trim());
    assert_eq!(file.metadata().unwrap().permissions().mode() & 0o777, 0o600);
    service.restart();
    admin.get("/v1/keys").expect(200);
    assert!(!service.process.log().contains(&admin.key));
}

/// A directory with `sdmm.crt` and `sdmm.key` for loopback.
fn certificate() -> (tempfile::TempDir, String, String) {
    let home = tempfile::tempdir().unwrap();
    assert!(command(&["certificate", "127.0.0.1"]).current_dir(&home).output().unwrap().status.success());
    let [cert, key] =
        ["sdmm.crt", "sdmm.key"].map(|name| home.path().join(name).to_str().unwrap().to_owned());
    (home, cert, key)
}

#[test]
fn workers_enrol_over_tls_come_back_and_leave() {
    let (_home, cert, key) = certificate();
    let mut coordinator = Process::new("serve", &["--tls-cert", &cert, "--tls-key", &key]);
    coordinator.start();
    let api = Api::new(coordinator.url().replace("http", "https"), Some(&fs::read(&cert).unwrap()));
    let mut workers = ["a", "b", "c"].map(|domain| {
        let mut worker = Process::new("worker", &["--coordinator", &api.url, "--ca-cert", &cert]);
        worker.command.env("SDMM_API_KEY", api.new_key(Some(domain)).key);
        worker.start();
        worker
    });
    until("all have enrolled", || api.workers().len() == 3);
    assert!(
        api.workers()
            .iter()
            .all(|worker| worker["pinned"] == true && worker["url"].as_str().unwrap().starts_with("https"))
    );
    api.check(&[vec![2]], &[vec![3]], json!({}));

    // It comes back with a new certificate and secret.
    workers[0].kill();
    workers[0].start();
    api.check(&[vec![4]], &[vec![5]], json!({}));
    assert_eq!(api.workers().len(), 3);

    workers[1].signal("TERM");
    assert!(workers[1].wait().success());
    assert_eq!(api.workers().len(), 2);

    workers[1].command.env("SDMM_API_KEY", "key_0.guess");
    workers[1].spawn();
    assert_eq!(workers[1].wait().code(), Some(4));
}

#[test]
fn a_worker_with_another_certificate_gets_nothing() {
    let ((_home, cert, key), (_other_home, other, _)) = (certificate(), certificate());
    let (service, worker) = (Service::new(&[]), Process::worker(&["--tls-cert", &cert, "--tls-key", &key]));
    let register = |pin: &str| {
        let url = worker.url().replace("http", "https");
        service
            .post(
                "/v1/workers",
                json!({"url": url, "domain": "d", "certificate": fs::read_to_string(pin).unwrap()}),
            )
            .expect(201);
    };
    register(&other);
    let job = service.submit(json!({"a": [[2]], "b": [[3]], "t": 0}));
    until("it is down", || {
        service.workers()[0]["fault"].as_str().is_some_and(|fault| fault.contains("certificate"))
    });
    assert!(service.job(&job)["finished_at"].is_null());
    register(&cert);
    assert_eq!(service.product(&job), [[6.into()]]);
}
