//! What a release stored opens whole. `stored/` holds a data directory of each format version, with
//! an upload, a finished job and two queued ones. Never change one; add the next beside it.

use std::process::Command;

use aws_lc_rs::digest::{SHA256, digest};
use serde_json::json;

use crate::support::*;

#[test]
fn every_released_data_directory_opens_and_its_jobs_finish() {
    for (name, key) in [("v1-plain", ""), ("v1-encrypted", "a-storage-key-for-the-fixture-only")] {
        let mut process = Process::new("serve", &["--local-workers", "1"]);
        process.command.env("SDMM_STORAGE_KEY", key);
        let mut copy = Command::new("cp");
        copy.args(["-R", &format!("tests/service/stored/{name}")]).arg(process.home.path().join("sdmm-data"));
        assert!(copy.status().unwrap().success());

        let service = Service::start(process);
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

/// SQLite's are held by the directories above, which record their checksums.
#[test]
fn released_postgres_migrations_are_unchanged() {
    let released = [("0001_start.sql", "2bdb3bd90eaeb52e9ff4571715119dc5a0f11146d7065e7fbb2078c39c5b4c4a")];
    for (name, hash) in released {
        let text = std::fs::read(format!("migrations/postgres/{name}")).unwrap();
        assert_eq!(hex::encode(digest(&SHA256, &text)), hash, "add a migration, and leave {name} as it was");
    }
}
