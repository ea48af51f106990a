//! An HTTP/1.1 server, with or without TLS, that no idle or stalled peer can hold up.

use std::{
    net::{IpAddr, SocketAddr},
    pin::{Pin, pin},
    sync::Arc,
    task::{Context, Poll, ready},
    time::Duration,
};

use anyhow::Context as _;
use axum::{Router, http::Request};
use bytes::Bytes;
use http_body::{Body, Frame, SizeHint};
use http_body_util::BodyExt;
use hyper::{body::Incoming, server::conn::http1, service::service_fn};
use hyper_util::rt::{TokioIo, TokioTimer};
use tokio::{
    io::{AsyncRead, AsyncWrite},
    net::{TcpListener, TcpSocket, TcpStream},
    sync::{Notify, Semaphore},
    time::{error::Elapsed, sleep, timeout},
};
use tokio_io_timeout::TimeoutStream;
use tokio_rustls::TlsAcceptor;
use tokio_util::{sync::CancellationToken, task::TaskTracker};
use tower::ServiceExt;

use crate::protocol::tls::Identity;

/// For a handshake, and for the head of a connection's first request.
const HEAD_TIMEOUT: Duration = Duration::from_secs(30);
/// Between requests. A load balancer must be the one to close an idle connection, or it may send a
/// request into one that is closing. Google's keep theirs for 600 s, and most others for less.
const IDLE_TIMEOUT: Duration = Duration::from_secs(620);
/// For a peer that has stopped reading its reply.
const WRITE_TIMEOUT: Duration = Duration::from_secs(60);
/// How long the rest of a refused request is read.
const LINGER: Duration = Duration::from_secs(5);
const MAX_CONNECTIONS: usize = 8192;

/// Where a request came from. Every request has this extension.
#[derive(Clone, Copy)]
pub(crate) struct Peer {
    pub address: IpAddr,
    pub has_tls: bool,
}

pub(crate) struct Listener {
    socket: TcpListener,
    address: SocketAddr,
    tls: Option<TlsAcceptor>,
    head_timeout: Duration,
    max_connections: usize,
}

/// What a listener's connections share.
struct Server {
    router: Router,
    tls: Option<TlsAcceptor>,
    head_timeout: Duration,
    stop: CancellationToken,
    /// There is no room for another connection, so those that have been served must not stay.
    crowded: Notify,
}

impl Listener {
    pub(crate) fn bind(address: SocketAddr) -> anyhow::Result<Self> {
        let bind = || {
            let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
            socket.set_reuseaddr(true)?;
            socket.bind(address)?;
            socket.listen(1024)
        };
        let socket =
            bind().with_context(|| format!("cannot listen on {address}; choose another with --listen"))?;
        Ok(Self {
            address: socket.local_addr()?,
            socket,
            tls: None,
            head_timeout: HEAD_TIMEOUT,
            max_connections: MAX_CONNECTIONS,
        })
    }

    pub(crate) fn with_tls(self, identity: Option<&Identity>) -> anyhow::Result<Self> {
        Ok(Self { tls: identity.map(Identity::acceptor).transpose()?, ..self })
    }

    pub(crate) fn address(&self) -> SocketAddr {
        self.address
    }

    pub(crate) fn url(&self) -> String {
        format!("{}://{}", if self.tls.is_some() { "https" } else { "http" }, self.address)
    }

    /// Serves until `stop`, then until the requests in hand are answered.
    pub(crate) async fn serve(self, router: Router, stop: CancellationToken) {
        let connections = TaskTracker::new();
        let room = Arc::new(Semaphore::new(self.max_connections));
        let server = Arc::new(Server {
            router,
            tls: self.tls,
            head_timeout: self.head_timeout,
            stop,
            crowded: Notify::new(),
        });
        let accept = async || {
            let accepted = self.socket.accept().await;
            loop {
                if room.available_permits() == 0 {
                    server.crowded.notify_waiters();
                }
                if let Ok(place) = timeout(Duration::from_secs(1), room.clone().acquire_owned()).await {
                    return (place, accepted);
                }
            }
        };
        while let Some((place, accepted)) = server.stop.run_until_cancelled(accept()).await {
            match accepted {
                Ok((stream, peer)) => {
                    let peer = Peer { address: peer.ip(), has_tls: server.tls.is_some() };
                    let connection = server.clone().connect(stream, peer);
                    connections.spawn(async move {
                        connection.await;
                        drop(place);
                    });
                }
                Err(error) => {
                    tracing::warn!(%error, "cannot accept a connection");
                    server.crowded.notify_waiters();
                    sleep(Duration::from_millis(100)).await;
                }
            }
        }
        drop(self.socket);
        connections.close();
        connections.wait().await;
    }
}

impl Server {
    async fn connect(self: Arc<Self>, stream: TcpStream, peer: Peer) {
        let _ = stream.set_nodelay(true);
        let mut stream = TimeoutStream::new(stream);
        stream.set_write_timeout(Some(WRITE_TIMEOUT));
        let stream = Box::pin(stream);
        let Some(tls) = &self.tls else { return self.converse(stream, peer).await };
        let handshake = timeout(self.head_timeout, tls.accept(stream));
        if let Some(Ok(Ok(stream))) = self.stop.run_until_cancelled(handshake).await {
            self.converse(stream, peer).await;
        }
    }

    async fn converse(&self, stream: impl AsyncRead + AsyncWrite + Send + Unpin + 'static, peer: Peer) {
        let first_request = Notify::new();
        let service = service_fn(|mut request: Request<Incoming>| {
            first_request.notify_one();
            request.extensions_mut().insert(peer);
            self.router.clone().oneshot(request.map(|body| Lingering(Some(body))))
        });
        let mut builder = http1::Builder::new();
        builder.timer(TokioTimer::new()).header_read_timeout(IDLE_TIMEOUT);
        let mut connection = pin!(builder.serve_connection(TokioIo::new(stream), service).with_upgrades());
        let served_and_crowded = async {
            timeout(self.head_timeout, first_request.notified()).await?;
            self.crowded.notified().await;
            Ok::<_, Elapsed>(())
        };
        tokio::select! {
            _ = connection.as_mut() => return,
            outcome = served_and_crowded => {
                if outcome.is_err() {
                    return;
                }
            }
            () = self.stop.cancelled() => {}
        }
        connection.as_mut().graceful_shutdown();
        // This ends an idle connection at once, and a busy one after its reply.
        let _ = connection.await;
    }
}

/// A request body that is read on for a while after it is dropped. Closing a socket with unread
/// data resets it, and a client that is still sending would never see why it was refused.
struct Lingering(Option<Incoming>);

impl Body for Lingering {
    type Data = Bytes;
    type Error = hyper::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<hyper::Result<Frame<Bytes>>>> {
        let Some(body) = &mut self.0 else { return Poll::Ready(None) };
        let frame = ready!(Pin::new(body).poll_frame(cx));
        if !matches!(frame, Some(Ok(_))) {
            self.0 = None;
        }
        Poll::Ready(frame)
    }

    fn size_hint(&self) -> SizeHint {
        self.0.as_ref().map_or(SizeHint::with_exact(0), Body::size_hint)
    }
}

impl Drop for Lingering {
    fn drop(&mut self) {
        if let Some(mut body) = self.0.take().filter(|body| !body.is_end_stream())
            && let Ok(runtime) = tokio::runtime::Handle::try_current()
        {
            runtime.spawn(async move {
                timeout(LINGER, async { while let Some(Ok(_)) = body.frame().await {} }).await
            });
        }
    }
}

#[cfg(test)]
mod tests {
    use tokio::io::{AsyncReadExt, AsyncWriteExt};

    use super::*;

    async fn is_served(stream: &mut TcpStream) -> bool {
        let _ = stream.write_all(b"GET / HTTP/1.1\r\nhost: x\r\n\r\n").await;
        let mut reply = [0; 1024];
        let read = timeout(Duration::from_secs(20), stream.read(&mut reply)).await.unwrap();
        read.is_ok() && reply.starts_with(b"HTTP/1.1 404")
    }

    #[tokio::test]
    async fn an_idle_connection_stays_until_its_place_is_needed() {
        let listener = Listener::bind("127.0.0.1:0".parse().unwrap()).unwrap();
        let listener = Listener { head_timeout: Duration::from_millis(500), max_connections: 2, ..listener };
        let address = listener.address();
        tokio::spawn(listener.serve(Router::new(), CancellationToken::new()));
        let connect = async || TcpStream::connect(address).await.unwrap();

        let mut kept = connect().await;
        assert!(is_served(&mut kept).await);
        let mut silent = connect().await;
        assert_eq!(silent.read(&mut [0]).await.unwrap(), 0);
        assert!(is_served(&mut kept).await);

        let mut second = connect().await;
        assert!(is_served(&mut second).await);
        assert!(is_served(&mut connect().await).await);
        assert!(!is_served(&mut kept).await);
    }
}
