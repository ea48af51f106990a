//! Multiplying a hosted matrix.

use axum::{
    Json,
    body::Body,
    extract::State,
    http::{HeaderMap, HeaderValue, header::CONTENT_TYPE},
    response::{IntoResponse, Response},
};
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;
use utoipa::{IntoParams, ToSchema};
use utoipa_axum::{router::OpenApiRouter, routes};

use super::{
    App,
    auth::Client,
    extract::{Id, Query},
    files,
    openapi::Binary,
};
use crate::{
    format::{self, Format},
    math::{matrix::Matrix, number},
    protocol::{
        api::{Product, TableOptions, Top},
        problem::{Kind, Problem},
        report::{DtypeName, FormatName},
    },
    server::{coordinator::Answer, resources::compute},
};

/// Memory for each of the largest entries: its row and its value, as numbers and as text twice.
const BYTES_PER_TOP_ENTRY: u64 = 200;
/// Proxies refuse a reply whose headers pass 4 KiB.
const WARNING_BYTES: usize = 2048;

pub(super) fn routes() -> OpenApiRouter<App> {
    OpenApiRouter::new().routes(routes!(multiply_hosted))
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
struct Wanted {
    /// The product's file format. Absent: JSON.
    #[param(nullable = false)]
    format: Option<FormatName>,
    /// Give only this many of the largest entries in each column, with their rows.
    #[param(nullable = false, minimum = 1)]
    top: Option<usize>,
    /// As for an upload.
    #[param(nullable = false)]
    header: Option<bool>,
    /// As for an upload.
    #[param(nullable = false)]
    columns: Option<String>,
    /// As for an upload.
    #[param(nullable = false, pattern = r"^(point|comma|\.|,)$")]
    decimal: Option<String>,
    /// As for an upload.
    #[param(nullable = false)]
    tensor: Option<String>,
    /// As for an upload.
    #[param(nullable = false)]
    integers: Option<bool>,
}

/// The product, or with `top` its largest entries.
#[derive(Serialize, ToSchema)]
#[serde(untagged)]
#[expect(dead_code, reason = "a product is written by `format`, and this only describes it")]
enum QueryResult {
    Product(Product),
    Top(Top),
}

/// Multiply a hosted matrix
///
/// The body is B, as a file in any format that uploads take; a 1-D array is one column. The reply
/// is A·B, verified. With too few domains it waits up to ten seconds for a repair.
#[utoipa::path(post, path = "/v1/hosted/{id}/multiply", tag = "hosted", params(("id" = String, Path), Wanted),
    request_body(content = Binary, content_type = "application/octet-stream", description = "B, as a file",
        example = json!("5\n6\n")),
    responses(
        (status = 200, description = "The product, or its largest entries",
            headers(
                ("X-Error-Bound" = f64, description = "For floats: no entry errs by more than this"),
                ("X-Warning" = String, description = "What was skipped or assumed in reading B, if anything"),
            ),
            content((QueryResult = "application/json"), (Binary = "application/octet-stream"), (String = "text/csv"), (String = "text/plain"))),
        (status = 406, description = "`lossy-format`: the format cannot hold the product exactly"),
        (status = 409, description = "`not-placed`: no version of the matrix is complete"),
        (status = 413, description = "`too-large`: the coordinator or a worker lacks the memory"),
        (status = 422, description = "`invalid-matrix`, or `invalid-request` for a parameter"),
        (status = 503, description = "`too-few-holders`: too few domains answered; or `unavailable`, or `busy`"),
    ))]
async fn multiply_hosted(
    State(app): State<App>,
    client: Client,
    Id(id): Id,
    Query(Wanted { format, top, header, columns, decimal, tensor, integers }): Query<Wanted>,
    headers: HeaderMap,
    body: Body,
) -> Result<Response, Problem> {
    let format = format.map_or(Format::Json, |name| name.0);
    if top == Some(0) || (top.is_some() && format != Format::Json) {
        return Err(Kind::InvalidRequest.because("`top` must be at least 1, and its reply is always JSON"));
    }
    let (b, mut slot) = files::receive(
        &app,
        &client,
        TableOptions { header, columns, decimal, tensor, integers },
        &headers,
        body,
    )
    .await?;
    let query = app.coordinator.hosting.accept_query(&id, client.scope(), b, top.is_some()).await?;
    let mut reply_headers = warning_headers(&query.warnings);
    slot.grow(query.memory).await?;
    let Answer { product, error_bound, .. } = app.coordinator.hosting.answer_query(query).await?;
    if let Some(bound) = error_bound {
        reply_headers
            .insert("x-error-bound", HeaderValue::try_from(format!("{bound:e}")).map_err(Problem::internal)?);
    }
    if let Some(count) = top {
        slot.grow((count.min(product.rows()) * product.cols()) as u64 * BYTES_PER_TOP_ENTRY).await?;
        let cost = product.rows() * product.cols() * if count <= 64 { 1 } else { 16 };
        return Ok(
            (reply_headers, Json(compute(cost, move || largest(&product, count)).await?)).into_response()
        );
    }
    files::check_exact(format, product.dtype())?;
    Ok((reply_headers, [(CONTENT_TYPE, format.media_type())], files::send(product, format, slot).await?)
        .into_response())
}

fn largest(product: &Matrix, count: usize) -> Result<Top, Problem> {
    #[derive(Deserialize)]
    struct Written {
        data: Box<RawValue>,
    }
    let number::Top { indices, values } = number::top(product, count);
    let mut json = Vec::new();
    format::write(&values, Format::Json, &mut json).map_err(Problem::internal)?;
    let Written { data } = serde_json::from_slice(&json).map_err(Problem::internal)?;
    Ok(Top { indices, values: data, dtype: DtypeName(values.dtype()) })
}

/// A warning may quote a column's name, so whatever is not visible ASCII is escaped.
fn warning_headers(warnings: &[String]) -> HeaderMap {
    let mut headers = HeaderMap::new();
    for warning in warnings {
        let escape = |c: char| {
            if c == ' ' || c.is_ascii_graphic() { c.to_string() } else { c.escape_default().to_string() }
        };
        let mut text: String = warning.chars().map(escape).collect();
        text.truncate(WARNING_BYTES / warnings.len());
        headers.append("x-warning", HeaderValue::try_from(text).expect("it is visible ASCII"));
    }
    headers
}
