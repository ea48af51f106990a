//! Watches all hosted matrices for one coordinator: it lines up the work that is due, and sweeps.
//!
//! A matrix is read when something has happened to it: a change was accepted, one of its shares came or
//! went, or one of its domains went up or down. So the cost follows what happens, not how much is hosted.
//! A few matrices are also read in turn each second, so that a lost wake-up only costs time.

mod news;
mod turns;

use std::{
    collections::{BTreeMap, BTreeSet, HashMap},
    mem,
    ops::Bound::{Excluded, Included, Unbounded},
    sync::Arc,
};

use chacha20::ChaCha8Rng;
use rand::SeedableRng;

use super::{
    Due, Holders, Lane, Placement, Record, Rules, SegmentId, ShareName, Taint,
    line::{Line, Urgency},
    room::SetAside,
    sweep::{Candidates, Sweep},
    timing::{LOOK_FOR_REPAIR, REPLACED_STAY, TICK},
    upkeep::Upkeep,
};
use crate::engine::Time;

/// The matrices that are read at once. One that is being queried waits for no more than this many.
const BATCH: usize = 64;
/// The matrices that are read in turn at each tick.
const IN_TURN: usize = 16;
/// Hurried passes over all matrices take at most one part in this many of the time.
const PASS_SPACING: u32 = 20;

/// What the driver is to do. It does all of a step's actions before the next step, and reports no event
/// for a reading that failed.
pub(crate) enum Action<R> {
    /// Ask this worker what it holds, and do not wait for its reply.
    List(R),
    /// Delete these shares, and do not wait.
    Delete(R, Vec<ShareName>),
    Read(String),
    /// Read up to this many matrices, in the order of their ids.
    ReadPage {
        after: String,
        limit: usize,
    },
    /// Find the matrices that have a pending change.
    FindPending,
    /// Find out which shares queries and jobs are using.
    FindUses,
    SaveTaints(String, Vec<Taint>),
    /// [`Keeper::next_work`] may have something for this lane.
    Wake(Lane),
    /// Drop what is kept in memory of this erased matrix, or of this unneeded segment.
    ForgetMatrix(String),
    ForgetSegment(SegmentId),
}

impl<R> Action<R> {
    pub(crate) fn needs_database(&self) -> bool {
        matches!(
            self,
            Self::Read(_) | Self::ReadPage { .. } | Self::FindPending | Self::FindUses | Self::SaveTaints(..)
        )
    }
}

pub(crate) enum Event {
    /// `None` if there is no such matrix.
    Read(String, Option<Record>),
    /// Each id has a record unless its row is damaged.
    Page(Vec<(String, Option<Record>)>),
    Pending(Vec<String>),
    /// The segments that are pinned, and when the job that has run longest began.
    Uses {
        pinned: Vec<SegmentId>,
        oldest_job: Option<i64>,
    },
}

#[derive(Default)]
struct Watched {
    record: Option<Record>,
    /// A reading that began before this may be older than what is known already.
    known_at: Time,
    upkeep: Upkeep,
    /// The placements of its version, its drafts and its surplus.
    placements: Vec<u64>,
    next_read: Option<Time>,
    /// See [`Assessment`](super::upkeep::Assessment).
    is_settled: bool,
    /// This coordinator has its lease, or is claiming it.
    is_being_worked_on: bool,
}

/// A reading of all matrices, page by page. Only that can show that a share belongs to none.
#[derive(Default)]
struct Pass {
    after: String,
    began: Time,
    /// The size of the page that is being read.
    limit: Option<usize>,
    /// It reads one small page at each tick. Otherwise it is hurried, and reads page after page.
    is_leisurely: bool,
    has_met_damage: bool,
    /// The next hurried pass waits until then.
    no_hurry_before: Time,
}

pub(crate) struct Keeper<R> {
    pub rules: Rules,
    matrices: BTreeMap<String, Watched>,
    /// Each placement's matrix, and its domains where they are known.
    placements: HashMap<u64, (String, Option<Placement>)>,
    to_read: BTreeSet<(Time, String)>,
    being_read: Vec<String>,
    stepped_at: Time,
    next_tick: Time,
    pass: Pass,
    /// For each domain: whether it is quarantined, and since when each of its workers has been listed.
    domains: BTreeMap<Arc<str>, (bool, Vec<Option<Time>>)>,
    lines: [Line; 3],
    /// The one matrix that may be written until then, because it has waited long for room.
    right_of_way: Option<(String, Time)>,
    pub(super) sweep: Sweep,
    pub(super) set_aside: SetAside,
    /// For ids and pauses, never for masks.
    pub(super) rng: ChaCha8Rng,
    candidates: Option<Candidates<R>>,
    actions: Vec<Action<R>>,
}

impl<R: Clone + PartialEq> Keeper<R> {
    /// The seed must be random, so that no id is ever used twice.
    pub(crate) fn new(rules: Rules, seed: [u8; 32], now: Time) -> Self {
        Self {
            rules,
            matrices: BTreeMap::new(),
            placements: HashMap::new(),
            to_read: BTreeSet::new(),
            being_read: Vec::new(),
            stepped_at: now,
            next_tick: now,
            pass: Pass { began: now, ..Pass::default() },
            domains: BTreeMap::new(),
            lines: Default::default(),
            right_of_way: None,
            sweep: Sweep::default(),
            set_aside: SetAside::default(),
            rng: ChaCha8Rng::from_seed(seed),
            candidates: None,
            actions: Vec::new(),
        }
    }

    /// Call it with the events of the last step's actions, after any other call here, when the pool
    /// changes, and at the [deadline](Self::deadline).
    pub(crate) fn step<P: Holders<Replica = R>>(
        &mut self,
        now: Time,
        pool: &P,
        events: Vec<Event>,
    ) -> Vec<Action<R>> {
        events.into_iter().for_each(|event| self.take(event, now, pool));
        for id in mem::take(&mut self.being_read) {
            self.read_at(&id, now + TICK);
        }
        let page_failed = self.pass.limit.take().is_some();
        self.stepped_at = now;
        let is_tick = now >= self.next_tick;
        self.follow_pool(now, pool.sites(None, None), is_tick);
        if is_tick {
            self.tick(now, pool);
        }
        if is_tick || !(self.pass.is_leisurely || page_failed || self.pass.after.is_empty()) {
            let limit = *self.pass.limit.insert(if self.pass.is_leisurely { IN_TURN } else { BATCH });
            self.actions.push(Action::ReadPage { after: self.pass.after.clone(), limit });
        }
        while self.being_read.len() < BATCH && self.to_read.first().is_some_and(|(time, _)| *time <= now) {
            let (_, id) = self.to_read.pop_first().expect("it was just seen");
            self.watched(&id).next_read = None;
            self.being_read.push(id.clone());
            self.actions.push(Action::Read(id));
        }
        mem::take(&mut self.actions)
    }

    pub(crate) fn deadline(&self) -> Time {
        self.to_read.first().map_or(self.next_tick, |(time, _)| self.next_tick.min(*time))
    }

    fn tick<P: Holders<Replica = R>>(&mut self, now: Time, pool: &P) {
        self.next_tick = now + TICK;
        self.actions.push(Action::FindPending);
        let (candidates, gone) = self.sweep.begin(now, pool);
        self.actions.extend(gone.into_iter().map(Action::ForgetSegment));
        self.actions.extend((!candidates.is_empty()).then_some(Action::FindUses));
        self.candidates = Some(candidates);
        if self.right_of_way.as_ref().is_some_and(|(_, until)| now < *until + 2 * TICK) {
            self.actions.push(Action::Wake(Lane::Writes));
        }
        // Another coordinator's new matrix is usually announced by then.
        let is_unexplained = |(placement, since): (u64, Time)| {
            !self.placements.contains_key(&placement) && now >= since + REPLACED_STAY
        };
        if self.pass.is_leisurely
            && now >= self.pass.no_hurry_before
            && self.sweep.unjudged().any(is_unexplained)
        {
            self.pass = Pass { began: now, ..Pass::default() };
        }
    }

    fn take<P: Holders<Replica = R>>(&mut self, event: Event, now: Time, pool: &P) {
        match event {
            Event::Read(id, record) => {
                self.being_read.retain(|other| *other != id);
                match record {
                    Some(record) => self.review(record, now, pool),
                    None => self.forget(id, now),
                }
            }
            Event::Page(page) => self.take_page(page, now, pool),
            Event::Pending(ids) => {
                for id in ids {
                    if self.watched(&id).record.as_ref().is_none_or(|record| !record.has_pending_changes) {
                        self.read_in_turn(&id, now);
                    }
                }
            }
            Event::Uses { pinned, oldest_job } => {
                let unused =
                    self.candidates.take().into_iter().flat_map(|all| all.unused(&pinned, oldest_job));
                self.actions.extend(unused.map(|(replica, names)| Action::Delete(replica, names)));
            }
        }
    }

    fn take_page<P: Holders<Replica = R>>(
        &mut self,
        page: Vec<(String, Option<Record>)>,
        now: Time,
        pool: &P,
    ) {
        let last =
            page.last().filter(|_| self.pass.limit.take() == Some(page.len())).map(|(id, _)| id.clone());
        self.pass.limit = None;
        let range = (Excluded(self.pass.after.clone()), last.clone().map_or(Unbounded, Included));
        let known = self.matrices.range(range).map(|(id, _)| id);
        let missing: Vec<_> =
            known.filter(|&id| page.iter().all(|(other, _)| other != id)).cloned().collect();
        missing.iter().for_each(|id| self.read_in_turn(id, now));
        for (_, record) in page {
            self.pass.has_met_damage |= record.is_none();
            record.into_iter().for_each(|record| self.review(record, now, pool));
        }
        if let Some(last) = last {
            self.pass.after = last;
            return;
        }
        let Pass { began, is_leisurely, has_met_damage, no_hurry_before, .. } = mem::take(&mut self.pass);
        let orphans = self.sweep.unjudged().filter(|(placement, _)| !self.placements.contains_key(placement));
        for (placement, _) in Vec::from_iter(orphans.filter(|_| !has_met_damage)) {
            self.sweep.judge(placement, None, began, now);
        }
        let no_hurry_before = if is_leisurely { no_hurry_before } else { now + PASS_SPACING * (now - began) };
        self.pass = Pass { began: now, is_leisurely: true, no_hurry_before, ..Pass::default() };
    }

    /// Takes a reading of a matrix, and puts the matrix in line if it has work due.
    fn review<P: Holders<Replica = R>>(&mut self, record: Record, now: Time, pool: &P) {
        let (id, rules) = (&record.id, self.rules);
        let is_rewritten =
            self.watched(id).record.as_ref().is_some_and(|older| older.version != record.version);
        if !self.remember(&record, now, pool) {
            return self.read_in_turn(id, now);
        }
        let watched = self.watched(id);
        if watched.is_being_worked_on {
            return;
        }
        let assessment = watched.upkeep.assess(now, &record, pool, rules);
        watched.is_settled = assessment.is_settled;
        // A write that waits for its own matrix's new key must not wait for every other matrix's too.
        let is_for_a_write =
            |due: Due| due == Due::Refresh && record.has_old_key && record.has_pending_changes;
        let lane_of = |due| if is_for_a_write(due) { Lane::Writes } else { Lane::of(due) };
        let lane = assessment.due(now).filter(|_| !record.is_leased).map(lane_of);
        if let (true, Some(Lane::Repairs), Some(version)) = (is_rewritten, lane, &record.version) {
            // Another coordinator has most likely sent the new shares, and the listings are behind.
            let holders =
                pool.sites(None, Some(&version.placement.domains)).into_iter().flat_map(|site| site.replicas);
            self.actions.extend(holders.map(|holder| Action::List(holder.replica)));
            return self.read_at(id, now + LOOK_FOR_REPAIR);
        }
        for other in Lane::ALL.into_iter().filter(|&other| Some(other) != lane) {
            self.lines[other as usize].leave(id);
        }
        if let Some(lane) = lane {
            let urgency = if lane == Lane::Writes { Urgency::Ordinary } else { assessment.urgency };
            self.lines[lane as usize].join(id, &record.owner, urgency);
            self.actions.push(Action::Wake(lane));
        }
        let times = assessment.wanted.iter().map(|&(_, time)| time).filter(|&time| time > now);
        if let Some(time) =
            times.chain(assessment.changes_at).chain(record.is_leased.then_some(now + TICK)).min()
        {
            self.read_at(id, time);
        }
    }

    /// Notes what a reading says of the matrix's shares. False if a later one may have been taken already.
    pub(super) fn remember<P: Holders<Replica = R>>(&mut self, record: &Record, now: Time, pool: &P) -> bool {
        let watched = self.matrices.entry(record.id.clone()).or_default();
        if record.read_at < watched.known_at {
            return false;
        }
        let known_at = mem::replace(&mut watched.known_at, now);
        let older = watched.record.replace(record.clone());
        for segment in older.iter().filter(|older| older.version != record.version).flat_map(Record::segments)
        {
            self.sweep.note(segment.id, Some(record.layout.share_bytes(segment.rows)), known_at);
        }
        let current = BTreeSet::from_iter(record.needed().map(|segment| segment.placement));
        current.iter().for_each(|&placement| self.adopt(&record.id, placement, None));
        if let Some(version) = &record.version {
            self.adopt(&record.id, version.placement.id, Some(&version.placement));
        }
        let Watched { placements, upkeep, is_being_worked_on, .. } =
            self.matrices.get_mut(&record.id).expect("it is there");
        placements.retain(|&placement| {
            self.sweep.judge(placement, Some(record), record.read_at, now);
            let is_in_use = *is_being_worked_on || current.contains(&placement) || self.sweep.has(placement);
            if !is_in_use {
                self.placements.remove(&placement);
            }
            is_in_use
        });

        upkeep.taints.extend(record.taints.iter().cloned());
        self.set_aside.clear(&record.id);
        if let Some(version) = &record.version {
            let (placement, holdings) =
                (version.placement.id, upkeep.holdings(record, &version.placement, pool));
            holdings
                .lacking_bytes(version)
                .filter(|(domain, _)| upkeep.may_soon_repair(domain, now))
                .for_each(|(domain, bytes)| self.set_aside.add(&record.id, domain, bytes));
            let domains = upkeep.tainted_domains(&holdings, &pool.sites(Some(placement), None));
            upkeep
                .taints
                .extend(domains.iter().map(|domain| Taint { placement, domain: domain.to_string() }));
        }
        upkeep.taints.retain(|taint| placements.contains(&taint.placement));
        let to_store = upkeep.taints.iter().filter(|taint| current.contains(&taint.placement));
        if to_store.clone().any(|taint| !record.taints.contains(taint)) {
            self.actions.push(Action::SaveTaints(record.id.clone(), to_store.cloned().collect()));
        }
        true
    }

    /// Notes that a placement is this matrix's.
    pub(super) fn adopt(&mut self, id: &str, placement: u64, known: Option<&Placement>) {
        let (_, domains) = self.placements.entry(placement).or_insert_with(|| {
            self.matrices.entry(id.into()).or_default().placements.push(placement);
            (id.into(), None)
        });
        *domains = domains.take().or_else(|| known.cloned());
    }

    fn forget(&mut self, id: String, now: Time) {
        let Some(Watched { record, placements, next_read, .. }) = self.matrices.remove(&id) else { return };
        for (segment, record) in
            record.iter().flat_map(|record| record.segments().iter().zip(std::iter::repeat(record)))
        {
            self.sweep.note(segment.id, Some(record.layout.share_bytes(segment.rows)), now);
        }
        for placement in placements {
            self.sweep.judge(placement, None, now, now);
            self.placements.remove(&placement);
        }
        if let Some(time) = next_read {
            // News of it came during this reading, so it may be a new matrix that was not yet in the database.
            self.to_read.remove(&(time, id.clone()));
            self.touch(&id);
        }
        self.lines.iter_mut().for_each(|line| _ = line.leave(&id));
        self.set_aside.clear(&id);
        self.actions.push(Action::ForgetMatrix(id));
    }

    /// The matrix was changed or erased, so it is read before any that merely take their turn.
    pub(crate) fn touch(&mut self, id: &str) {
        self.read_at(id, Time::ZERO);
    }

    /// A query is waiting for the matrix to be repaired.
    pub(crate) fn hurry(&mut self, id: &str) {
        self.upkeep(id).excuse(None);
        self.touch(id);
    }

    fn read_in_turn(&mut self, id: &str, now: Time) {
        let is_queried = self.upkeep(id).is_queried(now);
        self.read_at(id, if is_queried { Time::ZERO } else { now });
    }

    fn read_at(&mut self, id: &str, time: Time) {
        let next_read = &mut self.watched(id).next_read;
        if next_read.is_none_or(|planned| time < planned) {
            next_read.replace(time).map(|planned| self.to_read.remove(&(planned, id.into())));
            self.to_read.insert((time, id.into()));
        }
    }

    pub(crate) fn upkeep(&mut self, id: &str) -> &mut Upkeep {
        &mut self.watched(id).upkeep
    }

    fn watched(&mut self, id: &str) -> &mut Watched {
        if !self.matrices.contains_key(id) {
            self.matrices.insert(id.into(), Watched::default());
        }
        self.matrices.get_mut(id).expect("it is there")
    }
}
