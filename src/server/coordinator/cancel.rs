//! Cancelling and erasing jobs. A `scope` is the one owner whose jobs count, or `None` for all.

use futures_util::future::join_all;

use super::{Coordinator, jobs::no_such_job, stored::StoredJob};
use crate::{
    protocol::{
        api::{Job, Status},
        problem::{Kind, Problem},
        report::from_json,
    },
    server::store,
};

impl Coordinator {
    pub(super) async fn discard_inputs(&self, job: &StoredJob) {
        join_all(job.inline_objects().map(|name| self.blobs.discard(name))).await;
    }

    /// Cancelling twice is no error.
    pub(crate) async fn cancel_job(&self, id: &str, scope: Option<&str>) -> Result<Job, Problem> {
        let job = match self.cancel_if_live(id, scope).await? {
            Some(job) => job,
            None => self.job(id, scope).await?,
        };
        match job.status {
            Status::Cancelled => Ok(job),
            status => {
                Err(Kind::JobEnded.because(format!("the job has {}, and can only be erased", status.name())))
            }
        }
    }

    async fn cancel_if_live(&self, id: &str, scope: Option<&str>) -> Result<Option<Job>, Problem> {
        let Some(row) = self.db.cancel_job(id, scope, store::now(), self.keep_until()).await? else {
            return Ok(None);
        };
        self.metrics.job_ended("cancelled");
        self.discard_inputs(&from_json(&row.task)?).await;
        Job::try_from(&row).map(Some)
    }

    /// Cancels the job if need be, and removes it with its result.
    pub(crate) async fn erase_job(&self, id: &str, scope: Option<&str>) -> Result<(), Problem> {
        self.cancel_if_live(id, scope).await?;
        let job = self.db.delete_ended_job(id, scope).await?;
        if let Some(name) = job.as_ref().and_then(store::JobRow::result_name) {
            self.blobs.discard(&name).await;
        }
        self.confirm_erased(id).await?;
        job.map(drop).ok_or_else(no_such_job)
    }

    /// Fails while the store keeps an object that was discarded, of the thing with this id. Ask even
    /// where there was no row to delete, since the request may be a second try.
    pub(super) async fn confirm_erased(&self, id: &str) -> Result<(), Problem> {
        self.blobs.finish_discarding(id).await.map_err(|_| {
            Kind::Unavailable.because(
                "it is withdrawn, but the storage has not deleted its entries; the server keeps trying",
            )
        })
    }
}
