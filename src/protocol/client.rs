//! A client of the REST API, for the commands and for a worker that enrols itself.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::Duration,
};

use backon::{ExponentialBuilder, Retryable};
use reqwest::{
    Method, RequestBuilder, Response, StatusCode,
    header::{AUTHORIZATION, HeaderMap},
};
use secrecy::SecretString;
use serde::de::DeserializeOwned;

use crate::protocol::{
    address::{BaseUrl, NamedBy},
    outbound,
    problem::{Kind, Problem},
    tls,
};

/// Rides out a restart or a full queue for a minute.
const PERSISTENCE: ExponentialBuilder = ExponentialBuilder::new()
    .with_min_delay(Duration::from_millis(250))
    .with_max_delay(Duration::from_secs(1))
    .with_jitter()
    .with_total_delay(Some(Duration::from_secs(60)))
    .without_max_times();

#[derive(Debug, thiserror::Error)]
pub(crate) enum ClientError {
    #[error(transparent)]
    Refused(#[from] Problem),
    #[error("cannot reach {url}: {cause}")]
    Unreachable { url: String, cause: String },
    #[error(
        "a proxy in front of the server replied {0}; it must let the request through, with its Authorization header"
    )]
    Barred(StatusCode),
    #[error("{0} does not answer as an sdmm server does; check the URL")]
    NotSdmm(String),
}

impl ClientError {
    /// Whether the same request may succeed later.
    pub(crate) fn is_passing(&self) -> bool {
        match self {
            Self::Refused(problem) => matches!(problem.status, 429 | 503),
            Self::Unreachable { cause, .. } => {
                !cause.contains("certificate") && !cause.contains("invalid HTTP")
            }
            Self::Barred(_) | Self::NotSdmm(_) => false,
        }
    }

    fn is_rate_limit(&self) -> bool {
        matches!(self, Self::Refused(problem) if problem.is(Kind::RateLimited))
    }
}

#[derive(Clone)]
pub(crate) struct Client {
    pub url: BaseUrl,
    http: reqwest::Client,
    /// Until a connection has been made, a failure more likely means a wrong URL than a restart.
    has_connected: Arc<AtomicBool>,
    announce_retry: fn(&ClientError),
}

impl Client {
    /// `trusted` holds the PEM certificates to trust in place of the system's authorities.
    pub(crate) fn new(
        url: BaseUrl,
        key: Option<&SecretString>,
        trusted: Option<&str>,
    ) -> anyhow::Result<Self> {
        let mut headers = HeaderMap::new();
        if let Some(key) = key {
            headers.insert(AUTHORIZATION, outbound::authorization(key)?);
        }
        let pins = trusted.map(tls::pins).transpose()?;
        let http = outbound::client(&url, NamedBy::Owner, pins).default_headers(headers).build()?;
        Ok(Self { url, http, has_connected: Arc::default(), announce_retry: |_| {} })
    }

    /// `announce` is told the first failure of each request that is tried again.
    pub(crate) fn announcing_retries(self, announce: fn(&ClientError)) -> Self {
        Self { announce_retry: announce, ..self }
    }

    /// A request with a small body and reply, which may be a long poll.
    pub(crate) fn request(&self, method: Method, path: &str) -> RequestBuilder {
        self.transfer(method, path).timeout(Duration::from_secs(90))
    }

    /// A request that may take as long as its size needs.
    pub(crate) fn transfer(&self, method: Method, path: &str) -> RequestBuilder {
        self.http.request(method, self.url.join(path))
    }

    /// Waits out the key's rate limit, unless the body is a stream. A request refused so has done nothing.
    pub(crate) async fn send(&self, request: RequestBuilder) -> Result<Response, ClientError> {
        if request.try_clone().is_none() {
            return self.send_once(request).await;
        }
        let attempt = || self.send_once(request.try_clone().expect("it was cloned before"));
        attempt.retry(PERSISTENCE).when(ClientError::is_rate_limit).await
    }

    pub(crate) async fn send_once(&self, request: RequestBuilder) -> Result<Response, ClientError> {
        let sent = request.send().await;
        self.has_connected.fetch_or(!sent.as_ref().is_err_and(reqwest::Error::is_connect), Relaxed);
        let response = sent.map_err(|error| self.unreachable(&error))?;
        match response.status() {
            status if status.is_success() => Ok(response),
            status => Err(match self.read::<Problem>(response).await {
                Ok(problem) => problem.into(),
                Err(error) => proxy_refusal(status).unwrap_or(error),
            }),
        }
    }

    pub(crate) async fn json<T: DeserializeOwned>(&self, request: RequestBuilder) -> Result<T, ClientError> {
        self.read(self.send(request).await?).await
    }

    /// Like [`Self::json`], for a caller that has its own way to try again.
    pub(crate) async fn json_once<T: DeserializeOwned>(
        &self,
        request: RequestBuilder,
    ) -> Result<T, ClientError> {
        self.read(self.send_once(request).await?).await
    }

    /// Like [`Self::json`], for a request that is safe to repeat.
    pub(crate) async fn json_with_retries<T: DeserializeOwned>(
        &self,
        request: impl Fn() -> RequestBuilder,
    ) -> Result<T, ClientError> {
        self.with_retries(|| self.json(request()), |error| Some(error)).await
    }

    /// Repeats an attempt while it fails for a cause that may pass. `cause` finds that in its error.
    pub(crate) async fn with_retries<T, E, Attempt: Future<Output = Result<T, E>>>(
        &self,
        attempt: impl FnMut() -> Attempt,
        cause: impl Fn(&E) -> Option<&ClientError>,
    ) -> Result<T, E> {
        let may_pass =
            |error: &E| self.has_connected.load(Relaxed) && cause(error).is_some_and(ClientError::is_passing);
        let mut announce = Some(self.announce_retry);
        let announce_first = |error: &E, _| {
            if let Some((announce, cause)) = announce.take().zip(cause(error)) {
                announce(cause);
            }
        };
        attempt.retry(PERSISTENCE).when(may_pass).notify(announce_first).await
    }

    async fn read<T: DeserializeOwned>(&self, response: Response) -> Result<T, ClientError> {
        let body = response.bytes().await.map_err(|error| self.unreachable(&error))?;
        serde_json::from_slice(&body).map_err(|_| ClientError::NotSdmm(self.url.as_str().into()))
    }

    pub(crate) fn unreachable(&self, error: &(dyn std::error::Error + 'static)) -> ClientError {
        ClientError::Unreachable { url: self.url.as_str().into(), cause: outbound::root_cause(error) }
    }
}

/// What a status means that came with no problem in its body, where a proxy would send it.
fn proxy_refusal(status: StatusCode) -> Option<ClientError> {
    let problem = match status.as_u16() {
        401 | 403 | 407 => return Some(ClientError::Barred(status)),
        413 => Kind::TooLarge.because(format!(
            "a proxy in front of the server replied {status}; raise its limit on a request's size, which in nginx is client_max_body_size"
        )),
        429 => Kind::RateLimited.because(format!("a proxy in front of the server replied {status}")),
        408 | 500.. => Kind::Unavailable.because(format!("the server replied {status}")),
        _ => return None,
    };
    Some(problem.into())
}
