//! Asking which code a job would get, and how the families compare.

use std::sync::{Arc, LazyLock};

use axum::{Json, extract::State, http::header::CONTENT_TYPE, response::IntoResponse};
use tokio::sync::Semaphore;
use utoipa_axum::{router::OpenApiRouter, routes};

use super::{App, auth::Client, extract::JsonBody, transfer::take};
use crate::{
    math::code,
    protocol::{
        api::{PlanRequest, PlotRequest},
        problem::Problem,
        report::Plan,
    },
    server::{coordinator::plan_for_pool, resources::blocking},
};

pub(super) fn routes() -> OpenApiRouter<App> {
    OpenApiRouter::new().routes(routes!(create_plan)).routes(routes!(draw_plot))
}

/// A plan or a plot can take a second. One at a time, they cannot crowd out the jobs' own work.
async fn in_turn<T: Send + 'static>(
    work: impl FnOnce() -> Result<T, Problem> + Send + 'static,
) -> Result<T, Problem> {
    static TURN: LazyLock<Arc<Semaphore>> = LazyLock::new(|| Arc::new(Semaphore::new(1)));
    let turn = take(TURN.clone()).await?;
    blocking(move || {
        let _turn = turn;
        work()
    })
    .await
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
    _: Client,
    JsonBody(asked): JsonBody<PlanRequest>,
) -> Result<Json<Plan>, Problem> {
    let coordinator = app.coordinator.clone();
    let mut request = asked.to_core(coordinator.config.max_workers)?;
    coordinator.check_t_and_s(request.t, request.s)?;
    in_turn(move || {
        let plan = if request.partition.is_some() || request.pool.is_some() {
            code::plan(&request)?
        } else {
            request.pool = Some(coordinator.pool.usable().len());
            let plan = plan_for_pool(&request)?;
            coordinator.pool.check_size(&plan)?;
            plan
        };
        Ok(Json(asked.describe(&request, &plan)))
    })
    .await
}

/// Plot the families' rates
///
/// An SVG picture of rate against T, with unproved codes marked.
#[utoipa::path(post, path = "/v1/plots", tag = "plans", request_body = PlotRequest,
    responses(
        (status = 200, description = "The SVG document", body = String, content_type = "text/plain"),
        (status = 422, description = "`invalid-request`, `no-code` or `pool-too-small`"),
    ))]
async fn draw_plot(_: Client, JsonBody(asked): JsonBody<PlotRequest>) -> Result<impl IntoResponse, Problem> {
    // Typed as text, which every generated client can read and no browser runs.
    Ok(([(CONTENT_TYPE, "text/plain; charset=utf-8")], in_turn(move || asked.draw()).await?))
}
