//! How fast a pool's domains are, and what follows for a round on any number of them.
//!
//! A reading gives one domain's rate while some number of domains were at work. That number is its width.
//! Suppose that a domain took in 10 MB/s at a width of 4. At a width of 8, it takes in 10 MB/s if it has a
//! link of its own, and 5 MB/s if all domains share one. Only a reading at a second width tells which.
//! Until then the planner is optimistic, within a bound, so that it tries other widths and learns.

use std::{
    hash::{Hash, Hasher},
    sync::Arc,
};

/// The planner counts on up to this many times the rate that the readings guarantee.
pub(super) const PLANNING_OPTIMISM: f64 = 1.8;
/// An estimate of time takes the geometric mean of 1 and that.
pub(super) const ESTIMATING_OPTIMISM: f64 = 1.34;
/// If a new reading lies further than this factor outside what an old one allows, the domain has changed,
/// and the old reading is dropped.
const NOISE: f64 = 1.5;
/// A rate is remembered for at most this many widths.
const MOST_READINGS: usize = 6;

/// The parts of a domain's capacity that a share uses, each with a rate of its own.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Resource {
    /// In bytes a second, as is `Receiving`.
    Sending,
    Receiving,
    /// As a multiple of the nominal worker's speed, as is `Reading`.
    Multiplying,
    /// Passing over a held share for a few columns.
    Reading,
}

impl Resource {
    pub(crate) const ALL: [Self; 4] = [Self::Sending, Self::Receiving, Self::Multiplying, Self::Reading];
}

/// The rate that one domain had while `width` were at work.
#[derive(Clone, Copy, Debug, PartialEq)]
struct Reading {
    width: usize,
    rate: f64,
}

impl Reading {
    /// The least and the most that the rate can be at another width.
    fn range_at(self, width: usize) -> (f64, f64) {
        let if_shared = self.rate * self.width as f64 / width as f64;
        (self.rate.min(if_shared), self.rate.max(if_shared))
    }
}

/// The readings of one resource of one domain, oldest first.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Readings(Vec<Reading>);

impl Readings {
    /// `rate` is positive and finite.
    pub(crate) fn add(&mut self, width: usize, mut rate: f64) {
        self.0.retain(|old| {
            let (least, most) = old.range_at(width);
            (least / NOISE..=most * NOISE).contains(&rate)
        });
        if let Some(same) = self.0.iter().position(|old| old.width == width) {
            rate = (rate * self.0.remove(same).rate).sqrt();
        }
        self.0.drain(..(self.0.len() + 1).saturating_sub(MOST_READINGS));
        self.0.push(Reading { width, rate });
    }

    pub(crate) fn latest(&self) -> Option<f64> {
        self.0.last().map(|reading| reading.rate)
    }

    /// The least that the rate is at this width.
    pub(crate) fn least_at(&self, width: usize) -> Option<f64> {
        self.at(width, 1.0)
    }

    /// The most that the rate can be at this width.
    pub(crate) fn most_at(&self, width: usize) -> Option<f64> {
        self.at(width, f64::INFINITY)
    }

    /// Up to `optimism` times the least that the rate is at this width. It never rises with the width.
    fn at(&self, width: usize, optimism: f64) -> Option<f64> {
        let ranges = self.0.iter().map(|reading| reading.range_at(width));
        let (least, most) = ranges.reduce(|a, b| (a.0.max(b.0), a.1.min(b.1)))?;
        Some(most.min(optimism * least))
    }
}

/// No rate is a NaN.
impl Eq for Readings {}

impl Hash for Readings {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.0.iter().for_each(|reading| (reading.width, reading.rate.to_bits()).hash(state));
    }
}

/// What is known of one domain, by [`Resource`].
pub(crate) type DomainSpeeds = [Readings; 4];

/// All that the planner knows of a pool besides its size. It follows from sizes and times alone.
/// The default is a nominal pool: one core a domain, and a network that never holds anything up.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct Speeds {
    /// The domains that have been measured.
    measured: Vec<Arc<DomainSpeeds>>,
    unmeasured: usize,
    /// In ascending order.
    round_trips_ms: Vec<u32>,
    is_assumed: bool,
}

impl Speeds {
    /// From each usable domain's readings, and its round trip in milliseconds.
    pub(crate) fn of_pool(domains: impl Iterator<Item = (Option<Arc<DomainSpeeds>>, Option<u32>)>) -> Self {
        let mut this = Self::default();
        for (speeds, round_trip) in domains {
            this.unmeasured += usize::from(speeds.is_none());
            this.measured.extend(speeds);
            this.round_trips_ms.extend(round_trip);
        }
        this.round_trips_ms.sort_unstable();
        this
    }

    /// Workers of one core each, behind one link, which carries this much each way.
    pub(crate) fn of_link(bytes_per_second: Option<f64>, round_trip_ms: Option<u32>) -> Self {
        let mut speeds = DomainSpeeds::default();
        for (width, rate) in
            [1, super::MOST_WORKERS].into_iter().filter_map(|width| Some((width, bytes_per_second?)))
        {
            speeds[Resource::Sending as usize].add(width, rate / width as f64);
        }
        Self { is_assumed: true, ..Self::of_pool([(Some(Arc::new(speeds)), round_trip_ms)].into_iter()) }
    }

    pub(super) fn domains(&self) -> usize {
        self.measured.len()
    }

    /// Whether any of it comes from real shares.
    pub(crate) fn are_measured(&self) -> bool {
        !self.measured.is_empty() && !self.is_assumed
    }

    /// In seconds, for the last of the `needed` nearest domains.
    pub(super) fn round_trip(&self, needed: usize) -> f64 {
        let nearest = self.round_trips_ms.iter().take(needed);
        nearest.max().map_or(0.0, |&ms| f64::from(ms) / 1000.0)
    }

    /// The rate that limits a round of this width, which waits for its `needed` fastest domains. A domain
    /// that has not been measured counts as the median one. A link that has been measured in one direction
    /// only is taken to be as fast in the other.
    pub(super) fn rate(&self, resource: Resource, width: usize, needed: usize, optimism: f64) -> Option<f64> {
        let rate_of = |domain: &Arc<DomainSpeeds>| {
            let known = |resource: Resource| domain[resource as usize].at(width, optimism);
            known(resource).or_else(|| match resource {
                Resource::Sending => known(Resource::Receiving),
                Resource::Receiving => known(Resource::Sending),
                Resource::Multiplying | Resource::Reading => None,
            })
        };
        let mut rates: Vec<_> = self.measured.iter().filter_map(rate_of).collect();
        rates.sort_unstable_by(|a, b| b.total_cmp(a));
        let middle = rates.len() / 2;
        let unknown = self.unmeasured + self.measured.len() - rates.len();
        let place = needed.saturating_sub(1);
        let place = if place <= middle { place } else { place.saturating_sub(unknown).max(middle) };
        rates.get(place).or(rates.last()).copied()
    }
}
