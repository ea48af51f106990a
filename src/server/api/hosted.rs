//! Hosting matrices, changing them, and erasing them.

use axum::{
    Json,
    body::Body,
    extract::{Path, State, rejection::PathRejection},
    http::{HeaderMap, StatusCode, header::LOCATION},
    response::IntoResponse,
};
use serde::Deserialize;
use utoipa::IntoParams;
use utoipa_axum::{router::OpenApiRouter, routes};

use super::{
    App,
    auth::{Client, Querier},
    extract::{Id, Query, check_name, is_id},
    job_request,
    paging::Page,
    repeatable::Repeatable,
    waiting,
};
use crate::{
    format::Limits,
    math::matrix::Dtype,
    protocol::{
        api::{
            ChangeStatus, HostRequest, Hosted, HostedChange, HostedList, HostedStatus, JobRequest,
            RemovalRequest, RowsRequest,
        },
        problem::{Kind, Problem},
    },
    server::coordinator::{FirstRows, NewHostedMatrix, NewRows, Settings, Uses},
};

pub(super) fn routes() -> OpenApiRouter<App> {
    OpenApiRouter::new()
        .routes(routes!(host_matrix, list_hosted))
        .routes(routes!(get_hosted, delete_hosted))
        .routes(routes!(write_rows))
        .routes(routes!(remove_rows))
        .routes(routes!(refresh_hosted))
        .routes(routes!(get_change))
}

/// Host a matrix
///
/// It is masked once and kept on the workers, and does not expire. It is durable before the reply.
/// Wait for it with `get_hosted`, then query it with `multiply_hosted`.
#[utoipa::path(post, path = "/v1/hosted", tag = "hosted", request_body = HostRequest,
    params(("Idempotency-Key" = Option<String>, Header, nullable = false, min_length = 1, max_length = 255,
        description = "Repeating a request with the same key and body gives the same matrix.")),
    responses(
        (status = 202, description = "Accepted", body = Hosted, headers(("Location" = String, description = "The hosted matrix's path"))),
        (status = 422, description = "`invalid-request`, `invalid-matrix`, `no-code`, `pool-too-small` or `idempotency-conflict`"),
    ))]
async fn host_matrix(
    State(app): State<App>,
    client: Client,
    headers: HeaderMap,
    body: Body,
) -> Result<impl IntoResponse, Problem> {
    let Repeatable { request: (first_rows, name, settings, uses), idempotency, slot: _slot } =
        Repeatable::read(&app, &client, &headers, body, read_host_request).await?;
    let new = NewHostedMatrix {
        owner: client.owner(),
        scope: client.scope(),
        name,
        first_rows,
        settings,
        uses,
        idempotency,
    };
    let hosted = app.coordinator.hosting.host(new).await?;
    tracing::info!(hosted_id = hosted.id, "matrix accepted for hosting");
    Ok((StatusCode::ACCEPTED, [(LOCATION, format!("/v1/hosted/{}", hosted.id))], Json(hosted)))
}

fn read_host_request(
    request: HostRequest,
    limits: Limits,
) -> Result<(FirstRows, Option<String>, Settings, Uses), Problem> {
    let HostRequest {
        a,
        a_id,
        transpose_a,
        name,
        t,
        s,
        scheme,
        partition,
        bits,
        precision,
        modulus,
        public,
        transposable,
        metric,
        cols,
        dtype,
    } = request;
    name.as_deref().map(|name| check_name("name", name)).transpose()?;
    let as_a_job = JobRequest {
        transpose_a,
        t,
        s,
        scheme,
        partition,
        bits,
        precision,
        modulus,
        public,
        ..JobRequest::default()
    };
    let settings = job_request::settings(&as_a_job)?;
    let first_rows = match (cols, dtype) {
        (None, None) => {
            FirstRows::Given(job_request::operand('a', a, a_id, settings.modulus.is_some(), limits)?)
        }
        (Some(cols), Some(dtype))
            if a.is_none() && a_id.is_none() && !settings.transpose_a && dtype.0 != Dtype::Wide =>
        {
            FirstRows::None { cols, dtype: dtype.0 }
        }
        _ => {
            return Err(Kind::InvalidRequest.because(
                "a matrix that starts empty needs `cols` and a `dtype` of up to 64 bits, and has no `a`, `a_id` or `transpose_a`",
            ));
        }
    };
    Ok((first_rows, name, settings, Uses { transposable: transposable.unwrap_or(false), metric }))
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
struct Waiting {
    /// Reply as soon as its status is not `placing`, or after this many seconds.
    #[param(nullable = false, minimum = 0, maximum = 60)]
    wait: Option<f64>,
}

/// Get a hosted matrix, or wait for it
///
/// With `wait`, the reply comes as soon as every accepted change is settled. Ask again while its
/// status is `placing`, and then look at its `error`.
#[utoipa::path(get, path = "/v1/hosted/{id}", tag = "hosted", params(("id" = String, Path), Waiting),
    responses((status = 200, description = "The hosted matrix", body = Hosted)))]
async fn get_hosted(
    State(app): State<App>,
    caller: Querier,
    Id(id): Id,
    Query(Waiting { wait }): Query<Waiting>,
) -> Result<Json<Hosted>, Problem> {
    let look = || app.coordinator.hosting.describe(&id, caller.scope_for(&id));
    waiting::until(&app, &id, wait, look, |hosted| hosted.status != HostedStatus::Placing).await.map(Json)
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
struct Paging {
    /// The `next_cursor` of the page before.
    #[param(nullable = false, pattern = "^[A-Za-z0-9_-]{1,64}$")]
    cursor: Option<String>,
    /// The most matrices on a page.
    #[param(nullable = false, minimum = 1, maximum = 500, default = 50)]
    limit: Option<u64>,
}

/// List hosted matrices
///
/// A client sees its own, a reader those of its key, and the admin everyone's.
#[utoipa::path(get, path = "/v1/hosted", tag = "hosted", params(Paging),
    responses((status = 200, description = "A page of hosted matrices", body = HostedList)))]
async fn list_hosted(
    State(app): State<App>,
    Querier { client, only }: Querier,
    Query(Paging { cursor, limit }): Query<Paging>,
) -> Result<Json<HostedList>, Problem> {
    let page = Page::new(cursor, limit)?;
    let hosting = &app.coordinator.hosting;
    let mut hosted = match only {
        Some(ids) => hosting.page_among(&ids, page.cursor(), page.to_fetch()).await?,
        None => hosting.page(client.scope(), page.cursor(), page.to_fetch()).await?,
    };
    let next_cursor = page.cut(&mut hosted, |hosted| &hosted.id);
    Ok(Json(HostedList { hosted, next_cursor }))
}

/// Append or overwrite rows
///
/// They are durable before the reply. Changes take effect in the order accepted, and a query sees
/// each whole or not at all. Floats are rounded to the hosted type.
#[utoipa::path(post, path = "/v1/hosted/{id}/rows", tag = "hosted", request_body = RowsRequest,
    params(("id" = String, Path), ("Idempotency-Key" = Option<String>, Header, nullable = false, min_length = 1, max_length = 255,
        description = "Repeating a request with the same key and body writes the rows once.")),
    responses(
        (status = 202, description = "Accepted", body = Hosted),
        (status = 409, description = "`not-placed`: the matrix failed to be placed"),
        (status = 422, description = "`invalid-request`, `invalid-matrix` or `idempotency-conflict`"),
        (status = 429, description = "`queue-full`: too many changes are waiting"),
    ))]
async fn write_rows(
    State(app): State<App>,
    client: Client,
    Id(id): Id,
    headers: HeaderMap,
    body: Body,
) -> Result<(StatusCode, Json<Hosted>), Problem> {
    let interpret = |RowsRequest { a, a_id, first_row }, limits| {
        Ok((job_request::operand('a', a, a_id, false, limits)?, first_row))
    };
    let Repeatable { request: (given, first_row), idempotency, slot: _slot } =
        Repeatable::read(&app, &client, &headers, body, interpret).await?;
    let rows = NewRows { scope: client.scope(), given, first_row, idempotency };
    Ok((StatusCode::ACCEPTED, Json(app.coordinator.hosting.write_rows(&id, rows).await?)))
}

/// Remove rows
///
/// Once this change is applied, the rows are zeros in every product, and no search gives them. No row's number
/// changes, and writing a row brings it back.
#[utoipa::path(post, path = "/v1/hosted/{id}/removals", tag = "hosted", request_body = RemovalRequest,
    params(("id" = String, Path), ("Idempotency-Key" = Option<String>, Header, nullable = false, min_length = 1, max_length = 255,
        description = "Repeating a request with the same key and body removes the rows once.")),
    responses(
        (status = 202, description = "Accepted", body = Hosted),
        (status = 409, description = "`not-placed`: the matrix failed to be placed"),
        (status = 422, description = "`invalid-request` or `idempotency-conflict`"),
        (status = 429, description = "`queue-full`: too many changes are waiting"),
    ))]
async fn remove_rows(
    State(app): State<App>,
    client: Client,
    Id(id): Id,
    headers: HeaderMap,
    body: Body,
) -> Result<(StatusCode, Json<Hosted>), Problem> {
    let Repeatable { request: rows, idempotency, slot: _slot } =
        Repeatable::read(&app, &client, &headers, body, |RemovalRequest { rows }, _| Ok(rows)).await?;
    let hosted = app.coordinator.hosting.remove_rows(&id, client.scope(), rows, idempotency).await?;
    Ok((StatusCode::ACCEPTED, Json(hosted)))
}

/// Give a hosted matrix new masks
///
/// It is placed anew, on the domains that are up now, and the old shares are deleted.
#[utoipa::path(post, path = "/v1/hosted/{id}/refresh", tag = "hosted", params(("id" = String, Path)),
    responses(
        (status = 202, description = "Accepted", body = Hosted),
        (status = 409, description = "`not-placed`: the matrix failed to be placed"),
        (status = 429, description = "`queue-full`: too many changes are waiting"),
    ))]
async fn refresh_hosted(
    State(app): State<App>,
    client: Client,
    Id(id): Id,
) -> Result<(StatusCode, Json<Hosted>), Problem> {
    Ok((StatusCode::ACCEPTED, Json(app.coordinator.hosting.refresh(&id, client.scope()).await?)))
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
struct WaitingForChange {
    /// Reply as soon as the change is applied or has failed, or after this many seconds.
    #[param(nullable = false, minimum = 0, maximum = 60)]
    wait: Option<f64>,
}

/// Get a change, or wait for it
///
/// With `wait`, the reply comes as soon as this change ends, whatever is queued behind it. A change is
/// kept for as long as a job's result.
#[utoipa::path(get, path = "/v1/hosted/{id}/changes/{change}", tag = "hosted",
    params(("id" = String, Path), ("change" = u64, Path, minimum = 1, description = "The `change` in the 202 that accepted it."),
        WaitingForChange),
    responses((status = 200, description = "The change", body = HostedChange)))]
async fn get_change(
    State(app): State<App>,
    client: Client,
    path: Result<Path<(String, i64)>, PathRejection>,
    Query(WaitingForChange { wait }): Query<WaitingForChange>,
) -> Result<Json<HostedChange>, Problem> {
    let Some(Path((id, number))) = path.ok().filter(|Path((id, _))| is_id(id)) else {
        return Err(Kind::NotFound.because("the path holds no valid id and change number"));
    };
    let look = || app.coordinator.hosting.describe_change(&id, client.scope(), number);
    waiting::until(&app, &id, wait, look, |change| change.status != ChangeStatus::Pending).await.map(Json)
}

/// Erase a hosted matrix
///
/// Its shares leave the workers within ten seconds, or when they return.
#[utoipa::path(delete, path = "/v1/hosted/{id}", tag = "hosted", params(("id" = String, Path)),
    responses((status = 204, description = "Erased")))]
async fn delete_hosted(State(app): State<App>, client: Client, Id(id): Id) -> Result<StatusCode, Problem> {
    app.coordinator.hosting.erase(&id, client.scope()).await?;
    Ok(StatusCode::NO_CONTENT)
}
