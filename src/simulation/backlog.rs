//! The jobs table, as a list. The store's tests hold both databases to it.

use crate::engine::{
    Time,
    queue::{ClaimLimits, PASSING, UNCOUNTED_BYTES},
};

#[derive(Default)]
pub(crate) struct Backlog(Vec<Queued>);

pub(crate) struct Queued {
    pub id: String,
    pub owner: String,
    pub memory: u64,
    created: Time,
    turn: u64,
}

impl Backlog {
    /// A job takes the turn after its owner's last waiting one, or else the turn now being served.
    pub(crate) fn insert(&mut self, id: String, owner: String, memory: u64, now: Time) {
        let after_own = self.0.iter().filter(|job| job.owner == owner).map(|job| job.turn + 1).max();
        let turn = after_own.or(self.0.iter().map(|job| job.turn).min()).unwrap_or(0);
        self.0.push(Queued { id, owner, memory, created: now, turn });
        self.0.sort_by(|a, b| (a.turn, &a.id).cmp(&(b.turn, &b.id)));
    }

    pub(crate) fn claim(&mut self, limits: &ClaimLimits, now: Time) -> Option<Queued> {
        let first = |wanted: &dyn Fn(&Queued) -> bool| {
            self.0.iter().position(|job| !limits.except_owners.contains(&job.owner) && wanted(job))
        };
        let is_uncounted = |job: &Queued| job.memory <= UNCOUNTED_BYTES;
        let fits = |job: &Queued| is_uncounted(job) || job.memory <= limits.memory;
        let is_overdue = |job: &Queued| now - job.created > PASSING && job.memory <= limits.budget;
        let in_turn = first(&|job| fits(job) || is_overdue(job)).filter(|&place| fits(&self.0[place]));
        in_turn.or_else(|| first(&is_uncounted)).map(|place| self.0.remove(place))
    }
}
