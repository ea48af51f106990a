//! Multiplying and searching a hosted matrix.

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
    auth::Querier,
    extract::{Id, Query},
    files,
    openapi::Binary,
    repeatable::Repeatable,
};
use crate::{
    format::{self, Format},
    math::{
        matrix::Dtype,
        number::{self, NumberError},
    },
    protocol::{
        api::{Product, SearchRequest, TableOptions, Top},
        problem::{Kind, Problem},
        report::{DtypeName, FormatName},
    },
    server::{
        coordinator::{Answer, no_such_row},
        resources::compute,
    },
};

/// Memory for each of the largest entries: its row and its value, as numbers and as text twice.
const BYTES_PER_TOP_ENTRY: u64 = 200;
const DEFAULT_K: usize = 10;
/// Proxies refuse a reply whose headers pass 4 KiB.
const WARNING_BYTES: usize = 2048;

pub(super) fn routes() -> OpenApiRouter<App> {
    OpenApiRouter::new().routes(routes!(multiply_hosted)).routes(routes!(search_hosted))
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
    /// Give Aᵀ·B. The matrix must have been hosted as `transposable`.
    #[param(nullable = false)]
    transpose: Option<bool>,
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
/// is A·B or Aᵀ·B, verified. With too few domains it waits up to ten seconds for a repair.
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
    caller: Querier,
    Id(id): Id,
    Query(Wanted { format, top, transpose, header, columns, decimal, tensor, integers }): Query<Wanted>,
    headers: HeaderMap,
    body: Body,
) -> Result<Response, Problem> {
    let format = format.map_or(Format::Json, |name| name.0);
    if top == Some(0) || (top.is_some() && format != Format::Json) {
        return Err(Kind::InvalidRequest.because("`top` must be at least 1, and its reply is always JSON"));
    }
    let transpose = transpose.unwrap_or(false);
    if transpose && top.is_some() {
        return Err(Kind::InvalidRequest
            .because("`top` picks rows of the matrix, so it does not go with `transpose`"));
    }
    let (b, mut slot) = files::receive(
        &app,
        &caller.client,
        TableOptions { header, columns, decimal, tensor, integers },
        &headers,
        body,
    )
    .await?;
    let hosting = &app.coordinator.hosting;
    let snapshot = hosting.find(&id, caller.scope_for(&id)).await?;
    if top.is_some() && snapshot.record.layout.numbers.has_modulus() {
        return Err(Kind::InvalidRequest.because(NumberError::Unordered("`top`")));
    }
    let query = hosting.accept_query(snapshot, b.matrix, b.vector, transpose).await?;
    let warnings = [&b.warnings[..], &query.warnings].concat();
    slot.grow(query.memory).await?;
    let Answer { product, error_bound, rows, .. } = hosting.answer_query(query).await?;
    let reply_headers = reply_headers(&warnings, error_bound)?;
    if let Some(count) = top {
        slot.grow((count.min(product.rows()) * product.cols()) as u64 * BYTES_PER_TOP_ENTRY).await?;
        let best = compute(ranking_cost(product.rows() * product.cols(), count), move || {
            let best = number::top(&product, count, rows.findable(None).as_deref());
            listed(best, product.cols(), product.dtype())
        });
        return Ok((reply_headers, Json(best.await?)).into_response());
    }
    files::check_exact(format, product.dtype())?;
    Ok((reply_headers, [(CONTENT_TYPE, format.media_type())], files::send(product, format, slot).await?)
        .into_response())
}

/// Search a hosted matrix
///
/// It gives each query's best rows by the matrix's `metric`, exactly, and never a removed one. Workers see only a
/// product of as many columns as there are queries, whatever `k` and `among` are.
#[utoipa::path(post, path = "/v1/hosted/{id}/search", tag = "hosted", params(("id" = String, Path)), request_body = SearchRequest,
    responses(
        (status = 200, description = "Each query's best rows", body = Top,
            headers(("X-Error-Bound" = f64, description = "For floats and cosines: no value errs by more than this"))),
        (status = 409, description = "`not-placed`: no version of the matrix is complete"),
        (status = 413, description = "`too-large`: the coordinator or a worker lacks the memory"),
        (status = 422, description = "`invalid-request` or `invalid-matrix`"),
        (status = 503, description = "`too-few-holders`: too few domains answered; or `unavailable`, or `busy`"),
    ))]
async fn search_hosted(
    State(app): State<App>,
    caller: Querier,
    Id(id): Id,
    headers: HeaderMap,
    body: Body,
) -> Result<(HeaderMap, Json<Top>), Problem> {
    let interpret = |SearchRequest { queries, k, among }, limits| {
        let queries = format::read_json(queries.get(), false, limits).map_err(|error| {
            let problem = Problem::from(error);
            Problem { detail: format!("`queries`: {}", problem.detail), ..problem }
        })?;
        Ok((queries.matrix, k.unwrap_or(DEFAULT_K), among))
    };
    let Repeatable { request: (queries, k, among), mut slot, .. } =
        Repeatable::read(&app, &caller.client, &headers, body, interpret).await?;
    let hosting = &app.coordinator.hosting;
    let snapshot = hosting.find(&id, caller.scope_for(&id)).await?;
    let (count, layout) = (queries.rows(), snapshot.record.layout.clone());
    let (queries, search) =
        compute(16 * count * queries.cols(), move || layout.numbers.search(queries)).await?;

    let height = snapshot.record.version.as_ref().map_or(0, |version| version.rows());
    let last = among.iter().flatten().max().copied();
    let check_among = move |height| {
        last.filter(|&row| row >= height).map_or(Ok(()), |row| Err(no_such_row("among", row, height)))
    };
    if height == 0 && snapshot.record.began_empty {
        check_among(0)?;
        return Ok((HeaderMap::new(), Json(listed(None, count, search.dtype())?)));
    }
    let query = hosting.accept_query(snapshot, queries, true, false).await?;
    check_among(height)?;
    let ranking = height * (1 + count * search.bytes_per_entry());
    slot.grow(query.memory + ranking as u64 + (k.min(height) * count) as u64 * BYTES_PER_TOP_ENTRY).await?;
    let Answer { product, error_bound, rows, warnings } = hosting.answer_query(query).await?;
    compute(2 * ranking_cost(height * count, k), move || {
        // Only a restored database can give a version with fewer rows.
        check_among(product.rows())?;
        let norms = rows.norms();
        let best = search.best(product, &norms, k, rows.findable(among.as_deref()).as_deref())?;
        let headers =
            reply_headers(&warnings, search.error_bound(error_bound, rows.largest_scale(), &norms))?;
        Ok((headers, Json(listed(best, count, search.dtype())?)))
    })
    .await
}

fn ranking_cost(entries: usize, count: usize) -> usize {
    entries * if count <= 64 { 1 } else { 16 }
}

/// The best rows as JSON. Where there are none, each of the `lists` is empty.
fn listed(best: Option<number::Top>, lists: usize, dtype: Dtype) -> Result<Top, Problem> {
    #[derive(Deserialize)]
    struct Written {
        data: Box<RawValue>,
    }
    let Some(number::Top { indices, values }) = best else {
        let indices = vec![Vec::new(); lists];
        let values = serde_json::value::to_raw_value(&indices).map_err(Problem::internal)?;
        return Ok(Top { indices, values, dtype: DtypeName(dtype) });
    };
    let mut json = Vec::new();
    format::write(&values, Format::Json, &mut json).map_err(Problem::internal)?;
    let Written { data } = serde_json::from_slice(&json).map_err(Problem::internal)?;
    Ok(Top { indices, values: data, dtype: DtypeName(values.dtype()) })
}

/// A warning may quote a column's name, so whatever is not visible ASCII is escaped.
fn reply_headers(warnings: &[String], error_bound: Option<f64>) -> Result<HeaderMap, Problem> {
    let mut headers = HeaderMap::new();
    if let Some(bound) = error_bound {
        headers
            .insert("x-error-bound", HeaderValue::try_from(format!("{bound:e}")).map_err(Problem::internal)?);
    }
    for warning in warnings {
        let escape = |c: char| {
            if c == ' ' || c.is_ascii_graphic() { c.to_string() } else { c.escape_default().to_string() }
        };
        let mut text: String = warning.chars().map(escape).collect();
        text.truncate(WARNING_BYTES / warnings.len());
        headers.append("x-warning", HeaderValue::try_from(text).expect("it is visible ASCII"));
    }
    Ok(headers)
}
