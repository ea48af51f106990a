//! word2vec's first line, and its binary format: after that line, each word, a space and its float32s.

use std::io::{self, Read};

use super::Parsed;
use super::array::{Array, Storage};
use super::budget::Budget;
use super::error::{Result, invalid};
use super::literal::{is_number, parse_count};
use super::options::ReadOptions;
use super::text::Text;
use crate::math::matrix::Dtype;

/// The line that opens the text and the binary format alike.
#[derive(Clone, Copy)]
pub(super) struct Sizes {
    pub words: usize,
    pub dimensions: usize,
    /// With its line end.
    pub line_len: usize,
}

impl Sizes {
    pub(super) const LONGEST: usize = 48;

    pub(super) fn parse(head: &[u8]) -> Option<Self> {
        let end = head.iter().take(Self::LONGEST).position(|&byte| byte == b'\n')?;
        let (words, dimensions) = head[..end].split_at(memchr::memchr(b' ', &head[..end])?);
        let size = |text: &[u8]| parse_count(text.trim_ascii()).filter(|&size| size > 0);
        Some(Self { words: size(words)?, dimensions: size(dimensions)?, line_len: end + 1 })
    }
}

/// The sizes, if the file is in the binary format and no table whose first row is two integers.
pub(super) fn binary_sizes(text: &mut Text, options: &ReadOptions) -> Result<Option<Sizes>> {
    let head = text.look_ahead(2 << 10)?;
    let Some(sizes) = Sizes::parse(head) else { return Ok(None) };
    let Some(after_word) = head[sizes.line_len..].splitn(2, |&byte| byte == b' ').nth(1) else {
        return Ok(None);
    };
    let vector = &after_word[..after_word.len().min(sizes.dimensions.saturating_mul(4))];
    let has_control_bytes = vector.iter().any(|byte| matches!(byte, 0..=8 | 0x0e..=0x19));
    // A short vector may lack those by chance. Text has a number after the space, unless it has labels.
    let starts_as_text =
        vector.trim_ascii_start().split(u8::is_ascii_whitespace).next().is_some_and(is_number);
    let could_have_labels = options.header.is_some() || options.columns.is_some();
    Ok((has_control_bytes || !(vector.is_ascii() || starts_as_text || could_have_labels)).then_some(sizes))
}

pub(super) fn read_binary(mut text: Text, sizes: Sizes, budget: &Budget) -> Result<Parsed> {
    text.consume(sizes.line_len);
    let array = Array {
        shape: &[sizes.words, sizes.dimensions],
        storage: Storage::LittleEndian(Dtype::F32),
        column_major: false,
    };
    let row_bytes = sizes.dimensions.saturating_mul(4);
    let parsed = array.read(&mut Vectors { text: &mut text, row_bytes, rows: 0, left: 0 }, budget)?;
    match text.look_ahead(2)? {
        b"" | b"\n" => Ok(parsed),
        _ => Err(invalid(format!("the word2vec file goes on past the words that it promises; {SPACES}"))),
    }
}

const SPACES: &str = "if a word has a space in it, which the binary format cannot hold, save it as text";

/// The file's bytes without its words.
struct Vectors<'t, 'a, 'b> {
    text: &'t mut Text<'a, 'b>,
    row_bytes: usize,
    rows: usize,
    /// The bytes of this row that are still to come.
    left: usize,
}

impl Vectors<'_, '_, '_> {
    /// After a word with a space in it, a vector is read too early and its last bytes come before
    /// the next word. So a word must follow a line feed, as word2vec puts one, or be text, as gensim's are.
    fn skip_word(&mut self) -> Result<()> {
        let len = self.text.find(0, |bytes| memchr::memchr(b' ', bytes))?;
        let word = &self.text.window()[..len];
        let is_text = str::from_utf8(word).is_ok_and(|word| !word.contains(|c: char| c.is_ascii_control()));
        if self.rows > 0 && !word.starts_with(b"\n") && !is_text {
            return Err(invalid(format!("the word2vec file has no word after row {}; {SPACES}", self.rows)));
        }
        self.text.consume(self.text.window().len().min(len + 1));
        (self.rows, self.left) = (self.rows + 1, self.row_bytes);
        Ok(())
    }
}

impl Read for Vectors<'_, '_, '_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.left == 0 {
            self.skip_word().map_err(io::Error::other)?;
        }
        let most = buffer.len().min(self.left);
        let len = self.text.read(&mut buffer[..most])?;
        self.left -= len;
        Ok(len)
    }
}
