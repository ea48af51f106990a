//! The meter and the planner together, on pools whose true speeds are known.

use super::*;
use crate::math::code::{self, Cut, Partition, Plan, Speeds, TimeModel};

const JOB: Shape = Shape { rows: 2048, inner: 2048, cols: 2048 };
const ROUND_TRIP: Duration = Duration::from_millis(40);
const DOMAINS: usize = 16;
const MEGABYTE: f64 = 1e6;

/// Links in bytes a second, and workers as multiples of the nominal one.
#[derive(Clone, Copy)]
struct Truth {
    shared_link: f64,
    own_link: f64,
    pace: f64,
    /// Whether the workers say how long they took.
    reports_work: bool,
}

const SHARED: Truth = Truth { shared_link: 12.5 * MEGABYTE, own_link: 1e12, pace: 1.0, reports_work: true };
const OWN: Truth = Truth { shared_link: 1e12, own_link: 12.5 * MEGABYTE, ..SHARED };

#[derive(Default)]
struct Site {
    meter: Meter,
    now: Time,
}

fn name(domain: usize) -> Arc<str> {
    domain.to_string().into()
}

impl Truth {
    fn exchange(self, domain: usize, share: Shape, width: usize, began: Time) -> Exchange {
        let rate = self.own_link.min(self.shared_link / width as f64);
        let passing = |bytes: u64| Duration::from_secs_f64(bytes as f64 / rate);
        let work = Duration::from_secs_f64(worker_seconds(share, false).1 / self.pace);
        let handed_over = began + passing(share.operand_bytes());
        let replied = handed_over + work + ROUND_TRIP;
        Exchange {
            domain: name(domain),
            sent_bytes: share.operand_bytes(),
            received_bytes: share.product_bytes(),
            product: Some((share, false)),
            round_trip: ROUND_TRIP,
            began,
            handed_over,
            replied,
            ended: replied + passing(share.product_bytes()),
            claimed_work: self.reports_work.then_some(work),
        }
    }

    fn seconds(self, plan: &Plan) -> f64 {
        self.exchange(0, plan.share_shape(JOB), plan.workers, Time::ZERO).ended.as_secs_f64()
    }

    fn least_seconds(self) -> f64 {
        let partitions = (1..DOMAINS).flat_map(|k| (1..DOMAINS).map(move |m| (k, m)));
        let partitions =
            partitions.flat_map(|(k, m)| (1..=DOMAINS / (k * m)).map(move |l| Partition { k, m, l }));
        let plan = |partition| code::Request { partition: Some(partition), ..Site::default().request() };
        let plans = partitions.filter_map(|partition| code::plan(&plan(partition)).ok());
        plans.map(|plan| self.seconds(&plan)).fold(f64::INFINITY, f64::min)
    }
}

impl Site {
    fn request(&self) -> code::Request {
        let domain = |number| (self.meter.speeds(&name(number)), Some(ROUND_TRIP.as_millis() as u32));
        let speeds = Speeds::of_pool((0..DOMAINS).map(domain));
        code::Request { shape: Some(JOB), pool: Some(DOMAINS), speeds, ..code::Request::default() }
    }

    fn batch(&mut self, exchanges: Vec<Exchange>) {
        exchanges.iter().for_each(|_| self.meter.begin());
        for exchange in exchanges {
            self.now = self.now.max(exchange.ended);
            self.meter.end(Some(exchange), self.now);
        }
    }

    /// Runs the planner's choice on the domains that the meter prefers. Gives it, and its estimate.
    fn job(&mut self, truth: impl Fn(usize) -> Truth) -> (Plan, f64) {
        let request = self.request();
        let plan = code::plan(&request).unwrap();
        let estimate =
            TimeModel::new(&request, Cut::whole(JOB, false)).seconds(plan.partition, plan.workers, 1);
        let mut domains = Vec::from_iter(0..DOMAINS);
        domains.sort_by(|&a, &b| self.meter.slowness(&name(a)).total_cmp(&self.meter.slowness(&name(b))));
        let exchange =
            |&domain: &usize| truth(domain).exchange(domain, plan.share_shape(JOB), plan.workers, self.now);
        self.batch(domains[..plan.workers].iter().map(exchange).collect());
        (plan, estimate)
    }

    /// Checks every estimate after the first job's, and gives the plan that it settles on.
    fn settle(&mut self, truth: Truth) -> Plan {
        self.job(|_| truth);
        let jobs: Vec<_> = (0..8).map(|_| self.job(|_| truth)).collect();
        for (number, (plan, estimate)) in jobs.iter().enumerate() {
            let taken = truth.seconds(plan);
            assert!((0.5..2.0).contains(&(estimate / taken)), "job {number}: {estimate} for {taken}");
            assert!(number < 4 || taken <= 1.25 * truth.least_seconds(), "job {number}: {}", plan.partition);
        }
        jobs.last().unwrap().0.clone()
    }
}

#[test]
fn a_slow_link_gets_few_large_shares_if_it_is_shared_and_many_small_ones_if_not() {
    for reports_work in [true, false] {
        assert!(Site::default().settle(Truth { reports_work, ..SHARED }).workers <= 5);
        assert!(Site::default().settle(Truth { reports_work, ..OWN }).workers >= 12);
    }
}

#[test]
fn slow_workers_get_small_shares_even_on_a_slow_link() {
    assert!(Site::default().settle(Truth { pace: 0.005, ..SHARED }).workers >= 12);
}

#[test]
fn the_plan_follows_a_link_that_changes() {
    let mut site = Site::default();
    let narrow = site.settle(SHARED).workers;
    let faster = Truth { own_link: 50.0 * MEGABYTE, pace: 0.5, ..OWN };
    let widths: Vec<_> = (0..12).map(|_| site.job(|_| faster).0.workers).collect();
    assert!(widths[11] > narrow, "{widths:?}");
}

#[test]
fn a_slow_domain_is_passed_over_and_later_forgiven() {
    let truth = |domain| Truth { own_link: if domain == 3 { MEGABYTE } else { OWN.own_link }, ..OWN };
    let mut site = Site::default();
    site.job(truth);
    assert!(site.meter.slowness("3") > 10.0 && site.meter.slowness("4") == 1.0);
    let (plan, estimate) = site.job(truth);
    assert!(estimate < 2.0 * OWN.seconds(&plan));
    site.now += FORGET_SLOW_AFTER;
    site.job(truth);
    assert_eq!((site.meter.slowness("3"), site.meter.speeds("3")), (1.0, None));
}

#[test]
fn a_brief_transfer_does_not_outweigh_a_long_one() {
    let mut site = Site::default();
    let sending = |site: &Site| site.meter.speeds("0").unwrap()[Resource::Sending as usize].latest().unwrap();
    site.batch(vec![OWN.exchange(0, JOB, 1, site.now)]);
    let in_slow_start = Truth { own_link: 2.0 * MEGABYTE, ..OWN };
    site.batch(vec![in_slow_start.exchange(0, Shape { rows: 256, inner: 256, cols: 256 }, 1, site.now)]);
    assert!((sending(&site) / OWN.own_link - 1.0).abs() < 0.01);
}

#[test]
fn no_claim_of_a_worker_gives_a_rate_that_is_not_a_positive_number() {
    for claim in [Duration::ZERO, Duration::from_secs(1), Duration::MAX] {
        let mut site = Site::default();
        site.batch(vec![Exchange { claimed_work: Some(claim), ..OWN.exchange(0, JOB, 1, Time::ZERO) }]);
        let speeds = site.meter.speeds("0").unwrap();
        assert!(speeds.iter().filter_map(Readings::latest).all(|rate| rate > 0.0 && rate.is_finite()));
        assert!(site.job(|_| OWN).1.is_finite());
    }
}
