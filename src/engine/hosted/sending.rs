//! Sends one segment's shares for one prime to be held, whether for the first time or as a repair.
//!
//! Each share is offered to its domain's replicas in turn. Just before each offer the replica is asked what
//! it holds, and the record of recipients is consulted, so that no domain gets a second point.

use std::{sync::Arc, time::Duration};

use super::{
    Holdings, SegmentId,
    timing::{DRAGGING_REPAIR, SENDING_TIME, STRAGGLER_TIME, TICK},
    work::Action,
};
use crate::{
    engine::Time,
    math::code::{Assigner, Assignment},
};

/// Once the domains that have a share suffice, the others get this many times as long again.
const STRAGGLER_FACTOR: u32 = 3;
/// The shares get a second more for each this many bytes that all domains are sent.
const SLOWEST_BYTES_A_SECOND: u64 = 1 << 20;

/// Why a domain did not take its share. The words never come from the worker.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub(crate) enum Refusal {
    #[error("it has no room")]
    NoRoom,
    #[error("other work has taken its room")]
    NoRoomYet,
    #[error(
        "the share is too large for it; raise its --memory, or lower the coordinator's --max-share-bytes and refresh the matrix"
    )]
    TooLarge,
    #[error("one of its workers has had another domain's share")]
    Tainted,
    #[error("{0}")]
    Other(String),
}

pub(super) struct Sending<R> {
    segment: SegmentId,
    prime: usize,
    /// The masks live as long as this does.
    _assigner: Assigner<R>,
    /// Each share that is still out, and the place of the replica that it is being offered to.
    offers: Vec<(Arc<Assignment<R>>, usize)>,
    taken: Vec<usize>,
    pub refusals: Vec<(usize, Refusal)>,
    began: Time,
    pub deadline: Time,
    /// When a repair is next to ask whether it should give way.
    pub next_look: Time,
}

impl<R: Clone + PartialEq> Sending<R> {
    pub(super) fn start(
        (segment, prime): (SegmentId, usize),
        mut assigner: Assigner<R>,
        points: &[usize],
        now: Time,
        actions: &mut Vec<Action<R>>,
    ) -> Self {
        let assignments: Vec<_> = points.iter().filter_map(|&point| assigner.assign(point)).collect();
        let bytes: u64 = assignments.iter().map(|assignment| assignment.shape().operand_bytes()).sum();
        let mut this = Self {
            segment,
            prime,
            _assigner: assigner,
            offers: Vec::new(),
            taken: Vec::new(),
            refusals: Vec::new(),
            began: now,
            next_look: now + DRAGGING_REPAIR,
            deadline: now + SENDING_TIME + Duration::from_secs(bytes / SLOWEST_BYTES_A_SECOND),
        };
        let nobody = Refusal::Other("none of its workers can host just now".into());
        assignments.into_iter().for_each(|assignment| this.offer(assignment, 0, nobody.clone(), actions));
        this
    }

    /// Offers the share to the replica at this place. If there is none, the last one's refusal stands.
    fn offer(
        &mut self,
        assignment: Arc<Assignment<R>>,
        place: usize,
        last: Refusal,
        actions: &mut Vec<Action<R>>,
    ) {
        match assignment.replicas().get(place) {
            Some(replica) => {
                let (point, placement) = (assignment.point(), self.segment.placement);
                actions.push(Action::Check { point, placement, replica: replica.clone() });
                self.offers.push((assignment, place));
            }
            None => self.refusals.push((assignment.point(), last)),
        }
    }

    /// `holdings` has the listing that the check took. The domain's room must leave `set_aside` bytes over.
    pub(super) fn take_check(
        &mut self,
        point: usize,
        verdict: Result<(), Refusal>,
        set_aside: u64,
        holdings: &Holdings<'_, R>,
        now: Time,
        actions: &mut Vec<Action<R>>,
    ) {
        let Some((assignment, place)) = self.offers.iter().find(|(offer, _)| offer.point() == point) else {
            return;
        };
        let request = assignment.request(*place, 0..assignment.shape().rows);
        let spare = holdings.site(point).map_or(0, |site| site.free_bytes().saturating_sub(set_aside));
        let name = self.segment.share(point, self.prime);
        let outcome = match holdings.eligible(point).find(|holder| holder.replica == *request.replica()) {
            _ if holdings.is_barred(point) => Err(Refusal::Tainted),
            _ if verdict.is_err() => verdict,
            None => Err(Refusal::Other("it does not list its shares".into())),
            Some(holder) if holder.holds(name) => Ok(()),
            Some(holder) if holder.room.free_bytes.min(spare) < request.shape().operand_bytes() => {
                Err(Refusal::NoRoom)
            }
            Some(_) => return actions.push(Action::Send(name, request)),
        };
        self.take_reply(point, outcome, holdings, now, actions);
    }

    pub(super) fn take_reply(
        &mut self,
        point: usize,
        outcome: Result<(), Refusal>,
        holdings: &Holdings<'_, R>,
        now: Time,
        actions: &mut Vec<Action<R>>,
    ) {
        let Some(at) = self.offers.iter().position(|(offer, _)| offer.point() == point) else { return };
        let (assignment, place) = self.offers.swap_remove(at);
        match outcome {
            Ok(()) => self.taken.push(point),
            Err(refusal) => {
                actions.push(Action::Report(assignment.replicas()[place].clone(), refusal.clone()));
                self.offer(assignment, place + 1, refusal, actions);
            }
        }
        let holds = |point: &usize| {
            self.taken.contains(point)
                || holdings.lacking_primes(self.segment, *point).all(|prime| prime != self.prime)
        };
        if !self.taken.is_empty() && holdings.layout.suffice(&Vec::from_iter(holdings.points().filter(holds)))
        {
            self.deadline =
                self.deadline.min(now + (STRAGGLER_FACTOR * (now - self.began)).max(STRAGGLER_TIME));
        }
    }

    /// Whether shares have been out for long. It says so once in each tick. Each time that the repair has given way
    /// doubles that time, so that repairs cannot keep breaking each other off.
    pub(super) fn is_dragging(&mut self, now: Time, times_given_way: u32) -> bool {
        let is_time = now >= self.next_look;
        if is_time {
            self.next_look = now + TICK;
        }
        is_time
            && !self.offers.is_empty()
            && now >= self.began + DRAGGING_REPAIR * (1 << times_given_way.min(10))
    }

    /// Whether every share is taken or refused. At the deadline, those that are still out count as refused.
    pub(super) fn has_ended(&mut self, now: Time, actions: &mut Vec<Action<R>>) -> bool {
        if now >= self.deadline && !self.offers.is_empty() {
            actions.push(Action::Withdraw);
            let late = self
                .offers
                .drain(..)
                .map(|(offer, _)| (offer.point(), Refusal::Other("it took too long".into())));
            self.refusals.extend(late);
        }
        self.offers.is_empty()
    }
}
