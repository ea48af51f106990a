//! JSON requests that may hold inline matrices, and that an `Idempotency-Key` makes safe to repeat.

use axum::{body::Body, http::HeaderMap};
use serde::de::DeserializeOwned;
use utoipa::ToSchema;

use super::{App, auth::Client, extract, transfer::Slot};
use crate::{
    format::Limits,
    protocol::{
        problem::{Kind, Problem},
        secret,
    },
    server::{coordinator::Idempotency, http, resources::compute},
};

/// Memory to parse each byte of inline JSON, whose entries can be as short as `1,`.
const BYTES_PER_JSON_BYTE: u64 = 8;

pub(super) struct Repeatable<T> {
    pub request: T,
    pub idempotency: Option<Idempotency>,
    /// The memory of the inline matrices. Keep it for as long as them.
    pub slot: Slot,
}

impl<T: Send + 'static> Repeatable<T> {
    /// Parses the body as a `Wire`, and has `interpret` read its matrices off the async threads.
    pub(super) async fn read<Wire: DeserializeOwned + ToSchema>(
        app: &App,
        client: &Client,
        headers: &HeaderMap,
        body: Body,
        interpret: impl FnOnce(Wire, Limits) -> Result<T, Problem> + Send + 'static,
    ) -> Result<Self, Problem> {
        let key = idempotency_key(headers)?;
        let mut slot = app.transfers.admit(client).await?;
        let advice = "upload large matrices to /v1/matrices";
        let bytes =
            extract::read(app, headers, body, app.config.max_json_bytes, advice, Some(&mut slot)).await?;
        slot.grow(BYTES_PER_JSON_BYTE * bytes.len() as u64).await?;

        // Keyed, or the database would let its reader confirm a guess at the inline matrices.
        let hasher = secret::KeyedHash::new(http::bearer(headers).unwrap_or_default());
        let limits = app.coordinator.config.limits;
        compute(8 * bytes.len(), move || {
            let request = interpret(extract::parse(&bytes)?, limits)?;
            let idempotency = key.map(|key| Idempotency { key, request_hash: hasher.of(&bytes) });
            Ok(Self { request, idempotency, slot })
        })
        .await
    }
}

fn idempotency_key(headers: &HeaderMap) -> Result<Option<String>, Problem> {
    let Some(key) = headers.get("idempotency-key") else { return Ok(None) };
    match key.to_str() {
        Ok(key) if (1..=255).contains(&key.len()) => Ok(Some(key.into())),
        _ => Err(Kind::InvalidRequest.because("an Idempotency-Key has 1 to 255 ASCII characters")),
    }
}
