//! Whether the workers have room for new shares, and how they can get it.
//!
//! Work waits for room that unneeded shares take. Where the old and the new shares do not fit side by side
//! even then, the old ones are deleted first: the store still has their rows, and queries wait meanwhile.

use std::{collections::BTreeMap, sync::Arc};

use super::{
    DomainState, Due, Holders, Holdings, Keeper, Record, Refusal, SegmentId, ShareName,
    holdings::Holder,
    rewrite::Rewrite,
    timing::{WAIT_FOR_ROOM, WAIT_FOR_UNKNOWN_ROOM},
    work::{Cause, Change, Obstacle},
};
use crate::engine::Time;

/// A refresh may keep a matrix from answering only while it sends each domain this much.
const BRIEF_OUTAGE_BYTES: u64 = 16 << 20;

/// The bytes that each matrix lacks at each domain. No write of another matrix may take that room, or a repair,
/// or a rewrite that has deleted its old shares, could find it gone for good.
#[derive(Default)]
pub(super) struct SetAside(BTreeMap<String, BTreeMap<Arc<str>, u64>>);

impl SetAside {
    pub(super) fn add(&mut self, id: &str, domain: Arc<str>, bytes: u64) {
        *self.0.entry(id.into()).or_default().entry(domain).or_default() += bytes;
    }

    pub(super) fn clear(&mut self, id: &str) {
        self.0.remove(id);
    }

    pub(super) fn for_others(&self, id: &str, domain: &str) -> u64 {
        self.0.iter().filter(|(other, _)| *other != id).filter_map(|(_, lacks)| lacks.get(domain)).sum()
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Fit {
    Now,
    /// Once the shares that no version needs are gone.
    Soon,
    /// If the shares that the new ones replace are deleted first.
    InPlace,
    /// If a worker that is away comes back.
    WithAnother,
    Never,
}

/// The shares that one domain is to take: their number, and their mean size.
#[derive(Clone, Copy)]
struct Demand {
    shares: u64,
    share_bytes: u64,
}

impl Demand {
    /// Whether the shares fit once each of these amounts is freed at its replica. Of the room that is free now,
    /// `set_aside` bytes are not to be had.
    fn fits<R: Clone + PartialEq>(
        self,
        holdings: &Holdings<'_, R>,
        point: usize,
        set_aside: u64,
        freed: &[&[(R, u64)]],
    ) -> bool {
        let shares_taken = |freed: &[&[(R, u64)]]| {
            let at = |holder: &Holder<R>| {
                let own = freed.iter().copied().flatten().filter(|(replica, _)| *replica == holder.replica);
                own.fold(holder.room.free_bytes, |sum, (_, bytes)| sum.saturating_add(*bytes))
                    / self.share_bytes
            };
            holdings.eligible(point).map(at).fold(0, u64::saturating_add)
        };
        // What is set aside can take no more than all that is free now.
        shares_taken(freed) >= self.shares + shares_taken(&[]).min(set_aside.div_ceil(self.share_bytes))
    }

    /// Has the matrix's work tried again as soon as the domain has this much room, and more than now.
    fn await_room<R: Clone + PartialEq>(
        self,
        id: &str,
        holdings: &Holdings<'_, R>,
        point: usize,
        keeper: &mut Keeper<R>,
    ) {
        let Some(site) = holdings.site(point) else { return };
        let awaited = &mut keeper.upkeep(id).awaited_room;
        awaited.retain(|(domain, _)| *domain != site.domain);
        awaited.push((
            site.domain.clone(),
            (self.shares * self.share_bytes).max(site.free_bytes().saturating_add(1)),
        ));
    }
}

/// A rewrite that wants room.
pub(super) struct Request<'a> {
    pub record: &'a Record,
    pub due: Due,
    pub change: Option<&'a Change>,
    pub rewrite: &'a Rewrite,
}

/// How a rewrite can go ahead.
pub(super) struct Verdict<R> {
    /// Those that are to be sent the new segments.
    pub points: Vec<usize>,
    pub to_delete: Vec<(R, ShareName)>,
}

impl Request<'_> {
    fn demand(&self) -> Demand {
        let layout = &self.record.layout;
        let segments = self.rewrite.segments.len().max(1) as u64;
        let bytes: u64 = self.rewrite.heights().map(|rows| layout.share_bytes(rows)).sum();
        Demand { shares: segments * layout.codes.len() as u64, share_bytes: (bytes / segments).max(1) }
    }

    pub(super) fn points_short_of_room<R: Clone + PartialEq>(
        &self,
        holdings: &Holdings<'_, R>,
        keeper: &Keeper<R>,
    ) -> Vec<usize> {
        let set_aside =
            |point: usize| keeper.set_aside.for_others(&self.record.id, &holdings.placement.domains[point]);
        let mut points = holdings.open_points();
        points.retain(|&point| !self.demand().fits(holdings, point, set_aside(point), &[]));
        points
    }

    pub(super) fn judge<P: Holders>(
        &self,
        holdings: &Holdings<'_, P::Replica>,
        now: Time,
        pool: &P,
        keeper: &mut Keeper<P::Replica>,
    ) -> Result<Verdict<P::Replica>, Obstacle> {
        let (record, demand, open) = (self.record, self.demand(), holdings.open_points());
        if self.points_short_of_room(holdings, keeper).is_empty() {
            return Ok(Verdict { points: open, to_delete: Vec::new() });
        }
        let change = self.change.map(|change| change.number);
        let waited = keeper.upkeep(&record.id).delay(self.due, change).waited_for_room(now);
        let returning = keeper.sweep.returning_room(pool, &holdings.placement.domains, unknown_bytes(waited));
        let replaced = self.replaceable(holdings, pool, keeper);
        let sizes: Vec<_> = replaced.iter().map(|(_, replica, _, bytes)| (replica.clone(), *bytes)).collect();
        let fit = |point: usize| {
            let set_aside = keeper.set_aside.for_others(&record.id, &holdings.placement.domains[point]);
            let fits = |freed: &[&[_]]| demand.fits(holdings, point, set_aside, freed);
            let replicas = holdings.site(point).into_iter().flat_map(|site| &site.replicas);
            let away = replicas.filter(|holder| holder.silent_since.is_some() && !holder.cannot_host);
            let taken_there =
                away.map(|holder| holder.last_free_bytes.unwrap_or(u64::MAX) / demand.share_bytes);
            let rest = Demand { shares: taken_there.fold(demand.shares, u64::saturating_sub), ..demand };
            match () {
                () if fits(&[]) => Fit::Now,
                () if fits(&[&returning]) => Fit::Soon,
                () if fits(&[&sizes]) => Fit::InPlace,
                () if fits(&[&returning, &sizes]) => Fit::Soon,
                () if waited < WAIT_FOR_UNKNOWN_ROOM
                    && rest.fits(holdings, point, set_aside, &[&returning, &sizes]) =>
                {
                    Fit::WithAnother
                }
                () => Fit::Never,
            }
        };
        let fits: Vec<_> = open.iter().map(|&point| (point, fit(point))).collect();
        let points = |wanted: &[Fit]| {
            Vec::from_iter(fits.iter().filter(|(_, fit)| wanted.contains(fit)).map(|&(point, _)| point))
        };
        let suffice = |wanted: &[Fit]| record.layout.suffice(&points(wanted));

        // A short wait is better than leaving out a domain that has had all its shares so far.
        let is_whole = |point| {
            let version =
                record.version.as_ref().filter(|version| version.placement.id == holdings.placement.id);
            version.is_none_or(|version| holdings.state(version, point) == DomainState::Held)
        };
        let is_worth_waiting = waited < WAIT_FOR_ROOM && points(&[Fit::Soon]).into_iter().any(is_whole);
        if suffice(&[Fit::Now]) && !is_worth_waiting {
            Ok(Verdict { points: points(&[Fit::Now]), to_delete: Vec::new() })
        } else if suffice(&[Fit::Now, Fit::InPlace]) && !is_worth_waiting {
            let needed = replaced.into_iter().filter(|(point, ..)| fits.contains(&(*point, Fit::InPlace)));
            let to_delete = needed.map(|(_, replica, name, _)| (replica, name)).collect();
            Ok(Verdict { points: points(&[Fit::Now, Fit::InPlace]), to_delete })
        } else if suffice(&[Fit::Now, Fit::InPlace, Fit::Soon]) {
            Err(Obstacle::awaiting_room(&holdings.placement.domains[points(&[Fit::Soon])[0]]))
        } else if suffice(&[Fit::Now, Fit::InPlace, Fit::Soon, Fit::WithAnother]) {
            let domain = &holdings.placement.domains[points(&[Fit::WithAnother])[0]];
            Err(Obstacle::new(
                Cause::AwaitedWorker,
                format!("a worker of domain {domain} that is away, since the others lack the room"),
            ))
        } else {
            let full = points(&[Fit::Never]);
            full.iter().for_each(|&point| demand.await_room(&record.id, holdings, point, keeper));
            let refusals: Vec<_> = full.into_iter().map(|point| (point, Refusal::NoRoom)).collect();
            Err(Obstacle::of_refusals(&refusals, holdings.placement, &record.layout))
        }
    }

    /// The shares that may be deleted before their replacements are there: each one's point in the new
    /// placement, its replica, its name and its size. A merge is never worth that. A refresh is, if the old
    /// shares can no longer answer or it is brief.
    fn replaceable<P: Holders>(
        &self,
        holdings: &Holdings<'_, P::Replica>,
        pool: &P,
        keeper: &mut Keeper<P::Replica>,
    ) -> Vec<(usize, P::Replica, ShareName, u64)> {
        let (record, mut shares) = (self.record, Vec::new());
        let Some(version) = record.version.as_ref().filter(|_| self.due != Due::Merge) else { return shares };
        let Demand { shares: count, share_bytes } = self.demand();
        if version.placement.id != holdings.placement.id
            && count * share_bytes > BRIEF_OUTAGE_BYTES
            && keeper.upkeep(&record.id).holdings(record, &version.placement, pool).can_place()
        {
            return shares;
        }
        let replaced = BTreeMap::from_iter(
            self.rewrite.replaced.iter().map(|&place| &version.segments[place]).map(|info| (info.id, info)),
        );
        for site in pool.sites(Some(version.placement.id), Some(&holdings.placement.domains)) {
            let point = holdings.placement.point_of(&site.domain).expect("only those were asked for");
            for (holder, &name) in
                site.listed().flat_map(|holder| std::iter::repeat(holder).zip(&holder.held.names))
            {
                let info = name.segment().and_then(|segment| replaced.get(&segment));
                shares.extend(
                    info.map(|info| {
                        (point, holder.replica.clone(), name, record.layout.share_bytes(info.rows))
                    }),
                );
            }
        }
        shares
    }
}

/// Those of these points that have no room for a segment that they lack, and whether each will soon.
pub(super) fn too_full_for_repair<P: Holders>(
    record: &Record,
    holdings: &Holdings<'_, P::Replica>,
    (segment, rows): (SegmentId, usize),
    points: &[usize],
    now: Time,
    pool: &P,
    keeper: &mut Keeper<P::Replica>,
) -> Vec<(usize, Refusal)> {
    let mut full = Vec::new();
    let waited = keeper.upkeep(&record.id).delay(Due::Repair, None).waited_for_room(now);
    for &point in points {
        let shares = holdings.lacking_primes(segment, point).count() as u64;
        let demand = Demand { shares, share_bytes: record.layout.share_bytes(rows) };
        let domain = &holdings.placement.domains[point..=point];
        if demand.fits(holdings, point, 0, &[]) {
            continue;
        }
        let returning = keeper.sweep.returning_room(pool, domain, unknown_bytes(waited));
        if demand.fits(holdings, point, 0, &[&returning]) {
            full.push((point, Refusal::NoRoomYet));
        } else {
            demand.await_room(&record.id, holdings, point, keeper);
            full.push((point, Refusal::NoRoom));
        }
    }
    full
}

/// A refusal for want of room is for the time being, if the domain holds shares that will go.
pub(super) fn reword_if_room_will_come<P: Holders>(
    refusal: Refusal,
    domain: &String,
    pool: &P,
    keeper: &Keeper<P::Replica>,
) -> Refusal {
    let holds_surplus = || {
        keeper.sweep.returning_room(pool, std::slice::from_ref(domain), 1).iter().any(|&(_, bytes)| bytes > 0)
    };
    if refusal == Refusal::NoRoom && holds_surplus() { Refusal::NoRoomYet } else { refusal }
}

/// What a share of unknown size counts as, for work that has waited this long for room: at first as all the
/// room that could be needed, and in the end as none.
fn unknown_bytes(waited: Time) -> u64 {
    if waited < WAIT_FOR_UNKNOWN_ROOM { u64::MAX } else { 0 }
}
