//! The worker's Prometheus metrics. No label names a share.

use std::time::Duration;

use prometheus_client::{
    metrics::{
        counter::Counter,
        family::Family,
        gauge::Gauge,
        histogram::{Histogram, exponential_buckets},
    },
    registry::Registry,
};

use super::Worker;

type Word = [(&'static str, &'static str); 1];

pub(super) struct Metrics {
    registry: Registry,
    pub damaged: Counter,
    requests: Family<[(&'static str, String); 3], Counter>,
    pub queries: Counter,
    passes: Family<Word, Histogram, fn() -> Histogram>,
    busy_threads: Gauge,
    shares: Gauge,
    held: Family<Word, Gauge>,
    memory: Family<Word, Gauge>,
}

impl Metrics {
    pub(super) fn new(tunnels: Gauge) -> Self {
        let mut metrics = Self {
            registry: Registry::with_prefix("sdmm_worker"),
            damaged: Counter::default(),
            requests: Family::default(),
            queries: Counter::default(),
            passes: Family::new_with_constructor(|| Histogram::new(exponential_buckets(0.000_25, 4.0, 10))),
            busy_threads: Gauge::default(),
            shares: Gauge::default(),
            held: Family::default(),
            memory: Family::default(),
        };
        let registry = &mut metrics.registry;
        registry.register("damaged_shares", "Shares dropped for a damaged file", metrics.damaged.clone());
        registry.register("http_requests", "Requests, by method, route and status", metrics.requests.clone());
        registry.register("queries", "Queries of held shares", metrics.queries.clone());
        registry.register("pass_seconds", "Time in a pass over a share, by source", metrics.passes.clone());
        registry.register("busy_threads", "Threads that are multiplying", metrics.busy_threads.clone());
        registry.register("shares", "Shares held", metrics.shares.clone());
        registry.register("held_bytes", "The room for shares, by state", metrics.held.clone());
        registry.register("memory_bytes", "The memory budget, by use", metrics.memory.clone());
        registry.register("tunnels", "Open tunnels to coordinators", tunnels);
        metrics
    }

    pub(super) fn request(&self, method: &str, route: &str, status: u16) {
        let labels = [("method", method.into()), ("route", route.into()), ("status", status.to_string())];
        self.requests.get_or_create(&labels).inc();
    }

    pub(super) fn passed(&self, has_read_the_disk: bool, time: Duration) {
        let source = if has_read_the_disk { "disk" } else { "memory" };
        self.passes.get_or_create(&[("source", source)]).observe(time.as_secs_f64());
    }
}

impl Worker {
    /// The metrics as OpenMetrics text.
    pub(super) async fn render_metrics(&self) -> String {
        let Metrics { registry, busy_threads, shares, held, memory, .. } = &self.metrics;
        busy_threads.set(self.host.threads.busy() as i64);
        shares.set(self.shares.count() as i64);
        for (state, bytes) in
            [("used", self.host.held_bytes.used()), ("free", self.shares.free_bytes().await)]
        {
            held.get_or_create(&[("state", state)]).set(bytes as i64);
        }
        let free = self.host.memory.free();
        let resident = self.host.resident_bytes.used();
        let requests = (self.host.memory.total() - free).saturating_sub(resident);
        for (state, bytes) in [("shares", resident), ("requests", requests), ("free", free)] {
            memory.get_or_create(&[("state", state)]).set(bytes as i64);
        }
        let mut text = String::new();
        prometheus_client::encoding::text::encode(&mut text, registry).expect("a string takes any text");
        text
    }
}
