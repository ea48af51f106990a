//! What a job is to do, and the schedule that follows from that and from the pool.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::{
    Coordinator,
    tiling::{TileLimits, Tiling},
};
use crate::{
    math::{
        code::{self, Demand, PlanError},
        number::{Arithmetic, NumberError, Spec},
    },
    protocol::{
        problem::{Kind, Problem},
        report::{self, Facts, Grid, Progress, Report, SchemeName},
    },
    server::resources::compute,
};

/// Planning and proving for up to this many workers takes less time than a change of thread.
pub(super) const FEW_WORKERS: usize = 8;

/// A job as the database keeps it. A field may be added, with a default, but never changed.
#[derive(Serialize, Deserialize)]
pub(super) struct Task {
    pub a: Input,
    pub b: Input,
    pub settings: Settings,
}

#[derive(Serialize, Deserialize)]
pub(super) struct Input {
    pub object: String,
    /// It came in the request, and is deleted when the job ends.
    pub inline: bool,
    pub facts: Facts,
}

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Settings {
    pub t: usize,
    pub s: usize,
    pub scheme: SchemeName,
    pub partition: Option<Grid>,
    pub bits: Option<u32>,
    pub modulus: Option<u128>,
    pub field_polynomial: Option<Vec<u64>>,
    pub transpose_a: bool,
    pub transpose_b: bool,
    pub timeout_seconds: u64,
}

/// How a task will run. It depends on public facts only, since workers can see its effects.
pub(super) struct Schedule {
    pub arithmetic: Arithmetic,
    pub plan: code::Plan,
    pub tiling: Tiling,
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

/// The best plan for the request's pool or, where that is too small, the plan with fewest workers.
pub(crate) fn plan_for_pool(request: &code::Request) -> Result<code::Plan, PlanError> {
    match code::plan(request) {
        Err(PlanError::PoolTooSmall { needed, .. }) => {
            code::plan(&code::Request { pool: Some(needed), ..request.clone() })
        }
        planned => planned,
    }
}

impl Coordinator {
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

    /// Plans for a pool of that many domains.
    pub(super) async fn schedule(
        self: &Arc<Self>,
        task: &Arc<Task>,
        pool: usize,
    ) -> Result<Schedule, Problem> {
        let (this, task) = (self.clone(), task.clone());
        compute(task.planning_cost(pool), move || {
            let arithmetic = task.arithmetic()?;
            this.check_result_size(arithmetic.result_size())?;
            let Settings { t, s, scheme, partition, .. } = task.settings;
            let plan = plan_for_pool(&code::Request {
                t,
                s,
                scheme: scheme.0,
                partition: partition.map(Into::into),
                pool: Some(pool),
                max_workers: this.config.max_workers,
                shape: Some(arithmetic.shape()),
                demand: Some(Demand { bits: arithmetic.product_bits(), native: arithmetic.native_prime() }),
            })?;
            let limits = TileLimits::new(this.config.max_share_bytes, this.memory.total());
            Ok(Schedule { tiling: Tiling::new(arithmetic.shape(), &plan, limits), arithmetic, plan })
        })
        .await
    }

    fn check_result_size(&self, (rows, cols): (usize, usize)) -> Result<(), Problem> {
        let most = self.config.limits.max_entries;
        if rows.saturating_mul(cols) <= most {
            return Ok(());
        }
        Err(Kind::TooLarge.because(format!(
            "the product would be {rows} × {cols}, and a result may have at most {most} entries; \
             multiply it in parts, or raise the server's --max-entries"
        )))
    }
}

impl Task {
    fn arithmetic(&self) -> Result<Arithmetic, NumberError> {
        let Settings { bits, modulus, field_polynomial, transpose_a, transpose_b, .. } =
            self.settings.clone();
        // A 1-D array is stored as a row, and is a column as B.
        let transpose_b = transpose_b != self.b.facts.vector;
        let spec = Spec { bits, modulus, field_polynomial, transpose_a, transpose_b };
        Arithmetic::new(&spec, &self.a.facts.summary(), &self.b.facts.summary())
    }

    /// For [`compute`]: a few workers leave few codes to weigh and little to prove.
    fn planning_cost(&self, pool: usize) -> usize {
        let Settings { t, s, scheme, partition, field_polynomial, .. } = &self.settings;
        let is_plain = scheme.0 == code::Scheme::Auto && partition.is_none() && field_polynomial.is_none();
        if is_plain && pool.max(2 * t + s) <= FEW_WORKERS { 0 } else { usize::MAX }
    }

    /// `bits`, where it is a promise about integers and not a precision.
    pub(super) fn integer_bits(&self) -> Option<u32> {
        let has_floats = [&self.a, &self.b].iter().any(|input| input.facts.size.dtype.0.is_float());
        self.settings.bits.filter(|&bits| bits > 0 && !has_floats)
    }

    pub(super) fn inline_objects(&self) -> impl Iterator<Item = &str> {
        [&self.a, &self.b].into_iter().filter(|input| input.inline).map(|input| &*input.object)
    }

    /// The report of a job that is about to start.
    pub(super) fn report(&self, schedule: &Schedule) -> Report {
        let Schedule { plan, tiling, .. } = schedule;
        let named = |name, input: &Input| -> Vec<_> {
            input.facts.warnings.iter().map(|warning| format!("{name}: {warning}")).collect()
        };
        let mut warnings = [named("A", &self.a), named("B", &self.b)].concat();
        if plan.t == 0 {
            warnings.push("t is 0, so nothing is masked: the workers can read the inputs".into());
        }
        Report {
            plan: report::Plan::new(plan, Some((tiling.tile, tiling.tiles()))),
            primes: plan.primes.len(),
            progress: Progress { rounds: tiling.tiles() * plan.primes.len(), ..Progress::default() },
            shares: Vec::new(),
            warnings,
            error_bound: None,
            result: None,
        }
    }
}

impl Schedule {
    pub(super) fn memory(&self) -> u64 {
        self.arithmetic.memory_bytes() as u64 + self.tiling.memory
    }
}
