//! Prometheus metrics. Labels are fixed words, routes and domain names; never anything of a matrix.

use std::time::Duration;

use prometheus_client::{
    metrics::{
        counter::Counter,
        family::Family,
        gauge::Gauge,
        histogram::{Histogram, exponential_buckets},
    },
    registry::{Metric, Registry},
};

use crate::protocol::report::Outcome;

type Word = [(&'static str, &'static str); 1];
type Pair = [(&'static str, String); 2];

pub(crate) struct Metrics {
    registry: Registry,
    pub(super) bytes_sent: Counter,
    pub(super) bytes_received: Counter,
    pub(super) hosted_matrices: Gauge,
    queries: Family<Word, Histogram, fn() -> Histogram>,
    hosting_work: Family<[(&'static str, &'static str); 2], Counter>,
    jobs_ended: Family<Word, Counter>,
    phases: Family<Word, Histogram, fn() -> Histogram>,
    shares: Family<Pair, Counter>,
    requests: Family<Pair, Counter>,
    pub(super) jobs: Family<Word, Gauge>,
    pub(super) memory: Family<Word, Gauge>,
    pub(super) workers: Family<Pair, Gauge>,
    pub(super) connections: Family<Pair, Gauge>,
}

impl Metrics {
    pub(crate) fn new() -> Self {
        fn add<M: Metric + Clone>(registry: &mut Registry, name: &str, help: &str, metric: M) -> M {
            registry.register(name, help, metric.clone());
            metric
        }
        let mut registry = Registry::with_prefix("sdmm");
        let r = &mut registry;
        let seconds: fn() -> Histogram = || Histogram::new(exponential_buckets(0.001, 4.0, 12));
        Self {
            bytes_sent: add(r, "share_bytes", "Bytes of the shares offered to workers", Counter::default()),
            bytes_received: add(r, "answer_bytes", "Bytes received from workers", Counter::default()),
            hosted_matrices: add(
                r,
                "hosted_matrices",
                "Hosted matrices, on all coordinators",
                Gauge::default(),
            ),
            queries: add(
                r,
                "query_seconds",
                "Queries of hosted matrices, by outcome",
                Family::new_with_constructor(seconds),
            ),
            hosting_work: add(
                r,
                "hosting_work",
                "Changes, merges, refreshes and repairs, by outcome",
                Family::default(),
            ),
            jobs_ended: add(
                r,
                "jobs_ended",
                "Jobs that this coordinator ended, by status",
                Family::default(),
            ),
            phases: add(
                r,
                "phase_seconds",
                "Time in each phase of a job",
                Family::new_with_constructor(seconds),
            ),
            shares: add(r, "shares", "Shares, by domain and outcome", Family::default()),
            requests: add(r, "http_requests", "API requests, by route and status", Family::default()),
            jobs: add(r, "jobs", "Live jobs on all coordinators, by status", Family::default()),
            memory: add(r, "memory_bytes", "The memory budget, by state", Family::default()),
            workers: add(r, "workers", "Workers, by domain and state", Family::default()),
            connections: add(
                r,
                "connections",
                "Workers, by domain and how they are connected",
                Family::default(),
            ),
            registry,
        }
    }

    pub(super) fn job_ended(&self, status: &'static str) {
        self.jobs_ended.get_or_create(&[("status", status)]).inc();
    }

    pub(super) fn query_ended(&self, succeeded: bool, time: Duration) {
        self.queries.get_or_create(&[("outcome", outcome(succeeded))]).observe(time.as_secs_f64());
    }

    pub(super) fn hosting_work_ended(&self, work: &'static str, succeeded: bool) {
        self.hosting_work.get_or_create(&[("work", work), ("outcome", outcome(succeeded))]).inc();
    }

    pub(super) fn phase(&self, phase: &'static str, time: Duration) {
        self.phases.get_or_create(&[("phase", phase)]).observe(time.as_secs_f64());
    }

    pub(super) fn share_ended(&self, domain: &str, outcome: Outcome) {
        self.shares.get_or_create(&[("domain", domain.into()), ("outcome", outcome.name().into())]).inc();
    }

    /// As OpenMetrics text.
    pub(super) fn render(&self) -> String {
        let mut text = String::new();
        prometheus_client::encoding::text::encode(&mut text, &self.registry)
            .expect("writing to a string cannot fail");
        text
    }

    pub(crate) fn request(&self, route: &str, status: u16) {
        self.requests.get_or_create(&[("route", route.into()), ("status", status.to_string())]).inc();
    }
}

fn outcome(succeeded: bool) -> &'static str {
    if succeeded { "succeeded" } else { "failed" }
}
