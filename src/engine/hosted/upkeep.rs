//! Which work one hosted matrix needs next, how often that may be tried, and which domains are to blame.

use std::{
    collections::{BTreeSet, HashMap, HashSet},
    ops::Range,
    sync::Arc,
    time::Duration,
};

use serde::{Deserialize, Serialize};

use super::{
    Holders, Holdings, Layout, Placement, SegmentId, SegmentInfo, Site, Version,
    backoff::Backoff,
    line::Urgency,
    rewrite::{Rewrite, Sizing},
    timing::{FAILING_QUERIES, QUERIED_LATELY, REST, RESTART_TIME, SEPARATE_FAILURES},
};
use crate::engine::{Limits, Time};

/// Segments are merged before further changes, and even while a domain is away, once this many are small.
const URGENT_MERGE: usize = 8;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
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
        ["change", "repair", "merge", "refresh"][self as usize]
    }
}

/// A coordinator's settings, as far as upkeep goes.
#[derive(Clone, Copy)]
pub(crate) struct Rules {
    pub limits: Limits,
    /// How long a domain may be down before a spare takes its place.
    pub replace_after: Duration,
}

/// A domain that has had a share which was not its own, because a worker brought it along. It gets
/// nothing more of that placement, even once the worker is wiped or gone.
///
/// The database keeps it as JSON, so a field may be added, with a default, but never changed.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Taint {
    pub placement: u64,
    pub domain: String,
}

/// A hosted matrix, as the database had it at one moment.
#[derive(Clone)]
pub(crate) struct Record {
    pub id: String,
    pub owner: String,
    pub layout: Arc<Layout>,
    /// When the reading began.
    pub read_at: Time,
    pub version: Option<Arc<Version>>,
    /// The segments that the holder of its lease is making.
    pub drafts: Vec<SegmentId>,
    pub taints: Vec<Taint>,
    pub is_leased: bool,
    pub has_pending_changes: bool,
    /// Whether one of them is a refresh.
    pub has_pending_refresh: bool,
    /// Some segment is under a storage key that is on its way out.
    pub has_old_key: bool,
    /// It was hosted with no rows, so any change may bring the first.
    pub began_empty: bool,
}

impl Record {
    /// Those in effect, which is none before the first version.
    pub(crate) fn segments(&self) -> &[SegmentInfo] {
        self.version.as_ref().map_or(&[], |version| &version.segments)
    }

    pub(crate) fn heights(&self) -> Vec<usize> {
        self.segments().iter().map(|segment| segment.rows).collect()
    }

    /// The segments that are in effect, or on their way to it.
    pub(super) fn needed(&self) -> impl Iterator<Item = SegmentId> {
        self.segments().iter().map(|segment| segment.id).chain(self.drafts.iter().copied())
    }
}

/// What one coordinator remembers of its work on one matrix.
#[derive(Default)]
pub(crate) struct Upkeep {
    /// By [`Due`]. That of repairs counts only the coordinator's own faults: each domain has another.
    pub(super) backoffs: [Backoff; 4],
    domains: HashMap<String, Conduct>,
    /// By [`Due`]: what has held it up, since it last succeeded.
    pub(super) delays: [Delay; 4],
    /// Work that was refused for room is tried again as soon as one of these domains has that much free.
    pub(super) awaited_room: Vec<(Arc<str>, u64)>,
    pub(super) taints: BTreeSet<Taint>,
    /// How often its repairs have been broken off for another's, since one last ended.
    pub(super) times_given_way: u32,
    pub(super) queried_at: Option<Time>,
}

#[derive(Clone, Copy, Default)]
pub(super) struct Delay {
    /// The number of the change that this is about, if any.
    pub change: Option<i64>,
    pub waiting_for_room_since: Option<Time>,
    pub waiting_for_queries_since: Option<Time>,
    pub refused_since: Option<Time>,
    pub refusals: u32,
}

impl Delay {
    pub(super) fn waited_for_queries(&self, now: Time) -> Duration {
        self.waiting_for_queries_since.map_or(Duration::ZERO, |since| now - since)
    }

    pub(super) fn waited_for_room(&self, now: Time) -> Duration {
        self.waiting_for_room_since.map_or(Duration::ZERO, |since| now - since)
    }
}

/// How one domain has served the matrix.
#[derive(Default)]
pub(super) struct Conduct {
    /// Nothing but the domain's own repairs goes in here, since it delays the next one.
    pub repairs: Backoff,
    /// New shares that it refused, for any reason but their size.
    pub refusals: Backoff,
    /// The segments that it has been repaired with. Only a second repair of one counts against it, since it may
    /// have been left out of the write.
    pub repaired: HashSet<SegmentId>,
    /// From the first to the last of the queries that it has failed since it last answered.
    unanswered: Option<Range<Time>>,
    /// The version that a query last found it to lack a share of.
    lacked: Option<Arc<Version>>,
}

/// How things stand with a matrix.
pub(super) struct Assessment {
    /// The work that it needs, the most pressing first, and when each may next be tried.
    pub wanted: Vec<(Due, Time)>,
    pub urgency: Urgency,
    /// Every change is in effect and every domain holds its shares, so only news can give it work.
    pub is_settled: bool,
    /// When the mere passing of time may change what it needs.
    pub changes_at: Option<Time>,
}

impl Assessment {
    pub(super) fn due(&self, now: Time) -> Option<Due> {
        self.wanted.iter().find(|&&(_, time)| now >= time).map(|&(due, _)| due)
    }
}

impl Upkeep {
    pub(crate) fn holdings<'a, P: Holders>(
        &self,
        record: &'a Record,
        placement: &'a Placement,
        pool: &P,
    ) -> Holdings<'a, P::Replica> {
        Holdings::new(&record.layout, placement, pool, |domain| {
            let mut taints = self.taints.iter().chain(&record.taints);
            taints.any(|taint| taint.placement == placement.id && taint.domain == domain)
        })
    }

    pub(super) fn assess<P: Holders>(
        &mut self,
        now: Time,
        record: &Record,
        pool: &P,
        rules: Rules,
    ) -> Assessment {
        let sites = pool.sites(record.version.as_ref().map(|version| version.placement.id), None);
        let has_room = |(domain, bytes): &(Arc<str>, u64)| {
            sites.iter().any(|site| site.domain == *domain && site.free_bytes() >= *bytes)
        };
        if self.awaited_room.iter().any(has_room) {
            self.awaited_room.clear();
            self.excuse(None);
        }
        let when = |due: Due| (due, self.backoffs[due as usize].not_before);
        let Some(version) = &record.version else {
            let can_place =
                record.has_pending_changes && self.choose_domains(now, record, &sites, 0).is_some();
            let wanted = Vec::from_iter(can_place.then(|| when(Due::Change)));
            let is_settled = !record.has_pending_changes;
            return Assessment { wanted, urgency: Urgency::Ordinary, is_settled, changes_at: None };
        };

        let holdings = self.holdings(record, &version.placement, pool);
        let (can_place, is_whole) = (holdings.can_place(), holdings.is_whole(version));
        let repair = (!is_whole).then(|| self.next_repair(now, &holdings, version)).flatten();
        let repair = repair.map(|time| (Due::Repair, time.max(when(Due::Repair).1)));
        let must_move =
            (record.has_pending_refresh && !can_place) || self.should_move(now, &holdings, &sites, rules);
        let refresh =
            (must_move || record.has_old_key) && self.choose_domains(now, record, &sites, 0).is_some();
        let refresh = refresh.then(|| when(Due::Refresh));
        let is_timely = |merge: Rewrite| {
            merge.replaced.len() >= URGENT_MERGE || (is_whole && !record.has_pending_changes)
        };
        let can_merge = can_place && merge(record, &holdings, rules).is_some_and(is_timely);
        let by_urgency = [
            // A repair that cannot make the matrix answer gives way to a refresh that can.
            repair.filter(|_| can_place),
            refresh.filter(|_| must_move),
            repair,
            can_merge.then(|| when(Due::Merge)),
            // Steady writes must not keep a matrix under an old storage key.
            refresh,
            (record.has_pending_changes && can_place).then(|| when(Due::Change)),
        ];
        let silences = holdings.points().flat_map(|point| holdings.silences(point));
        let ends = silences.flat_map(|since| [since + RESTART_TIME, since + rules.replace_after]);
        Assessment {
            wanted: by_urgency.into_iter().flatten().collect(),
            urgency: match (is_whole || holdings.can_answer(version), self.is_queried(now)) {
                (false, true) => Urgency::Awaited,
                (false, false) => Urgency::CannotAnswer,
                (true, is_queried) if is_queried || record.has_pending_changes => Urgency::InUse,
                (true, _) => Urgency::Ordinary,
            },
            is_settled: is_whole && !record.has_pending_changes,
            changes_at: ends.filter(|&end| end > now).min(),
        }
    }

    /// Whether the room that the matrix lacks at this domain is worth keeping from others. It is not while the
    /// shares do not fit there, or cannot be made.
    pub(super) fn may_soon_repair(&self, domain: &str, now: Time) -> bool {
        now >= self.backoffs[Due::Repair as usize].not_before
            && self.awaited_room.iter().all(|(full, _)| **full != *domain)
    }

    pub(super) fn is_queried(&self, now: Time) -> bool {
        self.queried_at.is_some_and(|time| now < time + QUERIED_LATELY)
    }

    /// When the first of the domains that lack a share may be sent it.
    fn next_repair<R: Clone>(
        &self,
        now: Time,
        holdings: &Holdings<'_, R>,
        version: &Version,
    ) -> Option<Time> {
        let lacking = version.segments.iter().flat_map(|segment| holdings.to_repair(segment.id, now));
        lacking.map(|point| self.repair_time(&version.placement.domains[point])).min()
    }

    pub(super) fn can_repair<R: Clone>(
        &self,
        now: Time,
        holdings: &Holdings<'_, R>,
        version: &Version,
    ) -> bool {
        let held_until = self.backoffs[Due::Repair as usize].not_before;
        self.next_repair(now, holdings, version).is_some_and(|time| now >= time.max(held_until))
    }

    /// The segments that some domains lack, with the points that are to be sent them now.
    pub(super) fn repairs<'a, R: Clone>(
        &self,
        now: Time,
        holdings: &Holdings<'_, R>,
        version: &'a Version,
    ) -> Vec<(&'a SegmentInfo, Vec<usize>)> {
        let lacking = |segment: &'a SegmentInfo| {
            let mut points = holdings.to_repair(segment.id, now);
            points.retain(|&point| now >= self.repair_time(&version.placement.domains[point]));
            (!points.is_empty()).then_some((segment, points))
        };
        version.segments.iter().filter_map(lacking).collect()
    }

    fn repair_time(&self, domain: &str) -> Time {
        self.domains.get(domain).map_or(Time::ZERO, |conduct| conduct.repairs.not_before)
    }

    /// Whether the matrix should get new masks although nobody asked: a worker has another domain's
    /// share, or a spare can take the place of a domain that is lost.
    fn should_move<R: Clone>(
        &self,
        now: Time,
        holdings: &Holdings<'_, R>,
        sites: &[Site<R>],
        rules: Rules,
    ) -> bool {
        let placement = holdings.placement;
        let is_lost = |point: usize| {
            holdings.site(point).is_none_or(|site| {
                let has_stayed_down = site.listed().next().is_none()
                    && holdings.silences(point).all(|since| now >= since + rules.replace_after);
                let is_unfit = site.listed().next().is_some()
                    && !site.listed().any(|holder| holder.can_hold(holdings.layout));
                site.is_quarantined || has_stayed_down || is_unfit || self.is_failing(&site.domain, now)
            })
        };
        let is_spare = |site: &Site<R>| {
            placement.point_of(&site.domain).is_none() && self.is_sound(site, holdings.layout, now)
        };
        !self.tainted_domains(holdings, sites).is_empty()
            || (holdings.points().any(is_lost) && sites.iter().any(is_spare))
    }

    /// The registered domains, in the placement or not, that have had a share of it which is not their own.
    pub(super) fn tainted_domains<R: Clone>(
        &self,
        holdings: &Holdings<'_, R>,
        sites: &[Site<R>],
    ) -> Vec<Arc<str>> {
        let placement = holdings.placement;
        let is_tainted = |site: &&Site<R>| match placement.point_of(&site.domain) {
            Some(point) => holdings.is_barred(point),
            None => {
                site.listed().any(|holder| !holder.held.names.is_empty())
                    || self
                        .taints
                        .iter()
                        .any(|taint| taint.placement == placement.id && *taint.domain == *site.domain)
            }
        };
        sites.iter().filter(is_tainted).map(|site| site.domain.clone()).collect()
    }

    /// The domains for a new placement, if enough are available to answer a query. Sound ones come first,
    /// and among those the matrix's own, so that no more operators than needed see its shape. Then come
    /// those with room for `bytes`. A point that no sound domain is left for stays with one that may recover.
    pub(super) fn choose_domains<R>(
        &self,
        now: Time,
        record: &Record,
        sites: &[Site<R>],
        bytes: u64,
    ) -> Option<Vec<String>> {
        let layout = &record.layout;
        let current = record.version.as_ref().map_or(&[][..], |version| &version.placement.domains);
        let is_current = |domain: &str| current.iter().any(|own| own == domain);
        let site = |domain: &str| sites.iter().find(|site| *site.domain == *domain);
        let others = sites.iter().filter(|site| !is_current(&site.domain) && site.suits(layout));
        let mut candidates: Vec<&str> =
            current.iter().map(String::as_str).chain(others.map(|site| &*site.domain)).collect();
        candidates.sort_by_cached_key(|domain| match site(domain) {
            Some(site) if self.is_sound(site, layout, now) => {
                u8::from(!is_current(domain) && site.free_bytes() < bytes)
            }
            Some(site) if site.is_available() => 2,
            _ => 3,
        });
        let chosen = candidates.get(..layout.codes[0].workers())?;
        let available =
            (0..chosen.len()).filter(|&point| site(chosen[point]).is_some_and(Site::is_available));
        layout
            .suffice(&Vec::from_iter(available))
            .then(|| chosen.iter().map(|&domain| domain.into()).collect())
    }

    fn is_sound<R>(&self, site: &Site<R>, layout: &Layout, now: Time) -> bool {
        site.is_available() && site.suits(layout) && !self.is_failing(&site.domain, now)
    }

    /// Whether the domain keeps refusing the matrix's shares, losing them, or failing its queries.
    pub(crate) fn is_failing(&self, domain: &str, now: Time) -> bool {
        self.domains.get(domain).is_some_and(|Conduct { repairs, refusals, unanswered, .. }| {
            let fails_queries =
                |span: &Range<Time>| span.end - span.start >= FAILING_QUERIES && now < span.end + REST;
            repairs.is_persistent(now)
                || refusals.is_persistent(now)
                || unanswered.as_ref().is_some_and(fails_queries)
        })
    }

    pub(super) fn conduct(&mut self, domain: &str) -> &mut Conduct {
        self.domains.entry(domain.into()).or_default()
    }

    pub(super) fn note_answer(&mut self, domain: &str) {
        if let Some(conduct) = self.domains.get_mut(domain) {
            conduct.unanswered = None;
        }
    }

    /// Notes that a domain failed a query, perhaps because it `lacked` a share of that version. A write may have
    /// deleted the share, so that counts only for as long as it is the same version.
    pub(super) fn note_failure(&mut self, domain: &str, lacked: Option<&Arc<Version>>, now: Time) {
        let conduct = self.conduct(domain);
        let is_another =
            lacked.is_some_and(|version| conduct.lacked.replace(version.clone()).as_ref() != Some(version));
        let earlier =
            conduct.unanswered.take().filter(|span| now <= span.end + SEPARATE_FAILURES && !is_another);
        conduct.unanswered = Some(earlier.map_or(now, |span| span.start)..now);
    }

    /// Lets work be tried again sooner, and with it the repairs of one domain or of all.
    pub(super) fn excuse(&mut self, only: Option<&str>) {
        self.backoffs.iter_mut().for_each(Backoff::excuse);
        let domains = self.domains.iter_mut().filter(|(domain, _)| only.is_none_or(|name| name == *domain));
        domains.for_each(|(_, conduct)| conduct.repairs.excuse());
    }
}

pub(super) fn sizing<R: Clone>(holdings: &Holdings<'_, R>, rules: Rules) -> Sizing {
    holdings.layout.sizing(
        rules.limits,
        holdings.most_replicas(),
        holdings.query_bytes(),
        holdings.takes_stacks(),
    )
}

/// The next merge that the workers have room for, unless it would leave the matrix unable to answer.
pub(super) fn merge<R: Clone>(record: &Record, holdings: &Holdings<'_, R>, rules: Rules) -> Option<Rewrite> {
    let (layout, heights) = (&record.layout, record.heights());
    let room_at = |point| holdings.eligible(point).map(|holder| holder.room.free_bytes).max();
    let room = holdings.points().filter_map(room_at).min()? / layout.codes.len() as u64;
    let most_rows = (room / layout.share_row_bytes()).saturating_mul(layout.codes[0].partition().k as u64);
    let merge = Rewrite::merge(&heights, sizing(holdings, rules), most_rows as usize)?;
    let memory = |heights: &[usize]| layout.least_memory(heights, rules.limits);
    (memory(&merge.applied_to(&heights)) <= memory(&heights).max(rules.limits.memory)).then_some(merge)
}
