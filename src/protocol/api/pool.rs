//! Workers and trust domains.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

/// A worker to send shares to.
#[derive(Default, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[schema(example = json!({"url": "http://127.0.0.1:9001", "domain": "north"}))]
pub(crate) struct WorkerRequest {
    /// Its base URL. Plain HTTP is for loopback only.
    #[schema(max_length = 512)]
    pub url: String,
    /// Its trust domain. The admin must give it; a worker key brings its own.
    #[schema(nullable = false, min_length = 1, max_length = 128)]
    pub domain: Option<String>,
    /// Sent to the worker as a bearer token.
    #[schema(nullable = false, min_length = 1, max_length = 512)]
    pub secret: Option<String>,
    /// In PEM: the worker's own certificate, or its authority's. No other is then trusted for it.
    #[schema(nullable = false)]
    pub certificate: Option<String>,
    /// Forget the worker after this long, unless it registers again.
    #[schema(nullable = false, minimum = 1)]
    pub lease_seconds: Option<u32>,
}

/// A registered worker, as this coordinator sees it.
#[derive(Serialize, Deserialize, ToSchema)]
pub(crate) struct Worker {
    /// Names the worker in paths.
    pub id: String,
    /// Its base URL. An outbound worker's only names it, and is never dialled.
    #[schema(example = "http://127.0.0.1:9001")]
    pub url: String,
    /// Its trust domain.
    #[schema(example = "north")]
    pub domain: String,
    /// Whether it dials out to the coordinators, which then never connect to it.
    #[serde(default)]
    pub outbound: bool,
    /// For an outbound worker: how many of its two tunnels to this coordinator are open.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    pub tunnels: Option<usize>,
    /// False while it counts as down; `fault` then says why.
    pub healthy: bool,
    /// Why it counts as down.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    pub fault: Option<String>,
    /// Whether its domain is quarantined.
    pub quarantined: bool,
    /// Whether its certificate is pinned.
    pub pinned: bool,
    /// Requests that it has in hand.
    pub in_flight: usize,
    /// When it was registered.
    #[schema(format = DateTime)]
    pub created_at: String,
}

/// The workers that the key may see.
#[derive(Serialize, Deserialize, ToSchema)]
pub(crate) struct WorkerList {
    /// Grouped by domain.
    pub workers: Vec<Worker>,
}

/// One operator, cloud account or host. `t` and `s` count these, however many workers each has.
#[derive(Serialize, ToSchema)]
#[schema(as = Domain)]
pub(crate) struct DomainStatus {
    /// The name that its workers were registered under.
    #[schema(example = "north")]
    pub name: String,
    /// Its replicas, which divide its share and cover for each other.
    pub workers: Vec<Worker>,
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    pub quarantine: Option<Quarantine>,
    pub speed: DomainSpeed,
}

/// What this coordinator last measured of a domain. A field is absent until a large enough share has shown it.
/// Domains that share a link each show their part of it.
#[derive(Serialize, ToSchema)]
pub(crate) struct DomainSpeed {
    /// To its nearest worker and back, in milliseconds.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    pub round_trip_ms: Option<f64>,
    /// Megabits a second towards it.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    pub up_mbps: Option<f64>,
    /// Megabits a second back from it.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    pub down_mbps: Option<f64>,
    /// How many of the planner's nominal cores it multiplies as fast as.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    pub multiplying: Option<f64>,
    /// The same for passing over a held share.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    pub reading: Option<f64>,
}

/// The domain gave a wrong answer, and gets no shares until an admin clears it.
#[derive(Serialize, ToSchema)]
pub(crate) struct Quarantine {
    /// The job in which it lied.
    pub job_id: String,
    /// When it was caught.
    #[schema(format = DateTime)]
    pub since: String,
}

/// The pool, by trust domain.
#[derive(Serialize, ToSchema)]
pub(crate) struct DomainList {
    /// Every domain that has a worker.
    pub domains: Vec<DomainStatus>,
}
