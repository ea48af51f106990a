//! Submitting, watching, cancelling and erasing jobs.

use std::time::Duration;

use axum::{
    Json,
    body::Body,
    extract::State,
    http::{HeaderMap, StatusCode, header::LOCATION},
    response::IntoResponse,
};
use serde::{Deserialize, Serialize};
use tokio::time::{Instant, timeout_at};
use utoipa::{IntoParams, ToSchema};
use utoipa_axum::{router::OpenApiRouter, routes};

use super::{
    App,
    auth::Client,
    extract::{self, Id, Query},
    job_request::JobRequest,
    timestamp,
};
use crate::{
    protocol::{
        problem::{Kind, Problem},
        report::{Plan, Progress, Report, Share, Size, from_json},
        secret,
    },
    server::{
        coordinator::{Idempotency, Submission},
        http,
        resources::compute,
        store::JobRow,
    },
};

const LONGEST_WAIT: f64 = 60.0;
/// How often a waiter looks for itself, in case a notification was lost.
const LOOK_AGAIN: Duration = Duration::from_secs(2);
/// Memory to parse each byte of inline JSON, whose entries can be as short as `1,`.
const BYTES_PER_JSON_BYTE: u64 = 8;

pub(super) fn routes() -> OpenApiRouter<App> {
    OpenApiRouter::new()
        .routes(routes!(submit_job, list_jobs))
        .routes(routes!(get_job, delete_job))
        .routes(routes!(cancel_job))
}

/// Where a job is. The last three are final.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema, clap::ValueEnum)]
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

impl TryFrom<&JobRow> for Job {
    type Error = Problem;

    fn try_from(row: &JobRow) -> Result<Self, Problem> {
        let status: Status = clap::ValueEnum::from_str(&row.status, false).map_err(Problem::internal)?;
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
        (status = 429, description = "`queue-full`: too many jobs are waiting"),
    ))]
async fn submit_job(
    State(app): State<App>,
    client: Client,
    headers: HeaderMap,
    body: Body,
) -> Result<impl IntoResponse, Problem> {
    let (key, most) = (idempotency_key(&headers)?, app.config.max_json_bytes);
    let (coordinator, mut slot) = (&app.coordinator, app.transfers.admit(&client).await?);
    let advice = "upload large matrices to /v1/matrices";
    let bytes = extract::read(&app, &headers, body, most, advice, Some(&mut slot)).await?;
    slot.grow(BYTES_PER_JSON_BYTE * bytes.len() as u64).await?;

    // Keyed, or the database would let its reader confirm a guess at the inline matrices.
    let hasher = secret::KeyedHash::new(http::bearer(&headers).unwrap_or_default());
    let limits = coordinator.config.limits;
    let (request, idempotency) = compute(8 * bytes.len(), move || {
        let idempotency = key.map(|key| Idempotency { key, request_hash: hasher.of(&bytes) });
        (extract::parse::<JobRequest>(&bytes).and_then(|request| request.read(limits)), idempotency)
    })
    .await;
    let (sources, settings) = request?;
    let submission =
        Submission { owner: client.owner(), scope: client.scope(), sources, settings, idempotency };
    let job = Job::try_from(&coordinator.submit(submission).await?)?;
    tracing::info!(job_id = job.id, "job accepted");
    Ok((StatusCode::ACCEPTED, [(LOCATION, format!("/v1/jobs/{}", job.id))], Json(job)))
}

fn idempotency_key(headers: &HeaderMap) -> Result<Option<String>, Problem> {
    let Some(key) = headers.get("idempotency-key") else { return Ok(None) };
    match key.to_str() {
        Ok(key) if (1..=255).contains(&key.len()) => Ok(Some(key.into())),
        _ => Err(Kind::InvalidRequest.because("an Idempotency-Key has 1 to 255 ASCII characters")),
    }
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
struct Waiting {
    /// Reply as soon as the job ends, or after this many seconds.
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
    let wait = wait.unwrap_or(0.0);
    if !(0.0..=LONGEST_WAIT).contains(&wait) {
        return Err(
            Kind::InvalidRequest.because("`wait` must be from 0 to 60 seconds; ask again to wait longer")
        );
    }
    let (deadline, stopping) = (Instant::now() + Duration::from_secs_f64(wait), &app.config.stopping);
    // Watching begins before the first look, so that an ending cannot fall between the two.
    let mut watch = app.coordinator.db.events.watch_job(&id);
    loop {
        let row = find(&app, &client, &id).await?;
        if row.finished_at.is_some() || Instant::now() >= deadline || stopping.is_cancelled() {
            return Job::try_from(&row).map(Json);
        }
        stopping
            .run_until_cancelled(timeout_at(deadline.min(Instant::now() + LOOK_AGAIN), watch.ended()))
            .await;
    }
}

pub(super) async fn find(app: &App, client: &Client, id: &str) -> Result<JobRow, Problem> {
    app.coordinator.db.job(id, client.scope()).await?.ok_or_else(no_such_job)
}

fn no_such_job() -> Problem {
    Kind::NotFound.because("you have no such job; it may have expired or been erased")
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

/// List jobs
///
/// A client sees its own jobs, and the admin everyone's.
#[utoipa::path(get, path = "/v1/jobs", tag = "jobs", params(Paging),
    responses((status = 200, description = "A page of jobs", body = JobList)))]
async fn list_jobs(
    State(app): State<App>,
    client: Client,
    Query(page): Query<Paging>,
) -> Result<Json<JobList>, Problem> {
    let (limit, cursor) = (page.limit.unwrap_or(50), page.cursor.as_deref());
    if !(1..=500).contains(&limit) {
        return Err(Kind::InvalidRequest.because("`limit` must be from 1 to 500"));
    }
    if !cursor.is_none_or(extract::is_id) {
        return Err(Kind::InvalidRequest.because("`cursor` must be a page's `next_cursor`"));
    }
    let rows =
        app.coordinator.db.jobs(client.scope(), page.status.map(Status::name), cursor, limit + 1).await?;
    let jobs = rows.iter().take(limit as usize).map(Job::try_from).collect::<Result<Vec<_>, _>>()?;
    let next_cursor = jobs.last().filter(|_| rows.len() > jobs.len()).map(|last| last.id.clone());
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
    let job = match app.coordinator.cancel(&id, client.scope()).await? {
        Some(row) => Job::try_from(&row)?,
        None => Job::try_from(&find(&app, &client, &id).await?)?,
    };
    match job.status {
        Status::Cancelled => Ok(Json(job)),
        status => {
            Err(Kind::JobEnded.because(format!("the job has {}, and can only be erased", status.name())))
        }
    }
}

/// Erase a job
///
/// A live job is cancelled first. Its result and inline inputs go with it.
#[utoipa::path(delete, path = "/v1/jobs/{id}", tag = "jobs", params(("id" = String, Path)),
    responses((status = 204, description = "Erased")))]
async fn delete_job(State(app): State<App>, client: Client, Id(id): Id) -> Result<StatusCode, Problem> {
    app.coordinator
        .erase(&id, client.scope())
        .await?
        .then_some(StatusCode::NO_CONTENT)
        .ok_or_else(no_such_job)
}
