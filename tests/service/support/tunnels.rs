//! Outbound workers written from the manual, with none of the service's own code for tunnels.

use std::{
    io::{Read, Write},
    net::TcpStream,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst},
    },
    thread,
    time::{Duration, Instant},
};

use futures_util::{SinkExt, StreamExt};
use http_body_util::BodyExt;
use hyper::{Request, Response, body::Incoming, server::conn::http2, service::service_fn};
use hyper_util::rt::{TokioExecutor, TokioIo};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio_tungstenite::{
    WebSocketStream,
    tungstenite::{Message, WebSocket, protocol::Role},
};
use tokio_util::sync::{CancellationToken, DropGuard};

use super::{Api, DEADLINE, StandIn};

/// One process of an outbound worker, as it presents itself.
#[derive(Clone)]
pub struct Caller {
    pub identity: String,
    process: String,
    started: Instant,
}

fn random_id() -> String {
    format!("{:032x}", rand::random::<u128>())
}

impl Caller {
    pub fn new() -> Self {
        Self { identity: random_id(), process: random_id(), started: Instant::now() }
    }

    pub fn restarted(&self) -> Self {
        Self { identity: self.identity.clone(), ..Self::new() }
    }

    /// Asks for a tunnel with the API's key and these other headers. Fails with the status, or with 0.
    pub fn dial(&self, api: &Api, headers: &str) -> Result<TcpStream, u16> {
        let Self { identity, process, started } = self;
        let request = format!(
            "GET /v1/tunnels HTTP/1.1\r\nHost: sdmm\r\nAuthorization: Bearer {}\r\n\
             Connection: Upgrade\r\nUpgrade: websocket\r\nSec-WebSocket-Version: 13\r\n\
             Sec-WebSocket-Key: dGhlIHNhbXBsZSBub25jZQ==\r\nSec-WebSocket-Protocol: sdmm.1\r\n\
             Sdmm-Identity: {identity}\r\nSdmm-Process: {process}\r\nSdmm-Uptime-Ms: {}\r\n\
             Sdmm-Lease-Seconds: 600\r\n{headers}\r\n",
            api.key,
            started.elapsed().as_millis(),
        );
        let exchange = || {
            let mut stream = TcpStream::connect(&api.url["http://".len()..])?;
            stream.set_nodelay(true)?;
            stream.set_read_timeout(Some(DEADLINE))?;
            stream.write_all(request.as_bytes())?;
            let (mut head, mut byte) = (String::new(), [0]);
            while !head.ends_with("\r\n\r\n") {
                stream.read_exact(&mut byte)?;
                head.push(byte[0].into());
            }
            std::io::Result::Ok((head[9..12].parse().unwrap(), stream))
        };
        match exchange().map_err(|_| 0u16)? {
            (101, stream) => Ok(stream),
            (status, _) => Err(status),
        }
    }

    /// A tunnel that serves nothing.
    #[track_caller]
    pub fn open(&self, api: &Api) -> BareTunnel {
        BareTunnel(WebSocket::from_raw_socket(self.dial(api, "").unwrap(), Role::Client, None))
    }
}

pub struct BareTunnel(WebSocket<TcpStream>);

impl BareTunnel {
    pub fn send(&mut self, message: Message) -> bool {
        self.0.send(message).is_ok()
    }

    /// Waits for the next message. A request is known by the frame of its head.
    pub fn has_carried_a_request(&mut self) -> bool {
        let Message::Binary(bytes) = self.0.read().unwrap() else { return false };
        bytes.windows(6).any(|frame| frame[..5] == [1, 5, 0, 0, 0])
    }

    /// Answers each note meanwhile, so that silence is not what closes it. Gives the bytes that it carried.
    #[track_caller]
    pub fn wait_until_closed(&mut self) -> Vec<u8> {
        let (began, mut carried) = (Instant::now(), Vec::new());
        while let Ok(message) = self.0.read() {
            assert!(began.elapsed() < DEADLINE, "the tunnel stays open");
            match message {
                Message::Binary(bytes) => carried.extend(bytes),
                _ => _ = self.send(Message::text("")),
            }
        }
        carried
    }
}

/// A stand-in that coordinators reach through tunnels, one to each, for as long as this lives.
pub struct Tunnelled {
    state: Arc<State>,
    _closing: DropGuard,
}

struct State {
    stand_in: String,
    /// While set, a tunnel is cut between a share and its answer.
    cuts_shares: AtomicBool,
    cuts: AtomicUsize,
    has_opened: AtomicBool,
}

impl Tunnelled {
    /// Each API is a coordinator's, with a worker key.
    pub fn new(stand_in: &StandIn, caller: &Caller, apis: &[Api]) -> Self {
        let (cuts_shares, cuts, has_opened) = Default::default();
        let state = Arc::new(State { stand_in: stand_in.url.clone(), cuts_shares, cuts, has_opened });
        let closing = CancellationToken::new();
        for api in apis {
            let (state, closing, caller, api) = (state.clone(), closing.clone(), caller.clone(), api.clone());
            thread::spawn(move || {
                while !closing.is_cancelled() {
                    if let Ok(stream) = caller.dial(&api, "") {
                        state.has_opened.store(true, SeqCst);
                        let runtime =
                            tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
                        runtime.block_on(closing.run_until_cancelled(state.serve(stream)));
                    }
                    thread::sleep(Duration::from_millis(100));
                }
            });
        }
        Self { state, _closing: closing.drop_guard() }
    }

    pub fn has_opened(&self) -> bool {
        self.state.has_opened.load(SeqCst)
    }

    pub fn cut_shares(&self, cuts: bool) {
        self.state.cuts_shares.store(cuts, SeqCst);
    }

    pub fn cuts(&self) -> usize {
        self.state.cuts.load(SeqCst)
    }
}

impl State {
    async fn serve(self: &Arc<Self>, stream: TcpStream) {
        stream.set_nonblocking(true).unwrap();
        let stream = tokio::net::TcpStream::from_std(stream).unwrap();
        let (mut sink, mut source) =
            WebSocketStream::from_raw_socket(stream, Role::Client, None).await.split();
        let (near, far) = tokio::io::duplex(1 << 16);
        let (mut from_server, mut to_server) = tokio::io::split(near);
        let inwards = async {
            while let Some(Ok(message)) = source.next().await {
                if let Message::Binary(bytes) = message {
                    to_server.write_all(&bytes).await.ok()?;
                }
            }
            Some(())
        };
        let outwards =
            async {
                loop {
                    let mut bytes = Vec::with_capacity(1 << 15);
                    let message =
                        match tokio::time::timeout(Duration::from_secs(2), from_server.read_buf(&mut bytes))
                            .await
                        {
                            Ok(Ok(1..)) => Message::binary(bytes),
                            Ok(_) => return Some(()),
                            Err(_) => Message::text(""),
                        };
                    sink.send(message).await.ok()?;
                }
            };
        let client = reqwest::Client::builder().no_proxy().tls_certs_only([]).build().unwrap();
        let cut = CancellationToken::new();
        let service = service_fn(|request| self.clone().forward(request, client.clone(), cut.clone()));
        let server = http2::Builder::new(TokioExecutor::new()).serve_connection(TokioIo::new(far), service);
        tokio::select! {
            _ = inwards => {}
            _ = outwards => {}
            _ = server => {}
            () = cut.cancelled() => {}
        }
    }

    /// A share that is cut still reaches the stand-in's record, as if the worker had read all of it.
    async fn forward(
        self: Arc<Self>,
        request: Request<Incoming>,
        client: reqwest::Client,
        cut: CancellationToken,
    ) -> anyhow::Result<Response<reqwest::Body>> {
        let (head, body) = request.into_parts();
        let body = body.collect().await?.to_bytes();
        let is_share = !body.is_empty();
        let reply = client
            .request(head.method, format!("{}{}", self.stand_in, head.uri.path_and_query().unwrap()))
            .body(body)
            .send()
            .await?;
        if is_share && self.cuts_shares.load(SeqCst) {
            self.cuts.fetch_add(1, SeqCst);
            cut.cancel();
            std::future::pending::<()>().await;
        }
        Ok(reply.into())
    }
}
