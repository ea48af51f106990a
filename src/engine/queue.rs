//! Which job gets a coordinator's next free slot. Each lane of hosting work has such a queue too.
//!
//! Jobs wait in the database until they are claimed. A claimed job that must wait for domains is
//! parked: it gives up its slot and its memory, and takes its turn again under the same limits.

use std::{
    collections::{BTreeMap, HashMap},
    time::Duration,
};

use super::Time;

/// Work that needs no more memory than this reserves none, so that small requests and jobs go on
/// while the budget is in use. Their number is bounded instead.
pub(crate) const UNCOUNTED_BYTES: u64 = 1 << 20;
/// How long smaller jobs may pass one that does not fit in the free memory.
pub(crate) const PASSING: Duration = Duration::from_secs(60);
/// Parked jobs hold no slot, but only this many to a slot are kept in hand.
const HELD_PER_SLOT: usize = 16;

/// Which of the jobs in the database may be claimed.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct ClaimLimits {
    /// The memory that is free for a job.
    pub memory: u64,
    /// The memory that would be free if the running jobs ended. A job that fits this, and has
    /// waited for [`PASSING`], is passed only by uncounted ones.
    pub budget: u64,
    pub except_owners: Vec<String>,
}

#[derive(Debug, PartialEq)]
pub(crate) enum Next {
    /// This job now holds a slot, and is to reserve that much memory.
    Resume { job: String, memory: u64 },
    /// Report the outcome with [`Queue::start`] or [`Queue::found_nothing`].
    Claim(ClaimLimits),
}

#[derive(Clone, Copy, PartialEq)]
enum State {
    Running,
    Parked,
    /// It could run, and waits for a slot or memory.
    Ready {
        since: Time,
    },
}

struct Job {
    owner: String,
    /// What it holds while running, or needs in order to.
    memory: u64,
    state: State,
}

/// What one owner's jobs, or all jobs, have of the coordinator.
#[derive(Clone, Copy, Default)]
struct Holding {
    jobs: usize,
    slots: usize,
    memory: u64,
}

/// The jobs that one coordinator has claimed.
pub(crate) struct Queue {
    capacity: Holding,
    /// By id, which is the order of their submission.
    jobs: BTreeMap<String, Job>,
    turns_taken: u64,
    /// When each owner last had a parked job resumed, and when a job was last claimed.
    resumed_at: HashMap<String, u64>,
    claimed_at: u64,
    /// The limits under which the database had nothing to claim.
    fruitless: Option<ClaimLimits>,
}

impl Queue {
    pub(crate) fn new(slots: usize, memory: u64) -> Self {
        Self {
            capacity: Holding { jobs: slots * HELD_PER_SLOT, slots, memory },
            jobs: BTreeMap::new(),
            turns_taken: 0,
            resumed_at: HashMap::new(),
            claimed_at: 0,
            fruitless: None,
        }
    }

    /// What to do with a free slot. Each owner of ready jobs takes a turn, and so does the database.
    pub(crate) fn next(&mut self, now: Time, free_memory: u64) -> Option<Next> {
        let (all, by_owner) = self.holdings();
        if all.slots >= self.capacity.slots {
            return None;
        }
        // No owner gets more than three quarters, since a running job may take an hour to end.
        let most = Holding {
            jobs: self.capacity.jobs * 3 / 4,
            slots: (self.capacity.slots * 3 / 4).max(1),
            memory: self.capacity.memory / 4 * 3,
        };
        let may_run =
            |owner: &str| by_owner[owner].slots < most.slots && by_owner[owner].memory < most.memory;
        let ready = self.jobs.iter().filter_map(|(id, job)| match job.state {
            State::Ready { since } if may_run(&job.owner) => Some((id, job, now - since)),
            _ => None,
        });

        let for_transfers = if all.memory > 0 { self.capacity.memory / 8 } else { 0 };
        let room = free_memory.saturating_sub(for_transfers);
        let budget = free_memory + all.memory;
        let overdue = ready.clone().filter(|(_, job, waited)| *waited >= PASSING && job.memory <= budget);
        let longest_waiting =
            overdue.max_by_key(|&(.., waited)| waited).filter(|(_, job, _)| job.memory > room);
        let memory = if longest_waiting.is_some() { 0 } else { room };
        let resumable = ready.filter(|(_, job, _)| job.memory <= memory);

        let waits_here = |owner: &str| resumable.clone().any(|(_, job, _)| job.owner == owner);
        let is_barred =
            |owner: &&str| !may_run(owner) || by_owner[owner].jobs >= most.jobs || waits_here(owner);
        let except_owners = by_owner.keys().copied().filter(is_barred).map(String::from).collect();
        let limits = ClaimLimits { memory, budget, except_owners };
        let may_claim = all.jobs < self.capacity.jobs
            && self.fruitless.as_ref().is_none_or(|old| limits.is_wider_than(old));

        let last_turn = |job: &Job| self.resumed_at.get(&job.owner).copied().unwrap_or(0);
        let first = resumable.min_by_key(|&(_, job, waited)| (last_turn(job), std::cmp::Reverse(waited)));
        match first {
            Some((id, job, _)) if !may_claim || last_turn(job) <= self.claimed_at => {
                Some(self.resume(id.clone()))
            }
            _ => may_claim.then_some(Next::Claim(limits)),
        }
    }

    fn resume(&mut self, id: String) -> Next {
        let job = self.jobs.get_mut(&id).expect("it was just found");
        job.state = State::Running;
        self.turns_taken += 1;
        self.resumed_at.insert(job.owner.clone(), self.turns_taken);
        Next::Resume { memory: job.memory, job: id }
    }

    fn holdings(&self) -> (Holding, BTreeMap<&str, Holding>) {
        let mut all = Holding::default();
        let mut by_owner = BTreeMap::<&str, Holding>::new();
        for job in self.jobs.values() {
            for holding in [&mut all, by_owner.entry(&job.owner).or_default()] {
                holding.jobs += 1;
                if job.state == State::Running {
                    holding.slots += 1;
                    holding.memory += job.memory;
                }
            }
        }
        (all, by_owner)
    }

    /// A job was claimed, and has reserved that much memory.
    pub(crate) fn start(&mut self, id: String, owner: String, memory: u64) {
        self.jobs.insert(id, Job { owner, memory, state: State::Running });
        self.turns_taken += 1;
        self.claimed_at = self.turns_taken;
    }

    pub(crate) fn found_nothing(&mut self, limits: ClaimLimits) {
        self.fruitless = Some(limits);
    }

    /// The database may have a new job.
    pub(crate) fn look_again(&mut self) {
        self.fruitless = None;
    }

    /// The job waits for domains, and has let go of its memory.
    pub(crate) fn park(&mut self, id: &str) {
        if let Some(job) = self.jobs.get_mut(id) {
            job.state = State::Parked;
        }
    }

    /// The job holds no memory, and can run as soon as it has a slot and that much.
    pub(crate) fn make_ready(&mut self, id: &str, memory: u64, now: Time) {
        if let Some(job) = self.jobs.get_mut(id) {
            job.memory = counted(memory);
            job.state = State::Ready { since: now };
        }
    }

    pub(crate) fn end(&mut self, id: &str) {
        let Some(ended) = self.jobs.remove(id) else { return };
        if self.jobs.values().all(|job| job.owner != ended.owner) {
            self.resumed_at.remove(&ended.owner);
        }
    }

    pub(crate) fn is_running(&self, id: &str) -> bool {
        self.jobs.get(id).is_some_and(|job| job.state == State::Running)
    }
}

/// How long abandoned work waits before it is claimed again. Pieces that keep dying together are spread out,
/// so that the one which kills its coordinator does not use up the others' attempts.
pub(crate) fn retry_delay(attempts: i64, max_attempts: u32, lease: Duration) -> Duration {
    let leases = if attempts < max_attempts.into() { (attempts - 1).max(0) } else { 0 };
    lease.mul_f64(leases as f64 * rand::random::<f64>())
}

/// What a job that needs this much must reserve.
pub(crate) fn counted(memory: u64) -> u64 {
    if memory > UNCOUNTED_BYTES { memory } else { 0 }
}

impl ClaimLimits {
    fn is_wider_than(&self, other: &Self) -> bool {
        self.memory > other.memory
            || other.except_owners.iter().any(|owner| !self.except_owners.contains(owner))
    }
}
