//! A member whose length and checksum come after it, in a trailer that zip calls a data descriptor.
//!
//! Python writes these wherever it cannot seek back: to a pipe, or through fsspec to an object store.
//! The crate reads them only if it is told the length, so the trailer is searched for here.

use std::io::{self, Read};

use flate2::Crc;
use flate2::read::DeflateDecoder;
use memchr::memmem;

use super::{blame, damaged};
use crate::format::error::Result;
use crate::format::source::Bytes;
use crate::format::text::Text;

const SIGNATURE: &[u8] = b"PK\x07\x08";

/// The signature, the checksum, and two lengths of 32 bits or of 64.
const SHORT_TRAILER: usize = 16;
const LONG_TRAILER: usize = 24;

/// Reads the member's bytes as the archive has them.
pub(super) struct Trailed<'t, 'a, 'b> {
    archive: &'t mut Text<'a, 'b>,
    len: u64,
    /// Known once the trailer has been passed.
    checksum: Option<u32>,
}

impl<'t, 'a, 'b> Trailed<'t, 'a, 'b> {
    const BLOCK: usize = 32 << 10;

    pub(super) fn new(archive: &'t mut Text<'a, 'b>) -> Self {
        Self { archive, len: 0, checksum: None }
    }

    /// The member's file, which is held to its checksum if it is read to its end.
    pub(super) fn content(&mut self, is_deflated: bool) -> Bytes<'_> {
        let source =
            if is_deflated { Method::Deflated(DeflateDecoder::new(self)) } else { Method::Stored(self) };
        Box::new(Content { source, crc: Crc::new() })
    }

    /// Goes on to the end of the trailer, and gives the checksum in it.
    pub(super) fn skip_rest(&mut self) -> Result<u32> {
        io::copy(self, &mut io::sink()).map_err(blame)?;
        self.checksum.ok_or_else(damaged)
    }

    /// Up to `most` bytes. An array may hold the signature too, but hardly with its own offset after it.
    fn next(&mut self, most: usize) -> Result<&[u8]> {
        let ahead = self.archive.look_ahead(most + LONG_TRAILER)?;
        // A directory follows every member, so there is always room for a long trailer.
        let most = ahead.len().checked_sub(LONG_TRAILER).filter(|&most| most > 0).ok_or_else(damaged)?;
        let states_len =
            |at: usize, bytes| ahead[at + 8..][..bytes] == (self.len + at as u64).to_le_bytes()[..bytes];
        let len =
            memmem::find_iter(&ahead[..most + SIGNATURE.len()], SIGNATURE).find(|&at| states_len(at, 4));
        if len == Some(0) {
            let trailer = if states_len(0, 8) { LONG_TRAILER } else { SHORT_TRAILER };
            self.checksum = Some(u32::from_le_bytes([ahead[4], ahead[5], ahead[6], ahead[7]]));
            self.archive.consume(trailer);
            return Ok(&[]);
        }
        self.len += len.unwrap_or(most) as u64;
        Ok(self.archive.consume(len.unwrap_or(most)))
    }
}

impl Read for Trailed<'_, '_, '_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.checksum.is_some() || buffer.is_empty() {
            return Ok(0);
        }
        self.next(buffer.len().min(Self::BLOCK)).map_err(io::Error::other)?.read(buffer)
    }
}

enum Method<R> {
    Stored(R),
    Deflated(DeflateDecoder<R>),
}

struct Content<R> {
    source: Method<R>,
    crc: Crc,
}

impl Read for Content<&mut Trailed<'_, '_, '_>> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let (len, member) = match &mut self.source {
            Method::Stored(member) => (member.read(buffer)?, member),
            Method::Deflated(inflater) => (inflater.read(buffer)?, inflater.get_mut()),
        };
        self.crc.update(&buffer[..len]);
        if len == 0 && !buffer.is_empty() && member.skip_rest().map_err(io::Error::other)? != self.crc.sum() {
            return Err(io::Error::other(damaged()));
        }
        Ok(len)
    }
}
