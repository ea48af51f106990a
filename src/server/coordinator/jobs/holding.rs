//! Claiming a job, running it under its lease, and recording how it ended.

use std::{sync::Arc, time::Duration};

use backon::Retryable;
use tokio::{sync::Notify, time::timeout};
use tracing::Instrument;

use super::{Jobs, record::Record, run::Job, stored::StoredJob};
use crate::{
    engine::queue::ClaimLimits,
    protocol::{
        problem::{Kind, Problem},
        report::{from_json, to_json},
    },
    server::{
        coordinator::{
            availability::UNTIL_IT_WORKS,
            leases::{Claim, Permit, Tenure, Workload},
        },
        store::{self, JobEnd, JobRow, Lease, Millis},
    },
};

impl Workload for Jobs {
    type Item = JobRow;

    fn wakeup(&self) -> &Notify {
        &self.db.events.queue
    }

    async fn claim(&self, limits: &ClaimLimits, until: Millis) -> store::Result<Option<Claim<JobRow>>> {
        let row = self.db.claim(limits, store::now(), until).await?;
        Ok(row.map(|row| Claim {
            lease: row.lease(),
            owner: row.owner.clone(),
            memory: row.memory as u64,
            item: row,
        }))
    }

    async fn run(self: Arc<Self>, row: JobRow, tenure: Tenure, permit: Permit) {
        let span = tracing::info_span!("job", job_id = row.id);
        hold(self, row, tenure, permit).instrument(span).await;
    }
}

async fn hold(jobs: Arc<Jobs>, row: JobRow, tenure: Tenure, permit: Permit) {
    let lease = &tenure.lease;
    let waited = row.started_at.unwrap_or_default() - row.created_at;
    jobs.metrics.phase("queue", Duration::from_millis(waited.max(0) as u64));
    let (stored, report) =
        match from_json::<StoredJob>(&row.task).and_then(|stored| Ok((stored, from_json(&row.report)?))) {
            Ok(parsed) => parsed,
            Err(problem) => {
                finish(&jobs, lease, &row.report, Some(&problem)).await;
                return;
            }
        };
    let job = Job { id: row.id, owner: row.owner, jobs, stored, record: Record::new(report) };
    let result = store::result_name(&lease.id, &lease.token);

    let outcome = tenure.hold(attempt(&job, &tenure, permit, &result), || Some(job.record.to_json())).await;
    let finished = match &outcome {
        Some(outcome) => finish(&job.jobs, lease, &job.record.to_json(), outcome.as_ref().err()).await,
        None => false,
    };
    if finished {
        job.jobs.discard_inputs(&job.stored).await;
    }
    if !(finished && matches!(outcome, Some(Ok(())))) {
        job.jobs.blobs.discard(&result).await;
    }
}

async fn attempt(job: &Job, tenure: &Tenure, permit: Permit, result: &str) -> Result<(), Problem> {
    tenure.check_attempts(1)?;
    let seconds = job.stored.settings.timeout_seconds;
    // Kept alive past the timeout, so that the record still says what the job was waiting for.
    let mut run = Box::pin(job.run(permit, result));
    timeout(Duration::from_secs(seconds), &mut run).await.unwrap_or_else(|_| {
        Err(Kind::Timeout.because(format!(
            "no product after {seconds} s, {}; mend the pool, or raise `s` or `timeout_seconds`",
            job.record.obstacle()
        )))
    })
}

/// Tries until the database answers. False if the lease was lost.
async fn finish(jobs: &Jobs, lease: &Lease, report: &str, problem: Option<&Problem>) -> bool {
    let error = problem.map(to_json);
    let record_end = || async {
        let end = JobEnd { report, error: error.as_deref(), keep_until: jobs.config.keep_until() };
        jobs.db.finish(lease, &end, store::now()).await
    };
    let recorded = record_end.retry(UNTIL_IT_WORKS).notify(|error, _| {
        tracing::warn!(error = error.to_string(), "cannot record the job's end yet");
    });
    if !matches!(recorded.await, Ok(true)) {
        return false;
    }
    let status = if problem.is_some() { "failed" } else { "succeeded" };
    tracing::info!(status, problem = problem.map(Problem::slug), "job finished");
    jobs.metrics.job_ended(status);
    true
}
