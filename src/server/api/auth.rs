//! Who is calling. A handler's signature says which keys it takes.

use std::time::Instant;

use axum::{extract::FromRequestParts, http::request::Parts};

use super::{App, extract::is_id};
use crate::{
    protocol::{
        api::Key,
        problem::{Kind, Problem},
        secret,
    },
    server::{coordinator::ADMIN, http},
};

/// The caller's key, or `None` for the admin's.
async fn authenticate(parts: &Parts, app: &App) -> Result<Option<Key>, Problem> {
    let key = http::bearer(&parts.headers)
        .ok_or_else(|| Kind::Unauthorized.because("no key was sent as `Authorization: Bearer KEY`"))?;
    let hash = secret::hash(key);
    if secret::same(&hash, &app.admin_hash) {
        return Ok(None);
    }
    app.rate.check(&hash, Instant::now())?;
    if let Some((id, _)) = key.split_once('.').filter(|(id, _)| is_id(id))
        && let Some(known) = app.coordinator.accounts.recognise_key(id, &hash).await?
    {
        app.rate.admit(&hash, Instant::now())?;
        return Ok(Some(known));
    }
    Err(Kind::Unauthorized.because("the key is unknown or revoked; ask the admin for one"))
}

pub(super) struct Admin;

impl FromRequestParts<App> for Admin {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, app: &App) -> Result<Self, Problem> {
        match authenticate(parts, app).await? {
            None => Ok(Self),
            Some(_) => Err(Kind::Forbidden.because("this needs the admin key")),
        }
    }
}

/// A client key, or the admin's.
pub(super) struct Client(Option<String>);

impl Client {
    /// Who owns what this caller makes.
    pub(super) fn owner(&self) -> &str {
        self.scope().unwrap_or(ADMIN)
    }

    /// Whose jobs and matrices it may see; `None` for everyone's.
    pub(super) fn scope(&self) -> Option<&str> {
        self.0.as_deref()
    }
}

impl FromRequestParts<App> for Client {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, app: &App) -> Result<Self, Problem> {
        match Querier::from_request_parts(parts, app).await? {
            Querier { client, only: None } => Ok(client),
            _ => Err(Kind::Forbidden
                .because("a reader key can only describe, multiply and search its hosted matrices")),
        }
    }
}

/// A key that may query hosted matrices: a client key, a reader key, or the admin's.
pub(super) struct Querier {
    pub client: Client,
    /// For a reader key, the ids of its matrices.
    pub only: Option<Vec<String>>,
}

impl Querier {
    /// The scope in which to look for this matrix. A reader key owns none, so its own scope finds nothing.
    pub(super) fn scope_for(&self, id: &str) -> Option<&str> {
        self.client.scope().filter(|_| !self.only.iter().flatten().any(|own| own == id))
    }
}

impl FromRequestParts<App> for Querier {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, app: &App) -> Result<Self, Problem> {
        match authenticate(parts, app).await? {
            Some(Key { domain: Some(_), .. }) => {
                Err(Kind::Forbidden
                    .because("a worker key can only enrol and remove workers; use a client key"))
            }
            Some(Key { id, hosted, .. }) => Ok(Self { client: Client(Some(id)), only: hosted }),
            None => Ok(Self { client: Client(None), only: None }),
        }
    }
}

/// A worker key, which is confined to its domain, or the admin's, for which both are `None`.
#[derive(Default)]
pub(super) struct Registrar {
    pub key_id: Option<String>,
    pub domain: Option<String>,
}

impl FromRequestParts<App> for Registrar {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, app: &App) -> Result<Self, Problem> {
        match authenticate(parts, app).await? {
            None => Ok(Self::default()),
            Some(Key { domain: None, .. }) => {
                Err(Kind::Forbidden.because("this needs a worker key or the admin key"))
            }
            Some(Key { id, domain, .. }) => Ok(Self { key_id: Some(id), domain }),
        }
    }
}
