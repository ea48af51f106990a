//! Cancelling and erasing jobs. A `scope` is the one owner whose jobs count, or `None` for all.

use futures_util::future::join_all;

use super::{Jobs, stored::StoredJob, view::no_such_job};
use crate::{
    protocol::{
        api::{Job, Status},
        problem::{Kind, Problem},
        report::from_json,
    },
    server::{coordinator::availability::confirm_erased, store},
};

impl Jobs {
    pub(super) async fn discard_inputs(&self, job: &StoredJob) {
        join_all(job.inline_objects().map(|name| self.blobs.discard(name))).await;
    }

    /// Cancelling twice is no error.
    pub(crate) async fn cancel(&self, id: &str, scope: Option<&str>) -> Result<Job, Problem> {
        let job = match self.cancel_if_live(id, scope).await? {
            Some(job) => job,
            None => self.describe(id, scope).await?,
        };
        match job.status {
            Status::Cancelled => Ok(job),
            status => {
                Err(Kind::JobEnded.because(format!("the job has {}, and can only be erased", status.name())))
            }
        }
    }

    async fn cancel_if_live(&self, id: &str, scope: Option<&str>) -> Result<Option<Job>, Problem> {
        let Some(row) = self.db.cancel_job(id, scope, store::now(), self.config.keep_until()).await? else {
            return Ok(None);
        };
        self.metrics.job_ended("cancelled");
        self.discard_inputs(&from_json(&row.task)?).await;
        Job::try_from(&row).map(Some)
    }

    /// Cancels the job if need be, and removes it with its result.
    pub(crate) async fn erase(&self, id: &str, scope: Option<&str>) -> Result<(), Problem> {
        self.cancel_if_live(id, scope).await?;
        let job = self.db.delete_ended_job(id, scope).await?;
        if let Some(name) = job.as_ref().and_then(store::JobRow::result_name) {
            self.blobs.discard(&name).await;
        }
        confirm_erased(&self.blobs, id).await?;
        job.map(drop).ok_or_else(no_such_job)
    }

    pub(crate) async fn remove_expired(&self) -> store::Result<()> {
        loop {
            let jobs = self.db.remove_expired_jobs(store::now()).await?;
            if jobs.is_empty() {
                return Ok(());
            }
            for name in jobs.iter().filter_map(store::JobRow::result_name) {
                self.blobs.discard(&name).await;
            }
        }
    }
}
