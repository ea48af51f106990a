//! What users are told of a plan and a job. The API sends these, and the database keeps them as
//! JSON, so a field may be added, with a default, but never renamed or removed.

mod costs;
mod job;
mod names;
mod plan;

pub(crate) use costs::Workload;
pub(crate) use job::{Facts, Outcome, Progress, Report, Share, Size};
pub(crate) use names::{DtypeName, FormatName, MetricName, OperandName, PrecisionName, SchemeName};
pub(crate) use plan::{Candidate, Chance, Grid, Loss, Plan, Survival};
use serde::Serialize;

pub(crate) fn to_json(value: &impl Serialize) -> String {
    serde_json::to_string(value).expect("records have string keys and no failing serializers")
}

/// Reads a JSON column.
pub(crate) fn from_json<T: serde::de::DeserializeOwned>(
    text: &str,
) -> Result<T, crate::protocol::problem::Problem> {
    serde_json::from_str(text).map_err(crate::protocol::problem::Problem::internal)
}
