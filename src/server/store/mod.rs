//! Everything that outlives a process: rows in Postgres or SQLite, and matrices in an object store.
//!
//! Callers pass the time in, as milliseconds since 1970, so that tests can choose it.

mod blobs;
mod codec;
mod db;
mod events;
mod hosted;
mod hosted_changes;
mod hosted_pins;
mod hosted_retired;
mod installation;
mod jobs;
mod keys;
mod leases;
mod location;
mod matrices;
mod migrations;
mod postgres;
mod queue;
mod recent;
mod seal;
#[cfg(test)]
mod tests;
mod usage;
mod workers;
mod writing;

pub(crate) use blobs::Blobs;
pub(crate) use db::Db;
pub(crate) use events::JobWatch;
pub(crate) use hosted::{HOSTED_PREFIX, HostedRow, NewHosted, NewVersion};
pub(crate) use hosted_changes::{Accepted, ChangeRow, NewChange};
pub(crate) use jobs::{Inserted, JobRow, NewJob, QueueLimits, input_name, result_name};
pub(crate) use keys::KeyRow;
pub(crate) use leases::{Lease, Leased};
pub(crate) use location::Location;
pub(crate) use matrices::MatrixRow;
pub(crate) use queue::JobEnd;
pub(crate) use seal::StorageKeys;
pub(crate) use usage::Holding;
pub(crate) use workers::{QuarantineRow, WorkerRow};

pub(crate) type Millis = i64;

pub(crate) fn now() -> Millis {
    jiff::Timestamp::now().as_millisecond()
}

pub(crate) fn after(time: Millis, duration: std::time::Duration) -> Millis {
    time.saturating_add(duration.as_millis().try_into().unwrap_or(Millis::MAX))
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum StoreError {
    #[error("database: {0}")]
    Database(#[from] sqlx::Error),
    #[error("object store: {0}")]
    Objects(#[from] object_store::Error),
    #[error("input or output: {0}")]
    Io(#[from] std::io::Error),
    /// Trying again will not help.
    #[error("a stored matrix {0}")]
    Damaged(&'static str),
}

pub(crate) type Result<T, E = StoreError> = std::result::Result<T, E>;
