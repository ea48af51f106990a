//! Several clients' jobs on one coordinator, through a storm of faults and the calm after it.
//!
//! Every product must be right, no domain may get a second point, no honest domain may be
//! quarantined, clients must take turns, and every accepted job must succeed.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use chacha20::ChaCha8Rng;
use rand::{RngExt, seq::IndexedRandom};

use super::{
    Tally,
    backlog::Backlog,
    network::{Agenda, Running},
    product, random_rows, simulate, to_matrix,
    world::{self, Behaviour, World},
};
use crate::{
    engine::{
        self, Accepted, Failure, Halt, Limits, Product, Schedule, Standings, Task, TiledOperands, Tiling,
        Time,
        queue::{self, Next, Queue},
    },
    math::{
        code::{self, Partition, PlanError, ShareRequest, Side},
        matrix::{Dtype, Matrix},
        number::{Arithmetic, Spec, Summary},
    },
};

const CLIENTS: usize = 4;
const STORM: Duration = Duration::from_secs(120);
/// By then every job has had ample time.
const END: Duration = Duration::from_secs(7 * 24 * 3600);

#[test]
fn every_accepted_job_gets_its_product_fairly_and_privately() {
    let expected = [
        "liars named",
        "fresh maskings",
        "new plans",
        "parked",
        "refused",
        "maskings told apart",
        "accepted plans kept",
        "left sides reused",
        "answers decoded on arrival",
    ];
    simulate(|rng, tally| Scenario::new(rng, tally).run(), "right products", 3000, &expected);
}

enum Happening {
    Submit { owner: usize },
    Become { replica: usize, behaviour: Behaviour },
    Probe { replica: usize },
    ClearQuarantines,
}

struct Job {
    owner: String,
    /// It is planned for large operands, and runs that plan on small ones.
    task: Task,
    bits: u32,
    accepted: Accepted,
    state: State,
    /// The memory that it has reserved, while it has a slot.
    permit: Option<u64>,
    /// For a small job whose owner had no other: how many others have started since it could have.
    passed_by: Option<usize>,
}

enum State {
    Queued,
    Parked(Standings),
    Ready(Standings),
    Running { running: Box<Running>, expected: Matrix, is_watched: bool },
}

struct Scenario<'a> {
    rng: ChaCha8Rng,
    tally: &'a mut Tally,
    now: Time,
    agenda: Agenda<Happening>,
    world: World,
    /// The domains that will answer once the storm is over.
    working: usize,
    slots: usize,
    limits: Limits,
    /// In a tight budget, it fits under some plans and not under others.
    largest_size: usize,
    backlog: Backlog,
    queue: Queue,
    jobs: BTreeMap<String, Job>,
    submitted: usize,
}

impl<'a> Scenario<'a> {
    fn new(mut rng: ChaCha8Rng, tally: &'a mut Tally) -> Self {
        let domains = rng.random_range(3..=9);
        let world = World::new(&mut rng, domains);
        let slots = rng.random_range(1..=8);
        // A plan that fits a tight budget may need every domain, so then all of them come back.
        let is_tight = rng.random();
        let memory = if is_tight { rng.random_range(60 << 20..240 << 20) } else { 16 << 30 };
        let working = if is_tight { domains } else { rng.random_range(3..=domains) };
        // A job's operands and product take 24 bytes for each entry of one.
        let largest_size = ((memory as f64 / 24.0 * rng.random_range(0.7..0.9)).sqrt() as usize).min(3000);
        let mut this = Self {
            rng,
            tally,
            now: Time::ZERO,
            agenda: Agenda::new(),
            world,
            working,
            slots,
            limits: Limits { share_bytes: 256 << 20, memory, tile_room: 1 << 30 },
            largest_size,
            backlog: Backlog::default(),
            queue: Queue::new(slots, memory),
            jobs: BTreeMap::new(),
            submitted: 0,
        };
        this.plan_faults();
        this.plan_submissions();
        this
    }

    fn plan_faults(&mut self) {
        let Self { rng, agenda, world, .. } = self;
        let replicas = world.replicas.len();
        for _ in 0..rng.random_range(0..6 * replicas) {
            let happening =
                Happening::Become { replica: rng.random_range(0..replicas), behaviour: Behaviour::any(rng) };
            agenda.add(STORM.mul_f64(rng.random()), happening);
        }
        let outage = rng.random::<bool>().then(|| STORM.mul_f64(rng.random()));
        for (replica, time) in (0..replicas).filter_map(|replica| Some((replica, outage?))) {
            agenda.add(time, Happening::Become { replica, behaviour: Behaviour::Dead });
        }
        // Afterwards a working domain has one replica that answers, perhaps slowly, among any others.
        for domain in 0..world.domains.len() {
            let own = world.replicas_of(domain);
            let answering = own.choose(rng).copied().filter(|_| domain < self.working);
            for replica in own {
                let behaviour = match answering {
                    Some(one) if one == replica && rng.random_ratio(1, 4) => Behaviour::slow(rng),
                    Some(one) if one == replica || rng.random() => Behaviour::Honest,
                    _ => Behaviour::broken(rng),
                };
                agenda.add(STORM, Happening::Become { replica, behaviour });
            }
        }
        // A lie may be on its way, or wait among answers that do not suffice yet, for a long time.
        (0..14).for_each(|doubling| _ = agenda.add(STORM / 2 * (1 << doubling), Happening::ClearQuarantines));
    }

    /// One client sends bursts, and the others a job now and then.
    fn plan_submissions(&mut self) {
        for _ in 0..3 {
            let time = STORM.mul_f64(self.rng.random());
            (0..self.rng.random_range(0..40))
                .for_each(|_| _ = self.agenda.add(time, Happening::Submit { owner: 0 }));
        }
        for _ in 0..20 {
            let time = STORM.mul_f64(self.rng.random_range(0.0..1.2));
            self.agenda.add(time, Happening::Submit { owner: self.rng.random_range(1..CLIENTS) });
        }
    }

    fn run(mut self) {
        while let Some((time, job)) = self.next() {
            assert!(time < END || self.jobs.is_empty(), "jobs never ended although enough domains work");
            self.now = time.max(self.now);
            match job {
                Some(id) => self.step(&id),
                None => self.happen(),
            }
            self.fill_slots();
        }
        assert!(self.jobs.is_empty(), "jobs wait for nothing");
        if self.world.has_a_masking_seen_by(3) {
            self.tally.count("maskings told apart");
        }
    }

    /// The next moment at which something is due, and the job, if it is a job's.
    fn next(&self) -> Option<(Time, Option<String>)> {
        let of_jobs = self.jobs.iter().filter_map(|(id, job)| match &job.state {
            State::Running { running, .. } => Some((running.next_time()?, Some(id))),
            _ => None,
        });
        let (time, job) = of_jobs.chain(self.agenda.next_time().map(|time| (time, None))).min()?;
        Some((time, job.cloned()))
    }

    fn happen(&mut self) {
        match self.agenda.take_due(self.now).unwrap() {
            Happening::Submit { owner } => return self.submit(format!("client{owner}")),
            Happening::Become { replica, behaviour } => {
                self.world.replicas[replica].behaviour = behaviour;
                let delay = Duration::from_millis(self.rng.random_range(0..5000));
                self.agenda.add(self.now + delay, Happening::Probe { replica });
                return;
            }
            Happening::Probe { replica } => {
                let replica = &mut self.world.replicas[replica];
                if std::mem::replace(&mut replica.is_up, replica.behaviour != Behaviour::Dead)
                    == replica.is_up
                {
                    return;
                }
            }
            Happening::ClearQuarantines => {
                self.world.domains.iter_mut().for_each(|domain| domain.is_quarantined = false);
            }
        }
        for id in Vec::from_iter(self.jobs.keys().cloned()) {
            match self.jobs[&id].state {
                State::Parked(_) => self.try_to_run(&id),
                State::Running { .. } => self.step(&id),
                State::Queued | State::Ready(_) => {}
            }
        }
    }

    fn submit(&mut self, owner: String) {
        let rng = &mut self.rng;
        let size = *[4, 4, 1400, self.largest_size].choose(rng).unwrap();
        let bits = *[8, 20].choose(rng).unwrap();
        let partition = rng.random_ratio(1, 4).then(|| Partition { k: 1, m: rng.random_range(1..4), l: 1 });
        let t = *[1, 1, 1, 2].choose(rng).unwrap();
        let request = code::Request { t, s: rng.random_range(0..2), partition, ..code::Request::default() };
        let operand = Summary { rows: size, cols: size, dtype: Dtype::I64, bits };
        let arithmetic =
            Arithmetic::new(&Spec { bits: Some(bits), ..Spec::default() }, &operand, &operand).unwrap();
        let task = Task::new(arithmetic, request, self.limits);

        let registered = self.world.domains.len();
        let schedule = match task.schedule(self.world.usable().count(), registered) {
            Ok(schedule) => schedule,
            Err(error) => {
                assert!(matches!(error, PlanError::PoolTooSmall { .. }), "{error}");
                return self.tally.count("refused");
            }
        };
        assert!(
            schedule.plan.workers <= registered,
            "a plan was made in full for a pool that cannot serve it"
        );
        let smallest = task.schedule(0, usize::MAX).unwrap().plan;
        if schedule.memory > self.limits.memory || smallest.recovery_threshold > self.working {
            return;
        }
        self.submitted += 1;
        let id = format!("job{:04}", self.submitted);
        self.backlog.insert(id.clone(), owner.clone(), schedule.memory, self.now);
        self.queue.look_again();
        let is_newcomer =
            queue::counted(schedule.memory) == 0 && self.jobs.values().all(|job| job.owner != owner);
        let job = Job {
            owner,
            task,
            bits,
            accepted: Accepted { workers: schedule.plan.workers, partition: Some(schedule.plan.partition) },
            state: State::Queued,
            permit: None,
            passed_by: is_newcomer.then_some(0),
        };
        self.jobs.insert(id, job);
    }

    fn fill_slots(&mut self) {
        loop {
            let reserved: u64 = self.jobs.values().filter_map(|job| job.permit).sum();
            let free = self.limits.memory.checked_sub(reserved).expect("the budget is overrun");
            match self.queue.next(self.now, free) {
                None => return,
                Some(Next::Resume { job, memory }) => self.grant(&job, memory),
                Some(Next::Claim(limits)) => match self.backlog.claim(&limits, self.now) {
                    Some(job) => {
                        self.queue.start(job.id.clone(), job.owner, queue::counted(job.memory));
                        self.grant(&job.id, queue::counted(job.memory));
                    }
                    None => self.queue.found_nothing(limits),
                },
            }
        }
    }

    fn grant(&mut self, id: &str, memory: u64) {
        let job = self.jobs.get_mut(id).unwrap();
        (job.permit, job.passed_by) = (Some(memory), None);
        let owner = job.owner.clone();
        let running =
            Vec::from_iter(self.jobs.values().filter(|job| job.permit.is_some()).map(|job| &job.owner));
        let own = running.iter().filter(|&&other| *other == owner).count();
        assert!(
            running.len() <= self.slots && own <= (self.slots * 3 / 4).max(1),
            "one client has too many slots"
        );
        for passed_by in self.jobs.values_mut().filter_map(|job| job.passed_by.as_mut()) {
            *passed_by += 1;
            assert!(*passed_by <= CLIENTS * CLIENTS + self.slots, "a client waited for another's backlog");
        }
        self.try_to_run(id);
    }

    /// What a job does before each plan: park, wait for its turn, or run.
    fn try_to_run(&mut self, id: &str) {
        let job = self.jobs.get_mut(id).unwrap();
        let standings = match std::mem::replace(&mut job.state, State::Queued) {
            State::Queued => Standings::default(),
            State::Parked(standings) | State::Ready(standings) => standings,
            State::Running { running, .. } => running.product.into_standings(),
        };
        let dependable =
            self.world.usable().filter(|(_, domain)| standings.is_dependable(&domain.name)).count();
        let schedule = job.task.reschedule(dependable, job.accepted).expect("an accepted job has a plan");
        assert!(schedule.memory <= self.limits.memory, "an accepted job became too large");
        if job.task.schedule(dependable, usize::MAX).is_ok_and(|fresh| fresh.memory > self.limits.memory) {
            self.tally.count("accepted plans kept");
        }
        if !engine::can_serve(&schedule.plan.codes().unwrap()[0], self.world.usable().count()) {
            (job.permit, job.state) = (None, State::Parked(standings));
            self.queue.park(id);
            self.tally.count("parked");
        } else if job.permit.is_some_and(|held| held >= queue::counted(schedule.memory)) {
            job.state = start(&mut self.rng, &schedule, job.bits, standings, self.now);
            self.step(id);
        } else {
            (job.permit, job.state) = (None, State::Ready(standings));
            self.queue.make_ready(id, schedule.memory, self.now);
        }
    }

    fn step(&mut self, id: &str) {
        let Self { world, rng, tally, now, .. } = self;
        let State::Running { running, expected, is_watched } = &mut self.jobs.get_mut(id).unwrap().state
        else {
            return;
        };
        let events = running.take_due(*now, world);
        let actions = running.product.step(*now, world, events);
        let mut paths = Vec::new();
        let outcome = running.perform(actions, *now, (world, rng, tally), &mut |world, rng, _, request| {
            let (p, replica) = (request.prime(), *request.replica());
            let [left, right] = [Side::Left, Side::Right].map(|side| world::side_of(request, side));
            if *is_watched {
                world.watch(replica, p, &Vec::from_iter(right.iter().map(|row| row[0])));
                world.watch(replica, p, &left[0]);
            }
            paths.extend(request.reused_left().map(|_| "left sides reused"));
            paths.extend(request.decodes_on_arrival().then_some("answers decoded on arrival"));
            let (delay, reply) = world.reply(rng, replica, p, world::answer(p, &left, &right))?;
            Some((delay, if request.decodes_on_arrival() { decode(rng, request, reply) } else { reply }))
        });
        paths.into_iter().for_each(|path| tally.count(path));
        match outcome {
            None => {}
            Some(Ok(product)) => {
                assert!(product == *expected, "a wrong product");
                tally.count("right products");
                self.jobs.remove(id);
                self.queue.end(id);
            }
            Some(Err(Halt::TooFewDomains)) => {
                tally.count("new plans");
                self.try_to_run(id);
            }
            Some(Err(Halt::Number(error))) => panic!("{error}"),
        }
    }
}

/// Gives an answer's digest. A reply that fails may have brought a wrong row first.
fn decode(
    rng: &mut ChaCha8Rng,
    request: &ShareRequest<usize>,
    reply: Result<Vec<u32>, Failure>,
) -> Result<Vec<u32>, Failure> {
    let shape = request.shape();
    if reply.is_err() && rng.random_ratio(1, 3) {
        request.decode(0..1, &vec![1; shape.cols]).unwrap();
    }
    Ok(request.decode(0..shape.rows, &reply?).unwrap())
}

/// Starts the plan on small operands. For the watch, each block of A starts with a row of zeros, and
/// each block of B with a column.
fn start(rng: &mut ChaCha8Rng, schedule: &Schedule, bits: u32, standings: Standings, now: Time) -> State {
    let Schedule { plan, retries, .. } = schedule;
    let Partition { k, m, l } = plan.partition;
    let tiles_across = *[1, 1, 3].choose(rng).unwrap();
    let mut a = random_rows(rng, 4 * k - 1, 4 * m, bits);
    let mut b = random_rows(rng, 4 * m, 2 * l * tiles_across, bits);
    a.iter_mut().step_by(2).for_each(|row| row.fill(0));
    b.iter_mut().flat_map(|row| row.iter_mut().step_by(2)).for_each(|entry| *entry = 0);
    let expected = product(&a, &b);

    let (a, b) = (to_matrix(&a), to_matrix(&b));
    let spec = Spec { bits: Some(bits), ..Spec::default() };
    let arithmetic = Arithmetic::new(&spec, &Summary::of(&a), &Summary::of(&b)).unwrap();
    let mut tiling = Tiling::uncut(arithmetic.shape());
    tiling.depth = 2;
    if rng.random_ratio(1, 4) {
        tiling.tile.rows = 2 * k;
    }
    tiling.tile.cols = 2 * l;
    tiling.reuses_left = rng.random_ratio(3, 4);
    tiling.decodes_on_arrival = rng.random();
    let operands = arithmetic.prepare(a, Some(b), false).unwrap();
    let source = TiledOperands { operands, codes: plan.codes().unwrap(), tiling };
    let running = Box::new(Running::new(Product::new(Arc::new(source), *retries, standings, now)));
    State::Running { running, expected, is_watched: plan.t == 1 }
}
