//! Gets one share answered by one domain: its replicas divide the rows, or multiply the segments that each
//! holds, and race or cover for each other.

use std::{ops::Range, sync::Arc};

use super::{Failure, Pool, RequestId, Tile, UNSPLIT_BYTES, Withdrawal, context::Context, cuts};
use crate::math::{
    code::{Assignment, StackPart},
    field::Shape,
};

/// Each part repeats the right matrix, which is not worth it for fewer rows than this.
const LEAST_ROWS: usize = 64;

pub(super) struct Delivery<R> {
    pub assignment: Arc<Assignment<R>>,
    round: usize,
    tile: Tile,
    /// The parts that are not answered yet.
    parts: Vec<Part>,
    /// Where there are several parts, the answer so far.
    answer: Vec<u32>,
}

/// Replicas are named by their place in the assignment.
struct Part {
    content: Content,
    untried: Vec<usize>,
    racing: Vec<Attempt>,
}

enum Content {
    /// These rows of a share that travels.
    Rows(Range<usize>),
    /// The assignment's part at this place: some segments that are held.
    Held(usize),
}

struct Attempt {
    id: RequestId,
    replica: usize,
    /// How it is to be withdrawn, should it lose.
    withdrawal: Withdrawal,
}

impl<R: Clone> Delivery<R> {
    /// Sends each part to a replica. It has [failed](Self::has_failed) at once if all that could take some part are down.
    pub(super) fn start<P: Pool<Replica = R>>(
        assignment: Arc<Assignment<R>>,
        round: usize,
        tile: Tile,
        cx: &mut Context<'_, P>,
    ) -> Self {
        let replicas = assignment.replicas();
        let shape = assignment.shape();
        let up: Vec<_> = (0..replicas.len()).filter(|&at| cx.pool.rank(&replicas[at]).is_some()).collect();
        let part = |rows| Part {
            content: Content::Rows(rows),
            untried: (0..replicas.len()).collect(),
            racing: Vec::new(),
        };
        let held = |(place, part): (usize, &StackPart)| Part {
            content: Content::Held(place),
            untried: part.replicas.clone(),
            racing: Vec::new(),
        };
        let parts = match count_parts(shape, up.len()) {
            _ if !assignment.parts().is_empty() => assignment.parts().iter().enumerate().map(held).collect(),
            1 => vec![part(0..shape.rows)],
            count => cuts(shape.rows, shape.rows.div_ceil(count)).map(part).collect(),
        };
        let mut this = Self { assignment, round, tile, parts, answer: Vec::new() };
        if this.assignment.reused_left().is_some() && this.parts.len() == up.len() {
            // Each replica gets the rows that it has kept from the last round.
            up.into_iter().enumerate().for_each(|(part, replica)| this.send(part, replica, cx));
        } else {
            (0..this.parts.len()).for_each(|part| this.add_replica(part, cx));
        }
        this
    }

    /// Gives a part to one more replica, if one is left. Those with another part in hand come last.
    fn add_replica<P: Pool<Replica = R>>(&mut self, part: usize, cx: &mut Context<'_, P>) {
        let load = |replica| self.attempts().filter(|attempt| attempt.replica == replica).count();
        let ranked = self.parts[part].untried.iter().filter_map(|&replica| {
            Some((load(replica), cx.pool.rank(&self.assignment.replicas()[replica])?, replica))
        });
        if let Some((.., replica)) = ranked.min() {
            self.send(part, replica, cx);
        }
    }

    fn send<P: Pool<Replica = R>>(&mut self, part: usize, replica: usize, cx: &mut Context<'_, P>) {
        let part = &mut self.parts[part];
        part.untried.retain(|&other| other != replica);
        let request = match &part.content {
            Content::Rows(rows) => self.assignment.request(replica, rows.clone()),
            Content::Held(place) => self.assignment.request_part(replica, *place),
        };
        let id = cx.send(self.round, &self.tile, request);
        part.racing.push(Attempt { id, replica, withdrawal: Withdrawal::Unneeded });
    }

    fn attempts(&self) -> impl Iterator<Item = &Attempt> {
        self.parts.iter().flat_map(|part| &part.racing)
    }

    pub(super) fn awaits(&self, id: RequestId) -> bool {
        self.attempts().any(|attempt| attempt.id == id)
    }

    /// Whether some part has no replica left that is working on it.
    pub(super) fn has_failed(&self) -> bool {
        self.parts.iter().any(|part| part.racing.is_empty())
    }

    /// Takes a reply that it [awaits](Self::awaits), and gives the domain's own once that is settled.
    pub(super) fn take_reply<P: Pool<Replica = R>>(
        &mut self,
        id: RequestId,
        reply: Result<Vec<u32>, Failure>,
        cx: &mut Context<'_, P>,
    ) -> Option<Result<Vec<u32>, Failure>> {
        let part = self.parts.iter().position(|part| part.racing.iter().any(|attempt| attempt.id == id))?;
        self.parts[part].racing.retain(|attempt| attempt.id != id);
        match reply {
            Ok(words) => self.take_answer(part, words, cx).map(Ok),
            Err(Failure::Lie) => Some(Err(Failure::Lie)),
            Err(failure) => {
                self.add_replica(part, cx);
                self.has_failed().then_some(Err(failure))
            }
        }
    }

    fn take_answer<P: Pool>(
        &mut self,
        part: usize,
        words: Vec<u32>,
        cx: &mut Context<'_, P>,
    ) -> Option<Vec<u32>> {
        let Part { content, racing, .. } = self.parts.swap_remove(part);
        racing.iter().for_each(|loser| cx.withdraw(loser.id, loser.withdrawal));
        match content {
            _ if self.parts.is_empty() && self.answer.is_empty() => return Some(words),
            Content::Held(place) => self.assignment.add_answer(place, &words, &mut self.answer),
            Content::Rows(rows) => {
                let (height, width) = (self.assignment.shape().rows, self.assignment.reply_cols());
                self.answer.resize(height * width, 0);
                self.answer[rows.start * width..rows.end * width].copy_from_slice(&words);
            }
        }
        self.parts.is_empty().then(|| std::mem::take(&mut self.answer))
    }

    /// The share is overdue, so each part gets one more replica. Those at work go on: a slow one
    /// may be the only one that ever answers.
    pub(super) fn race<P: Pool<Replica = R>>(&mut self, cx: &mut Context<'_, P>) {
        self.blame_replicas();
        (0..self.parts.len()).for_each(|part| self.add_replica(part, cx));
    }

    pub(super) fn blame_replicas(&mut self) {
        let attempts = self.parts.iter_mut().flat_map(|part| &mut part.racing);
        attempts.for_each(|attempt| attempt.withdrawal = Withdrawal::Overdue);
    }

    /// Finds another replica for each part whose own have all gone down.
    pub(super) fn cover_for_the_down<P: Pool<Replica = R>>(&mut self, cx: &mut Context<'_, P>) {
        for part in 0..self.parts.len() {
            let is_down =
                |attempt: &Attempt| cx.pool.rank(&self.assignment.replicas()[attempt.replica]).is_none();
            if !self.parts[part].untried.is_empty() && self.parts[part].racing.iter().all(is_down) {
                self.add_replica(part, cx);
            }
        }
    }

    pub(super) fn withdraw<P: Pool>(&self, cx: &mut Context<'_, P>) {
        self.attempts().for_each(|attempt| cx.withdraw(attempt.id, attempt.withdrawal));
    }
}

fn count_parts(share: Shape, replicas: usize) -> usize {
    let by_size = share.operand_bytes() / UNSPLIT_BYTES * 2;
    replicas.min(share.rows / LEAST_ROWS).min(by_size as usize).max(1)
}
