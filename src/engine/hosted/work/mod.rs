//! One piece of work on one hosted matrix, under its lease: a change, a merge, a refresh or a repair.
//!
//! All four send segments, one after another. A repair loads stored ones, and sends each to the domains that
//! lack it. The others are rewrites: they make new segments, which take effect together at the end. A crash
//! at any point leaves the last version in the store, and starting again draws new names and new masks.

mod pieces;
mod planning;

use std::{collections::VecDeque, mem, ops::Range, sync::Arc, time::Duration};

use rand::RngExt;
use serde::{Deserialize, Serialize};

pub(crate) use super::obstacle::{Cause, Obstacle};
use super::{
    Due, Holders, Holdings, Keeper, Placement, Record, Refusal, Segment, SegmentId, SegmentInfo, ShareName,
    Span, Version, rewrite, sending::Sending, timing::TICK,
};
use crate::{
    engine::Time,
    math::code::{Assigner, ShareRequest},
};

/// An accepted change.
#[derive(Clone)]
pub(crate) struct Change {
    pub number: i64,
    pub edit: Edit,
    /// The memory that its upload takes.
    pub upload_bytes: u64,
}

/// What a change does.
#[derive(Clone, PartialEq)]
pub(crate) enum Edit {
    /// Appends or overwrites these rows.
    Write(Range<usize>),
    /// Removes these rows, which ascend.
    Remove(Arc<[usize]>),
    Refresh,
}

/// What the driver is to do, and the event that it then reports. It may report [`Event::Failed`] instead.
pub(crate) enum Action<R> {
    /// Ask these domains' workers what they hold. [`Event::Done`].
    Survey(Vec<String>),
    /// Record the drafts, so that no sweep takes them, and reserve the memory. Others may pass the
    /// reservation for a while. [`Event::Done`].
    Begin { drafts: Vec<SegmentId>, memory: u64, yields_for: Duration },
    /// [`Event::Pinned`].
    FindPins,
    /// [`Event::Done`].
    Delete(Vec<(R, ShareName)>),
    /// Make a segment of these rows and store it, since its seed must be durable before a share leaves.
    /// [`Event::Segment`].
    Make { id: SegmentId, placement: Placement, spans: Vec<Span> },
    /// [`Event::Segment`].
    Load(SegmentInfo, Placement),
    /// Run this on a thread that may be kept busy. It gives its own event.
    Compute(Box<dyn FnOnce() -> Event<R> + Send>),
    /// Ask the replica what it holds, and record it as a recipient of the placement. [`Event::Checked`].
    Check { point: usize, placement: u64, replica: R },
    /// Have the replica hold this share. [`Event::Sent`].
    Send(ShareName, ShareRequest<R>),
    /// Drop the checks and the shares that are under way.
    Withdraw,
    /// For the log.
    Report(R, Refusal),
    /// This many domains were sent a segment again.
    Repaired(usize),
    /// The last action.
    Finish(Outcome),
}

pub(crate) enum Event<R> {
    Done,
    Pinned(Vec<SegmentId>),
    Segment(Arc<Segment>, SegmentInfo),
    Masked(Assigner<R>),
    /// [`Refusal::Tainted`] if a worker of the domain is on record as a recipient in another.
    Checked(usize, Result<(), Refusal>),
    Sent(usize, Result<(), Refusal>),
    Failed(Obstacle),
}

pub(crate) enum Outcome {
    /// Put this version into effect, and with it the change, if the work was one.
    Commit { version: Version, replaced: Vec<SegmentInfo> },
    /// There is nothing to store: it was a repair, or it has given way to more pressing work.
    Done,
    /// It will be tried again.
    Postponed(Obstacle),
    /// Trying again will not help. A change fails with this, and other work rests.
    Failed(Obstacle),
}

/// How far a work has come. The database keeps it as JSON, so a field may be added, with a default, but
/// never changed.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct Progress {
    pub is_refresh: bool,
    pub segments_done: usize,
    pub segments: usize,
    /// What held up the last attempt.
    pub waiting_for: Option<String>,
}

/// A segment to send, and the points that are to get it.
struct Piece {
    id: SegmentId,
    rows: usize,
    origin: Origin,
    points: Vec<usize>,
}

enum Origin {
    /// It has yet to be made from these.
    Spans(Vec<Span>),
    Stored(SegmentInfo),
}

enum Stage<R> {
    Planning {
        is_surveyed: bool,
    },
    Beginning,
    /// Old shares are to be deleted first, so every new segment is made and stored before that.
    Storing,
    MakingRoom,
    Loading,
    Masking {
        segment: Arc<Segment>,
        prime: usize,
    },
    Sending {
        segment: Arc<Segment>,
        prime: usize,
        sending: Box<Sending<R>>,
    },
    Finished,
}

pub(crate) struct Work<R> {
    record: Record,
    due: Due,
    change: Option<Change>,
    began: Time,
    placement: Placement,
    stage: Stage<R>,
    /// The first is the one in hand.
    pieces: VecDeque<Piece>,
    /// The places, in the old version, of the segments that a rewrite replaces.
    replaced: Vec<usize>,
    /// The segments that the matrix will have, and their rows. Each domain's replicas are to divide them evenly.
    final_segments: Vec<(SegmentId, usize)>,
    /// Replaced shares that must go first, to make room.
    to_delete: Vec<(R, ShareName)>,
    placed: Vec<SegmentInfo>,
    /// Each point that a repair has reached, with the segment.
    repaired: Vec<(usize, SegmentId)>,
    refusals: Vec<(usize, Refusal)>,
    /// A repair goes on past a damaged segment, and tells of it at the end.
    damage: Option<Obstacle>,
    actions: Vec<Action<R>>,
}

/// What a work may look at and change during one step.
struct Context<'a, P: Holders> {
    now: Time,
    pool: &'a P,
    keeper: &'a mut Keeper<P::Replica>,
}

impl<R: Clone + PartialEq + Send + 'static> Work<R> {
    /// The most pressing work that is due, if any. `record` was read under the lease, and `next_change` is
    /// the first of its pending changes.
    pub(crate) fn new<P: Holders<Replica = R>>(
        record: Record,
        next_change: Option<Change>,
        now: Time,
        pool: &P,
        keeper: &mut Keeper<R>,
    ) -> Option<Self> {
        keeper.remember(&record, now, pool);
        let rules = keeper.rules;
        let upkeep = keeper.upkeep(&record.id);
        let due = upkeep.assess(now, &record, pool, rules).due(now)?;
        let change = if due == Due::Change { Some(next_change?) } else { None };
        let is_refresh =
            due == Due::Refresh || change.as_ref().is_some_and(|change| change.edit == Edit::Refresh);
        let placement = match &record.version {
            Some(version) if !is_refresh => version.placement.clone(),
            _ => {
                let given = change.iter().filter_map(|change| {
                    if let Edit::Write(rows) = &change.edit { Some(rows.len()) } else { None }
                });
                let shares =
                    record.heights().into_iter().chain(given).map(|rows| record.layout.share_bytes(rows));
                let bytes = shares.sum::<u64>() * record.layout.codes.len() as u64;
                let domains = upkeep.choose_domains(now, &record, &pool.sites(None, None), bytes)?;
                Placement { id: keeper.rng.random(), domains }
            }
        };
        Some(Self {
            record,
            due,
            change,
            began: now,
            placement,
            stage: Stage::Planning { is_surveyed: false },
            pieces: VecDeque::new(),
            replaced: Vec::new(),
            final_segments: Vec::new(),
            to_delete: Vec::new(),
            placed: Vec::new(),
            repaired: Vec::new(),
            refusals: Vec::new(),
            damage: None,
            actions: Vec::new(),
        })
    }

    pub(crate) fn due(&self) -> Due {
        self.due
    }

    pub(crate) fn progress(&self) -> Progress {
        let segments = if self.due == Due::Repair { 0 } else { self.placed.len() + self.pieces.len() };
        Progress {
            is_refresh: self.is_refresh(),
            segments_done: self.placed.len(),
            segments,
            waiting_for: None,
        }
    }

    fn is_refresh(&self) -> bool {
        self.record.version.as_ref().is_some_and(|version| version.placement.id != self.placement.id)
    }

    /// Call it at the start, with each event, and at the [deadline](Self::deadline).
    pub(crate) fn step<P: Holders<Replica = R>>(
        &mut self,
        now: Time,
        pool: &P,
        keeper: &mut Keeper<R>,
        event: Option<Event<R>>,
    ) -> Vec<Action<R>> {
        let cx = &mut Context { now, pool, keeper };
        if let Err(obstacle) = self.advance(event, cx) {
            self.finish(Err(obstacle), cx);
        }
        mem::take(&mut self.actions)
    }

    pub(crate) fn deadline(&self) -> Option<Time> {
        let Stage::Sending { sending, .. } = &self.stage else { return None };
        Some(if self.due == Due::Repair { sending.deadline.min(sending.next_look) } else { sending.deadline })
    }

    fn advance<P: Holders<Replica = R>>(
        &mut self,
        event: Option<Event<R>>,
        cx: &mut Context<'_, P>,
    ) -> Result<(), Obstacle> {
        match (mem::replace(&mut self.stage, Stage::Finished), event) {
            (Stage::Loading, Some(Event::Failed(obstacle)))
                if self.due == Due::Repair && obstacle.cause == Cause::Lasting =>
            {
                self.damage = Some(obstacle);
                self.pieces.pop_front();
                self.next_piece(cx)
            }
            (_, Some(Event::Failed(obstacle))) => Err(obstacle),
            (Stage::Planning { is_surveyed }, _) => self.plan(is_surveyed, cx),
            (Stage::Beginning, _) => self.make_room(cx),
            (Stage::Storing, Some(Event::Segment(_, info))) => {
                let piece =
                    self.pieces.iter_mut().find(|piece| piece.id == info.id).expect("it was asked for");
                piece.origin = Origin::Stored(info);
                self.store_next()
            }
            (Stage::MakingRoom, Some(Event::Pinned(pinned))) => self.delete_replaced(&pinned, cx),
            (Stage::MakingRoom, _) => self.next_piece(cx),
            (Stage::Loading, Some(Event::Segment(segment, info))) => {
                self.placed.extend((self.due != Due::Repair).then_some(info));
                self.mask(segment, 0, cx)
            }
            (Stage::Masking { segment, prime }, Some(Event::Masked(assigner))) => {
                let (id, points) = (self.pieces[0].id, self.points_lacking(prime, cx));
                let sending = Sending::start((id, prime), assigner, &points, cx.now, &mut self.actions);
                self.send(segment, prime, Box::new(sending), None, cx)
            }
            (Stage::Sending { segment, prime, sending }, event) => {
                self.send(segment, prime, sending, event, cx)
            }
            _ => unreachable!("an event that no action asked for"),
        }
    }

    fn holdings<P: Holders<Replica = R>>(&self, cx: &mut Context<'_, P>) -> Holdings<'_, R> {
        cx.keeper.upkeep(&self.record.id).holdings(&self.record, &self.placement, cx.pool)
    }

    fn finish<P: Holders<Replica = R>>(&mut self, result: Result<(), Obstacle>, cx: &mut Context<'_, P>) {
        let is_complete = result.is_ok() && self.pieces.is_empty();
        let (during, damage) = (self.began..cx.now, self.damage.take());
        let Self { record, placement, refusals, .. } = &*self;
        let upkeep = cx.keeper.upkeep(&record.id);
        let result = if let Some(version) = record.version.as_ref().filter(|_| self.due == Due::Repair) {
            upkeep.note_repairs(version, &self.repaired, refusals, during.clone());
            let refused = || (!refusals.is_empty()).then(|| Obstacle::of_repair(refusals, placement));
            result.and(damage.or_else(refused).map_or(Ok(()), Err))
        } else {
            upkeep.note_rewrite(record, placement, refusals, during.clone());
            result
        };
        let number = self.change.as_ref().map(|change| change.number);
        let outcome = match result {
            Err(obstacle) => cx.keeper.meet_obstacle(&record.id, self.due, number, obstacle, during),
            Ok(()) if !is_complete => Outcome::Done,
            Ok(()) if self.placed.is_empty() => {
                upkeep.note_success(self.due, during);
                Outcome::Done
            }
            Ok(()) => {
                let segments = rewrite::replace(record.segments(), &self.replaced, self.placed.clone());
                let replaced = self.replaced.iter().map(|&place| record.segments()[place].clone()).collect();
                let version = Version { placement: placement.clone(), segments };
                upkeep.note_success(self.due, during);
                if !self.to_delete.is_empty() && upkeep.is_queried(cx.now) {
                    // The queries that have waited get their turn before the next write makes them wait again.
                    upkeep.backoffs[Due::Change as usize].hold_until(cx.now + TICK);
                }
                cx.keeper.give_up_right_of_way(&record.id, cx.now);
                Outcome::Commit { version, replaced }
            }
        };
        self.stage = Stage::Finished;
        self.actions.push(Action::Finish(outcome));
    }
}
