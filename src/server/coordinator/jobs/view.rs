//! Jobs, as clients see them. A `scope` is the one owner whose jobs count, or `None` for all.

use super::{Jobs, Submission};
use crate::{
    math::matrix::Matrix,
    protocol::{
        api::{Job, Status, timestamp},
        problem::{Kind, Problem},
        report::{Report, Size, from_json},
    },
    server::store::JobRow,
};

/// A job's product, before it is loaded.
pub(crate) struct StoredProduct {
    pub size: Size,
    job: String,
    object: String,
}

impl Jobs {
    /// When this returns, the job is durable.
    pub(crate) async fn accept(&self, submission: Submission<'_>) -> Result<Job, Problem> {
        Job::try_from(&self.submit(submission).await?)
    }

    pub(crate) async fn describe(&self, id: &str, scope: Option<&str>) -> Result<Job, Problem> {
        Job::try_from(&self.job_row(id, scope).await?)
    }

    async fn job_row(&self, id: &str, scope: Option<&str>) -> Result<JobRow, Problem> {
        self.db.job(id, scope).await?.ok_or_else(no_such_job)
    }

    /// Newest first, from below the id `before`.
    pub(crate) async fn page(
        &self,
        scope: Option<&str>,
        status: Option<Status>,
        before: Option<&str>,
        limit: u64,
    ) -> Result<Vec<Job>, Problem> {
        self.db
            .jobs(scope, status.map(Status::name), before, limit)
            .await?
            .iter()
            .map(Job::try_from)
            .collect()
    }

    pub(crate) async fn find_product(&self, id: &str, scope: Option<&str>) -> Result<StoredProduct, Problem> {
        let row = self.job_row(id, scope).await?;
        let job = Job::try_from(&row)?;
        if let Some((object, size)) = row.result_name().zip(job.result) {
            return Ok(StoredProduct { size, job: job.id, object });
        }
        Err(Kind::NoResult.because(match job.error {
            Some(error) => format!("the job failed: {error}"),
            None if job.status.has_ended() => "the job was cancelled".into(),
            None => format!("the job is {}; wait for it with GET /v1/jobs/{id}?wait=30", job.status.name()),
        }))
    }

    /// The caller reserves the memory.
    pub(crate) async fn load_product(&self, product: &StoredProduct) -> Result<Matrix, Problem> {
        match self.blobs.get(&product.object, product.size.matrix_size()).await {
            Ok(matrix) => Ok(matrix),
            Err(error) => {
                // It may have been erased in the meantime, which is no damage.
                self.job_row(&product.job, None).await?;
                Err(error.into())
            }
        }
    }
}

pub(super) fn no_such_job() -> Problem {
    Kind::NotFound.because("you have no such job; it may have expired or been erased")
}

impl TryFrom<&JobRow> for Job {
    type Error = Problem;

    fn try_from(row: &JobRow) -> Result<Self, Problem> {
        let status =
            Status::from_name(&row.status).ok_or_else(|| Problem::internal("a job has an unknown status"))?;
        let mut report: Report = from_json(&row.report)?;
        if status.has_ended() {
            report.close();
        }
        Ok(Self {
            id: row.id.clone(),
            status,
            owner: row.owner.clone(),
            created_at: timestamp(row.created_at),
            started_at: row.started_at.map(timestamp),
            finished_at: row.finished_at.map(timestamp),
            expires_at: status.has_ended().then(|| timestamp(row.due_at)),
            attempts: row.attempts,
            progress: report.progress,
            plan: report.plan,
            primes: report.primes,
            shares: report.shares,
            warnings: report.warnings,
            error_bound: report.error_bound,
            result: report.result.filter(|_| status == Status::Succeeded),
            error: row.error.as_deref().map(from_json).transpose()?,
        })
    }
}
