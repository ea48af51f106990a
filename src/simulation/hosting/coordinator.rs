//! A simulated coordinator: it carries out the actions of the real keeper and the real work, and decides nothing.

use std::{collections::BTreeMap, sync::Arc};

use rand::RngExt;

use super::{Happening, Scenario, database::Row, workers::Workers};
use crate::{
    engine::{
        Time,
        hosted::{
            Due, Holders, Keeper, Lane, Listed, Listing, News, Refusal, Rules, ShareName, Site, Work, keeper,
            work::{Action, Cause, Event, Obstacle, Outcome},
        },
        queue::{Next, Queue},
    },
    simulation::world::Domain,
};

pub(super) struct Coordinator {
    pub keeper: Keeper<usize>,
    /// By registration: the listing, and the number of the request that is under way.
    listings: Vec<(Listing, Option<u64>)>,
    news: Vec<News>,
    /// The keeper's readings are under way.
    pub is_reading: bool,
    /// The keeper has something new to look at.
    pub is_woken: bool,
    lanes: [Queue; 3],
    /// By their leases' tokens.
    pub works: BTreeMap<u64, InHand>,
}

pub(super) struct InHand {
    pub work: Work<usize>,
    id: String,
    lane: Lane,
    /// As it was when the work began.
    row: Row,
    /// Counts the withdrawals, each of which voids the actions before it.
    withdrawals: u32,
}

/// What comes back to a coordinator after a delay.
pub(super) enum Arrival {
    Readings(Vec<keeper::Event>),
    Listing {
        replica: usize,
        request: u64,
        listed: Listed,
    },
    Sweep(usize, Vec<ShareName>),
    /// It is performed when it arrives.
    Action {
        lease: u64,
        withdrawals: u32,
        action: Action<usize>,
    },
}

/// One coordinator's view of the pool.
pub(super) struct View<'a> {
    workers: &'a Workers,
    listings: &'a [(Listing, Option<u64>)],
}

impl Holders for View<'_> {
    type Replica = usize;

    fn sites(&self, placement: Option<u64>, only: Option<&[String]>) -> Vec<Site<usize>> {
        let world = &self.workers.world;
        let holder = |replica: usize| self.listings[replica].0.holder(replica, 0, placement);
        let site = |(number, domain): (usize, &Domain)| Site {
            domain: domain.name.clone(),
            replicas: world.replicas_of(number).into_iter().map(holder).collect(),
            is_quarantined: domain.is_quarantined,
        };
        let is_wanted = |(_, domain): &(usize, &Domain)| {
            only.is_none_or(|names| names.iter().any(|name| **name == *domain.name))
        };
        world
            .domains
            .iter()
            .enumerate()
            .filter(is_wanted)
            .map(site)
            .filter(|site| !site.replicas.is_empty())
            .collect()
    }
}

impl Coordinator {
    pub(super) fn new(rules: Rules, seed: [u8; 32], now: Time) -> Self {
        Self {
            keeper: Keeper::new(rules, seed, now),
            listings: Vec::new(),
            news: Vec::new(),
            is_reading: false,
            is_woken: true,
            lanes: Lane::ALL.map(|_| Queue::new(Lane::SLOTS, 1 << 30)),
            works: BTreeMap::new(),
        }
    }

    /// The keeper, once it has heard the news, and the pool.
    pub(super) fn parts<'a>(
        &'a mut self,
        workers: &'a Workers,
        now: Time,
    ) -> (&'a mut Keeper<usize>, View<'a>) {
        for replica in &workers.world.replicas[self.listings.len()..] {
            let domain = workers
                .world
                .domains
                .get(replica.domain)
                .map_or(Arc::default(), |domain| domain.name.clone());
            self.listings.push((Listing::new(domain, now), None));
        }
        self.keeper.hear(self.news.drain(..), now);
        (&mut self.keeper, View { workers, listings: &self.listings })
    }

    pub(super) fn update<N: IntoIterator<Item = News>>(
        &mut self,
        replica: usize,
        change: impl FnOnce(&mut Listing) -> N,
    ) {
        let listing = &mut self.listings[replica].0;
        let (listed_since, earlier) = (listing.listed_since(), self.news.len());
        self.news.extend(change(listing));
        self.is_woken |= listing.listed_since() != listed_since || self.news.len() > earlier;
    }
}

impl Scenario<'_> {
    fn send(&mut self, at: usize, most_millis: u64, arrival: Arrival) {
        let delay = Time::from_micros(self.rng.random_range(100..1000 * most_millis));
        self.agenda.add(self.now + delay, Happening::Arrival(at, self.runs[at], arrival));
    }

    pub(super) fn take_arrival(&mut self, at: usize, arrival: Arrival) {
        match arrival {
            Arrival::Readings(events) => self.step_keeper(at, events),
            Arrival::Listing { replica, request, listed } => {
                if self.coordinators[at].listings[replica].1 == Some(request) {
                    self.record_listing(at, replica, listed);
                }
            }
            Arrival::Sweep(replica, names) => {
                names.iter().for_each(|&name| self.assert_unneeded(name));
                self.delete(at, names.into_iter().map(|name| (replica, name)));
                self.list_soon(at, replica);
            }
            Arrival::Action { lease, withdrawals, action } => {
                if self.coordinators[at].works.get(&lease).is_some_and(|held| held.withdrawals == withdrawals)
                    && let Some(event) = self.perform(at, lease, action)
                {
                    self.step_work(at, lease, Some(event));
                }
            }
        }
    }

    pub(super) fn step_keeper(&mut self, at: usize, events: Vec<keeper::Event>) {
        use keeper::{Action, Event};
        let (keeper, pool) = self.coordinators[at].parts(&self.workers, self.now);
        let actions = keeper.step(self.now, &pool, events);
        let is_reading = actions.iter().any(Action::needs_database);
        let mut events = Vec::new();
        for action in actions {
            match action {
                Action::List(replica) => self.list_soon(at, replica),
                Action::Delete(replica, names) => self.send(at, 20, Arrival::Sweep(replica, names)),
                Action::Read(id) => {
                    self.cost += 1;
                    events.push(Event::Read(id.clone(), self.db.read(&id, self.now)));
                }
                Action::ReadPage { after, limit } => {
                    let ids = self.db.matrices.keys().filter(|&id| *id > after).take(limit);
                    let page: Vec<_> = ids.map(|id| (id.clone(), self.db.read(id, self.now))).collect();
                    self.cost += page.len();
                    events.push(Event::Page(page));
                }
                Action::FindPending => {
                    let pending = self.db.matrices.iter().filter(|(_, row)| !row.pending.is_empty());
                    events.push(Event::Pending(pending.map(|(id, _)| id.clone()).collect()));
                }
                Action::FindUses => {
                    events.push(Event::Uses { pinned: self.db.pinned(self.now), oldest_job: None })
                }
                Action::SaveTaints(id, taints) => {
                    _ = self.db.matrices.get_mut(&id).map(|row| row.taints = taints)
                }
                Action::Wake(lane) => self.coordinators[at].lanes[lane as usize].look_again(),
                Action::ForgetMatrix(_) | Action::ForgetSegment(_) => {}
            }
        }
        (self.coordinators[at].is_reading, self.coordinators[at].is_woken) = (is_reading, false);
        if is_reading {
            // Some readings fail.
            events.retain(|_| self.is_calm || self.rng.random_ratio(19, 20));
            self.send(at, 10, Arrival::Readings(events));
        }
    }

    pub(super) fn list_soon(&mut self, at: usize, replica: usize) {
        if self.coordinators[at].listings[replica].1.is_none() {
            let (request, listed) = (self.rng.random(), self.ask(at, replica));
            self.coordinators[at].listings[replica].1 = Some(request);
            self.send(at, 20, Arrival::Listing { replica, request, listed });
        }
    }

    fn ask(&mut self, at: usize, replica: usize) -> Listed {
        let listed = self.workers.list(replica, self.coordinators[at].listings[replica].0.ask(self.now));
        if let Listed::Shares(list) = &listed {
            self.cost += list.held.len();
        }
        listed
    }

    fn record_listing(&mut self, at: usize, replica: usize, listed: Listed) {
        self.coordinators[at].listings[replica].1 = None;
        self.coordinators[at].update(replica, |listing| listing.record(listed, usize::MAX, self.now));
    }

    /// Asks these domains' workers that `is_wanted` picks, and has their replies at once.
    fn survey(&mut self, at: usize, is_wanted: impl Fn(usize, &str, &Listing) -> bool) {
        self.coordinators[at].parts(&self.workers, self.now);
        for replica in self.workers.registered() {
            let domain = &self.workers.world.domains[self.workers.world.replicas[replica].domain].name;
            if is_wanted(replica, domain, &self.coordinators[at].listings[replica].0) {
                let listed = self.ask(at, replica);
                self.record_listing(at, replica, listed);
            }
        }
    }

    pub(super) fn survey_domains(&mut self, at: usize, domains: &[String]) {
        self.survey(at, |_, domain, _| domains.iter().any(|wanted| wanted == domain));
    }

    fn delete(&mut self, at: usize, shares: impl Iterator<Item = (usize, ShareName)>) {
        for (replica, name) in shares {
            if self.workers.delete(replica, name) {
                self.coordinators[at].update(replica, |listing| listing.remove(name));
            }
        }
    }

    pub(super) fn fill_slots(&mut self, at: usize) {
        for lane in Lane::ALL {
            while let Some(Next::Claim(limits)) = self.coordinators[at].lanes[lane as usize].next(self.now, 0)
            {
                match self.coordinators[at].keeper.next_work(lane, &limits.except_owners, self.now) {
                    Some(id) => self.claim(at, lane, id),
                    None => self.coordinators[at].lanes[lane as usize].found_nothing(limits),
                }
            }
        }
    }

    fn claim(&mut self, at: usize, lane: Lane, id: String) {
        let (keeper, pool) = self.coordinators[at].parts(&self.workers, self.now);
        let record = self.db.read(&id, self.now).filter(|record| !record.is_leased);
        let work = record.and_then(|record| {
            Work::new(record, self.db.matrices[&id].next_change(), self.now, &pool, keeper)
        });
        let Some(work) = work else { return keeper.work_ended(&id, self.now) };
        let (lease, row) = (self.rng.random(), self.db.matrices.get_mut(&id).unwrap());
        row.lease = Some(lease);
        self.cost += 1;
        self.coordinators[at].lanes[lane as usize].start(lease.to_string(), row.owner.clone(), 0);
        self.coordinators[at]
            .works
            .insert(lease, InHand { work, id, lane, row: row.clone(), withdrawals: 0 });
        self.step_work(at, lease, None);
    }

    pub(super) fn step_work(&mut self, at: usize, lease: u64, event: Option<Event<usize>>) {
        let mut held = self.coordinators[at].works.remove(&lease).unwrap();
        let (keeper, pool) = self.coordinators[at].parts(&self.workers, self.now);
        for action in held.work.step(self.now, &pool, keeper, event) {
            match action {
                Action::Finish(outcome) => return self.finish(at, lease, &held, outcome),
                Action::Withdraw => held.withdrawals += 1,
                Action::Report(_, Refusal::Tainted) => self.tally.count("moved workers refused"),
                Action::Report(..) | Action::Repaired(_) => {}
                action => self.send(at, 30, Arrival::Action { lease, withdrawals: held.withdrawals, action }),
            }
        }
        self.coordinators[at].works.insert(lease, held);
    }

    fn perform(&mut self, at: usize, lease: u64, action: Action<usize>) -> Option<Event<usize>> {
        let InHand { id, row, .. } = &self.coordinators[at].works[&lease];
        match action {
            Action::Survey(domains) => self.survey_domains(at, &domains),
            Action::Begin { drafts, .. } => {
                match self.db.matrices.get_mut(id).filter(|row| row.lease == Some(lease)) {
                    Some(row) => row.drafts = drafts,
                    None => return Some(Event::Failed(Obstacle::new(Cause::Outage, "the lease is lost"))),
                }
            }
            Action::FindPins => {
                self.db.matrices.get_mut(id).map(|row| row.waiting_since.get_or_insert(self.now));
                return Some(Event::Pinned(self.db.pinned(self.now)));
            }
            Action::Delete(shares) => {
                self.tally.count("replaced in place");
                let id = id.clone();
                self.excuse_young_queries(&id);
                self.delete(at, shares.into_iter());
            }
            Action::Make { id, placement, spans } => {
                let (segment, info) = self.db.make(row, id, &placement, &spans);
                return Some(Event::Segment(segment, info));
            }
            Action::Load(info, placement) => {
                return Some(Event::Segment(self.db.load(info.id, &placement), info));
            }
            Action::Compute(work) => return Some(work()),
            Action::Check { point, placement, replica } => {
                return Some(Event::Checked(point, self.check(at, placement, replica)));
            }
            Action::Send(name, request) => {
                let outcome = self.workers.hold(name, &request)?;
                if outcome.is_ok() {
                    self.coordinators[at].update(*request.replica(), |listing| listing.note_sent(name, 4096));
                }
                return Some(Event::Sent(request.point(), outcome));
            }
            Action::Finish(_) | Action::Withdraw | Action::Report(..) | Action::Repaired(_) => unreachable!(),
        }
        Some(Event::Done)
    }

    fn check(&mut self, at: usize, placement: u64, replica: usize) -> Result<(), Refusal> {
        let domain = self.workers.world.replicas[replica].domain;
        let own = self.workers.world.replicas_of(domain);
        if self.workers.has_left(replica) {
            return Ok(());
        }
        self.survey(at, |other, _, listing| other == replica || (own.contains(&other) && listing.is_new()));
        let first_domain =
            |other: usize| self.db.recipients.get(&(placement, self.workers.machine_of[other]));
        if own.into_iter().any(|other| first_domain(other).is_some_and(|&then| then != domain)) {
            return Err(Refusal::Tainted);
        }
        self.db.recipients.insert((placement, self.workers.machine_of[replica]), domain);
        Ok(())
    }

    fn finish(&mut self, at: usize, lease: u64, InHand { work, id, lane, .. }: &InHand, outcome: Outcome) {
        self.coordinators[at].lanes[*lane as usize].end(&lease.to_string());
        self.coordinators[at].keeper.work_ended(id, self.now);
        let Some(row) = self.db.matrices.get_mut(id).filter(|row| row.lease == Some(lease)) else {
            return self.tally.count("stale commits refused");
        };
        row.lease = None;
        row.drafts.clear();
        let ending = match &outcome {
            Outcome::Commit { version, .. } => {
                format!("{} segments on {:?}", version.segments.len(), version.placement.domains)
            }
            Outcome::Done => "done".into(),
            Outcome::Postponed(obstacle) | Outcome::Failed(obstacle) => format!("{obstacle:?}"),
        };
        self.history.pop_if(|last| last.ends_with(&ending) && ending.starts_with("Obstacle"));
        self.history.push(format!(
            "{:.3?} coordinator {at}, {} of {id}: {ending}",
            self.now,
            work.due().name()
        ));
        match outcome {
            Outcome::Commit { version, .. } => {
                (row.version, row.waiting_since) = (Some(Arc::new(version)), None);
                if work.due() == Due::Change {
                    let change = row.settle();
                    row.apply(change);
                }
                self.tally.count(work.due().name());
                self.assert_fits_the_memory(id);
            }
            Outcome::Done => {
                self.tally.count(if work.due() == Due::Repair { "repair" } else { "rewrites given up" })
            }
            Outcome::Postponed(obstacle) if obstacle.cause.is_a_wait() => self.tally.count("waits for room"),
            Outcome::Postponed(_) => {}
            Outcome::Failed(obstacle) => {
                assert_eq!(work.due(), Due::Change, "{obstacle:?}");
                let rows = row.settle();
                self.assert_failure_is_just(id, rows, &obstacle);
            }
        }
        // The notification is lost now and then.
        if self.is_calm || self.rng.random() {
            self.coordinators.iter_mut().for_each(|other| other.keeper.touch(id));
        }
    }
}
