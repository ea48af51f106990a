//! The REST API's requests and replies. Their doc comments are the OpenAPI document's descriptions.

mod hosted;
mod job_request;
mod jobs;
mod keys;
mod matrices;
mod plans;
mod pool;

pub(crate) use hosted::{
    ChangeStatus, HostRequest, Hosted, HostedChange, HostedDomain, HostedList, HostedProgress, HostedStatus,
    RemovalRequest, RowsRequest, SearchRequest, ShareState, Top,
};
pub(crate) use job_request::{Entry, JobRequest};
pub(crate) use jobs::{Job, JobList, Product, Status};
pub(crate) use keys::{Key, KeyList, KeyRequest, Role};
pub(crate) use matrices::{TableOptions, Upload};
pub(crate) use plans::{PlanRequest, PlotRequest};
pub(crate) use pool::{DomainList, DomainSpeed, DomainStatus, Quarantine, Worker, WorkerList, WorkerRequest};

/// Milliseconds since 1970 as RFC 3339, in UTC.
pub(crate) fn timestamp(millis: i64) -> String {
    format!("{:.3}", jiff::Timestamp::from_millisecond(millis).unwrap_or(jiff::Timestamp::MAX))
}
