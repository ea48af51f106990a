//! The stories: a storm of faults, ordinary life in tight room, a crowd of matrices, and a tight budget.

use std::time::Duration;

use chacha20::ChaCha8Rng;
use rand::RngExt;

use super::{SHARE_ROWS, Scenario, coordinator::Coordinator, database::Pending};
use crate::simulation::{Tally, simulate, world::Behaviour};

const MINUTE: Duration = Duration::from_secs(60);

#[test]
fn hosted_matrices_keep_their_rows_and_their_secrets_through_a_storm() {
    let expected = [
        "change",
        "repair",
        "merge",
        "refresh",
        "liars named",
        "moved workers refused",
        "restores",
        "stale commits refused",
        "queries refused",
        "stacks",
        "transposed stacks",
        "answers without removed rows",
    ];
    simulate(storm, "right answers", 1200, &expected);
}

#[test]
fn hosted_matrices_keep_answering_in_tight_room_under_steady_writes() {
    let expected = [
        "waits for room",
        "replaced in place",
        "changes failed",
        "pins",
        "answers from a replaced version",
        "repair",
        "refresh",
    ];
    simulate(ordinary_life, "right answers", 1200, &expected);
}

#[test]
fn work_on_a_hosted_matrix_costs_no_more_in_a_crowd() {
    simulate(crowd, "change", 1200, &["repair", "merge"]);
}

#[test]
fn a_hosted_matrix_never_outgrows_what_a_query_can_hold() {
    simulate(tight_budget, "change", 600, &["writes refused for memory", "right answers"]);
}

/// Rows are written and queried while coordinators die or stall, workers are wiped, moved and made to lie, and the
/// database is restored from a backup. Afterwards every accepted row must be in effect.
fn storm(mut rng: ChaCha8Rng, tally: &mut Tally) {
    let spares = rng.random_range(0..3);
    let this = &mut Scenario::new(rng, tally, spares, 90);
    (this.is_calm, this.is_faultless) = (false, false);
    (0..3).for_each(|_| drop(this.host(4)));
    this.backup = this.db.clone();
    let span = 2 * MINUTE;
    this.scatter(40, span, write_anywhere);
    this.scatter(10, span, |this| _ = this.any_matrix().map(|id| this.remove_any(&id)));
    this.scatter(80, span, query_any);
    this.scatter(2, span, |this| {
        _ = this
            .any_matrix()
            .map(|id| this.db.matrices.get_mut(&id).unwrap().pending.push_back(Pending::Refresh))
    });
    this.scatter(1, span, |this| drop(this.any_matrix().map(|id| this.db.matrices.remove(&id))));
    this.scatter(16, span, |this| {
        let replica = this.any_replica();
        this.workers.world.replicas[replica].behaviour = Behaviour::any(&mut this.rng);
    });
    this.scatter(6, span, wipe_any);
    this.scatter(4, span, |this| {
        // Two workers change places, so that each domain keeps one.
        let replicas = [this.any_replica(), this.any_replica()];
        let [first, second] = replicas.map(|replica| this.workers.world.replicas[replica].domain);
        if first != second {
            this.workers.register_again(replicas[0], second);
            this.workers.register_again(replicas[1], first);
        }
    });
    this.scatter(6, span, |this| {
        let at = this.rng.random_range(0..this.coordinators.len());
        crash(this, at);
    });
    // Leases run out while their holders go on.
    this.scatter(60, span, |this| {
        this.db.matrices.values_mut().for_each(|row| (row.lease, row.drafts) = (None, Vec::new()))
    });
    this.scatter(4, span, |this| this.backup = this.db.clone());
    this.scatter(2, span, |this| {
        this.db = this.backup.clone();
        this.db.matrices.values_mut().for_each(|row| (row.lease, row.drafts) = (None, Vec::new()));
        this.workers.excuse_the_forgotten(|placement, machine| {
            !this.db.recipients.contains_key(&(placement, machine))
        });
        (0..this.coordinators.len()).for_each(|at| crash(this, at));
        this.tally.count("restores");
    });
    this.run_for(span);

    // A lie may still be on its way, so quarantines are cleared twice.
    for _ in 0..2 {
        this.workers.world.replicas.iter_mut().for_each(|replica| replica.behaviour = Behaviour::Honest);
        this.workers.world.domains.iter_mut().for_each(|domain| domain.is_quarantined = false);
        this.run_for(2 * MINUTE);
    }
    this.settle_within(15 * MINUTE);
    this.is_calm = true;
    query_all(this);
}

/// Three matrices fill from half to all of the workers' room. They are overwritten and appended to while long and
/// wide queries run. Then a worker restarts empty, and at last a domain is removed.
fn ordinary_life(mut rng: ChaCha8Rng, tally: &mut Tally) {
    let room = rng.random_range(6..=12);
    let this = &mut Scenario::new(rng, tally, 1, room);
    let spare = this.workers.world.domains.len() - 1;
    this.workers.world.domains[spare].is_quarantined = true;
    let rows = 2 * SHARE_ROWS * this.db.layout.codes[0].partition().k;
    (0..3).for_each(|_| drop(this.host(rows)));
    this.settle_within(MINUTE);
    this.workers.world.domains[spare].is_quarantined = false;
    let placements = |this: &Scenario<'_>| {
        Vec::from_iter(this.db.matrices.values().map(|row| row.version.as_ref().unwrap().placement.id))
    };
    let first_placements = placements(this);

    let (slow, narrow) = (this.any_replica(), this.any_replica());
    this.workers.world.replicas[slow].behaviour =
        Behaviour::Slow(Duration::from_millis(this.rng.random_range(0..9000)));
    this.workers.machine(narrow).is_narrow = true;
    this.scatter(80, MINUTE, |this| {
        let id = this.any_matrix().unwrap();
        let first = this.rng.random_range(0..this.db.matrices[&id].in_effect.len());
        this.write(&id, first, 1);
    });
    // With a domain to spare in the plan, rows could be accepted that the others have no room for.
    if !this.db.layout.codes[0].decodes(&Vec::from_iter(1..spare)) {
        this.scatter(8, MINUTE, write_anywhere);
    }
    this.scatter(10, MINUTE, |this| _ = this.any_matrix().map(|id| this.remove_any(&id)));
    this.scatter(60, MINUTE, query_any);
    this.run_for(MINUTE);
    this.workers.world.replicas[slow].behaviour = Behaviour::Honest;
    this.settle_within(10 * MINUTE);
    assert_eq!(placements(this), first_placements, "a matrix was moved although no domain was to blame");

    // However many writes were refused or have waited, the repair comes at once.
    this.is_faultless = false;
    wipe_any(this);
    query_all(this);
    this.settle_within(MINUTE);

    this.workers.world.replicas_of(0).into_iter().for_each(|replica| this.workers.remove(replica));
    this.settle_within(MINUTE);
    query_all(this);
}

/// The cost of a write and of an idle second among 15 matrices, and then among 300.
fn crowd(rng: ChaCha8Rng, tally: &mut Tally) {
    let this = &mut Scenario::new(rng, tally, 0, 2000);
    let own = this.host(1);
    let mut costs = Vec::new();
    for count in [15, 300] {
        while this.db.matrices.len() < count {
            this.host(1);
        }
        this.settle_within(10 * MINUTE);
        this.run_for(MINUTE / 6);
        let idle = cost_of(this, |this| this.run_for(MINUTE / 3));
        let busy = cost_of(this, |this| {
            for _ in 0..20 {
                this.write(&own, this.db.matrices[&own].rows_accepted(), 1);
                this.query(&own);
                this.run_for(Duration::from_secs(1));
            }
        });
        costs.push([idle, busy]);
    }
    assert!((0..2).all(|kind| 2 * costs[1][kind] <= 3 * costs[0][kind]), "the costs grew: {costs:?}");
    this.settle_within(MINUTE);
    for domain in 0..this.workers.world.domains.len() {
        let held = Vec::from_iter(
            this.workers
                .world
                .replicas_of(domain)
                .into_iter()
                .map(|replica| this.workers.machine(replica).held.len()),
        );
        assert!(
            4 * held.iter().max().unwrap() <= 5 * held.iter().min().unwrap(),
            "the replicas hold {held:?}"
        );
    }

    this.workers.registered().into_iter().for_each(|replica| this.workers.wipe(replica));
    this.run_for(Duration::from_secs(3));
    let (id, repairs) = (this.db.matrices.keys().last().unwrap().clone(), this.tally.get("repair"));
    this.query(&id);
    while !this.queries.is_empty() {
        this.run_for(Duration::from_millis(10));
    }
    assert!(this.tally.get("repair") - repairs < 100, "the queried matrix waited for the others' repairs");
    this.settle_within(10 * MINUTE);
}

/// Single rows are appended faster than they can be merged, until the budget refuses more.
fn tight_budget(rng: ChaCha8Rng, tally: &mut Tally) {
    let this = &mut Scenario::new(rng, tally, 0, 2000);
    let (layout, limits, rows) =
        (this.db.layout.clone(), &mut this.rules.limits, this.rng.random_range(150..200));
    limits.memory = 1000;
    while layout.memory_to_host(rows, (rows, 0), *limits, u64::MAX) > limits.memory {
        limits.memory += 100;
    }
    this.coordinators.iter_mut().for_each(|own| own.keeper.rules = this.rules);
    let id = this.host(120);
    (0..140).for_each(|_| this.write(&id, this.db.matrices[&id].rows_accepted(), 1));
    this.settle_within(10 * MINUTE);
    query_all(this);
}

fn cost_of(this: &mut Scenario<'_>, work: impl FnOnce(&mut Scenario<'_>)) -> usize {
    let before = this.cost;
    work(this);
    this.cost - before
}

fn write_anywhere(this: &mut Scenario<'_>) {
    let Some(id) = this.any_matrix() else { return };
    let (height, count) = (this.db.matrices[&id].rows_accepted(), this.rng.random_range(1..8));
    let first = if this.rng.random() { height } else { this.rng.random_range(0..=height) };
    this.write(&id, first, count);
}

fn query_any(this: &mut Scenario<'_>) {
    this.any_matrix().inspect(|id| this.query(id));
}

/// Each must be answered, since the pool is calm.
fn query_all(this: &mut Scenario<'_>) {
    Vec::from_iter(this.db.matrices.keys().cloned()).iter().for_each(|id| this.query(id));
    while !this.queries.is_empty() {
        this.run_for(Duration::from_secs(1));
    }
}

fn wipe_any(this: &mut Scenario<'_>) {
    let replica = this.any_replica();
    this.workers.wipe(replica);
}

/// Its leases are taken over at once.
fn crash(this: &mut Scenario<'_>, at: usize) {
    let dead = std::mem::replace(
        &mut this.coordinators[at],
        Coordinator::new(this.rules, this.rng.random(), this.now),
    );
    this.runs[at] += 1;
    for (_, query) in this.queries.extract_if(.., |_, query| query.at == at) {
        query.running.into_iter().for_each(|running| running.abandon(&mut this.workers.world));
    }
    for row in this
        .db
        .matrices
        .values_mut()
        .filter(|row| row.lease.is_some_and(|lease| dead.works.contains_key(&lease)))
    {
        (row.lease, row.drafts) = (None, Vec::new());
    }
}
