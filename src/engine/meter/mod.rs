//! Measures each domain's link and speed from the shares that it answers.
//!
//! Shares that are under way together compete for links and processors, so none is measured alone. They
//! are gathered into a batch until the last has ended. A domain's rate is then the amount that it sent,
//! received or computed in the batch, divided by the time for which it was busy with that.

use std::{collections::HashMap, ops::Range, sync::Arc, time::Duration};

use super::Time;
use crate::math::{
    code::{DomainSpeeds, Readings, Resource, worker_seconds},
    field::Shape,
};

/// Fewer bytes than this say nothing of a link.
const LEAST_BYTES: u64 = 32 << 10;
/// A product that one ordinary core computes in less time than this says nothing of a worker.
const LEAST_WORK_SECONDS: f64 = 1e-3;
/// A transfer that takes less than this, or than this many round trips, is lost in the noise.
const SHORTEST_TRANSFER: Duration = Duration::from_millis(10);
const SHORTEST_ROUND_TRIPS: u32 = 3;
/// A transfer of fewer round trips than this may have spent them on a handshake or in TCP's slow start.
const SETTLED_ROUND_TRIPS: u32 = 16;
/// In a pool that is never idle, a batch ends after this many exchanges.
const LARGEST_BATCH: usize = 1024;
/// What was measured longer ago than this is forgotten, so that a domain gets another chance.
const FORGET_AFTER: Duration = Duration::from_secs(24 * 3600);
/// A slow domain is forgotten sooner, since it may have had a bad moment and not been used since.
const FORGET_SLOW_AFTER: Duration = Duration::from_secs(3600);
/// A domain counts as slow if another is this many times as fast.
const SLOW_FACTOR: f64 = 3.0;

/// One request and its reply.
pub(crate) struct Exchange {
    pub domain: Arc<str>,
    pub sent_bytes: u64,
    pub received_bytes: u64,
    /// The product that it asked for, if any, and whether the worker held the left side.
    pub product: Option<(Shape, bool)>,
    pub round_trip: Duration,
    pub began: Time,
    /// When the connection had taken the last of the request. Buffers make that early.
    pub handed_over: Time,
    /// When the reply began.
    pub replied: Time,
    pub ended: Time,
    /// How long the worker says that it took. It is believed only as far as there was time.
    pub claimed_work: Option<Duration>,
}

impl Exchange {
    /// Whether an exchange of this size is large enough to measure.
    pub(crate) fn is_telling(bytes: u64, product: Option<(Shape, bool)>) -> bool {
        let work = product.map_or(0.0, |(shape, is_held)| worker_seconds(shape, is_held).1);
        bytes >= LEAST_BYTES || work >= LEAST_WORK_SECONDS
    }

    /// How much of this resource it used, and when.
    fn usage(&self, resource: Resource) -> Option<(f64, Range<Time>)> {
        let arrived = self.replied.saturating_sub(self.round_trip).max(self.began);
        let sent = match self.claimed_work {
            Some(work) => arrived.saturating_sub(work).max(self.began),
            None if self.product.is_none() => arrived,
            None => self.handed_over.clamp(self.began, arrived),
        };
        let is_small = self.sent_bytes < LEAST_BYTES;
        match resource {
            Resource::Sending => (!is_small).then_some((self.sent_bytes as f64, self.began..sent)),
            Resource::Receiving => {
                // A small request took no time, so what is left over is the reply's wait for the link.
                let start = if is_small { self.replied - (sent - self.began) } else { self.replied };
                (self.received_bytes >= LEAST_BYTES)
                    .then_some((self.received_bytes as f64, start..self.ended))
            }
            Resource::Multiplying | Resource::Reading => {
                let (shape, is_held) = self.product?;
                let (used, seconds) = worker_seconds(shape, is_held);
                (used == resource && seconds >= LEAST_WORK_SECONDS).then_some((seconds, sent..arrived))
            }
        }
    }
}

#[derive(Default)]
pub(crate) struct Meter {
    under_way: usize,
    batch: Vec<Exchange>,
    domains: HashMap<Arc<str>, Measured>,
    bytes_per_second: Option<f64>,
}

#[derive(Default)]
struct Measured {
    speeds: Arc<DomainSpeeds>,
    /// For each resource: how good its readings are, and when the oldest of them was taken.
    quality: [Quality; 4],
    since: [Time; 4],
    updated: Time,
    /// See [`Meter::slowness`].
    slowness: f64,
}

/// How far a rate can be trusted. A poor one may be far too low, but cannot be too high.
#[derive(Clone, Copy, Default, PartialEq, PartialOrd)]
enum Quality {
    /// Too short to use.
    #[default]
    Noise,
    /// It may be mostly handshake, so it counts only until a settled one is seen.
    Brief,
    Settled,
}

impl Quality {
    fn of(busy: Duration, round_trip: Duration) -> Self {
        if busy < SHORTEST_TRANSFER.max(SHORTEST_ROUND_TRIPS * round_trip) {
            Self::Noise
        } else if busy < SETTLED_ROUND_TRIPS * round_trip {
            Self::Brief
        } else {
            Self::Settled
        }
    }
}

/// What one domain did with one resource in a batch.
#[derive(Default)]
struct Usage {
    amount: f64,
    periods: Vec<Range<Time>>,
    round_trip: Duration,
}

impl Meter {
    /// Each call is followed by one of [`Self::end`].
    pub(crate) fn begin(&mut self) {
        self.under_way += 1;
    }

    /// `exchange` is `None` for one that failed or was withdrawn.
    pub(crate) fn end(&mut self, exchange: Option<Exchange>, now: Time) {
        self.under_way -= 1;
        self.batch.extend(exchange);
        if self.under_way == 0 || self.batch.len() >= LARGEST_BATCH {
            let batch = std::mem::take(&mut self.batch);
            self.domains.retain(|_, domain| {
                now < domain.updated + if domain.slowness > 1.0 { FORGET_SLOW_AFTER } else { FORGET_AFTER }
            });
            Resource::ALL.into_iter().for_each(|resource| self.measure(&batch, resource, now));
            self.compare_domains();
        }
    }

    pub(crate) fn speeds(&self, domain: &str) -> Option<Arc<DomainSpeeds>> {
        self.domains.get(domain).map(|domain| domain.speeds.clone())
    }

    /// How many times longer than the fastest domain this one takes, or 1 if that is not much.
    pub(crate) fn slowness(&self, domain: &str) -> f64 {
        self.domains.get(domain).map_or(1.0, |domain| domain.slowness)
    }

    /// What all the links carried together towards the workers, when that was last measured well.
    pub(crate) fn bytes_per_second(&self) -> Option<f64> {
        self.bytes_per_second
    }

    /// Gives each domain in the batch a reading of its rate for this resource.
    fn measure(&mut self, batch: &[Exchange], resource: Resource, now: Time) {
        let mut usages = HashMap::<_, Usage>::new();
        for exchange in batch {
            let Some((amount, period)) = exchange.usage(resource) else { continue };
            let usage = usages.entry(&exchange.domain).or_default();
            usage.amount += amount;
            usage.periods.push(period);
            if matches!(resource, Resource::Sending | Resource::Receiving) {
                usage.round_trip = usage.round_trip.max(exchange.round_trip);
            }
        }
        // A width is the number of domains that were at work together.
        let width = usages.len();
        let mut total = Usage::default();
        let has_sped_up = |(domain, usage): &(&&Arc<str>, &Usage)| {
            self.domains.get(**domain).is_some_and(|domain| domain.has_sped_up(resource, width, usage.rate()))
        };
        if 2 * usages.iter().filter(has_sped_up).count() > width.max(2) {
            // Most domains sped up, so something that they share has changed. The old readings of the
            // rest would make those look slow.
            self.domains.values_mut().for_each(|domain| domain.forget(resource, now));
        }
        for (domain, mut usage) in usages {
            let (busy, rate) = (usage.busy(), usage.rate());
            let quality = Quality::of(busy, usage.round_trip);
            if quality > Quality::Noise || self.domains.contains_key(domain) {
                self.domains
                    .entry(domain.clone())
                    .or_default()
                    .add_reading(resource, width, rate, quality, now);
            }
            total.amount += usage.amount;
            total.periods.append(&mut usage.periods);
        }
        if resource == Resource::Sending && total.busy() >= Duration::from_secs(1) {
            self.bytes_per_second = Some(total.rate());
        }
    }

    /// Compares the most that each domain's rate can be with the least that the fastest one's is. So a
    /// domain is not called slow merely because it was measured while more others shared its link.
    fn compare_domains(&mut self) {
        let width = self.domains.len();
        self.domains.values_mut().for_each(|domain| domain.slowness = 1.0);
        for resource in Resource::ALL.map(|resource| resource as usize) {
            let guaranteed =
                self.domains.values().filter_map(|domain| domain.speeds[resource].least_at(width));
            let fastest = guaranteed.fold(0.0, f64::max);
            for domain in self.domains.values_mut() {
                let lag = domain.speeds[resource].most_at(width).map(|rate| fastest / rate);
                domain.slowness = domain.slowness.max(lag.filter(|&lag| lag >= SLOW_FACTOR).unwrap_or(1.0));
            }
        }
    }
}

impl Measured {
    /// Keeps only readings of the best quality so far, unless they are stale.
    fn add_reading(&mut self, resource: Resource, width: usize, rate: f64, quality: Quality, now: Time) {
        let at = resource as usize;
        if quality > self.quality[at]
            || self.has_sped_up(resource, width, rate)
            || now >= self.since[at] + FORGET_AFTER
        {
            self.forget(resource, now);
        }
        if quality > Quality::Noise && quality >= self.quality[at] {
            Arc::make_mut(&mut self.speeds)[at].add(width, rate);
            self.quality[at] = quality;
            self.updated = now;
        }
    }

    fn has_sped_up(&self, resource: Resource, width: usize, rate: f64) -> bool {
        self.speeds[resource as usize].most_at(width).is_some_and(|most| rate > SLOW_FACTOR * most)
    }

    fn forget(&mut self, resource: Resource, now: Time) {
        let at = resource as usize;
        Arc::make_mut(&mut self.speeds)[at] = Readings::default();
        self.quality[at] = Quality::Noise;
        self.since[at] = now;
    }
}

impl Usage {
    fn rate(&self) -> f64 {
        self.amount / self.busy().max(Duration::from_micros(100)).as_secs_f64()
    }

    /// The time that the periods cover.
    fn busy(&self) -> Duration {
        let mut periods = self.periods.clone();
        periods.sort_unstable_by_key(|period| period.start);
        let mut reached = Time::ZERO;
        let mut busy = Duration::ZERO;
        for period in periods {
            busy += period.end.saturating_sub(period.start.max(reached));
            reached = reached.max(period.end);
        }
        busy
    }
}

#[cfg(test)]
mod tests;
