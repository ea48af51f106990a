//! What a round may look at and do during one step.

use std::sync::Arc;

use super::{
    Action, Ending, Failure, Note, Pool, RequestId, Standings, Tile, Time, Withdrawal, Work, events::Step,
};
use crate::math::code::{Recipient, ShareRequest};

pub(super) struct Context<'a, P: Pool> {
    pub now: Time,
    pub pool: &'a P,
    pub standings: &'a mut Standings,
    pub requests_made: &'a mut u64,
    pub actions: Vec<Action<P::Replica>>,
}

impl<P: Pool> Context<'_, P> {
    /// The domains that may have a share of this tile, most preferred first.
    pub(super) fn recipients(&self, tile: &Tile) -> Vec<Recipient<P::Replica>> {
        let mut recipients = self.pool.recipients(tile);
        self.standings.sort(&mut recipients);
        recipients
    }

    pub(super) fn send(&mut self, round: usize, tile: &Tile, request: ShareRequest<P::Replica>) -> RequestId {
        *self.requests_made += 1;
        let id = RequestId { round, serial: *self.requests_made };
        self.actions.push(Action::Send(id, tile.clone(), request));
        id
    }

    pub(super) fn withdraw(&mut self, id: RequestId, withdrawal: Withdrawal) {
        match self.actions.iter().position(|action| matches!(action, Action::Send(sent, ..) if *sent == id)) {
            Some(unsent) => drop(self.actions.remove(unsent)),
            None => self.actions.push(Action::Withdraw(id, withdrawal)),
        }
    }

    pub(super) fn compute(&mut self, step: Step) {
        self.actions.push(Action::Compute(Work(step)));
    }

    pub(super) fn note(&mut self, note: Note) {
        self.actions.push(Action::Note(note));
    }

    pub(super) fn share_sent(&mut self, domain: &Arc<str>) {
        self.standings.sent(domain);
        self.note(Note::Sent { domain: domain.clone() });
    }

    pub(super) fn share_failed(&mut self, domain: &Arc<str>, failure: Failure) {
        if failure == Failure::Lie {
            self.actions.push(Action::Quarantine(domain.clone()));
        }
        self.share_ended(domain, Ending::Failed(failure));
    }

    pub(super) fn share_ended(&mut self, domain: &Arc<str>, ending: Ending) {
        self.standings.ended(domain, &ending);
        self.note(Note::Ended { domain: domain.clone(), ending });
    }
}
