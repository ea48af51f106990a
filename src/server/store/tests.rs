//! One suite for both databases.

#[cfg(feature = "postgres-tests")]
#[path = "../../../tests/service/support/ports.rs"]
mod ports;
#[cfg(feature = "postgres-tests")]
#[path = "../../../tests/service/support/postgres.rs"]
mod postgres;

use std::collections::HashSet;

use super::*;
use crate::engine::queue::{ClaimLimits, PASSING};

macro_rules! on_both_databases {
    ($($test:ident,)*) => {$(
        mod $test {
            use super::Db;

            #[tokio::test]
            async fn sqlite() {
                let home = tempfile::tempdir().unwrap();
                super::$test(Db::open_file(&home.path().join("db")).await.unwrap()).await;
            }

            #[cfg(feature = "postgres-tests")]
            #[tokio::test]
            async fn postgres() {
                let cluster = super::postgres::Postgres::new();
                super::$test(Db::connect(&cluster.url(), 8).await.unwrap()).await;
            }
        }
    )*};
}

on_both_databases! {
    each_job_is_claimed_once,
    only_the_current_lease_can_renew_or_finish,
    clients_take_turns,
    a_claim_respects_the_room,
    the_queue_is_bounded,
    claims_agree_with_the_simulations_backlog,
    an_old_storage_key_is_needed_until_its_objects_are_gone,
    a_live_job_keeps_its_objects,
    a_worker_stays_in_its_domain_until_it_expires,
}

const ROOMY: ClaimLimits = ClaimLimits { memory: u64::MAX, budget: u64::MAX, except_owners: Vec::new() };
const LIMITS: QueueLimits = QueueLimits { total: 100, per_owner: 100 };
const SUCCESS: JobEnd<'_> = JobEnd { report: "done", error: None, keep_until: 1000 };

fn job<'a>(id: &'a str, owner: &'a str) -> NewJob<'a> {
    NewJob { id, owner, ..NewJob::default() }
}

async fn add(db: &Db, job: NewJob<'_>) {
    assert!(matches!(db.insert_job(job, LIMITS, 5).await.unwrap(), Inserted::Job(_)));
}

/// The ids that can be claimed at time 10, in order.
async fn claim_all(db: &Db, limits: ClaimLimits) -> Vec<String> {
    let mut ids = Vec::new();
    while let Some(job) = db.claim(&limits, 10, 20).await.unwrap() {
        ids.push(job.id);
    }
    ids
}

async fn each_job_is_claimed_once(db: Db) {
    for n in 0..60 {
        add(&db, job(&n.to_string(), "ann")).await;
    }
    let claimed = futures_util::future::join_all((0..8).map(|_| claim_all(&db, ROOMY))).await.concat();
    assert_eq!((claimed.len(), HashSet::<_>::from_iter(&claimed).len()), (60, 60));
    assert_eq!(db.live_jobs().await.unwrap(), (0, 60));
}

async fn only_the_current_lease_can_renew_or_finish(db: Db) {
    add(&db, job("j", "ann")).await;
    let stale = db.claim(&ROOMY, 10, 20).await.unwrap().unwrap().lease();
    assert!(db.renew(&stale, 30, None).await.unwrap());
    assert!(
        db.abandoned(Leased::Jobs, 25).await.unwrap().is_empty() && !db.requeue(&stale, 25, 0).await.unwrap()
    );
    assert!(
        db.abandoned(Leased::Jobs, 31).await.unwrap().len() == 1 && db.requeue(&stale, 31, 40).await.unwrap()
    );
    assert!(db.claim(&ROOMY, 39, 50).await.unwrap().is_none());
    let current = db.claim(&ROOMY, 40, 50).await.unwrap().unwrap().lease();

    for _ in 0..2 {
        assert!(!db.renew(&stale, 60, None).await.unwrap() && !db.release(&stale).await.unwrap());
        assert!(!db.finish(&stale, &JobEnd { report: "stale", ..SUCCESS }, 41).await.unwrap());
        assert!(db.finish(&current, &SUCCESS, 42).await.unwrap());
    }
    assert!(!db.finish(&current, &JobEnd { error: Some("late"), ..SUCCESS }, 43).await.unwrap());
    assert!(db.cancel_job("j", None, 44, 0).await.unwrap().is_none());
    let row = db.job("j", Some("ann")).await.unwrap().unwrap();
    assert_eq!(
        (row.result_name(), &*row.report, row.attempts),
        (Some(result_name("j", &current.token)), "done", 2)
    );
}

async fn clients_take_turns(db: Db) {
    for (id, owner) in
        [("a1", "ann"), ("a2", "ann"), ("a3", "ann"), ("a4", "ann"), ("b1", "bob"), ("b2", "bob")]
    {
        add(&db, job(id, owner)).await;
    }
    assert_eq!(claim_all(&db, ROOMY).await, ["a1", "b1", "a2", "b2", "a3", "a4"]);
}

async fn a_claim_respects_the_room(db: Db) {
    for (id, megabytes) in [("a-huge", 999), ("b-large", 100), ("c-medium", 10), ("d-tiny", 1)] {
        add(&db, NewJob { memory: megabytes << 20, ..job(id, "ann") }).await;
    }
    let limits = |megabytes: u64| ClaimLimits { memory: megabytes << 20, budget: 100 << 20, ..ROOMY };
    let except = |owners: &[&str]| ClaimLimits {
        except_owners: owners.iter().map(|&owner| owner.into()).collect(),
        ..limits(50)
    };
    let late = 10 + PASSING.as_millis() as Millis;
    let claim_late = async |limits| db.claim(&limits, late, late).await.unwrap().map(|job| job.id);
    assert!(claim_all(&db, except(&["bob", "ann"])).await.is_empty());
    assert_eq!([claim_late(limits(50)).await, claim_late(limits(50)).await], [Some("d-tiny".into()), None]);
    assert_eq!(claim_all(&db, except(&["an", "anna"])).await, ["c-medium"]);
    assert_eq!(claim_late(limits(100)).await.unwrap(), "b-large");
}

async fn claims_agree_with_the_simulations_backlog(db: Db) {
    use rand::{RngExt, SeedableRng};
    let mut rng = chacha20::ChaCha8Rng::seed_from_u64(1);
    let mut backlog = crate::simulation::backlog::Backlog::default();
    for step in 0..400 {
        let now = 5000 * step;
        let time = std::time::Duration::from_millis(now as u64);
        let owner = format!("client{}", rng.random_range(0..3));
        let memory = rng.random_range(0..6) << 20;
        if rng.random() {
            let id = format!("job{step:03}");
            db.insert_job(NewJob { memory, ..job(&id, &owner) }, LIMITS, now).await.unwrap();
            backlog.insert(id, owner, memory, time);
        } else {
            let except_owners = Vec::from_iter(rng.random::<bool>().then_some(owner));
            let limits = ClaimLimits { memory, budget: memory + (1 << 20), except_owners };
            let claimed = db.claim(&limits, now, now).await.unwrap().map(|job| job.id);
            assert_eq!(claimed, backlog.claim(&limits, time).map(|job| job.id), "step {step}");
        }
    }
}

async fn an_old_storage_key_is_needed_until_its_objects_are_gone(db: Db) {
    let (old, new) = ("o".repeat(32), "n".repeat(32));
    let start =
        async |list: &str, now| db.installation(&StorageKeys::parse(&list.into()).unwrap(), now).await.ok();
    let id = db.installation(&StorageKeys::default(), 0).await.ok();
    assert_eq!(start(&old, 1).await, id);
    add(&db, job("j", "ann")).await;
    assert!(db.installation(&StorageKeys::default(), 6).await.is_err() && start(&new, 6).await.is_none());
    assert_eq!(start(&format!("{new},{old}"), 7).await, id);
    assert_eq!(start(&new, 8).await, None);
    db.cancel_job("j", None, 9, 9).await.unwrap();
    assert_eq!(start(&new, 10).await, id);
}

async fn the_queue_is_bounded(db: Db) {
    let mut accepted = Vec::new();
    for (id, owner) in [("a1", "ann"), ("a2", "ann"), ("a3", "ann"), ("b1", "bob"), ("b2", "bob")] {
        if let Inserted::Job(row) =
            db.insert_job(job(id, owner), QueueLimits { total: 3, per_owner: 2 }, 0).await.unwrap()
        {
            accepted.push(row.id);
        }
    }
    assert_eq!(accepted, ["a1", "a2", "b1"]);
}

async fn a_live_job_keeps_its_objects(db: Db) {
    let matrix =
        MatrixRow { id: "m".into(), owner: "ann".into(), facts: String::new(), created_at: 0, expires_at: 7 };
    db.insert_matrix(&matrix).await.unwrap();
    let using = |id| NewJob { uploads: [None, Some("m")], ..job(id, "ann") };
    add(&db, using("j")).await;
    let lease = db.claim(&ROOMY, 10, 20).await.unwrap().unwrap().lease();
    let result = result_name("j", &lease.token);
    assert!(
        db.matrix("m", None, 8).await.unwrap().is_none()
            && db.remove_expired_matrices(None, 8).await.unwrap().is_empty()
    );
    assert_eq!(db.objects_in_use().await.unwrap(), ["m", "j.a", "j.b", &result].map(String::from).into());

    db.finish(&lease, &SUCCESS, 11).await.unwrap();
    assert_eq!(db.remove_expired_matrices(None, 12).await.unwrap(), ["m"]);
    assert!(matches!(db.insert_job(using("late"), LIMITS, 12).await.unwrap(), Inserted::UploadGone));
    assert!(db.remove_expired_jobs(999).await.unwrap().is_empty());
    assert_eq!(db.objects_in_use().await.unwrap(), [result].into());
    assert_eq!(db.remove_expired_jobs(1000).await.unwrap().len(), 1);
}

async fn a_worker_stays_in_its_domain_until_it_expires(db: Db) {
    let worker = |id: &str, domain: &str, expires_at| WorkerRow {
        id: id.into(),
        url: "url".into(),
        endpoint: "endpoint".into(),
        domain: domain.into(),
        secret: None,
        certificate: None,
        key_id: None,
        created_at: 0,
        expires_at: Some(expires_at),
    };
    let hostile = "north'; DROP TABLE workers; --";
    db.enrol_worker(&worker("first", hostile, 10)).await.unwrap();
    assert_eq!(db.enrol_worker(&worker("again", hostile, 20)).await.unwrap().unwrap().id, "first");
    assert!(db.enrol_worker(&worker("thief", "south", 99)).await.unwrap().is_none());
    assert!(
        !db.delete_worker("first", Some("south")).await.unwrap() && !db.expire_workers(19).await.unwrap()
    );
    assert_eq!(db.workers().await.unwrap()[0].domain, hostile);
    assert!(db.expire_workers(20).await.unwrap() && db.workers().await.unwrap().is_empty());
}
