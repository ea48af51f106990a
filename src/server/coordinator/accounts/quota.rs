//! How much each key has in the store, and the limit on it.
//!
//! Bytes are those of the entries as they are stored, whatever file they came in.

use std::{
    collections::HashMap,
    sync::{
        Arc, Mutex,
        atomic::{AtomicU64, Ordering::SeqCst},
    },
    time::{Duration, Instant},
};

use indicatif::HumanBytes;

use super::{ADMIN, Accounts};
use crate::{
    protocol::{
        problem::{Kind, Problem},
        report::{Size, from_json},
    },
    server::store::Holding,
};

/// Measuring reads all of a key's rows. So each measurement also lets small requests through, up to
/// this part of the quota and for this long.
const UNMEASURED_PART: u64 = 64;
const UNMEASURED_FOR: Duration = Duration::from_secs(10);

#[derive(Default)]
pub(super) struct Ledger(Mutex<HashMap<String, Arc<Account>>>);

#[derive(Default)]
struct Account {
    /// Bytes that were allowed, and may have no row yet.
    claimed: AtomicU64,
    /// Locked while measuring, so that a key's requests are judged one at a time.
    credit: tokio::sync::Mutex<Option<Credit>>,
}

/// Bytes that may be allowed without measuring again.
struct Credit {
    bytes: u64,
    until: Instant,
}

/// Bytes that count against a quota until this is dropped. Keep it until their row is written.
#[must_use]
pub(crate) struct QuotaClaim {
    account: Option<Arc<Account>>,
    bytes: u64,
}

impl Drop for QuotaClaim {
    fn drop(&mut self) {
        if let Some(account) = &self.account {
            account.claimed.fetch_sub(self.bytes, SeqCst);
        }
    }
}

impl Accounts {
    /// The bytes that each owner has stored, or only the one.
    pub(super) async fn stored_bytes(&self, only: Option<&str>) -> Result<HashMap<String, u64>, Problem> {
        let mut totals = HashMap::<String, u64>::new();
        let mut add = |owner: String, bytes: u64| *totals.entry(owner).or_default() += bytes;
        // Live jobs go first: one that ends meanwhile is then counted twice, and not missed.
        for job in self.db.live_tasks(only).await? {
            add(job.owner, (self.job_bytes)(&job.json)?);
        }
        let results = self.db.result_sizes(only).await?;
        let uploads = self.db.upload_sizes(only).await?;
        for Holding { owner, json, count } in results.into_iter().chain(uploads) {
            add(owner, count as u64 * from_json::<Size>(&json)?.matrix_size().bytes() as u64);
        }
        for hosted in self.db.hosted_bytes(only).await? {
            add(hosted.owner, hosted.bytes as u64);
        }
        Ok(totals)
    }

    /// Refuses to let the owner store that much more, if it would pass its quota.
    pub(crate) async fn check_quota(&self, owner: &str, more_bytes: u64) -> Result<QuotaClaim, Problem> {
        let Some(quota) = self.config.max_stored_bytes_per_key.filter(|_| owner != ADMIN) else {
            return Ok(QuotaClaim { account: None, bytes: 0 });
        };
        let account = self.ledger.0.lock().unwrap().entry(owner.into()).or_default().clone();
        let mut credit = account.credit.lock().await;
        match &mut *credit {
            Some(Credit { bytes, until }) if more_bytes <= *bytes && Instant::now() < *until => {
                *bytes -= more_bytes
            }
            _ => {
                // Claims are read before rows, so that one which becomes a row is not missed.
                let claimed = account.claimed.load(SeqCst);
                let used = claimed + self.stored_bytes(Some(owner)).await?.values().sum::<u64>();
                let left = quota.checked_sub(used.saturating_add(more_bytes));
                let left = left.ok_or_else(|| exceeded(quota, used, more_bytes))?;
                *credit = Some(Credit {
                    bytes: left.min(quota / UNMEASURED_PART),
                    until: Instant::now() + UNMEASURED_FOR,
                });
            }
        }
        account.claimed.fetch_add(more_bytes, SeqCst);
        Ok(QuotaClaim { account: Some(account.clone()), bytes: more_bytes })
    }
}

fn exceeded(quota: u64, used: u64, more: u64) -> Problem {
    let [quota, used, more] = [quota, used, more].map(HumanBytes);
    Kind::QuotaExceeded.because(format!(
        "this would store {more}, and the key has used {used} of its {quota}; erase what you no longer need, \
         or have the server's --max-stored-bytes-per-key raised"
    ))
}
