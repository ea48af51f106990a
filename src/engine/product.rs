//! One product, from its operands to its result.
//!
//! A [`Product`] runs a round for each tile and prime, a few at a time. A [`Round`] waits for enough
//! domains and draws masks. Its [`Gathering`] then assigns a point to each domain, hedges the shares
//! that are overdue, decodes the first answers that suffice, and verifies. Liars are named and
//! dropped. If what is left cannot suffice, the round starts again with fresh masks.

use std::{collections::VecDeque, sync::Arc, time::Duration};

use super::{
    Action, Ending, Event, Failure, Halt, Note, Pool, RequestId, Source, Standings, Tile, Time,
    answers::Answers,
    assembly::Assembly,
    can_serve,
    context::Context,
    delivery::Delivery,
    events::{Output, Step, StepOutput},
};
use crate::math::{
    code::{Assigner, Code, Liars, Masking, Recipient},
    matrix::Matrix,
};

/// A share is overdue when it has taken this many times as long as the latest answer…
const OVERDUE_FACTOR: u32 = 4;
/// …and at least this long. A spare domain and another replica then get it too.
const OVERDUE_AFTER: Duration = Duration::from_secs(1);

/// The pause before fresh masks doubles from the first of these to the second.
const FIRST_PAUSE: Duration = Duration::from_millis(50);
const LONGEST_PAUSE: Duration = Duration::from_secs(5);

/// A round in trouble keeps to its plan about as long as the product has run, within these bounds,
/// since planning again throws that work away.
const SHORTEST_WAIT: Duration = Duration::from_secs(1);
const LONGEST_WAIT: Duration = Duration::from_secs(60);

/// What to do when a masking's answers cannot suffice.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Retries {
    /// Halt at once.
    None,
    /// Draw fresh masks for as long as enough domains are up.
    OnThisPlan,
    /// The same, but halt if the plan cannot do without domains that fail every share.
    UntilASmallerPlanIsBetter,
}

pub(crate) struct Product<R> {
    setting: Setting,
    standings: Standings,
    requests_made: u64,
    /// Those that have started and are not assembled yet, in order.
    rounds: VecDeque<Round<R>>,
    rounds_started: usize,
    /// `None` while it is away computing.
    assembly: Option<Box<Assembly>>,
    is_short_of_domains: bool,
}

/// What all rounds of a product have in common.
struct Setting {
    source: Arc<dyn Source>,
    retries: Retries,
    began: Time,
}

impl<R: Clone> Product<R> {
    pub(crate) fn new(source: Arc<dyn Source>, retries: Retries, standings: Standings, now: Time) -> Self {
        Self {
            assembly: Some(Box::new(Assembly::new(&*source))),
            setting: Setting { source, retries, began: now },
            standings,
            requests_made: 0,
            rounds: VecDeque::new(),
            rounds_started: 0,
            is_short_of_domains: false,
        }
    }

    /// Call it at the start, on any event, when the pool changes, and at the [deadline](Self::deadline).
    pub(crate) fn step<P: Pool<Replica = R>>(
        &mut self,
        now: Time,
        pool: &P,
        events: Vec<Event>,
    ) -> Vec<Action<R>> {
        let mut standings = std::mem::take(&mut self.standings);
        let mut requests_made = self.requests_made;
        let mut cx = Context {
            now,
            pool,
            standings: &mut standings,
            requests_made: &mut requests_made,
            actions: Vec::new(),
        };
        let outcome = events.into_iter().find_map(|event| self.take(event, &mut cx));
        if let Some(outcome) = outcome.or_else(|| self.advance(&mut cx).err().map(Err)) {
            self.rounds.drain(..).for_each(|round| round.abandon(&mut cx));
            cx.actions.push(Action::Finish(outcome));
        }
        let actions = cx.actions;
        self.standings = standings;
        self.requests_made = requests_made;
        actions
    }

    /// When to step again, if nothing happens before.
    pub(crate) fn deadline(&self) -> Option<Time> {
        self.rounds.iter().filter_map(Round::deadline).min()
    }

    pub(crate) fn into_standings(self) -> Standings {
        self.standings
    }

    /// Gives the product's outcome, if this event settles it.
    fn take<P: Pool<Replica = R>>(
        &mut self,
        event: Event,
        cx: &mut Context<'_, P>,
    ) -> Option<Result<Matrix, Halt>> {
        match event {
            Event::Replied(id, reply) => self.round(id.round)?.gathering()?.take_reply(id, reply, cx),
            Event::Computed(Output(output)) => match output {
                StepOutput::Masked { round, masking } => self.round(round)?.send(masking, cx),
                StepOutput::Decoded { round, verdict } => self.round(round)?.take_verdict(verdict, cx),
                StepOutput::Assembled(Ok(assembly)) => self.assembly = Some(assembly),
                StepOutput::Assembled(Err(error)) => return Some(Err(Halt::Number(error))),
                StepOutput::Finished(result) => return Some(result.map_err(Halt::Number)),
            },
        }
        None
    }

    fn round(&mut self, number: usize) -> Option<&mut Round<R>> {
        self.rounds.iter_mut().find(|round| round.number == number)
    }

    fn advance<P: Pool<Replica = R>>(&mut self, cx: &mut Context<'_, P>) -> Result<(), Halt> {
        self.assemble(cx);
        let source = &self.setting.source;
        while self.rounds.len() < source.depth() && self.rounds_started < source.rounds() {
            self.rounds.push_back(Round::new(self.rounds_started, &self.setting, cx.now));
            self.rounds_started += 1;
        }
        self.rounds.iter_mut().try_for_each(|round| round.advance(&self.setting, cx))?;

        let waiting = self.rounds.iter().find(|round| matches!(round.stage, Stage::AwaitingDomains { .. }));
        match waiting {
            Some(round) => {
                let usable = cx.pool.recipients(&round.tile).len();
                cx.note(Note::ShortOfDomains { planned: round.code.workers(), usable });
            }
            None if self.is_short_of_domains => cx.note(Note::EnoughDomains),
            None => {}
        }
        self.is_short_of_domains = waiting.is_some();
        Ok(())
    }

    /// Hands the next product in order to the assembly, and finishes after the last.
    fn assemble<P: Pool>(&mut self, cx: &mut Context<'_, P>) {
        let Some(assembly) = self.assembly.take() else { return };
        match self.rounds.pop_front_if(|round| matches!(round.stage, Stage::Done(_))) {
            Some(Round { stage: Stage::Done(product), tile, .. }) => {
                cx.compute(Step::Assemble { assembly, tile, product });
            }
            _ if self.rounds.is_empty() && self.rounds_started == self.setting.source.rounds() => {
                cx.compute(Step::Finish(assembly));
            }
            _ => self.assembly = Some(assembly),
        }
    }
}

impl Setting {
    /// Until when to keep to a plan that has just run into trouble.
    fn replan_deadline(&self, now: Time) -> Time {
        match self.retries {
            Retries::None => now,
            _ => now + (now - self.began).clamp(SHORTEST_WAIT, LONGEST_WAIT),
        }
    }
}

/// One tile modulo one prime, masked afresh until its product is verified.
struct Round<R> {
    number: usize,
    tile: Tile,
    code: Arc<Code>,
    stage: Stage<R>,
    next_pause: Duration,
    /// Its maskings that ran out of patience.
    stalls: u32,
    /// Set by its first setback.
    replan_deadline: Option<Time>,
}

enum Stage<R> {
    AwaitingDomains { until: Time },
    Masking,
    Gathering(Box<Gathering<R>>),
    Pausing { until: Time },
    Done(Vec<u32>),
}

/// Why a masking is given up.
#[derive(PartialEq)]
enum Setback {
    /// Even if every outstanding share were answered, the answers would not suffice.
    TooFewLeft,
    Stalled,
}

impl<R: Clone> Round<R> {
    fn new(number: usize, setting: &Setting, now: Time) -> Self {
        let tile = setting.source.tile(number);
        Self {
            number,
            code: setting.source.codes()[tile.prime].clone(),
            tile,
            stage: Stage::AwaitingDomains { until: setting.replan_deadline(now) },
            next_pause: FIRST_PAUSE,
            stalls: 0,
            replan_deadline: None,
        }
    }

    fn advance<P: Pool<Replica = R>>(
        &mut self,
        setting: &Setting,
        cx: &mut Context<'_, P>,
    ) -> Result<(), Halt> {
        if matches!(self.stage, Stage::Pausing { until } if cx.now >= until) {
            self.stage = Stage::AwaitingDomains { until: setting.replan_deadline(cx.now) };
        }
        match &mut self.stage {
            Stage::AwaitingDomains { until } => {
                if could_decode(&self.code, &cx.pool.recipients(&self.tile)) {
                    self.stage = Stage::Masking;
                    cx.compute(Step::Mask { round: self.number, source: setting.source.clone() });
                } else if cx.now >= *until {
                    return Err(Halt::TooFewDomains);
                }
            }
            Stage::Gathering(gathering) => {
                if let Err(setback) = gathering.advance(cx) {
                    gathering.withdraw(cx);
                    self.retry(&setback, setting, cx)?;
                }
            }
            Stage::Masking | Stage::Pausing { .. } | Stage::Done(_) => {}
        }
        Ok(())
    }

    fn send<P: Pool<Replica = R>>(&mut self, masking: Masking, cx: &mut Context<'_, P>) {
        let patience = patience(&masking) * (1 << self.stalls.min(10));
        self.stage = Stage::Gathering(Box::new(Gathering::start(self, masking, patience, cx)));
    }

    fn take_verdict<P: Pool<Replica = R>>(
        &mut self,
        verdict: Result<Vec<u32>, Liars>,
        cx: &mut Context<'_, P>,
    ) {
        let Some(gathering) = self.gathering() else { return };
        match verdict {
            Ok(product) => {
                gathering.withdraw(cx);
                cx.note(Note::Decoded);
                self.stage = Stage::Done(product);
            }
            Err(liars) => gathering.drop_liars(liars, cx),
        }
    }

    /// Drops the masking, and pauses before drawing another.
    fn retry<P: Pool<Replica = R>>(
        &mut self,
        setback: &Setback,
        setting: &Setting,
        cx: &mut Context<'_, P>,
    ) -> Result<(), Halt> {
        self.stage = Stage::Pausing { until: cx.now + self.next_pause };
        self.next_pause = (2 * self.next_pause).min(LONGEST_PAUSE);
        self.stalls += u32::from(*setback == Setback::Stalled);
        let deadline = *self.replan_deadline.get_or_insert(setting.replan_deadline(cx.now));
        let gives_up = match setting.retries {
            Retries::None => true,
            Retries::OnThisPlan => false,
            Retries::UntilASmallerPlanIsBetter => cx.now >= deadline && self.needs_the_undependable(cx),
        };
        if gives_up {
            return Err(Halt::TooFewDomains);
        }
        cx.note(Note::Retrying);
        Ok(())
    }

    fn needs_the_undependable<P: Pool>(&self, cx: &Context<'_, P>) -> bool {
        let usable = cx.pool.recipients(&self.tile);
        let dependable =
            usable.iter().filter(|recipient| cx.standings.is_dependable(&recipient.domain)).count();
        dependable < usable.len() && !can_serve(&self.code, dependable)
    }

    fn gathering(&mut self) -> Option<&mut Gathering<R>> {
        if let Stage::Gathering(gathering) = &mut self.stage { Some(gathering) } else { None }
    }

    fn abandon<P: Pool>(mut self, cx: &mut Context<'_, P>) {
        if let Some(gathering) = self.gathering() {
            gathering.withdraw(cx);
        }
    }

    fn deadline(&self) -> Option<Time> {
        match &self.stage {
            Stage::AwaitingDomains { until } | Stage::Pausing { until } => Some(*until),
            Stage::Gathering(gathering) if !gathering.is_decoding => {
                Some(gathering.overdue_at.min(gathering.give_up_at))
            }
            _ => None,
        }
    }
}

/// The shares of one masking, out with their domains.
struct Gathering<R> {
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
    fn start<P: Pool<Replica = R>>(
        round: &Round<R>,
        masking: Masking,
        patience: Duration,
        cx: &mut Context<'_, P>,
    ) -> Self {
        let (masking, assigner) = masking.assign_to(cx.recipients(&round.tile));
        let mut this = Self {
            round: round.number,
            tile: round.tile.clone(),
            masking,
            assigner,
            outstanding: Vec::new(),
            answers: Answers::new(round.code.clone()),
            is_decoding: false,
            has_lost_a_share: true,
            began: cx.now,
            overdue_at: cx.now + patience,
            give_up_at: cx.now + patience,
        };
        (0..round.code.workers()).for_each(|point| this.send(point, cx));
        this
    }

    /// Sends the point's share to a domain that has none yet, if one is left.
    fn send<P: Pool<Replica = R>>(&mut self, point: usize, cx: &mut Context<'_, P>) {
        while let Some(assignment) = self.assigner.assign(point) {
            if assignment.replicas().iter().any(|replica| cx.pool.rank(replica).is_some()) {
                cx.share_sent(assignment.domain());
                self.outstanding.push(Delivery::start(assignment, self.round, self.tile.clone(), cx));
                return;
            }
        }
    }

    fn take_reply<P: Pool<Replica = R>>(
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
        if failure == Failure::Lie {
            cx.actions.push(Action::Quarantine(domain.clone()));
        }
        cx.share_ended(domain, Ending::Failed(failure));
        self.has_lost_a_share = true;
        if !self.answers.has(point) && self.awaited().all(|other| other != point) {
            self.send(point, cx);
        }
    }

    fn advance<P: Pool<Replica = R>>(&mut self, cx: &mut Context<'_, P>) -> Result<(), Setback> {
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
    fn drop_liars<P: Pool<Replica = R>>(&mut self, Liars(points): Liars, cx: &mut Context<'_, P>) {
        self.is_decoding = false;
        if points.is_empty() {
            cx.note(Note::Inconsistent);
            self.withdraw(cx);
            self.answers = Answers::new(self.masking.code().clone());
            self.has_lost_a_share = true;
        }
        for (&point, domain) in points.iter().zip(self.answers.remove(&points)) {
            self.lose(point, &domain, Failure::Lie, cx);
        }
    }

    fn give_up<P: Pool>(&mut self, cx: &mut Context<'_, P>) {
        let silence = Failure::NoAnswer(format!("no answer after {} s", (cx.now - self.began).as_secs()));
        for mut delivery in self.outstanding.drain(..) {
            delivery.blame_replicas();
            delivery.withdraw(cx);
            cx.share_ended(delivery.assignment.domain(), Ending::Failed(silence.clone()));
        }
    }

    fn withdraw<P: Pool>(&mut self, cx: &mut Context<'_, P>) {
        for delivery in self.outstanding.drain(..) {
            delivery.withdraw(cx);
            cx.share_ended(delivery.assignment.domain(), Ending::Late);
        }
    }

    fn awaited(&self) -> impl Iterator<Item = usize> {
        self.outstanding.iter().map(|delivery| delivery.assignment.point())
    }
}

/// Whether the answers of these domains would suffice.
pub(super) fn could_decode<R>(code: &Code, recipients: &[Recipient<R>]) -> bool {
    match recipients.iter().map(|recipient| recipient.point).collect::<Option<Vec<_>>>() {
        Some(fixed) => fixed.len() == code.workers() || code.decodes(&fixed),
        None => can_serve(code, recipients.len()),
    }
}

/// How long to wait for a masking's answers before drawing fresh masks: long enough for a worker
/// a hundred times slower than ours, behind a shared 80 Mbit/s link. It doubles with each stall.
fn patience(masking: &Masking) -> Duration {
    let share = masking.share_shape();
    let products = share.rows as f64 * share.inner as f64 * share.cols as f64;
    let bytes = masking.bytes_exchanged() as f64 * masking.code().workers() as f64;
    Duration::from_secs_f64(15.0 + products / 2e8 + bytes / 1e7)
}
