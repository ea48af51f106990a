//! The coordinator's end of one tunnel: an HTTP/2 client that costs little, whatever the worker does.

use std::{
    future::poll_fn,
    io,
    pin::Pin,
    sync::{
        Arc, Mutex, MutexGuard,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    task::{Context, Poll, ready},
    time::{Duration, Instant},
};

use bytes::Bytes;
use futures_util::{FutureExt, future::BoxFuture};
use h2::{RecvStream, SendStream, client::SendRequest};
use http_body::{Frame, SizeHint};
use http_body_util::BodyExt;
use hyper::{Request, Response, header};
use tokio::{
    io::{AsyncRead, AsyncWrite},
    sync::watch,
};
use tokio_util::{io::InspectReader, sync::CancellationToken};

use crate::{
    engine::CHUNK_BYTES,
    protocol::tunnel::{self, End, SILENCE, Socket},
};

/// What all the answers on one tunnel may have on their way.
const CONNECTION_WINDOW: u32 = 2 * tunnel::STREAM_WINDOW;
/// What a worker may send that no request has asked for: its settings and its notes.
const UNASKED_BYTES: i64 = 256 << 10;
/// For the head of a reply, or a whole refusal.
const REPLY_HEAD_BYTES: u32 = 4 << 10;
/// The rest of a withdrawn answer is discarded as it arrives, for this many answers and this long.
const WITHDRAWN_KEPT: (usize, Duration) = (1024, SILENCE);

/// Why a tunnel carries no more requests.
#[derive(Clone, Copy, Debug, PartialEq, thiserror::Error)]
pub(super) enum Loss {
    #[error("it has not connected to this coordinator")]
    Unseen,
    #[error("its connection closed")]
    Closed,
    #[error("its connection was silent for {} s", SILENCE.as_secs())]
    Silent,
    #[error("it is stopping")]
    Stopping,
    #[error("it sent more than it was asked for, and was cut off")]
    Flooding,
}

impl Loss {
    pub(super) fn name(self) -> &'static str {
        match self {
            Self::Unseen => "unseen",
            Self::Closed => "closed",
            Self::Silent => "silent",
            Self::Stopping => "stopping",
            Self::Flooding => "flooding",
        }
    }
}

pub(super) struct Tunnel {
    sender: SendRequest<Bytes>,
    state: Arc<State>,
}

struct State {
    account: Mutex<Account>,
    is_stopping: AtomicBool,
    closing: CancellationToken,
}

struct Account {
    /// The bytes that the worker may still send. Each request adds what its reply needs.
    allowance: i64,
    requests: usize,
    /// When part of an answer last arrived.
    answered_at: Option<Instant>,
}

impl Tunnel {
    /// The future runs the connection until it ends or `closing` is cancelled. `note` is sent to the worker,
    /// and `on_stopping` is called when the worker wants no new requests.
    pub(super) async fn open<S: AsyncRead + AsyncWrite + Unpin, F: Fn() + Send + 'static>(
        upgraded: S,
        note: watch::Receiver<String>,
        closing: CancellationToken,
        on_stopping: F,
    ) -> Option<(Self, impl Future<Output = Loss> + use<S, F>)> {
        let state = Arc::new(State {
            account: Mutex::new(Account { allowance: UNASKED_BYTES, requests: 0, answered_at: None }),
            is_stopping: AtomicBool::new(false),
            closing,
        });
        let [counting, noting, running] = [(); 3].map(|()| state.clone());
        let counted = InspectReader::new(upgraded, move |bytes| counting.spend(bytes.len()));
        let on_note = move |note: &str| {
            if note == tunnel::STOPPING && !noting.is_stopping.swap(true, Relaxed) {
                on_stopping();
            }
        };
        let socket = Socket::new(counted, End::Coordinator, note, on_note).await;
        let mut builder = h2::client::Builder::new();
        builder
            // With no push, a worker can begin no exchange.
            .enable_push(false)
            .initial_window_size(tunnel::STREAM_WINDOW)
            .initial_connection_window_size(CONNECTION_WINDOW)
            .max_frame_size(tunnel::MAX_FRAME_BYTES)
            .max_header_list_size(REPLY_HEAD_BYTES)
            .max_send_buffer_size(CHUNK_BYTES)
            .max_concurrent_reset_streams(WITHDRAWN_KEPT.0)
            .reset_stream_duration(WITHDRAWN_KEPT.1);
        let (sender, connection) = builder.handshake(socket).await.ok()?;
        let run = async move { running.explain(running.closing.run_until_cancelled(connection).await) };
        Some((Self { sender, state }, run))
    }

    pub(super) fn close(&self) {
        self.state.closing.cancel();
    }

    pub(super) fn is_stopping(&self) -> bool {
        self.state.is_stopping.load(Relaxed)
    }

    pub(super) fn answered_at(&self) -> Option<Instant> {
        self.state.account().answered_at
    }

    /// Sends a request's head. `None` if the tunnel takes no request now. None is ever queued, since a
    /// worker could then have requests pile up without end.
    pub(super) fn begin(&self, head: Request<()>, sent_bytes: u64, most_reply_bytes: u64) -> Option<Begun> {
        let is_full = self.sender.current_max_send_streams() <= self.state.account().requests;
        if is_full || self.is_stopping() || self.state.closing.is_cancelled() {
            return None;
        }
        let grant = Grant::new(self.state.clone(), sent_bytes, most_reply_bytes);
        let (reply, stream) = self.sender.clone().send_request(head, sent_bytes == 0).ok()?;
        Some(Begun { reply, stream, grant })
    }
}

impl State {
    fn account(&self) -> MutexGuard<'_, Account> {
        self.account.lock().unwrap()
    }

    fn spend(&self, bytes: usize) {
        let mut account = self.account();
        account.allowance -= bytes as i64;
        if account.allowance < 0 {
            self.closing.cancel();
        }
    }

    fn explain(&self, ending: Option<Result<(), h2::Error>>) -> Loss {
        let is_timeout =
            |error: &h2::Error| error.get_io().is_some_and(|io| io.kind() == io::ErrorKind::TimedOut);
        match ending {
            None if self.account().allowance < 0 => Loss::Flooding,
            _ if self.is_stopping.load(Relaxed) => Loss::Stopping,
            Some(Err(error)) if is_timeout(&error) => Loss::Silent,
            _ => Loss::Closed,
        }
    }
}

/// Counts one request as open, and lets the worker reply to it.
struct Grant(Arc<State>);

impl Grant {
    fn new(state: Arc<State>, sent_bytes: u64, most_reply_bytes: u64) -> Self {
        let with_frames = |bytes: u64| (bytes + bytes / 8) as i64;
        let window_updates = (sent_bytes >> 8) as i64;
        let mut account = state.account();
        if account.requests == 0 {
            // A worker cannot save up what short replies have left. Only withdrawn answers are still on their way.
            account.allowance = account.allowance.min(UNASKED_BYTES + with_frames(CONNECTION_WINDOW.into()));
        }
        account.allowance += i64::from(REPLY_HEAD_BYTES) + window_updates + with_frames(most_reply_bytes);
        account.requests += 1;
        drop(account);
        Self(state)
    }
}

impl Drop for Grant {
    fn drop(&mut self) {
        self.0.account().requests -= 1;
    }
}

/// A request whose head is on its way. Dropping it, or its reply, withdraws it.
pub(super) struct Begun {
    reply: h2::client::ResponseFuture,
    stream: SendStream<Bytes>,
    grant: Grant,
}

impl Begun {
    pub(super) async fn finish(self, body: Option<reqwest::Body>) -> io::Result<reqwest::Response> {
        let Self { mut reply, stream, grant } = self;
        let mut upload = Upload(body.map(|body| send_body(body, stream).boxed()));
        let head = poll_fn(|cx| {
            upload.advance(cx);
            reply.poll_unpin(cx)
        });
        let (head, stream) = head.await.map_err(in_own_words)?.into_parts();
        let length =
            head.headers.get(header::CONTENT_LENGTH).and_then(|value| value.to_str().ok()?.parse().ok());
        let body = ReplyBody { stream, length, upload: Mutex::new(upload), grant };
        Ok(Response::from_parts(head, reqwest::Body::wrap(body)).into())
    }
}

/// The sending of a request's body, which goes on if the reply begins first.
struct Upload(Option<BoxFuture<'static, ()>>);

impl Upload {
    fn advance(&mut self, cx: &mut Context<'_>) {
        self.0.take_if(|sending| sending.poll_unpin(cx).is_ready());
    }
}

/// Takes each chunk only when the last has left. A failure shows in the reply.
async fn send_body(mut body: reqwest::Body, mut stream: SendStream<Bytes>) {
    let sending = async {
        while let Some(frame) = body.frame().await {
            let chunk = frame.ok()?.into_data().ok()?;
            let is_last = http_body::Body::is_end_stream(&body);
            stream.send_data(chunk, is_last).ok()?;
            if is_last {
                return Some(());
            }
            stream.reserve_capacity(1);
            while stream.capacity() == 0 {
                poll_fn(|cx| stream.poll_capacity(cx)).await?.ok()?;
            }
        }
        stream.send_data(Bytes::new(), true).ok()
    };
    if sending.await.is_none() {
        stream.send_reset(h2::Reason::CANCEL);
    }
}

struct ReplyBody {
    stream: RecvStream,
    length: Option<u64>,
    /// Never locked. A body must be `Sync`, and a boxed future is not.
    upload: Mutex<Upload>,
    grant: Grant,
}

impl http_body::Body for ReplyBody {
    type Data = Bytes;
    type Error = io::Error;

    fn poll_frame(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<io::Result<Frame<Bytes>>>> {
        self.upload.get_mut().unwrap().advance(cx);
        let Some(chunk) = ready!(self.stream.poll_data(cx)).transpose().map_err(in_own_words)? else {
            return Poll::Ready(None);
        };
        self.grant.0.account().answered_at = Some(Instant::now());
        self.stream.flow_control().release_capacity(chunk.len()).map_err(in_own_words)?;
        Poll::Ready(Some(Ok(Frame::data(chunk))))
    }

    fn size_hint(&self) -> SizeHint {
        self.length.map_or_else(SizeHint::new, SizeHint::with_exact)
    }
}

/// HTTP/2's own errors can quote the worker, which could put a share in them.
fn in_own_words(error: h2::Error) -> io::Error {
    io::Error::other(if error.is_reset() { "the request was reset" } else { "its tunnel closed" })
}
