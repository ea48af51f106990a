//! Uploads.

use axum::{
    Json,
    body::Body,
    extract::State,
    http::{HeaderMap, StatusCode, header::LOCATION},
    response::IntoResponse,
};
use utoipa_axum::{router::OpenApiRouter, routes};

use super::{
    App,
    auth::Client,
    extract::{Id, Query},
    files,
    openapi::Binary,
};
use crate::protocol::{
    api::{TableOptions, Upload},
    problem::Problem,
};

pub(super) fn routes() -> OpenApiRouter<App> {
    OpenApiRouter::new().routes(routes!(upload_matrix)).routes(routes!(get_matrix, delete_matrix))
}

/// Upload a matrix
///
/// The body is the file: CSV or other delimited text, `.npy`, `.npz`, safetensors, Matrix Market,
/// Octave's text, JSON, JSON Lines, word vectors or `.fvecs`, gzipped or not.
/// The format is told from the content.
#[utoipa::path(post, path = "/v1/matrices", tag = "matrices", params(TableOptions),
    request_body(content = Binary, content_type = "application/octet-stream", description = "The file",
        example = json!("1,2\n3,4\n")),
    responses(
        (status = 201, description = "Stored", body = Upload, headers(("Location" = String, description = "The matrix's path"))),
        (status = 422, description = "`invalid-matrix`, with the row and column, or `invalid-request` for a parameter"),
    ))]
async fn upload_matrix(
    State(app): State<App>,
    client: Client,
    Query(options): Query<TableOptions>,
    headers: HeaderMap,
    body: Body,
) -> Result<impl IntoResponse, Problem> {
    let (parsed, _slot) = files::receive(&app, &client, options, &headers, body).await?;
    let upload = app.coordinator.accounts.keep_upload(client.owner(), parsed).await?;
    Ok((StatusCode::CREATED, [(LOCATION, format!("/v1/matrices/{}", upload.id))], Json(upload)))
}

/// Describe an upload
///
/// Its size, type and expiry. Its entries cannot be read back.
#[utoipa::path(get, path = "/v1/matrices/{id}", tag = "matrices", params(("id" = String, Path)),
    responses((status = 200, description = "The matrix, without its entries", body = Upload)))]
async fn get_matrix(State(app): State<App>, client: Client, Id(id): Id) -> Result<Json<Upload>, Problem> {
    app.coordinator.accounts.upload(&id, client.scope()).await.map(Json)
}

/// Erase an upload
///
/// It is gone at once for new jobs. Its entries stay until the live jobs that need them have ended.
#[utoipa::path(delete, path = "/v1/matrices/{id}", tag = "matrices", params(("id" = String, Path)),
    responses((status = 204, description = "Erased")))]
async fn delete_matrix(State(app): State<App>, client: Client, Id(id): Id) -> Result<StatusCode, Problem> {
    app.coordinator.accounts.erase_upload(&id, client.scope()).await?;
    Ok(StatusCode::NO_CONTENT)
}
