//! Virtual time, and the requests and computations that one product has under way in it.

use std::{
    collections::{BTreeMap, HashMap},
    time::Duration,
};

use chacha20::ChaCha8Rng;
use rand::RngExt;

use super::{
    Tally,
    world::{Reply, World},
};
use crate::{
    engine::{Action, Event, Halt, Note, Product, RequestId, Tile, Time},
    math::{code::ShareRequest, matrix::Matrix},
};

/// Things that are to happen, in the order of their times.
pub(super) struct Agenda<T> {
    entries: BTreeMap<(Time, u64), T>,
    added: u64,
}

impl<T> Agenda<T> {
    pub(super) fn new() -> Self {
        Self { entries: BTreeMap::new(), added: 0 }
    }

    /// Gives a key for taking it off again.
    pub(super) fn add(&mut self, time: Time, entry: T) -> (Time, u64) {
        self.added += 1;
        self.entries.insert((time, self.added), entry);
        (time, self.added)
    }

    pub(super) fn next_time(&self) -> Option<Time> {
        self.entries.first_key_value().map(|(&(time, _), _)| time)
    }

    pub(super) fn take_due(&mut self, now: Time) -> Option<T> {
        self.entries.first_entry().filter(|entry| entry.key().0 <= now).map(|entry| entry.remove())
    }
}

/// Plays the replica that a request is for.
pub(super) type Serve<'a> =
    dyn FnMut(&mut World, &mut ChaCha8Rng, &Tile, &ShareRequest<usize>) -> Option<Reply> + 'a;

pub(super) struct Running {
    pub product: Product<usize>,
    events: Agenda<Event>,
    /// Each request's replica, and its reply's place in the agenda.
    in_flight: HashMap<RequestId, (usize, Option<(Time, u64)>)>,
}

impl Running {
    pub(super) fn new(product: Product<usize>) -> Self {
        Self { product, events: Agenda::new(), in_flight: HashMap::new() }
    }

    pub(super) fn next_time(&self) -> Option<Time> {
        self.events.next_time().into_iter().chain(self.product.deadline()).min()
    }

    /// The next event, if one is due.
    pub(super) fn take_due(&mut self, now: Time, world: &mut World) -> Vec<Event> {
        let event = self.events.take_due(now);
        if let Some(Event::Replied(id, _)) = &event {
            self.end_request(*id, world);
        }
        Vec::from_iter(event)
    }

    pub(super) fn perform(
        &mut self,
        actions: Vec<Action<usize>>,
        now: Time,
        (world, rng, tally): (&mut World, &mut ChaCha8Rng, &mut Tally),
        serve: &mut Serve<'_>,
    ) -> Option<Result<Matrix, Halt>> {
        for action in actions {
            match action {
                Action::Send(id, tile, request) => {
                    let reply = serve(world, rng, &tile, &request);
                    let key =
                        reply.map(|(delay, reply)| self.events.add(now + delay, Event::Replied(id, reply)));
                    world.replicas[*request.replica()].in_flight += 1;
                    self.in_flight.insert(id, (*request.replica(), key));
                    tally.count("requests");
                }
                Action::Withdraw(id, _) => self.end_request(id, world),
                Action::Compute(work) => {
                    self.events.add(now + Duration::from_micros(rng.random_range(0..20_000)), work.run());
                }
                Action::Quarantine(domain) => {
                    world.quarantine(&domain);
                    tally.count("liars named");
                }
                Action::Note(Note::Retrying { .. }) => tally.count("fresh maskings"),
                Action::Note(note) => assert_ne!(note, Note::Inconsistent),
                Action::Finish(outcome) => {
                    assert!(self.in_flight.is_empty(), "a request outlived its product");
                    return Some(outcome);
                }
            }
        }
        None
    }

    pub(super) fn abandon(self, world: &mut World) {
        self.in_flight.values().for_each(|&(replica, _)| world.replicas[replica].in_flight -= 1);
    }

    fn end_request(&mut self, id: RequestId, world: &mut World) {
        let (replica, key) = self.in_flight.remove(&id).expect("a request ends once");
        world.replicas[replica].in_flight -= 1;
        key.and_then(|key| self.events.entries.remove(&key));
    }
}
