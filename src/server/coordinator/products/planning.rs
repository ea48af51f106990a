//! Planning and proving, on threads that running products do not need.

use std::{
    collections::HashMap,
    sync::{Arc, Mutex, Weak},
};

use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use super::Products;
use crate::{
    engine,
    math::{
        code::{self, PlanError, Scheme},
        number::{Arithmetic, NumberError},
    },
    protocol::problem::{Kind, Problem},
    server::resources::{PATIENCE, blocking, cores},
};

/// Planning and proving for up to this many workers takes less time than a change of thread.
const FEW_WORKERS: usize = 8;

/// Each key plans one thing at a time, and there is always a thread for another key.
pub(super) struct Planners {
    threads: Arc<Semaphore>,
    by_owner: Mutex<HashMap<String, Weak<Semaphore>>>,
}

/// Leave to keep a planning thread busy.
pub(super) struct PlanningTurn([OwnedSemaphorePermit; 2]);

impl Default for Planners {
    fn default() -> Self {
        Self { threads: Arc::new(Semaphore::new((cores() / 2).max(2))), by_owner: Mutex::default() }
    }
}

impl Planners {
    pub(super) async fn turn(&self, owner: &str) -> PlanningTurn {
        let take = async |turns: Arc<Semaphore>| turns.acquire_owned().await.expect("it is never closed");
        PlanningTurn([take(self.turns_of(owner)).await, take(self.threads.clone()).await])
    }

    fn turns_of(&self, owner: &str) -> Arc<Semaphore> {
        let mut by_owner = self.by_owner.lock().unwrap();
        by_owner.retain(|_, turns| turns.strong_count() > 0);
        by_owner.get(owner).and_then(Weak::upgrade).unwrap_or_else(|| {
            let turns = Arc::new(Semaphore::new(1));
            by_owner.insert(owner.into(), Arc::downgrade(&turns));
            turns
        })
    }
}

impl PlanningTurn {
    /// The turn lasts until the work ends, even if its caller has left.
    pub(super) async fn run<T: Send + 'static>(self, work: impl FnOnce() -> T + Send + 'static) -> T {
        let Self(permits) = self;
        blocking(move || {
            let _permits = permits;
            work()
        })
        .await
    }
}

impl Products {
    /// Whether to plan on the spot: a few workers leave few codes to weigh and little to prove.
    pub(crate) fn is_quick(request: &code::Request, pool: usize) -> bool {
        request.scheme == Scheme::Auto
            && request.partition.is_none()
            && pool.max(2 * request.t + request.s) <= FEW_WORKERS
    }

    /// Runs planning work, however long its turn takes to come.
    pub(crate) async fn plan_patiently<T: Send + 'static>(
        &self,
        owner: &str,
        work: impl FnOnce() -> T + Send + 'static,
    ) -> T {
        self.planners.turn(owner).await.run(work).await
    }

    /// Runs planning work for a caller who is waiting on a connection.
    pub(crate) async fn plan_in_turn<T: Send + 'static>(
        &self,
        owner: &str,
        work: impl FnOnce() -> Result<T, Problem> + Send + 'static,
    ) -> Result<T, Problem> {
        let turn = tokio::time::timeout(PATIENCE, self.planners.turn(owner)).await;
        turn.map_err(|_| Kind::Busy.because("too many plans are under way; try again shortly"))?
            .run(work)
            .await
    }

    pub(crate) fn check_t_and_s(&self, t: usize, s: usize) -> Result<(), Problem> {
        for (name, value, most) in [("t", t, self.config.max_t), ("s", s, self.config.max_s)] {
            if value > most {
                return Err(
                    Kind::InvalidRequest.because(format!("`{name}` is {value}, and may be at most {most}"))
                );
            }
        }
        Ok(())
    }

    pub(crate) fn check_result_size(&self, (rows, cols): (usize, usize)) -> Result<(), Problem> {
        let most = self.config.limits.max_entries;
        if rows.saturating_mul(cols) <= most {
            return Ok(());
        }
        Err(Kind::TooLarge.because(format!(
            "the product would be {rows} × {cols}, and a result may have at most {most} entries; \
             multiply it in parts, or raise the server's --max-entries"
        )))
    }

    pub(crate) fn limits(&self) -> engine::Limits {
        engine::Limits { share_bytes: self.config.max_share_bytes, memory: self.memory, tile_room: 0 }
    }

    /// What a job asks for, on the pool as it was last seen. Half of the workers' room is left to others.
    pub(crate) fn task(&self, arithmetic: Arithmetic, request: code::Request) -> engine::Task {
        let limits = engine::Limits { tile_room: self.pool.least_free_bytes() / 2, ..self.limits() };
        engine::Task::new(arithmetic, code::Request { speeds: self.pool.speeds(), ..request }, limits)
    }

    /// The plan for the pool as it is, if the registered domains can serve it.
    pub(crate) fn plan_for_pool(&self, request: &code::Request) -> Result<code::Plan, Problem> {
        let request = code::Request { pool: Some(self.pool.usable().len()), ..request.clone() };
        let size = self.pool.size();
        let plan = engine::plan_for_pool(&request, size.registered)
            .map_err(|error| size.explain(&request, error))?;
        size.check(&request, plan.workers).map(|()| plan)
    }
}

impl From<NumberError> for Problem {
    fn from(error: NumberError) -> Self {
        Kind::InvalidMatrix.because(error)
    }
}

impl From<PlanError> for Problem {
    fn from(error: PlanError) -> Self {
        match error {
            PlanError::PoolTooSmall { needed, .. } => {
                Self { domains_needed: Some(needed), ..Kind::PoolTooSmall.because(error) }
            }
            _ => Kind::NoCode.because(error),
        }
    }
}
