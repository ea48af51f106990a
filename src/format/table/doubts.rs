//! Warnings of what was read as data, but might be labels or be meant in another way.

use std::collections::HashSet;

use super::cells::{Cell, Cells, Quotes};
use super::layout::Header;
use super::notation::is_numeric;
use super::records::Record;
use super::row::{Kind, Row, integer, rows_are_numbered, rows_have_distinct_numbers, rows_start_quoted};
use crate::format::error::{Result, invalid_line};
use crate::format::selection::Selection;
use crate::format::{EMBEDDING_LEN, literal};

/// Whether a first row with numbers in it is clearly unlike the row below: it has years, quotes or
/// words where that has none.
pub(super) fn stands_apart(data: &[Row]) -> bool {
    let [first, next, ..] = data else { return false };
    let last = first.width - 1;
    let quoted_alone = first.is_quoted(last) && !next.is_quoted(last);
    let has_years = years(first) > 0 && years(first) == first.numbers && years(next) == 0;
    has_years || ((quoted_alone || next.words < first.words) && !first.has_floats())
}

fn years(row: &Row) -> usize {
    row.cells.clone().filter_map(integer).filter(|x| (1800..=2200).contains(x)).count()
}

/// Whether a first row with numbers in it could well be names.
pub(super) fn resembles_header(data: &[Row]) -> bool {
    let [first, rest @ ..] = data else { return false };
    let labels = usize::from(first.first != Kind::Number);
    let is_run = first.width > labels + 1;
    let counts = match first.counts_from(labels) {
        Some(0 | 1000..) if is_run => true,
        Some(0) => first.width == 1 && !rest.is_empty(),
        Some(_) => is_run && rest.first().is_some_and(Row::has_floats),
        None => false,
    };
    // Few tables label their rows and not their columns, and any numbers may be names.
    let has_corner = matches!(first.first, Kind::Word | Kind::Empty) && !rest.is_empty();
    counts || has_corner || stands_apart(data) || is_scale(data)
}

/// Whether the first row is rising integers above measurements, or alone goes up in equal steps.
fn is_scale(data: &[Row]) -> bool {
    let [first, rest @ ..] = data else { return false };
    let integers = |row: &Row| row.cells.clone().filter_map(integer).count();
    let is_even = |row: &Row| {
        let step = row.integer(1).zip(row.integer(0)).map(|(second, first)| second - first);
        steps(row).all(|each| each.is_some_and(|each| each != 0) && each == step)
    };
    let rises = first.width > 1 && steps(first).all(|step| step.is_some_and(|step| step > 0));
    (rises && rest.first().is_some_and(|row| integers(row) == 0))
        || (first.width > 3 && rest.len() > 1 && is_even(first) && !rest.iter().any(is_even))
}

/// The difference between each two neighbours that are integers.
fn steps(row: &Row) -> impl Iterator<Item = Option<i128>> {
    let cells = row.cells.clone().take(row.width).map(integer);
    cells.clone().zip(cells.skip(1)).map(|(left, right)| Some(right? - left?))
}

pub(super) fn names_read_as_data(data: &[Row]) -> Option<String> {
    resembles_header(data).then(|| {
        format!(
            "line {} looks like column names, and was read as data; set `header` to true to skip it, \
             or to false to confirm",
            data[0].record.line
        )
    })
}

/// For a first row that is skipped only because `header` is true.
pub(super) fn data_taken_as_names(names: &Row, data: &[Row]) -> Option<String> {
    let is_evident = names.first == Kind::Empty
        || data.first().is_some_and(|row| row.words < names.words)
        || (names.width >= EMBEDDING_LEN
            && names.counts_from(0) == Some(0)
            && data.iter().any(Row::has_floats));
    (!is_evident).then(|| {
        format!(
            "line {} is a row of numbers, and was skipped as column names; set `header` to false if it is data",
            names.record.line
        )
    })
}

/// For the row right below the names.
pub(super) fn second_header(names: &Row, data: &[Row]) -> Option<String> {
    let [first, rest @ ..] = data else { return None };
    let label_differs =
        matches!(first.first, Kind::Word | Kind::Empty) && rest.iter().all(|row| row.first != first.first);
    let is_lower_level = names.has_groups() && first.words <= usize::from(first.first == Kind::Word);
    (!rest.is_empty() && (label_differs || is_lower_level || stands_apart(data))).then(|| {
        format!(
            "line {} could be a second row of column names, and was read as data; delete it if so",
            first.record.line
        )
    })
}

/// For a first column that is read although nobody chose it. `above` are the rows that were skipped.
pub(super) fn labels_read_as_data(above: &[Row], names: Option<&Row>, data: &[Row]) -> Option<String> {
    const INDEX_NAMES: [&str; 8] = ["id", "idx", "index", "row", "rowname", "no", "no.", "...1"];
    let first = data.first().filter(|row| row.width > 1)?;
    let is_numbered = rows_are_numbered(data);
    let sign = match names {
        _ if rows_start_quoted(data) => "it alone is in quotes",
        Some(names) => {
            let name = names.cells.clone().next()?.text;
            let is_index = INDEX_NAMES.iter().any(|index| name.eq_ignore_ascii_case(index.as_bytes()));
            let has_levels = above.iter().filter(|row| row.width == names.width).count() > 1;
            (is_numbered && data.len() > 1 && (is_index || has_levels)).then_some("it counts the rows")?
        }
        None if above.last().is_some_and(|title| lacks_one_name(title, data)) => {
            "the line above has one name too few"
        }
        None => {
            let beside_floats = data.len() > 1 && first.cells.clone().filter_map(integer).eq([0]);
            (is_numbered && (data.len() > 2 || beside_floats)).then_some("it counts the rows")?
        }
    };
    Some(labels_warning(sign))
}

/// For a column with no name that follows those which were skipped as an index.
pub(super) fn second_index(header: &Header, index_columns: usize) -> Option<String> {
    let name = header.names.clone().nth(index_columns.checked_sub(header.first_column)?)?;
    (index_columns > 0 && name.text.is_empty()).then(|| {
        let column = index_columns + 1;
        format!(
            "column {column} has no name either, and was read as data; set `columns` to `{}-` if it is a \
             part of the index, or to `{column}-` to confirm",
            column + 1
        )
    })
}

pub(super) fn labels_warning(sign: &str) -> String {
    format!(
        "column 1 could be row names or an index, since {sign}, and was read as data; \
         set `columns` to `2-` to skip it, or to `1-` to confirm"
    )
}

/// Whether a title could be the header that R writes above row names.
fn lacks_one_name(title: &Row, data: &[Row]) -> bool {
    let is_phrase =
        title.padded_width == 1 && !title.is_quoted(0) && title.record.bytes.trim_ascii().contains(&b' ');
    title.padded_width + 1 == data[0].width
        && !is_phrase
        && !data[0].record.after_gap
        && rows_have_distinct_numbers(data)
}

/// Looks for signs that the commas which separate cells are really part of the numbers.
pub(super) fn commas_within_numbers(above: &[Row], data: &[Row], has_header: bool) -> Result<Option<String>> {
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

/// Looks for an id and a vector with another separator between them, as in `cat 0.5,1.5,2.5`, whose
/// first entry would be skipped as a part of the label. Labels such as `dose 0.5` and `dose 1.5`
/// need their numbers to differ, and ids do not.
pub(super) fn entry_in_label(
    data: &[Record],
    separator: u8,
    selection: &Selection,
) -> Result<Option<String>> {
    let Some(column) = selection.in_file_order[0].start.checked_sub(1) else { return Ok(None) };
    let labels = data.iter().filter_map(|record| Cells::new(&record.bytes, separator).nth(column));
    let parts: Option<Vec<_>> = labels.filter(|label| !label.text.is_empty()).map(id_and_number).collect();
    let Some(parts) = parts.filter(|parts| parts.iter().any(|part| part.is_like_entry)) else {
        return Ok(None);
    };
    let cause = format!(
        "each label in column {} ends in a number, which could be the row's first entry behind another \
         separator; use one separator throughout, or put quotes round the labels",
        column + 1
    );
    if parts.len() > 1 && parts.iter().map(|part| part.id).collect::<HashSet<_>>().len() == parts.len() {
        return Err(invalid_line(data[0].line, cause));
    }
    Ok(Some(cause))
}

struct IdAndNumber<'a> {
    id: &'a [u8],
    /// Whether the number is a float, or follows what no name has before one.
    is_like_entry: bool,
}

fn id_and_number(label: Cell<'_>) -> Option<IdAndNumber<'_>> {
    let at = label.text.iter().rposition(|byte| b",;|\t :".contains(byte))?;
    let (id, mark, number) = (&label.text[..at], label.text[at], &label.text[at + 1..]);
    let is_time = mark == b':' && matches!(number, [b'0'..=b'5', b'0'..=b'9', ..]);
    let is_like_entry = literal::is_float(number) || !b" :".contains(&mark);
    (label.quotes == Quotes::None && !is_time && !is_numeric(label.text) && literal::is_number(number))
        .then_some(IdAndNumber { id, is_like_entry })
}
