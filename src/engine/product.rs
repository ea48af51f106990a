//! One product, from its operands to its result.
//!
//! A [`Product`] runs a round for each tile and prime, a few at a time. A [`Round`] waits for enough
//! domains and draws masks. Its [`Gathering`] then sends the shares, and decodes and verifies their
//! answers. If what is left of those cannot suffice, the round starts again with fresh masks.

use std::{collections::VecDeque, sync::Arc, time::Duration};

use super::{
    Action, Event, Halt, Note, Pool, Rounds, Standings, Tile, Time,
    assembly::Assembly,
    can_serve,
    context::Context,
    events::{Output, Step, StepOutput},
    gathering::{Gathering, Setback},
    lefts::{Lefts, SharedLeft},
};
use crate::math::{
    code::{Code, Liars, Masking, Recipient},
    matrix::Matrix,
};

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
    setting: Setting<R>,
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
struct Setting<R> {
    source: Arc<dyn Rounds>,
    retries: Retries,
    began: Time,
    lefts: Lefts<R>,
    /// Decoding on arrival copes less well with faults, so it ends at the first.
    has_had_a_setback: bool,
}

impl<R: Clone + PartialEq> Product<R> {
    pub(crate) fn new(source: Arc<dyn Rounds>, retries: Retries, standings: Standings, now: Time) -> Self {
        Self {
            assembly: Some(Box::new(Assembly::new(&*source))),
            setting: Setting { source, retries, began: now, lefts: Lefts::new(), has_had_a_setback: false },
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
                StepOutput::Masked { round, masking } => {
                    let depth = self.setting.source.depth();
                    self.round(round)?.send(masking, depth, cx);
                }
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
        if let Some(round) = self.rounds.front() {
            self.setting.lefts.follow(|| cx.pool.recipients(&round.tile));
        }
        self.rounds.iter_mut().try_for_each(|round| round.advance(&mut self.setting, cx))?;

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

impl<R> Setting<R> {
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
    /// Where its masking shares its left operand with other rounds. Only a first masking does.
    left: Option<Arc<SharedLeft<R>>>,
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

impl<R: Clone + PartialEq> Round<R> {
    fn new(number: usize, setting: &Setting<R>, now: Time) -> Self {
        let tile = setting.source.tile(number);
        Self {
            number,
            code: setting.source.codes()[tile.prime].clone(),
            tile,
            stage: Stage::AwaitingDomains { until: setting.replan_deadline(now) },
            left: None,
            next_pause: FIRST_PAUSE,
            stalls: 0,
            replan_deadline: None,
        }
    }

    fn advance<P: Pool<Replica = R>>(
        &mut self,
        setting: &mut Setting<R>,
        cx: &mut Context<'_, P>,
    ) -> Result<(), Halt> {
        if matches!(self.stage, Stage::Pausing { until } if cx.now >= until) {
            self.stage = Stage::AwaitingDomains { until: setting.replan_deadline(cx.now) };
        }
        match &mut self.stage {
            Stage::AwaitingDomains { until } => {
                let recipients = cx.pool.recipients(&self.tile);
                if could_decode(&self.code, &recipients) {
                    self.mask(setting, recipients, cx);
                } else if cx.now >= *until {
                    return Err(Halt::TooFewDomains);
                }
            }
            Stage::Gathering(gathering) => {
                if let Err(setback) = gathering.advance(cx) {
                    gathering.withdraw(cx);
                    self.left = None;
                    setting.lefts.clear();
                    setting.has_had_a_setback = true;
                    self.retry(&setback, setting, cx)?;
                }
            }
            Stage::Masking | Stage::Pausing { .. } | Stage::Done(_) => {}
        }
        Ok(())
    }

    fn mask<P: Pool<Replica = R>>(
        &mut self,
        setting: &mut Setting<R>,
        recipients: Vec<Recipient<R>>,
        cx: &mut Context<'_, P>,
    ) {
        let source = setting.source.clone();
        let is_first = self.replan_deadline.is_none();
        if is_first && source.reuses_left() {
            self.left = setting.lefts.for_tile(&self.tile, source.shape().cols, recipients);
        }
        self.stage = Stage::Masking;
        cx.compute(Step::Mask {
            round: self.number,
            left: self.left.as_ref().map(|left| left.operand.clone()),
            decodes_on_arrival: source.decodes_on_arrival() && !setting.has_had_a_setback,
            source,
        });
    }

    /// `depth` rounds may be sharing the link and the workers.
    fn send<P: Pool<Replica = R>>(&mut self, masking: Masking, depth: usize, cx: &mut Context<'_, P>) {
        let patience = patience(&masking, depth, cx.pool.bytes_per_second()) * (1 << self.stalls.min(10));
        let mut recipients = cx.recipients(&self.tile);
        recipients.retain(|recipient| self.left.as_ref().is_none_or(|left| left.admits(recipient)));
        let gathering = Gathering::start(self.number, self.tile.clone(), masking, recipients, patience, cx);
        self.stage = Stage::Gathering(Box::new(gathering));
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
                self.left = None;
            }
            Err(liars) => gathering.drop_liars(liars, cx),
        }
    }

    /// Drops the masking, and pauses before drawing another.
    fn retry<P: Pool<Replica = R>>(
        &mut self,
        setback: &Setback,
        setting: &Setting<R>,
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
        cx.note(Note::Retrying { has_stalled: *setback == Setback::Stalled });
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
            Stage::Gathering(gathering) => gathering.deadline(),
            _ => None,
        }
    }
}

/// Whether the answers of these domains would suffice.
pub(super) fn could_decode<R>(code: &Code, recipients: &[Recipient<R>]) -> bool {
    match recipients.iter().map(|recipient| recipient.point).collect::<Option<Vec<_>>>() {
        Some(fixed) => fixed.len() == code.workers() || code.decodes(&fixed),
        None => can_serve(code, recipients.len()),
    }
}

/// How long to wait for a masking's answers before drawing fresh masks: long enough for a worker a
/// hundred times slower than ours, and for all the rounds in flight to pass through one link of
/// 80 Mbit/s, or of half what was measured if that is less. A worker can sway that, hence the floor. It
/// doubles with each stall.
fn patience(masking: &Masking, depth: usize, bytes_per_second: Option<f64>) -> Duration {
    let share = masking.share_shape();
    let products = share.rows as f64 * share.inner as f64 * share.cols as f64;
    let bytes = masking.bytes_exchanged() as f64 * (masking.code().workers() * depth) as f64;
    let rate = bytes_per_second.map_or(1e7, |measured| (measured / 2.0).clamp(1e6, 1e7));
    Duration::from_secs_f64(15.0 + products / 2e8 + bytes / rate)
}
