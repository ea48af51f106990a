//! The rows of a table, once its layout is known.

use super::cells::{Cell, Cells, Quotes, trim};
use super::impostors;
use super::layout::{Header, Layout};
use super::notation::{Notation, is_missing, is_numeric};
use super::row::integer;
use crate::format::budget::Budget;
use crate::format::error::{Place, ReadError, Result, invalid_line, quote_name};
use crate::format::list::List;
use crate::format::numbers::Numbers;
use crate::format::options::ReadOptions;
use crate::format::selection::{ListColumn, Selection};
use crate::format::text::Line;
use crate::format::{EMBEDDING_LEN, Parsed, literal, words};
use crate::math::matrix::Matrix;

/// The rows of data so far.
pub(super) struct Body<'a, 'b> {
    separator: u8,
    width: usize,
    header: Option<&'a Header<'a>>,
    /// Whether the first column holds words, and is not read.
    is_labelled: bool,
    selection: &'a Selection,
    /// Whether the user made the selection.
    is_chosen: bool,
    /// The columns in which the first row has a list.
    lists: Vec<ListColumn>,
    notation: Notation,
    numbers: Numbers<'a, 'b>,
    budget: &'a Budget<'b>,
    rows: usize,
    /// The first blank line that could be a row of missing values.
    hole: Option<usize>,
    doubts: Doubts,
}

/// The first line of each kind that could be meant in another way.
#[derive(Default)]
struct Doubts {
    /// It is blank and could be a row of missing values, and data has followed it.
    hole: Option<usize>,
    /// Its label, in a column that is not read, calls it a total.
    total: Option<usize>,
    /// It was skipped as a comment, and could be a row whose label starts with `#`.
    hidden_row: Option<usize>,
    /// It was read as such a row, and could be a comment.
    hashed_row: Option<usize>,
    /// It has a quote that was taken for a part of a label.
    lone_quote: Option<usize>,
    /// It could be a row by itself, but a quote joined it to the next.
    joined_row: Option<usize>,
}

impl<'a, 'b> Body<'a, 'b> {
    pub(super) fn new(
        layout: &'a Layout<'a>,
        separator: u8,
        selection: &'a Selection,
        options: &ReadOptions,
        budget: &'a Budget<'b>,
    ) -> Self {
        Self {
            separator,
            width: layout.width,
            header: layout.header.as_ref(),
            is_labelled: layout.starts_with_words && !selection.contains(0),
            selection,
            is_chosen: options.columns.is_some(),
            lists: Vec::new(),
            notation: Notation::new(options.decimal),
            numbers: Numbers::new(options.integers, budget),
            budget,
            rows: 0,
            hole: None,
            doubts: Doubts::default(),
        }
    }

    pub(super) fn blank(&mut self, line: usize, has_separators: bool) {
        if has_separators || (self.width == 1 && (self.rows > 0 || self.header.is_some())) {
            self.hole.get_or_insert(line);
        }
    }

    /// Takes a line that starts with `#`.
    pub(super) fn comment(&mut self, line: Line) -> Result<()> {
        let is_header = self.header.is_some_and(|header| header.line == line.number);
        if is_header || !self.could_be_row(line.bytes) {
            return Ok(());
        }
        if self.is_word_and_vector(line) {
            self.doubts.hashed_row.get_or_insert(line.number);
            return self.row(line);
        }
        self.doubts.hidden_row.get_or_insert(line.number);
        Ok(())
    }

    /// Whether a comment has a label, and then an entry for each column that is read.
    fn could_be_row(&self, comment: &[u8]) -> bool {
        let mut cells = Cells::new(comment, self.separator);
        let Some(label) = cells.find(|cell| !cell.text.is_empty()) else { return false };
        let label = label.text.strip_prefix(b"#").unwrap_or(label.text);
        // In a column of numbers only `#7` passes for a label: `# 7` is an entry that was struck out.
        let is_label =
            !self.selection.contains(0) || (!label.is_empty() && label.iter().all(u8::is_ascii_digit));
        let has_numbers = |text| is_numeric(text) || List::detect(text).is_some();
        let mut entries = self.chosen_cells(comment).map(|cell| cell.text);
        is_label
            && !is_total(trim(label))
            && cells.clone().count() >= self.width - 1
            && cells.skip(self.width - 1).all(|cell| cell.text.is_empty())
            && entries.clone().any(has_numbers)
            && entries.all(|text| text.is_empty() || has_numbers(text) || is_missing(text))
    }

    /// Whether a comment that could be a row is one. Vocabularies have `#tag` and `##ing`, and in
    /// other tables people strike out rows.
    fn is_word_and_vector(&self, line: Line) -> bool {
        let label = Cells::new(line.bytes, self.separator).next();
        let is_word =
            label.is_some_and(|label| label.text.starts_with(b"#") && !label.text.starts_with(b"# "));
        let is_embedding = || self.is_embedding(line.bytes);
        self.is_labelled
            && is_word
            && match self.header {
                Some(header) => header.line < line.number && is_embedding(),
                None => self.rows > 0 || is_embedding(),
            }
    }

    /// Whether what would be read of a record is a list, or many numbers that are not all integers.
    fn is_embedding(&self, record: &[u8]) -> bool {
        let mut numbers = self.chosen_cells(record).filter(|cell| is_numeric(cell.text));
        self.chosen_cells(record).any(|cell| List::detect(cell.text).is_some())
            || (numbers.clone().count() >= EMBEDDING_LEN && numbers.any(|cell| integer(cell).is_none()))
    }

    /// The cells after the first that are in the selection.
    fn chosen_cells<'r>(&self, record: &'r [u8]) -> impl Iterator<Item = Cell<'r>> + Clone {
        let cells = Cells::new(record, self.separator).skip_while(|cell| cell.text.is_empty());
        cells.zip(0..self.width).skip(1).filter(|(_, at)| self.selection.contains(*at)).map(|(cell, _)| cell)
    }

    pub(super) fn row(&mut self, line: Line) -> Result<()> {
        let mut cells = Cells::new(line.bytes, self.separator);
        // In a lone column, `""` is how a missing value is told from a blank line.
        let is_blank = |cell: Cell| cell.text.is_empty() && (cell.quotes == Quotes::None || self.width > 1);
        if cells.clone().all(is_blank) {
            self.blank(line.number, line.bytes.contains(&b'\t') || !trim(line.bytes).is_empty());
            return Ok(());
        }
        self.rows += 1;
        self.doubts.hole = self.hole;
        let mut ranges = &self.selection.in_file_order[..];
        let (mut lists_read, mut has_quoted_label) = (0, false);
        for column in 0..self.width {
            let Some(cell) = cells.next() else { return Err(self.ragged(line)) };
            let place = Place { row: self.rows, column: column + 1, line: Some(line.number) };
            if cell.quotes == Quotes::Stray {
                return Err(place.refuse("a quote does not enclose the whole cell; correct it"));
            }
            let Some(range) = ranges.first().filter(|range| column >= range.start) else {
                self.unread_cell(cell, column, line);
                has_quoted_label |= cell.quotes == Quotes::Closed;
                continue;
            };
            if let Some(list) = self.lists.get(lists_read).filter(|list| list.column == column) {
                List::new(cell.text).read_as_long_as(list.len, &mut self.numbers, place)?;
                lists_read += 1;
            } else if let Some(number) = self.notation.read(cell.text, place)? {
                self.numbers.push_spelt(number, cell.text, place)?;
            } else {
                self.first_list(cell, line, place)?;
                lists_read += 1;
            }
            if column + 1 == range.end {
                ranges = &ranges[1..];
            }
        }
        if has_quoted_label && self.starts_with_whole_row(line.bytes) {
            self.doubts.joined_row.get_or_insert(line.number);
        }
        if cells.all(|cell| cell.text.is_empty()) { Ok(()) } else { Err(self.ragged(line)) }
    }

    fn unread_cell(&mut self, cell: Cell, column: usize, line: Line) {
        if column == 0 && is_total(cell.text) {
            self.doubts.total.get_or_insert(line.number);
        }
        if cell.quotes == Quotes::None && cell.text.starts_with(b"\"") {
            self.doubts.lone_quote.get_or_insert(line.number);
        }
    }

    /// Whether a record spans lines, and its first is as wide as the table and ends in a number.
    fn starts_with_whole_row(&self, record: &[u8]) -> bool {
        memchr::memchr2(b'\n', b'\r', record).is_some_and(|end| {
            let mut last = Cells::new(&record[..end], self.separator).skip(self.width - 1);
            last.next().is_some_and(|cell| is_numeric(cell.text)) && last.next().is_none()
        })
    }

    /// Reads a cell that is no number, which only a list in the first row may be.
    #[cold]
    fn first_list(&mut self, cell: Cell, line: Line, place: Place) -> Result<()> {
        let Some(list) = List::detect(cell.text).filter(|_| self.rows == 1) else {
            return Err(self.no_number(cell, line, place));
        };
        if !self.is_chosen && self.selection.len() > 1 {
            return Err(place.refuse(format!(
                "the cell holds a vector, and has other columns beside it; set `columns` to `{}` to read \
                 the vectors alone, or list all that are to be read",
                place.column
            )));
        }
        let len = list.read(&mut self.numbers, place)?;
        // Room for the list of them to double, and for `Selection::spread`.
        self.budget.charge(4, size_of::<ListColumn>())?;
        self.lists.push(ListColumn { column: place.column - 1, len });
        Ok(())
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
        let name = self.header.and_then(|header| {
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
            [b'[', ..] if !cell.text.ends_with(b"]") && line.bytes.contains(&b']') => {
                return place.refuse("the separator cuts up this list; put double quotes round each list");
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

    pub(super) fn finish(self, mut warnings: Vec<String>) -> Result<Parsed> {
        warnings.extend(self.notation.finish(self.separator, self.width)?);
        let selection = self.selection.spread(&self.lists);
        warnings.extend(self.doubts.warnings());
        let mut entries = self.numbers.finish(&mut warnings)?;
        selection.reorder(&mut entries, self.budget)?;
        Ok(Parsed {
            matrix: Matrix::from_entries(self.rows, selection.len(), entries),
            vector: false,
            warnings,
        })
    }
}

impl Doubts {
    fn warnings(self) -> impl Iterator<Item = String> {
        let warnings = [
            self.hole.map(|line| {
                format!("skipped blank rows, first at line {line}; fill them in if they are missing values")
            }),
            self.total.map(|line| {
                format!(
                    "line {line} looks like a row of totals, and was read as data; put `#` before it to skip it"
                )
            }),
            self.hidden_row.map(words::skipped_as_comment),
            self.hashed_row.map(words::read_despite_hash),
            self.lone_quote.map(|line| {
                format!(
                    "line {line} has a quote that does not close on it, and was read as a row by itself; \
                     to be sure, put quotes round the whole label and double those within it"
                )
            }),
            self.joined_row.map(|line| {
                format!(
                    "line {line} could be a row by itself, but a quote joined it to the next; if the quote \
                     is a part of a label, put quotes round the whole label and double those within it"
                )
            }),
        ];
        warnings.into_iter().flatten()
    }
}

fn is_total(label: &[u8]) -> bool {
    ["total", "totals", "grand total", "sum"].iter().any(|word| label.eq_ignore_ascii_case(word.as_bytes()))
}
