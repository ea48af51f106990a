//! The shares that simulated workers hold, what a coordinator last heard of them, and a record of
//! everything that each was ever sent.

use std::{collections::HashMap, sync::Arc, time::Duration};

use chacha20::ChaCha8Rng;

use super::world::{self, Behaviour, Reply, World};
use crate::{
    engine::{
        Failure, Pool, Tile, Time,
        hosted::{Holder, Holdings, Inventory, SegmentId, ShareName, Site, Upkeep, Version},
    },
    math::code::{Code, Recipient, ShareRequest, Side},
};

pub(super) const COLS: usize = 6;
/// Every row starts with this many zeros, so that a share's first row tells its masking and its point.
pub(super) const ZERO_COLS: usize = 3;

type Share = Vec<Vec<u32>>;

pub(super) struct Holders {
    held: Vec<HashMap<ShareName, Share>>,
    /// Each replica's last listing, or since when it has given none.
    heard: Vec<Result<Arc<Inventory>, Time>>,
    /// For each replica and masking: the point, and the placement.
    remembered: HashMap<(usize, Vec<u32>), (u32, u64)>,
    /// For each masking and point: the share.
    contents: HashMap<(Vec<u32>, u32), Share>,
}

impl Holders {
    pub(super) fn new(world: &World) -> Self {
        let count = world.replicas.len();
        Self {
            held: vec![HashMap::new(); count],
            heard: vec![Ok(Arc::default()); count],
            remembered: HashMap::new(),
            contents: HashMap::new(),
        }
    }

    pub(super) fn holdings<'a>(
        &self,
        world: &World,
        codes: &'a [Arc<Code>],
        upkeep: &Upkeep,
        now: Time,
    ) -> Holdings<'a, usize> {
        let holder = |replica: usize| Holder {
            replica,
            inventory: self.heard[replica].clone().map_err(|since| now - since),
        };
        let site = |(number, domain): (usize, &world::Domain)| Site {
            domain: domain.name.to_string(),
            replicas: world.replicas_of(number).into_iter().map(holder).collect(),
            can_host: true,
            is_quarantined: domain.is_quarantined,
            tainted: upkeep.taints.of(&domain.name),
            is_failing: upkeep.is_failing(&domain.name, now),
        };
        Holdings { codes, sites: world.domains.iter().enumerate().map(site).collect() }
    }

    pub(super) fn list(&mut self, world: &mut World, replica: usize, now: Time) -> Option<Arc<Inventory>> {
        let behaviour = world.replicas[replica].behaviour;
        world.replicas[replica].is_up = behaviour != Behaviour::Dead;
        self.heard[replica] = match behaviour {
            Behaviour::Dead | Behaviour::Page => Err(self.heard[replica].clone().err().unwrap_or(now)),
            _ => Ok(Arc::new(self.held[replica].keys().copied().collect())),
        };
        self.heard[replica].clone().ok()
    }

    pub(super) fn survey(&mut self, world: &mut World, now: Time) {
        (0..self.held.len()).for_each(|replica| _ = self.list(world, replica, now));
    }

    pub(super) fn sweep(&mut self, needed: &[SegmentId]) {
        for (held, _) in self.held.iter_mut().zip(&self.heard).filter(|(_, heard)| heard.is_ok()) {
            held.retain(|name, _| needed.contains(&name.segment));
        }
    }

    pub(super) fn hold_only(&self, needed: &[SegmentId]) -> bool {
        self.held.iter().flat_map(HashMap::keys).all(|name| needed.contains(&name.segment))
    }

    /// It lists nothing from now on, and remembers all.
    pub(super) fn wipe(&mut self, replica: usize) {
        self.held[replica].clear();
    }

    /// They enrol anew, so nothing is known of what they hold.
    pub(super) fn swap_domains(&mut self, world: &mut World, replicas: [usize; 2], now: Time) {
        let [first, second] = replicas.map(|replica| world.replicas[replica].domain);
        for (replica, domain) in replicas.into_iter().zip([second, first]) {
            world.replicas[replica].domain = domain;
            self.heard[replica] = Err(now);
        }
    }

    /// Nothing can tell that a worker once had a share which it no longer lists, if a restored
    /// database does not say so.
    pub(super) fn excuse_the_forgotten(&mut self, is_unrecorded: impl Fn(u64, usize) -> bool) {
        self.remembered.retain(|&(replica, _), &mut (_, placement)| !is_unrecorded(placement, replica));
    }

    /// Whether the replica took the share.
    pub(super) fn keep(
        &mut self,
        world: &mut World,
        segment: SegmentId,
        prime: usize,
        request: &ShareRequest<usize>,
    ) -> bool {
        let replica = *request.replica();
        let share = world::side_of(request, Side::Left);
        world.watch(replica, request.prime(), &share[0][..ZERO_COLS]);
        let (masking, point) = world::masking_and_point(request.prime(), &share[0][..ZERO_COLS]);
        self.remembered.entry((replica, masking.clone())).or_insert((point, segment.placement));
        for own in world.replicas_of(world.replicas[replica].domain) {
            let known = self.remembered.get(&(own, masking.clone()));
            assert!(
                known.is_none_or(|&(first, _)| first == point),
                "a domain's workers know two points of one masking"
            );
        }
        let first = self.contents.entry((masking, point)).or_insert_with(|| share.clone());
        assert!(*first == share, "one set of masks covered two contents");

        if matches!(world.replicas[replica].behaviour, Behaviour::Silent | Behaviour::Failing) {
            return false;
        }
        let name = ShareName { segment, point: request.point(), prime };
        self.held[replica].insert(name, share);
        if let Ok(inventory) = &mut self.heard[replica] {
            Arc::make_mut(inventory).insert(name);
        }
        true
    }

    pub(super) fn answer(
        &self,
        world: &mut World,
        rng: &mut ChaCha8Rng,
        segment: SegmentId,
        prime: usize,
        request: &ShareRequest<usize>,
    ) -> Option<Reply> {
        let (p, replica) = (request.prime(), *request.replica());
        let right = world::side_of(request, Side::Right);
        world.watch(replica, p, &Vec::from_iter(right.iter().map(|row| row[0])));
        match self.held[replica].get(&ShareName { segment, point: request.point(), prime }) {
            Some(left) => world.reply(rng, replica, p, world::answer(p, left, &right)),
            None => Some((Duration::from_millis(1), Err(Failure::NoAnswer("it lacks the share".into())))),
        }
    }
}

/// The holders of one version, as the engine asks for them.
pub(super) struct QueryPool<'a> {
    pub world: &'a World,
    pub holdings: Holdings<'a, usize>,
    pub version: &'a Version,
}

impl Pool for QueryPool<'_> {
    type Replica = usize;
    type Rank = usize;

    fn recipients(&self, tile: &Tile) -> Vec<Recipient<usize>> {
        self.holdings.recipients(
            &self.version.placement,
            self.version.segments[tile.segment.unwrap()].id,
            tile.prime,
        )
    }

    fn rank(&self, replica: &usize) -> Option<usize> {
        self.world.rank(replica)
    }
}
