//! A request's body, encoded chunk by chunk as the connection takes it.

use std::{
    io,
    ops::Range,
    sync::{Arc, Mutex},
};

use bytes::Bytes;
use futures_util::{StreamExt, stream};
use reqwest::Body;
use tokio::sync::OwnedMutexGuard;

use super::Request;
use crate::{
    engine::{CHUNK_BYTES, Time, cuts},
    math::{
        code::{Side, Withdrawn},
        field::Shape,
    },
    server::{
        http::words_to_bytes,
        resources::{compute, uptime},
    },
};

/// A request's way out. It ends when either copy is dropped: the body's, once the connection has taken
/// the last chunk, or the caller's, since a stuck connection keeps its body for long after.
#[derive(Clone)]
pub(super) struct Upload(Arc<Mutex<UploadState>>);

struct UploadState {
    turn: Option<OwnedMutexGuard<()>>,
    ended_at: Option<Time>,
}

impl Upload {
    pub(super) fn new(turn: Option<OwnedMutexGuard<()>>) -> Self {
        Self(Arc::new(Mutex::new(UploadState { turn, ended_at: None })))
    }

    pub(super) fn ended_at(&self) -> Option<Time> {
        self.0.lock().unwrap().ended_at
    }
}

impl Drop for Upload {
    fn drop(&mut self) {
        let mut state = self.0.lock().unwrap();
        state.turn = None;
        state.ended_at.get_or_insert_with(uptime);
    }
}

/// The opening words, then as much of the right matrix and the left as `sent` has.
pub(super) fn encode(
    request: &Request,
    sent: Shape,
    mut words: Vec<u32>,
    upload: Upload,
) -> Result<Body, Withdrawn> {
    let Shape { rows, inner, cols } = sent;
    if sent.operand_bytes() as usize * request.terms() <= CHUNK_BYTES {
        let start = words.len();
        words.resize(start + inner * cols + rows * inner, 0);
        let (right, left) = words[start..].split_at_mut(inner * cols);
        request.write(Side::Right, 0..inner, right)?;
        request.write(Side::Left, 0..rows, left)?;
        return Ok(words_to_bytes(words, ()).into());
    }
    let sides = [(Side::Right, inner, cols), (Side::Left, rows, inner)];
    let mut chunks = (sides.into_iter().filter(|&(.., width)| width > 0))
        .flat_map(|(side, height, width)| {
            cuts(height, (CHUNK_BYTES / 4 / width).max(1)).map(move |rows| (side, rows, width))
        })
        .peekable();
    let (request, mut upload) = (request.clone(), Some(upload));
    let encodings = std::iter::from_fn(move || {
        let (side, rows, width) = chunks.next()?;
        upload.take_if(|_| chunks.peek().is_none());
        Some(chunk(request.clone(), side, rows, width))
    });
    let entries = stream::iter(encodings).then(|encoding| encoding);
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
