//! Holds a claimed job's lease while it runs, and records how it ended.

use std::{panic::AssertUnwindSafe, sync::Arc, time::Duration};

use backon::Retryable;
use futures_util::FutureExt;
use tokio::time::{Instant, timeout};
use tokio_util::sync::CancellationToken;

use super::{Coordinator, UNTIL_IT_WORKS, permit::JobPermit, record::Record, run::Job, stored::StoredJob};
use crate::{
    protocol::{
        problem::{Kind, Problem},
        report::{from_json, to_json},
    },
    server::store::{self, JobEnd, JobRow, Lease},
};

/// How often changed progress is saved.
const PROGRESS: Duration = Duration::from_millis(500);

pub(super) async fn hold(
    coordinator: Arc<Coordinator>,
    row: JobRow,
    permit: JobPermit,
    hand_back: CancellationToken,
) {
    let lease = row.lease();
    let waited = row.started_at.unwrap_or_default() - row.created_at;
    coordinator.metrics.phase("queue", Duration::from_millis(waited.max(0) as u64));
    let (stored, report) =
        match from_json::<StoredJob>(&row.task).and_then(|stored| Ok((stored, from_json(&row.report)?))) {
            Ok(parsed) => parsed,
            Err(problem) => {
                finish(&coordinator, &lease, &row.report, Some(&problem)).await;
                return;
            }
        };
    let job = Job { id: row.id, owner: row.owner, coordinator, stored, record: Record::new(report) };
    let coordinator = &job.coordinator;
    let result = store::result_name(&lease.job, &lease.token);

    let outcome = tokio::select! {
        outcome = attempt(&job, row.attempts, permit, &result) => Some(outcome),
        () = renew(&job, &lease) => None,
        () = hand_back.cancelled() => {
            if let Err(error) = coordinator.db.release(&lease).await {
                tracing::warn!(error = error.to_string(), "cannot hand the job back; its lease will run out");
            }
            None
        }
    };
    let finished = match &outcome {
        Some(outcome) => finish(coordinator, &lease, &job.record.to_json(), outcome.as_ref().err()).await,
        None => false,
    };
    if finished {
        coordinator.discard_inputs(&job.stored).await;
    }
    if !(finished && matches!(outcome, Some(Ok(())))) {
        coordinator.blobs.discard(&result).await;
    }
}

async fn attempt(job: &Job, number: i64, permit: JobPermit, result: &str) -> Result<(), Problem> {
    let most = job.coordinator.config.max_attempts;
    if number > most.into() {
        return Err(Kind::TooManyAttempts.because(format!(
            "the job's coordinator died {most} times while running it; it may lack the memory"
        )));
    }
    let seconds = job.stored.settings.timeout_seconds;
    // Kept alive past the timeout, so that the record still says what the job was waiting for.
    let mut run = Box::pin(AssertUnwindSafe(job.run(permit, result)).catch_unwind());
    match timeout(Duration::from_secs(seconds), &mut run).await {
        Ok(Ok(outcome)) => outcome,
        Ok(Err(_)) => Err(Problem::internal("the job panicked")),
        Err(_) => Err(Kind::Timeout.because(format!(
            "no product after {seconds} s, {}; mend the pool, or raise `s` or `timeout_seconds`",
            job.record.obstacle()
        ))),
    }
}

/// Returns when the lease is lost: the job was cancelled, or another coordinator has it.
async fn renew(job: &Job, lease: &Lease) {
    let Coordinator { config, db, .. } = &*job.coordinator;
    let mut watch = db.events.watch_job(&lease.job);
    let mut saved = String::new();
    let mut renewed = Instant::now();
    loop {
        let may_have_ended = timeout(PROGRESS.min(config.lease / 4), watch.ended()).await.is_ok();
        let report = job.record.to_json();
        if report == saved && !may_have_ended && renewed.elapsed() < config.lease / 4 {
            continue;
        }
        let until = store::after(store::now(), config.lease);
        match db.renew(lease, until, (report != saved).then_some(&report)).await {
            Ok(true) => (saved, renewed) = (report, Instant::now()),
            Ok(false) => return tracing::info!("the job was cancelled or taken over"),
            // The work goes on: the token still decides who may finish.
            Err(error) => tracing::debug!(error = error.to_string(), "cannot renew the lease"),
        }
    }
}

/// Tries until the database answers. False if the lease was lost.
async fn finish(coordinator: &Coordinator, lease: &Lease, report: &str, problem: Option<&Problem>) -> bool {
    let error = problem.map(to_json);
    let record_end = || async {
        let end = JobEnd { report, error: error.as_deref(), keep_until: coordinator.keep_until() };
        coordinator.db.finish(lease, &end, store::now()).await
    };
    let recorded = record_end.retry(UNTIL_IT_WORKS).notify(|error, _| {
        tracing::warn!(error = error.to_string(), "cannot record the job's end yet");
    });
    if !matches!(recorded.await, Ok(true)) {
        return false;
    }
    let status = if problem.is_some() { "failed" } else { "succeeded" };
    tracing::info!(status, problem = problem.map(Problem::slug), "job finished");
    coordinator.metrics.job_ended(status);
    true
}
