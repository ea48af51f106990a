//! What a row of the sample consists of, as evidence of the table's layout.

use super::cells::{Cell, Cells, Quotes, SPACES};
use super::notation::{is_missing, is_numeric};
use super::records::Record;
use crate::format::EMBEDDING_LEN;
use crate::format::list::List;
use crate::format::literal::{self, Number};

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Kind {
    Empty,
    Number,
    /// A missing value or a mistyped number: no number, and no evidence of a header either.
    Broken,
    Word,
}

impl Kind {
    /// With `lists`, a list of numbers counts as one.
    fn of(cell: Cell, lists: bool) -> Self {
        let is_garbled =
            |text: &str| text.contains(char::is_numeric) && !text.starts_with(char::is_alphabetic);
        match cell.text {
            [] => Self::Empty,
            text if is_numeric(text) || (lists && List::detect(text).is_some()) => Self::Number,
            text if is_missing(text) => Self::Broken,
            _ if is_garbled(&String::from_utf8_lossy(cell.start())) => Self::Broken,
            _ => Self::Word,
        }
    }
}

/// What a record that is not blank consists of.
pub(super) struct Row<'a> {
    pub record: &'a Record,
    pub cells: Cells<'a>,
    pub first: Kind,
    /// Cells up to the last that is not empty, and cells in all.
    pub width: usize,
    pub padded_width: usize,
    pub filled: usize,
    pub numbers: usize,
    pub words: usize,
}

impl<'a> Row<'a> {
    pub(super) fn new(record: &'a Record, separator: u8, lists: bool) -> Option<Self> {
        let cells = Cells::new(&record.bytes, separator);
        let first = Kind::of(cells.clone().next()?, lists);
        let mut row =
            Self { record, cells, first, width: 0, padded_width: 0, filled: 0, numbers: 0, words: 0 };
        for kind in row.cells.clone().map(|cell| Kind::of(cell, lists)) {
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

    pub(super) fn shape(&self) -> (usize, usize) {
        (self.width, self.numbers)
    }

    pub(super) fn is_labels(&self) -> bool {
        self.numbers == 0 && self.words > 0
    }

    pub(super) fn has_prose(&self) -> bool {
        self.words > 0 || self.record.bytes.windows(3).any(|run| run.iter().all(u8::is_ascii_alphabetic))
    }

    pub(super) fn ends_in_number(&self) -> bool {
        Cells::new(&self.record.bytes, SPACES).last().is_some_and(|word| is_numeric(word.text))
    }

    pub(super) fn is_quoted(&self, column: usize) -> bool {
        self.cells.clone().nth(column).is_some_and(|cell| cell.quotes == Quotes::Closed)
    }

    /// Whether it has measurements: floats, or lists beside its label.
    pub(super) fn has_floats(&self) -> bool {
        let is_float = |cell: Cell| integer(cell).is_none() && is_numeric(cell.text);
        self.cells.clone().any(is_float)
            || self.cells.clone().skip(1).any(|cell| List::detect(cell.text).is_some())
    }

    pub(super) fn integer(&self, column: usize) -> Option<i128> {
        self.cells.clone().nth(column).and_then(integer)
    }

    /// Whether its names span several columns, by repeating or by leaving holes, as the upper of two
    /// header rows does.
    pub(super) fn has_groups(&self) -> bool {
        let names = self.cells.clone().take(self.width).skip_while(|cell| cell.text.is_empty());
        names.clone().zip(names.skip(1)).any(|(left, right)| right.text.is_empty() || left.text == right.text)
    }

    /// The integer from which the cells count up by one, leaving out the first `skip`.
    pub(super) fn counts_from(&self, skip: usize) -> Option<i128> {
        counts_from(self.cells.clone().take(self.width).skip(skip))
    }
}

pub(super) fn integer(cell: Cell) -> Option<i128> {
    if let Ok(Number::Integer(x)) = literal::parse(cell.text) { Some(x) } else { None }
}

fn counts_from<'a>(mut cells: impl Iterator<Item = Cell<'a>>) -> Option<i128> {
    let start = integer(cells.next()?)?;
    cells.zip(start + 1..).all(|(cell, expected)| integer(cell) == Some(expected)).then_some(start)
}

/// Whether the first row is the `0,1,2,…` with which pandas names the columns of an array, perhaps
/// beside other names. It could be data too, unless it is long and lies above floats.
pub(super) fn columns_are_numbered(rows: &[Row]) -> bool {
    let [first, rest @ ..] = rows else { return false };
    let numbers = first.cells.clone().filter(|cell| is_numeric(cell.text));
    let has_floats_below = |row: &Row| {
        let mut pairs =
            first.cells.clone().zip(row.cells.clone().skip(row.width.saturating_sub(first.width)));
        pairs.any(|(name, cell)| is_numeric(name.text) && is_numeric(cell.text) && integer(cell).is_none())
    };
    first.numbers >= EMBEDDING_LEN && counts_from(numbers) == Some(0) && rest.iter().any(has_floats_below)
}

/// Whether the first column numbers the rows, from 0 as pandas does or from 1 as R does.
pub(super) fn rows_are_numbered(rows: &[Row]) -> bool {
    matches!(counts_from(rows.iter().filter_map(|row| row.cells.clone().next())), Some(0 | 1))
}

/// Whether the first column holds names, dates or rising integers, as an index does.
pub(super) fn rows_are_labelled(rows: &[Row]) -> bool {
    let labels = || rows.iter().map(|row| row.integer(0));
    rows_are_named(rows)
        || (rows.len() > 1 && labels().all(|label| label.is_some()) && labels().is_sorted_by(|a, b| a < b))
}

/// Whether the first column holds names or dates.
pub(super) fn rows_are_named(rows: &[Row]) -> bool {
    !rows.is_empty() && rows.iter().all(|row| matches!(row.first, Kind::Word | Kind::Broken))
}

/// Whether the first column is in quotes that its neighbour lacks, as R writes row names. A number
/// with a comma in it needs its quotes, so they say nothing.
pub(super) fn rows_start_quoted(rows: &[Row]) -> bool {
    let is_name = |row: &Row| row.first != Kind::Number || row.integer(0).is_some();
    !rows.is_empty()
        && rows.iter().all(|row| row.width > 1 && row.is_quoted(0) && !row.is_quoted(1) && is_name(row))
}

/// Whether the first column holds distinct integers from 0 up, as the row names of a subset do in R.
pub(super) fn rows_have_distinct_numbers(rows: &[Row]) -> bool {
    let mut labels: Vec<_> =
        rows.iter().filter_map(|row| row.integer(0)).filter(|&label| label >= 0).collect();
    labels.sort_unstable();
    labels.dedup();
    labels.len() == rows.len()
}

/// The rows from the first that has something in its first cell and more beside it. Above it, pandas
/// puts the lower levels of a header, and the index's name.
pub(super) fn from_first_label<'r, 'a>(rows: &'r [Row<'a>]) -> &'r [Row<'a>] {
    let is_above = |row: &&Row| row.first == Kind::Empty || row.is_labels();
    &rows[rows.iter().take_while(is_above).count()..]
}
