//! The registry of workers.

use std::time::Duration;

use axum::{Extension, Json, extract::State, http::StatusCode};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;
use utoipa_axum::{router::OpenApiRouter, routes};

use super::{
    App,
    auth::Registrar,
    extract::{Id, JsonBody, check_name},
    timestamp,
};
use crate::{
    protocol::{
        address::BaseUrl,
        problem::{Kind, Problem},
        secret, tls,
    },
    server::{
        coordinator::{Domain, Replica},
        http::Peer,
        store::{self, WorkerRow},
    },
};

/// Bounds what one worker key can make every coordinator hold and probe.
const MAX_REPLICAS: usize = 1024;

pub(super) fn routes() -> OpenApiRouter<App> {
    OpenApiRouter::new().routes(routes!(register_worker, list_workers)).routes(routes!(delete_worker))
}

/// A worker to send shares to.
#[derive(Default, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[schema(example = json!({"url": "http://127.0.0.1:9001", "domain": "north"}))]
pub(crate) struct WorkerRequest {
    /// Its base URL. Plain HTTP is for loopback only.
    #[schema(max_length = 512)]
    pub url: String,
    /// Its trust domain. The admin must give it; a worker key brings its own.
    #[schema(nullable = false, min_length = 1, max_length = 128)]
    pub domain: Option<String>,
    /// Sent to the worker as a bearer token.
    #[schema(nullable = false, min_length = 1, max_length = 512)]
    pub secret: Option<String>,
    /// In PEM: the worker's own certificate, or its authority's. No other is then trusted for it.
    #[schema(nullable = false)]
    pub certificate: Option<String>,
    /// Forget the worker after this long, unless it registers again.
    #[schema(nullable = false, minimum = 1)]
    pub lease_seconds: Option<u32>,
}

/// A registered worker, as this coordinator sees it.
#[derive(Serialize, Deserialize, ToSchema)]
pub(crate) struct Worker {
    /// Names the worker in paths.
    pub id: String,
    /// Its base URL.
    #[schema(example = "http://127.0.0.1:9001")]
    pub url: String,
    /// Its trust domain.
    #[schema(example = "north")]
    pub domain: String,
    /// False while it counts as down; `fault` then says why.
    pub healthy: bool,
    /// Why it counts as down.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    pub fault: Option<String>,
    /// Whether its domain is quarantined.
    pub quarantined: bool,
    /// Whether its certificate is pinned.
    pub pinned: bool,
    /// Requests that it has in hand.
    pub in_flight: usize,
    /// When it was registered.
    #[schema(format = DateTime)]
    pub created_at: String,
}

impl Worker {
    pub(super) fn new(domain: &Domain, replica: &Replica) -> Self {
        let fault = replica.fault();
        Self {
            id: replica.id.clone(),
            url: replica.row.url.clone(),
            domain: domain.name.clone(),
            healthy: fault.is_none(),
            fault,
            quarantined: domain.quarantine.is_some(),
            pinned: replica.row.certificate.is_some(),
            in_flight: replica.in_flight(),
            created_at: timestamp(replica.row.created_at),
        }
    }
}

/// The workers that the key may see.
#[derive(Serialize, Deserialize, ToSchema)]
pub(crate) struct WorkerList {
    /// Grouped by domain.
    pub workers: Vec<Worker>,
}

/// The workers of one domain, or of all.
fn workers(app: &App, only: Option<&str>) -> Vec<Worker> {
    let domains = app.coordinator.pool.domains();
    let domains = domains.iter().filter(|domain| only.is_none_or(|name| name == domain.name));
    domains.flat_map(|domain| domain.replicas.iter().map(|replica| Worker::new(domain, replica))).collect()
}

impl WorkerRequest {
    fn into_row(self, app: &App, registrar: Registrar, Peer(peer): Peer) -> Result<WorkerRow, Problem> {
        let invalid = |detail: String| Kind::InvalidRequest.because(detail);
        let domain = match (registrar.domain, self.domain) {
            (Some(own), Some(asked)) if own != asked => {
                return Err(Kind::Forbidden
                    .because(format!("this key enrols in the domain {own:?} only; omit `domain`")));
            }
            (own, asked) => own
                .or(asked)
                .ok_or_else(|| invalid("`domain` is needed with the admin key; a worker key (`sdmm keys create NAME --domain D`) brings its own".into()))?,
        };
        check_name("domain", &domain)?;
        let url = BaseUrl::parse(&self.url, app.coordinator.pool.plain_http)
            .map_err(|why| invalid(format!("`url`: {why}")))?;
        if registrar.key_id.is_some() && !url.may_be_named_by(peer) {
            return Err(invalid(
                "`url` is the coordinator's own loopback; give the address at which it can reach you".into(),
            ));
        }
        if !self.secret.as_deref().is_none_or(secret::is_token) {
            return Err(invalid("`secret` needs 1 to 512 visible ASCII characters".into()));
        }
        if let Some(pem) = &self.certificate {
            tls::pins(pem).map_err(|why| invalid(format!("`certificate`: {why}")))?;
            if !url.is_tls() || pem.contains('\0') || pem.contains("PRIVATE KEY") {
                return Err(invalid(
                    "`certificate` goes with an https:// URL, and holds only certificates".into(),
                ));
            }
        }
        if self.lease_seconds == Some(0) {
            return Err(invalid("`lease_seconds` must be at least 1".into()));
        }
        let now = store::now();
        Ok(WorkerRow {
            id: secret::new_id("wrk"),
            url: url.as_str().into(),
            endpoint: url.identity(),
            domain,
            secret: self.secret,
            certificate: self.certificate,
            key_id: registrar.key_id,
            created_at: now,
            expires_at: self
                .lease_seconds
                .map(|seconds| store::after(now, Duration::from_secs(seconds.into()))),
        })
    }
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
    JsonBody(request): JsonBody<WorkerRequest>,
) -> Result<(StatusCode, Json<Worker>), Problem> {
    let (row, db, pool) =
        (request.into_row(&app, registrar, peer)?, &app.coordinator.db, &app.coordinator.pool);
    if workers(&app, Some(&row.domain)).iter().filter(|other| other.url != row.url).count() >= MAX_REPLICAS {
        return Err(Kind::InvalidRequest
            .because(format!("a domain may have {MAX_REPLICAS} workers; remove some first")));
    }
    let taken =
        || Kind::WorkerTaken.because("that URL is registered in another domain; have it removed there first");
    if pool.is_local(&row.endpoint) {
        return Err(taken());
    }
    let row = db.enrol_worker(&row).await?.ok_or_else(taken)?;
    // Renewals change nothing, and a large pool sends many.
    if !pool.has(&row) {
        pool.refresh(db).await?;
    }
    let worker = workers(&app, Some(&row.domain)).into_iter().find(|worker| worker.id == row.id);
    let unusable =
        || Kind::InvalidRequest.because("this coordinator cannot verify that worker; give its `certificate`");
    Ok((StatusCode::CREATED, Json(worker.ok_or_else(unusable)?)))
}

/// List workers
///
/// A worker key sees its own domain, and the admin all.
#[utoipa::path(get, path = "/v1/workers", tag = "pool",
    responses((status = 200, description = "The workers", body = WorkerList)))]
async fn list_workers(State(app): State<App>, registrar: Registrar) -> Json<WorkerList> {
    Json(WorkerList { workers: workers(&app, registrar.domain.as_deref()) })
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
    let db = &app.coordinator.db;
    if !db.delete_worker(&id, registrar.domain.as_deref()).await? {
        return Err(Kind::NotFound.because("no registered worker has this id; the list of workers gives the ids, and local ones cannot be removed"));
    }
    app.coordinator.pool.refresh(db).await?;
    Ok(StatusCode::NO_CONTENT)
}
