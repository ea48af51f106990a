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
    /// The room that a job's tiles may take on each worker.
    pub tile_room: u64,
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
        let tiling = Tiling::new(self.arithmetic.shape(), &plan, self.limits, self.spare_memory(3));
        let may_shrink = self.request.partition.is_none() && plan.partition.products() > 1;
        let retries = if may_shrink { Retries::UntilASmallerPlanIsBetter } else { Retries::OnThisPlan };
        Ok(self.schedule_of(plan, tiling, retries))
    }

    fn schedule_of(&self, plan: Plan, tiling: Tiling, retries: Retries) -> Schedule {
        Schedule {
            arithmetic: self.arithmetic.clone(),
            memory: self.arithmetic.memory_bytes() as u64 + tiling.memory,
            speeds: self.request.speeds.clone(),
            plan,
            tiling,
            retries,
        }
    }

    /// What is sure to be left for tiles, of this many quarters of the budget. One client has three.
    fn spare_memory(&self, quarters: u64) -> u64 {
        (self.limits.memory / 4 * quarters).saturating_sub(self.arithmetic.public_memory_bytes() as u64)
    }

    /// For a job that was accepted with this plan. A change in the pool or its speeds must never fail it,
    /// so today's plan has to fit the budget or what the accepted one takes. Otherwise that one stands.
    pub(crate) fn reschedule(&self, dependable: usize, accepted: Accepted) -> Result<Schedule, PlanError> {
        let today = self.schedule(dependable, usize::MAX);
        if today.as_ref().is_ok_and(|today| today.tiling.memory <= self.spare_memory(4)) {
            return today;
        }
        let partition = accepted.partition.or(self.request.partition);
        let request = code::Request { pool: Some(accepted.workers), partition, ..self.request.clone() };
        let accepted = self.schedule_for(&request, usize::MAX)?;
        let within = today.ok().and_then(|today| self.cut_to_fit(today, accepted.tiling.memory));
        let chosen = within.unwrap_or(Schedule { retries: Retries::OnThisPlan, ..accepted });
        // Tiles follow the budget, which may not be that of the coordinator that accepted it.
        Ok(Schedule { memory: chosen.memory.min(self.limits.memory), ..chosen })
    }

    /// The same plan, with tiles that take no more than `most` bytes, if somewhat smaller ones do.
    fn cut_to_fit(&self, Schedule { plan, retries, .. }: Schedule, most: u64) -> Option<Schedule> {
        let tiling_within = |halvings: u32| {
            let limits = Limits { memory: self.limits.memory >> halvings, ..self.limits };
            Tiling::new(self.arithmetic.shape(), &plan, limits, self.spare_memory(3))
        };
        let tiling = (0..4).map(tiling_within).find(|tiling| tiling.memory <= most)?;
        Some(self.schedule_of(plan, tiling, retries))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::math::{
        matrix::Dtype,
        number::{Spec, Summary},
    };

    /// A text file takes one of these types according to its entries.
    #[test]
    fn no_plan_or_tile_shows_which_type_a_text_was_read_as() {
        for megabytes in (400..1200).step_by(16) {
            let seen = [Dtype::I64, Dtype::U64, Dtype::Wide].map(|dtype| {
                let operand = Summary { rows: 2000, cols: 2000, dtype, bits: 64 };
                let arithmetic = Arithmetic::new(&Spec::default(), &operand, &operand).unwrap();
                let limits = Limits { share_bytes: 256 << 20, memory: megabytes << 20, tile_room: 1 << 30 };
                let task = Task::new(arithmetic, code::Request::default(), limits);
                let accepted = Accepted { workers: 4, partition: Some(Partition { k: 1, m: 2, l: 1 }) };
                [3, 8, 16].map(|pool| {
                    let Schedule { plan, tiling, .. } = task.reschedule(pool, accepted).unwrap();
                    (plan.partition, tiling.tile, tiling.depth, tiling.reuses_left)
                })
            });
            assert!(seen[0] == seen[1] && seen[0] == seen[2], "{megabytes} MiB: {seen:?}");
        }
    }
}
