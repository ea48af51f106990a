//! Matrices as the bodies of requests and replies, in any file format.

use std::io;

use axum::{body::Body, http::HeaderMap};
use bytes::Bytes;
use tokio::runtime::Handle;

use super::{
    App,
    auth::Client,
    transfer::{self, BodyReader, Slot},
};
use crate::{
    format::{self, Format, Parsed},
    math::matrix::{Dtype, Matrix},
    protocol::{
        api::TableOptions,
        problem::{Kind, Problem},
    },
    server::{
        http::{self, body::PacedBody},
        resources::blocking,
    },
};

/// A matrix of up to this many entries is written with no thread of its own.
const FEW_ENTRIES: usize = 2048;
/// A file of up to this size is kept from measuring it, and so written only once.
const KEPT_BYTES: u64 = 1 << 20;

/// Reads the body as a file. The slot holds the matrix's memory.
pub(super) async fn receive(
    app: &App,
    client: &Client,
    options: TableOptions,
    headers: &HeaderMap,
    body: Body,
) -> Result<(Parsed, Slot), Problem> {
    let limits = app.coordinator.config.limits;
    let options = options.for_reader(limits)?;
    if http::content_length(headers).is_some_and(|length| length > limits.max_bytes) {
        return Err(Kind::TooLarge.because(format!(
            "an upload may have at most {} bytes; send a smaller file, or raise the server's --max-upload-bytes",
            limits.max_bytes
        )));
    }
    let mut slot = app.transfers.admit(client).await?;
    let body = BodyReader::new(PacedBody::new(body, app.config.stall));
    blocking(move || {
        let mut granted = Ok(());
        let parsed = format::read(body, &options, &mut |bytes| {
            granted = Handle::current().block_on(slot.grow(bytes as u64));
            granted.is_ok()
        });
        granted?;
        Ok((parsed?, slot))
    })
    .await
}

/// The matrix as a file, in a format that has passed [`check_exact`]. The slot is held until it is sent.
///
/// The reply has a `Content-Length`. Over HTTP/1.0, which nginx speaks to its upstream, nothing else
/// tells a whole reply from one that was cut off. So a large text is written twice, once to measure it.
pub(super) async fn send(matrix: Matrix, format: Format, slot: Slot) -> Result<Body, Problem> {
    let is_small = matrix.rows() * matrix.cols() <= FEW_ENTRIES;
    if format == Format::Npy && !is_small {
        let header = format::npy_header(&matrix).map_err(Problem::internal)?;
        return Ok(transfer::of_parts([
            header.into(),
            Bytes::from_owner(HeldEntries { matrix, _slot: slot }),
        ]));
    }
    let measure = move || {
        let mut measured = Measured::default();
        format::write(&matrix, format, &mut measured).map(|()| (measured, matrix, slot))
    };
    let outcome = if is_small { measure() } else { blocking(measure).await };
    let (measured, matrix, slot) = outcome.map_err(Problem::internal)?;
    if measured.length <= KEPT_BYTES {
        return Ok(measured.start.into());
    }
    Ok(transfer::streamed(measured.length, move |out| {
        let _slot = slot;
        format::write(&matrix, format, out)
    }))
}

struct HeldEntries {
    matrix: Matrix,
    _slot: Slot,
}

impl AsRef<[u8]> for HeldEntries {
    fn as_ref(&self) -> &[u8] {
        self.matrix.entries().bytes()
    }
}

/// Counts what is written, and keeps it for as long as it is little.
#[derive(Default)]
struct Measured {
    length: u64,
    start: Vec<u8>,
}

impl io::Write for Measured {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.length += bytes.len() as u64;
        if self.length <= KEPT_BYTES {
            self.start.extend_from_slice(bytes);
        }
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

pub(super) fn check_exact(format: Format, dtype: Dtype) -> Result<(), Problem> {
    if format.holds(dtype) {
        return Ok(());
    }
    let exact: Vec<_> =
        Format::ALL.iter().filter(|other| other.holds(dtype)).map(|other| other.name()).collect();
    Err(Kind::LossyFormat.because(format!(
        "the product has integers wider than 64 bits, which {} cannot hold; ask for {}",
        format.name(),
        exact.join(" or ")
    )))
}
