//! What holds work up: who is to blame, when it is tried again, and when it is given up.

use std::{collections::HashSet, ops::Range, time::Duration};

use rand::RngExt;

use super::{
    Due, Keeper, Layout, Placement, Record, Refusal, SegmentId, Version,
    backoff::Backoff,
    timing::*,
    upkeep::{Delay, Upkeep},
    work::Outcome,
};
use crate::engine::Time;

/// A change that was refused less often than this may only have been unlucky.
const LEAST_REFUSALS: u32 = 3;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Cause {
    /// There will be room once the shares that no version needs are gone.
    AwaitedRoom,
    /// There will be room once running queries have let go of the shares that are to be replaced.
    AwaitedQueries,
    /// There will be room once a worker is back.
    AwaitedWorker,
    /// There was room when the work began, and other work took it first.
    ContestedRoom,
    /// The shares do not fit, whatever goes.
    NoRoom,
    /// A worker, or a proxy before it, takes no request of that size.
    TooLarge,
    /// Workers that are up did not take their shares.
    Refused,
    /// The rows were to follow those of a change that failed.
    Gap,
    /// The database or the store is away.
    Outage,
    /// A fault on the coordinator's side that trying again will not mend, such as a damaged segment.
    Lasting,
}

impl Cause {
    /// Whether nothing has gone wrong, and the work only has to wait.
    pub(crate) fn is_a_wait(self) -> bool {
        matches!(self, Self::AwaitedRoom | Self::AwaitedQueries | Self::AwaitedWorker)
    }
}

#[derive(Clone, Debug)]
pub(crate) struct Obstacle {
    pub cause: Cause,
    pub detail: String,
}

impl Obstacle {
    pub(crate) fn new(cause: Cause, detail: impl Into<String>) -> Self {
        Self { cause, detail: detail.into() }
    }

    /// For a rewrite that too few domains took.
    pub(super) fn of_refusals(refusals: &[(usize, Refusal)], placement: &Placement, layout: &Layout) -> Self {
        let suffice_to_block = |kinds: &[Refusal]| {
            let has_refused =
                |point| refusals.iter().any(|(other, refusal)| *other == point && kinds.contains(refusal));
            !layout
                .suffice(&Vec::from_iter((0..placement.domains.len()).filter(|&point| !has_refused(point))))
        };
        let detail = format!("too few domains took their shares ({})", describe(refusals, placement));
        if suffice_to_block(&[Refusal::NoRoom, Refusal::NoRoomYet]) {
            let cause =
                if suffice_to_block(&[Refusal::NoRoom]) { Cause::NoRoom } else { Cause::ContestedRoom };
            Self::new(cause, detail + "; raise the workers' --max-held-bytes, or give them a --data-dir")
        } else {
            Self::new(
                if suffice_to_block(&[Refusal::TooLarge]) { Cause::TooLarge } else { Cause::Refused },
                detail,
            )
        }
    }

    /// For a repair that these domains did not take.
    pub(super) fn of_repair(refusals: &[(usize, Refusal)], placement: &Placement) -> Self {
        match refusals.iter().find(|(_, refusal)| *refusal == Refusal::NoRoomYet) {
            Some(&(point, _)) => Self::awaiting_room(&placement.domains[point]),
            None => {
                Self::new(Cause::Refused, format!("a repair was refused ({})", describe(refusals, placement)))
            }
        }
    }

    pub(super) fn awaiting_room(domain: &str) -> Self {
        Self::new(
            Cause::AwaitedRoom,
            format!("room in domain {domain}, which old shares or other work still take"),
        )
    }

    /// Completes the words "waiting for".
    pub(crate) fn waiting_for(&self) -> String {
        match self.cause {
            _ if self.cause.is_a_wait() => self.detail.clone(),
            _ => format!("another attempt, since {}", self.detail),
        }
    }
}

fn describe(refusals: &[(usize, Refusal)], placement: &Placement) -> String {
    let causes = refusals
        .iter()
        .take(5)
        .map(|(point, refusal)| format!("domain {}: {refusal}", placement.domains[*point]));
    Vec::from_iter(causes).join("; ")
}

impl Upkeep {
    /// Counts each domain's repair against it, if that failed or was repeated.
    pub(super) fn note_repairs(
        &mut self,
        version: &Version,
        repaired: &[(usize, SegmentId)],
        refusals: &[(usize, Refusal)],
        Range { start, end }: Range<Time>,
    ) {
        let in_effect: HashSet<_> = version.segments.iter().map(|segment| segment.id).collect();
        for (point, domain) in version.placement.domains.iter().enumerate() {
            let has_refused = refusals.iter().any(|&(other, _)| other == point);
            let segments = repaired.iter().filter(|&&(other, _)| other == point);
            let earlier = &mut self.conduct(domain).repaired;
            earlier.retain(|segment| in_effect.contains(segment));
            let is_repeated = segments.filter(|&&(_, segment)| !earlier.insert(segment)).count() > 0;
            if refusals.contains(&(point, Refusal::NoRoomYet)) {
                self.conduct(domain).repairs.hold_until(end + TICK);
            } else if has_refused || is_repeated {
                self.conduct(domain).repairs.record(start, end, !has_refused, LONGEST_PAUSE);
            }
        }
    }

    /// A domain that keeps refusing new shares, or bringing on refreshes with another's, gives way to a
    /// spare in the end. A share's size is not its fault.
    pub(super) fn note_rewrite(
        &mut self,
        record: &Record,
        placement: &Placement,
        refusals: &[(usize, Refusal)],
        Range { start, end }: Range<Time>,
    ) {
        let at_fault =
            refusals.iter().filter(|(_, refusal)| matches!(refusal, Refusal::Other(_) | Refusal::Tainted));
        let left =
            record.version.as_ref().map(|version| version.placement.id).filter(|&old| old != placement.id);
        let tainted =
            self.taints.iter().filter(|taint| Some(taint.placement) == left).map(|taint| &taint.domain);
        for domain in
            Vec::from_iter(at_fault.map(|(point, _)| &placement.domains[*point]).chain(tainted).cloned())
        {
            self.conduct(&domain).refusals.record(start, end, false, LONGEST_AWAITED_PAUSE);
        }
    }

    /// For work that has done all that it set out to.
    pub(super) fn note_success(&mut self, due: Due, Range { start, end }: Range<Time>) {
        self.delays[due as usize] = Delay::default();
        self.times_given_way = 0;
        match due {
            // A worker can bring on one refresh after another, by listing shares that are not its own.
            Due::Refresh => self.backoffs[due as usize].record(start, end, true, LONGEST_PAUSE),
            _ => self.backoffs[due as usize] = Backoff::default(),
        }
    }

    /// What has held up this work so far. Each change starts afresh.
    pub(super) fn delay(&mut self, due: Due, change: Option<i64>) -> &mut Delay {
        let delay = &mut self.delays[due as usize];
        if delay.change != change {
            *delay = Delay { change, ..Delay::default() };
        }
        delay
    }
}

impl<R: Clone + PartialEq> Keeper<R> {
    /// Decides what becomes of work that has met an obstacle.
    pub(super) fn meet_obstacle(
        &mut self,
        id: &str,
        due: Due,
        change: Option<i64>,
        obstacle: Obstacle,
        during: Range<Time>,
    ) -> Outcome {
        let Range { start: began, end: now } = during;
        let delay = self.upkeep(id).delay(due, change);
        if obstacle.cause.is_a_wait() {
            if obstacle.cause == Cause::AwaitedQueries {
                delay.waiting_for_queries_since.get_or_insert(now);
            }
            let waited = now - *delay.waiting_for_room_since.get_or_insert(now);
            (delay.refused_since, delay.refusals) = (None, 0);
            let has_right_of_way = obstacle.cause == Cause::AwaitedRoom
                && waited >= WAIT_FOR_ROOM
                && due != Due::Merge
                && self.claim_right_of_way(id, now);
            let pause =
                if has_right_of_way { TICK } else { (waited / 4).clamp(TICK / 2, LONGEST_AWAITED_PAUSE) };
            if has_right_of_way && due == Due::Refresh {
                // The matrix's own writes must pause too.
                for other in [Due::Change, Due::Merge] {
                    self.upkeep(id).backoffs[other as usize].hold_until(now + 2 * TICK);
                }
            }
            if due != Due::Repair {
                self.upkeep(id).backoffs[due as usize].hold_until(now + pause);
            }
            return Outcome::Postponed(obstacle);
        }
        let patience = match obstacle.cause {
            Cause::Gap | Cause::Lasting => None,
            Cause::NoRoom | Cause::TooLarge => Some(REFUSED_FOR_SIZE),
            Cause::Refused | Cause::ContestedRoom => Some(REFUSED_FOR),
            Cause::Outage | Cause::AwaitedRoom | Cause::AwaitedQueries | Cause::AwaitedWorker => {
                Some(Duration::MAX)
            }
        };
        let mut refused_for = Duration::ZERO;
        if obstacle.cause != Cause::Outage {
            delay.refusals += 1;
            refused_for = now - *delay.refused_since.get_or_insert(now);
        }
        let is_hopeless =
            |patience| due == Due::Change && delay.refusals >= LEAST_REFUSALS && refused_for >= patience;
        let has_failed = patience.is_none_or(is_hopeless);
        let luck = self.rng.random_range(0.0..2.0);
        let backoff = &mut self.upkeep(id).backoffs[due as usize];
        let is_awaited = due == Due::Change || obstacle.cause == Cause::Outage;
        match due {
            Due::Change if has_failed => *backoff = Backoff::default(),
            _ if has_failed => backoff.hold_until(now + REST),
            // Each domain that refused has a backoff of its own.
            Due::Repair if obstacle.cause == Cause::Refused => {}
            _ => backoff.record(
                began,
                now,
                false,
                if is_awaited { LONGEST_AWAITED_PAUSE } else { LONGEST_PAUSE },
            ),
        }
        if obstacle.cause == Cause::ContestedRoom {
            // Two writes that each got half of the room must not both come back at the same moment.
            backoff.hold_until(now + backoff.not_before.saturating_sub(now).mul_f64(luck));
        }
        if has_failed { Outcome::Failed(obstacle) } else { Outcome::Postponed(obstacle) }
    }
}
