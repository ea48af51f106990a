//! Accepting a job.

use std::sync::Arc;

use futures_util::future::try_join_all;

use super::{Jobs, record::opening_report, stored::StoredJob};
use crate::{
    engine::Schedule,
    math::number,
    protocol::{
        problem::{Kind, Problem},
        report::to_json,
    },
    server::{
        coordinator::{
            accounts::{GivenMatrix, Idempotency},
            hosting::is_hosted_id,
            products::{Products, Settings},
        },
        resources::compute,
        store::{self, Inserted, JobRow, NewJob},
    },
};

pub(crate) struct Submission<'a> {
    pub owner: &'a str,
    /// Whose uploads it may use.
    pub scope: Option<&'a str>,
    pub operands: [GivenMatrix; 2],
    pub settings: Settings,
    pub idempotency: Option<Idempotency>,
}

impl Jobs {
    /// When this returns a job, its row and its inputs are durable.
    pub(super) async fn submit(&self, submission: Submission<'_>) -> Result<JobRow, Problem> {
        let Submission { owner, scope, operands: [a, b], settings, idempotency } = submission;
        if let Some(job) = self.repeated(owner, idempotency.as_ref()).await? {
            return Ok(job);
        }
        self.products.check_t_and_s(settings.t, settings.s)?;
        let id = store::new_id("job");
        let (a, inline_a) = match a {
            GivenMatrix::Upload(id) if is_hosted_id(&id) => {
                (self.hosted_input(id, scope, &settings).await?, None)
            }
            a => self.accounts.input('a', a, scope, || store::input_name(&id, 'a')).await?,
        };
        let (b, inline_b) = self.accounts.input('b', b, scope, || store::input_name(&id, 'b')).await?;
        if settings.public.is_some() && a.object == b.object {
            return Err(one_matrix_twice());
        }
        let mut stored = StoredJob { a, b, settings, accepted_workers: None, accepted_partition: None };
        for (name, input, matrix) in [('A', &stored.a, &inline_a), ('B', &stored.b, &inline_b)] {
            if let Some(bits) = stored.integer_bits().filter(|&bits| bits < input.facts.bits)
                && let Some(matrix) = matrix.clone()
            {
                let checked =
                    compute(matrix.rows() * matrix.cols(), move || number::check_bits(&matrix, bits));
                checked.await.map_err(|error| Kind::InvalidMatrix.because(format!("{name}: {error}")))?;
            }
        }
        let (report, memory) = match stored.is_on_hosted() {
            true => self.admit_on_hosted(&stored).await?,
            false => {
                let schedule = self.admit(owner, &stored).await?;
                (opening_report(&stored, &schedule), schedule.memory)
            }
        };
        let _quota = self.accounts.check_quota(owner, stored.bytes_to_store()).await?;
        stored.accepted_workers = Some(report.plan.workers);
        stored.accepted_partition = Some(report.plan.partition);

        let inline = [(&stored.a, inline_a), (&stored.b, inline_b)].into_iter();
        let writes = inline
            .filter_map(|(input, matrix)| Some((&input.object, matrix?)))
            .map(|(name, matrix)| self.blobs.put(name, matrix));
        try_join_all(writes).await?;
        let job = NewJob {
            id: &id,
            owner,
            task: &to_json(&stored),
            report: &to_json(&report),
            uploads: [&stored.a, &stored.b]
                .map(|input| Some(&*input.object).filter(|id| !input.inline && !is_hosted_id(id))),
            memory,
            idempotency_key: idempotency.as_ref().map(|idempotency| &*idempotency.key),
            request_hash: idempotency.as_ref().map(|idempotency| &*idempotency.request_hash),
        };
        // After an error the row may exist all the same, so the inputs are left to the sweep.
        let refusal = match self.db.insert_job(job, self.config.queue, store::now()).await? {
            Inserted::Job(row) => return Ok(*row),
            Inserted::UploadGone => {
                Kind::InvalidRequest.because("an upload was deleted just now; upload it again")
            }
            Inserted::Refused => {
                Kind::QueueFull.because("the queue is full; try again when some jobs have ended")
            }
        };
        self.discard_inputs(&stored).await;
        self.repeated(owner, idempotency.as_ref()).await?.ok_or(refusal)
    }

    /// The job that an earlier request with this idempotency key made.
    async fn repeated(
        &self,
        owner: &str,
        idempotency: Option<&Idempotency>,
    ) -> Result<Option<JobRow>, Problem> {
        let Some(idempotency) = idempotency else { return Ok(None) };
        let Some(job) = self.db.job_by_idempotency_key(owner, &idempotency.key).await? else {
            return Ok(None);
        };
        idempotency.check_same(job.request_hash.as_deref(), &job.id).map(|()| Some(job))
    }

    /// Refuses a job that cannot succeed. Domains that are merely down may come back, so they count.
    async fn admit(&self, owner: &str, job: &StoredJob) -> Result<Schedule, Problem> {
        let arithmetic = job.arithmetic()?;
        self.products.check_result_size(arithmetic.result_size())?;
        let request = job.settings.request(self.config.max_workers);
        let task = Arc::new(self.products.task(arithmetic, request.clone()));
        let schedule_for_pool = || async {
            let usable = self.pool.usable().len();
            let is_quick = Products::is_quick(&request, usable);
            let (task, request, size) = (task.clone(), request.clone(), self.pool.size());
            let work = move || {
                let schedule =
                    task.schedule(usable, size.registered).map_err(|error| size.explain(&request, error))?;
                size.check(&request, schedule.plan.workers).map(|()| schedule)
            };
            if is_quick { work() } else { self.products.plan_in_turn(owner, work).await }
        };
        let schedule = match schedule_for_pool().await {
            // A worker may have enrolled with another coordinator a moment ago.
            Err(problem) if problem.domains_needed.is_some() => {
                self.pool.refresh().await?;
                schedule_for_pool().await?
            }
            outcome => outcome?,
        };
        self.memory.check_fits(schedule.memory)?;
        Ok(schedule)
    }
}

pub(super) fn one_matrix_twice() -> Problem {
    Kind::InvalidRequest.because("A and B are one matrix, which cannot be both `public` and hidden")
}
