//! Jobs and their products.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::Entry;
use crate::protocol::{
    problem::Problem,
    report::{DtypeName, Plan, Progress, Share, Size},
};

/// Where a job is. The last three are final.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "lowercase")]
#[schema(as = JobStatus)]
pub(crate) enum Status {
    Queued,
    Running,
    Succeeded,
    Failed,
    Cancelled,
}

impl Status {
    pub(crate) const ALL: [Self; 5] =
        [Self::Queued, Self::Running, Self::Succeeded, Self::Failed, Self::Cancelled];

    pub(crate) fn from_name(name: &str) -> Option<Self> {
        Self::ALL.into_iter().find(|status| status.name() == name)
    }

    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Queued => "queued",
            Self::Running => "running",
            Self::Succeeded => "succeeded",
            Self::Failed => "failed",
            Self::Cancelled => "cancelled",
        }
    }

    pub(crate) fn has_ended(self) -> bool {
        !matches!(self, Self::Queued | Self::Running)
    }
}

/// A multiplication. It never shows an entry of a matrix.
#[derive(Serialize, Deserialize, ToSchema)]
pub(crate) struct Job {
    /// Names the job in paths.
    #[schema(example = "job_65e44b1c2d3a09f3c5e71b8a4d602")]
    pub id: String,
    pub status: Status,
    /// The id of the key that submitted it, or `admin`.
    pub owner: String,
    /// When it was accepted.
    #[schema(format = DateTime)]
    pub created_at: String,
    /// When its latest attempt began.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false, format = DateTime)]
    pub started_at: Option<String>,
    /// When it ended. Absent while it is queued or running.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false, format = DateTime)]
    pub finished_at: Option<String>,
    /// When the job and its result will be removed.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false, format = DateTime)]
    pub expires_at: Option<String>,
    /// How often a coordinator has started it.
    pub attempts: i64,
    pub progress: Progress,
    pub plan: Plan,
    /// How many primes it is computed modulo.
    pub primes: usize,
    /// One row for each domain that was sent a share.
    pub shares: Vec<Share>,
    /// What the caller should know, such as an entry rounded to zero.
    pub warnings: Vec<String>,
    /// For floats: no entry errs by more than this.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    pub error_bound: Option<f64>,
    /// The product's size and type, once the job has succeeded.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    pub result: Option<Size>,
    /// Why the job failed.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    pub error: Option<Problem>,
}

/// A page of jobs, newest first.
#[derive(Serialize, Deserialize, ToSchema)]
pub(crate) struct JobList {
    /// This page's jobs.
    pub jobs: Vec<Job>,
    /// Absent on the last page.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    pub next_cursor: Option<String>,
}

/// A product. If any integer exceeds 2^53 − 1 in size, every entry is a decimal string.
#[derive(Serialize, ToSchema)]
#[schema(example = json!({"rows": 2, "cols": 2, "dtype": "int64", "data": [[19, 22], [43, 50]]}))]
pub(crate) struct Product {
    /// The number of rows.
    #[schema(minimum = 1)]
    rows: usize,
    /// The number of columns.
    #[schema(minimum = 1)]
    cols: usize,
    dtype: DtypeName,
    /// The rows.
    #[schema(value_type = Vec<Vec<Entry>>)]
    data: (),
}
