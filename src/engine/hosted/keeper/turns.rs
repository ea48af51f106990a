//! Which matrix is worked on next, and when one may go ahead of the others.

use super::Keeper;
use crate::engine::{
    Time,
    hosted::{
        Holders, Lane, Record,
        line::Urgency,
        timing::{BETWEEN_RIGHTS_OF_WAY, RIGHT_OF_WAY},
    },
};

impl<R: Clone + PartialEq> Keeper<R> {
    /// Whether the matrix needs any work that the pool allows, now or after a pause.
    pub(crate) fn wants_work<P: Holders<Replica = R>>(
        &mut self,
        record: &Record,
        now: Time,
        pool: &P,
    ) -> bool {
        let rules = self.rules;
        !self.upkeep(&record.id).assess(now, record, pool, rules).wanted.is_empty()
    }

    /// The matrix whose lease is to be claimed next. Call [`Self::work_ended`] for it, even if that fails.
    pub(crate) fn next_work(&mut self, lane: Lane, except_owners: &[String], now: Time) -> Option<String> {
        let line = &mut self.lines[lane as usize];
        let id = match self.right_of_way.as_ref().filter(|(_, until)| lane == Lane::Writes && now < *until) {
            Some((id, _)) => line.leave(id).then(|| id.clone()),
            None => line.take(except_owners),
        };
        id.inspect(|id| self.watched(id).is_being_worked_on = true)
    }

    pub(crate) fn work_ended(&mut self, id: &str, now: Time) {
        let watched = self.watched(id);
        (watched.is_being_worked_on, watched.known_at) = (false, now);
        self.touch(id);
    }

    /// Whether a matrix that is being queried waits for a repair, while this one is not being queried.
    pub(in crate::engine::hosted) fn should_give_way(&mut self, id: &str, now: Time) -> bool {
        self.has_urgent_repair() && !self.upkeep(id).is_queried(now)
    }

    /// Whether a matrix that cannot answer its queries waits for a slot to be repaired in.
    pub(in crate::engine::hosted) fn has_urgent_repair(&self) -> bool {
        self.lines[Lane::Repairs as usize].urgency() == Some(Urgency::Awaited)
    }

    /// Pauses the other matrices' writes, unless that was done lately. Tells whether they are paused.
    pub(in crate::engine::hosted) fn claim_right_of_way(&mut self, id: &str, now: Time) -> bool {
        if self.right_of_way.as_ref().is_none_or(|(_, until)| now >= *until + BETWEEN_RIGHTS_OF_WAY) {
            self.right_of_way = Some((id.into(), now + RIGHT_OF_WAY));
        }
        self.right_of_way.as_ref().is_some_and(|(holder, until)| holder == id && now < *until)
    }

    pub(in crate::engine::hosted) fn give_up_right_of_way(&mut self, id: &str, now: Time) {
        if let Some((_, until)) = self.right_of_way.as_mut().filter(|(holder, _)| holder == id) {
            *until = now.min(*until);
        }
    }
}
