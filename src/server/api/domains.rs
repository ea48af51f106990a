//! Trust domains and their quarantines.

use axum::{
    Json,
    extract::{Path, State, rejection::PathRejection},
    http::StatusCode,
};
use serde::Serialize;
use utoipa::ToSchema;
use utoipa_axum::{router::OpenApiRouter, routes};

use super::{App, auth::Admin, extract::check_name, timestamp, workers::Worker};
use crate::protocol::problem::{Kind, Problem};

pub(super) fn routes() -> OpenApiRouter<App> {
    OpenApiRouter::new().routes(routes!(list_domains)).routes(routes!(clear_quarantine))
}

/// One operator, cloud account or host. `t` and `s` count these, however many workers each has.
#[derive(Serialize, ToSchema)]
struct Domain {
    /// The name that its workers were registered under.
    #[schema(example = "north")]
    name: String,
    /// Its replicas, which divide its share and cover for each other.
    workers: Vec<Worker>,
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    quarantine: Option<Quarantine>,
}

/// The domain gave a wrong answer, and gets no shares until an admin clears it.
#[derive(Serialize, ToSchema)]
struct Quarantine {
    /// The job in which it lied.
    job_id: String,
    /// When it was caught.
    #[schema(format = DateTime)]
    since: String,
}

/// The pool, by trust domain.
#[derive(Serialize, ToSchema)]
struct DomainList {
    /// Every domain that has a worker.
    domains: Vec<Domain>,
}

/// List trust domains
///
/// The pool by domain, with health and quarantine. Needs the admin key.
#[utoipa::path(get, path = "/v1/domains", tag = "pool",
    responses((status = 200, description = "The domains", body = DomainList)))]
async fn list_domains(State(app): State<App>, _: Admin) -> Json<DomainList> {
    let domains = app.coordinator.pool.domains();
    let domains = domains.iter().map(|domain| Domain {
        name: domain.name.clone(),
        workers: domain.replicas.iter().map(|replica| Worker::new(domain, replica)).collect(),
        quarantine: (domain.quarantine.as_ref())
            .map(|row| Quarantine { job_id: row.job_id.clone(), since: timestamp(row.created_at) }),
    });
    Json(DomainList { domains: domains.collect() })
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
    let db = &app.coordinator.db;
    match domain {
        Ok(Path(domain)) if check_name("domain", &domain).is_ok() && db.clear_quarantine(&domain).await? => {
            app.coordinator.pool.refresh(db).await?;
            Ok(StatusCode::NO_CONTENT)
        }
        _ => Err(Kind::NotFound.because("no domain of that name is quarantined")),
    }
}
