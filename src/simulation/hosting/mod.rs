//! Hosted matrices on simulated workers, kept by one or two coordinators that run the real keeper, work and
//! watch. `scenarios` has the stories, and `promises` what must hold throughout.
//!
//! In all of them every answer must be right for one whole version, no worker or domain may get a second point
//! of a masking, and no masks may cover two contents.

mod coordinator;
mod database;
mod promises;
mod queries;
mod scenarios;
mod workers;

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
    time::Duration,
};

use chacha20::ChaCha8Rng;
use rand::{
    RngExt,
    seq::{IndexedMutRandom, IndexedRandom},
};

use self::{
    coordinator::{Arrival, Coordinator},
    database::{Database, Pending, Row},
    queries::Query,
    workers::{COLS, Workers, ZERO_COLS},
};
use super::{Tally, network::Agenda, random_rows, world::World};
use crate::{
    engine::{
        Limits, Time,
        hosted::{Layout, Rules},
    },
    math::{
        code::{self, Demand, Partition},
        matrix::Dtype,
        number::{HostedNumbers, Spec, Summary},
    },
};

/// The most rows in a share.
const SHARE_ROWS: usize = 12;

enum Happening {
    /// For the coordinator at this place, in that run of it.
    Arrival(usize, u64, Arrival),
    Act(fn(&mut Scenario<'_>)),
}

struct Scenario<'a> {
    rng: ChaCha8Rng,
    tally: &'a mut Tally,
    now: Time,
    agenda: Agenda<Happening>,
    workers: Workers,
    bits: u32,
    rules: Rules,
    db: Database,
    backup: Database,
    coordinators: Vec<Coordinator>,
    /// How often each coordinator has been restarted.
    runs: Vec<u64>,
    queries: BTreeMap<u64, Query>,
    /// Every worker and the database serve well, so every query must be answered.
    is_calm: bool,
    /// Nothing has gone wrong yet, either.
    is_faultless: bool,
    /// The rows that coordinators have read, and the names that workers have listed.
    cost: usize,
    /// The outcomes of work and queries, of which a failure prints the last.
    history: Vec<String>,
}

impl Drop for Scenario<'_> {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("{}", self.history[self.history.len().saturating_sub(60)..].join("\n"));
        }
    }
}

impl<'a> Scenario<'a> {
    /// A pool with `spares` more domains than the plan has, each with room for this many segments.
    fn new(mut rng: ChaCha8Rng, tally: &'a mut Tally, spares: usize, segments: usize) -> Self {
        let bits = *[8, 20].choose(&mut rng).unwrap();
        let a = Summary { rows: 1, cols: COLS, dtype: Dtype::I64, bits };
        let numbers = HostedNumbers::new(&Spec { bits: Some(bits), ..Spec::default() }, &a).unwrap();
        let transposable = rng.random_ratio(1, 3);
        let numbers = if transposable { numbers.transposable().unwrap() } else { numbers };
        let request = code::Request {
            transposable,
            s: rng.random_range(0..2),
            partition: Some(Partition { k: rng.random_range(1..3), m: 1, l: 1 }),
            demand: Some(Demand { bits: numbers.product_bits(), native: None }),
            ..code::Request::default()
        };
        let codes = code::plan(&request).unwrap().codes().unwrap();
        let mut workers =
            Workers::new(World::new(&mut rng, codes[0].workers() + spares), segments * codes.len());
        workers
            .machines
            .iter_mut()
            .for_each(|machine| machine.takes_stacks = transposable || rng.random_ratio(7, 8));
        let limits = Limits { share_bytes: (4 * COLS * SHARE_ROWS) as u64, memory: 1 << 30, tile_room: 0 };
        let rules = Rules { limits, replace_after: Duration::from_secs(20) };
        let db = Database {
            layout: Arc::new(Layout::new(codes, numbers, false).unwrap()),
            matrices: BTreeMap::new(),
            recipients: Default::default(),
            objects: Default::default(),
            first_segments: Default::default(),
            pins: Default::default(),
        };
        let count = rng.random_range(1..=2);
        let coordinators = (0..count).map(|_| Coordinator::new(rules, rng.random(), Time::ZERO)).collect();
        Self {
            rng,
            tally,
            now: Time::ZERO,
            agenda: Agenda::new(),
            workers,
            bits,
            rules,
            backup: db.clone(),
            db,
            coordinators,
            runs: vec![0; count],
            queries: BTreeMap::new(),
            is_calm: true,
            is_faultless: true,
            cost: 0,
            history: Vec::new(),
        }
    }

    /// Has this happen up to `most` times, at random moments of the next `span`.
    fn scatter(&mut self, most: usize, span: Duration, act: fn(&mut Scenario<'_>)) {
        for _ in 0..self.rng.random_range(most / 4..=most) {
            self.agenda.add(self.now + span.mul_f64(self.rng.random()), Happening::Act(act));
        }
    }

    fn run_for(&mut self, span: Duration) {
        let end = self.now + span;
        while self.advance(end) {}
        self.now = self.now.max(end);
    }

    /// Once faults stop, everything is ready in bounded time, with no one asking.
    #[track_caller]
    fn settle_within(&mut self, span: Duration) {
        let end = self.now + span;
        while !self.is_settled() {
            assert!(self.now < end, "the matrices did not become ready");
            self.run_for(Duration::from_secs(1));
        }
    }

    /// Does the next thing that is due by `end`, if there is one.
    fn advance(&mut self, end: Time) -> bool {
        enum Due {
            Agenda,
            Keeper(usize),
            Work(usize, u64),
            Query(u64),
        }
        let mut due = Vec::from_iter(self.agenda.next_time().map(|time| (time, Due::Agenda)));
        for (at, own) in self.coordinators.iter().enumerate() {
            let keeper_time = if own.is_woken { self.now } else { own.keeper.deadline() };
            due.extend((!own.is_reading).then_some((keeper_time, Due::Keeper(at))));
            due.extend(
                own.works
                    .iter()
                    .filter_map(|(&lease, held)| Some((held.work.deadline()?, Due::Work(at, lease)))),
            );
        }
        due.extend(self.queries.iter().map(|(&number, query)| (query.next_time(), Due::Query(number))));
        let Some((time, next)) =
            due.into_iter().min_by_key(|&(time, _)| time).filter(|&(time, _)| time <= end)
        else {
            return false;
        };
        // No two things happen at one moment, as with a real clock.
        self.now = time.max(self.now + Duration::from_micros(1));
        match next {
            Due::Agenda => match self.agenda.take_due(self.now).unwrap() {
                Happening::Arrival(at, run, arrival) if run == self.runs[at] => {
                    self.take_arrival(at, arrival)
                }
                Happening::Arrival(..) => {}
                Happening::Act(act) => {
                    act(self);
                    self.coordinators.iter_mut().for_each(|own| own.is_woken = true);
                }
            },
            Due::Keeper(at) => self.step_keeper(at, Vec::new()),
            Due::Work(at, lease) => self.step_work(at, lease, None),
            Due::Query(number) => self.step_query(number),
        }
        self.now += Duration::from_micros(1);
        (0..self.coordinators.len()).for_each(|at| self.fill_slots(at));
        self.now < end
    }

    fn any_matrix(&mut self) -> Option<String> {
        Vec::from_iter(self.db.matrices.keys()).choose(&mut self.rng).map(|&id| id.clone())
    }

    fn any_replica(&mut self) -> usize {
        *self.workers.registered().choose(&mut self.rng).unwrap()
    }

    fn host(&mut self, rows: usize) -> String {
        let (id, owner) = (
            format!("hst_{:016x}", self.rng.random::<u64>()),
            format!("owner{}", self.rng.random_range(0..3)),
        );
        self.db.matrices.insert(id.clone(), Row { owner, ..Row::default() });
        self.write(&id, 0, rows);
        id
    }

    /// Accepts these rows, if the engine says that the matrix can answer with them.
    fn write(&mut self, id: &str, first: usize, count: usize) {
        let (row, limits) = (self.db.matrices.get_mut(id).unwrap(), self.rules.limits);
        if self.db.layout.memory_to_host(row.rows_accepted().max(first + count), (count, 0), limits, u64::MAX)
            > limits.memory
        {
            return self.tally.count("writes refused for memory");
        }
        let mut rows = random_rows(&mut self.rng, count, COLS, self.bits);
        rows.iter_mut().for_each(|row| row[..ZERO_COLS].fill(0));
        row.pending.push_back(Pending::Write(first, rows));
        self.coordinators.choose_mut(&mut self.rng).unwrap().keeper.touch(id);
    }

    /// Accepts the removal of up to three of the matrix's rows.
    fn remove_any(&mut self, id: &str) {
        let row = self.db.matrices.get_mut(id).unwrap();
        let rows = BTreeSet::from_iter((0..3).map(|_| self.rng.random_range(0..row.rows_accepted().max(1))));
        row.pending.push_back(Pending::Remove(rows.into_iter().collect()));
        self.coordinators.choose_mut(&mut self.rng).unwrap().keeper.touch(id);
    }
}
