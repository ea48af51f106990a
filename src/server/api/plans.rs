//! Asking which code a job would get, and how the families compare.

use axum::{Json, extract::State, http::header::CONTENT_TYPE, response::IntoResponse};
use utoipa_axum::{router::OpenApiRouter, routes};

use super::{App, auth::Client, extract::JsonBody};
use crate::{
    math::code,
    protocol::{
        api::{PlanRequest, PlotRequest},
        problem::Problem,
        report::Plan,
    },
};

pub(super) fn routes() -> OpenApiRouter<App> {
    OpenApiRouter::new().routes(routes!(create_plan)).routes(routes!(draw_plot))
}

/// Plan a job
///
/// Tells which code would run, on how many workers, and why. Nothing is multiplied or stored.
#[utoipa::path(post, path = "/v1/plans", tag = "plans", request_body = PlanRequest,
    responses(
        (status = 200, description = "The plan", body = Plan),
        (status = 422, description = "`invalid-request`, `no-code` or `pool-too-small`"),
    ))]
async fn create_plan(
    State(app): State<App>,
    client: Client,
    JsonBody(asked): JsonBody<PlanRequest>,
) -> Result<Json<Plan>, Problem> {
    let coordinator = app.coordinator.clone();
    let mut request = asked.to_core(coordinator.config.max_workers)?;
    if asked.wants_measured_speeds() {
        request.speeds = coordinator.pool.speeds();
    }
    coordinator.products.check_t_and_s(request.t, request.s)?;
    let planning = app.coordinator.products.plan_in_turn(client.owner(), move || {
        let needs_no_pool = request.partition.is_some() || request.pool.is_some();
        let plan = if needs_no_pool {
            code::plan(&request)?
        } else {
            coordinator.products.plan_for_pool(&request)?
        };
        Ok(Json(asked.describe(&request, &plan)))
    });
    planning.await
}

/// Plot the families' rates
///
/// An SVG picture of rate against T, with unproved codes marked.
#[utoipa::path(post, path = "/v1/plots", tag = "plans", request_body = PlotRequest,
    responses(
        (status = 200, description = "The SVG document", body = String, content_type = "text/plain"),
        (status = 422, description = "`invalid-request`, `no-code` or `pool-too-small`"),
    ))]
async fn draw_plot(
    State(app): State<App>,
    client: Client,
    JsonBody(asked): JsonBody<PlotRequest>,
) -> Result<impl IntoResponse, Problem> {
    let svg = app.coordinator.products.plan_in_turn(client.owner(), move || asked.draw()).await?;
    // Typed as text, which every generated client can read and no browser runs.
    Ok(([(CONTENT_TYPE, "text/plain; charset=utf-8")], svg))
}
