//! Uploads.

use std::{fmt::Display, str::FromStr};

use axum::{
    Json,
    body::Body,
    extract::State,
    http::{HeaderMap, StatusCode, header::LOCATION},
    response::IntoResponse,
};
use serde::{Deserialize, Serialize};
use tokio::runtime::Handle;
use utoipa::{IntoParams, ToSchema};
use utoipa_axum::{router::OpenApiRouter, routes};

use super::{
    App,
    auth::Client,
    extract::{Id, Query},
    openapi::Binary,
    timestamp,
    transfer::BodyReader,
};
use crate::{
    format::{self, ReadOptions},
    math::number::Summary,
    protocol::{
        problem::{Kind, Problem},
        report::{DtypeName, Facts, from_json},
    },
    server::{
        http::{self, body::PacedBody},
        resources::blocking,
        store::{self, MatrixRow},
    },
};

pub(super) fn routes() -> OpenApiRouter<App> {
    OpenApiRouter::new().routes(routes!(upload_matrix)).routes(routes!(get_matrix, delete_matrix))
}

/// An uploaded matrix, without its entries.
#[derive(Clone, Serialize, Deserialize, ToSchema)]
#[schema(as = Matrix)]
pub(crate) struct Upload {
    /// For a job's `a_id` or `b_id`.
    #[schema(example = "mat_65e44b1bf07c4a81d20c6e9573fb1")]
    pub id: String,
    /// The number of rows.
    #[schema(minimum = 1)]
    pub rows: usize,
    /// The number of columns.
    #[schema(minimum = 1)]
    pub cols: usize,
    pub dtype: DtypeName,
    /// The least `bits` that fits every entry; for floats, the mantissa's.
    pub bits: u32,
    /// What was skipped or assumed in reading the file.
    pub warnings: Vec<String>,
    /// When it was uploaded.
    #[schema(format = DateTime)]
    pub created_at: String,
    /// When it will be removed.
    #[schema(format = DateTime)]
    pub expires_at: String,
}

impl Upload {
    fn new(row: MatrixRow, Facts { size, bits, warnings, .. }: Facts) -> Self {
        let (created_at, expires_at) = (timestamp(row.created_at), timestamp(row.expires_at));
        Self {
            id: row.id,
            rows: size.rows,
            cols: size.cols,
            dtype: size.dtype,
            bits,
            warnings,
            created_at,
            expires_at,
        }
    }

    pub(crate) fn summary(&self) -> Summary {
        Summary { rows: self.rows, cols: self.cols, dtype: self.dtype.0, bits: self.bits }
    }
}

#[derive(Clone, Serialize, Deserialize, IntoParams, clap::Args)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub(crate) struct TableOptions {
    /// Whether a table's first row names its columns. It is detected unless given.
    #[param(nullable = false)]
    #[arg(long, value_name = "BOOL", num_args = 0..=1, require_equals = true, default_missing_value = "true")]
    pub header: Option<bool>,
    /// The columns to read: numbers from 1, ranges such as `2-5` or `3-`, or names, between commas.
    #[param(nullable = false)]
    #[arg(long, value_name = "LIST")]
    pub columns: Option<String>,
    /// The decimal mark, `point` or `comma`, where a table leaves it in doubt.
    #[param(nullable = false, pattern = r"^(point|comma|\.|,)$")]
    #[arg(long, value_name = "MARK")]
    pub decimal: Option<String>,
}

fn option<T: FromStr<Err: Display>>(text: Option<String>) -> Result<Option<T>, Problem> {
    text.map(|text| text.parse().map_err(|error| Kind::InvalidRequest.because(error))).transpose()
}

/// Upload a matrix
///
/// The body is the file: CSV or other delimited text, `.npy`, Matrix Market or JSON, gzipped or not.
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
    Query(TableOptions { header, columns, decimal }): Query<TableOptions>,
    headers: HeaderMap,
    body: Body,
) -> Result<impl IntoResponse, Problem> {
    let limits = app.coordinator.config.limits;
    let options = ReadOptions { header, columns: option(columns)?, decimal: option(decimal)?, limits };
    if http::content_length(&headers).is_some_and(|length| length > limits.max_bytes) {
        return Err(Kind::TooLarge.because(format!(
            "an upload may have at most {} bytes; send a smaller file, or raise the server's --max-upload-bytes",
            limits.max_bytes
        )));
    }
    let mut slot = app.transfers.admit(&client).await?;
    let body = BodyReader::new(PacedBody::new(body, app.config.stall));
    let (facts, matrix, _slot) = blocking(move || {
        let mut granted = Ok(());
        let parsed = format::read(body, &options, &mut |bytes| {
            granted = Handle::current().block_on(slot.grow(bytes as u64));
            granted.is_ok()
        });
        let parsed = granted.and(parsed.map_err(Problem::from))?;
        Ok::<_, Problem>((Facts::of(&parsed), parsed.matrix, slot))
    })
    .await?;
    let upload = Upload::new(app.coordinator.keep_upload(client.owner(), matrix, &facts).await?, facts);
    Ok((StatusCode::CREATED, [(LOCATION, format!("/v1/matrices/{}", upload.id))], Json(upload)))
}

/// Describe an upload
///
/// Its size, type and expiry. Its entries cannot be read back.
#[utoipa::path(get, path = "/v1/matrices/{id}", tag = "matrices", params(("id" = String, Path)),
    responses((status = 200, description = "The matrix, without its entries", body = Upload)))]
async fn get_matrix(State(app): State<App>, client: Client, Id(id): Id) -> Result<Json<Upload>, Problem> {
    let row =
        app.coordinator.db.matrix(&id, client.scope(), store::now()).await?.ok_or_else(no_such_matrix)?;
    let facts = from_json(&row.facts)?;
    Ok(Json(Upload::new(row, facts)))
}

/// Erase an upload
///
/// It is gone at once for new jobs. Its entries stay until the live jobs that need them have ended.
#[utoipa::path(delete, path = "/v1/matrices/{id}", tag = "matrices", params(("id" = String, Path)),
    responses((status = 204, description = "Erased")))]
async fn delete_matrix(State(app): State<App>, client: Client, Id(id): Id) -> Result<StatusCode, Problem> {
    let found = app.coordinator.erase_upload(&id, client.scope()).await?;
    found.then_some(StatusCode::NO_CONTENT).ok_or_else(no_such_matrix)
}

fn no_such_matrix() -> Problem {
    Kind::NotFound.because("you have no such matrix; it may have expired or been erased")
}
