//! Which work a hosted matrix needs next, and how often that may be tried.

use std::{collections::HashMap, ops::Range, time::Duration};

use super::{DomainState, Holdings, Rewrite, SegmentInfo, Sizing, Taints, Version, backoff::Backoff};
use crate::engine::Time;

/// Segments are merged before further changes, and even while a domain is away, once this many are small.
const URGENT_MERGE: usize = 8;
/// A domain that has refused or lost the matrix's shares this often in a row gives way to a spare.
const FAILING: u32 = 4;
/// So does one that has failed every query for this long, until it has been left alone for a [`REST`].
const FAILING_QUERIES: Duration = Duration::from_secs(5);
const REST: Duration = Duration::from_secs(600);
/// Failed queries that lie further apart than this are separate mishaps.
const SEPARATE_FAILURES: Duration = Duration::from_secs(60);
/// A change that was refused less often than this may only have been unlucky.
const LEAST_REFUSALS: u32 = 3;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Due {
    /// The next accepted change.
    Change,
    Repair,
    Merge,
    /// New masks that nobody asked for.
    Refresh,
}

impl Due {
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Change => "change",
            Self::Repair => "repair",
            Self::Merge => "merge",
            Self::Refresh => "refresh",
        }
    }
}

/// How things stand with one matrix.
pub(crate) struct Situation<'a, R> {
    /// Of the whole pool.
    pub holdings: &'a Holdings<'a, R>,
    pub version: Option<&'a Version>,
    pub sizing: Sizing,
    pub has_pending_changes: bool,
    /// Whether one of them is a refresh.
    pub has_pending_refresh: bool,
    /// Some segment is under a storage key that is on its way out.
    pub has_old_key: bool,
    /// How long a domain may be down before a spare takes its place.
    pub replace_after: Duration,
}

/// What one coordinator remembers of its work on one matrix.
#[derive(Default)]
pub(crate) struct Upkeep {
    change: Backoff,
    merge: Backoff,
    refresh: Backoff,
    /// By domain: its repairs, and the shares that it did not take.
    domains: HashMap<String, Backoff>,
    /// By domain: from the first to the last of the queries that it has failed since it last answered.
    unanswered: HashMap<String, Range<Time>>,
    refusals: Refusals,
    resting_until: HashMap<Due, Time>,
    pub taints: Taints,
}

#[derive(Default)]
struct Refusals {
    change: i64,
    count: u32,
    since: Time,
}

impl Upkeep {
    /// The most pressing work that can be done now.
    pub(crate) fn due<R: Clone>(&self, now: Time, situation: &Situation<'_, R>) -> Option<Due> {
        let Situation { holdings, version, has_pending_changes, .. } = *situation;
        let can_place = holdings.can_place(version);
        let change = (has_pending_changes && can_place && self.change.allows(now)).then_some(Due::Change);
        let Some(version) = version else { return change };

        let placement = &version.placement;
        let refresh =
            (self.refresh.allows(now) && holdings.place(Some(placement)).is_some()).then_some(Due::Refresh);
        let must_move = (situation.has_pending_refresh && !can_place)
            || holdings.should_refresh(placement, situation.replace_after);
        let repair = (!self.repairs(now, holdings, version).is_empty()).then_some(Due::Repair);
        let is_whole =
            (0..placement.domains.len()).all(|point| holdings.state(version, point) == DomainState::Held);
        let is_timely =
            |merge: Rewrite| merge.replaced.len() >= URGENT_MERGE || (is_whole && !has_pending_changes);
        let can_merge = can_place
            && self.merge.allows(now)
            && Rewrite::merge(&version.heights(), situation.sizing).is_some_and(is_timely);
        let by_urgency = [
            refresh.filter(|_| must_move),
            repair,
            can_merge.then_some(Due::Merge),
            change,
            refresh.filter(|_| situation.has_old_key),
        ];
        by_urgency.into_iter().flatten().find(|due| self.resting_until.get(due).is_none_or(|&end| now >= end))
    }

    /// The segments that some domains lack, with the points that are to be sent them now.
    pub(crate) fn repairs<'a, R: Clone>(
        &self,
        now: Time,
        holdings: &Holdings<'_, R>,
        version: &'a Version,
    ) -> Vec<(&'a SegmentInfo, Vec<usize>)> {
        let placement = &version.placement;
        let may_try = |&point: &usize| {
            self.domains.get(&placement.domains[point]).is_none_or(|backoff| backoff.allows(now))
        };
        let lacking = |segment: &'a SegmentInfo| {
            (segment, Vec::from_iter(holdings.to_repair(placement, segment.id).into_iter().filter(may_try)))
        };
        version.segments.iter().map(lacking).filter(|(_, points)| !points.is_empty()).collect()
    }

    /// Notes work that ran from `began` until `now`.
    pub(crate) fn record(&mut self, work: Due, succeeded: bool, began: Time, now: Time) {
        match (work, succeeded) {
            (Due::Change, true) => self.change = Backoff::default(),
            (Due::Change, false) => self.change.record(began, now),
            (Due::Merge, false) => self.merge.record(began, now),
            // A worker can bring on one refresh after another, by listing shares that are not its own.
            (Due::Refresh, _) => self.refresh.record(began, now),
            (Due::Merge | Due::Repair, _) => {}
        }
    }

    /// Notes that workers which were up refused the next change. Gives how long they have kept to that.
    pub(crate) fn note_refusal(&mut self, change: i64, now: Time) -> Duration {
        if self.refusals.change != change {
            self.refusals = Refusals { change, count: 0, since: now };
        }
        self.refusals.count += 1;
        if self.refusals.count < LEAST_REFUSALS { Duration::ZERO } else { now - self.refusals.since }
    }

    /// Work that nobody asked for has met a fault that trying again soon will not mend.
    pub(crate) fn rest(&mut self, work: Due, now: Time) {
        self.resting_until.insert(work, now + REST);
    }

    /// Notes whether a domain answered its share of a query.
    pub(crate) fn note_query(&mut self, domain: &str, answered: bool, now: Time) {
        if answered {
            self.unanswered.remove(domain);
        } else {
            let span = self.unanswered.entry(domain.into()).or_insert(now..now);
            *span = if now > span.end + SEPARATE_FAILURES { now..now } else { span.start..now };
        }
    }

    /// Notes that a domain needed a repair, or did not take a share.
    pub(crate) fn count_against(&mut self, domain: &str, began: Time, now: Time) {
        self.domains.entry(domain.into()).or_default().record(began, now);
    }

    pub(crate) fn is_failing(&self, domain: &str, now: Time) -> bool {
        self.domains.get(domain).is_some_and(|backoff| backoff.attempts(now) >= FAILING)
            || self
                .unanswered
                .get(domain)
                .is_some_and(|span| span.end - span.start >= FAILING_QUERIES && now < span.end + REST)
    }
}
