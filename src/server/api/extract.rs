//! Paths, queries and JSON bodies, with refusals that are problems and name their place.

use axum::{
    body::Body,
    extract::{FromRequest, FromRequestParts, Path, Request},
    http::{HeaderMap, request::Parts},
};
use serde::de::{DeserializeOwned, IgnoredAny};
use utoipa::ToSchema;

use super::{App, bounds, transfer::Slot};
use crate::{
    protocol::problem::{Kind, Problem},
    server::http::{self, body::PacedBody},
};

/// For every body but a job's.
const SMALL_BODY: u64 = 64 << 10;

pub(super) fn is_id(text: &str) -> bool {
    (1..=64).contains(&text.len())
        && text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"_-".contains(&byte))
}

/// Checks a name that people choose. Any text will do that shows as what it is.
pub(super) fn check_name(field: &str, name: &str) -> Result<(), Problem> {
    let is_visible = name.trim() == name && !name.chars().any(char::is_control);
    if is_visible && (1..=128).contains(&name.chars().count()) && !matches!(name, "." | "..") {
        return Ok(());
    }
    Err(Kind::InvalidRequest.because(format!(
        "`{field}` needs 1 to 128 characters, with no control character and no space at either end"
    )))
}

/// The id in the path.
pub(super) struct Id(pub String);

impl FromRequestParts<App> for Id {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, app: &App) -> Result<Self, Problem> {
        let id = Path::<String>::from_request_parts(parts, app).await.ok().filter(|Path(id)| is_id(id));
        id.map(|Path(id)| Self(id)).ok_or_else(|| Kind::NotFound.because("the path holds no valid id"))
    }
}

pub(super) struct Query<T>(pub T);

impl<T: DeserializeOwned> FromRequestParts<App> for Query<T> {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, _: &App) -> Result<Self, Problem> {
        match axum::extract::Query::try_from_uri(&parts.uri) {
            Ok(query) => Ok(Self(query.0)),
            Err(error) => Err(Kind::InvalidRequest.because(error.body_text())),
        }
    }
}

/// A small JSON body, whatever its declared type: `curl -d` declares a form.
pub(super) struct JsonBody<T>(pub T);

impl<T: DeserializeOwned + ToSchema> FromRequest<App> for JsonBody<T> {
    type Rejection = Problem;

    async fn from_request(request: Request, app: &App) -> Result<Self, Problem> {
        let (parts, body) = request.into_parts();
        parse(&read(app, &parts.headers, body, SMALL_BODY, "send less", None).await?).map(Self)
    }
}

/// The whole body, of at most `most` bytes. A slot is charged for it as it arrives.
pub(super) async fn read(
    app: &App,
    headers: &HeaderMap,
    body: Body,
    most: u64,
    advice: &str,
    mut slot: Option<&mut Slot>,
) -> Result<Vec<u8>, Problem> {
    let check = |length| match length > most {
        true => Err(Kind::TooLarge.because(format!("the body may have at most {most} bytes; {advice}"))),
        false => Ok(()),
    };
    check(http::content_length(headers).unwrap_or(0))?;
    let (mut body, mut bytes) = (PacedBody::new(body, app.config.stall), Vec::new());
    while let Some(chunk) = body.next().await? {
        check((bytes.len() + chunk.len()) as u64)?;
        if let Some(slot) = &mut slot {
            slot.grow(2 * chunk.len() as u64).await?;
        }
        bytes.extend_from_slice(&chunk);
    }
    Ok(bytes)
}

pub(super) fn parse<'a, T: serde::Deserialize<'a> + ToSchema>(bytes: &'a [u8]) -> Result<T, Problem> {
    let malformed =
        |error: &dyn std::fmt::Display| Kind::Malformed.because(format!("the body is not JSON: {error}"));
    let text = str::from_utf8(bytes).map_err(|error| malformed(&error))?.trim_start_matches('\u{feff}');
    let mut json = serde_json::Deserializer::from_str(text);
    // Serde would take an array for a struct, field by field.
    let refusal =
        match text.trim_start().starts_with('{').then(|| serde_path_to_error::deserialize(&mut json)) {
            Some(Ok(value)) => {
                json.end().map_err(|error| malformed(&error))?;
                return bounds::check::<T>(text).map(|()| value);
            }
            Some(Err(error)) => error.to_string(),
            None => "the body must be a JSON object".into(),
        };
    serde_json::from_str::<IgnoredAny>(text).map_err(|error| malformed(&error))?;
    Err(Kind::InvalidRequest.because(refusal.chars().take(600).collect::<String>()))
}
