//! Sharing out this process's memory and processors, and its clock.

use std::{
    sync::{Arc, LazyLock},
    time::{Duration, Instant},
};

use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use crate::{
    engine::Time,
    protocol::problem::{Kind, Problem},
};

/// Memory is counted in units of this many bytes, since a semaphore's requests are 32-bit.
const UNIT: u64 = 4096;

/// How long a request waits for room before it is told to come back.
pub(crate) const PATIENCE: Duration = Duration::from_secs(10);

/// Memory that work must reserve before it allocates. Waiters are served in order.
#[derive(Clone)]
pub(crate) struct Budget {
    units: Arc<Semaphore>,
    total: u64,
}

/// Part of a [`Budget`], returned when dropped.
pub(crate) struct Reservation(OwnedSemaphorePermit);

impl Budget {
    pub(crate) fn new(bytes: u64) -> Self {
        let units = (bytes / UNIT).clamp(1, u32::MAX.into());
        Self { units: Arc::new(Semaphore::new(units as usize)), total: units * UNIT }
    }

    pub(crate) fn total(&self) -> u64 {
        self.total
    }

    pub(crate) fn free(&self) -> u64 {
        self.units.available_permits() as u64 * UNIT
    }

    /// Takes the whole budget when asked for more, so that it never waits for ever.
    fn units_for(&self, bytes: u64) -> u32 {
        bytes.min(self.total).div_ceil(UNIT) as u32
    }

    pub(crate) fn try_reserve(&self, bytes: u64) -> Option<Reservation> {
        self.units.clone().try_acquire_many_owned(self.units_for(bytes)).ok().map(Reservation)
    }

    pub(crate) async fn reserve(&self, bytes: u64) -> Reservation {
        let permit = self.units.clone().acquire_many_owned(self.units_for(bytes)).await;
        Reservation(permit.expect("the semaphore is never closed"))
    }

    /// Waiting in line holds up every request behind it, so this lets others pass for a while first.
    pub(crate) async fn reserve_yielding(&self, bytes: u64, yields_for: Duration) -> Reservation {
        let end = uptime() + yields_for;
        while uptime() < end {
            if let Some(reservation) = self.try_reserve(bytes) {
                return reservation;
            }
            tokio::time::sleep(Duration::from_millis(50)).await;
        }
        self.reserve(bytes).await
    }

    pub(crate) fn check_fits(&self, bytes: u64) -> Result<(), Problem> {
        if bytes > self.total {
            return Err(Kind::TooLarge.because(format!(
                "this needs {} of memory and the server's budget is {}; work in smaller parts, or raise its --memory",
                indicatif::HumanBytes(bytes),
                indicatif::HumanBytes(self.total),
            )));
        }
        Ok(())
    }

    /// Reserves for a caller who is waiting on a connection.
    pub(crate) async fn reserve_soon(&self, bytes: u64) -> Result<Reservation, Problem> {
        self.check_fits(bytes)?;
        tokio::time::timeout(PATIENCE, self.reserve(bytes)).await.map_err(|_| Self::in_use())
    }

    pub(crate) fn in_use() -> Problem {
        Kind::Busy.because("the server's memory budget is in use; try again shortly")
    }
}

impl Reservation {
    pub(crate) fn bytes(&self) -> u64 {
        self.0.num_permits() as u64 * UNIT
    }

    pub(crate) fn add_to(self, held: &mut Option<Self>) {
        match held {
            Some(held) => held.0.merge(self.0),
            None => *held = Some(self),
        }
    }
}

/// The default budget: 60 % of the memory that this process may use. Where that cannot be told, 2 GiB.
pub(crate) fn default_memory() -> u64 {
    super::memory_limit::of_this_process().map_or(2 << 30, |limit| limit / 5 * 3)
}

static STARTED: LazyLock<Instant> = LazyLock::new(Instant::now);

/// The engine's time. Setting the system's clock does not move it.
pub(crate) fn uptime() -> Time {
    STARTED.elapsed()
}

/// Waits until that [`uptime`], or for ever.
pub(crate) async fn sleep_until(time: Option<Time>) {
    match time {
        Some(time) if time <= uptime() => {}
        Some(time) => tokio::time::sleep_until((*STARTED + time).into()).await,
        None => std::future::pending().await,
    }
}

pub(crate) fn cores() -> usize {
    std::thread::available_parallelism().map_or(1, Into::into)
}

/// Up to about 100 µs of work, handing over to another thread costs more than it frees.
const INLINE_COST: usize = 1 << 18;

/// Twice the cores, so that a long computation does not hold up every short one.
static COMPUTING: LazyLock<Semaphore> = LazyLock::new(|| Semaphore::new(2 * cores()));

pub(crate) fn is_brief(cost: usize) -> bool {
    cost <= INLINE_COST
}

/// Runs CPU work of about `cost` word operations, off the async threads unless it is brief.
pub(crate) async fn compute<T: Send + 'static>(cost: usize, work: impl FnOnce() -> T + Send + 'static) -> T {
    if is_brief(cost) {
        return work();
    }
    let turn = COMPUTING.acquire().await;
    blocking(move || {
        let _turn = turn;
        work()
    })
    .await
}

/// Runs work that may block on a thread of its own, and passes on its panic.
pub(crate) async fn blocking<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> T {
    joined(tokio::task::spawn_blocking(work).await).await
}

/// A task's output. A task is cancelled under its waiter only when the runtime is stopping.
pub(crate) async fn joined<T>(outcome: Result<T, tokio::task::JoinError>) -> T {
    match outcome.map_err(tokio::task::JoinError::try_into_panic) {
        Ok(output) => output,
        Err(Ok(panic)) => std::panic::resume_unwind(panic),
        Err(Err(_)) => std::future::pending().await,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn reservations_add_up_and_come_back() {
        let budget = Budget::new(1 << 20);
        let mut held = Some(budget.reserve(1 << 19).await);
        budget.try_reserve(1 << 18).unwrap().add_to(&mut held);
        assert_eq!((held.as_ref().unwrap().bytes(), budget.free()), (3 << 18, 1 << 18));
        assert!(budget.try_reserve(1 << 19).is_none());
        assert!(budget.reserve_soon(2 << 20).await.is_err_and(|problem| problem.status == 413));
        drop(held);
        assert_eq!(budget.free(), budget.total());
    }
}
