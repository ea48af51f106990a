//! Who holds which shares, and what follows from that: who can be asked, repaired or replaced.
//!
//! Which replica holds a share is soft state, found by asking. Which domain may is in the placement.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use super::{
    Layout, Narrowing, Placement, QueryLimits, Room, SegmentId, SegmentInfo, ShareName, Version,
    listing::Held,
    tiling::{MOST_STACKED, MOST_UNSTACKED},
    timing::RESTART_TIME,
};
use crate::{
    engine::{Limits, Time, UNSPLIT_BYTES},
    math::code::{Recipient, StackPart},
};

/// What the driver knows of the workers' shares just now.
pub(crate) trait Holders {
    /// Equal only to itself: a worker that registers anew is another.
    type Replica: Clone + PartialEq;

    /// The domains that have a worker, or `only` those, with their shares of one placement or else their tiles.
    fn sites(&self, placement: Option<u64>, only: Option<&[String]>) -> Vec<Site<Self::Replica>>;
}

/// A replica `R`, as its [`Listing`](super::Listing) shows it.
pub(crate) struct Holder<R> {
    pub replica: R,
    /// In milliseconds since 1970.
    pub(super) registered_at: i64,
    /// Empty while it is silent.
    pub(super) held: Arc<Held>,
    /// Of all placements.
    pub(super) share_count: usize,
    pub(super) room: Room,
    pub(super) silent_since: Option<Time>,
    pub(super) cannot_host: bool,
    pub(super) listed_since: Option<Time>,
    pub(super) asked_at: Option<Time>,
    /// How often it should be asked what it holds: while something is hosted, and while nothing is.
    pub(super) period: Duration,
    pub(super) idle_period: Duration,
    /// For a worker that is silent: the room that it had, if it has ever said.
    pub(super) last_free_bytes: Option<u64>,
}

impl<R> Holder<R> {
    pub(super) fn holds(&self, name: ShareName) -> bool {
        self.held.names.contains(&name)
    }

    /// A worker cannot have queries cut to less than a share that travels whole.
    fn query_bytes(&self) -> u64 {
        self.room.query_bytes.map_or(u64::MAX, |bytes| bytes.max(UNSPLIT_BYTES))
    }

    /// Only a worker that takes stacks can multiply by a share's transpose.
    pub(super) fn can_hold(&self, layout: &Layout) -> bool {
        !self.cannot_host && (self.room.takes_stacks || !layout.numbers.is_transposable())
    }

    fn has_memory_for(&self, layout: &Layout) -> bool {
        layout.share_row_bytes() < self.query_bytes()
    }
}

/// A domain with at least one registered replica.
pub(crate) struct Site<R> {
    pub domain: Arc<str>,
    pub replicas: Vec<Holder<R>>,
    pub is_quarantined: bool,
}

impl<R> Site<R> {
    /// The replicas that can say what they hold.
    pub(super) fn listed(&self) -> impl Iterator<Item = &Holder<R>> {
        self.replicas.iter().filter(|holder| holder.silent_since.is_none())
    }

    pub(super) fn is_available(&self) -> bool {
        !self.is_quarantined && self.listed().next().is_some()
    }

    pub(super) fn free_bytes(&self) -> u64 {
        self.listed().fold(0, |sum, holder| sum.saturating_add(holder.room.free_bytes))
    }

    /// False if all its workers are from before hosting, or before the transpose where that is needed.
    pub(crate) fn can_host(&self, is_transposable: bool) -> bool {
        let is_new_enough = |holder: &Holder<R>| {
            holder.room.takes_stacks || holder.silent_since.is_some() || !is_transposable
        };
        self.replicas.iter().any(|holder| !holder.cannot_host && is_new_enough(holder))
    }

    /// Whether one of its workers can hold the matrix, and has the memory for one column of a query.
    pub(crate) fn suits(&self, layout: &Layout) -> bool {
        self.replicas.iter().any(|holder| {
            (holder.can_hold(layout) || (holder.silent_since.is_some() && !holder.cannot_host))
                && holder.has_memory_for(layout)
        })
    }

    /// The largest query that all these domains' workers take, of those that can serve the matrix at all.
    pub(crate) fn query_bytes<'a>(sites: impl IntoIterator<Item = &'a Self>, layout: &Layout) -> u64
    where
        R: 'a,
    {
        let holders = sites.into_iter().flat_map(|site| &site.replicas);
        holders
            .filter(|holder| holder.has_memory_for(layout))
            .map(Holder::query_bytes)
            .min()
            .unwrap_or(u64::MAX)
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum DomainState {
    Held,
    Missing,
    Down,
    Quarantined,
}

/// The domains of one placement, and what they hold of it.
pub(crate) struct Holdings<'a, R> {
    pub(super) layout: &'a Layout,
    pub(super) placement: &'a Placement,
    /// By point. `None` for a domain that has no worker left.
    sites: Vec<Option<Site<R>>>,
    /// By point: whether the domain has had another domain's share, and must get nothing more.
    barred: Vec<bool>,
}

impl<'a, R: Clone> Holdings<'a, R> {
    pub(super) fn new<P: Holders<Replica = R>>(
        layout: &'a Layout,
        placement: &'a Placement,
        pool: &P,
        is_tainted: impl Fn(&str) -> bool,
    ) -> Self {
        let mut found = pool.sites(Some(placement.id), Some(&placement.domains));
        let mut take = |domain: &String| {
            found.iter().position(|site| *site.domain == **domain).map(|place| found.swap_remove(place))
        };
        let sites: Vec<_> = placement.domains.iter().map(&mut take).collect();
        let is_barred = |point: usize| {
            // What one replica has seen, its whole domain has.
            let mut seen = sites[point].iter().flat_map(Site::listed).flat_map(|holder| &holder.held.points);
            is_tainted(&placement.domains[point]) || seen.any(|&other| other != point)
        };
        Self { layout, placement, barred: (0..sites.len()).map(is_barred).collect(), sites }
    }

    pub(super) fn points(&self) -> std::ops::Range<usize> {
        0..self.sites.len()
    }

    pub(super) fn site(&self, point: usize) -> Option<&Site<R>> {
        self.sites[point].as_ref()
    }

    pub(super) fn is_barred(&self, point: usize) -> bool {
        self.barred[point]
    }

    /// The replicas that may be sent anything at this point.
    pub(super) fn eligible(&self, point: usize) -> impl Iterator<Item = &Holder<R>> {
        let site = self.site(point).filter(|site| !site.is_quarantined && !self.barred[point]);
        site.into_iter().flat_map(Site::listed).filter(|holder| holder.can_hold(self.layout))
    }

    /// The points whose domains can be sent shares now.
    pub(super) fn open_points(&self) -> Vec<usize> {
        self.points().filter(|&point| self.eligible(point).next().is_some()).collect()
    }

    /// Whether enough domains can be sent shares for a query.
    pub(crate) fn can_place(&self) -> bool {
        self.layout.suffice(&self.open_points())
    }

    pub(crate) fn query_bytes(&self) -> u64 {
        Site::query_bytes(self.sites.iter().flatten(), self.layout)
    }

    /// Whether every worker that is up multiplies many shares in one request.
    pub(super) fn takes_stacks(&self) -> bool {
        self.points().flat_map(|point| self.eligible(point)).all(|holder| holder.room.takes_stacks)
    }

    /// What a query must fit, on this coordinator and on these workers.
    pub(crate) fn query_limits(
        &self,
        limits: Limits,
        Narrowing { most_cols, most_segments }: Narrowing,
    ) -> QueryLimits {
        let limits = Limits { share_bytes: limits.share_bytes.min(self.query_bytes()), ..limits };
        QueryLimits {
            limits,
            most_cols,
            most_segments: most_segments.min(if self.takes_stacks() { MOST_STACKED } else { MOST_UNSTACKED }),
        }
    }

    /// The most hosting replicas that any of the domains has.
    pub(super) fn most_replicas(&self) -> usize {
        let count = |site: &Site<R>| site.replicas.iter().filter(|holder| !holder.cannot_host).count();
        self.sites.iter().flatten().map(count).max().unwrap_or(1)
    }

    /// The domains to send a query of these segments and this prime to, each at its own point. A domain that lacks
    /// one of the shares is left out.
    pub(crate) fn recipients(&self, segments: &[SegmentInfo], prime: usize) -> Vec<Recipient<R>> {
        let recipient = |point: usize| {
            let holders = Vec::from_iter(self.eligible(point));
            let mut by_holders = BTreeMap::<Vec<usize>, Vec<usize>>::new();
            let mut own = Vec::new();
            for (place, segment) in segments.iter().enumerate() {
                own.clear();
                own.extend(
                    (0..holders.len()).filter(|&at| holders[at].holds(segment.id.share(point, prime))),
                );
                own.first()?;
                match by_holders.get_mut(&own) {
                    Some(places) => places.push(place),
                    None => drop(by_holders.insert(own.clone(), vec![place])),
                }
            }
            let mut parts = Vec::new();
            for (replicas, places) in by_holders {
                let is_stack = replicas.iter().all(|&at| holders[at].room.takes_stacks);
                let part =
                    |segments: &[usize]| StackPart { segments: segments.into(), replicas: replicas.clone() };
                parts.extend(places.chunks(if is_stack { places.len() } else { 1 }).map(part));
            }
            let replicas = holders.iter().map(|holder| holder.replica.clone()).collect();
            Some(Recipient { domain: self.site(point)?.domain.clone(), replicas, point: Some(point), parts })
        };
        self.points().filter_map(recipient).collect()
    }

    /// The primes for which the domain at this point lacks the segment's share.
    pub(super) fn lacking_primes(&self, segment: SegmentId, point: usize) -> impl Iterator<Item = usize> {
        (0..self.layout.codes.len()).filter(move |&prime| {
            self.eligible(point).all(|holder| !holder.holds(segment.share(point, prime)))
        })
    }

    /// The room that each domain needs for the shares that it lacks, of those that can be sent them.
    pub(super) fn lacking_bytes(&self, version: &Version) -> impl Iterator<Item = (Arc<str>, u64)> {
        self.open_points().into_iter().filter_map(move |point| {
            let bytes = |info: &SegmentInfo| {
                self.lacking_primes(info.id, point).count() as u64 * self.layout.share_bytes(info.rows)
            };
            Some((self.site(point)?.domain.clone(), version.segments.iter().map(bytes).sum()))
                .filter(|&(_, bytes)| bytes > 0)
        })
    }

    fn holds(&self, segment: SegmentId, point: usize) -> bool {
        self.lacking_primes(segment, point).next().is_none()
    }

    fn can_answer_for(&self, segment: SegmentId) -> bool {
        self.layout.suffice(&Vec::from_iter(self.points().filter(|&point| self.holds(segment, point))))
    }

    pub(crate) fn can_answer(&self, version: &Version) -> bool {
        version.segments.iter().all(|segment| self.can_answer_for(segment.id))
    }

    pub(crate) fn state(&self, version: &Version, point: usize) -> DomainState {
        match self.site(point) {
            Some(site) if site.is_quarantined => DomainState::Quarantined,
            Some(site) if site.is_available() => {
                let holds_all = version.segments.iter().all(|segment| self.holds(segment.id, point));
                if holds_all { DomainState::Held } else { DomainState::Missing }
            }
            _ => DomainState::Down,
        }
    }

    pub(crate) fn is_whole(&self, version: &Version) -> bool {
        self.points().all(|point| self.state(version, point) == DomainState::Held)
    }

    /// The points at which the segment should be sent again now.
    pub(super) fn to_repair(&self, segment: SegmentId, now: Time) -> Vec<usize> {
        let mut lacking = self.open_points();
        lacking.retain(|&point| !self.holds(segment, point));
        if !lacking.is_empty() && self.can_answer_for(segment) {
            lacking.retain(|&point| self.silences(point).all(|since| now >= since + RESTART_TIME));
        }
        lacking
    }

    /// Since when each of the domain's silent replicas has been silent.
    pub(super) fn silences(&self, point: usize) -> impl Iterator<Item = Time> {
        self.site(point).into_iter().flat_map(|site| &site.replicas).filter_map(|holder| holder.silent_since)
    }

    /// The replicas to offer a share to. First come those with the fewest of these segments' rows, so that
    /// they divide a query's work, and among them those that hold the least of all matrices.
    pub(super) fn by_load(&self, point: usize, segments: &[(SegmentId, usize)]) -> Vec<R> {
        let mut eligible: Vec<_> = self.eligible(point).collect();
        eligible.sort_by_cached_key(|holder| {
            let own_rows = self.rows_held(holder, point, segments);
            (!holder.has_memory_for(self.layout), own_rows, holder.room.held_bytes, holder.share_count)
        });
        eligible.into_iter().map(|holder| holder.replica.clone()).collect()
    }

    /// For each replica that is up, how many of the version's rows it holds shares of.
    pub(crate) fn rows_by_replica(&self, version: &Version, point: usize) -> Vec<usize> {
        let segments: Vec<_> = version.segments.iter().map(|segment| (segment.id, segment.rows)).collect();
        let primes = self.layout.codes.len();
        self.eligible(point).map(|holder| self.rows_held(holder, point, &segments) / primes).collect()
    }

    /// Summed over the primes.
    fn rows_held(&self, holder: &Holder<R>, point: usize, segments: &[(SegmentId, usize)]) -> usize {
        let primes = 0..self.layout.codes.len();
        let primes_held = |segment: SegmentId| {
            primes.clone().filter(|&prime| holder.holds(segment.share(point, prime))).count()
        };
        segments.iter().map(|&(segment, rows)| rows * primes_held(segment)).sum()
    }
}
