//! Which of the shares on the workers nothing needs: those of replaced segments, failed drafts and erased
//! matrices, and the tiles of jobs that have ended.
//!
//! A segment is in the database before its first share leaves, and once it is out it never comes back. So
//! one reading settles that a segment is unneeded, if the reading began after its share was seen.

use std::collections::{BTreeMap, HashSet};

use super::{Holders, Record, SegmentId, ShareName, timing::REPLACED_STAY};
use crate::engine::Time;

/// A segment that is in no version, and that workers may hold shares of.
struct Surplus {
    seen_at: Time,
    /// What each of its shares takes, where that is known.
    bytes: Option<u64>,
    /// `None` while it may be a draft, or in a version that has not been read yet.
    unneeded_since: Option<Time>,
}

#[derive(Default)]
pub(super) struct Sweep {
    /// By placement.
    surplus: BTreeMap<u64, BTreeMap<SegmentId, Surplus>>,
}

/// Shares that are to be deleted unless they turn out to be in use.
pub(super) struct Candidates<R>(Vec<(R, i64, Vec<ShareName>)>);

impl Sweep {
    /// Tells whether the segment is new to the sweep.
    pub(super) fn note(&mut self, segment: SegmentId, bytes: Option<u64>, seen_at: Time) -> bool {
        let own = self.surplus.entry(segment.placement).or_default();
        let is_new = !own.contains_key(&segment);
        let surplus = own.entry(segment).or_insert(Surplus { seen_at, bytes, unneeded_since: None });
        surplus.bytes = surplus.bytes.or(bytes);
        is_new
    }

    /// Judges a placement's segments by a reading of their matrix, or by one that found no such matrix.
    pub(super) fn judge(&mut self, placement: u64, record: Option<&Record>, read_at: Time, now: Time) {
        let Some(own) = self.surplus.get_mut(&placement) else { return };
        record.iter().flat_map(|record| record.segments()).for_each(|segment| _ = own.remove(&segment.id));
        for (segment, surplus) in own.iter_mut().filter(|(_, surplus)| surplus.seen_at <= read_at) {
            if record.is_none_or(|record| !record.drafts.contains(segment)) {
                surplus.unneeded_since.get_or_insert(now);
            }
        }
        if own.is_empty() {
            self.surplus.remove(&placement);
        }
    }

    pub(super) fn has(&self, placement: u64) -> bool {
        self.surplus.contains_key(&placement)
    }

    /// The placements with a segment that has not been judged, and since when.
    pub(super) fn unjudged(&self) -> impl Iterator<Item = (u64, Time)> {
        self.surplus.iter().filter_map(|(&placement, own)| {
            let unjudged = own.values().filter(|surplus| surplus.unneeded_since.is_none());
            Some((placement, unjudged.map(|surplus| surplus.seen_at).min()?))
        })
    }

    /// Gives the shares that may go now, and the unneeded segments that no worker is known to hold any more.
    pub(super) fn begin<P: Holders>(
        &mut self,
        now: Time,
        pool: &P,
    ) -> (Candidates<P::Replica>, Vec<SegmentId>) {
        let mut candidates = Candidates(Vec::new());
        candidates.add(pool, None, |_| true);
        let mut gone = Vec::new();
        self.surplus.retain(|&placement, own| {
            let is_due =
                |surplus: &Surplus| surplus.unneeded_since.is_some_and(|time| now >= time + REPLACED_STAY);
            if own.values().any(is_due) {
                let mut held = HashSet::new();
                candidates.add(pool, Some(placement), |name| {
                    let segment = name.segment().filter(|segment| own.get(segment).is_some_and(is_due));
                    segment.inspect(|&segment| _ = held.insert(segment)).is_some()
                });
                let done = own.extract_if(.., |segment, surplus| is_due(surplus) && !held.contains(segment));
                gone.extend(done.map(|(segment, _)| segment));
            }
            !own.is_empty()
        });
        (candidates, gone)
    }

    /// The room that each of these domains' replicas will get back without anyone's help. A share of unknown
    /// size counts as `unknown_bytes`.
    pub(super) fn returning_room<P: Holders>(
        &self,
        pool: &P,
        domains: &[String],
        unknown_bytes: u64,
    ) -> Vec<(P::Replica, u64)> {
        let mut room: Vec<(P::Replica, u64)> = Vec::new();
        for placement in self.surplus.keys().copied().map(Some).chain([None]) {
            let bytes = |name: &ShareName| match name.segment() {
                Some(segment) => {
                    Some(self.surplus[&segment.placement].get(&segment)?.bytes.unwrap_or(unknown_bytes))
                }
                None => Some(unknown_bytes),
            };
            for holder in pool.sites(placement, Some(domains)).into_iter().flat_map(|site| site.replicas) {
                let sum = holder.held.names.iter().filter_map(bytes).fold(0, u64::saturating_add);
                match room.iter_mut().find(|(replica, _)| *replica == holder.replica) {
                    Some((_, total)) => *total = total.saturating_add(sum),
                    None => room.push((holder.replica, sum)),
                }
            }
        }
        room
    }
}

impl<R: PartialEq> Candidates<R> {
    fn add<P: Holders<Replica = R>>(
        &mut self,
        pool: &P,
        placement: Option<u64>,
        mut is_wanted: impl FnMut(ShareName) -> bool,
    ) {
        for holder in pool.sites(placement, None).into_iter().flat_map(|site| site.replicas) {
            let names: Vec<_> = holder.held.names.iter().copied().filter(|&name| is_wanted(name)).collect();
            match self.0.iter_mut().find(|(replica, ..)| !names.is_empty() && *replica == holder.replica) {
                Some((.., all)) => all.extend(names),
                None if names.is_empty() => {}
                None => self.0.push((holder.replica, holder.registered_at, names)),
            }
        }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Those that no query has pinned, and no running job can have made. A tile that a worker brought along
    /// when it registered goes too, since it may be another domain's. Where clocks disagree, a tile in use
    /// may go, and is then sent again.
    pub(super) fn unused(
        self,
        pinned: &[SegmentId],
        oldest_job: Option<i64>,
    ) -> impl Iterator<Item = (R, Vec<ShareName>)> {
        self.0.into_iter().filter_map(move |(replica, registered_at, mut names)| {
            names.retain(|name| match *name {
                ShareName::Hosted { segment, .. } => !pinned.contains(&segment),
                ShareName::Tile { made_at, .. } => {
                    oldest_job.is_none_or(|start| made_at < start.max(registered_at))
                }
            });
            (!names.is_empty()).then_some((replica, names))
        })
    }
}
