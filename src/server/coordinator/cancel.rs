//! Cancelling and erasing jobs. An `owner` of `None` is the admin.

use futures_util::future::join_all;

use super::{Coordinator, task::Task};
use crate::{
    protocol::{problem::Problem, report::from_json},
    server::store::{self, JobRow},
};

impl Coordinator {
    pub(super) async fn discard_inputs(&self, task: &Task) {
        task.inline_objects().for_each(|name| drop(self.handoff.take(name)));
        join_all(task.inline_objects().map(|name| self.blobs.discard(name))).await;
    }

    /// `None` if there is no such live job.
    pub(crate) async fn cancel(&self, id: &str, owner: Option<&str>) -> Result<Option<JobRow>, Problem> {
        let Some(job) = self.db.cancel_job(id, owner, store::now(), self.keep_until()).await? else {
            return Ok(None);
        };
        self.metrics.job_ended("cancelled");
        self.discard_inputs(&from_json(&job.task)?).await;
        Ok(Some(job))
    }

    /// Cancels the job if need be, and removes it with its result. False if there is no such job.
    pub(crate) async fn erase(&self, id: &str, owner: Option<&str>) -> Result<bool, Problem> {
        self.cancel(id, owner).await?;
        let Some(job) = self.db.delete_ended_job(id, owner).await? else { return Ok(false) };
        if let Some(name) = job.result_name() {
            self.blobs.discard(&name).await;
        }
        Ok(true)
    }
}
