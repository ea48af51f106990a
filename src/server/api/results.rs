//! Downloading a product.

use axum::{
    body::Body,
    extract::State,
    http::header::{CONTENT_DISPOSITION, CONTENT_TYPE},
    response::IntoResponse,
};
use serde::Deserialize;
use utoipa::IntoParams;
use utoipa_axum::{router::OpenApiRouter, routes};

use super::{
    App,
    auth::Client,
    extract::{Id, Query},
    files,
    openapi::Binary,
};
use crate::{
    format::Format,
    protocol::{api::Product, problem::Problem, report::FormatName},
};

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
    let product = app.coordinator.jobs.find_product(id, client.scope()).await?;
    files::check_exact(format, product.size.dtype.0)?;
    let mut slot = app.transfers.admit(client).await?;
    slot.grow(product.size.matrix_size().bytes() as u64).await?;
    files::send(app.coordinator.jobs.load_product(&product).await?, format, slot).await
}
