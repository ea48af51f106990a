//! Tells titles, the header and an index column from the data. Whatever is skipped is warned of.

use std::collections::HashSet;
use std::fmt::Write;

use super::cells::{Cell, Cells, SPACES};
use super::comments::{self, CommentedNames};
use super::doubts;
use super::notation::is_numeric;
use super::records::Record;
use super::row::{
    Kind, Row, columns_are_numbered, from_first_label, integer, rows_are_labelled, rows_are_named,
    rows_are_numbered, rows_start_quoted,
};
use super::sample::Sample;
use crate::format::error::{ReadError, Result, invalid, invalid_line};
use crate::format::options::ReadOptions;

const MOST_INDEX_LEVELS: usize = 16;

pub(super) struct Layout<'a> {
    /// The sample's records below the titles and the header.
    pub data: &'a [Record],
    /// Cells in a row, those of the index column included.
    pub width: usize,
    pub header: Option<Header<'a>>,
    /// How many columns at the left label the rows.
    pub index_columns: usize,
    /// Whether any row of data has a word in its first cell.
    pub starts_with_words: bool,
    pub warnings: Vec<String>,
}

pub(super) struct Header<'a> {
    pub names: Cells<'a>,
    /// The column of the first name, which is 1 where the index column has no cell in the header.
    pub first_column: usize,
    pub line: usize,
}

impl<'a> Layout<'a> {
    pub(super) fn detect(sample: &'a Sample, options: &ReadOptions) -> Result<Self> {
        let lists = sample.has_lists();
        let rows: Vec<_> =
            sample.records.iter().filter_map(|record| Row::new(record, sample.separator, lists)).collect();
        let Parts { above, names, commented, data } = Parts::find(&rows, sample, options)?;
        let width = table_width(names, data);
        let header = match (names, &commented) {
            (Some(row), _) => Some(Header {
                names: row.cells.clone(),
                first_column: usize::from(row.padded_width < width),
                line: row.record.line,
            }),
            (None, Some(comment)) if comment.is_asked_for(options) => {
                Some(Header { names: comment.names.clone(), first_column: 0, line: comment.line })
            }
            (None, _) => None,
        };
        let index_columns = index_columns(names, data, width);

        let mut warnings = skipped_lines(above, names, options);
        warnings.extend(match (names, &commented) {
            (Some(row), _) if !row.is_labels() && options.header == Some(true) => {
                doubts::data_taken_as_names(row, data)
            }
            (None, Some(comment)) if options.header == Some(true) => comment.doubt(data),
            (None, _) if options.header.is_none() => doubts::names_read_as_data(data),
            _ => None,
        });
        if let Some(row) = names.filter(|&row| above.last().is_some_and(|last| std::ptr::eq(last, row))) {
            warnings.extend(doubts::second_header(row, data));
        }
        if sample.separator == b',' && !sample.declared && options.decimal.is_none() {
            warnings.extend(doubts::commas_within_numbers(above, data, header.is_some())?);
        }
        if options.columns.is_none() {
            // On the user's word, no line above is a header.
            let above = if options.header == Some(false) { &[] } else { above };
            warnings.extend(match index_columns {
                0 => commented
                    .and_then(|comment| comment.unnamed_column())
                    .or_else(|| doubts::labels_read_as_data(above, names, data)),
                count => Some(skipped_index(count)),
            });
            warnings.extend(header.as_ref().and_then(|header| doubts::second_index(header, index_columns)));
        }

        let starts_with_words = data.iter().any(|row| row.first == Kind::Word);
        let last_skipped = above.last().map_or(0, |row| row.record.line);
        let data = &sample.records[sample.records.partition_point(|record| record.line <= last_skipped)..];
        Ok(Self { data, width, header, index_columns, starts_with_words, warnings })
    }
}

/// The sample's rows, by what they are.
struct Parts<'r, 'a> {
    /// Titles, the header and notes.
    above: &'r [Row<'a>],
    names: Option<&'r Row<'a>>,
    /// A comment that could be the header, where no row is.
    commented: Option<CommentedNames<'a>>,
    /// Never empty.
    data: &'r [Row<'a>],
}

impl<'r, 'a> Parts<'r, 'a> {
    fn find(rows: &'r [Row<'a>], sample: &'a Sample, options: &ReadOptions) -> Result<Self> {
        let typical = typical_row(rows).ok_or_else(|| no_data(sample))?;
        let mut start = first_data_row(rows, typical, options.header);
        let (above, below) = rows.split_at(start);
        let first = below.first().ok_or_else(|| no_data(sample))?;
        let mut names = names_row(above, below, typical.width, sample.separator, options)?;
        let mut commented = None;
        if names.is_none() && options.header != Some(false) {
            commented = comments::names(sample, below, table_width(None, below), options);
            let on_users_word = options.header == Some(true)
                && commented.as_ref().is_none_or(|comment| comment.gives_way(below));
            let is_numbered = columns_are_numbered(below)
                && commented.as_ref().is_none_or(|comment| !comment.is_asked_for(options));
            if on_users_word || is_numbered || is_numeric_header(below) {
                names = Some(first);
                commented = None;
                start += 1;
            }
        }
        start += names.map_or(0, |names| lower_levels(names, &rows[start..]));
        let (above, data) = rows.split_at(start);
        if data.is_empty() { Err(no_data(sample)) } else { Ok(Self { above, names, commented, data }) }
    }
}

fn no_data(sample: &Sample) -> ReadError {
    invalid(if sample.comments.is_empty() {
        "the file has no row of numbers; send CSV, .npy, Matrix Market or JSON with one"
    } else {
        "the file has no row of numbers, and lines that start with `#` are comments; \
         put quotes round any label that starts so"
    })
}

/// A first row that ends in empty cells is as wide as the rows below show it to be.
fn table_width(names: Option<&Row>, data: &[Row]) -> usize {
    let widths = data.iter().map(|row| row.width).filter(|&width| width <= data[0].padded_width);
    widths.chain(names.map(|row| row.width)).fold(data[0].width, usize::max)
}

/// The columns at the left that have no name or, with no header, R's row names.
fn index_columns(names: Option<&Row>, data: &[Row], width: usize) -> usize {
    let Some(names) = names else {
        return usize::from(rows_start_quoted(data) && (rows_are_numbered(data) || rows_are_named(data)));
    };
    if names.padded_width < width {
        return 1;
    }
    // Each level of a pandas index has a column. One of numbers is needed only where the first repeats.
    let cells = |column| data.iter().filter_map(move |row| row.cells.clone().nth(column));
    let first_repeats = cells(0).map(|cell| cell.text).collect::<HashSet<_>>().len() < data.len();
    let is_level = |column| {
        cells(column).all(|cell| !is_numeric(cell.text) || (first_repeats && integer(cell).is_some()))
    };
    let is_index = |(name, column): &(Cell, usize)| {
        name.text.starts_with(b"Unnamed: 0") || (name.text.is_empty() && (*column == 0 || is_level(*column)))
    };
    names.cells.clone().take(MOST_INDEX_LEVELS.min(width - 1)).zip(0..).take_while(is_index).count()
}

fn skipped_index(columns: usize) -> String {
    let skipped = if columns == 1 { "column 1".into() } else { format!("columns 1 to {columns}") };
    format!(
        "skipped {skipped} as an index or row names, with no name above; set `columns` to `1-` to keep all"
    )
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
    let beside_index = labels().rfind(|row| row.width == width);
    let holed = labels()
        .rfind(|row| row.width.min(2) == width.min(2) && (row.width..=row.padded_width).contains(&width));
    // Below the names, pandas gives the levels of an index a row of their own.
    let names_the_index = |row: &&Row| {
        beside_index.is_some_and(|names| names.cells.clone().take(row.width).all(|cell| cell.text.is_empty()))
    };
    if let Some(names) = complete.or(holed.filter(|row| !names_the_index(row))).or(beside_index) {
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
        (true, _) => "or to true if the first column is an index or row names",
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

/// Whether the first of these rows is a header although it has numbers, since it leaves out the name
/// of a column that labels the rows, as pandas and R do.
fn is_numeric_header(rows: &[Row]) -> bool {
    let [first, rest @ ..] = rows else { return false };
    let labelled = from_first_label(rest);
    let Some(next) = labelled.first() else { return false };
    if first.first != Kind::Empty {
        let is_quoted = first.is_quoted(0) && first.is_quoted(first.width - 1);
        return is_quoted && first.width + 1 == next.width && rows_start_quoted(labelled);
    }
    if first.counts_from(1) == Some(0) {
        return rows_are_numbered(labelled) || (first.width > 2 && rows_are_labelled(labelled));
    }
    let has_names = labelled.iter().all(|row| row.first == Kind::Word) || rows_start_quoted(labelled);
    has_names || (labelled.len() > 1 && (rows_are_named(labelled) || rows_are_numbered(labelled)))
}

/// How many of the rows below the names are further levels of the header, which have no label in
/// the index column. A row of data may lack its label too, so there must be more evidence.
fn lower_levels(names: &Row, rows: &[Row]) -> usize {
    let labelled = from_first_label(rows);
    let counts_from_zero =
        labelled.first().is_some_and(|row| row.integer(0) == Some(0)) && rows_are_numbered(labelled);
    let all_labelled = !labelled.is_empty() && labelled.iter().all(|row| row.first != Kind::Empty);
    let has_levels = counts_from_zero || (all_labelled && names.has_groups());
    if names.first == Kind::Empty && has_levels { rows.len() - labelled.len() } else { 0 }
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
