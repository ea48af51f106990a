//! Delimited text, as people and their programs save it.
//!
//! The first records decide the separator and the layout. Every row after that is held to them.

mod cells;
mod comments;
mod doubts;
mod impostors;
mod layout;
mod notation;
mod row;
mod sample;

use std::ops::Range;

use self::cells::{Cell, Cells, Quotes, is_comment, next_record, trim};
use self::layout::{Header, Layout};
use self::notation::{Notation, is_missing, is_numeric};
use self::sample::Sample;
use super::Parsed;
use super::budget::Budget;
use super::error::{Place, ReadError, Result, invalid, invalid_line, quote_name};
use super::literal;
use super::numbers::Numbers;
use super::options::ReadOptions;
use super::text::{Line, Text};
use crate::math::matrix::{Entries, Matrix};

pub(super) fn read(text: &mut Text, options: &ReadOptions, budget: &Budget) -> Result<Parsed> {
    let sample = Sample::take(text, options.decimal, budget)?;
    impostors::check_not_octave(&sample)?;
    let bannerless = impostors::bannerless_market(&sample, options)?;
    let mut parsed = read_rows(text, &sample, options, budget).map_err(|error| match error {
        ReadError::Invalid(_) => impostors::markdown(&sample).unwrap_or(error),
        error => error,
    })?;
    parsed.warnings.extend(bannerless);
    Ok(parsed)
}

fn read_rows(text: &mut Text, sample: &Sample, options: &ReadOptions, budget: &Budget) -> Result<Parsed> {
    let Layout { data, width, header, index_columns, mut warnings } = Layout::detect(sample, options)?;
    let selection = Selection::new(options, index_columns..width, header.as_ref())?;
    let mut body = Body {
        separator: sample.separator,
        width,
        header,
        selection: &selection,
        notation: Notation::new(options.decimal),
        numbers: Numbers::new(options.integers, budget),
        rows: 0,
        hole: None,
        hole_before: None,
        total: None,
        hidden_row: None,
    };
    for comment in &sample.comments {
        body.comment(comment.as_line());
    }
    for record in data {
        if record.after_gap {
            body.blank(record.line - 1, false);
        }
        body.row(record.as_line())?;
    }
    while let Some(line) = next_record(text)? {
        if is_comment(line.bytes) {
            body.comment(line);
        } else {
            body.row(line)?;
        }
    }
    let rows = body.rows;
    let mut entries = body.finish(&mut warnings)?;
    selection.reorder(&mut entries, budget)?;
    Ok(Parsed { matrix: Matrix::from_entries(rows, selection.len(), entries), vector: false, warnings })
}

/// The columns that become the matrix.
struct Selection {
    as_chosen: Vec<Range<usize>>,
    in_file_order: Vec<Range<usize>>,
}

impl Selection {
    fn new(options: &ReadOptions, all_but_index: Range<usize>, header: Option<&Header>) -> Result<Self> {
        let width = all_but_index.end;
        let names = header
            .into_iter()
            .flat_map(|header| header.names.clone().map(Cell::name).zip(header.first_column..width));
        let as_chosen = match &options.columns {
            Some(columns) => columns.resolve(width, names)?,
            None => vec![all_but_index],
        };
        let mut in_file_order = as_chosen.clone();
        in_file_order.sort_by_key(|range| range.start);
        match in_file_order.windows(2).find(|pair| pair[1].start < pair[0].end) {
            Some(pair) => {
                Err(invalid(format!("`columns` has column {} twice; list it once", pair[1].start + 1)))
            }
            None => Ok(Self { as_chosen, in_file_order }),
        }
    }

    fn len(&self) -> usize {
        self.as_chosen.iter().map(Range::len).sum()
    }

    fn contains(&self, column: usize) -> bool {
        let later = self.in_file_order.partition_point(|range| range.end <= column);
        self.in_file_order.get(later).is_some_and(|range| range.contains(&column))
    }

    /// Puts columns that were read in the file's order into the chosen one.
    fn reorder(&self, entries: &mut Entries, budget: &Budget) -> Result<()> {
        if self.as_chosen == self.in_file_order {
            return Ok(());
        }
        let size = entries.dtype().size();
        let bytes_as_read = |range: &Range<usize>| {
            let before = self.in_file_order.iter().take_while(|other| other.start < range.start);
            let start: usize = before.map(Range::len).sum();
            start * size..(start + range.len()) * size
        };
        let pieces: Vec<_> = self.as_chosen.iter().map(bytes_as_read).collect();
        let mut reordered = budget.zeros(self.len() * size)?;
        for row in entries.bytes_mut().chunks_exact_mut(reordered.len()) {
            reordered.clear();
            pieces.iter().for_each(|piece| reordered.extend_from_slice(&row[piece.clone()]));
            row.copy_from_slice(&reordered);
        }
        Ok(())
    }
}

/// The rows of data so far.
struct Body<'a, 'b> {
    separator: u8,
    width: usize,
    header: Option<Header<'a>>,
    selection: &'a Selection,
    notation: Notation,
    numbers: Numbers<'a, 'b>,
    rows: usize,
    /// The first blank line that could be a row of missing values.
    hole: Option<usize>,
    /// The same, once data has followed it.
    hole_before: Option<usize>,
    /// The first line whose label, in a column that is not read, calls it a total.
    total: Option<usize>,
    /// The first comment that could be a row whose label starts with `#`.
    hidden_row: Option<usize>,
}

impl Body<'_, '_> {
    fn blank(&mut self, line: usize, has_separators: bool) {
        if has_separators || (self.width == 1 && (self.rows > 0 || self.header.is_some())) {
            self.hole.get_or_insert(line);
        }
    }

    fn comment(&mut self, line: Line) {
        let is_header = self.header.as_ref().is_some_and(|header| header.line == line.number);
        if self.hidden_row.is_none() && !is_header && self.could_be_row(line.bytes) {
            self.hidden_row = Some(line.number);
        }
    }

    /// Whether a comment has a label, and then an entry for each column that is read.
    fn could_be_row(&self, comment: &[u8]) -> bool {
        let mut cells = Cells::new(comment, self.separator);
        let Some(label) = cells.find(|cell| !cell.text.is_empty()) else { return false };
        let label = label.text.strip_prefix(b"#").unwrap_or(label.text);
        // In a column of numbers only `#7` passes for a label: `# 7` is an entry that was struck out.
        let is_label =
            !self.selection.contains(0) || (!label.is_empty() && label.iter().all(u8::is_ascii_digit));
        let rest = cells.clone().zip(1..self.width);
        let mut entries =
            rest.clone().filter(|&(_, column)| self.selection.contains(column)).map(|(cell, _)| cell.text);
        is_label
            && !is_total(trim(label))
            && rest.count() == self.width - 1
            && cells.skip(self.width - 1).all(|cell| cell.text.is_empty())
            && entries.clone().any(is_numeric)
            && entries.all(|text| text.is_empty() || is_numeric(text) || is_missing(text))
    }

    fn row(&mut self, line: Line) -> Result<()> {
        let mut cells = Cells::new(line.bytes, self.separator);
        // In a lone column, `""` is how a missing value is told from a blank line.
        let is_blank = |cell: Cell| cell.text.is_empty() && (cell.quotes == Quotes::None || self.width > 1);
        if cells.clone().all(is_blank) {
            self.blank(line.number, line.bytes.contains(&b'\t') || !trim(line.bytes).is_empty());
            return Ok(());
        }
        self.rows += 1;
        self.hole_before = self.hole;
        let mut ranges = &self.selection.in_file_order[..];
        for column in 0..self.width {
            let Some(cell) = cells.next() else { return Err(self.ragged(line)) };
            let place = Place { row: self.rows, column: column + 1, line: Some(line.number) };
            if cell.quotes == Quotes::Stray {
                return Err(place.refuse("a quote does not enclose the whole cell; correct it"));
            }
            match ranges {
                [range, later @ ..] if column >= range.start => {
                    let number = self.notation.read(cell.text, place)?;
                    let number = number.ok_or_else(|| self.no_number(cell, line, place))?;
                    self.numbers.push_spelt(number, cell.text, place)?;
                    if column + 1 == range.end {
                        ranges = later;
                    }
                }
                _ if column == 0 && is_total(cell.text) => _ = self.total.get_or_insert(line.number),
                _ => {}
            }
        }
        if cells.all(|cell| cell.text.is_empty()) { Ok(()) } else { Err(self.ragged(line)) }
    }

    #[cold]
    fn ragged(&self, line: Line) -> ReadError {
        if let Some(error) = impostors::fence(line) {
            return error;
        }
        let cells = Cells::new(line.bytes, self.separator).zip(1..).filter(|(cell, _)| !cell.text.is_empty());
        let (row, width, len) = (self.rows, self.width, cells.last().map_or(0, |(_, len)| len));
        let hint =
            if self.separator == b',' { ", and quote numbers that have commas or set `decimal`" } else { "" };
        invalid_line(
            line.number,
            format!(
                "row {row} has length {len}, but the table has width {width}; make every row the same \
                 length, put `#` before any line that is not data{hint}"
            ),
        )
    }

    #[cold]
    fn no_number(&self, cell: Cell, line: Line, place: Place) -> ReadError {
        if let Some(error) = impostors::fence(line) {
            return error;
        }
        // The comma in `(1,2)` may have been taken for a separator.
        let split_pair = cell.text.starts_with(b"(").then(|| memchr::memmem::find(line.bytes, cell.text));
        let entry = split_pair.flatten().map_or(cell.text, |at| &line.bytes[at..]);
        if let Some(cause) = literal::foreign_notation(entry) {
            return place.refuse(cause);
        }
        let name = self.header.as_ref().and_then(|header| {
            let name = header.names.clone().nth((place.column - 1).checked_sub(header.first_column)?)?;
            // Under `header=true` a name may really be an entry.
            name.text
                .first()
                .filter(|byte| byte.is_ascii_alphabetic() || !byte.is_ascii())
                .map(|_| name.name())
        });
        let subject = name.map_or("the cell".into(), |name| format!("the cell under {}", quote_name(&name)));
        let cause = match cell.text {
            [b'[' | b'{', ..] if place.column == 1 => {
                return place
                    .refuse("this looks like JSON, which can have nothing before it; remove what does");
            }
            [] => "is empty",
            text if is_missing(text) => "marks a missing value",
            text if text.iter().any(u8::is_ascii_digit) => "is not a plain number",
            _ => "is text",
        };
        let header = if place.row == 1 && self.header.is_none() {
            ", or set `header` to true if this row is names"
        } else {
            ""
        };
        place.refuse(format!(
            "{subject} {cause}; put a number there, or choose other columns with `columns`{header}"
        ))
    }

    fn finish(self, warnings: &mut Vec<String>) -> Result<Entries> {
        warnings.extend(self.notation.finish(self.separator, self.width)?);
        warnings.extend(self.hole_before.map(|line| {
            format!("skipped blank rows, first at line {line}; fill them in if they are missing values")
        }));
        warnings.extend(self.total.map(|line| {
            format!(
                "line {line} looks like a row of totals, and was read as data; put `#` before it to skip it"
            )
        }));
        warnings.extend(self.hidden_row.map(|line| {
            format!(
                "skipped line {line} as a comment, but it could be a row whose label starts with `#`; \
                 put quotes round every such label to have its row read"
            )
        }));
        self.numbers.finish(warnings)
    }
}

fn is_total(label: &[u8]) -> bool {
    ["total", "totals", "grand total", "sum"].iter().any(|word| label.eq_ignore_ascii_case(word.as_bytes()))
}
