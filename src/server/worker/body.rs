//! A request's body, read as a header and then as residues.

use std::time::Duration;

use axum::{body::Body, http::HeaderMap};
use bytes::Bytes;

use crate::{
    math::field::Modulus,
    protocol::{
        problem::{Kind, Problem},
        wire::{MatrixHeader, ResidueBuffer, WireError},
    },
    server::http::{self, body::PacedBody},
};

const STALL: Duration = Duration::from_secs(60);

impl From<WireError> for Problem {
    fn from(error: WireError) -> Self {
        Kind::InvalidRequest.because(error)
    }
}

pub(super) struct WordBody {
    body: PacedBody,
    length: u64,
    unread: Bytes,
}

impl WordBody {
    pub(super) fn new(headers: &HeaderMap, body: Body) -> Result<Self, Problem> {
        let length = http::content_length(headers)
            .ok_or_else(|| Kind::LengthRequired.because("send the share with a Content-Length"))?;
        Ok(Self { body: PacedBody::new(body, STALL), length, unread: Bytes::new() })
    }

    pub(super) async fn header<const LEN: usize>(&mut self) -> Result<[u8; LEN], Problem> {
        let mut header = [0; LEN];
        self.read_exactly(&mut header).await.map(|()| header)
    }

    pub(super) async fn read_exactly(&mut self, mut bytes: &mut [u8]) -> Result<(), Problem> {
        while !bytes.is_empty() {
            let chunk = self.next(bytes.len()).await?;
            bytes
                .split_off_mut(..chunk.len())
                .expect("it is no longer than was asked")
                .copy_from_slice(&chunk);
        }
        Ok(())
    }

    /// The header of a body that is one matrix.
    pub(super) async fn matrix_header(&mut self) -> Result<MatrixHeader, Problem> {
        let header = MatrixHeader::parse(&self.header().await?)?;
        self.check_length(header.body_len())?;
        Ok(header)
    }

    pub(super) fn check_length(&self, needed: u64) -> Result<(), Problem> {
        let length = self.length;
        if needed != length {
            return Err(Kind::InvalidRequest
                .because(format!("the header's sizes need a body of {needed} bytes, and it has {length}")));
        }
        Ok(())
    }

    /// The next residues, as many as the buffer takes.
    pub(super) async fn fill(&mut self, mut buffer: ResidueBuffer) -> Result<Vec<u32>, Problem> {
        while buffer.missing_bytes() > 0 {
            buffer.push(&self.next(buffer.missing_bytes()).await?)?;
        }
        Ok(buffer.finish()?)
    }

    /// The rest of the body, which is `count` residues.
    pub(super) async fn rest(mut self, p: Modulus, count: usize) -> Result<Vec<u32>, Problem> {
        let words = self.fill(ResidueBuffer::new(p, count)).await?;
        self.end().await?;
        Ok(words)
    }

    pub(super) async fn end(mut self) -> Result<(), Problem> {
        while self.unread.is_empty() {
            let Some(chunk) = self.body.next().await? else { return Ok(()) };
            self.unread = chunk;
        }
        Err(WireError::Long.into())
    }

    /// From one to `most` bytes.
    async fn next(&mut self, most: usize) -> Result<Bytes, Problem> {
        while self.unread.is_empty() {
            self.unread = self.body.next().await?.ok_or(WireError::Short)?;
        }
        Ok(self.unread.split_to(most.min(self.unread.len())))
    }
}
