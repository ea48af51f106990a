//! The answers to one masking: it assigns a point to each domain, hedges the shares that are overdue,
//! decodes the first answers that suffice, and verifies. Liars are named and dropped.

use std::{sync::Arc, time::Duration};

use super::{
    Ending, Failure, Note, Pool, RequestId, Tile, Time, answers::Answers, context::Context,
    delivery::Delivery, events::Step,
};
use crate::math::code::{Assigner, Liars, Masking, Recipient};

/// A share is overdue when it has taken this many times as long as the latest answer…
const OVERDUE_FACTOR: u32 = 4;
/// …and at least this long. A spare domain and another replica then get it too.
const OVERDUE_AFTER: Duration = Duration::from_secs(1);

/// Why a masking is given up.
#[derive(PartialEq)]
pub(super) enum Setback {
    /// Even if every outstanding share were answered, the answers would not suffice.
    TooFewLeft,
    Stalled,
}

/// The shares of one masking, out with their domains.
pub(super) struct Gathering<R> {
    round: usize,
    tile: Tile,
    masking: Arc<Masking>,
    assigner: Assigner<R>,
    outstanding: Vec<Delivery<R>>,
    answers: Answers,
    is_decoding: bool,
    /// Whether a share has been lost since it was last checked that the rest could suffice.
    has_lost_a_share: bool,
    began: Time,
    overdue_at: Time,
    give_up_at: Time,
}

impl<R: Clone> Gathering<R> {
    pub(super) fn start<P: Pool<Replica = R>>(
        round: usize,
        tile: Tile,
        masking: Masking,
        recipients: Vec<Recipient<R>>,
        patience: Duration,
        cx: &mut Context<'_, P>,
    ) -> Self {
        let (masking, assigner) = masking.assign_to(recipients);
        let code = masking.code().clone();
        let mut this = Self {
            round,
            tile,
            masking,
            assigner,
            outstanding: Vec::new(),
            answers: Answers::new(code.clone()),
            is_decoding: false,
            has_lost_a_share: true,
            began: cx.now,
            overdue_at: cx.now + patience,
            give_up_at: cx.now + patience,
        };
        (0..code.workers()).for_each(|point| this.send(point, cx));
        this
    }

    /// Sends the point's share to a domain that has none yet, if one is left.
    fn send<P: Pool<Replica = R>>(&mut self, point: usize, cx: &mut Context<'_, P>) {
        while let Some(assignment) = self.assigner.assign(point) {
            let delivery = Delivery::start(assignment, self.round, self.tile.clone(), cx);
            if !delivery.has_failed() {
                cx.share_sent(delivery.assignment.domain());
                return self.outstanding.push(delivery);
            }
            delivery.withdraw(cx);
        }
    }

    pub(super) fn take_reply<P: Pool<Replica = R>>(
        &mut self,
        id: RequestId,
        reply: Result<Vec<u32>, Failure>,
        cx: &mut Context<'_, P>,
    ) {
        let Some(place) = self.outstanding.iter().position(|delivery| delivery.awaits(id)) else { return };
        let Some(reply) = self.outstanding[place].take_reply(id, reply, cx) else { return };
        let delivery = self.outstanding.remove(place);
        delivery.withdraw(cx);
        let point = delivery.assignment.point();
        let domain = delivery.assignment.domain();
        match reply {
            Ok(_) if self.answers.has(point) => cx.share_ended(domain, Ending::Late),
            Ok(words) => {
                cx.share_ended(domain, Ending::Answered);
                self.answers.add(point, domain.clone(), words);
                self.overdue_at = self.began + (OVERDUE_FACTOR * (cx.now - self.began)).max(OVERDUE_AFTER);
            }
            Err(failure) => self.lose(point, domain, failure, cx),
        }
    }

    /// Records a failure, and offers the share to a spare domain.
    fn lose<P: Pool<Replica = R>>(
        &mut self,
        point: usize,
        domain: &Arc<str>,
        failure: Failure,
        cx: &mut Context<'_, P>,
    ) {
        cx.share_failed(domain, failure);
        self.has_lost_a_share = true;
        if !self.answers.has(point) && self.awaited().all(|other| other != point) {
            self.send(point, cx);
        }
    }

    pub(super) fn advance<P: Pool<Replica = R>>(&mut self, cx: &mut Context<'_, P>) -> Result<(), Setback> {
        if self.is_decoding {
            return Ok(());
        }
        if let Some(weights) = self.answers.weights() {
            self.is_decoding = true;
            let masking = self.masking.clone();
            cx.compute(Step::Decode { round: self.round, masking, weights, answers: self.answers.words() });
            return Ok(());
        }
        if std::mem::take(&mut self.has_lost_a_share) && !self.answers.would_suffice_with(self.awaited()) {
            return Err(Setback::TooFewLeft);
        }
        if cx.now >= self.give_up_at {
            self.give_up(cx);
            return Err(Setback::Stalled);
        }
        if cx.now >= self.overdue_at {
            self.hedge(cx);
        }
        self.outstanding.iter_mut().for_each(|delivery| delivery.cover_for_the_down(cx));
        Ok(())
    }

    /// Each share that is still needed goes to one more replica, and to a spare domain.
    fn hedge<P: Pool<Replica = R>>(&mut self, cx: &mut Context<'_, P>) {
        self.overdue_at = self.began + 2 * (cx.now - self.began);
        self.outstanding.iter_mut().for_each(|delivery| delivery.race(cx));
        let mut points: Vec<_> = self.awaited().filter(|&point| !self.answers.has(point)).collect();
        points.sort_unstable();
        points.dedup();
        points.into_iter().for_each(|point| self.send(point, cx));
    }

    /// The product failed Freivalds' test, and each answer was then tested alone.
    pub(super) fn drop_liars<P: Pool<Replica = R>>(&mut self, Liars(points): Liars, cx: &mut Context<'_, P>) {
        self.is_decoding = false;
        let liars = self.answers.remove(&points);
        if self.masking.decodes_on_arrival() {
            // The wrong rows are in the sum. With no liar, they came from a reply that never ended.
            liars.iter().for_each(|domain| cx.share_failed(domain, Failure::Lie));
            self.drop_everything(cx);
        } else if liars.is_empty() {
            cx.note(Note::Inconsistent);
            self.drop_everything(cx);
        } else {
            points.iter().zip(liars).for_each(|(&point, domain)| self.lose(point, &domain, Failure::Lie, cx));
        }
    }

    fn drop_everything<P: Pool<Replica = R>>(&mut self, cx: &mut Context<'_, P>) {
        self.withdraw(cx);
        self.answers = Answers::new(self.masking.code().clone());
        self.has_lost_a_share = true;
    }

    fn give_up<P: Pool>(&mut self, cx: &mut Context<'_, P>) {
        let silence = Failure::NoAnswer(format!("no answer after {} s", (cx.now - self.began).as_secs()));
        for mut delivery in self.outstanding.drain(..) {
            delivery.blame_replicas();
            delivery.withdraw(cx);
            cx.share_ended(delivery.assignment.domain(), Ending::Failed(silence.clone()));
        }
    }

    pub(super) fn withdraw<P: Pool>(&mut self, cx: &mut Context<'_, P>) {
        for delivery in self.outstanding.drain(..) {
            delivery.withdraw(cx);
            cx.share_ended(delivery.assignment.domain(), Ending::Late);
        }
    }

    pub(super) fn deadline(&self) -> Option<Time> {
        (!self.is_decoding).then(|| self.overdue_at.min(self.give_up_at))
    }

    fn awaited(&self) -> impl Iterator<Item = usize> {
        self.outstanding.iter().map(|delivery| delivery.assignment.point())
    }
}
