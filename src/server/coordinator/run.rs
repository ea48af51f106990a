//! One job, from its stored inputs to its stored product.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use futures_util::{StreamExt, stream};
use tokio_util::task::AbortOnDropHandle;
use tracing::Instrument;

use super::{
    Coordinator,
    record::Record,
    round::{PoolShrank, Round, can_serve},
    seat::Seat,
    task::{FEW_WORKERS, Input, Schedule, Task},
};
use crate::{
    math::{code::Code, field::Field, matrix::Matrix, number::Operands},
    protocol::{problem::Problem, report::Size},
    server::{
        resources::{Reservation, UNCOUNTED_BYTES, compute, joined},
        store::{self, StoreError},
    },
};

pub(super) struct Job {
    pub id: String,
    pub coordinator: Arc<Coordinator>,
    pub task: Arc<Task>,
    pub record: Record,
}

impl Job {
    pub(super) async fn run(self: &Arc<Self>, mut seat: Seat, result: &str) -> Result<(), Problem> {
        let coordinator = &self.coordinator;
        let product = loop {
            let (schedule, codes) = self.plan(&mut seat).await?;
            self.reserve(&schedule, &mut seat.memory).await?;
            let operands = self.timed("load", self.load(&schedule)).await?;
            match self.timed("multiply", self.multiply(&schedule, codes, operands)).await? {
                Ok(product) => break Arc::new(product),
                Err(PoolShrank) => tracing::warn!("the pool has shrunk; planning again"),
            }
        };
        self.timed("store", self.persevere(|| coordinator.blobs.put(result, product.clone()))).await?;
        self.record.update(|report| report.result = Some(Size::of(&product)));
        Ok(())
    }

    /// A schedule that the pool can serve now. Until there is one, the job holds no slot or memory.
    async fn plan(&self, seat: &mut Seat) -> Result<(Schedule, Vec<Arc<Code>>), Problem> {
        let mut changes = self.coordinator.pool.changes();
        loop {
            let schedule = self.coordinator.schedule(&self.task, self.dependable_domains()).await?;
            self.record.start(self.task.report(&schedule));
            let plan = schedule.plan.clone();
            let codes =
                compute(if plan.workers <= FEW_WORKERS { 0 } else { usize::MAX }, move || plan.codes())
                    .await?;
            let usable = self.usable_domains().len();
            if !can_serve(&codes[0], usable).await {
                seat.park();
                let _waiting = self.record.waiting_for_domains(schedule.plan.workers, usable);
                let _ = changes.changed().await;
            } else if seat.is_parked() {
                let _waiting = self.record.waiting_for("a slot on the coordinator".into());
                seat.resume().await;
            } else {
                return Ok((schedule, codes));
            }
        }
    }

    async fn reserve(&self, schedule: &Schedule, held: &mut Option<Reservation>) -> Result<(), Problem> {
        self.coordinator.memory.check_fits(schedule.memory())?;
        if schedule.memory() > held.as_ref().map_or(0, Reservation::bytes).max(UNCOUNTED_BYTES) {
            // Let go first: two jobs that each waited with part of their memory could wait for ever.
            *held = None;
            let _waiting = self.record.waiting_for("memory on the coordinator".into());
            *held = Some(self.coordinator.memory.reserve(schedule.memory()).await);
        }
        Ok(())
    }

    async fn load(&self, schedule: &Schedule) -> Result<Arc<Operands>, Problem> {
        let Task { a, b, .. } = &*self.task;
        let second = async { if a.object == b.object { Ok(None) } else { self.read(b).await.map(Some) } };
        let (a, b) = tokio::try_join!(self.read(a), second)?;
        let (arithmetic, native) = (schedule.arithmetic.clone(), schedule.plan.native);
        let cost = arithmetic.memory_bytes();
        let operands = compute(cost, move || arithmetic.prepare(a, b, native)).await?;
        self.record.update(|report| {
            report.warnings.extend(operands.warnings());
            report.error_bound = operands.error_bound().map(coarse);
        });
        Ok(Arc::new(operands))
    }

    async fn read(&self, input: &Input) -> Result<Matrix, Problem> {
        if let Some(matrix) = self.coordinator.handoff.take(&input.object) {
            return Ok(matrix);
        }
        self.persevere(|| self.coordinator.blobs.get(&input.object, input.facts.size.matrix_size())).await
    }

    /// Runs a round for each tile and prime, a few at a time, and puts their products together.
    async fn multiply(
        self: &Arc<Self>,
        schedule: &Schedule,
        codes: Vec<Arc<Code>>,
        operands: Arc<Operands>,
    ) -> Result<Result<Matrix, PoolShrank>, Problem> {
        let tiling = schedule.tiling;
        let mut assembler = operands.assembler(&schedule.plan.primes);

        let job = self.clone();
        let rounds = tiling.outputs().flat_map(move |(rows, cols)| {
            let mut rounds = Vec::new();
            for code in &codes {
                rounds.extend(tiling.inners().map(|inner| Round {
                    job: job.clone(),
                    code: code.clone(),
                    operands: operands.clone(),
                    window: [rows.clone(), inner, cols.clone()],
                }));
            }
            rounds
        });
        let start = |round: Round| AbortOnDropHandle::new(tokio::spawn(round.run().in_current_span()));
        let mut products = stream::iter(rounds).map(start).buffered(tiling.depth).then(joined).boxed();

        for (rows, cols) in tiling.outputs() {
            let (mut residues, entries) = (Vec::new(), rows.len() * cols.len());
            for &p in &schedule.plan.primes {
                let mut sum: Option<Vec<u32>> = None;
                for _ in tiling.inners() {
                    let Some(Ok(mut product)) = products.next().await else { return Ok(Err(PoolShrank)) };
                    if let Some(earlier) = sum {
                        product = compute(entries, move || {
                            product.iter_mut().zip(earlier).for_each(|(x, y)| *x = p.add(*x, y));
                            product
                        })
                        .await;
                    }
                    sum = Some(product);
                }
                residues.extend(sum);
            }
            let cost = 8 * entries * residues.len();
            assembler =
                compute(cost, move || assembler.put(rows, cols, residues).map(|()| assembler)).await?;
        }
        drop(products);
        let (rows, cols) = schedule.arithmetic.result_size();
        Ok(Ok(compute(rows * cols, move || assembler.finish()).await?))
    }

    /// Waits out a store that is full or unreachable. The job's timeout bounds this.
    async fn persevere<T, F: Future<Output = store::Result<T>>>(
        &self,
        attempt: impl Fn() -> F,
    ) -> Result<T, Problem> {
        let mut pause = Duration::from_millis(100);
        loop {
            match attempt().await {
                Ok(value) => return Ok(value),
                Err(damage @ StoreError::Damaged(_)) => return Err(damage.into()),
                Err(error) => tracing::warn!(error = error.to_string(), "the store failed; trying again"),
            }
            let _waiting = self.record.waiting_for("the storage, which is full or unreachable".into());
            tokio::time::sleep(pause).await;
            pause = (2 * pause).min(Duration::from_secs(3));
        }
    }

    async fn timed<T>(&self, phase: &'static str, work: impl Future<Output = T>) -> T {
        let began = Instant::now();
        let output = work.await;
        self.coordinator.metrics.phase(phase, began.elapsed());
        output
    }
}

/// Rounds a bound up to four significant bits. It is kept in the clear, and in full it would spell
/// out the inputs' largest entries.
fn coarse(bound: f64) -> f64 {
    let bits = bound.to_bits();
    let dropped = (u64::BITS - bits.leading_zeros()).min(f64::MANTISSA_DIGITS).saturating_sub(4);
    f64::from_bits(bits.next_multiple_of(1 << dropped)).min(f64::MAX)
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_coarse_bound_is_a_close_bound_with_few_digits() {
        for bound in [0.0, 5e-324, 1.234e-315, 1e-300, 0.3, 187_654.32, f64::MAX] {
            assert!((bound..=bound * 1.125).contains(&super::coarse(bound)), "{bound}");
        }
        assert_eq!(super::coarse(187_654.32), super::coarse(190_000.0));
    }
}
