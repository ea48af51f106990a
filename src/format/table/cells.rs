//! Records to cells.

use memchr::memchr;

/// As a separator, any run of spaces and tabs.
pub(super) const SPACES: u8 = b' ';

pub(super) const SEPARATORS: [u8; 5] = [SPACES, b',', b'|', b';', b'\t'];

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

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Quotes {
    None,
    Closed,
    /// Followed by more than padding.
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

    /// Reads a cell that starts with a quote. One that never closes is a part of the text.
    fn quoted(&mut self, cell: &'a [u8]) -> Cell<'a> {
        let rest = &cell[1..];
        let mut from = 0;
        while let Some(at) = memchr(b'"', &rest[from..]).map(|at| from + at) {
            if rest.get(at + 1) != Some(&b'"') {
                let after = trim(self.split(&rest[at + 1..]));
                let quotes = if after.is_empty() { Quotes::Closed } else { Quotes::Stray };
                return Cell { text: trim(&rest[..at]), quotes };
            }
            from = at + 2;
        }
        Cell { text: trim(self.split(cell)), quotes: Quotes::None }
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
            [b'"', ..] => self.quoted(rest),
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
