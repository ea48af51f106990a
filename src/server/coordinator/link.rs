//! One request to one worker. Its body is encoded chunk by chunk, as the connection takes it.

use std::{io, ops::Range, sync::Arc, time::Duration};

use backon::{ExponentialBuilder, Retryable};
use bytes::Bytes;
use futures_util::{StreamExt, stream};
use reqwest::{Body, Method, Response, StatusCode, header};

use super::{Metrics, Replica};
use crate::{
    engine::{CHUNK_BYTES, Failure, cuts, hosted::ShareName},
    math::{
        code::{ShareRequest, Side, Withdrawn},
        field::{Modulus, Shape},
    },
    protocol::{
        outbound::root_cause,
        wire::{self, ResidueBuffer, WireError},
    },
    server::{http::words_to_bytes, resources::compute},
};

/// A worker that is full is asked again for about four seconds.
const WHILE_FULL: ExponentialBuilder =
    ExponentialBuilder::new().with_min_delay(Duration::from_millis(60)).with_max_times(6);

type Request = ShareRequest<Arc<Replica>>;

/// What a worker is asked to do with a share.
pub(super) enum Route {
    Multiply,
    /// Keep its left side under this name.
    Keep {
        spelt: String,
    },
    /// Multiply the kept share of this name, which has that many rows, by its right side.
    Query {
        spelt: String,
        name: ShareName,
        rows: usize,
    },
}

impl Route {
    fn method_and_path(&self) -> (Method, String) {
        match self {
            Self::Multiply => (Method::POST, wire::MULTIPLY_PATH.into()),
            Self::Keep { spelt } => (Method::PUT, wire::share_path(spelt)),
            Self::Query { spelt, .. } => (Method::POST, wire::share_multiply_path(spelt)),
        }
    }

    /// The words that open the body.
    fn header(&self, p: Modulus, shape: Shape) -> Vec<u32> {
        let [p, rows, inner, cols] = wire::Header { p, shape }.words();
        match self {
            Self::Multiply => vec![p, rows, inner, cols],
            Self::Keep { .. } => vec![p, rows, inner],
            Self::Query { .. } => vec![p, inner, cols],
        }
    }

    fn answer_words(&self, sent: Shape) -> usize {
        match self {
            Self::Multiply | Self::Keep { .. } => sent.rows * sent.cols,
            Self::Query { rows, .. } => rows * sent.cols,
        }
    }

    pub(super) fn bytes_exchanged(&self, sent: Shape) -> u64 {
        sent.operand_bytes() + 4 * self.answer_words(sent) as u64
    }
}

/// The words of these never come from the worker, which could put a share in them.
#[derive(Debug, PartialEq, thiserror::Error)]
pub(super) enum LinkError {
    #[error("cannot reach it: {0}")]
    Unreachable(String),
    #[error("the connection broke: {0}")]
    Broken(String),
    #[error("it replied {0}{advice}", advice = advice(*.0))]
    Refused(StatusCode),
    #[error("it replied with a page of text")]
    Text,
    #[error("{}", Failure::from(*.0))]
    Answer(#[from] WireError),
    #[error("it has left the pool")]
    Left,
    #[error("its answer was no longer needed")]
    Withdrawn,
}

fn advice(status: StatusCode) -> &'static str {
    match status {
        StatusCode::UNAUTHORIZED => "; register it with its secret",
        StatusCode::PAYLOAD_TOO_LARGE => "; raise its --memory, or lower the coordinator's --max-share-bytes",
        _ => "",
    }
}

impl From<reqwest::Error> for LinkError {
    fn from(error: reqwest::Error) -> Self {
        if error.is_connect() {
            Self::Unreachable(root_cause(&error))
        } else {
            Self::Broken(root_cause(&error))
        }
    }
}

impl From<LinkError> for Failure {
    fn from(error: LinkError) -> Self {
        match error {
            LinkError::Answer(error) => error.into(),
            error => Self::NoAnswer(error.to_string()),
        }
    }
}

/// Sending a request again shows the worker nothing new. So a full worker is asked again, and a
/// connection that broke, as one kept from before a restart does, is replaced once.
pub(super) async fn send(request: &Request, route: &Route, metrics: &Metrics) -> Result<Vec<u32>, LinkError> {
    let reconnecting = || async {
        match exchange(request, route, metrics).await {
            Err(LinkError::Broken(_)) => exchange(request, route, metrics).await,
            outcome => outcome,
        }
    };
    let is_full = |error: &LinkError| *error == LinkError::Refused(StatusCode::SERVICE_UNAVAILABLE);
    let outcome = reconnecting.retry(WHILE_FULL).when(is_full).await;
    if let Err(LinkError::Unreachable(cause)) = &outcome {
        request.replica().mark_down(cause);
    }
    outcome
}

async fn exchange(request: &Request, route: &Route, metrics: &Metrics) -> Result<Vec<u32>, LinkError> {
    let replica = request.replica();
    if replica.has_left() {
        return Err(LinkError::Left);
    }
    let (method, path) = route.method_and_path();
    let opening = route.header(request.prime(), request.shape());
    let length = size_of_val(&opening[..]) as u64 + request.shape().operand_bytes();
    let sending = (replica.client.request(method, replica.url.join(&path)))
        .header(header::CONTENT_TYPE, wire::MEDIA_TYPE)
        .header(header::CONTENT_LENGTH, length)
        .body(body(request, opening).map_err(|Withdrawn| LinkError::Withdrawn)?);
    metrics.bytes_sent.inc_by(length);
    let reply = sending.send().await?;
    match (route, reply.status()) {
        (Route::Keep { .. }, status) if status.is_success() => Ok(Vec::new()),
        (Route::Query { name, .. }, StatusCode::NOT_FOUND) => {
            replica.listing.note_gone(name);
            Err(LinkError::Refused(StatusCode::NOT_FOUND))
        }
        (_, StatusCode::OK) => {
            read_answer(reply, request.prime(), route.answer_words(request.shape()), metrics).await
        }
        (_, status) => Err(LinkError::Refused(status)),
    }
}

async fn read_answer(
    mut reply: Response,
    p: Modulus,
    len: usize,
    metrics: &Metrics,
) -> Result<Vec<u32>, LinkError> {
    if reply.content_length().is_some_and(|bytes| bytes != 4 * len as u64) {
        return Err(WireError::Short.into());
    }
    let mut words = vec![0; len];
    let mut buffer = ResidueBuffer::new(p, &mut words);
    while let Some(chunk) = reply.chunk().await? {
        metrics.bytes_received.inc_by(chunk.len() as u64);
        buffer.push(&chunk)?;
    }
    let outcome = buffer.finish();
    // A proxy's page can have an answer's length by chance, and even read as residues.
    let is_printable = |byte: &u8| byte.is_ascii_graphic() || byte.is_ascii_whitespace();
    if is_labelled_as_text(&reply)
        && (outcome.is_err() || bytemuck::cast_slice(&words).iter().all(is_printable))
    {
        return Err(LinkError::Text);
    }
    Ok(outcome.map(|()| words)?)
}

fn is_labelled_as_text(reply: &Response) -> bool {
    let media_type = reply.headers().get(header::CONTENT_TYPE).and_then(|value| value.to_str().ok());
    media_type.is_some_and(|name| ["text/", "json", "xml"].iter().any(|word| name.contains(word)))
}

/// The opening words, the right matrix and the left.
fn body(request: &Request, mut words: Vec<u32>) -> Result<Body, Withdrawn> {
    let shape @ Shape { rows, inner, cols } = request.shape();
    if shape.operand_bytes() as usize * request.terms() <= CHUNK_BYTES {
        let start = words.len();
        words.resize(start + inner * cols + rows * inner, 0);
        let (right, left) = words[start..].split_at_mut(inner * cols);
        request.write(Side::Right, 0..inner, right)?;
        request.write(Side::Left, 0..rows, left)?;
        return Ok(words_to_bytes(words, ()).into());
    }
    let sides = [(Side::Right, inner, cols), (Side::Left, rows, inner)];
    let chunks = sides.into_iter().filter(|&(.., width)| width > 0).flat_map(|(side, height, width)| {
        cuts(height, (CHUNK_BYTES / 4 / width).max(1)).map(move |rows| (side, rows, width))
    });
    let request = request.clone();
    let entries =
        stream::iter(chunks).then(move |(side, rows, width)| chunk(request.clone(), side, rows, width));
    Ok(Body::wrap_stream(stream::iter([Ok(words_to_bytes(words, ()))]).chain(entries)))
}

async fn chunk(request: Request, side: Side, rows: Range<usize>, width: usize) -> io::Result<Bytes> {
    let len = rows.len() * width;
    // The kernel does several terms in the time of one scalar operation.
    let encoding = compute(len * request.terms() / 4, move || {
        let mut words = vec![0; len];
        request.write(side, rows, &mut words).map_err(|Withdrawn| io::ErrorKind::Interrupted)?;
        Ok(words_to_bytes(words, ()))
    });
    encoding.await
}
