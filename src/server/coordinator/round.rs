//! One run of the code: a tile modulo one prime, masked afresh until its product is verified.

use std::{ops::Range, sync::Arc, time::Duration};

use tokio::time::{Instant, sleep, timeout_at};

use super::{
    Domain,
    gathering::{Gathering, Setback},
    run::Job,
};
use crate::{
    math::{
        code::{Code, Masking},
        number::{Operand, Operands},
    },
    server::resources::compute,
};

/// A round waits for its domains to come back about as long as the job has worked on this plan,
/// within these bounds, since planning again throws that work away.
const WAIT_FOR_DOMAINS: (Duration, Duration) = (Duration::from_secs(1), Duration::from_secs(60));

/// The pool no longer serves this plan.
pub(super) struct PoolShrank;

/// Domains that are down count against S: a round can start once the others may suffice.
pub(super) async fn can_serve(code: &Arc<Code>, domains: usize) -> bool {
    let code = code.clone();
    domains >= code.workers()
        || compute(domains.pow(3), move || code.decodes(&Vec::from_iter(0..domains))).await
}

pub(super) struct Round {
    pub job: Arc<Job>,
    pub code: Arc<Code>,
    pub operands: Arc<Operands>,
    /// The tile's rows, inner stretch and columns.
    pub window: [Range<usize>; 3],
}

impl Round {
    /// The tile's verified product. Each new attempt draws fresh masks; the job's timeout ends them.
    pub(super) async fn run(self) -> Result<Vec<u32>, PoolShrank> {
        let (mut pause, mut stalls, mut loyal_until) = (Duration::from_millis(50), 0, None);
        loop {
            let domains = self.wait_for_domains().await?;
            let mut gathering = Gathering::deal(&self, self.mask().await, domains);
            match gathering.gather(stalls).await {
                Ok(product) => {
                    self.job.record.round_decoded();
                    return Ok(product);
                }
                Err(Setback::Stalled) => stalls += 1,
                Err(Setback::TooFewLeft) => {}
            }
            drop(gathering);
            let loyal_until = *loyal_until.get_or_insert_with(|| self.end_of_loyalty());
            if Instant::now() >= loyal_until && self.smaller_plan_avoids_the_failing().await {
                return Err(PoolShrank);
            }
            self.job.record.update(|report| report.progress.retries += 1);
            sleep(pause).await;
            pause = (2 * pause).min(Duration::from_secs(5));
        }
    }

    /// Until when to keep to a plan that has just run into trouble.
    fn end_of_loyalty(&self) -> Instant {
        Instant::now() + self.job.record.time_on_plan().clamp(WAIT_FOR_DOMAINS.0, WAIT_FOR_DOMAINS.1)
    }

    async fn wait_for_domains(&self) -> Result<Vec<Arc<Domain>>, PoolShrank> {
        let Job { coordinator, record, .. } = &*self.job;
        let deadline = self.end_of_loyalty();
        let mut changes = coordinator.pool.changes();
        loop {
            let domains = self.job.usable_domains();
            if can_serve(&self.code, domains.len()).await {
                return Ok(domains);
            }
            let _waiting = record.waiting_for_domains(self.code.workers(), domains.len());
            let _ = timeout_at(deadline, changes.changed()).await.map_err(|_| PoolShrank)?;
        }
    }

    /// A domain can pass its health checks and fail every share.
    async fn smaller_plan_avoids_the_failing(&self) -> bool {
        let (Job { coordinator, task, .. }, dependable) = (&*self.job, self.job.dependable_domains());
        dependable < self.job.usable_domains().len()
            && !can_serve(&self.code, dependable).await
            && coordinator
                .schedule(task, dependable)
                .await
                .is_ok_and(|other| other.plan.workers < self.code.workers())
    }

    /// Word operations in one pass over the tile.
    pub(super) fn cost(&self) -> usize {
        let [rows, inner, cols] = self.window.clone().map(|range| range.len());
        4 * (rows * inner + inner * cols + rows * cols) * self.code.workers()
    }

    async fn mask(&self) -> Masking {
        let (code, operands, [rows, inner, cols]) =
            (self.code.clone(), self.operands.clone(), self.window.clone());
        compute(self.cost(), move || {
            let a = operands.tile(Operand::A, rows, inner.clone(), code.prime());
            let b = operands.tile(Operand::B, inner, cols, code.prime());
            Masking::new(code, a, b)
        })
        .await
    }
}
