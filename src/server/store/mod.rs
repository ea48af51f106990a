//! Everything that outlives a process: rows in Postgres or SQLite, and matrices in an object store.
//!
//! Callers pass the time in, as milliseconds since 1970, so that tests can choose it.

mod backend;
mod blobs;
mod bucket;
mod clock;
mod codec;
mod db;
mod events;
mod folder;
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
mod seal;
#[cfg(test)]
mod tests;
mod usage;
mod workers;
mod writing;

pub(crate) use blobs::Blobs;
pub(crate) use clock::{new_id, now};
pub(crate) use db::Db;
pub(crate) use events::JobWatch;
pub(crate) use hosted::{HOSTED_PREFIX, HostedRow, NewHosted, NewVersion, visit_mark};
pub(crate) use hosted_changes::{Accepted, ChangeRow, NewChange};
pub(crate) use jobs::{Inserted, JobRow, NewJob, QueueLimits, input_name, result_name};
pub(crate) use keys::KeyRow;
pub(crate) use leases::{Lease, Leased};
pub(crate) use location::Location;
pub(crate) use matrices::MatrixRow;
pub(crate) use queue::JobEnd;
pub(crate) use seal::StorageKeys;
pub(crate) use usage::Holding;
pub(crate) use workers::{Enrolled, OUTBOUND_SCHEME, QuarantineRow, WorkerRow};

pub(crate) type Millis = i64;

pub(crate) fn after(time: Millis, duration: std::time::Duration) -> Millis {
    time.saturating_add(duration.as_millis().try_into().unwrap_or(Millis::MAX))
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum StoreError {
    #[error("database: {0}")]
    Database(#[from] sqlx::Error),
    #[error("object store: {0}")]
    Objects(#[from] object_store::Error),
    /// The store is not mounted, or is not the one that this database's objects are in.
    #[error(
        "{0} lacks this installation's mark; mount the store or correct --storage-url, or start once \
         with --adopt-store if its objects are lost for good"
    )]
    Unmarked(String),
    #[error("input or output: {0}")]
    Io(#[from] std::io::Error),
    /// Trying again will not help.
    #[error("a stored matrix {0}")]
    Damaged(&'static str),
}

impl StoreError {
    /// Whether the database's disk or the store's has no room.
    pub(crate) fn is_full(&self) -> bool {
        const SQLITE_FULL: &str = "13";
        match self {
            Self::Database(sqlx::Error::Database(error)) => {
                error.code().is_some_and(|code| code == postgres::DISK_FULL || code == SQLITE_FULL)
            }
            Self::Io(error) => super::disk::is_full(error),
            _ => false,
        }
    }
}

pub(crate) type Result<T, E = StoreError> = std::result::Result<T, E>;
