//! The coordinator, its database and its disk fail.

use std::fs;

use serde_json::json;

use crate::support::*;

on_both_databases!(
    accepted_jobs_survive_kill_9,
    a_job_that_keeps_killing_its_coordinator_fails,
    sigterm_drains_and_then_hands_back
);

fn hung_pool(database: &Database, flags: &[&str]) -> (Service, Vec<StandIn>) {
    let (service, workers) = (Service::on(database, flags), StandIn::many(3, Act::Hang));
    service.register_all(&workers);
    (service, workers)
}

fn release(workers: &[StandIn]) {
    workers.iter().for_each(|worker| worker.act(Act::Honest));
}

fn accepted_jobs_survive_kill_9(database: Database) {
    let (mut service, workers) = hung_pool(&database, &["--lease-seconds", "1", "--max-running", "4"]);
    let jobs: Vec<_> = (0..8).map(|n| service.submit(json!({"a": [[n]], "b": [[7]]}))).collect();
    until("some are running", || workers[0].hanging() > 0);
    service.process.kill();
    release(&workers);
    service.restart();
    for (n, job) in jobs.iter().enumerate() {
        assert_eq!(service.product(job), [[(7 * n).into()]]);
    }
    service.restart();
    assert_eq!(service.product(&jobs[3]), [[21.into()]]);
}

fn a_job_that_keeps_killing_its_coordinator_fails(database: Database) {
    let (mut service, _workers) = hung_pool(&database, &["--lease-seconds", "1", "--max-attempts", "2"]);
    let job = service.submit(json!({"a": [[2]], "b": [[3]]}));
    for attempt in 1..=2 {
        until("it has started", || service.job(&job)["attempts"].as_u64() >= Some(attempt));
        service.restart();
    }
    assert_eq!(service.wait(&job)["error"]["type"], "/problems/too-many-attempts");
    until("its inputs are deleted", || service.objects().is_empty());
}

fn sigterm_drains_and_then_hands_back(database: Database) {
    let (mut service, workers) = hung_pool(&database, &["--lease-seconds", "600"]);
    let run_and_stop = |service: &Service| {
        let job = service.submit(json!({"a": [[2]], "b": [[3]]}));
        until("it is running", || service.job(&job)["status"] == "running");
        service.process.signal("TERM");
        job
    };
    let drained = run_and_stop(&service);
    until("it is no longer ready", || service.get("/readyz").status == 503);
    release(&workers);
    assert!(service.process.wait().success());

    workers[0].act(Act::Hang);
    service.process.command.args(["--drain-seconds", "0"]);
    service.restart();
    assert_eq!(service.job(&drained)["status"], "succeeded");
    let handed_back = run_and_stop(&service);
    assert!(service.process.wait().success());

    // It does not have to wait for the lease, and has lost no attempt.
    release(&workers);
    service.restart();
    assert_eq!(service.product(&handed_back), [[6.into()]]);
    assert_eq!(service.job(&handed_back)["attempts"], 1);
}

#[test]
fn a_store_that_cannot_be_written_gives_503_and_service_resumes() {
    let (service, workers) = hung_pool(&Database::Sqlite, &[]);
    let job = service.submit(json!({"a": [[2]], "b": [[3]]}));
    until("it has read its inputs", || workers[0].hanging() > 0);
    let (directory, aside) = (service.objects_dir(), service.process.home.path().join("aside"));
    fs::rename(&directory, &aside).unwrap();
    fs::write(&directory, "").unwrap();
    release(&workers);

    let refused = service.post("/v1/jobs", json!({"a": [[2]], "b": [[3]]}));
    assert!(
        refused.problem(503, "unavailable").contains("storage")
            && refused.headers.contains_key("retry-after")
    );
    until("it is not ready", || service.get("/readyz").status == 503);
    until("the job waits", || service.job(&job)["progress"]["waiting_for"].is_string());

    fs::remove_file(&directory).unwrap();
    fs::rename(&aside, &directory).unwrap();
    assert_eq!(service.product(&job), [[6.into()]]);
    until("it is ready", || service.get("/readyz").status == 200);
}

#[cfg(feature = "postgres-tests")]
mod postgres {
    use super::*;
    use crate::support::postgres::Postgres;

    #[test]
    fn a_database_restart_gives_503_and_service_resumes() {
        let cluster = Postgres::new();
        let (service, workers) =
            hung_pool(&Database::Sqlite, &["--database-url", &cluster.url(), "--lease-seconds", "1"]);
        let job = service.submit(json!({"a": [[2]], "b": [[3]]}));
        until("it is running", || workers[0].hanging() > 0);
        cluster.crash();
        release(&workers);
        service.post("/v1/jobs", json!({"a": [[2]], "b": [[3]]})).problem(503, "unavailable");
        service.get("/readyz").problem(503, "unavailable");

        cluster.start();
        until("it answers again", || {
            service.get("/v1/jobs").status == 200 && service.get("/readyz").status == 200
        });
        assert_eq!(service.product(&job), [[6.into()]]);
        assert_eq!(service.job(&job)["attempts"], 1);
        service.check(&[vec![4]], &[vec![5]], json!({}));
    }

    #[test]
    fn a_stale_lease_holder_changes_nothing() {
        let (cluster, storage) = (Postgres::new(), tempfile::tempdir().unwrap());
        let (database, objects) = (cluster.url(), format!("file://{}", storage.path().display()));
        let flags = ["--database-url", &database, "--storage-url", &objects, "--lease-seconds", "1"];
        let (mut stale, workers) = hung_pool(&Database::Sqlite, &flags);
        let job = stale.submit(json!({"a": [[2]], "b": [[3]]}));
        until("every share is out", || workers.iter().all(|worker| worker.hanging() == 5));
        stale.process.signal("STOP");
        release(&workers);

        let successor = Service::new(&flags);
        let ended = successor.wait(&job);
        assert!(ended["attempts"].as_u64() >= Some(2), "{ended}");
        stale.process.signal("CONT");
        stale.process.signal("TERM");
        assert!(stale.process.wait().success());
        assert!(!stale.process.log().contains("job finished"));
        assert_eq!((successor.job(&job), successor.product(&job)), (ended, vec![vec![6.into()]]));
    }
}
