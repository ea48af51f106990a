//! One request to one worker. Its body is encoded chunk by chunk, as the connection takes it.

use std::{io, ops::Range, sync::Weak, time::Duration};

use bytes::Bytes;
use futures_util::{StreamExt, stream};
use reqwest::{Body, StatusCode, header};

use super::{Metrics, Replica, tiling::cuts};
use crate::{
    math::{
        code::{Masking, Side},
        field::Shape,
    },
    protocol::{
        outbound::root_cause,
        wire::{self, Header, ResidueBuffer, WireError},
    },
    server::{http::words_to_bytes, resources::compute},
};

/// Small enough to be still in the cache when the socket copies it.
pub(super) const CHUNK_BYTES: usize = 256 << 10;

/// The words of these never come from the worker, which could put a share in them.
#[derive(Debug, PartialEq, thiserror::Error)]
pub(super) enum Failure {
    #[error("cannot reach it: {0}")]
    Unreachable(String),
    #[error("the connection broke: {0}")]
    Broken(String),
    #[error("it replied {0}{advice}", advice = advice(*.0))]
    Refused(StatusCode),
    #[error("its answer has the wrong length")]
    Length,
    #[error("its answer is not the product of its share")]
    Wrong,
    #[error("its answer was no longer needed")]
    Unwanted,
}

fn advice(status: StatusCode) -> &'static str {
    match status {
        StatusCode::UNAUTHORIZED => "; register it with its secret",
        StatusCode::PAYLOAD_TOO_LARGE => "; raise its --memory, or lower the coordinator's --max-share-bytes",
        _ => "",
    }
}

impl From<reqwest::Error> for Failure {
    fn from(error: reqwest::Error) -> Self {
        if error.is_connect() {
            Self::Unreachable(root_cause(&error))
        } else {
            Self::Broken(root_cause(&error))
        }
    }
}

impl From<WireError> for Failure {
    fn from(error: WireError) -> Self {
        if error == WireError::Entry { Self::Wrong } else { Self::Length }
    }
}

/// One point's right matrix, and some rows of its left.
#[derive(Clone)]
pub(super) struct Parcel {
    pub masking: Weak<Masking>,
    pub point: usize,
    pub header: Header,
    pub first_row: usize,
}

impl Parcel {
    fn body(&self) -> Result<Body, Failure> {
        let Shape { rows, inner, cols } = self.header.shape;
        let masking = self.masking.upgrade().ok_or(Failure::Unwanted)?;
        let (first_row, terms) = (self.first_row, masking.terms());
        if self.header.body_len() as usize * terms <= CHUNK_BYTES {
            let words = self.header.request(|right, left| {
                masking.write(self.point, Side::Right, 0..inner, right);
                masking.write(self.point, Side::Left, first_row..first_row + rows, left);
            });
            return Ok(words_to_bytes(words, ()).into());
        }
        let chunks = move |side, first: usize, rows, width: usize| {
            let step = (CHUNK_BYTES / 4 / width).max(1);
            cuts(rows, step).map(move |rows| (side, first + rows.start..first + rows.end, width))
        };
        let parcel = self.clone();
        let entries = stream::iter(chunks(Side::Right, 0, inner, cols).chain(chunks(
            Side::Left,
            first_row,
            rows,
            inner,
        )))
        .then(move |(side, rows, width)| parcel.clone().chunk(side, rows, width));
        let header = words_to_bytes(self.header.words().into(), ());
        Ok(Body::wrap_stream(stream::iter([Ok(header)]).chain(entries)))
    }

    async fn chunk(self, side: Side, rows: Range<usize>, width: usize) -> io::Result<Bytes> {
        let masking = self.masking.upgrade().ok_or(io::ErrorKind::Interrupted)?;
        let len = rows.len() * width;
        // The kernel does several terms in the time of one scalar operation.
        let words = compute(len * masking.terms() / 4, move || {
            let mut words = vec![0; len];
            masking.write(self.point, side, rows, &mut words);
            words
        });
        Ok(words_to_bytes(words.await, ()))
    }
}

impl Replica {
    /// Sending a parcel again shows the worker nothing new, so a full worker is asked again, and a
    /// connection that broke, as one kept from before a restart does, is replaced once.
    pub(super) async fn multiply(
        &self,
        parcel: &Parcel,
        out: &mut [u32],
        metrics: &Metrics,
    ) -> Result<(), Failure> {
        let (mut pauses, mut reconnected) = ([50, 200, 500, 1000, 2000].into_iter(), false);
        loop {
            match self.post(parcel, out, metrics).await {
                Err(Failure::Broken(_)) if !reconnected => reconnected = true,
                Err(full @ Failure::Refused(StatusCode::SERVICE_UNAVAILABLE)) => {
                    tokio::time::sleep(Duration::from_millis(pauses.next().ok_or(full)?)).await;
                }
                Err(Failure::Unreachable(cause)) => {
                    self.mark_down(&cause);
                    return Err(Failure::Unreachable(cause));
                }
                outcome => return outcome,
            }
        }
    }

    async fn post(&self, parcel: &Parcel, out: &mut [u32], metrics: &Metrics) -> Result<(), Failure> {
        let request = self
            .client
            .post(self.url.join(wire::MULTIPLY_PATH))
            .header(header::CONTENT_TYPE, wire::MEDIA_TYPE)
            .header(header::CONTENT_LENGTH, parcel.header.body_len())
            .body(parcel.body()?);
        metrics.bytes_sent.inc_by(parcel.header.body_len());
        let mut reply = request.send().await?;
        if reply.status() != StatusCode::OK {
            return Err(Failure::Refused(reply.status()));
        }
        if reply.content_length().is_some_and(|length| length != size_of_val(out) as u64) {
            return Err(Failure::Length);
        }
        let mut buffer = ResidueBuffer::new(parcel.header.p, out);
        while let Some(chunk) = reply.chunk().await? {
            metrics.bytes_received.inc_by(chunk.len() as u64);
            buffer.push(&chunk)?;
        }
        Ok(buffer.finish()?)
    }
}
