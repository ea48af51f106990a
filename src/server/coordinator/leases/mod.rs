//! Durable work, under a lease with a random token: claiming it in turns, renewing the lease, counting
//! attempts, draining, and taking over what a dead coordinator left. It is not told what the work is.

mod dispatch;
mod permit;

use std::{
    collections::HashSet,
    panic::AssertUnwindSafe,
    sync::{Arc, Mutex},
    time::Duration,
};

use futures_util::FutureExt;
pub(super) use permit::Permit;
use tokio::{
    sync::Notify,
    time::{Instant, sleep, timeout},
};
use tokio_util::sync::CancellationToken;

use super::Config;
use crate::{
    engine::queue::{self, ClaimLimits},
    protocol::problem::{Kind, Problem},
    server::{
        resources::Budget,
        store::{self, Db, Lease, Leased, Millis},
    },
};

/// How often to look for work without being woken, and to save progress that has changed.
const TICK: Duration = Duration::from_millis(500);
/// After the database was away, holders get this long to renew before their work is taken. It is also the
/// time for handing work back at the end of a drain.
const GRACE: Duration = Duration::from_secs(3);

/// One kind of work.
pub(super) trait Workload: Send + Sync + 'static {
    type Item: Send;

    /// Notified when there may be something to claim.
    fn wakeup(&self) -> &Notify;

    /// Takes a lease that lasts `until` then, on the next piece that the limits allow.
    fn claim(
        &self,
        limits: &ClaimLimits,
        until: Millis,
    ) -> impl Future<Output = store::Result<Option<Claim<Self::Item>>>> + Send;

    /// Does the work within [`Tenure::hold`], and then records how it ended.
    fn run(
        self: Arc<Self>,
        item: Self::Item,
        tenure: Tenure,
        permit: Permit,
    ) -> impl Future<Output = ()> + Send;
}

pub(super) struct Claim<T> {
    pub lease: Lease,
    pub owner: String,
    /// What to reserve before it starts.
    pub memory: u64,
    pub item: T,
}

pub(super) struct Leases {
    db: Db,
    memory: Budget,
    term: Duration,
    max_attempts: u32,
    drain: Duration,
    /// The tokens of the leases that this coordinator is working under.
    held: Mutex<HashSet<String>>,
}

/// A lease in this coordinator's hands.
pub(super) struct Tenure {
    pub lease: Lease,
    leases: Arc<Leases>,
    /// Tells the work to give its lease back.
    hand_back: CancellationToken,
}

impl Leases {
    pub(super) fn new(config: &Config, db: Db, memory: Budget) -> Self {
        let Config { lease: term, max_attempts, drain, .. } = *config;
        Self { db, memory, term, max_attempts, drain, held: Mutex::default() }
    }

    fn end_of_term(&self) -> Millis {
        store::after(store::now(), self.term)
    }

    /// Runs for ever.
    pub(super) async fn take_over_abandoned(&self) {
        loop {
            for table in [Leased::Jobs, Leased::Hosted] {
                if let Err(error) = self.take_over(table).await {
                    tracing::debug!(error = error.to_string(), "cannot look for abandoned work");
                    while self.db.ping().await.is_err() {
                        sleep(TICK).await;
                    }
                    sleep(GRACE).await;
                }
            }
            sleep(TICK).await;
        }
    }

    async fn take_over(&self, table: Leased) -> store::Result<()> {
        let now = store::now();
        for lease in self.db.abandoned(table, now).await? {
            let not_before =
                store::after(now, queue::retry_delay(lease.attempts, self.max_attempts, self.term));
            if !self.held.lock().unwrap().contains(&lease.token)
                && self.db.requeue(&lease, now, not_before).await?
            {
                tracing::warn!(id = lease.id, attempts = lease.attempts, "queued abandoned work again");
            }
        }
        Ok(())
    }
}

impl Tenure {
    fn new(leases: Arc<Leases>, lease: Lease, hand_back: CancellationToken) -> Self {
        leases.held.lock().unwrap().insert(lease.token.clone());
        Self { lease, leases, hand_back }
    }

    /// Refuses work that keeps killing its coordinator. It gets `allowance` times the usual attempts.
    pub(super) fn check_attempts(&self, allowance: u32) -> Result<(), Problem> {
        let most = self.leases.max_attempts.saturating_mul(allowance);
        if self.lease.attempts <= most.into() {
            return Ok(());
        }
        Err(Kind::TooManyAttempts.because(format!(
            "its coordinator died {most} times while working on it; it may lack the memory"
        )))
    }

    /// Runs the work, renews the lease, and saves the `progress`. `None` if the lease was lost or handed back.
    pub(super) async fn hold<T>(
        &self,
        work: impl Future<Output = Result<T, Problem>>,
        progress: impl Fn() -> Option<String>,
    ) -> Option<Result<T, Problem>> {
        tokio::select! {
            outcome = AssertUnwindSafe(work).catch_unwind() => Some(outcome.unwrap_or_else(|_| Err(Problem::internal("the work panicked")))),
            () = self.renew(progress) => None,
            () = self.hand_back.cancelled() => {
                if let Err(error) = self.leases.db.release(&self.lease).await {
                    tracing::warn!(error = error.to_string(), "cannot hand the work back; its lease will run out");
                }
                None
            }
        }
    }

    /// Returns when the lease is lost: the work was cancelled or erased, or another coordinator has it.
    async fn renew(&self, progress: impl Fn() -> Option<String>) {
        let Leases { db, term, .. } = &*self.leases;
        let mut watch = db.events.watch_job(&self.lease.id);
        let (mut saved, mut renewed) = (None, Instant::now());
        loop {
            let may_have_ended = timeout(TICK.min(*term / 4), watch.ended()).await.is_ok();
            let progress = progress();
            if progress == saved && !may_have_ended && renewed.elapsed() < *term / 4 {
                continue;
            }
            let news = progress.as_deref().filter(|_| progress != saved);
            match db.renew(&self.lease, self.leases.end_of_term(), news).await {
                Ok(true) => (saved, renewed) = (progress, Instant::now()),
                Ok(false) => return tracing::info!("the work was cancelled or taken over"),
                // The work goes on: the token still decides who may finish.
                Err(error) => tracing::debug!(error = error.to_string(), "cannot renew the lease"),
            }
        }
    }
}

impl Drop for Tenure {
    fn drop(&mut self) {
        self.leases.held.lock().unwrap().remove(&self.lease.token);
    }
}
