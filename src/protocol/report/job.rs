//! A job's inputs, progress and shares, as users see them.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::{DtypeName, Plan};
use crate::math::{
    matrix::{Matrix, MatrixSize},
    number::Summary,
};

/// A matrix's size and type.
#[derive(Clone, Copy, Debug, Serialize, Deserialize, ToSchema)]
pub(crate) struct Size {
    /// The number of rows.
    #[schema(minimum = 1)]
    pub rows: usize,
    /// The number of columns.
    #[schema(minimum = 1)]
    pub cols: usize,
    pub dtype: DtypeName,
}

impl Size {
    pub(crate) fn of(matrix: &Matrix) -> Self {
        Self { rows: matrix.rows(), cols: matrix.cols(), dtype: DtypeName(matrix.dtype()) }
    }

    pub(crate) fn matrix_size(self) -> MatrixSize {
        MatrixSize { rows: self.rows, cols: self.cols, dtype: self.dtype.0 }
    }
}

impl std::fmt::Display for Size {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{} × {} {}", self.rows, self.cols, self.dtype.0.name())
    }
}

/// What is known of an input without reading it again.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Facts {
    pub size: Size,
    pub bits: u32,
    /// A 1-D array, stored as one row.
    pub vector: bool,
    pub warnings: Vec<String>,
}

impl Facts {
    pub(crate) fn of(parsed: &crate::format::Parsed) -> Self {
        let (size, bits) = (Size::of(&parsed.matrix), Summary::of(&parsed.matrix).bits);
        Self { size, bits, vector: parsed.vector, warnings: parsed.warnings.clone() }
    }

    pub(crate) fn summary(&self) -> Summary {
        let Size { rows, cols, dtype } = self.size;
        Summary { rows, cols, dtype: dtype.0, bits: self.bits }
    }
}

/// The part of a job that changes as it runs.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Report {
    pub plan: Plan,
    pub primes: usize,
    pub progress: Progress,
    pub shares: Vec<Share>,
    pub warnings: Vec<String>,
    pub error_bound: Option<f64>,
    pub result: Option<Size>,
}

impl Report {
    /// A job may end, or be cancelled, between two records of its progress.
    pub(crate) fn close(&mut self) {
        self.progress.waiting_for = None;
        self.shares.iter_mut().for_each(|share| share.outcome = share.outcome.max(Outcome::Late));
    }
}

/// How far a job has come. A round is one run of the code: one tile, modulo one prime.
#[derive(Clone, Debug, Default, Serialize, Deserialize, ToSchema)]
pub(crate) struct Progress {
    /// Rounds that are decoded and verified.
    pub rounds_done: usize,
    /// Rounds in all.
    pub rounds: usize,
    /// Rounds that began again with fresh masks.
    pub retries: usize,
    /// What the job is waiting for, when that is not its workers' answers.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    pub waiting_for: Option<String>,
    /// When the last round was decoded and verified, in milliseconds after `started_at`.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    pub decoded_ms: Option<f64>,
}

/// What one trust domain did for a job, over all rounds.
#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub(crate) struct Share {
    /// The trust domain's name.
    pub domain: String,
    pub outcome: Outcome,
    /// When its first share left, in milliseconds after the job's `started_at`.
    pub sent_ms: f64,
    /// When it last answered, failed or was given up on.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    pub ended_ms: Option<f64>,
    /// Shares that it was sent.
    pub sent: usize,
    /// Shares that it answered in time.
    pub answered: usize,
    /// Why it failed.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    pub detail: Option<String>,
}

/// `used`: it answered in time. `late`: the others sufficed first. `failed`: no usable reply.
/// `wrong`: it lied, and is quarantined. `pending` appears only while the job runs. Over several
/// rounds, the later in this list wins.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Outcome {
    Pending,
    Late,
    Used,
    Failed,
    Wrong,
}

impl Outcome {
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Pending => "pending",
            Self::Late => "late",
            Self::Used => "used",
            Self::Failed => "failed",
            Self::Wrong => "wrong",
        }
    }
}
