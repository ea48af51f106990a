//! Sees one query through, beside the [`Product`](crate::engine::Product) that computes it: it pins the
//! version, asks for repairs, starts again where that helps, and gives up in time.

use std::{collections::HashMap, sync::Arc, time::Duration};

use super::{
    Keeper, Narrowing, QueryTiling, Record, Version,
    timing::{LONGEST_SILENCE, LOOK_FOR_REPAIR, PIN_AFTER, PIN_RENEWAL, REPAIR_WAIT},
};
use crate::engine::{Ending, Failure, Note, Time};

/// Where answers have been slow, a silence may last this many times the longest wait for one so far.
const SILENCE_FACTOR: u32 = 16;

/// What the driver is to do before it asks again.
#[derive(Debug, PartialEq)]
pub(crate) enum Order {
    /// Until then, the product's next note, or a change in what the workers hold.
    Wait(Time),
    /// Pin the version's segments until the attempt ends, or renew the pin.
    Pin,
    /// Ask the workers what they hold, read the matrix again, and call [`QueryWatch::saw`].
    Look,
    /// End this attempt, read the matrix again, and [begin](QueryWatch::begin) another.
    Restart,
    GiveUp,
    /// This domain takes no request for even one column.
    RefuseAsTooLarge(Arc<str>),
}

pub(crate) struct QueryWatch {
    /// A job has a timeout of its own, so its watch never gives up.
    is_job: bool,
    /// A refusal for size halves the columns, and a want of domains ends the stacking.
    narrowing: Narrowing,
    /// Set by trouble, and cleared when an attempt gets further than any before.
    troubled_since: Option<Time>,
    most_rounds_done: usize,
    next_look: Time,
    attempt: Attempt,
}

#[derive(Default)]
struct Attempt {
    /// The columns of its shares. `None` while it only waits for enough domains to hold theirs.
    share_cols: Option<usize>,
    has_stacks: bool,
    version: Option<Arc<Version>>,
    next_pin: Time,
    rounds_done: usize,
    /// When the last answer came or the last share of a quiet moment left, and the longest wait for an answer.
    heard_at: Time,
    longest_wait: Option<Duration>,
    domains: HashMap<Arc<str>, DomainPart>,
    /// A domain that refused a share as too large.
    overloaded: Option<Arc<str>>,
    ending: Option<Order>,
}

/// One domain's part in an attempt.
#[derive(Default)]
struct DomainPart {
    outstanding: usize,
    has_answered: bool,
    has_failed: bool,
    /// That was its last failure.
    lacks_a_share: bool,
    /// The keeper has not been told of its last failure.
    is_unreported: bool,
}

impl QueryWatch {
    pub(crate) fn new(is_job: bool) -> Self {
        let attempt = Attempt::default();
        Self {
            is_job,
            narrowing: Narrowing::NONE,
            troubled_since: None,
            most_rounds_done: 0,
            next_look: Time::ZERO,
            attempt,
        }
    }

    pub(crate) fn narrowing(&self) -> Narrowing {
        self.narrowing
    }

    /// Begins an attempt on this reading's version: a product that is cut in this way, or else a wait.
    pub(crate) fn begin(&mut self, record: &Record, tiling: Option<&QueryTiling>) {
        let share_cols = tiling.map(|tiling| tiling.share_cols);
        let has_stacks = tiling.is_some_and(|tiling| tiling.runs.len() < record.segments().len());
        // A query that has been in trouble may have lost one version already.
        let next_pin =
            record.read_at + if self.troubled_since.is_some() { Duration::ZERO } else { PIN_AFTER };
        self.attempt = Attempt {
            share_cols,
            has_stacks,
            version: record.version.clone(),
            next_pin,
            ..Attempt::default()
        };
    }

    /// Tells whether the note calls for a [step](Self::step).
    pub(crate) fn note(&mut self, note: &Note, now: Time) -> bool {
        let attempt = &mut self.attempt;
        match note {
            Note::Sent { domain } => {
                if attempt.domains.values().all(|part| part.outstanding == 0) {
                    attempt.heard_at = now;
                }
                attempt.domains.entry(domain.clone()).or_default().outstanding += 1;
            }
            Note::Ended { domain, ending } => attempt.note_ending(domain, ending, now),
            Note::Decoded => {
                attempt.rounds_done += 1;
                if attempt.rounds_done > self.most_rounds_done {
                    (self.most_rounds_done, self.troubled_since) = (attempt.rounds_done, None);
                }
            }
            Note::Retrying { has_stalled } => {
                self.note_setback(*has_stalled, now);
                return true;
            }
            // A run needs domains that hold all its segments. Each segment alone may still have enough.
            Note::ShortOfDomains { .. } if attempt.has_stacks => {
                self.narrowing.most_segments = 1;
                attempt.ending.get_or_insert(Order::Restart);
                return true;
            }
            Note::ShortOfDomains { .. } | Note::EnoughDomains | Note::Inconsistent => {}
        }
        false
    }

    fn note_setback(&mut self, has_stalled: bool, now: Time) {
        let attempt = &mut self.attempt;
        let ending = match (attempt.overloaded.clone(), attempt.share_cols) {
            (Some(domain), Some(_)) if self.narrowing.most_cols == 1 => Some(Order::RefuseAsTooLarge(domain)),
            (Some(_), Some(cols)) => {
                self.narrowing.most_cols = (cols / 2).max(1);
                Some(Order::Restart)
            }
            _ => {
                let is_late = now >= *self.troubled_since.get_or_insert(now) + REPAIR_WAIT;
                (!self.is_job && (has_stalled || is_late)).then_some(Order::GiveUp)
            }
        };
        attempt.ending = attempt.ending.take().or(ending);
    }

    /// Takes the matrix's latest version, in a query that runs on `own`. The query keeps its own for as long
    /// as that can answer, unless the matrix has moved to other domains to escape the trouble.
    pub(crate) fn saw(&mut self, latest: Option<&Version>, own: &Version, can_answer: bool) {
        if latest.is_none_or(|latest| latest.placement != own.placement || (!can_answer && latest != own)) {
            self.attempt.ending.get_or_insert(Order::Restart);
        }
    }

    /// `can_answer` says whether enough domains hold the version's shares.
    pub(crate) fn step<R: Clone + PartialEq>(
        &mut self,
        id: &str,
        can_answer: bool,
        now: Time,
        keeper: &mut Keeper<R>,
    ) -> Order {
        keeper.upkeep(id).queried_at = Some(now);
        let is_running = self.attempt.share_cols.is_some();
        if let Some(order) =
            self.attempt.ending.take().or((can_answer && !is_running).then_some(Order::Restart))
        {
            return order;
        }
        let end_of_wait = (!can_answer).then(|| *self.troubled_since.get_or_insert(now) + REPAIR_WAIT);
        let end_of_silence = self.attempt.end_of_silence();
        let deadline = end_of_wait.into_iter().chain(end_of_silence).min().filter(|_| !self.is_job);
        if deadline.is_some_and(|time| now >= time) {
            let silent = self.attempt.domains.values_mut().filter(|part| part.outstanding > 0);
            silent.filter(|_| deadline == end_of_silence).for_each(DomainPart::fail);
            return Order::GiveUp;
        }
        let next_pin = is_running.then_some(self.attempt.next_pin);
        if next_pin.is_some_and(|time| now >= time) {
            self.attempt.next_pin = now + PIN_RENEWAL;
            return Order::Pin;
        }
        let next_look = self.troubled_since.map(|_| self.next_look);
        if next_look.is_some_and(|time| now >= time) {
            self.next_look = now + LOOK_FOR_REPAIR;
            self.report_failures(id, now, keeper);
            keeper.hurry(id);
            return Order::Look;
        }
        Order::Wait([deadline, next_pin, next_look].into_iter().flatten().fold(now + PIN_RENEWAL, Time::min))
    }

    /// Tells the keeper how each domain served the attempt. One replica's answers do not hide another's failures.
    pub(crate) fn end<R: Clone + PartialEq>(&mut self, id: &str, now: Time, keeper: &mut Keeper<R>) {
        self.report_failures(id, now, keeper);
        let sound = self.attempt.domains.iter().filter(|(_, part)| part.has_answered && !part.has_failed);
        sound.for_each(|(domain, _)| keeper.upkeep(id).note_answer(domain));
        keeper.upkeep(id).queried_at = Some(now);
    }

    fn report_failures<R: Clone + PartialEq>(&mut self, id: &str, now: Time, keeper: &mut Keeper<R>) {
        for (domain, part) in &mut self.attempt.domains {
            if std::mem::take(&mut part.is_unreported) {
                let lacked = self.attempt.version.as_ref().filter(|_| part.lacks_a_share);
                keeper.upkeep(id).note_failure(domain, lacked, now);
                keeper.touch(id);
            }
        }
    }
}

impl Attempt {
    fn note_ending(&mut self, domain: &Arc<str>, ending: &Ending, now: Time) {
        let part = self.domains.entry(domain.clone()).or_default();
        // A lie that is found out ends a share for the second time.
        part.outstanding = part.outstanding.saturating_sub(1);
        match ending {
            Ending::Answered => {
                part.has_answered = true;
                self.longest_wait = self.longest_wait.max(Some(now - self.heard_at));
                self.heard_at = now;
            }
            Ending::Failed(Failure::TooLarge(_)) => self.overloaded = Some(domain.clone()),
            Ending::Failed(failure) => {
                part.fail();
                part.lacks_a_share = *failure == Failure::NotHeld;
            }
            Ending::Late => {}
        }
    }

    /// Until some domain has answered, nothing tells how long an answer should take, and the product's own
    /// patience applies.
    fn end_of_silence(&self) -> Option<Time> {
        let wait = self.longest_wait.filter(|_| self.domains.values().any(|part| part.outstanding > 0))?;
        Some(self.heard_at + LONGEST_SILENCE.max(SILENCE_FACTOR * wait))
    }
}

impl DomainPart {
    fn fail(&mut self) {
        (self.has_failed, self.is_unreported) = (true, true);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::engine::{Limits, hosted::Rules};

    /// When a query gives up on a domain that stays silent, if the other's answer took this long.
    fn patience(is_job: bool, answer_time: Duration) -> Option<Time> {
        let limits = Limits { share_bytes: 1 << 20, memory: 1 << 30, tile_room: 0 };
        let keeper =
            &mut Keeper::<()>::new(Rules { limits, replace_after: Duration::ZERO }, [0; 32], Time::ZERO);
        let mut watch = QueryWatch::new(is_job);
        watch.attempt.share_cols = Some(1);
        for domain in ["quick", "silent"] {
            watch.note(&Note::Sent { domain: domain.into() }, Time::ZERO);
        }
        let mut now = answer_time;
        watch.note(&Note::Ended { domain: "quick".into(), ending: Ending::Answered }, now);
        while now < Duration::from_secs(3600) {
            match watch.step("matrix", true, now, keeper) {
                Order::Wait(until) => now = until,
                Order::Pin => {}
                Order::GiveUp => return Some(now - answer_time),
                other => panic!("{other:?}"),
            }
        }
        None
    }

    #[test]
    fn a_silent_domain_holds_a_query_for_a_time_that_follows_the_others_answers() {
        assert_eq!(patience(false, Duration::from_millis(300)), Some(Duration::from_secs(15)));
        assert_eq!(patience(false, Duration::from_secs(2)), Some(Duration::from_secs(32)));
        assert_eq!(patience(true, Duration::from_millis(300)), None);
    }
}
