//! Trust domains and their quarantines.

use axum::{
    Json,
    extract::{Path, State, rejection::PathRejection},
    http::StatusCode,
};
use utoipa_axum::{router::OpenApiRouter, routes};

use super::{App, auth::Admin, extract::check_name};
use crate::protocol::{
    api::DomainList,
    problem::{Kind, Problem},
};

pub(super) fn routes() -> OpenApiRouter<App> {
    OpenApiRouter::new().routes(routes!(list_domains)).routes(routes!(clear_quarantine))
}

/// List trust domains
///
/// The pool by domain, with health and quarantine. Needs the admin key.
#[utoipa::path(get, path = "/v1/domains", tag = "pool",
    responses((status = 200, description = "The domains", body = DomainList)))]
async fn list_domains(State(app): State<App>, _: Admin) -> Json<DomainList> {
    Json(DomainList { domains: app.coordinator.pool.describe_domains() })
}

/// Clear a domain's quarantine
///
/// The domain gets shares again. Needs the admin key.
#[utoipa::path(delete, path = "/v1/domains/{domain}/quarantine", tag = "pool",
    params(("domain" = String, Path, description = "The domain's `name`")),
    responses((status = 204, description = "Cleared")))]
async fn clear_quarantine(
    State(app): State<App>,
    _: Admin,
    domain: Result<Path<String>, PathRejection>,
) -> Result<StatusCode, Problem> {
    match domain {
        Ok(Path(domain))
            if check_name("domain", &domain).is_ok()
                && app.coordinator.pool.clear_quarantine(&domain).await? =>
        {
            Ok(StatusCode::NO_CONTENT)
        }
        _ => Err(Kind::NotFound.because("no domain of that name is quarantined")),
    }
}
