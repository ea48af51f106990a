//! Delimited text, as people and their programs save it.
//!
//! The first records decide the separator and the layout. Every row after that is held to them.

mod cells;
mod layout;
mod notation;
mod sample;

use std::ops::Range;

use self::cells::{Cell, Cells, Quotes, is_comment, next_record, trim};
use self::layout::{Header, Layout};
use self::notation::{Notation, is_missing};
use self::sample::Sample;
use super::Parsed;
use super::budget::Budget;
use super::error::{Place, ReadError, Result, invalid, invalid_line, quote_name};
use super::numbers::Numbers;
use super::options::ReadOptions;
use super::text::{Line, Text};
use crate::math::matrix::{Entries, Matrix};

pub(super) fn read(mut text: Text, options: &ReadOptions, budget: &Budget) -> Result<Parsed> {
    let sample = Sample::take(&mut text, options.decimal, budget)?;
    let Layout { data, width, header, mut warnings } = Layout::detect(&sample, options)?;
    let selection = Selection::new(options, width, header.as_ref())?;
    if options.columns.is_none() && selection.len() < width {
        warnings.push(
            "skipped column 1 as an index, since it has no name; set `columns` to `1-` to keep it".into(),
        );
    }
    let mut body = Body {
        separator: sample.separator,
        width,
        header,
        selection: &selection,
        notation: Notation::new(options.decimal),
        numbers: Numbers::new(budget),
        rows: 0,
        hole: None,
        hole_before: None,
        total: None,
    };
    for record in data {
        if record.after_gap {
            body.blank(record.line - 1, false);
        }
        body.row(record.as_line())?;
    }
    while let Some(line) = next_record(&mut text)? {
        if !is_comment(line.bytes) {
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
    fn new(options: &ReadOptions, width: usize, header: Option<&Header>) -> Result<Self> {
        let names = header
            .into_iter()
            .flat_map(|header| header.names.clone().map(Cell::name).zip(header.first_column..width));
        let all_but_index = usize::from(header.is_some_and(|header| header.has_index))..width;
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
}

impl Body<'_, '_> {
    fn blank(&mut self, line: usize, has_separators: bool) {
        if has_separators || (self.width == 1 && (self.rows > 0 || self.header.is_some())) {
            self.hole.get_or_insert(line);
        }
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
                    self.numbers.push(number.ok_or_else(|| self.no_number(cell, place))?, place)?;
                    if column + 1 == range.end {
                        ranges = later;
                    }
                }
                _ if column == 0 && is_total(cell) => _ = self.total.get_or_insert(line.number),
                _ => {}
            }
        }
        if cells.all(|cell| cell.text.is_empty()) { Ok(()) } else { Err(self.ragged(line)) }
    }

    #[cold]
    fn ragged(&self, line: Line) -> ReadError {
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
    fn no_number(&self, cell: Cell, place: Place) -> ReadError {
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
        self.numbers.finish()
    }
}

fn is_total(label: Cell) -> bool {
    ["total", "totals", "grand total", "sum"]
        .iter()
        .any(|word| label.text.eq_ignore_ascii_case(word.as_bytes()))
}
