//! What a release stored opens whole. `stored/` holds data directories of each format version. Those
//! of the first have an upload, a finished job and two queued ones. Never change one; add the next.

use std::process::Command;

use aws_lc_rs::digest::{SHA256, digest};
use serde_json::json;

use crate::support::*;

const FIXTURE_KEY: &str = "a-storage-key-for-the-fixture-only";

fn open(name: &str, key: &str, local_workers: &str) -> Service {
    let mut process = Process::new("serve", &["--local-workers", local_workers]);
    process.command.env("SDMM_STORAGE_KEY", key);
    let mut copy = Command::new("cp");
    copy.args(["-R", &format!("tests/service/stored/{name}")]).arg(process.home.path().join("sdmm-data"));
    assert!(copy.status().unwrap().success());
    Service::start(process)
}

#[test]
fn every_released_data_directory_opens_and_its_jobs_finish() {
    for (name, key) in [("v1-plain", ""), ("v1-encrypted", FIXTURE_KEY)] {
        let service = open(name, key, "1");
        let product = |job: &serde_json::Value| {
            let id = job["id"].as_str().unwrap();
            service.wait(id);
            service.get(&format!("/v1/jobs/{id}/result")).expect(200)["data"].clone()
        };
        let products: Vec<_> =
            service.get("/v1/jobs").expect(200)["jobs"].as_array().unwrap().iter().map(product).collect();
        let wide = (u128::from(u64::MAX).pow(2) - 1).to_string();
        assert_eq!(json!(products), json!([[[193]], [[5.0], [2.0]], [[wide]]]), "{name}");
    }
}

/// It holds floats, since their scales are a format too, and has a change pending.
#[test]
fn a_stored_hosted_matrix_opens_and_is_sent_to_its_workers_again() {
    let service = open("v2-hosted", FIXTURE_KEY, "3");
    let id = service.get("/v1/hosted").expect(200)["hosted"][0]["id"].as_str().unwrap().to_owned();
    let hosted = Hosted { api: service.api.clone(), id };
    assert_eq!(hosted.until("ready")["rows"], 4);
    let product = service.post(&hosted.path("/multiply"), json!([[2.0], [0.5]])).expect(200);
    let entries = product["data"].as_array().unwrap().iter().map(|row| row[0].as_f64().unwrap());
    assert_eq!(entries.len(), 4);
    for (entry, exact) in entries.zip([2.0, 2000.125, -0.25, 17.5]) {
        assert!((entry / exact - 1.0).abs() < 1e-6, "{entry} is not {exact}");
    }
}

/// SQLite's are held by the directories above, which record their checksums.
#[test]
fn released_postgres_migrations_are_unchanged() {
    let released = [("0001_start.sql", "2bdb3bd90eaeb52e9ff4571715119dc5a0f11146d7065e7fbb2078c39c5b4c4a")];
    for (name, hash) in released {
        let text = std::fs::read(format!("migrations/postgres/{name}")).unwrap();
        assert_eq!(hex::encode(digest(&SHA256, &text)), hash, "add a migration, and leave {name} as it was");
    }
}
