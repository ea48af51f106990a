//! Holds a claimed job's lease while it runs, and records how it ended.

use std::{panic::AssertUnwindSafe, sync::Arc, time::Duration};

use futures_util::FutureExt;
use tokio::time::{Instant, sleep, timeout};
use tokio_util::sync::CancellationToken;

use super::{Coordinator, record::Record, run::Job, seat::Seat, task::Task};
use crate::{
    protocol::{
        problem::{Kind, Problem},
        report::{from_json, to_json},
    },
    server::store::{self, Ending, JobRow, Lease},
};

/// How often changed progress is saved.
const PROGRESS: Duration = Duration::from_millis(500);

pub(super) async fn hold(
    coordinator: Arc<Coordinator>,
    row: JobRow,
    seat: Seat,
    hand_back: CancellationToken,
) {
    let lease = row.lease();
    let waited = row.started_at.unwrap_or_default() - row.created_at;
    coordinator.metrics.phase("queue", Duration::from_millis(waited.max(0) as u64));
    let (task, report) =
        match from_json::<Task>(&row.task).and_then(|task| Ok((task, from_json(&row.report)?))) {
            Ok(stored) => stored,
            Err(problem) => {
                finish(&coordinator, &lease, &row.report, Some(&problem)).await;
                return;
            }
        };
    let job = Arc::new(Job { id: row.id, coordinator, task: Arc::new(task), record: Record::new(report) });
    let (coordinator, result) = (&job.coordinator, store::result_name(&lease.job, &lease.token));

    let outcome = tokio::select! {
        outcome = attempt(&job, row.attempts, seat, &result) => Some(outcome),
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
        coordinator.discard_inputs(&job.task).await;
    }
    if !(finished && matches!(outcome, Some(Ok(())))) {
        coordinator.blobs.discard(&result).await;
    }
}

async fn attempt(job: &Arc<Job>, number: i64, seat: Seat, result: &str) -> Result<(), Problem> {
    let most = job.coordinator.config.max_attempts;
    if number > most.into() {
        return Err(Kind::TooManyAttempts.because(format!(
            "the job's coordinator died {most} times while running it; it may lack the memory"
        )));
    }
    let seconds = job.task.settings.timeout_seconds;
    // Kept alive past the timeout, so that the record still says what the job was waiting for.
    let mut run = Box::pin(AssertUnwindSafe(job.run(seat, result)).catch_unwind());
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
    let (mut watch, mut saved, mut renewed) =
        (db.events.watch_job(&lease.job), String::new(), Instant::now());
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
    loop {
        let ending = Ending { report, error: error.as_deref(), keep_until: coordinator.keep_until() };
        match coordinator.db.finish(lease, &ending, store::now()).await {
            Ok(false) => return false,
            Ok(true) => break,
            Err(error) => tracing::warn!(error = error.to_string(), "cannot record the job's end yet"),
        }
        sleep(PROGRESS).await;
    }
    let status = if problem.is_some() { "failed" } else { "succeeded" };
    tracing::info!(status, problem = problem.map(Problem::slug), "job finished");
    coordinator.metrics.job_ended(status);
    true
}
