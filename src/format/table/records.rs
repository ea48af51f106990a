//! Lines to records.

use std::cell::OnceCell;

use memchr::{memchr, memchr_iter, memmem};

use super::cells::{Cells, SEPARATORS, is_comment};
use super::notation::is_numeric;
use crate::format::error::{Result, invalid_line};
use crate::format::text::{Line, Text};

pub(super) struct Record {
    pub line: usize,
    pub bytes: Vec<u8>,
    /// Whether a blank line parts it from the record before.
    pub after_gap: bool,
    /// Its shape under each of the separators. Every later line may be compared with it.
    shapes: OnceCell<Box<[Shape; SEPARATORS.len()]>>,
}

/// What the rows of a table have in common.
#[derive(Clone, Copy, PartialEq)]
struct Shape {
    cells: usize,
    /// They tell the spaces within a cell from the tabs between cells.
    tabs: usize,
    /// Prose may well end in one.
    ends_in_two_numbers: bool,
}

impl Shape {
    fn of(line: &[u8], separator: u8) -> Self {
        let cells = Cells::new(line, separator);
        let filled = cells.clone().map(|cell| cell.text).filter(|text| !text.is_empty());
        let last_two = filled.fold([&b""[..]; 2], |[_, last], text| [last, text]);
        Self {
            cells: cells.count(),
            tabs: memchr_iter(b'\t', line).count(),
            ends_in_two_numbers: last_two
                .iter()
                .all(|text| is_numeric(text.strip_suffix(b"]").unwrap_or(text))),
        }
    }
}

impl Record {
    pub(super) fn new(line: usize, bytes: Vec<u8>, after_gap: bool) -> Self {
        Self { line, bytes, after_gap, shapes: OnceCell::new() }
    }

    fn shapes(&self) -> &[Shape] {
        &**self.shapes.get_or_init(|| Box::new(SEPARATORS.map(|separator| Shape::of(&self.bytes, separator))))
    }

    pub(super) fn as_line(&self) -> Line<'_> {
        Line { number: self.line, bytes: &self.bytes }
    }
}

/// The next record: a line, or several where a quoted cell spans them. A comment at its end is cut
/// off, and a line that is all comment gives `Line::bytes` that [`is_comment`] accepts.
///
/// `earlier` are the table's first records, as far as they have been read.
pub(super) fn next_record<'a>(text: &'a mut Text, earlier: &[Record]) -> Result<Option<Line<'a>>> {
    let (mut quoted, mut is_alone) = (false, false);
    let record = text.joined_lines(
        |line| {
            // Above the rest of its list, `#tag` is a label.
            let has_cells = quoted || !is_comment(line) || opens_list(line);
            quoted = has_cells && ends_inside_quotes(line, quoted);
            quoted
        },
        |line, below| {
            is_alone = is_whole_row(line, below, earlier);
            is_alone
        },
    )?;
    match record {
        Some(line) if quoted && !is_alone => {
            Err(invalid_line(line.number, "a quote is never closed; close or remove it"))
        }
        _ => Ok(record.map(|line| Line { bytes: without_remark(line.bytes), ..line })),
    }
}

/// Whether a line that leaves a quote open is a row like those above it, like the next one, and like
/// the one that would close the quote. Its quote is then a part of a word, which a program that knows
/// nothing of CSV wrote as it was.
fn is_whole_row(line: &[u8], below: &[u8], earlier: &[Record]) -> bool {
    let is_like_others = |(index, separator): (usize, u8)| {
        let shape = Shape::of(line, separator);
        let is_like_earlier = || match earlier {
            [] => true,
            [header] => header.shapes()[index].cells == shape.cells,
            [.., row] => row.shapes()[index] == shape,
        };
        let is_like_later = || {
            let mut lines = below.split(|byte| b"\r\n".contains(byte)).filter(|line| !line.is_empty());
            let next = lines.clone().next();
            let closing = lines.find(|line| line.contains(&b'"'));
            next.into_iter().chain(closing).all(|line| Shape::of(line, separator) == shape)
        };
        shape.ends_in_two_numbers && is_like_earlier() && is_like_later()
    };
    !opens_list(line) && SEPARATORS.into_iter().enumerate().any(is_like_others)
}

/// Whether a line has the start of a list in quotes, which NumPy wraps over many lines.
fn opens_list(line: &[u8]) -> bool {
    [&b"\"["[..], b"\"array([", b"\"tensor(["].iter().any(|start| memmem::find(line, start).is_some())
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

/// Cuts ` # remark` from a row of plain numbers. In other rows, a `#` may be part of a cell.
fn without_remark(line: &[u8]) -> &[u8] {
    let Some((row, remark)) = memchr(b'#', line).map(|at| line.split_at(at)) else { return line };
    let after_numbers = row.last().is_some_and(u8::is_ascii_whitespace)
        && row.trim_ascii_end().last().is_some_and(u8::is_ascii_digit)
        && row.iter().all(|byte| byte.is_ascii_digit() || b"+-.eEdD,;| \t".contains(byte));
    if after_numbers && remark.starts_with(b"# ") { row } else { line }
}
