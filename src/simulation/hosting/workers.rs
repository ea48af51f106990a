//! The shares that simulated workers hold, their room, and a record of everything that each was ever sent.

use std::{
    collections::{BTreeMap, HashMap},
    time::Duration,
};

use chacha20::ChaCha8Rng;

use crate::{
    engine::{
        Failure,
        hosted::{Listed, Refusal, Room, ShareList, ShareName},
    },
    math::code::{ShareRequest, Side},
    simulation::world::{self, Behaviour, Replica, Reply, World},
};

pub(super) const COLS: usize = 6;
/// Every row starts with this many zeros, so that a share's first row tells its masking and its point.
pub(super) const ZERO_COLS: usize = 3;
/// Every share here is small enough to take just one of these.
const PAGE: u64 = 4096;
/// The domain of a registration that has ended.
const NOWHERE: usize = usize::MAX;

type Share = Vec<Vec<u32>>;

/// A worker, which outlasts its registrations.
#[derive(Default)]
pub(super) struct Machine {
    pub held: BTreeMap<ShareName, Share>,
    /// In shares.
    pub capacity: usize,
    /// It refuses a query of more than one column as too large, and does not say so beforehand.
    pub is_narrow: bool,
    pub takes_stacks: bool,
    /// The names that have changed, which its cursors count. A restart leaves a gap that none can cross.
    changes: Vec<ShareName>,
    restarted_at: usize,
    /// For each masking that it has had a share of: the point, and the placement.
    remembered: HashMap<Vec<u32>, (u32, u64)>,
}

pub(super) struct Workers {
    /// Its replicas are registrations.
    pub world: World,
    pub machines: Vec<Machine>,
    /// By registration.
    pub machine_of: Vec<usize>,
    /// For each masking and point: the share.
    contents: HashMap<(Vec<u32>, u32), Share>,
}

impl Workers {
    /// Each domain's replicas divide room for this many shares.
    pub(super) fn new(world: World, capacity: usize) -> Self {
        let machine = |replica: &Replica| Machine {
            capacity: capacity.div_ceil(world.replicas_of(replica.domain).len()),
            ..Machine::default()
        };
        let machines: Vec<_> = world.replicas.iter().map(machine).collect();
        Self { machine_of: (0..machines.len()).collect(), machines, world, contents: HashMap::new() }
    }

    pub(super) fn machine(&mut self, replica: usize) -> &mut Machine {
        &mut self.machines[self.machine_of[replica]]
    }

    pub(super) fn registered(&self) -> Vec<usize> {
        (0..self.machine_of.len()).filter(|&replica| !self.has_left(replica)).collect()
    }

    pub(super) fn has_left(&self, replica: usize) -> bool {
        self.world.replicas[replica].domain == NOWHERE
    }

    pub(super) fn remove(&mut self, replica: usize) {
        self.world.replicas[replica].domain = NOWHERE;
    }

    /// The replica's worker registers anew, in this domain.
    pub(super) fn register_again(&mut self, replica: usize, domain: usize) {
        self.remove(replica);
        self.world.replicas.push(Replica { domain, in_flight: 0, ..self.world.replicas[replica] });
        self.machine_of.push(self.machine_of[replica]);
    }

    /// It lists nothing from now on, and remembers all.
    pub(super) fn wipe(&mut self, replica: usize) {
        let machine = self.machine(replica);
        machine.changes.extend(std::mem::take(&mut machine.held).into_keys());
        machine.restarted_at = machine.changes.len();
    }

    /// Nothing can tell that a worker once had a share which it no longer lists, if a restored
    /// database does not say so.
    pub(super) fn excuse_the_forgotten(&mut self, is_unrecorded: impl Fn(u64, usize) -> bool) {
        for (number, machine) in self.machines.iter_mut().enumerate() {
            machine.remembered.retain(|_, &mut (_, placement)| !is_unrecorded(placement, number));
        }
    }

    pub(super) fn list(&mut self, replica: usize, cursor: Option<String>) -> Listed {
        let behaviour = self.world.replicas[replica].behaviour;
        self.world.replicas[replica].is_up = behaviour != Behaviour::Dead;
        if matches!(behaviour, Behaviour::Dead | Behaviour::Page) {
            return Listed::NoReply;
        }
        let Machine { held, capacity, changes, restarted_at, takes_stacks, .. } = &*self.machine(replica);
        let since = cursor.map(|cursor| cursor.parse().unwrap()).filter(|since| since >= restarted_at);
        let (names, gone) = match since {
            Some(since) => {
                let (names, gone) = changes[since..].iter().partition(|name| held.contains_key(name));
                (names, Some(gone))
            }
            None => (held.keys().copied().collect(), None),
        };
        let [free_bytes, held_bytes] = [capacity - held.len(), held.len()].map(|shares| shares as u64 * PAGE);
        let room = Room { free_bytes, held_bytes, query_bytes: None, takes_stacks: *takes_stacks };
        Listed::Shares(ShareList { held: names, gone, cursor: Some(changes.len().to_string()), room })
    }

    /// `None` if no reply ever comes.
    pub(super) fn hold(
        &mut self,
        name: ShareName,
        request: &ShareRequest<usize>,
    ) -> Option<Result<(), Refusal>> {
        let replica = *request.replica();
        if self.has_left(replica) {
            return Some(Err(Refusal::Other("it has left the pool".into())));
        }
        let share = world::side_of(request, Side::Left);
        self.world.watch(replica, request.prime(), &share[0][..ZERO_COLS]);
        let (masking, point) = world::masking_and_point(request.prime(), &share[0][..ZERO_COLS]);
        self.machine(replica).remembered.entry(masking.clone()).or_insert((point, name.segment()?.placement));
        for own in self.world.replicas_of(self.world.replicas[replica].domain) {
            let known = self.machine(own).remembered.get(&masking);
            assert!(
                known.is_none_or(|&(first, _)| first == point),
                "a domain's workers know two points of one masking"
            );
        }
        let first = self.contents.entry((masking, point)).or_insert_with(|| share.clone());
        assert!(*first == share, "one set of masks covered two contents");

        let (behaviour, machine) = (self.world.replicas[replica].behaviour, self.machine(replica));
        Some(match behaviour {
            Behaviour::Silent => return None,
            Behaviour::Dead | Behaviour::Failing | Behaviour::Page => Err(Refusal::Other("refused".into())),
            _ if machine.held.len() >= machine.capacity => Err(Refusal::NoRoom),
            _ => {
                machine.held.insert(name, share);
                machine.changes.push(name);
                Ok(())
            }
        })
    }

    /// Tells whether the share is gone.
    pub(super) fn delete(&mut self, replica: usize, name: ShareName) -> bool {
        let behaviour = self.world.replicas[replica].behaviour;
        let obeys = !self.has_left(replica)
            && matches!(behaviour, Behaviour::Honest | Behaviour::Slow(_) | Behaviour::Lying);
        let machine = self.machine(replica);
        if obeys && machine.held.remove(&name).is_some() {
            machine.changes.push(name);
        }
        obeys
    }

    pub(super) fn answer(
        &mut self,
        rng: &mut ChaCha8Rng,
        names: &[ShareName],
        request: &ShareRequest<usize>,
    ) -> Option<Reply> {
        let (p, replica) = (request.prime(), *request.replica());
        let refusal = |failure| Some((Duration::from_millis(1), Err(failure)));
        if self.has_left(replica) {
            return refusal(Failure::NoAnswer("it has left the pool".into()));
        }
        let right = world::side_of(request, Side::Right);
        if !request.is_transposed() {
            self.world.watch(replica, p, &Vec::from_iter(right.iter().map(|row| row[0])));
        }
        let machine = &self.machines[self.machine_of[replica]];
        assert!(
            machine.takes_stacks || (names.len() == 1 && !request.is_transposed()),
            "an old worker was sent a stack"
        );
        let shares: Option<Vec<_>> = names.iter().map(|name| machine.held.get(name).cloned()).collect();
        match shares.map(|shares| shares.concat()) {
            Some(_) if machine.is_narrow && request.shape().cols > 1 => {
                refusal(Failure::TooLarge("413".into()))
            }
            Some(stack) => {
                let left = if request.is_transposed() { transposed(&stack) } else { stack };
                self.world.reply(rng, replica, p, world::answer(p, &left, &right))
            }
            None => refusal(Failure::NotHeld),
        }
    }
}

pub(super) fn transposed<T: Copy>(rows: &[Vec<T>]) -> Vec<Vec<T>> {
    (0..rows[0].len()).map(|col| rows.iter().map(|row| row[col]).collect()).collect()
}
