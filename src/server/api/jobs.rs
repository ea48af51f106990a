//! Submitting, watching, cancelling and erasing jobs.

use axum::{
    Json,
    body::Body,
    extract::State,
    http::{HeaderMap, StatusCode, header::LOCATION},
    response::IntoResponse,
};
use serde::Deserialize;
use utoipa::IntoParams;
use utoipa_axum::{router::OpenApiRouter, routes};

use super::{
    App,
    auth::Client,
    extract::{Id, Query},
    job_request,
    paging::Page,
    repeatable::Repeatable,
    waiting,
};
use crate::{
    protocol::{
        api::{Job, JobList, JobRequest, Status},
        problem::Problem,
    },
    server::coordinator::Submission,
};

pub(super) fn routes() -> OpenApiRouter<App> {
    OpenApiRouter::new()
        .routes(routes!(submit_job, list_jobs))
        .routes(routes!(get_job, delete_job))
        .routes(routes!(cancel_job))
}

/// Submit a job
///
/// The job is durable before the reply. Wait for it with `get_job`, then fetch its product with
/// `get_result` or `download_result`. A job that cannot succeed is refused at once.
#[utoipa::path(post, path = "/v1/jobs", tag = "jobs", request_body = JobRequest,
    params(("Idempotency-Key" = Option<String>, Header, nullable = false, min_length = 1, max_length = 255,
        description = "Repeating a request with the same key and body gives the same job.")),
    responses(
        (status = 202, description = "Accepted", body = Job, headers(("Location" = String, description = "The job's path"))),
        (status = 422, description = "`invalid-request`, `invalid-matrix`, `no-code`, `pool-too-small` or `idempotency-conflict`"),
        (status = 429, description = "`queue-full`: too many jobs are waiting; or `rate-limited`"),
    ))]
async fn submit_job(
    State(app): State<App>,
    client: Client,
    headers: HeaderMap,
    body: Body,
) -> Result<impl IntoResponse, Problem> {
    let Repeatable { request: (operands, settings), idempotency, slot: _slot } =
        Repeatable::read(&app, &client, &headers, body, job_request::read).await?;
    let submission =
        Submission { owner: client.owner(), scope: client.scope(), operands, settings, idempotency };
    let job = app.coordinator.jobs.accept(submission).await?;
    tracing::info!(job_id = job.id, "job accepted");
    Ok((StatusCode::ACCEPTED, [(LOCATION, format!("/v1/jobs/{}", job.id))], Json(job)))
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
struct Waiting {
    /// Reply as soon as the job ends, or after this many seconds. It waits 55 at most, for the sake of proxies.
    #[param(nullable = false, minimum = 0, maximum = 60)]
    wait: Option<f64>,
}

/// Get a job, or wait for it
///
/// With `wait`, the reply comes as soon as the job ends. Ask again while it has no `finished_at`.
#[utoipa::path(get, path = "/v1/jobs/{id}", tag = "jobs", params(("id" = String, Path), Waiting),
    responses((status = 200, description = "The job", body = Job)))]
async fn get_job(
    State(app): State<App>,
    client: Client,
    Id(id): Id,
    Query(Waiting { wait }): Query<Waiting>,
) -> Result<Json<Job>, Problem> {
    let look = || app.coordinator.jobs.describe(&id, client.scope());
    waiting::until(&app, &id, wait, look, |job| job.status.has_ended()).await.map(Json)
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
struct Paging {
    /// The `next_cursor` of the page before.
    #[param(nullable = false, pattern = "^[A-Za-z0-9_-]{1,64}$")]
    cursor: Option<String>,
    /// The most jobs on a page.
    #[param(nullable = false, minimum = 1, maximum = 500, default = 50)]
    limit: Option<u64>,
    /// Only jobs with this status.
    #[param(nullable = false)]
    status: Option<Status>,
}

/// List jobs
///
/// A client sees its own jobs, and the admin everyone's.
#[utoipa::path(get, path = "/v1/jobs", tag = "jobs", params(Paging),
    responses((status = 200, description = "A page of jobs", body = JobList)))]
async fn list_jobs(
    State(app): State<App>,
    client: Client,
    Query(Paging { cursor, limit, status }): Query<Paging>,
) -> Result<Json<JobList>, Problem> {
    let page = Page::new(cursor, limit)?;
    let mut jobs = app.coordinator.jobs.page(client.scope(), status, page.cursor(), page.to_fetch()).await?;
    let next_cursor = page.cut(&mut jobs, |job| &job.id);
    Ok(Json(JobList { jobs, next_cursor }))
}

/// Cancel a job
///
/// Its outstanding shares are withdrawn, and its inline inputs deleted. Cancelling twice is no error.
#[utoipa::path(post, path = "/v1/jobs/{id}/cancel", tag = "jobs", params(("id" = String, Path)),
    responses(
        (status = 200, description = "The cancelled job", body = Job),
        (status = 409, description = "`job-ended`: it has already succeeded or failed"),
    ))]
async fn cancel_job(State(app): State<App>, client: Client, Id(id): Id) -> Result<Json<Job>, Problem> {
    app.coordinator.jobs.cancel(&id, client.scope()).await.map(Json)
}

/// Erase a job
///
/// A live job is cancelled first. Its result and inline inputs go with it.
#[utoipa::path(delete, path = "/v1/jobs/{id}", tag = "jobs", params(("id" = String, Path)),
    responses((status = 204, description = "Erased")))]
async fn delete_job(State(app): State<App>, client: Client, Id(id): Id) -> Result<StatusCode, Problem> {
    app.coordinator.jobs.erase(&id, client.scope()).await?;
    Ok(StatusCode::NO_CONTENT)
}
