//! Keys, what each has stored, and its uploads.

mod keys;
mod quota;
mod uploads;

use std::sync::Arc;

pub(crate) use keys::ADMIN;
pub(super) use quota::QuotaClaim;
pub(crate) use uploads::{GivenMatrix, Input};

use super::Config;
use crate::{
    protocol::problem::{Kind, Problem},
    server::store::{Blobs, Db},
};

/// Gives the bytes that a live job takes or will take in the store, from its stored task.
type JobBytes = fn(&str) -> Result<u64, Problem>;

pub(crate) struct Accounts {
    config: Arc<Config>,
    db: Db,
    blobs: Blobs,
    job_bytes: JobBytes,
    ledger: quota::Ledger,
}

impl Accounts {
    pub(super) fn new(config: Arc<Config>, db: Db, blobs: Blobs, job_bytes: JobBytes) -> Self {
        Self { config, db, blobs, job_bytes, ledger: quota::Ledger::default() }
    }
}

/// What makes a key's request safe to repeat.
pub(crate) struct Idempotency {
    pub key: String,
    pub request_hash: String,
}

impl Idempotency {
    /// Refuses a key that was first used, for `what`, with another body.
    pub(super) fn check_same(&self, first_hash: Option<&str>, what: &str) -> Result<(), Problem> {
        if first_hash == Some(&self.request_hash) {
            return Ok(());
        }
        Err(Kind::IdempotencyConflict
            .because(format!("{what} has this Idempotency-Key and another body; use a new key")))
    }
}
