//! Client and worker keys. All of this needs the admin key.

use axum::{Json, extract::State, http::StatusCode};
use utoipa_axum::{router::OpenApiRouter, routes};

use super::{
    App,
    auth::Admin,
    extract::{Id, JsonBody, check_name},
};
use crate::protocol::{
    api::{Key, KeyList, KeyRequest, Role},
    problem::{Kind, Problem},
};

pub(super) fn routes() -> OpenApiRouter<App> {
    OpenApiRouter::new().routes(routes!(create_key, list_keys)).routes(routes!(revoke_key))
}

/// Make a key
///
/// Only its hash is stored, so keep the reply. Needs the admin key.
#[utoipa::path(post, path = "/v1/keys", tag = "keys", request_body = KeyRequest,
    responses((status = 201, description = "The new key", body = Key)))]
async fn create_key(
    State(app): State<App>,
    _: Admin,
    JsonBody(KeyRequest { name, role, domain }): JsonBody<KeyRequest>,
) -> Result<(StatusCode, Json<Key>), Problem> {
    check_name("name", &name)?;
    match (role, &domain) {
        (Role::Client, None) => {}
        (Role::Worker, Some(domain)) => check_name("domain", domain)?,
        (Role::Client, Some(_)) => return Err(Kind::InvalidRequest.because("a client key has no `domain`")),
        (Role::Worker, None) => return Err(Kind::InvalidRequest.because("a worker key needs a `domain`")),
    }
    Ok((StatusCode::CREATED, Json(app.coordinator.accounts.create_key(name, domain).await?)))
}

/// List keys
///
/// Their secrets are not shown. Needs the admin key.
#[utoipa::path(get, path = "/v1/keys", tag = "keys",
    responses((status = 200, description = "The keys, without their secrets", body = KeyList)))]
async fn list_keys(State(app): State<App>, _: Admin) -> Result<Json<KeyList>, Problem> {
    Ok(Json(KeyList { keys: app.coordinator.accounts.keys().await? }))
}

/// Revoke a key
///
/// It stops working at once, and the workers that it enrolled are removed. Needs the admin key.
#[utoipa::path(delete, path = "/v1/keys/{id}", tag = "keys", params(("id" = String, Path)),
    responses((status = 204, description = "Revoked")))]
async fn revoke_key(State(app): State<App>, _: Admin, Id(id): Id) -> Result<StatusCode, Problem> {
    app.coordinator.revoke_key(&id).await?;
    Ok(StatusCode::NO_CONTENT)
}
