//! The layers below every reader: the byte limit, gzip and UTF-16.

use std::io::{self, Cursor, Read};

use encoding_rs::{UTF_16BE, UTF_16LE};
use encoding_rs_io::DecodeReaderBytesBuilder;
use flate2::read::MultiGzDecoder;

use super::budget::too_many_bytes;
use super::error::{ReadError, Result};
use super::options::Limits;
use super::word2vec::Sizes;
use super::{foreign, safetensors};

pub(super) type Bytes<'a> = Box<dyn Read + 'a>;

pub(super) const GZIP: &[u8] = b"\x1f\x8b";

/// A file's inflated bytes, the first few of which can be looked at.
pub(super) struct Source<'a> {
    head: Vec<u8>,
    rest: Bytes<'a>,
}

impl<'a> Source<'a> {
    const HEAD: usize = 64;

    pub(super) fn open(input: Bytes<'a>, limits: Limits) -> Result<Self> {
        let sent = Self::limited(input, limits, "the file", ReadError::Io)?;
        // The length of a safetensors header may happen to start as gzip does.
        if !sent.head.starts_with(GZIP) || safetensors::opens(&sent.head) {
            return Ok(sent);
        }
        let inflated = Box::new(MultiGzDecoder::new(sent.into_bytes()));
        Self::limited(inflated, limits, "the inflated file", ReadError::from_source)
    }

    fn limited(inner: Bytes<'a>, limits: Limits, name: &'static str, blame: Blame) -> Result<Self> {
        let mut rest = Box::new(Limited::new(inner, limits, name, blame));
        let mut head = Vec::with_capacity(Self::HEAD);
        rest.by_ref().take(Self::HEAD as u64).read_to_end(&mut head).map_err(ReadError::from_source)?;
        Ok(Self { head, rest })
    }

    pub(super) fn head(&self) -> &[u8] {
        &self.head
    }

    pub(super) fn into_bytes(self) -> Bytes<'a> {
        Box::new(Cursor::new(self.head).chain(self.rest))
    }

    /// Text in which ASCII stands for itself. Legacy code pages pass as they are: in all of them the
    /// digits and separators are ASCII's, so there is nothing to guess.
    pub(super) fn into_text(self) -> Result<Bytes<'a>> {
        let encoding = match self.head[..] {
            [0xff, 0xfe, ..] | [1..0x80, 0, 1..=0xff, _, ..] | [1..0x80, 0] => UTF_16LE,
            [0xfe, 0xff, ..] | [0, 1..0x80, ..] => UTF_16BE,
            _ if self.head.contains(&0) && Sizes::parse(&self.head).is_none() => {
                return Err(foreign::unknown());
            }
            _ => return Ok(self.into_bytes()),
        };
        Ok(Box::new(DecodeReaderBytesBuilder::new().encoding(Some(encoding)).build(self.into_bytes())))
    }
}

/// Says what an error of the layer below means.
type Blame = fn(io::Error) -> ReadError;

/// Holds a stream to the byte limit, and turns its errors into ours.
pub(super) struct Limited<'a> {
    inner: Bytes<'a>,
    limits: Limits,
    name: &'static str,
    blame: Blame,
    count: u64,
    ended: bool,
}

impl<'a> Limited<'a> {
    pub(super) fn new(inner: Bytes<'a>, limits: Limits, name: &'static str, blame: Blame) -> Self {
        Self { inner, limits, name, blame, count: 0, ended: false }
    }
}

impl Read for Limited<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.ended || buffer.is_empty() {
            return Ok(0);
        }
        let len = loop {
            match self.inner.read(buffer) {
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                outcome => break outcome.map_err(|error| io::Error::other((self.blame)(error)))?,
            }
        };
        self.ended = len == 0;
        self.count += len as u64;
        if self.count > self.limits.max_bytes {
            return Err(io::Error::other(too_many_bytes(self.name, self.limits)));
        }
        Ok(len)
    }
}
