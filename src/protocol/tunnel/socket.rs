//! A WebSocket as a stream of bytes, which fails when its peer has gone silent.

use std::{
    io::{self, IoSlice},
    pin::Pin,
    task::{Context, Poll, ready},
    time::Duration,
};

use bytes::Bytes;
use futures_util::{
    SinkExt, StreamExt,
    stream::{self, BoxStream},
};
use tokio::{
    io::{AsyncRead, AsyncWrite, ReadBuf},
    sync::watch,
    time::timeout,
};
use tokio_io_timeout::TimeoutStream;
use tokio_tungstenite::{
    WebSocketStream,
    tungstenite::{
        Error, Message,
        protocol::{Role, WebSocketConfig},
    },
};

/// How often each end repeats its note. That also keeps a proxy from closing an idle tunnel.
const BEAT: Duration = Duration::from_secs(3);
/// A tunnel on which no byte arrives for this long is dead. Any byte counts, since a note may be
/// waiting behind a share.
pub(crate) const SILENCE: Duration = Duration::from_secs(10);

/// With its header, a message fits what TLS takes in one write.
const MESSAGE_BYTES: usize = (64 << 10) - 16;
/// TLS gives one record at a time, and the WebSocket clears this much before each read.
const READ_BYTES: usize = 16 << 10;

#[derive(Clone, Copy)]
pub(crate) enum End {
    Coordinator,
    Worker,
}

pub(crate) struct Socket<S> {
    messages: WebSocketStream<Pin<Box<TimeoutStream<S>>>>,
    unread: Bytes,
    own_notes: BoxStream<'static, String>,
    is_note_unflushed: bool,
    on_note: Box<dyn Fn(&str) + Send>,
}

impl<S: AsyncRead + AsyncWrite> Socket<S> {
    /// The peer is sent `own_note` at once, whenever it changes, and at each beat. Its own go to `on_note`.
    /// Notes move only while the socket is being read, as HTTP/2 always does.
    pub(crate) async fn new(
        upgraded: S,
        end: End,
        mut own_note: watch::Receiver<String>,
        on_note: impl Fn(&str) + Send + 'static,
    ) -> Self {
        let mut stream = TimeoutStream::new(upgraded);
        stream.set_read_timeout(Some(SILENCE));
        let config = WebSocketConfig::default()
            .read_buffer_size(READ_BYTES)
            .write_buffer_size(0)
            .max_write_buffer_size(4 * MESSAGE_BYTES)
            .max_frame_size(Some(MESSAGE_BYTES))
            .max_message_size(Some(MESSAGE_BYTES));
        let role = match end {
            End::Coordinator => Role::Server,
            End::Worker => Role::Client,
        };
        own_note.mark_changed();
        let own_notes = stream::unfold(own_note, async |mut note| {
            timeout(BEAT, note.changed()).await.unwrap_or(Ok(())).ok()?;
            let text = note.borrow_and_update().clone();
            Some((text, note))
        });
        Self {
            messages: WebSocketStream::from_raw_socket(Box::pin(stream), role, Some(config)).await,
            unread: Bytes::new(),
            own_notes: own_notes.fuse().boxed(),
            is_note_unflushed: false,
            on_note: Box::new(on_note),
        }
    }

    /// Ready only with an error.
    fn poll_send_notes(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), Error>> {
        loop {
            if self.is_note_unflushed {
                ready!(self.messages.poll_flush_unpin(cx))?;
                self.is_note_unflushed = false;
            }
            ready!(self.messages.poll_ready_unpin(cx))?;
            let Some(note) = ready!(self.own_notes.poll_next_unpin(cx)) else { return Poll::Pending };
            self.messages.start_send_unpin(Message::text(note))?;
            self.is_note_unflushed = true;
        }
    }
}

impl<S: AsyncRead + AsyncWrite> AsyncRead for Socket<S> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        out: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        // What the peer sent before it closed must still be read, and reading then meets the same error.
        let _ = self.poll_send_notes(cx);
        while self.unread.is_empty() {
            match ready!(self.messages.poll_next_unpin(cx)).transpose().map_err(into_io)? {
                Some(Message::Binary(bytes)) => self.unread = bytes,
                Some(Message::Text(note)) => (self.on_note)(&note),
                Some(Message::Close(_)) | None => return Poll::Ready(Ok(())),
                Some(_) => {}
            }
        }
        let count = self.unread.len().min(out.remaining());
        out.put_slice(&self.unread.split_to(count));
        Poll::Ready(Ok(()))
    }
}

impl<S: AsyncRead + AsyncWrite> AsyncWrite for Socket<S> {
    fn poll_write(self: Pin<&mut Self>, cx: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(cx, &[IoSlice::new(bytes)])
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        ready!(self.messages.poll_ready_unpin(cx)).map_err(into_io)?;
        let count = slices.iter().map(|slice| slice.len()).sum::<usize>().min(MESSAGE_BYTES);
        let mut message = Vec::with_capacity(count);
        for slice in slices {
            message.extend_from_slice(&slice[..slice.len().min(count - message.len())]);
        }
        self.messages.start_send_unpin(Message::binary(message)).map_err(into_io)?;
        Poll::Ready(Ok(count))
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.messages.poll_flush_unpin(cx).map_err(into_io)
    }

    /// Waits for the peer to close too. Closing a socket on which a note is still arriving resets it,
    /// and the end of the last answer would be lost.
    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        ready!(self.messages.poll_close_unpin(cx)).map_err(into_io)?;
        while let Some(Ok(_)) = ready!(self.messages.poll_next_unpin(cx)) {}
        Poll::Ready(Ok(()))
    }
}

/// The WebSocket's own errors can quote the peer, whose words must reach no log.
fn into_io(error: Error) -> io::Error {
    match error {
        Error::Io(error) => error,
        _ => io::ErrorKind::ConnectionAborted.into(),
    }
}
