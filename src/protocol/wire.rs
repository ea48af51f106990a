//! The share protocol that the coordinator and the workers both speak.
//!
//! A request is little-endian `u32`s: `p, rows, inner, cols`, the right matrix, then the left. The
//! reply is the product. A share to hold, or a query of one, is a single matrix after `p` and its
//! two sizes. A query of a stack has the shares' names before its matrix. Every entry is below `p`.

use std::{borrow::Borrow, time::Duration};

use crate::{
    engine::Failure,
    math::field::{Modulus, Shape, View, all_below},
};

pub(crate) const MULTIPLY_PATH: &str = "/v1/multiply";
pub(crate) const SHARES_PATH: &str = "/v1/shares";
pub(crate) const STACK_PATH: &str = "/v1/stacks/multiply";
pub(crate) const TRANSPOSED_STACK_PATH: &str = "/v1/stacks/multiply-transposed";
pub(crate) const HEALTH_PATH: &str = "/healthz";
pub(crate) const MEDIA_TYPE: &str = "application/octet-stream";

/// A reply may say in this header how long its product took, from the request's last byte.
pub(crate) const TIMING_HEADER: &str = "server-timing";
const TIMING_PREFIX: &str = "multiply;dur=";

pub(crate) fn timing(work: Duration) -> String {
    format!("{TIMING_PREFIX}{:.3}", 1000.0 * work.as_secs_f64())
}

/// A proxy may have added entries of its own.
pub(crate) fn parse_timing(header: &[u8]) -> Option<Duration> {
    let mut entries = str::from_utf8(header).ok()?.split(',');
    let millis: f64 = entries.find_map(|entry| entry.trim().strip_prefix(TIMING_PREFIX))?.parse().ok()?;
    Duration::try_from_secs_f64(millis / 1000.0).ok()
}

/// The longest name of a held share.
pub(crate) const MAX_NAME_LEN: usize = 128;

#[cfg(feature = "server")]
pub(crate) use crate::engine::hosted::TILE_MARK;

/// Whether a worker can hold a share under this name. Such a name is safe in a URL and as a file's.
pub(crate) fn is_share_name(name: &str) -> bool {
    let allowed = |byte: u8| byte.is_ascii_alphanumeric() || matches!(byte, b'_' | b'-');
    (1..=MAX_NAME_LEN).contains(&name.len()) && name.bytes().all(allowed)
}

/// Where a held share is put and deleted.
pub(crate) fn share_path(name: &str) -> String {
    format!("{SHARES_PATH}/{name}")
}

/// Where a held share is queried.
pub(crate) fn share_multiply_path(name: &str) -> String {
    format!("{SHARES_PATH}/{name}/multiply")
}

/// The reply to `GET` [`SHARES_PATH`].
#[cfg(feature = "server")]
#[derive(Clone, Debug, Default, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub(crate) struct ShareList {
    pub shares: Vec<String>,
    /// The bytes of entries in the largest share that the worker would take now.
    pub free_bytes: u64,
    /// The bytes that the worker holds, of any installation.
    pub held_bytes: Option<u64>,
    /// The worker has the memory for any query of one column whose request and reply together are no larger.
    pub query_bytes: Option<u64>,
    /// Whether the worker has the routes that multiply stacks.
    #[serde(default)]
    pub stacks: bool,
    /// Sent back as [`SINCE`], it gets a list of only what has changed.
    pub cursor: Option<String>,
    /// Present in just such a list: the names that have gone. `shares` then has those that have come.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub gone: Option<Vec<String>>,
}

/// The query parameter of `GET` [`SHARES_PATH`] that takes a cursor.
pub(crate) const SINCE: &str = "since";

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum WireError {
    #[error("the modulus must be at least 2 and below 2^30")]
    Modulus,
    #[error("rows, inner and cols must each be at least 1")]
    Empty,
    #[error("the body ends before the last entry")]
    Short,
    #[error("the body goes on past the last entry")]
    Long,
    #[error("an entry is not below the modulus")]
    Entry,
    #[error(
        "a stack has 1 to {MAX_STACKED} names of shares, joined by newlines, and then zeros up to a whole word"
    )]
    Names,
}

/// Only a whole answer can be a lie. Anything else may be a proxy's page, or a broken link.
impl From<WireError> for Failure {
    fn from(error: WireError) -> Self {
        match error {
            WireError::Entry => Self::Lie,
            _ => Self::NoAnswer("its answer has the wrong length".into()),
        }
    }
}

/// The four words that open a request.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Header {
    pub p: Modulus,
    pub shape: Shape,
}

impl Header {
    pub(crate) const LEN: usize = 16;

    pub(crate) fn parse(bytes: &[u8; Self::LEN]) -> Result<Self, WireError> {
        let [p, rows, inner, cols]: [u32; 4] = bytemuck::pod_read_unaligned(bytes);
        let p = Modulus::new(p).ok_or(WireError::Modulus)?;
        if [rows, inner, cols].contains(&0) {
            return Err(WireError::Empty);
        }
        Ok(Self { p, shape: Shape { rows: rows as usize, inner: inner as usize, cols: cols as usize } })
    }

    pub(crate) fn words(&self) -> [u32; 4] {
        let Shape { rows, inner, cols } = self.shape;
        let word = |size| u32::try_from(size).expect("tiles keep every size within a word");
        [self.p.get(), word(rows), word(inner), word(cols)]
    }

    /// A whole request, whose right and left matrices `fill` writes.
    pub(crate) fn request(&self, fill: impl FnOnce(&mut [u32], &mut [u32])) -> Vec<u32> {
        let mut words = self.words().to_vec();
        words.resize(self.body_len() as usize / 4, 0);
        let (right, left) = words[Self::LEN / 4..].split_at_mut(self.shape.inner * self.shape.cols);
        fill(right, left);
        words
    }

    /// Bytes in the whole request, this header included.
    pub(crate) fn body_len(&self) -> u64 {
        request_len(self.shape)
    }

    /// The left and the right matrix among the words that follow the header.
    pub(crate) fn operands<'a>(&self, words: &'a [u32]) -> (View<'a>, View<'a>) {
        let Shape { rows, inner, cols } = self.shape;
        let (right, left) = words.split_at(inner * cols);
        (View::new(left, rows, inner), View::new(right, inner, cols))
    }
}

/// The three words that open a share to hold, or a query of one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct MatrixHeader {
    pub p: Modulus,
    pub rows: usize,
    pub cols: usize,
}

impl MatrixHeader {
    pub(crate) const LEN: usize = 12;

    pub(crate) fn parse(bytes: &[u8; Self::LEN]) -> Result<Self, WireError> {
        let [p, rows, cols]: [u32; 3] = bytemuck::pod_read_unaligned(bytes);
        let p = Modulus::new(p).ok_or(WireError::Modulus)?;
        if rows == 0 || cols == 0 {
            return Err(WireError::Empty);
        }
        Ok(Self { p, rows: rows as usize, cols: cols as usize })
    }

    /// Bytes in the matrix. It saturates, so that a hostile size fails any limit.
    pub(crate) fn matrix_bytes(&self) -> u64 {
        (self.rows as u64 * self.cols as u64).saturating_mul(4)
    }

    /// Bytes in the whole request, this header included.
    pub(crate) fn body_len(&self) -> u64 {
        self.matrix_bytes().saturating_add(Self::LEN as u64)
    }
}

/// The most shares in a stack.
pub(crate) const MAX_STACKED: usize = 4096;

/// The four words that open a query of a stack. The names follow, and then the matrix.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct StackHeader {
    pub right: MatrixHeader,
    name_bytes: usize,
}

impl StackHeader {
    pub(crate) const LEN: usize = 16;

    pub(crate) fn parse(bytes: &[u8; Self::LEN]) -> Result<Self, WireError> {
        let (sizes, count): (_, [u32; 4]) =
            (bytes.first_chunk().expect("it is shorter"), bytemuck::pod_read_unaligned(bytes));
        let this = Self { right: MatrixHeader::parse(sizes)?, name_bytes: count[3] as usize };
        (1..MAX_STACKED * (MAX_NAME_LEN + 1))
            .contains(&this.name_bytes)
            .then_some(this)
            .ok_or(WireError::Names)
    }

    /// All that comes before the matrix, in a query of these shares.
    pub(crate) fn opening(right: MatrixHeader, names: &[impl Borrow<str>]) -> Vec<u32> {
        let names = names.join("\n");
        let mut words = vec![right.p.get(), right.rows as u32, right.cols as u32, names.len() as u32];
        words.resize(words.len() + names.len().div_ceil(4), 0);
        bytemuck::cast_slice_mut(&mut words)[Self::LEN..][..names.len()].copy_from_slice(names.as_bytes());
        words
    }

    /// The bytes of the names, with their padding.
    pub(crate) fn names_len(&self) -> usize {
        self.name_bytes.next_multiple_of(4)
    }

    /// Bytes in the whole request, this header included.
    pub(crate) fn body_len(&self) -> u64 {
        self.right.matrix_bytes().saturating_add((Self::LEN + self.names_len()) as u64)
    }

    /// The names in the [`Self::names_len`] bytes that follow the header.
    pub(crate) fn names<'a>(&self, bytes: &'a [u8]) -> Result<Vec<&'a str>, WireError> {
        let (text, padding) = bytes.split_at(self.name_bytes);
        let names =
            Vec::from_iter(str::from_utf8(text).or(Err(WireError::Names))?.split('\n').take(MAX_STACKED + 1));
        let is_sound = names.len() <= MAX_STACKED
            && names.iter().all(|name| is_share_name(name))
            && padding.iter().all(|&byte| byte == 0);
        is_sound.then_some(names).ok_or(WireError::Names)
    }
}

/// Bytes in a request of this shape.
pub(crate) fn request_len(shape: Shape) -> u64 {
    shape.operand_bytes().saturating_add(Header::LEN as u64)
}

/// Bytes in the reply to a request of this shape.
pub(crate) fn reply_len(shape: Shape) -> u64 {
    shape.product_bytes()
}

/// Residues arriving in chunks of any size, checked while they are still in the cache.
///
/// A wrong length is reported before a wrong entry, since text that is no matrix has both.
pub(crate) struct ResidueBuffer {
    p: Modulus,
    /// Appended to, so that their memory is never cleared first.
    words: Vec<u32>,
    len: usize,
    /// The bytes of a word that a chunk ended within.
    partial: Vec<u8>,
    all_reduced: bool,
}

impl ResidueBuffer {
    /// For `len` residues.
    pub(crate) fn new(p: Modulus, len: usize) -> Self {
        Self::reusing(p, len, Vec::new())
    }

    /// The same, in the memory of `words`.
    pub(crate) fn reusing(p: Modulus, len: usize, mut words: Vec<u32>) -> Self {
        words.clear();
        words.reserve_exact(len);
        Self { p, words, len, partial: Vec::new(), all_reduced: true }
    }

    pub(crate) fn missing_bytes(&self) -> usize {
        4 * (self.len - self.words.len()) - self.partial.len()
    }

    pub(crate) fn push(&mut self, mut chunk: &[u8]) -> Result<(), WireError> {
        if chunk.len() > self.missing_bytes() {
            return Err(WireError::Long);
        }
        let start = self.words.len();
        if !self.partial.is_empty() {
            let (head, rest) = chunk.split_at(chunk.len().min(4 - self.partial.len()));
            self.partial.extend_from_slice(head);
            chunk = rest;
            if let Ok(word) = self.partial[..].try_into() {
                self.words.push(u32::from_le_bytes(word));
                self.partial.clear();
            }
        }
        let (whole, rest) = chunk.as_chunks();
        self.words.extend(whole.iter().map(|&word| u32::from_le_bytes(word)));
        self.partial.extend_from_slice(rest);
        self.all_reduced &= all_below(self.p, &self.words[start..]);
        Ok(())
    }

    pub(crate) fn finish(self) -> Result<Vec<u32>, WireError> {
        if self.missing_bytes() > 0 {
            return Err(WireError::Short);
        }
        if self.all_reduced { Ok(self.words) } else { Err(WireError::Entry) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn fill(words: &[u32], room: usize, chunk: usize) -> Result<Vec<u32>, WireError> {
        let mut buffer = ResidueBuffer::reusing(Modulus::new(70_001).unwrap(), room, vec![9; 2]);
        bytemuck::cast_slice(words).chunks(chunk).try_for_each(|bytes| buffer.push(bytes))?;
        buffer.finish()
    }

    #[test]
    fn chunks_may_end_anywhere() {
        for chunk in 1..=17 {
            assert_eq!(fill(&[1, 70_000, 0, 5], 4, chunk), Ok(vec![1, 70_000, 0, 5]));
            assert_eq!(fill(&[1, 2, 70_001, 5], 4, chunk), Err(WireError::Entry));
            assert_eq!(fill(&[70_001, 2, 3], 4, chunk), Err(WireError::Short));
            assert_eq!(fill(&[70_001, 2, 3, 4, 5], 4, chunk), Err(WireError::Long));
        }
    }

    #[test]
    fn a_timing_is_read_among_others_and_nonsense_is_not() {
        let work = Duration::from_millis(1500);
        assert_eq!(parse_timing(format!("cdn;dur=3, {}", timing(work)).as_bytes()), Some(work));
        for value in ["", "-1", "NaN", "inf", "1e300"] {
            assert_eq!(parse_timing(format!("multiply;dur={value}").as_bytes()), None);
        }
    }

    #[test]
    fn a_header_is_checked_and_its_sizes_cannot_wrap() {
        let parse = |words: [u32; 4]| Header::parse(&bytemuck::cast(words));
        assert_eq!(parse([1, 1, 1, 1]), Err(WireError::Modulus));
        assert_eq!(parse([1 << 30, 1, 1, 1]), Err(WireError::Modulus));
        assert_eq!(parse([7, 1, 0, 1]), Err(WireError::Empty));
        assert_eq!(parse([7, 2, 3, 4]).unwrap().body_len(), 16 + 4 * (6 + 12));
        assert_eq!(parse([7, 2, 3, 4]).unwrap().words(), [7, 2, 3, 4]);
        assert_eq!(parse([7, u32::MAX, u32::MAX, u32::MAX]).unwrap().body_len(), u64::MAX);
    }
}
