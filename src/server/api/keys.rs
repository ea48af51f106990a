//! Client and worker keys. All of this needs the admin key.

use axum::{Json, extract::State, http::StatusCode};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;
use utoipa_axum::{router::OpenApiRouter, routes};

use super::{
    App,
    auth::{Admin, new_key},
    extract::{Id, JsonBody, check_name},
    timestamp,
};
use crate::{
    protocol::{
        problem::{Kind, Problem},
        secret,
    },
    server::store::{self, KeyRow},
};

pub(super) fn routes() -> OpenApiRouter<App> {
    OpenApiRouter::new().routes(routes!(create_key, list_keys)).routes(routes!(revoke_key))
}

/// A `client` key submits jobs. A `worker` key enrols workers in its one domain.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize, ToSchema, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Role {
    Client,
    Worker,
}

/// A key to make. A worker key needs a `domain`, and a client key has none.
#[derive(Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[schema(example = json!({"name": "analytics", "role": "client"}))]
pub(crate) struct KeyRequest {
    /// Who or what the key is for.
    #[schema(min_length = 1, max_length = 128)]
    pub name: String,
    pub role: Role,
    /// The trust domain of a worker key.
    #[schema(nullable = false, min_length = 1, max_length = 128)]
    pub domain: Option<String>,
}

/// A client or worker key.
#[derive(Serialize, Deserialize, ToSchema)]
pub(crate) struct Key {
    /// Names the key in paths, and as the `owner` of jobs. It is no secret.
    pub id: String,
    /// Who or what the key is for.
    pub name: String,
    pub role: Role,
    /// The trust domain of a worker key.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    pub domain: Option<String>,
    /// The key itself. It is shown once, when it is made.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    pub key: Option<String>,
    /// When it was made.
    #[schema(format = DateTime)]
    pub created_at: String,
}

impl From<KeyRow> for Key {
    fn from(KeyRow { id, name, domain, created_at, .. }: KeyRow) -> Self {
        let role = if domain.is_some() { Role::Worker } else { Role::Client };
        Self { id, name, role, domain, key: None, created_at: timestamp(created_at) }
    }
}

/// The keys in force. The admin's is not among them.
#[derive(Serialize, Deserialize, ToSchema)]
pub(crate) struct KeyList {
    /// Each without its secret.
    pub keys: Vec<Key>,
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
    let id = secret::new_id("key");
    let key = new_key(&id);
    let row = KeyRow { id, name, domain, hash: secret::hash(&key), created_at: store::now() };
    app.coordinator.db.insert_key(&row).await?;
    Ok((StatusCode::CREATED, Json(Key { key: Some(key), ..row.into() })))
}

/// List keys
///
/// Their secrets are not shown. Needs the admin key.
#[utoipa::path(get, path = "/v1/keys", tag = "keys",
    responses((status = 200, description = "The keys, without their secrets", body = KeyList)))]
async fn list_keys(State(app): State<App>, _: Admin) -> Result<Json<KeyList>, Problem> {
    Ok(Json(KeyList { keys: app.coordinator.db.keys().await?.into_iter().map(Key::from).collect() }))
}

/// Revoke a key
///
/// It stops working at once, and the workers that it enrolled are removed. Needs the admin key.
#[utoipa::path(delete, path = "/v1/keys/{id}", tag = "keys", params(("id" = String, Path)),
    responses((status = 204, description = "Revoked")))]
async fn revoke_key(State(app): State<App>, _: Admin, Id(id): Id) -> Result<StatusCode, Problem> {
    let db = &app.coordinator.db;
    if !db.delete_key(&id).await? {
        return Err(Kind::NotFound.because("no key has this id; the list of keys gives the ids"));
    }
    app.coordinator.pool.refresh(db).await?;
    Ok(StatusCode::NO_CONTENT)
}
