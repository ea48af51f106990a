//! Tells titles, the header and an index column from the data. Whatever is skipped is warned of.

use std::fmt::Write;

use super::cells::{Cell, Cells, Quotes, SPACES};
use super::notation::{is_missing, is_numeric};
use super::sample::{Record, Sample};
use crate::format::error::{Result, invalid, invalid_line};
use crate::format::literal::{self, Number};
use crate::format::options::ReadOptions;

pub(super) struct Layout<'a> {
    /// The sample's records below the titles and the header.
    pub data: &'a [Record],
    /// Cells in a row, those of the index column included.
    pub width: usize,
    pub header: Option<Header<'a>>,
    pub warnings: Vec<String>,
}

pub(super) struct Header<'a> {
    pub names: Cells<'a>,
    /// The column of the first name, which is 1 where the index column has no cell in the header.
    pub first_column: usize,
    pub has_index: bool,
}

#[derive(Clone, Copy, PartialEq)]
enum Kind {
    Empty,
    Number,
    /// A missing value or a mistyped number: no number, and no evidence of a header either.
    Broken,
    Word,
}

impl Kind {
    fn of(cell: Cell) -> Self {
        let is_garbled =
            |text: &str| text.contains(char::is_numeric) && !text.starts_with(char::is_alphabetic);
        match cell.text {
            [] => Self::Empty,
            text if is_numeric(text) => Self::Number,
            text if is_missing(text) => Self::Broken,
            _ if is_garbled(&String::from_utf8_lossy(cell.start())) => Self::Broken,
            _ => Self::Word,
        }
    }
}

/// What a record that is not blank consists of.
struct Row<'a> {
    record: &'a Record,
    cells: Cells<'a>,
    first: Kind,
    /// Cells up to the last that is not empty, and cells in all.
    width: usize,
    padded_width: usize,
    filled: usize,
    numbers: usize,
    words: usize,
}

impl<'a> Row<'a> {
    fn new(record: &'a Record, separator: u8) -> Option<Self> {
        let cells = Cells::new(&record.bytes, separator);
        let first = Kind::of(cells.clone().next()?);
        let mut row =
            Self { record, cells, first, width: 0, padded_width: 0, filled: 0, numbers: 0, words: 0 };
        for kind in row.cells.clone().map(Kind::of) {
            row.padded_width += 1;
            row.numbers += usize::from(kind == Kind::Number);
            row.words += usize::from(kind == Kind::Word);
            if kind != Kind::Empty {
                row.filled += 1;
                row.width = row.padded_width;
            }
        }
        (row.width > 0).then_some(row)
    }

    fn shape(&self) -> (usize, usize) {
        (self.width, self.numbers)
    }

    fn is_labels(&self) -> bool {
        self.numbers == 0 && self.words > 0
    }

    fn has_prose(&self) -> bool {
        self.words > 0 || self.record.bytes.windows(3).any(|run| run.iter().all(u8::is_ascii_alphabetic))
    }

    fn ends_in_number(&self) -> bool {
        Cells::new(&self.record.bytes, SPACES).last().is_some_and(|word| is_numeric(word.text))
    }

    fn is_quoted(&self, column: usize) -> bool {
        self.cells.clone().nth(column).is_some_and(|cell| cell.quotes == Quotes::Closed)
    }

    fn has_floats(&self) -> bool {
        self.cells.clone().any(|cell| integer(cell).is_none() && is_numeric(cell.text))
    }

    /// The integer from which the cells count up by one, leaving out the first `skip`.
    fn counts_from(&self, skip: usize) -> Option<i128> {
        counts_from(self.cells.clone().take(self.width).skip(skip))
    }
}

fn integer(cell: Cell) -> Option<i128> {
    if let Ok(Number::Integer(x)) = literal::parse(cell.text) { Some(x) } else { None }
}

fn counts_from<'a>(mut cells: impl Iterator<Item = Cell<'a>>) -> Option<i128> {
    let start = integer(cells.next()?)?;
    cells.zip(start + 1..).all(|(cell, expected)| integer(cell) == Some(expected)).then_some(start)
}

/// Whether the first column numbers the rows, from 0 as pandas does or from 1 as R does.
fn rows_are_numbered(rows: &[Row]) -> bool {
    matches!(counts_from(rows.iter().filter_map(|row| row.cells.clone().next())), Some(0 | 1))
}

/// Whether the first column holds names, dates or rising integers, as an index does.
fn rows_are_labelled(rows: &[Row]) -> bool {
    let labels = || rows.iter().map(|row| row.cells.clone().next().and_then(integer));
    rows.iter().all(|row| matches!(row.first, Kind::Word | Kind::Broken))
        || (rows.len() > 1 && labels().all(|label| label.is_some()) && labels().is_sorted_by(|a, b| a < b))
}

impl<'a> Layout<'a> {
    pub(super) fn detect(sample: &'a Sample, options: &ReadOptions) -> Result<Self> {
        let rows: Vec<_> =
            sample.records.iter().filter_map(|record| Row::new(record, sample.separator)).collect();
        let no_data =
            || invalid("the file has no row of numbers; send CSV, .npy, Matrix Market or JSON with one");
        let typical = typical_row(&rows).ok_or_else(no_data)?;
        let mut start = first_data_row(&rows, typical, options.header);
        let (above, below) = rows.split_at(start);
        let mut names = names_row(above, below, typical.width, sample.separator, options)?;
        if names.is_none() && is_numeric_header(below, options.header) {
            names = Some(below.first().ok_or_else(no_data)?);
            start += 1;
        }
        let (above, data) = rows.split_at(start);
        let first = data.first().ok_or_else(no_data)?;
        // A first row that ends in empty cells is as wide as the rows below show it to be.
        let widths = data.iter().map(|row| row.width).filter(|&width| width <= first.padded_width);
        let width = widths.chain(names.map(|row| row.width)).max().unwrap_or(first.width);
        let header = names.map(|row| {
            let first_column = usize::from(row.padded_width < width);
            let unnamed =
                row.cells.clone().next().is_some_and(|cell| matches!(cell.text, b"" | b"Unnamed: 0"));
            Header {
                names: row.cells.clone(),
                first_column,
                has_index: width > 1 && (first_column == 1 || unnamed),
            }
        });
        let mut warnings = skipped_lines(above, names, options);
        if names.is_none() && options.header.is_none() && resembles_header(data) {
            warnings.push(format!(
                "line {} looks like column names, and was read as data; set `header` to true to skip it, \
                 or to false to confirm",
                first.record.line
            ));
        }
        if sample.separator == b',' && !sample.declared && options.decimal.is_none() {
            warnings.extend(commas_within_numbers(above, data, header.is_some())?);
        }
        let last_skipped = above.last().map_or(0, |row| row.record.line);
        let data = &sample.records[sample.records.partition_point(|record| record.line <= last_skipped)..];
        Ok(Self { data, width, header, warnings })
    }
}

/// A row of the shape that accounts for the most numbers.
fn typical_row<'r, 'a>(rows: &'r [Row<'a>]) -> Option<&'r Row<'a>> {
    rows.iter()
        .max_by_key(|row| row.numbers * rows.iter().filter(|other| other.shape() == row.shape()).count())
}

/// Passes over the rows that cannot be data, even with a typo in them.
fn first_data_row(rows: &[Row], typical: &Row, header: Option<bool>) -> usize {
    let (mut start, mut past_names) = (0, false);
    for (index, row) in rows.iter().enumerate() {
        let full = row.width == typical.width;
        let is_note = row.first != Kind::Number && row.has_prose();
        let gap_above = |index: usize| rows.get(index).is_some_and(|row| row.record.after_gap);
        let set_apart = gap_above(index + 1) && !gap_above(index + 2);
        // In a lone column, `about 5` right below the name is an entry.
        let is_entry = full && index > 0 && row.width == 1 && !row.record.after_gap && row.ends_in_number();
        if row.is_labels() && !is_entry && !(full && header == Some(false)) {
            past_names |= full && row.width > 1;
            start = index + 1;
        } else if past_names || row.shape() == typical.shape() || row.is_labels() {
            break;
        } else if (is_note && (!full || set_apart)) || (!full && row.width == 1 && header == Some(true)) {
            start = index + 1;
        } else if row.words == 0 && row.width > 1 {
            break;
        }
        // Any other row, such as `2024` or `Year,2024`, is a title only if labels follow it.
    }
    start
}

/// The row of column names among those `above` the data.
fn names_row<'r, 'a>(
    above: &'r [Row<'a>],
    data: &[Row],
    width: usize,
    separator: u8,
    options: &ReadOptions,
) -> Result<Option<&'r Row<'a>>> {
    let (Some(last), Some(first)) = (above.last(), data.first()) else { return Ok(None) };
    if options.header == Some(false) {
        return Ok(None);
    }
    let labels = || above.iter().filter(|row| row.is_labels());
    // Names come below a row of groups, which has holes, and above a row of units.
    let complete = labels().find(|row| row.width == width && row.filled == width);
    let holed = labels()
        .rfind(|row| row.width.min(2) == width.min(2) && (row.width..=row.padded_width).contains(&width));
    if let Some(names) = complete.or(holed) {
        return Ok(Some(names));
    }
    if !last.is_labels() {
        return Ok(None);
    }
    let one_short = last.padded_width + 1 == width;
    let named_rows = first.first == Kind::Word || (first.is_quoted(0) && !first.is_quoted(1));
    let plausible = last.width > 1 && !first.record.after_gap;
    if one_short
        && (named_rows && (plausible || last.is_quoted(0)) || plausible && options.header == Some(true))
    {
        return Ok(Some(last));
    }
    if !plausible || (separator == SPACES && !(one_short && rows_are_numbered(data))) {
        return Ok(None);
    }
    if last.width > width && last.width <= first.padded_width {
        return Ok(Some(last));
    }
    let other_cause = match (one_short, separator) {
        (true, _) => "or to true if the first column is an index",
        (false, b',') if last.width < width => "or quote the numbers if they have commas in them",
        (false, _) => "or else give each column one name",
    };
    Err(invalid_line(
        last.record.line,
        format!(
            "there are {} names, but the rows have length {width}; set `header` to false if this line is \
             a title, {other_cause}",
            last.width
        ),
    ))
}

/// Whether the first of these rows is a header although it has numbers: on the user's word, or as
/// the `,0,1,2` of pandas.
fn is_numeric_header(rows: &[Row], header: Option<bool>) -> bool {
    header.unwrap_or_else(|| match rows {
        [first, rest @ ..] if first.first == Kind::Empty && first.counts_from(1) == Some(0) => {
            rows_are_numbered(rest) || (first.width > 2 && rows_are_labelled(rest))
        }
        _ => false,
    })
}

/// Whether a first row of numbers could well be names: `0,1,2`, a run of years, or any row whose
/// spelling sets it apart from the next.
fn resembles_header(data: &[Row]) -> bool {
    let [first, rest @ ..] = data else { return false };
    let unlike_the_rest = rest.first().is_some_and(Row::has_floats);
    let quoted_alone =
        first.is_quoted(first.width - 1) && rest.first().is_some_and(|row| !row.is_quoted(first.width - 1));
    let labels = usize::from(first.first == Kind::Word);
    let is_run = first.width > labels + 1;
    match first.counts_from(labels) {
        Some(0 | 1900..2100) if is_run => true,
        Some(0) if first.width == 1 => !rest.is_empty(),
        Some(_) if is_run && unlike_the_rest => true,
        _ => (quoted_alone || rest.first().is_some_and(|row| row.words < first.words)) && !first.has_floats(),
    }
}

fn skipped_lines(above: &[Row], names: Option<&Row>, options: &ReadOptions) -> Vec<String> {
    let header_line = names.map(|row| row.record.line);
    let mut titles = above.iter().map(|row| row.record.line).filter(|&line| Some(line) != header_line);
    let mut warnings = Vec::new();
    if let Some(first) = titles.next() {
        let mut warning = format!("skipped line {first}");
        titles.for_each(|line| _ = write!(warning, ", {line}"));
        warnings.push(warning + " as a title or notes above the table");
    }
    if let Some(line) = header_line.filter(|_| options.header.is_none()) {
        warnings.push(format!("skipped line {line} as a header; set `header` to true to confirm"));
    }
    warnings
}

/// Looks for signs that the commas which separate cells are really part of the numbers.
fn commas_within_numbers(above: &[Row], data: &[Row], has_header: bool) -> Result<Option<String>> {
    let digits = |cell: Cell| cell.quotes == Quotes::None && cell.text.iter().all(u8::is_ascii_digit);
    let one_number = |row: &Row| row.padded_width <= 2 && is_numeric(&row.record.bytes);
    if let (Some(name), Some(first)) = (above.last(), data.first())
        && name.padded_width == 1
        && !first.record.after_gap
        && data.iter().all(one_number)
        && data.iter().any(|row| row.width == 2)
    {
        return Err(invalid_line(
            first.record.line,
            "this could be one column with decimal commas under its name, or two columns under a title; \
             set `decimal` to `comma` or `point`",
        ));
    }
    let zero_padded = |cell: Cell| digits(cell) && matches!(cell.text, [b'0', _, ..]);
    let grouped = |row: &Row| {
        let is_group = |cell: Cell| matches!(cell.text, [_, _, _] | [_, _, _, b'.', ..]);
        row.cells.clone().nth(1).is_some_and(is_group) && is_numeric(&row.record.bytes)
    };
    let suspect = data.iter().any(|row| row.cells.clone().skip(1).any(zero_padded))
        || (data.len() > 1 && data.iter().all(grouped));
    // A name for each cell shows that the commas separate.
    Ok((suspect && !has_header).then(|| {
        "every comma was read as a separator, but some could mark decimals or thousands; \
         set `decimal` to `point` to confirm, or else take the marks out or set it to `comma`"
            .into()
    }))
}
