//! A client of the REST API, for the commands and for a worker that enrols itself.

use std::time::Duration;

use backon::{ExponentialBuilder, Retryable};
use reqwest::{
    Method, RequestBuilder, Response,
    header::{AUTHORIZATION, HeaderMap},
};
use secrecy::SecretString;
use serde::de::DeserializeOwned;

use crate::protocol::{
    address::BaseUrl,
    outbound,
    problem::{Kind, Problem},
    tls,
};

/// How long [`Client::json_with_retries`] rides out a restart or a full queue.
const PERSISTENCE: Duration = Duration::from_secs(60);

#[derive(Debug, thiserror::Error)]
pub(crate) enum ClientError {
    #[error(transparent)]
    Refused(#[from] Problem),
    #[error("cannot reach {url}: {cause}")]
    Unreachable { url: String, cause: String },
    #[error("{0} does not answer as an sdmm server does; check the URL")]
    NotSdmm(String),
}

impl ClientError {
    /// Whether the same request may succeed later.
    pub(crate) fn is_passing(&self) -> bool {
        match self {
            Self::Refused(problem) => matches!(problem.status, 429 | 503),
            Self::Unreachable { cause, .. } => !cause.contains("certificate"),
            Self::NotSdmm(_) => false,
        }
    }
}

#[derive(Clone)]
pub(crate) struct Client {
    pub url: BaseUrl,
    http: reqwest::Client,
}

impl Client {
    /// `authority` holds the PEM certificates to trust in place of the system's.
    pub(crate) fn new(
        url: BaseUrl,
        key: Option<&SecretString>,
        authority: Option<&str>,
    ) -> anyhow::Result<Self> {
        let mut headers = HeaderMap::new();
        if let Some(key) = key {
            headers.insert(AUTHORIZATION, outbound::authorization(key)?);
        }
        let http =
            outbound::client(&url, authority.map(tls::pins).transpose()?).default_headers(headers).build()?;
        Ok(Self { url, http })
    }

    /// A request with a small body and reply, which may be a long poll.
    pub(crate) fn request(&self, method: Method, path: &str) -> RequestBuilder {
        self.transfer(method, path).timeout(Duration::from_secs(90))
    }

    /// A request that may take as long as its size needs.
    pub(crate) fn transfer(&self, method: Method, path: &str) -> RequestBuilder {
        self.http.request(method, self.url.join(path))
    }

    pub(crate) async fn send(&self, request: RequestBuilder) -> Result<Response, ClientError> {
        let response = request.send().await.map_err(|error| self.unreachable(&error))?;
        match response.status() {
            status if status.is_success() => Ok(response),
            status => Err(match self.read::<Problem>(response).await {
                Ok(problem) => problem.into(),
                // A proxy in front of the server speaks for it.
                Err(_) if status.is_server_error() => {
                    Kind::Unavailable.because(format!("the server replied {status}")).into()
                }
                Err(error) => error,
            }),
        }
    }

    pub(crate) async fn json<T: DeserializeOwned>(&self, request: RequestBuilder) -> Result<T, ClientError> {
        self.read(self.send(request).await?).await
    }

    /// Like [`Self::json`], for a request that is safe to repeat.
    pub(crate) async fn json_with_retries<T: DeserializeOwned>(
        &self,
        request: impl Fn() -> RequestBuilder,
    ) -> Result<T, ClientError> {
        (|| self.json(request())).retry(backoff()).when(ClientError::is_passing).await
    }

    async fn read<T: DeserializeOwned>(&self, response: Response) -> Result<T, ClientError> {
        let body = response.bytes().await.map_err(|error| self.unreachable(&error))?;
        serde_json::from_slice(&body).map_err(|_| ClientError::NotSdmm(self.url.as_str().into()))
    }

    pub(crate) fn unreachable(&self, error: &reqwest::Error) -> ClientError {
        ClientError::Unreachable { url: self.url.as_str().into(), cause: outbound::root_cause(error) }
    }
}

fn backoff() -> ExponentialBuilder {
    ExponentialBuilder::new()
        .with_min_delay(Duration::from_millis(250))
        .with_max_delay(Duration::from_secs(1))
        .with_jitter()
        .with_total_delay(Some(PERSISTENCE))
        .without_max_times()
}
