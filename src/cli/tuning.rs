//! The coordinator's limits and times, and their defaults.

use std::time::Duration;

use secrecy::SecretString;
use tokio_util::sync::CancellationToken;

use super::args::{bytes, positive};
use crate::{
    format::Limits,
    protocol::address::PlainHttp,
    server::{
        Parts, api, coordinator,
        http::Listener,
        resources,
        store::{Blobs, Db, QueueLimits},
    },
};

#[derive(clap::Parser)]
#[command(next_help_heading = "Limits and times")]
pub(super) struct Tuning {
    /// The memory that jobs and transfers may hold [default: 60% of the machine's or container's]
    #[arg(long, env = "SDMM_MEMORY", value_name = "SIZE", value_parser = bytes)]
    memory: Option<u64>,
    /// A job whose coordinator is silent for this long is started again
    #[arg(long, env = "SDMM_LEASE_SECONDS", value_name = "N", default_value_t = 15, value_parser = positive())]
    lease_seconds: u32,
    /// A job fails when its lease has run out this often
    #[arg(long, env = "SDMM_MAX_ATTEMPTS", value_name = "N", default_value_t = 5, value_parser = positive())]
    max_attempts: u32,
    /// After SIGTERM, transfers and running jobs get this long; the jobs are then handed back
    #[arg(long, env = "SDMM_DRAIN_SECONDS", value_name = "N", default_value_t = 20)]
    drain_seconds: u32,
    /// A domain that is down for this long gives way to a spare in the matrices that it hosts
    #[arg(long, env = "SDMM_REPLACE_SECONDS", value_name = "N", default_value_t = 300)]
    replace_seconds: u32,
    /// Uploads, and ended jobs with their results, are removed after this long
    #[arg(long, env = "SDMM_RETENTION_SECONDS", value_name = "N", default_value_t = 604_800, value_parser = positive())]
    retention_seconds: u32,
    /// Stored objects that nothing refers to are removed at this age; keep it above the slowest write
    #[arg(long, env = "SDMM_ORPHAN_SECONDS", value_name = "N", default_value_t = 3600, value_parser = positive())]
    orphan_seconds: u32,
    /// A request's body may pause for this long
    #[arg(long, env = "SDMM_STALL_SECONDS", value_name = "N", default_value_t = 30, value_parser = positive())]
    stall_seconds: u32,
    /// Jobs that this coordinator runs at once
    #[arg(long, env = "SDMM_MAX_RUNNING", value_name = "N", default_value_t = 32, value_parser = positive())]
    max_running: u32,
    /// Jobs that may wait, in all
    #[arg(long, env = "SDMM_MAX_QUEUED", value_name = "N", default_value_t = 10_000, value_parser = positive())]
    max_queued: u32,
    /// Jobs that may wait for one key
    #[arg(long, env = "SDMM_MAX_QUEUED_PER_KEY", value_name = "N", default_value_t = 1000, value_parser = positive())]
    max_queued_per_key: u32,
    /// What one key may have stored, except the admin's [default: no limit]
    #[arg(long, env = "SDMM_MAX_STORED_BYTES_PER_KEY", value_name = "SIZE", value_parser = bytes)]
    max_stored_bytes_per_key: Option<u64>,
    /// Requests that one key may send this coordinator, except the admin's [default: no limit]
    #[arg(long, env = "SDMM_MAX_REQUESTS_PER_SECOND", value_name = "N", value_parser = positive())]
    max_requests_per_second: Option<u32>,
    /// Entries in an input or a result
    #[arg(long, env = "SDMM_MAX_ENTRIES", value_name = "N", default_value_t = 1 << 28, value_parser = positive())]
    max_entries: u32,
    /// The size of an upload, also after inflating
    #[arg(long, env = "SDMM_MAX_UPLOAD_BYTES", value_name = "SIZE", default_value = "4GiB", value_parser = bytes)]
    max_upload_bytes: u64,
    /// The size of a job request with inline matrices
    #[arg(long, env = "SDMM_MAX_JSON_BYTES", value_name = "SIZE", default_value = "64MiB", value_parser = bytes)]
    max_json_bytes: u64,
    /// The size of one share and its answer, 2MiB or more; larger products are cut into tiles
    #[arg(long, env = "SDMM_MAX_SHARE_BYTES", value_name = "SIZE", default_value = "256MiB", value_parser = bytes)]
    max_share_bytes: u64,
    /// The largest t
    #[arg(long, env = "SDMM_MAX_T", value_name = "N", default_value_t = 256)]
    pub max_t: u16,
    /// The largest s
    #[arg(long, env = "SDMM_MAX_S", value_name = "N", default_value_t = 256)]
    pub max_s: u16,
    /// Workers in a plan
    #[arg(long, env = "SDMM_MAX_WORKERS", value_name = "N", default_value_t = 1024, value_parser = clap::value_parser!(u16).range(1..=4096))]
    pub max_workers: u16,
}

impl Tuning {
    /// What the variables set, and otherwise the defaults.
    pub(super) fn from_env() -> Self {
        clap::Parser::parse_from(["sdmm"])
    }

    /// A service with no local workers, whose links to workers must be encrypted.
    pub(super) fn parts(&self, listener: Listener, db: Db, blobs: Blobs, admin_key: SecretString) -> Parts {
        let seconds = |count: u32| Duration::from_secs(count.into());
        let coordinator = coordinator::Config {
            lease: seconds(self.lease_seconds),
            max_attempts: self.max_attempts,
            max_running: self.max_running as usize,
            queue: QueueLimits { total: self.max_queued.into(), per_owner: self.max_queued_per_key.into() },
            retention: seconds(self.retention_seconds),
            orphan_age: seconds(self.orphan_seconds),
            drain: seconds(self.drain_seconds),
            replace_after: seconds(self.replace_seconds),
            limits: Limits { max_entries: self.max_entries as usize, max_bytes: self.max_upload_bytes },
            max_share_bytes: self.max_share_bytes.max(2 * crate::engine::UNSPLIT_BYTES),
            max_stored_bytes_per_key: self.max_stored_bytes_per_key,
            max_t: self.max_t.into(),
            max_s: self.max_s.into(),
            max_workers: self.max_workers.into(),
        };
        let api = api::Config {
            admin_key,
            max_json_bytes: self.max_json_bytes,
            max_requests_per_second: self.max_requests_per_second,
            behind_proxy: false,
            stall: seconds(self.stall_seconds),
            draining: CancellationToken::new(),
            stopping: CancellationToken::new(),
        };
        let memory = self.memory.unwrap_or_else(resources::default_memory);
        let plain_workers = PlainHttp { allowed: false, flag: "the server's --insecure-workers" };
        Parts { listener, db, blobs, coordinator, api, memory, local_workers: 0, plain_workers }
    }
}
