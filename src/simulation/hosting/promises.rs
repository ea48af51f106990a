//! What a hosted matrix promises, as checks that the scenarios make while they run.

use std::time::Duration;

use super::{Scenario, database::Pending, queries::Query};
use crate::engine::hosted::{
    QueryLimits, QueryTiling, ShareName,
    timing::WAIT_FOR_QUERIES,
    work::{Cause, Obstacle},
};

/// A query that meets no slow worker has ended by then: a wait for a repair, and then a stall.
const LONGEST_QUERY: Duration = Duration::from_secs(30);
/// A query that has run this long has had the time to pin its version.
const SURELY_PINNED: Duration = Duration::from_millis(1100);

impl Scenario<'_> {
    /// What is ready answers: one column fits the budget, with the sketches as they were stored.
    pub(super) fn assert_fits_the_memory(&self, id: &str) {
        let (record, limits) = (self.db.read(id, self.now).unwrap(), self.rules.limits);
        let needed =
            QueryTiling::new(&record.layout, &record.heights(), 1, false, QueryLimits::least(limits)).memory;
        let sketches = record.segments().iter().map(|info| record.layout.sketch_bytes(info.rows));
        assert!(
            sketches.sum::<u64>() < needed && needed <= limits.memory,
            "a matrix cannot answer within the budget"
        );
    }

    /// The sweep takes no share that is in effect, or that a running query has begun on.
    pub(super) fn assert_unneeded(&self, name: ShareName) {
        let segment = name.segment().unwrap();
        assert!(
            !self.db.matrices.values().any(|row| row.segments().any(|id| id == segment)),
            "a needed share was swept"
        );
        let is_using = |query: &Query| {
            query.running.is_some()
                && self.db.matrices.contains_key(&query.record.id)
                && query.record.segments().iter().any(|info| info.id == segment)
        };
        assert!(!self.queries.values().any(is_using), "a running query lost its version");
    }

    /// A write that replaces shares in place may cost a young query its start. It costs no older one, unless
    /// the write has waited long.
    pub(super) fn excuse_young_queries(&mut self, id: &str) {
        let version = &self.db.matrices.get(id).and_then(|row| row.version.clone());
        let waiting_since = self.db.matrices.get(id).and_then(|row| row.waiting_since);
        let is_patient = waiting_since.is_none_or(|since| self.now < since + WAIT_FOR_QUERIES);
        for query in self.queries.values_mut().filter(|query| query.record.id == id) {
            let is_old = query.running.is_some() && self.now > query.record.read_at + SURELY_PINNED;
            assert!(
                !(is_old && is_patient && query.record.version == *version && self.is_faultless),
                "a long query lost its version"
            );
            query.has_made_way = true;
        }
    }

    /// A change fails only for want of room for the live data, or after a change that did.
    pub(super) fn assert_failure_is_just(&mut self, id: &str, change: Pending, obstacle: &Obstacle) {
        self.tally.count("changes failed");
        if obstacle.cause == Cause::Gap {
            return;
        }
        assert_eq!(obstacle.cause, Cause::NoRoom, "{obstacle:?}");
        let height = self.db.matrices[id].in_effect.len();
        let adds_rows = matches!(change, Pending::Write(first, rows) if first + rows.len() > height);
        let growth = if adds_rows { 2 * self.db.layout.codes.len() } else { 0 };
        let world = &self.workers.world;
        let is_full = |domain: usize| {
            let machines = world
                .replicas_of(domain)
                .into_iter()
                .map(|replica| &self.workers.machines[self.workers.machine_of[replica]]);
            let holders = self.db.matrices.values().filter(|row| {
                row.version.as_ref().is_some_and(|version| {
                    version.placement.domains.contains(&world.domains[domain].name.to_string())
                })
            });
            let live = holders.flat_map(|row| row.segments()).count() * self.db.layout.codes.len();
            live > 0 && live + growth > machines.map(|machine| machine.capacity).sum()
        };
        assert!((0..world.domains.len()).any(is_full), "a write failed for room although the live data fits");
    }

    pub(super) fn note_query_end(&mut self, query: &Query, is_answered: bool) {
        let Query { at, record, began, .. } = query;
        self.history.push(format!(
            "{:.3?} coordinator {at}, query of {} from {began:.3?}: {is_answered}",
            self.now, record.id
        ));
        self.tally.count(if is_answered { "right answers" } else { "queries refused" });
        if is_answered
            && self.db.matrices.get(&query.record.id).is_some_and(|row| row.version != query.record.version)
        {
            self.tally.count("answers from a replaced version");
        }
        assert!(
            is_answered || !self.is_calm || query.has_made_way,
            "a query failed on a sound pool, after {:?}",
            self.now - query.began
        );
        assert!(query.was_slowed || self.now - query.began <= LONGEST_QUERY, "a query took too long to end");
    }

    /// Whether every change is in effect, each domain holds its shares, and the workers hold nothing else.
    pub(super) fn is_settled(&self) -> bool {
        let Self { workers, db, .. } = self;
        let held = |replica: usize| &workers.machines[workers.machine_of[replica]].held;
        let holds = |domain: &str, name: ShareName| {
            let number = workers.world.domains.iter().position(|own| *own.name == *domain).unwrap();
            workers.world.replicas_of(number).into_iter().any(|replica| held(replica).contains_key(&name))
        };
        let mut live = std::collections::HashSet::new();
        let mut versions = db.matrices.values().filter_map(|row| row.version.as_ref());
        let is_whole = versions.all(|version| {
            live.extend(version.segments.iter().map(|segment| segment.id));
            version.placement.domains.iter().enumerate().all(|(point, domain)| {
                let primes = 0..db.layout.codes.len();
                version
                    .segments
                    .iter()
                    .all(|segment| primes.clone().all(|prime| holds(domain, segment.id.share(point, prime))))
            })
        });
        is_whole
            && self.queries.is_empty()
            && db.matrices.values().all(|row| row.pending.is_empty() && row.lease.is_none())
            && workers
                .registered()
                .into_iter()
                .flat_map(|replica| held(replica).keys())
                .all(|name| live.contains(&name.segment().unwrap()))
    }
}
