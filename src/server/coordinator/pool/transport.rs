//! How a request reaches a replica: by a connection to its URL, or through a tunnel that it opened.

use reqwest::{
    Body, Method, Response,
    header::{self, HeaderMap, HeaderValue},
};

use super::tunnels::Tunnels;
use crate::{
    protocol::{
        address::{BaseUrl, NamedBy, PlainHttp},
        outbound::{self, root_cause},
        tls, wire,
    },
    server::store::WorkerRow,
};

/// A request of the worker protocol.
pub(super) struct Call {
    pub method: Method,
    /// With its query, if it has one.
    pub path: String,
    /// With its length.
    pub body: Option<(u64, Body)>,
    /// The longest body that a reply to it may have, other than a refusal.
    pub most_reply_bytes: u64,
}

impl Call {
    /// One with no body, whose reply has none to speak of.
    pub(super) fn new(method: Method, path: impl Into<String>) -> Self {
        Self { method, path: path.into(), body: None, most_reply_bytes: 0 }
    }

    pub(super) fn headers(&self) -> HeaderMap {
        let describe = |&(length, _): &(u64, Body)| {
            [
                (header::CONTENT_TYPE, HeaderValue::from_static(wire::MEDIA_TYPE)),
                (header::CONTENT_LENGTH, length.into()),
            ]
        };
        self.body.iter().flat_map(describe).collect()
    }
}

/// Why a call has no reply. The words never come from the worker.
#[derive(Debug, thiserror::Error)]
pub(crate) enum CallError {
    #[error("{0}")]
    Unreachable(String),
    #[error("{0}")]
    Broken(String),
}

impl From<reqwest::Error> for CallError {
    fn from(error: reqwest::Error) -> Self {
        if error.is_connect() {
            Self::Unreachable(root_cause(&error))
        } else {
            Self::Broken(root_cause(&error))
        }
    }
}

pub(super) enum Transport {
    Inbound { url: BaseUrl, client: reqwest::Client },
    Outbound(Tunnels),
}

impl Transport {
    pub(super) fn new(row: &WorkerRow, plain: PlainHttp) -> anyhow::Result<Self> {
        if row.is_outbound() {
            return Ok(Self::Outbound(Tunnels::default()));
        }
        let url = BaseUrl::parse(&row.url, plain)?;
        let mut headers = HeaderMap::new();
        if let Some(secret) = &row.secret {
            headers.insert(header::AUTHORIZATION, outbound::authorization(&secret.as_str().into())?);
        }
        let named_by = if row.key_id.is_some() { NamedBy::WorkerKey } else { NamedBy::Owner };
        let pins = row.certificate.as_deref().map(tls::pins).transpose()?;
        Ok(Self::Inbound {
            client: outbound::client(&url, named_by, pins).default_headers(headers).build()?,
            url,
        })
    }

    /// `None` for an inbound replica.
    pub(super) fn tunnels(&self) -> Option<&Tunnels> {
        match self {
            Self::Inbound { .. } => None,
            Self::Outbound(tunnels) => Some(tunnels),
        }
    }

    /// Dropping the future, or the reply, withdraws the request.
    pub(super) async fn send(&self, call: Call) -> Result<Response, CallError> {
        match self {
            Self::Inbound { url, client } => {
                let mut request = client
                    .request(call.method.clone(), format!("{}{}", url.as_str(), call.path))
                    .headers(call.headers());
                if let Some((_, body)) = call.body {
                    request = request.body(body);
                }
                Ok(request.send().await?)
            }
            Self::Outbound(tunnels) => tunnels.send(call).await,
        }
    }
}
