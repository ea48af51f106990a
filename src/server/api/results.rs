//! Downloading a product.

use axum::{
    body::Body,
    extract::State,
    http::header::{CONTENT_DISPOSITION, CONTENT_TYPE},
    response::IntoResponse,
};
use serde::Deserialize;
use utoipa::{IntoParams, ToSchema};
use utoipa_axum::{router::OpenApiRouter, routes};

use super::{
    App,
    auth::Client,
    extract::{Id, Query},
    job_request::Entry,
    jobs::{self, Job},
    openapi::Binary,
    transfer,
};
use crate::{
    format::{self, Format},
    math::matrix::Dtype,
    protocol::{
        problem::{Kind, Problem},
        report::{DtypeName, FormatName},
    },
};

/// A result of up to this many entries is written in one piece, with no thread of its own.
const FEW_ENTRIES: usize = 2048;

pub(super) fn routes() -> OpenApiRouter<App> {
    OpenApiRouter::new().routes(routes!(get_result)).routes(routes!(download_result))
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
struct Wanted {
    /// The file format.
    #[param(nullable = false)]
    format: Option<FormatName>,
}

/// A product. If any integer exceeds 2^53 − 1 in size, every entry is a decimal string.
#[derive(serde::Serialize, ToSchema)]
#[schema(example = json!({"rows": 2, "cols": 2, "dtype": "int64", "data": [[19, 22], [43, 50]]}))]
struct Product {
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

/// Get a job's product
///
/// JSON unless `format` says otherwise. Generated clients get the other formats from `download_result`.
#[utoipa::path(get, path = "/v1/jobs/{id}/result", tag = "jobs", params(("id" = String, Path), Wanted),
    responses(
        (status = 200, description = "The product", content(
            (Product = "application/json"), (Binary = "application/octet-stream"), (String = "text/csv"), (String = "text/plain"))),
        (status = 406, description = "`lossy-format`: the format cannot hold the product exactly"),
        (status = 409, description = "`no-result`: the job has not succeeded"),
    ))]
async fn get_result(
    State(app): State<App>,
    client: Client,
    Id(id): Id,
    Query(wanted): Query<Wanted>,
) -> Result<impl IntoResponse, Problem> {
    let format = wanted.format.map_or(Format::Json, |name| name.0);
    Ok(([(CONTENT_TYPE, format.media_type())], product(&app, &client, &id, format).await?))
}

/// Download a job's product as a file
///
/// The same bytes as `get_result`, always typed as binary; `.npy` unless `format` says otherwise.
#[utoipa::path(get, path = "/v1/jobs/{id}/download", tag = "jobs", params(("id" = String, Path), Wanted),
    responses(
        (status = 200, description = "The file", body = Binary, content_type = "application/octet-stream"),
        (status = 406, description = "`lossy-format`: the format cannot hold the product exactly"),
        (status = 409, description = "`no-result`: the job has not succeeded"),
    ))]
async fn download_result(
    State(app): State<App>,
    client: Client,
    Id(id): Id,
    Query(wanted): Query<Wanted>,
) -> Result<impl IntoResponse, Problem> {
    let format = wanted.format.map_or(Format::Npy, |name| name.0);
    let disposition = format!("attachment; filename=\"{id}.{}\"", format.name());
    let headers = [(CONTENT_TYPE, "application/octet-stream".into()), (CONTENT_DISPOSITION, disposition)];
    Ok((headers, product(&app, &client, &id, format).await?))
}

async fn product(app: &App, client: &Client, id: &str, format: Format) -> Result<Body, Problem> {
    let row = jobs::find(app, client, id).await?;
    let job = Job::try_from(&row)?;
    let (Some(name), Some(size)) = (row.result_name(), job.result) else {
        return Err(Kind::NoResult.because(match job.error {
            Some(error) => format!("the job failed: {error}"),
            None if job.status.has_ended() => "the job was cancelled".into(),
            None => format!("the job is {}; wait for it with GET /v1/jobs/{id}?wait=60", job.status.name()),
        }));
    };
    check_exact(format, size.dtype.0)?;
    let mut slot = app.transfers.admit(client).await?;
    slot.grow(size.matrix_size().bytes() as u64).await?;
    let matrix = match app.coordinator.blobs.get(&name, size.matrix_size()).await {
        Ok(matrix) => matrix,
        // It may have been erased in the meantime, which is no damage.
        Err(error) => return Err(jobs::find(app, client, id).await.err().unwrap_or_else(|| error.into())),
    };
    if size.rows * size.cols <= FEW_ENTRIES {
        let mut bytes = Vec::new();
        format::write(&matrix, format, &mut bytes).map_err(Problem::internal)?;
        return Ok(bytes.into());
    }
    Ok(transfer::streamed(move |out| {
        let _slot = slot;
        format::write(&matrix, format, out)
    }))
}

fn check_exact(format: Format, dtype: Dtype) -> Result<(), Problem> {
    if format.holds(dtype) {
        return Ok(());
    }
    let exact: Vec<_> =
        Format::ALL.iter().filter(|other| other.holds(dtype)).map(|other| other.name()).collect();
    Err(Kind::LossyFormat.because(format!(
        "the product has integers wider than 64 bits, which {} cannot hold; ask for {}",
        format.name(),
        exact.join(" or ")
    )))
}
