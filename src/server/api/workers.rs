//! The registry of workers.

use std::time::Duration;

use axum::{
    Extension, Json,
    extract::State,
    http::{HeaderMap, StatusCode, Version},
};
use utoipa_axum::{router::OpenApiRouter, routes};

use super::{
    App,
    auth::Registrar,
    extract::{Id, JsonBody, check_name},
    proxy,
};
use crate::{
    protocol::{
        address::BaseUrl,
        api::{Worker, WorkerList, WorkerRequest},
        problem::{Kind, Problem},
        secret, tls,
    },
    server::{coordinator::NewWorker, http::Peer},
};

pub(super) fn routes() -> OpenApiRouter<App> {
    OpenApiRouter::new().routes(routes!(register_worker, list_workers)).routes(routes!(delete_worker))
}

fn check(
    request: WorkerRequest,
    app: &App,
    registrar: Registrar,
    caller_is_local: bool,
) -> Result<NewWorker, Problem> {
    let invalid = |detail: String| Kind::InvalidRequest.because(detail);
    let domain = match (registrar.domain, request.domain) {
            (Some(own), Some(asked)) if own != asked => {
                return Err(Kind::Forbidden
                    .because(format!("this key enrols in the domain {own:?} only; omit `domain`")));
            }
            (own, asked) => own
                .or(asked)
                .ok_or_else(|| invalid("`domain` is needed with the admin key; a worker key (`sdmm keys create NAME --domain D`) brings its own".into()))?,
        };
    check_name("domain", &domain)?;
    let url = BaseUrl::parse(&request.url, app.coordinator.pool.plain_http)
        .map_err(|why| invalid(format!("`url`: {why}")))?;
    // A stranger elsewhere must not steer the coordinator to services on its own machine.
    if registrar.key_id.is_some() && url.is_loopback() && !caller_is_local {
        return Err(invalid(
            "`url` is the coordinator's own loopback; give the address at which it can reach you".into(),
        ));
    }
    if !request.secret.as_deref().is_none_or(secret::is_token) {
        return Err(invalid("`secret` needs 1 to 512 visible ASCII characters".into()));
    }
    if let Some(pem) = &request.certificate {
        tls::pins(pem).map_err(|why| invalid(format!("`certificate`: {why}")))?;
        if !url.is_tls() || pem.contains('\0') || pem.contains("PRIVATE KEY") {
            return Err(invalid(
                "`certificate` goes with an https:// URL, and holds only certificates".into(),
            ));
        }
    }
    Ok(NewWorker {
        url,
        domain,
        secret: request.secret,
        certificate: request.certificate,
        key_id: registrar.key_id,
        lease: request.lease_seconds.map(|seconds| Duration::from_secs(seconds.into())),
    })
}

/// Register a worker
///
/// Registering its URL again in the same domain renews it. Needs a worker key or the admin key.
#[utoipa::path(post, path = "/v1/workers", tag = "pool", request_body = WorkerRequest,
    responses(
        (status = 201, description = "Registered", body = Worker),
        (status = 409, description = "`worker-taken`: the URL is in another domain"),
    ))]
async fn register_worker(
    State(app): State<App>,
    registrar: Registrar,
    Extension(peer): Extension<Peer>,
    version: Version,
    headers: HeaderMap,
    JsonBody(request): JsonBody<WorkerRequest>,
) -> Result<(StatusCode, Json<Worker>), Problem> {
    let caller_is_local = !app.config.behind_proxy && proxy::is_local(peer.address, version, &headers);
    let worker = check(request, &app, registrar, caller_is_local)?;
    Ok((StatusCode::CREATED, Json(app.coordinator.pool.register_worker(worker).await?)))
}

/// List workers
///
/// A worker key sees its own domain, and the admin all.
#[utoipa::path(get, path = "/v1/workers", tag = "pool",
    responses((status = 200, description = "The workers", body = WorkerList)))]
async fn list_workers(State(app): State<App>, registrar: Registrar) -> Json<WorkerList> {
    Json(WorkerList { workers: app.coordinator.pool.workers(registrar.domain.as_deref()) })
}

/// Remove a worker
///
/// It gets no new shares. One that enrols itself comes back unless its key is revoked.
#[utoipa::path(delete, path = "/v1/workers/{id}", tag = "pool", params(("id" = String, Path)),
    responses((status = 204, description = "Removed")))]
async fn delete_worker(
    State(app): State<App>,
    registrar: Registrar,
    Id(id): Id,
) -> Result<StatusCode, Problem> {
    app.coordinator.pool.remove_worker(&id, registrar.domain.as_deref()).await?;
    Ok(StatusCode::NO_CONTENT)
}
