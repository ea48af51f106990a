//! Lines to records, and records to cells.

use memchr::{memchr, memchr_iter};

use crate::format::error::{Result, invalid_line};
use crate::format::text::{Line, Text};

/// As a separator, any run of spaces and tabs.
pub(super) const SPACES: u8 = b' ';

/// The next record: a line, or several where a quoted cell spans them. A comment at its end is cut
/// off, and a line that is all comment gives `Line::bytes` that [`is_comment`] accepts.
pub(super) fn next_record<'a>(text: &'a mut Text) -> Result<Option<Line<'a>>> {
    let mut quoted = false;
    let record = text.line(|line| {
        quoted = (quoted || !is_comment(line)) && ends_inside_quotes(line, quoted);
        quoted
    })?;
    match record {
        Some(line) if quoted => Err(invalid_line(line.number, "a quote is never closed; close or remove it")),
        _ => Ok(record.map(|line| Line { bytes: without_remark(line.bytes), ..line })),
    }
}

/// A quote opens only at the start of a cell, so that inch marks stay text.
fn ends_inside_quotes(line: &[u8], mut quoted: bool) -> bool {
    let mut closed_at = None;
    for at in memchr_iter(b'"', line) {
        if quoted {
            (quoted, closed_at) = (false, Some(at + 1));
        } else {
            let before = line[..at].iter().rfind(|&&byte| byte != b' ');
            quoted = closed_at == Some(at) || before.is_none_or(|byte| b",;\t|".contains(byte));
        }
    }
    quoted
}

/// Whether a line starts with `#`, other than as a spreadsheet writes a value that it cannot show.
pub(super) fn is_comment(line: &[u8]) -> bool {
    let line = line.trim_ascii_start();
    line.starts_with(b"#") && !is_spreadsheet_error(line)
}

/// `#N/A` in a few languages, anything like `#DIV/0!` or `#NAME?`, or the `####` of a narrow column.
pub(super) fn is_spreadsheet_error(line: &[u8]) -> bool {
    let len = line.iter().position(|byte| b",;\t| ".contains(byte)).unwrap_or(line.len());
    match &line[..len] {
        b"#N/A" | b"#NV" | b"#N/D" | b"#N/B" => true,
        [b'#', name @ .., b'!' | b'?'] => !name.is_empty() && !name.iter().any(u8::is_ascii_lowercase),
        cell @ [_, _, _, ..] => {
            cell.iter().all(|&byte| byte == b'#') && line.get(len).is_some_and(|&b| b != b' ')
        }
        _ => false,
    }
}

/// Cuts ` # remark` from a row of plain numbers. In other rows, a `#` may be part of a cell.
fn without_remark(line: &[u8]) -> &[u8] {
    let Some((row, remark)) = memchr(b'#', line).map(|at| line.split_at(at)) else { return line };
    let after_numbers = row.last().is_some_and(u8::is_ascii_whitespace)
        && row.trim_ascii_end().last().is_some_and(u8::is_ascii_digit)
        && row.iter().all(|byte| byte.is_ascii_digit() || b"+-.eEdD,;| \t".contains(byte));
    if after_numbers && remark.starts_with(b"# ") { row } else { line }
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Quotes {
    None,
    Closed,
    /// Never closed, or followed by more than padding.
    Stray,
}

/// A cell without its quotes and padding.
#[derive(Clone, Copy)]
pub(super) struct Cell<'a> {
    pub text: &'a [u8],
    pub quotes: Quotes,
}

impl<'a> Cell<'a> {
    /// As much of the text as may be copied without asking the budget: more than any real name has.
    pub(super) fn start(self) -> &'a [u8] {
        &self.text[..self.text.len().min(4096)]
    }

    /// The cell as a column's name. What is not UTF-8 is taken for Windows-1252.
    pub(super) fn name(self) -> String {
        let decoded = str::from_utf8(self.start()).map_or_else(
            |_| encoding_rs::WINDOWS_1252.decode_without_bom_handling(self.start()).0,
            Into::into,
        );
        decoded.replace("\"\"", "\"")
    }
}

/// A record's cells. A trailing separator gives a last, empty one.
#[derive(Clone)]
pub(super) struct Cells<'a> {
    rest: Option<&'a [u8]>,
    separator: u8,
}

impl<'a> Cells<'a> {
    pub(super) fn new(record: &'a [u8], separator: u8) -> Self {
        Self { rest: Some(if separator == SPACES { trim(record) } else { record }), separator }
    }

    /// Takes from `rest` all that comes before the next separator.
    #[inline]
    fn split(&mut self, rest: &'a [u8]) -> &'a [u8] {
        let end = match self.separator {
            SPACES => rest.iter().position(|&byte| byte == b' ' || byte == b'\t'),
            separator => memchr(separator, rest),
        };
        self.rest = end.map(|end| &rest[end + 1..]);
        &rest[..end.unwrap_or(rest.len())]
    }

    /// Reads a cell from after its opening quote.
    fn quoted(&mut self, rest: &'a [u8]) -> Cell<'a> {
        let mut from = 0;
        while let Some(at) = memchr(b'"', &rest[from..]).map(|at| from + at) {
            if rest.get(at + 1) != Some(&b'"') {
                let after = trim(self.split(&rest[at + 1..]));
                let quotes = if after.is_empty() { Quotes::Closed } else { Quotes::Stray };
                return Cell { text: trim(&rest[..at]), quotes };
            }
            from = at + 2;
        }
        self.rest = None;
        Cell { text: rest, quotes: Quotes::Stray }
    }
}

impl<'a> Iterator for Cells<'a> {
    type Item = Cell<'a>;

    #[inline]
    fn next(&mut self) -> Option<Cell<'a>> {
        let mut rest = self.rest?;
        while let [first @ (b' ' | b'\t'), after @ ..] = rest
            && (*first, self.separator) != (b'\t', b'\t')
        {
            rest = after;
        }
        Some(match rest {
            [b'"', rest @ ..] => self.quoted(rest),
            _ => Cell { text: trim(self.split(rest)), quotes: Quotes::None },
        })
    }
}

/// Strips white space, no-break spaces and the end-of-file mark of DOS.
#[inline]
pub(super) fn trim(mut text: &[u8]) -> &[u8] {
    while let [b' ' | b'\t' | b'\x0c' | 0x1a, rest @ ..] | [0xc2, 0xa0, rest @ ..] = text {
        text = rest;
    }
    while let [rest @ .., b' ' | b'\t' | b'\x0c' | 0x1a] | [rest @ .., 0xc2, 0xa0] = text {
        text = rest;
    }
    text
}
