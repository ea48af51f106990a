//! A coordinator's settings.

use std::time::Duration;

use crate::{
    format::Limits,
    server::store::{self, Millis, QueueLimits},
};

pub(crate) struct Config {
    pub lease: Duration,
    pub max_attempts: u32,
    pub max_running: usize,
    pub queue: QueueLimits,
    pub retention: Duration,
    pub orphan_age: Duration,
    pub drain: Duration,
    /// How long a domain may be down before a spare takes its place in a hosted matrix.
    pub replace_after: Duration,
    pub limits: Limits,
    pub max_share_bytes: u64,
    pub max_stored_bytes_per_key: Option<u64>,
    pub max_t: usize,
    pub max_s: usize,
    pub max_workers: usize,
}

impl Config {
    /// When something that is stored now expires.
    pub(super) fn keep_until(&self) -> Millis {
        store::after(store::now(), self.retention)
    }
}
