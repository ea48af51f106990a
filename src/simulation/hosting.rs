//! One hosted matrix through a storm: rows are written and queried while coordinators die or stall,
//! workers are wiped, moved and made to lie, and the database is restored from a backup.
//!
//! Every answer must be right for one whole version. No worker or domain may get a second point of
//! a masking, and no masks may cover two contents. Afterwards every accepted row must be in effect.

use std::{
    collections::{HashMap, VecDeque},
    sync::Arc,
    time::Duration,
};

use chacha20::ChaCha8Rng;
use rand::{RngExt, seq::IndexedRandom};

use super::{
    Rows, Tally,
    holders::{COLS, Holders, QueryPool, ZERO_COLS},
    network::{Agenda, Running},
    product, random_rows, simulate, to_matrix,
    world::{Behaviour, World},
};
use crate::{
    engine::{
        Failure, Limits, Product, Retries, Standings, Time,
        hosted::{
            DomainState, Draft, Due, HostedQuery, Placement, QueryTiling, Rewrite, Segment, SegmentId,
            SegmentInfo, SegmentSketch, Situation, Sizing, Span, Taint, Upkeep, Version,
        },
    },
    math::{
        code::{self, Code, Demand, Partition},
        matrix::{Dtype, Matrix},
        number::{Hosting, Spec, Summary},
    },
};

const STORM: Duration = Duration::from_secs(100);
/// Longer than any backoff that the storm can build up.
const END: Duration = Duration::from_secs(4 * 3600);
const SIZING: Sizing = Sizing { most_rows: 12, least_rows: 4, replicas: 2, working_bytes_per_row: 0 };

#[test]
fn a_hosted_matrix_keeps_its_rows_and_its_secrets() {
    let expected = [
        "change",
        "repair",
        "merge",
        "refresh",
        "liars named",
        "moved workers refused",
        "restores",
        "stale commits refused",
    ];
    simulate(|rng, tally| Scenario::new(rng, tally).run(), "right answers", 600, &expected);
}

#[derive(Clone, Copy)]
enum Happening {
    Write,
    Query,
    /// The coordinators look for work, and each piece of it moves on by one share.
    Tick,
    Survey,
    Misbehave,
    Wipe,
    Move,
    Crash,
    /// The lease runs out while its holder goes on.
    Stall,
    BackUp,
    Restore,
    Calm,
}

#[derive(Clone, Default)]
struct Database {
    version: Option<Version>,
    /// The rows of that version.
    in_effect: Rows,
    /// The first row and the rows of each change.
    pending: VecDeque<(usize, Rows)>,
    lease: Option<u64>,
    drafts: Vec<SegmentId>,
    recipients: HashMap<(u64, usize), usize>,
    /// Each segment's two objects, which a backup holds too.
    objects: HashMap<SegmentId, [Matrix; 2]>,
}

/// Work under a lease.
struct Work {
    due: Due,
    lease: u64,
    began: Time,
    placement: Placement,
    to_send: VecDeque<(SegmentId, Arc<Segment>, usize)>,
    /// The points that have taken every share so far.
    points: Vec<usize>,
    /// `None` for a repair.
    next_version: Option<Version>,
}

struct Scenario<'a> {
    rng: ChaCha8Rng,
    tally: &'a mut Tally,
    now: Time,
    agenda: Agenda<Happening>,
    world: World,
    holders: Holders,
    bits: u32,
    numbers: Hosting,
    codes: Vec<Arc<Code>>,
    db: Database,
    backup: Database,
    upkeep: Upkeep,
    works: Vec<Work>,
    queries: Vec<(Running, Version, Matrix)>,
}

impl<'a> Scenario<'a> {
    fn new(mut rng: ChaCha8Rng, tally: &'a mut Tally) -> Self {
        let bits = *[8, 20].choose(&mut rng).unwrap();
        let a = Summary { rows: 1, cols: COLS, dtype: Dtype::I64, bits };
        let numbers = Hosting::new(&Spec { bits: Some(bits), ..Spec::default() }, &a).unwrap();
        let request = code::Request {
            s: rng.random_range(0..2),
            partition: Some(Partition { k: rng.random_range(1..3), m: 1, l: 1 }),
            demand: Some(Demand { bits: numbers.product_bits(), native: None }),
            ..code::Request::default()
        };
        let codes = code::plan(&request).unwrap().codes().unwrap();
        let domains = codes[0].workers() + rng.random_range(0..3);
        let world = World::new(&mut rng, domains);

        use Happening::*;
        let mut agenda = Agenda::new();
        let counts = [
            (Write, 30),
            (Query, 80),
            (Survey, 60),
            (Misbehave, 16),
            (Wipe, 6),
            (Move, 4),
            (Crash, 6),
            (Stall, 6),
            (BackUp, 4),
            (Restore, 2),
        ];
        for (happening, most) in counts {
            (0..rng.random_range(0..=most))
                .for_each(|_| _ = agenda.add(STORM.mul_f64(rng.random()), happening));
        }
        for (time, happening) in
            [(Time::ZERO, Write), (Time::ZERO, BackUp), (Time::ZERO, Tick), (STORM, Calm), (2 * STORM, Calm)]
        {
            agenda.add(time, happening);
        }
        Self {
            holders: Holders::new(&world),
            rng,
            tally,
            now: Time::ZERO,
            agenda,
            world,
            bits,
            numbers,
            codes,
            db: Database::default(),
            backup: Database::default(),
            upkeep: Upkeep::default(),
            works: Vec::new(),
            queries: Vec::new(),
        }
    }

    fn run(mut self) {
        while self.now < 2 * STORM || !self.is_settled() {
            assert!(self.now < END, "the matrix never became whole again");
            self.advance();
        }
        self.holders.sweep(&self.needed());
        assert!(self.holders.hold_only(&self.needed()), "unneeded shares stayed");
        let answered = self.tally.get("right answers");
        self.query();
        while !self.queries.is_empty() {
            self.advance();
        }
        assert_eq!(self.tally.get("right answers"), answered + 1, "a whole matrix gave no answer");
    }

    fn is_settled(&self) -> bool {
        let holdings = self.holders.holdings(&self.world, &self.codes, &self.upkeep, self.now);
        let is_whole = |version| {
            (0..self.codes[0].workers()).all(|point| holdings.state(version, point) == DomainState::Held)
        };
        self.db.pending.is_empty()
            && self.works.is_empty()
            && self.queries.is_empty()
            && self.db.version.as_ref().is_some_and(is_whole)
    }

    fn advance(&mut self) {
        let queries = self
            .queries
            .iter()
            .enumerate()
            .filter_map(|(place, (running, ..))| Some((running.next_time()?, Some(place))));
        let (time, query) = queries.chain(self.agenda.next_time().map(|time| (time, None))).min().unwrap();
        self.now = time.max(self.now);
        match query {
            Some(place) => self.step_query(place),
            None => {
                let happening = self.agenda.take_due(self.now).unwrap();
                self.happen(happening);
            }
        }
    }

    fn happen(&mut self, happening: Happening) {
        let replica = self.rng.random_range(0..self.world.replicas.len());
        match happening {
            Happening::Write => self.write(),
            Happening::Query => self.query(),
            Happening::Tick => self.tick(),
            Happening::Survey => {
                self.holders.survey(&mut self.world, self.now);
                self.holders.sweep(&self.needed());
            }
            Happening::Misbehave => self.world.replicas[replica].behaviour = Behaviour::any(&mut self.rng),
            Happening::Wipe => self.holders.wipe(replica),
            Happening::Move => {
                // Two workers change places, so that each domain keeps one.
                let other = self.rng.random_range(0..self.world.replicas.len());
                self.holders.swap_domains(&mut self.world, [replica, other], self.now);
            }
            Happening::Crash => {
                self.works.clear();
                self.upkeep = Upkeep::default();
                self.db.lease = None;
            }
            Happening::Stall => self.db.lease = None,
            Happening::BackUp => self.backup = Database { lease: None, ..self.db.clone() },
            Happening::Restore => {
                self.works.clear();
                self.db = self.backup.clone();
                self.holders.excuse_the_forgotten(|placement, replica| {
                    !self.db.recipients.contains_key(&(placement, replica))
                });
                self.tally.count("restores");
            }
            Happening::Calm => {
                self.world.replicas.iter_mut().for_each(|replica| replica.behaviour = Behaviour::Honest);
                self.world.domains.iter_mut().for_each(|domain| domain.is_quarantined = false);
            }
        }
    }

    fn needed(&self) -> Vec<SegmentId> {
        let in_effect =
            self.db.version.iter().flat_map(|version| &version.segments).map(|segment| segment.id);
        in_effect.chain(self.db.drafts.iter().copied()).collect()
    }

    fn write(&mut self) {
        let ends = self.db.pending.iter().map(|(first, rows)| first + rows.len());
        let height = ends.fold(self.db.in_effect.len(), usize::max);
        let first = if self.rng.random() { height } else { self.rng.random_range(0..=height) };
        let count = self.rng.random_range(1..8);
        let mut rows = random_rows(&mut self.rng, count, COLS, self.bits);
        rows.iter_mut().for_each(|row| row[..ZERO_COLS].fill(0));
        self.db.pending.push_back((first, rows));
    }

    fn tick(&mut self) {
        let is_calm = self.now > STORM;
        if is_calm {
            self.holders.survey(&mut self.world, self.now);
        }
        if self.db.lease.is_none() {
            self.start_work();
        }
        let pause = match self.works.is_empty() {
            true if is_calm => self.now / 8,
            true => Duration::from_millis(500),
            false => Duration::from_millis(40),
        };
        self.agenda.add(self.now + pause, Happening::Tick);
        for mut work in std::mem::take(&mut self.works) {
            match work.to_send.pop_front() {
                Some((id, segment, point)) => {
                    self.send(&mut work, id, &segment, point);
                    self.works.push(work);
                }
                None => self.finish(work),
            }
        }
    }

    fn start_work(&mut self) {
        let holdings = self.holders.holdings(&self.world, &self.codes, &self.upkeep, self.now);
        let version = self.db.version.as_ref();
        version.inspect(|version| self.upkeep.taints.note(&holdings, &version.placement));
        let situation = Situation {
            holdings: &holdings,
            version,
            sizing: SIZING,
            has_pending_changes: !self.db.pending.is_empty(),
            has_pending_refresh: false,
            has_old_key: false,
            replace_after: Duration::from_secs(20),
        };
        let Some(due) = self.upkeep.due(self.now, &situation) else { return };
        let placement = match version {
            Some(version) if due != Due::Refresh => version.placement.clone(),
            _ => holdings.place(version.map(|version| &version.placement)).unwrap(),
        };
        let points = holdings.open_points(&placement);
        let heights = version.map(Version::heights).unwrap_or_default();
        let mut work = Work {
            due,
            lease: self.rng.random(),
            began: self.now,
            placement,
            to_send: VecDeque::new(),
            points,
            next_version: None,
        };
        let rewrite = match due {
            Due::Change => self
                .db
                .pending
                .front()
                .and_then(|(first, rows)| Rewrite::write(&heights, *first..first + rows.len(), SIZING)),
            Due::Merge => Rewrite::merge(&heights, SIZING),
            Due::Refresh => Some(Rewrite::refresh(&heights, SIZING)),
            Due::Repair => {
                for (info, points) in self.upkeep.repairs(self.now, &holdings, version.unwrap()) {
                    let segment = Arc::new(self.open(info.id, &work.placement));
                    work.to_send.extend(points.into_iter().map(|point| (info.id, segment.clone(), point)));
                }
                None
            }
        };
        self.db.drafts.clear();
        if let Some(rewrite) = rewrite {
            self.draft(&rewrite, &mut work);
        }
        self.db.lease = Some(work.lease);
        self.works.push(work);
    }

    fn open(&self, id: SegmentId, placement: &Placement) -> Segment {
        Segment::open(self.db.objects[&id][0].clone(), id, placement).unwrap()
    }

    fn draft(&mut self, rewrite: &Rewrite, work: &mut Work) {
        let primes = Vec::from_iter(self.codes.iter().map(|code| code.prime()));
        let mut placed = Vec::new();
        for (spans, height) in rewrite.segments.iter().zip(rewrite.heights()) {
            let id = work.placement.new_segment();
            let mut draft = Draft::new(id, &work.placement, &self.codes, (height, COLS), false);
            let mut row = 0;
            for span in spans {
                match span.clone() {
                    Span::Kept { segment, rows } => {
                        let old = self.db.version.as_ref().unwrap();
                        draft.copy_rows(row, &self.open(old.segments[segment].id, &old.placement), rows);
                    }
                    Span::Given(rows) => {
                        let out = &mut draft.residues_mut(row..row + rows.len());
                        self.numbers.encode_rows(
                            &to_matrix(&self.db.pending[0].1),
                            false,
                            rows,
                            &primes,
                            false,
                            out,
                        );
                    }
                }
                row += span.len();
            }
            let object = draft.finish();
            let segment = Arc::new(Segment::open(object.clone(), id, &work.placement).unwrap());
            let sketch = segment.draw_sketch();
            placed.push(SegmentInfo {
                id,
                rows: height,
                stored_rows: object.rows(),
                sketch_words: sketch.cols(),
                storage_key: String::new(),
            });
            self.db.objects.insert(id, [object, sketch]);
            self.db.drafts.push(id);
            work.to_send.extend(work.points.iter().map(|&point| (id, segment.clone(), point)));
        }
        let mut segments =
            self.db.version.as_ref().map(|version| version.segments.clone()).unwrap_or_default();
        segments.splice(rewrite.replaced.clone(), placed);
        work.next_version = Some(Version { placement: work.placement.clone(), segments });
    }

    fn send(&mut self, work: &mut Work, id: SegmentId, segment: &Segment, point: usize) {
        let holdings = self.holders.holdings(&self.world, &self.codes, &self.upkeep, self.now);
        let mut is_taken = true;
        for prime in 0..self.codes.len() {
            let mut assigner =
                segment.assigner(prime, |point| holdings.by_load(&work.placement, point, &[(id, 1)]));
            let assignment = assigner.assign(point).unwrap();
            is_taken &= (0..assignment.replicas().len()).any(|place| {
                let request = assignment.request(place, 0..assignment.shape().rows);
                let replica = *request.replica();
                let Some(inventory) = self.holders.list(&mut self.world, replica, self.now) else {
                    return false;
                };
                let domain = self.world.replicas[replica].domain;
                let has_moved = |other| {
                    self.db.recipients.get(&(id.placement, other)).is_some_and(|&then| then != domain)
                };
                if inventory.has_anothers_share(id.placement, Some(point))
                    || self.world.replicas_of(domain).into_iter().any(has_moved)
                {
                    let domain = assignment.domain().to_string();
                    self.upkeep.taints.insert(Taint { placement: id.placement, domain });
                    self.tally.count("moved workers refused");
                    return false;
                }
                self.db.recipients.insert((id.placement, replica), domain);
                self.holders.keep(&mut self.world, id, prime, &request)
            });
        }
        if !is_taken || work.due == Due::Repair && work.to_send.iter().all(|other| other.2 != point) {
            self.upkeep.count_against(&work.placement.domains[point], self.now, self.now);
        }
        if !is_taken {
            work.points.retain(|&other| other != point);
            work.to_send.retain(|other| other.2 != point);
        }
    }

    fn finish(&mut self, work: Work) {
        if self.db.lease != Some(work.lease) {
            return self.tally.count("stale commits refused");
        }
        self.db.lease = None;
        self.db.drafts.clear();
        let succeeded = self.codes[0].decodes(&work.points);
        self.upkeep.record(work.due, succeeded, work.began, self.now);
        if !succeeded {
            return;
        }
        self.tally.count(work.due.name());
        self.db.version = work.next_version.or(self.db.version.take());
        if work.due == Due::Change {
            let (first, rows) = self.db.pending.pop_front().unwrap();
            let end = self.db.in_effect.len().min(first + rows.len());
            self.db.in_effect.splice(first..end, rows);
        }
    }

    fn query(&mut self) {
        let Some(version) = self.db.version.clone() else { return };
        let mut b = random_rows(&mut self.rng, COLS, 2, self.bits);
        b.iter_mut().for_each(|row| row[0] = 0);
        let primes = Vec::from_iter(self.codes.iter().map(|code| code.prime()));
        let query = Arc::new(self.numbers.query(to_matrix(&b), false, &primes, false).unwrap());
        let open = |info: &SegmentInfo| {
            SegmentSketch::open(&self.db.objects[&info.id][1], info, &version.placement, &self.codes, COLS)
        };
        let sketches = version.segments.iter().map(|info| Arc::new(open(info).unwrap())).collect();
        let tiling = QueryTiling::new(
            &version,
            &self.codes,
            COLS,
            2,
            Limits { share_bytes: 1 << 20, memory: 1 << 30, kept_bytes: 0 },
        );
        let source = HostedQuery::new(query, &version, &self.codes, sketches, tiling);
        let running =
            Running::new(Product::new(Arc::new(source), Retries::None, Standings::default(), self.now));
        self.queries.push((running, version, product(&self.db.in_effect, &b)));
        self.step_query(self.queries.len() - 1);
    }

    fn step_query(&mut self, place: usize) {
        let Self { world, holders, rng, tally, now, .. } = self;
        let (running, version, expected) = &mut self.queries[place];
        let events = running.take_due(*now, world);
        let holdings = holders.holdings(world, &self.codes, &self.upkeep, *now);
        let actions = running.product.step(*now, &QueryPool { world, holdings, version }, events);
        let outcome =
            running.perform(actions, *now, (world, rng, tally), &mut |world, rng, tile, request| {
                // A worker that has moved is a new replica, and the link refuses to call the old one.
                let domain = &world.domains[world.replicas[*request.replica()].domain].name;
                if **domain != version.placement.domains[request.point()] {
                    return Some((Duration::ZERO, Err(Failure::NoAnswer("it has left the pool".into()))));
                }
                holders.answer(world, rng, version.segments[tile.segment.unwrap()].id, tile.prime, request)
            });
        match outcome {
            None => return,
            Some(Ok(answer)) => {
                assert!(answer == *expected, "a wrong answer");
                tally.count("right answers");
            }
            Some(Err(_)) => tally.count("queries refused"),
        }
        self.queries.remove(place);
    }
}
