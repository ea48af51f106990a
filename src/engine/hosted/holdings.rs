//! Who holds which shares, and what follows from that: who can be asked, repaired or replaced.
//!
//! Which replica holds a share is soft state, found by asking. Which domain may is in the placement.

use std::{
    collections::{HashMap, HashSet},
    sync::Arc,
    time::Duration,
};

use super::{Placement, SegmentId, ShareName, Version};
use crate::math::code::{Code, Recipient};

/// A share that queries can do without is not copied from a replica that may only be restarting.
const RESTART_TIME: Duration = Duration::from_secs(30);

/// The shares of this installation that one worker holds.
#[derive(Clone, Default, PartialEq)]
pub(crate) struct Inventory {
    shares: HashSet<ShareName>,
    /// For each placement, the point of its shares here, or `None` if they have several.
    points: HashMap<u64, Option<usize>>,
}

impl FromIterator<ShareName> for Inventory {
    fn from_iter<I: IntoIterator<Item = ShareName>>(names: I) -> Self {
        let mut inventory = Self::default();
        names.into_iter().for_each(|name| inventory.insert(name));
        inventory
    }
}

impl Inventory {
    pub(crate) fn insert(&mut self, name: ShareName) {
        self.shares.insert(name);
        let point = self.points.entry(name.segment.placement).or_insert(Some(name.point));
        *point = point.filter(|&point| point == name.point);
    }

    /// Which point the worker has seen is not forgotten.
    pub(crate) fn remove(&mut self, name: &ShareName) {
        self.shares.remove(name);
    }

    pub(crate) fn holds(&self, name: &ShareName) -> bool {
        self.shares.contains(name)
    }

    pub(crate) fn names(&self) -> impl Iterator<Item = &ShareName> {
        self.shares.iter()
    }

    /// Whether it has a share of the placement at any point but `own`. It must get nothing more of that.
    pub(crate) fn has_anothers_share(&self, placement: u64, own: Option<usize>) -> bool {
        self.points.get(&placement).is_some_and(|point| point.is_none() || *point != own)
    }
}

/// A replica `R`, as far as hosting goes.
pub(crate) struct Holder<R> {
    pub replica: R,
    /// What it holds, or for how long it has been unable to say.
    pub inventory: Result<Arc<Inventory>, Duration>,
}

/// A domain with at least one registered replica.
pub(crate) struct Site<R> {
    pub domain: String,
    pub replicas: Vec<Holder<R>>,
    pub is_quarantined: bool,
    /// False if all its workers are from before hosting.
    pub can_host: bool,
    /// It lists its shares, but keeps refusing them, losing them or failing its queries.
    pub is_failing: bool,
    /// The placements that it is known to have had another domain's share of.
    pub tainted: Vec<u64>,
}

impl<R> Site<R> {
    fn is_available(&self) -> bool {
        !self.is_quarantined && self.replicas.iter().any(|holder| holder.inventory.is_ok())
    }

    /// Whether one of its workers has brought a share of the placement from another domain.
    fn has_anothers_share(&self, placement: &Placement) -> bool {
        let own = placement.domains.iter().position(|domain| *domain == self.domain);
        let mut inventories = self.replicas.iter().filter_map(|holder| holder.inventory.as_ref().ok());
        self.tainted.contains(&placement.id)
            || inventories.any(|inventory| inventory.has_anothers_share(placement.id, own))
    }

    fn is_sound(&self) -> bool {
        self.is_available() && !self.is_failing
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum DomainState {
    Held,
    Missing,
    Down,
    Quarantined,
}

/// The pool, as one hosted matrix sees it.
pub(crate) struct Holdings<'a, R> {
    /// One for each prime.
    pub codes: &'a [Arc<Code>],
    pub sites: Vec<Site<R>>,
}

impl<R: Clone> Holdings<'_, R> {
    fn site(&self, domain: &str) -> Option<&Site<R>> {
        self.sites.iter().find(|site| site.domain == domain)
    }

    /// The replicas that may be sent anything at this point of the placement, and what they hold.
    /// What one replica has seen, its whole domain has.
    pub(crate) fn eligible<'a>(&'a self, placement: &Placement, point: usize) -> Vec<(&'a R, &'a Inventory)> {
        let site = self
            .site(&placement.domains[point])
            .filter(|site| !site.is_quarantined && !site.has_anothers_share(placement));
        let replicas = site.iter().flat_map(|site| &site.replicas);
        replicas.filter_map(|holder| Some((&holder.replica, &**holder.inventory.as_ref().ok()?))).collect()
    }

    /// The points whose domains can be sent shares now.
    pub(crate) fn open_points(&self, placement: &Placement) -> Vec<usize> {
        (0..placement.domains.len()).filter(|&point| !self.eligible(placement, point).is_empty()).collect()
    }

    /// Whether the answers of these points determine a product.
    pub(crate) fn suffice(&self, points: &[usize]) -> bool {
        self.codes.iter().all(|code| points.len() == code.workers() || code.decodes(points))
    }

    /// Whether enough domains are there to take new segments.
    pub(crate) fn can_place(&self, version: Option<&Version>) -> bool {
        match version {
            Some(version) => self.suffice(&self.open_points(&version.placement)),
            None => self.place(None).is_some(),
        }
    }

    fn holders(&self, placement: &Placement, name: ShareName) -> Vec<R> {
        let holders =
            self.eligible(placement, name.point).into_iter().filter(|(_, inventory)| inventory.holds(&name));
        holders.map(|(replica, _)| replica.clone()).collect()
    }

    /// The domains to send a query of one segment and prime to, each at its own point.
    pub(crate) fn recipients(
        &self,
        placement: &Placement,
        segment: SegmentId,
        prime: usize,
    ) -> Vec<Recipient<R>> {
        let recipient = |(point, domain): (usize, &String)| Recipient {
            domain: domain.as_str().into(),
            replicas: self.holders(placement, ShareName { segment, point, prime }),
            point: Some(point),
        };
        placement
            .domains
            .iter()
            .enumerate()
            .map(recipient)
            .filter(|recipient| !recipient.replicas.is_empty())
            .collect()
    }

    /// Whether the domain at this point holds the segment's share for every prime.
    pub(crate) fn holds(&self, placement: &Placement, segment: SegmentId, point: usize) -> bool {
        let eligible = self.eligible(placement, point);
        let names = (0..self.codes.len()).map(|prime| ShareName { segment, point, prime });
        names.into_iter().all(|name| eligible.iter().any(|(_, inventory)| inventory.holds(&name)))
    }

    fn can_answer_for(&self, placement: &Placement, segment: SegmentId) -> bool {
        self.suffice(&Vec::from_iter(
            (0..placement.domains.len()).filter(|&point| self.holds(placement, segment, point)),
        ))
    }

    pub(crate) fn can_answer(&self, version: &Version) -> bool {
        version.segments.iter().all(|segment| self.can_answer_for(&version.placement, segment.id))
    }

    pub(crate) fn state(&self, version: &Version, point: usize) -> DomainState {
        match self.site(&version.placement.domains[point]) {
            Some(site) if site.is_quarantined => DomainState::Quarantined,
            Some(site) if site.is_available() => {
                let holds_all =
                    version.segments.iter().all(|segment| self.holds(&version.placement, segment.id, point));
                if holds_all { DomainState::Held } else { DomainState::Missing }
            }
            _ => DomainState::Down,
        }
    }

    /// The points at which the segment should be sent again now.
    pub(crate) fn to_repair(&self, placement: &Placement, segment: SegmentId) -> Vec<usize> {
        let mut lacking = self.open_points(placement);
        lacking.retain(|&point| !self.holds(placement, segment, point));
        if !lacking.is_empty() && self.can_answer_for(placement, segment) {
            let is_restarting =
                |holder: &Holder<R>| holder.inventory.as_ref().is_err_and(|&away| away < RESTART_TIME);
            let site = |point: usize| self.site(&placement.domains[point]);
            lacking.retain(|&point| site(point).is_some_and(|site| !site.replicas.iter().any(is_restarting)));
        }
        lacking
    }

    /// The domains that have a share of the placement which is not their own.
    pub(crate) fn with_anothers_share(&self, placement: &Placement) -> Vec<&str> {
        self.sites
            .iter()
            .filter(|site| site.has_anothers_share(placement))
            .map(|site| &*site.domain)
            .collect()
    }

    /// Whether the matrix should get new masks although nobody asked: a worker has another domain's
    /// share, or a spare can take the place of a domain that is lost. One that is down gets `grace`.
    pub(crate) fn should_refresh(&self, placement: &Placement, grace: Duration) -> bool {
        let is_gone = |holder: &Holder<R>| holder.inventory.as_ref().is_err_and(|&away| away >= grace);
        let is_lost = |domain: &String| {
            self.site(domain).is_none_or(|site| {
                site.is_quarantined || site.is_failing || site.replicas.iter().all(is_gone)
            })
        };
        let has_spare =
            self.sites.iter().any(|site| site.is_sound() && !placement.domains.contains(&site.domain));
        !self.with_anothers_share(placement).is_empty()
            || (has_spare && placement.domains.iter().any(is_lost))
    }

    /// A new placement on the domains that are sound now, if enough are available to answer a query.
    /// Those of `current` stay, so that no more operators than needed see the matrix's shape. A
    /// point that no sound domain is left for stays with an unsound one, which may recover.
    pub(crate) fn place(&self, current: Option<&Placement>) -> Option<Placement> {
        let current = current.map_or(&[][..], |placement| &placement.domains);
        let mut candidates: Vec<&String> = current.iter().collect();
        candidates.extend(
            self.sites
                .iter()
                .filter(|site| site.can_host)
                .map(|site| &site.domain)
                .filter(|domain| !current.contains(domain)),
        );
        candidates.sort_by_key(|domain| match self.site(domain) {
            Some(site) if site.is_sound() => 0,
            Some(site) if site.is_available() => 1,
            _ => 2,
        });
        let chosen = candidates.get(..self.codes[0].workers())?;
        let placement = Placement::new(chosen.iter().map(|&domain| domain.clone()).collect());
        self.suffice(&self.open_points(&placement)).then_some(placement)
    }

    /// The replicas to offer a share to, first those with the fewest of these segments' rows.
    pub(crate) fn by_load(
        &self,
        placement: &Placement,
        point: usize,
        segments: &[(SegmentId, usize)],
    ) -> Vec<R> {
        let mut eligible = self.eligible(placement, point);
        eligible.sort_by_cached_key(|(_, inventory)| self.rows_held(inventory, point, segments));
        eligible.into_iter().map(|(replica, _)| replica.clone()).collect()
    }

    /// Summed over the primes.
    pub(crate) fn rows_held(
        &self,
        inventory: &Inventory,
        point: usize,
        segments: &[(SegmentId, usize)],
    ) -> usize {
        let primes_held = |segment| {
            (0..self.codes.len())
                .filter(|&prime| inventory.holds(&ShareName { segment, point, prime }))
                .count()
        };
        segments.iter().map(|&(segment, rows)| rows * primes_held(segment)).sum()
    }
}
