//! Simulated queries: the real product, under the real watch.

use std::sync::Arc;

use rand::RngExt;

use super::{
    Scenario,
    workers::{COLS, transposed},
};
use crate::{
    engine::{
        Action, Limits, Pool, Product, Retries, Standings, Tile, Time,
        hosted::{
            self, Holdings, HostedQuery, QueryTiling, QueryWatch, Record, RunSketch, Version,
            timing::PIN_LIFE, watch::Order,
        },
    },
    math::{code::Recipient, matrix::Matrix},
    simulation::{
        Rows,
        network::Running,
        product, random_rows, to_matrix,
        world::{Behaviour, World},
    },
};

pub(super) struct Query {
    /// Its coordinator.
    pub at: usize,
    pub began: Time,
    b: Rows,
    /// B then gets a row for each of A's, at each attempt.
    is_transposed: bool,
    watch: QueryWatch,
    /// The reading of this attempt, and the right product for it.
    pub record: Record,
    expected: Matrix,
    /// `None` while it waits for holders.
    pub running: Option<Running>,
    /// When the watch is next to be asked.
    wake_at: Time,
    /// A slow worker has made it take longer.
    pub was_slowed: bool,
    /// Its shares were deleted to make room, before it had run long enough to pin them.
    pub has_made_way: bool,
}

impl Query {
    pub(super) fn next_time(&self) -> Time {
        self.running.iter().filter_map(Running::next_time).fold(self.wake_at, Time::min)
    }
}

/// The holders of one version, as a product asks for them.
struct VersionHolders<'a> {
    world: &'a World,
    holdings: Holdings<'a, usize>,
    version: &'a Version,
}

impl Pool for VersionHolders<'_> {
    type Replica = usize;
    type Rank = usize;

    fn recipients(&self, tile: &Tile) -> Vec<Recipient<usize>> {
        self.holdings.recipients(&self.version.segments[tile.segments.clone()], tile.prime)
    }

    fn rank(&self, replica: &usize) -> Option<usize> {
        self.world.rank(replica)
    }
}

impl Scenario<'_> {
    /// Does nothing for a matrix with no version.
    pub(super) fn query(&mut self, id: &str) {
        let Some(record) = self.db.read(id, self.now).filter(|record| record.version.is_some()) else {
            return;
        };
        let cols = self.rng.random_range(1..5);
        // A first column of zeros shows each share's masking and point.
        let mut b = random_rows(&mut self.rng, COLS, cols, self.bits);
        b.iter_mut().filter(|_| cols > 1).for_each(|row| row[0] = 0);
        let query = Query {
            at: self.rng.random_range(0..self.coordinators.len()),
            began: self.now,
            expected: to_matrix(&b),
            b,
            is_transposed: record.layout.numbers.is_transposable() && self.rng.random(),
            watch: QueryWatch::new(false),
            record,
            running: None,
            wake_at: self.now,
            was_slowed: false,
            has_made_way: false,
        };
        let number = self.rng.random();
        self.attempt(number, query);
    }

    fn can_answer(&mut self, query: &Query) -> bool {
        let (keeper, pool) = self.coordinators[query.at].parts(&self.workers, self.now);
        let version = query.record.version.as_ref().unwrap();
        keeper.upkeep(&query.record.id).holdings(&query.record, &version.placement, &pool).can_answer(version)
    }

    fn attempt(&mut self, number: u64, mut query: Query) {
        let Some(record) = self.db.read(&query.record.id, self.now) else { return };
        let row = &self.db.matrices[&record.id];
        let (a, removed, cols) = (row.in_effect.clone(), row.removed.clone(), query.b[0].len());
        if query.is_transposed {
            query.b = random_rows(&mut self.rng, a.len(), cols, self.bits);
        }
        query.expected =
            if query.is_transposed { product(&transposed(&a), &query.b) } else { product(&a, &query.b) };
        (query.record, query.running, query.wake_at) = (record, None, self.now);
        let (record, layout) = (&query.record, self.db.layout.clone());
        let version = record.version.as_ref().unwrap();
        let (keeper, pool) = self.coordinators[query.at].parts(&self.workers, self.now);
        let holdings = keeper.upkeep(&record.id).holdings(record, &version.placement, &pool);
        // A stack may have several shares of the largest size.
        let limits = Limits { share_bytes: 2 * self.rules.limits.share_bytes, ..self.rules.limits };
        let limits = holdings.query_limits(limits, query.watch.narrowing());
        let tiling = QueryTiling::new(&layout, &record.heights(), cols, query.is_transposed, limits);
        let can_answer = holdings.can_answer(version);
        query.watch.begin(record, can_answer.then_some(&tiling));
        if can_answer {
            let (numbers, b, primes) = (&layout.numbers, to_matrix(&query.b), layout.primes());
            let b = match query.is_transposed {
                true => hosted::Query::Transposed(
                    numbers.transposed_query(b, false, &primes, false).unwrap().into(),
                ),
                false => hosted::Query::Forward(numbers.query(b, false, &primes, false).unwrap().into()),
            };
            let sketches = tiling.runs.iter().map(|run| {
                let own = version.segments[run.segments.clone()]
                    .iter()
                    .map(|info| self.db.sketch(info, &version.placement));
                Arc::new(RunSketch::join(&Vec::from_iter(own)).unwrap())
            });
            let rounds = Arc::new(HostedQuery::new(b, &layout, sketches.collect(), tiling));
            let findable = rounds.rows.findable(None).unwrap_or_default();
            assert!(
                (0..findable.len()).filter(|&row| !findable[row]).eq(removed.iter().copied()),
                "the wrong rows count as removed"
            );
            assert_eq!(version.removed_rows(), removed.len());
            removed.first().inspect(|_| self.tally.count("answers without removed rows"));
            query.running =
                Some(Running::new(Product::new(rounds, Retries::OnThisPlan, Standings::default(), self.now)));
        }
        self.queries.insert(number, query);
    }

    pub(super) fn step_query(&mut self, number: u64) {
        let mut query = self.queries.remove(&number).unwrap();
        let (at, id) = (query.at, query.record.id.clone());
        let is_answered = match self.step_product(&mut query) {
            Some(Some(answer)) => {
                assert!(answer == query.expected, "a wrong answer");
                Some(true)
            }
            Some(None) => None,
            None => match self.obey(number, &mut query) {
                Order::Wait(time) => {
                    query.wake_at = time;
                    self.queries.insert(number, query);
                    return;
                }
                Order::Restart => None,
                _ => Some(false),
            },
        };
        query.watch.end(&id, self.now, &mut self.coordinators[at].keeper);
        self.db.pins.remove(&number);
        query.running.take().into_iter().for_each(|running| running.abandon(&mut self.workers.world));
        match is_answered {
            Some(is_answered) => self.note_query_end(&query, is_answered),
            None => self.attempt(number, query),
        }
    }

    /// Once the product has ended, gives its answer if it has one.
    fn step_product(&mut self, query: &mut Query) -> Option<Option<Matrix>> {
        let Query { at, record, watch, running: Some(running), was_slowed, .. } = query else { return None };
        let (version, now) = (record.version.as_ref().unwrap(), self.now);
        let events = running.take_due(now, &mut self.workers.world);
        let (keeper, pool) = self.coordinators[*at].parts(&self.workers, now);
        let holdings = keeper.upkeep(&record.id).holdings(record, &version.placement, &pool);
        let actions = running.product.step(
            now,
            &VersionHolders { world: &self.workers.world, holdings, version },
            events,
        );
        let mut replies = Vec::new();
        for action in &actions {
            match action {
                Action::Note(note) => _ = watch.note(note, now),
                Action::Send(_, tile, request) => {
                    let (names, replica) = (HostedQuery::names(version, tile, request), *request.replica());
                    replies.push(self.workers.answer(&mut self.rng, &names, request));
                    *was_slowed |=
                        matches!(self.workers.world.replicas[replica].behaviour, Behaviour::Slow(_));
                    if names.len() > 1 {
                        self.tally.count(if request.is_transposed() {
                            "transposed stacks"
                        } else {
                            "stacks"
                        });
                    }
                    if names.iter().any(|name| !self.workers.machine(replica).held.contains_key(name)) {
                        self.coordinators[*at].update(replica, |listing| listing.note_missing(&names));
                    }
                }
                Action::Quarantine(_) => self.coordinators.iter_mut().for_each(|other| other.is_woken = true),
                _ => {}
            }
        }
        let (mut replies, context) =
            (replies.into_iter(), (&mut self.workers.world, &mut self.rng, &mut *self.tally));
        running.perform(actions, now, context, &mut |_, _, _, _| replies.next().unwrap()).map(Result::ok)
    }

    /// Gives the first order that is not done at once.
    fn obey(&mut self, number: u64, query: &mut Query) -> Order {
        let (id, version) = (query.record.id.clone(), query.record.version.clone().unwrap());
        loop {
            let can_answer = self.can_answer(query);
            match query.watch.step(&id, can_answer, self.now, &mut self.coordinators[query.at].keeper) {
                Order::Pin => {
                    self.tally.count("pins");
                    let segments = version.segments.iter().map(|segment| segment.id).collect();
                    self.db.pins.insert(number, (id.clone(), segments, self.now + PIN_LIFE));
                }
                Order::Look => {
                    self.survey_domains(query.at, &version.placement.domains);
                    let (latest, can_answer) = (
                        self.db.read(&id, self.now).and_then(|record| record.version),
                        self.can_answer(query),
                    );
                    query.watch.saw(latest.as_deref(), &version, can_answer);
                }
                order => return order,
            }
        }
    }
}
