//! An outbound worker's way to its coordinator, step by step, so that a failure can name its step.

use std::{io, net::SocketAddr, sync::Arc, time::Duration};

use anyhow::{Context, anyhow};
use base64::{Engine, prelude::BASE64_STANDARD};
use bytes::Bytes;
use futures_util::future::select_ok;
use http_body_util::{BodyExt, Empty, Limited};
use hyper::{
    HeaderMap, Method, Request, Response, StatusCode,
    body::Incoming,
    header::{self, HeaderValue},
    upgrade::Upgraded,
};
use hyper_util::rt::TokioIo;
use percent_encoding::percent_decode_str;
use rand::seq::SliceRandom;
use rustls::pki_types::ServerName;
use secrecy::{ExposeSecret, SecretString};
use tokio::{
    io::{AsyncRead, AsyncWrite},
    net::{TcpStream, lookup_host},
    time::{sleep, timeout},
};
use tokio_rustls::TlsConnector;
use tokio_util::task::AbortOnDropHandle;
use url::{Position, Url};

use super::{Hello, PATH, Welcome};
use crate::protocol::{
    address::{AddressError, BaseUrl, NamedBy, PlainHttp, may_connect},
    outbound::{authorization, root_cause},
    problem::Problem,
    tls,
};

/// For each step up to the request. It is short, so that a path which comes back is soon found.
const STEP_TIMEOUT: Duration = Duration::from_secs(5);
/// For a reply, which may wait behind a whole pool that is enrolling.
const REPLY_TIMEOUT: Duration = Duration::from_secs(15);
/// A name's next address is tried this long after the last, which may lead nowhere.
const NEXT_ADDRESS: Duration = Duration::from_millis(250);
const MAX_PROBLEM_BYTES: usize = 16 << 10;

#[derive(Debug, thiserror::Error)]
pub(crate) enum DialError {
    #[error("cannot look up the name {name}: {cause}")]
    Name { name: String, cause: io::Error },
    #[error("cannot connect to {address}: {cause}")]
    Connect { address: String, cause: io::Error },
    #[error("TLS with {name} failed: {cause}{}", tls_advice(cause))]
    Tls { name: String, cause: io::Error },
    #[error("the request got no reply: {0}")]
    NoReply(String),
    #[error("cannot reach the proxy: {0}")]
    Proxy(Box<Self>),
    #[error("the proxy replied {status} to CONNECT{}", proxy_advice(*status))]
    ProxyRefused { status: StatusCode },
    #[error("a server in front of the coordinator replied {status}{}", front_end_advice(*status))]
    FrontEnd { status: StatusCode },
    #[error("the coordinator {}: {problem}", refusal(problem))]
    Refused { problem: Problem },
}

fn tls_advice(cause: &io::Error) -> &'static str {
    match cause.get_ref().and_then(|inner| inner.downcast_ref()) {
        Some(rustls::Error::InvalidCertificate(_)) => "; give its certificate or authority with --ca-cert",
        Some(rustls::Error::InvalidMessage(_)) => "; that port seems to speak plain HTTP",
        _ => "",
    }
}

fn proxy_advice(status: StatusCode) -> &'static str {
    match status.as_u16() {
        401 | 407 => "; give its user and password as SDMM_PROXY=http://USER:PASSWORD@HOST:PORT",
        500.. => "; it cannot reach the coordinator",
        _ => "; it must allow the coordinator's host and port",
    }
}

fn front_end_advice(status: StatusCode) -> &'static str {
    match status.is_server_error() {
        true => "; it cannot reach the coordinator",
        false => " to the WebSocket upgrade; check the URL, and that the server lets WebSockets through",
    }
}

fn refusal(problem: &Problem) -> &'static str {
    match problem.status {
        401 => "refuses the key",
        404 => "takes no outbound workers at this URL, or is too old to",
        _ => "refuses this worker",
    }
}

impl DialError {
    /// Whether trying again may help a worker that has never got through. If not, its settings are wrong.
    pub(crate) fn may_pass(&self) -> bool {
        let may_pass = |status: u16| matches!(status, 408 | 429 | 500..);
        match self {
            Self::Name { .. } | Self::Connect { .. } | Self::NoReply(_) => true,
            Self::Tls { cause, .. } => cause.kind() != io::ErrorKind::InvalidData,
            Self::Proxy(error) => error.may_pass(),
            Self::ProxyRefused { status } | Self::FrontEnd { status } => may_pass(status.as_u16()),
            Self::Refused { problem } => may_pass(problem.status),
        }
    }
}

trait Duplex: AsyncRead + AsyncWrite + Send + Unpin {}
impl<S: AsyncRead + AsyncWrite + Send + Unpin> Duplex for S {}

type Stream = Box<dyn Duplex>;

/// A coordinator or a proxy, with the TLS that its URL asks for.
#[derive(Clone)]
struct Server {
    url: BaseUrl,
    tls: Option<(TlsConnector, ServerName<'static>)>,
}

impl Server {
    /// `trusted` holds the PEM certificates to trust in place of the system's authorities.
    fn new(url: BaseUrl, trusted: Option<&str>) -> anyhow::Result<Self> {
        if !url.is_tls() {
            return Ok(Self { url, tls: None });
        }
        let config = trusted.map_or_else(tls::system_config, |pem| Ok(tls::pins(pem)?.into_config()))?;
        let name = ServerName::try_from(url.host().to_owned()).context("TLS cannot name that host")?;
        Ok(Self { url, tls: Some((Arc::new(config).into(), name)) })
    }

    async fn connect(&self) -> Result<Stream, DialError> {
        let attempt = |(turn, address): (u32, SocketAddr)| {
            Box::pin(async move {
                sleep(NEXT_ADDRESS * turn).await;
                TcpStream::connect(address).await
            })
        };
        let attempts = (0..).zip(self.look_up().await?).map(attempt);
        let connected = in_time(select_ok(attempts)).await;
        let (stream, _) =
            connected.map_err(|cause| DialError::Connect { address: self.url.authority(), cause })?;
        let _ = stream.set_nodelay(true);
        Ok(Box::new(stream))
    }

    /// At least one address. They are shuffled, since each may be another coordinator.
    async fn look_up(&self) -> Result<Vec<SocketAddr>, DialError> {
        let name = self.url.host();
        let failure = |cause| DialError::Name { name: name.into(), cause };
        let found = in_time(lookup_host((name, self.url.port()))).await.map_err(failure)?;
        let mut allowed: Vec<_> =
            found.filter(|address| may_connect(name, address.ip(), NamedBy::Owner)).collect();
        allowed.shuffle(&mut rand::rng());
        match allowed.is_empty() {
            true => Err(failure(io::Error::other("it has only refused addresses, such as link-local ones"))),
            false => Ok(allowed),
        }
    }

    async fn secure(&self, stream: Stream) -> Result<Stream, DialError> {
        let Some((connector, name)) = &self.tls else { return Ok(stream) };
        match in_time(connector.connect(name.clone(), stream)).await {
            Ok(stream) => Ok(Box::new(stream)),
            Err(cause) => Err(DialError::Tls { name: self.url.host().into(), cause }),
        }
    }
}

async fn in_time<T>(step: impl Future<Output = io::Result<T>>) -> io::Result<T> {
    timeout(STEP_TIMEOUT, step).await?
}

/// An HTTP proxy, which is asked only to `CONNECT`.
#[derive(Clone)]
pub(crate) struct Proxy {
    server: Server,
    credentials: Option<HeaderValue>,
}

impl Proxy {
    /// No error quotes the URL, which may hold a password.
    pub(crate) fn parse(url: &SecretString) -> anyhow::Result<Self> {
        let url = Url::parse(url.expose_secret()).map_err(|_| AddressError::Syntax)?;
        let credentials = (!url.username().is_empty() || url.password().is_some()).then(|| {
            let pair = format!("{}:{}", url.username(), url.password().unwrap_or_default());
            let token = BASE64_STANDARD.encode(percent_decode_str(&pair).collect::<Vec<_>>());
            let mut value = HeaderValue::try_from(format!("Basic {token}")).expect("base64 is ASCII");
            value.set_sensitive(true);
            value
        });
        let bare = format!("{}://{}", url.scheme(), &url[Position::BeforeHost..Position::AfterPort]);
        // What passes through it has TLS of its own, or else `Dialer::new` applies the rule.
        let url = BaseUrl::parse(&bare, PlainHttp { allowed: true, flag: "" })?;
        Ok(Self { server: Server::new(url, None)?, credentials })
    }

    async fn connect_to(&self, target: &BaseUrl) -> Result<Stream, DialError> {
        let mut headers = HeaderMap::new();
        headers.extend(self.credentials.clone().map(|value| (header::PROXY_AUTHORIZATION, value)));
        let authority = target.authority();
        let asking = async {
            let stream = self.server.secure(self.server.connect().await?).await?;
            exchange(stream, Method::CONNECT, &authority, &authority, headers).await
        };
        match asking.await.map_err(|error| DialError::Proxy(error.into()))? {
            Reply::Upgraded(_, stream) => Ok(Box::new(stream)),
            Reply::Other(status, _) => Err(DialError::ProxyRefused { status }),
        }
    }
}

/// A tunnel that a coordinator has taken, and that is not yet served.
pub(crate) struct Opened {
    pub welcome: Welcome,
    pub stream: TokioIo<Upgraded>,
}

/// Makes a new connection for each request, so that a balancer chooses a coordinator anew.
pub(crate) struct Dialer {
    coordinator: Server,
    proxy: Option<Proxy>,
    key: HeaderValue,
}

impl Dialer {
    /// `trusted` holds the PEM certificates to trust for the coordinator, in place of the system's authorities.
    pub(crate) fn new(
        url: &str,
        proxy: Option<Proxy>,
        plain: PlainHttp,
        trusted: Option<&str>,
        key: &SecretString,
    ) -> anyhow::Result<Self> {
        let url = BaseUrl::parse(url, plain)?;
        let is_proxy_remote = proxy.as_ref().is_some_and(|proxy| !proxy.server.url.is_loopback());
        if is_proxy_remote && !url.is_tls() && !plain.allowed {
            let rule = AddressError::PlainHttp(plain.flag);
            return Err(anyhow!("the proxy is on another machine, and {rule}"));
        }
        Ok(Self { coordinator: Server::new(url, trusted)?, proxy, key: authorization(key)? })
    }

    pub(crate) fn url(&self) -> &str {
        self.coordinator.url.as_str()
    }

    /// `None` if the coordinator that answers has all its tunnels already.
    pub(crate) async fn open(&self, hello: impl FnOnce() -> Hello) -> Result<Option<Opened>, DialError> {
        let stream = self.connect().await?;
        let key = BASE64_STANDARD.encode(rand::random::<[u8; 16]>());
        match self.ask(stream, Method::GET, PATH, hello().headers(&key)).await? {
            Reply::Upgraded(headers, stream) => match Welcome::parse(&headers, &key) {
                Some(welcome) => Ok(Some(Opened { welcome, stream })),
                None => Err(DialError::FrontEnd { status: StatusCode::SWITCHING_PROTOCOLS }),
            },
            reply => reply.expect_no_content().map(|()| None),
        }
    }

    /// Takes the worker of this id out of the pool.
    pub(crate) async fn leave(&self, worker: &str) -> Result<(), DialError> {
        let (stream, path) = (self.connect().await?, format!("/v1/workers/{worker}"));
        self.ask(stream, Method::DELETE, &path, HeaderMap::new()).await?.expect_no_content()
    }

    async fn connect(&self) -> Result<Stream, DialError> {
        let stream = match &self.proxy {
            Some(proxy) => proxy.connect_to(&self.coordinator.url).await?,
            None => self.coordinator.connect().await?,
        };
        self.coordinator.secure(stream).await
    }

    async fn ask(
        &self,
        stream: Stream,
        method: Method,
        path: &str,
        mut headers: HeaderMap,
    ) -> Result<Reply, DialError> {
        let url = self.coordinator.url.join(path);
        headers.insert(header::AUTHORIZATION, self.key.clone());
        exchange(stream, method, &url[Position::BeforeHost..Position::AfterPort], url.path(), headers).await
    }
}

enum Reply {
    Upgraded(HeaderMap, TokioIo<Upgraded>),
    Other(StatusCode, Option<Problem>),
}

impl Reply {
    fn expect_no_content(self) -> Result<(), DialError> {
        match self {
            Self::Other(StatusCode::NO_CONTENT, _) => Ok(()),
            Self::Other(_, Some(problem)) => Err(DialError::Refused { problem }),
            Self::Other(status, None) => Err(DialError::FrontEnd { status }),
            Self::Upgraded(..) => Err(DialError::FrontEnd { status: StatusCode::SWITCHING_PROTOCOLS }),
        }
    }

    async fn read(mut response: Response<Incoming>, method: &Method) -> hyper::Result<Self> {
        let status = response.status();
        if status == StatusCode::SWITCHING_PROTOCOLS || (method == Method::CONNECT && status.is_success()) {
            let stream = TokioIo::new(hyper::upgrade::on(&mut response).await?);
            return Ok(Self::Upgraded(response.into_parts().0.headers, stream));
        }
        let body = Limited::new(response.into_body(), MAX_PROBLEM_BYTES).collect().await;
        Ok(Self::Other(status, body.ok().and_then(|body| serde_json::from_slice(&body.to_bytes()).ok())))
    }
}

/// One HTTP/1.1 request with no body.
async fn exchange(
    stream: Stream,
    method: Method,
    host: &str,
    target: &str,
    headers: HeaderMap,
) -> Result<Reply, DialError> {
    let exchanging = async {
        let request = Request::builder().method(&method).uri(target).header(header::HOST, host);
        let mut request = request.body(Empty::<Bytes>::new())?;
        request.headers_mut().extend(headers);
        // Some proxies look for headers by their usual spelling.
        let mut builder = hyper::client::conn::http1::Builder::new();
        let (mut sender, connection) =
            builder.title_case_headers(true).handshake(TokioIo::new(stream)).await?;
        let _connection = AbortOnDropHandle::new(tokio::spawn(connection.with_upgrades()));
        anyhow::Ok(Reply::read(sender.send_request(request).await?, &method).await?)
    };
    let outcome = timeout(REPLY_TIMEOUT, exchanging).await;
    outcome
        .map_err(|_| DialError::NoReply("timed out".into()))?
        .map_err(|error| DialError::NoReply(root_cause(&*error)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn plain_http_needs_both_the_coordinator_and_the_proxy_on_loopback() {
        let is_allowed = |url, proxy: Option<&str>, allowed| {
            let proxy = proxy.map(|proxy| Proxy::parse(&proxy.into()).unwrap());
            Dialer::new(url, proxy, PlainHttp { allowed, flag: "--flag" }, None, &"key".into()).is_ok()
        };
        let (near, far) = ("http://127.0.0.1:1", "http://a.example:1");
        assert!(is_allowed(near, None, false) && is_allowed(near, Some(near), false));
        for (url, proxy) in [(far, None), (far, Some(near)), (near, Some(far))] {
            assert!(!is_allowed(url, proxy, false) && is_allowed(url, proxy, true), "{url} by {proxy:?}");
        }
    }

    #[test]
    fn a_proxys_password_is_decoded_and_never_shown() {
        let proxy = Proxy::parse(&"http://ann:p%40ss@proxy.example:3128".into()).unwrap();
        assert_eq!(proxy.credentials.unwrap(), "Basic YW5uOnBAc3M=");
        assert_eq!(proxy.server.url.as_str(), "http://proxy.example:3128");
        for url in ["socks5://ann:hidden@proxy.example", "ann:hidden@proxy.example", "http://ann:hidden@"] {
            assert!(Proxy::parse(&url.into()).is_err_and(|error| !format!("{error:#}").contains("hidden")));
        }
    }
}
