//! One job, from its stored inputs to its stored product.

use std::{sync::Arc, time::Instant};

use backon::Retryable;

use super::{
    Jobs,
    record::{Record, opening_report, shortage},
    stored::StoredJob,
};
use crate::{
    engine::{self, Accepted, Halt, Schedule, Standings, TiledOperands},
    math::{code::Code, matrix::Matrix},
    protocol::{problem::Problem, report::Size},
    server::{
        coordinator::{accounts::Input, availability::UNTIL_IT_WORKS, leases::Permit, products::Products},
        resources::compute,
        store::{self, StoreError},
    },
};

pub(super) struct Job {
    pub id: String,
    pub owner: String,
    pub jobs: Arc<Jobs>,
    pub stored: StoredJob,
    pub record: Record,
}

impl Job {
    pub(super) async fn run(&self, mut permit: Permit, result: &str) -> Result<(), Problem> {
        let product = Arc::new(match self.stored.is_on_hosted() {
            true => self.multiply_hosted(&mut permit).await?,
            false => self.multiply(&mut permit).await?,
        });
        let storing = self.retry_store(|| self.jobs.blobs.put(result, product.clone()));
        self.timed("store", storing).await?;
        self.record.update(|report| report.result = Some(Size::of(&product)));
        Ok(())
    }

    async fn multiply(&self, permit: &mut Permit) -> Result<Matrix, Problem> {
        let StoredJob { accepted_workers: workers, accepted_partition: partition, .. } = self.stored;
        let accepted = Accepted {
            workers: workers.unwrap_or_else(|| self.record.update(|report| report.plan.workers)),
            partition: partition.map(Into::into),
        };
        let Jobs { pool, products, .. } = &*self.jobs;
        let on_note = |note| self.record.note(note);
        if self.record.update(|report| report.progress.rounds > report.primes) {
            // How it is best tiled depends on what the workers can hold.
            pool.survey(None).wait().await;
        }
        let mut standings = Standings::default();
        loop {
            let (schedule, codes) = self.wait_to_run(permit, &standings, accepted).await?;
            let operands = Arc::new(self.timed("load", self.load(&schedule, codes)).await?);
            let multiplying =
                products.multiply((operands, schedule.retries), &**pool, &mut standings, &self.id, &on_note);
            match self.timed("multiply", multiplying).await {
                Ok(product) => return Ok(product),
                Err(Halt::Number(error)) => return Err(error.into()),
                Err(Halt::TooFewDomains) => tracing::warn!("the pool has shrunk; planning again"),
            }
        }
    }

    /// A schedule that the pool can serve now. Until there is one, the job holds no slot or memory.
    async fn wait_to_run(
        &self,
        permit: &mut Permit,
        standings: &Standings,
        accepted: Accepted,
    ) -> Result<(Schedule, Vec<Arc<Code>>), Problem> {
        let pool = &self.jobs.pool;
        let mut changes = pool.changes();
        loop {
            let usable = pool.usable();
            let dependable = usable.iter().filter(|domain| standings.is_dependable(&domain.name)).count();
            let (schedule, codes) = self.plan(dependable, accepted).await?;
            self.record.start(opening_report(&self.stored, &schedule));
            if !engine::can_serve(&codes[0], usable.len()) {
                permit.park();
                let _waiting = self.record.waiting_for(shortage(schedule.plan.workers, usable.len()));
                let _ = changes.changed().await;
            } else if permit.covers(schedule.memory) {
                return Ok((schedule, codes));
            } else {
                self.wait_for_turn(permit, schedule.memory).await;
            }
        }
    }

    pub(super) async fn wait_for_turn(&self, permit: &mut Permit, memory: u64) {
        let _waiting = self.record.waiting_for("a slot or memory on the coordinator".into());
        permit.acquire(memory).await;
    }

    async fn plan(
        &self,
        dependable: usize,
        accepted: Accepted,
    ) -> Result<(Schedule, Vec<Arc<Code>>), Problem> {
        let Jobs { config, products, .. } = &*self.jobs;
        let request = self.stored.settings.request(config.max_workers);
        let is_quick = Products::is_quick(&request, dependable.max(accepted.workers));
        let task = products.task(self.stored.arithmetic()?, request);
        let plan_and_prove = move || {
            let schedule = task.reschedule(dependable, accepted)?;
            let codes = schedule.plan.codes()?;
            Ok((schedule, codes))
        };
        if is_quick { plan_and_prove() } else { products.plan_patiently(&self.owner, plan_and_prove).await }
    }

    async fn load(&self, schedule: &Schedule, codes: Vec<Arc<Code>>) -> Result<TiledOperands, Problem> {
        let StoredJob { a, b, .. } = &self.stored;
        let second = async { if a.object == b.object { Ok(None) } else { self.read(b).await.map(Some) } };
        let (a, b) = tokio::try_join!(self.read(a), second)?;
        let arithmetic = schedule.arithmetic.clone();
        let native = schedule.plan.native;
        let operands = compute(arithmetic.memory_bytes(), move || arithmetic.prepare(a, b, native)).await?;
        self.record.set_accuracy(operands.error_bound(), operands.warnings());
        Ok(TiledOperands { operands, codes, tiling: schedule.tiling })
    }

    pub(super) async fn read(&self, input: &Input) -> Result<Matrix, Problem> {
        self.retry_store(|| self.jobs.blobs.get(&input.object, input.facts.size.matrix_size())).await
    }

    /// Waits out a store that is full or unreachable. The job's timeout bounds this.
    pub(super) async fn retry_store<T, F: Future<Output = store::Result<T>>>(
        &self,
        attempt: impl FnMut() -> F,
    ) -> Result<T, Problem> {
        let mut waiting = None;
        let retrying = attempt.retry(UNTIL_IT_WORKS).when(|error| !matches!(error, StoreError::Damaged(_)));
        let outcome = retrying.notify(|error, _| {
            tracing::warn!(error = error.to_string(), "the store failed; trying again");
            waiting.get_or_insert_with(|| {
                self.record.waiting_for("the storage, which is full or unreachable".into())
            });
        });
        Ok(outcome.await?)
    }

    pub(super) async fn timed<T>(&self, phase: &'static str, work: impl Future<Output = T>) -> T {
        let began = Instant::now();
        let output = work.await;
        self.jobs.metrics.phase(phase, began.elapsed());
        output
    }
}
