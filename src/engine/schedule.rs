//! From what a job asks for to how it will run. It all follows from public facts, since workers can
//! see its effects.

use super::{Retries, Tiling};
use crate::math::{
    code::{self, Demand, Partition, Plan, PlanError, Speeds},
    number::Arithmetic,
};

/// What a coordinator allows one product.
#[derive(Clone, Copy)]
pub(crate) struct Limits {
    /// A request to a worker, and its reply.
    pub share_bytes: u64,
    /// The coordinator's whole budget.
    pub memory: u64,
    /// What each worker may be asked to keep while a job runs.
    pub kept_bytes: u64,
}

/// What a job asks for.
pub(crate) struct Task {
    arithmetic: Arithmetic,
    request: code::Request,
    limits: Limits,
}

/// The plan that a job was accepted with.
#[derive(Clone, Copy)]
pub(crate) struct Accepted {
    pub workers: usize,
    /// Earlier versions did not record it.
    pub partition: Option<Partition>,
}

/// How it will run.
pub(crate) struct Schedule {
    pub arithmetic: Arithmetic,
    pub plan: Plan,
    pub tiling: Tiling,
    pub retries: Retries,
    /// What it was planned for.
    pub speeds: Speeds,
    /// The bytes that it holds on the coordinator.
    pub memory: u64,
}

/// The best plan for the request's pool or, where that is too small, the plan with fewest workers.
/// If even that needs more than are `registered`, it is refused before anything is proved.
pub(crate) fn plan_for_pool(request: &code::Request, registered: usize) -> Result<Plan, PlanError> {
    match code::plan(request) {
        Err(PlanError::PoolTooSmall { needed, .. }) if needed <= registered => {
            code::plan(&code::Request { pool: Some(needed), ..request.clone() })
        }
        planned => planned,
    }
}

impl Task {
    /// The request's sizes and demand are taken from the arithmetic.
    pub(crate) fn new(arithmetic: Arithmetic, request: code::Request, limits: Limits) -> Self {
        let demand = Demand { bits: arithmetic.product_bits(), native: arithmetic.native_prime() };
        let request = code::Request { shape: Some(arithmetic.shape()), demand: Some(demand), ..request };
        Self { arithmetic, request, limits }
    }

    /// For a new job. Domains that are registered and down may come back, so they count.
    pub(crate) fn schedule(&self, usable: usize, registered: usize) -> Result<Schedule, PlanError> {
        self.schedule_for(&code::Request { pool: Some(usable), ..self.request.clone() }, registered)
    }

    fn schedule_for(&self, request: &code::Request, registered: usize) -> Result<Schedule, PlanError> {
        let plan = plan_for_pool(request, registered)?;
        // Saving traffic must not make a job too large to run beside others.
        let spare_memory =
            (self.limits.memory / 4 * 3).saturating_sub(self.arithmetic.public_memory_bytes() as u64);
        let tiling = Tiling::new(self.arithmetic.shape(), &plan, self.limits, spare_memory);
        let may_shrink = self.request.partition.is_none() && plan.partition.products() > 1;
        Ok(Schedule {
            arithmetic: self.arithmetic.clone(),
            retries: if may_shrink { Retries::UntilASmallerPlanIsBetter } else { Retries::OnThisPlan },
            memory: self.arithmetic.memory_bytes() as u64 + tiling.memory,
            speeds: self.request.speeds.clone(),
            plan,
            tiling,
        })
    }

    /// For a job that was accepted with this plan. A change in the pool or its speeds must
    /// never fail it, so that plan stands wherever the one for today's pool would be refused.
    pub(crate) fn reschedule(&self, dependable: usize, accepted: Accepted) -> Result<Schedule, PlanError> {
        match self.schedule(dependable, usize::MAX) {
            Ok(schedule) if schedule.memory <= self.limits.memory => Ok(schedule),
            _ => {
                let partition = accepted.partition.or(self.request.partition);
                let request =
                    code::Request { pool: Some(accepted.workers), partition, ..self.request.clone() };
                let accepted = self.schedule_for(&request, usize::MAX)?;
                // Tiles follow the budget, which may not be that of the coordinator that accepted it.
                let memory = accepted.memory.min(self.limits.memory);
                Ok(Schedule { memory, retries: Retries::OnThisPlan, ..accepted })
            }
        }
    }
}
