//! Client, worker and reader keys. All of this needs the admin key.

use axum::{Json, extract::State, http::StatusCode};
use utoipa_axum::{router::OpenApiRouter, routes};

use super::{
    App,
    auth::Admin,
    extract::{Id, JsonBody, check_name, is_id},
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
    JsonBody(KeyRequest { name, role, domain, hosted }): JsonBody<KeyRequest>,
) -> Result<(StatusCode, Json<Key>), Problem> {
    check_name("name", &name)?;
    let refuse = |why: &str| Err(Kind::InvalidRequest.because(why));
    match (role, &domain, &hosted) {
        (Role::Client, None, None) => {}
        (Role::Worker, Some(domain), None) => check_name("domain", domain)?,
        (Role::Reader, None, Some(ids)) => {
            for (place, id) in ids.iter().enumerate() {
                if !is_id(id) || !app.coordinator.hosting.exists(id).await? {
                    return refuse(&format!("`hosted[{place}]` is not the id of a hosted matrix"));
                }
            }
        }
        (Role::Worker, None, _) => return refuse("a worker key needs a `domain`"),
        (Role::Reader, _, None) => return refuse("a reader key needs `hosted`, the ids of its matrices"),
        (Role::Client | Role::Reader, Some(_), _) => {
            return refuse(&format!("a {} key has no `domain`", role.name()));
        }
        (Role::Client | Role::Worker, _, Some(_)) => return refuse("only a reader key has `hosted`"),
    }
    Ok((StatusCode::CREATED, Json(app.coordinator.accounts.create_key(name, domain, hosted).await?)))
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
