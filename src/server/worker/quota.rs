//! Bounds that refuse at once, where a `Budget` would wait.

use std::sync::{
    Arc,
    atomic::{AtomicU64, Ordering::Relaxed},
};

pub(super) struct Quota {
    used: Arc<AtomicU64>,
    limit: u64,
}

/// Part of a [`Quota`], returned when dropped.
pub(super) struct Claim {
    used: Arc<AtomicU64>,
    amount: u64,
}

impl Quota {
    pub(super) fn new(limit: u64) -> Self {
        Self { used: Arc::default(), limit }
    }

    pub(super) fn used(&self) -> u64 {
        self.used.load(Relaxed)
    }

    pub(super) fn free(&self) -> u64 {
        self.limit.saturating_sub(self.used())
    }

    pub(super) fn claim(&self, amount: u64) -> Option<Claim> {
        let add = |used: u64| used.checked_add(amount).filter(|&sum| sum <= self.limit);
        self.used.fetch_update(Relaxed, Relaxed, add).ok()?;
        Some(Claim { used: self.used.clone(), amount })
    }

    /// Counts what is there already, even past the limit.
    pub(super) fn claim_anyway(&self, amount: u64) -> Claim {
        self.used.fetch_add(amount, Relaxed);
        Claim { used: self.used.clone(), amount }
    }
}

impl Claim {
    /// Returns up to `amount` early.
    pub(super) fn release(&mut self, amount: u64) {
        let amount = amount.min(self.amount);
        self.amount -= amount;
        self.used.fetch_sub(amount, Relaxed);
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        self.release(self.amount);
    }
}
