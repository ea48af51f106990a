//! The text that Octave's `save` writes: for each variable, `# key: value` lines and then its numbers.

use super::array::wrong_rank;
use super::blocks::Blocks;
use super::budget::Budget;
use super::error::{Place, ReadError, Result, invalid, invalid_line, quote_name};
use super::literal::{self, Number, parse_count};
use super::market::words;
use super::numbers::Numbers;
use super::options::{Columns, Decimal, ReadOptions};
use super::picker::{Outline, Picker};
use super::text::{Line, Text};
use super::{Parsed, table};
use crate::math::matrix::{Entries, Matrix};

const NAME: &[u8] = b"# name: ";
const TYPE: &[u8] = b"# type: ";
const RANGE_LEGEND: &[u8] = b"# base, limit, increment";

/// Whether the comments that open the text are Octave's.
pub(super) fn opens(text: &mut Text) -> Result<bool> {
    let lines = text.look_ahead(2 << 10)?.split(|byte| b"\r\n".contains(byte));
    let comments: Vec<_> =
        lines.filter(|line| !line.is_empty()).take_while(|line| line.starts_with(b"#")).collect();
    Ok(first_variable(&comments).is_some())
}

/// Where among these comments Octave names a variable. Someone's notes on a table may have a name
/// and a type too, so there must be more evidence.
pub(super) fn first_variable(comments: &[&[u8]]) -> Option<usize> {
    const KEYS: [&[u8]; 6] =
        [b"# rows: ", b"# ndims: ", b"# nnz: ", b"# size: ", b"# elements: ", b"# base, "];
    const KINDS: [&[u8]; 5] = [b"matrix", b"range", b"string", b"cell", b"struct"];
    let at = comments.iter().position(|line| line.starts_with(NAME))?;
    let [_name, kind, after @ ..] = &comments[at..] else { return None };
    let is_signed = comments[..at].iter().any(|line| line.starts_with(b"# Created by Octave"));
    let is_described = after.first().is_some_and(|line| KEYS.iter().any(|key| line.starts_with(key)));
    let is_known = KINDS.iter().any(|end| kind.ends_with(end));
    let is_octave = is_signed || (is_known && is_described) || kind.ends_with(b" scalar");
    (kind.starts_with(TYPE) && is_octave).then_some(at)
}

pub(super) fn read(mut text: Text, options: &ReadOptions, budget: &Budget) -> Result<Parsed> {
    let mut picker = Picker::new("Octave", options.tensor.as_deref());
    text.part_at(NAME);
    while let Some(heading) = text.next_section()? {
        let name = value_of(heading, NAME);
        let variable = Variable::describe(&mut text)?;
        if picker.prefers(&name, variable.outline()) {
            picker.keep(variable.read(&mut text, options, budget))?;
        }
    }
    picker.finish()
}

/// What follows the key, up to a length that no name or type reaches.
fn value_of(line: Line, key: &[u8]) -> String {
    let value = line.bytes[key.len()..].trim_ascii();
    String::from_utf8_lossy(&value[..value.len().min(256)]).into()
}

/// How a variable lists its numbers.
#[derive(Clone, Copy)]
enum Listing {
    /// As a table.
    Rows,
    /// One on a line, column after column.
    Columns,
    Diagonal,
    /// So many lines of a row, a column and a value, column after column.
    Sparse(usize),
    /// Not at all: they go up from `base` in steps.
    Range {
        base: i128,
        step: i128,
    },
}

enum Variable {
    Numbers {
        shape: Vec<usize>,
        listing: Listing,
    },
    Text,
    /// With the reason why it is not read.
    Unreadable(String),
}

impl Variable {
    /// Reads the lines between a variable's name and its entries.
    fn describe(text: &mut Text) -> Result<Self> {
        let line = text.line()?.filter(|line| line.bytes.starts_with(TYPE)).ok_or_else(damaged)?;
        let kind = value_of(line, TYPE);
        let has = |word| kind.split([' ', '_']).any(|part| part == word);
        if ["cell", "struct", "class", "object", "handle", "function"].into_iter().any(has) {
            // Its parts are written as variables are, and would pass for them.
            let cause = format!("the Octave file holds a {}; save the matrix alone", quote_name(&kind));
            return Err(invalid_line(line.number, cause));
        }
        let numbers = |shape, listing| Ok(Self::Numbers { shape, listing });
        if has("string") {
            Ok(Self::Text)
        } else if has("complex") {
            Ok(Self::Unreadable("it holds complex numbers; save each part as a real matrix".into()))
        } else if has("range") {
            describe_range(text)
        } else if has("scalar") || kind.ends_with("bool") {
            numbers(Vec::new(), Listing::Columns)
        } else if !has("matrix") || has("permutation") {
            Ok(Self::Unreadable(format!(
                "the type {} is not read; convert it with `full`",
                quote_name(&kind)
            )))
        } else if has("sparse") {
            let listed = count(text, "nnz")?;
            numbers(rows_and_columns(text)?, Listing::Sparse(listed))
        } else if has("diagonal") {
            numbers(rows_and_columns(text)?, Listing::Diagonal)
        } else if text.look_ahead(7)? == b"# ndims" {
            numbers(dimensions(text)?, Listing::Columns)
        } else {
            numbers(rows_and_columns(text)?, Listing::Rows)
        }
    }

    fn outline(&self) -> Outline<'_> {
        match self {
            Self::Numbers { shape, .. } => Outline::Shape(shape),
            Self::Text => Outline::NotNumbers,
            Self::Unreadable(_) => Outline::Unreadable,
        }
    }

    fn read(self, text: &mut Text, options: &ReadOptions, budget: &Budget) -> Result<Parsed> {
        let (shape, listing) = match self {
            Self::Numbers { shape, listing } => (shape, listing),
            Self::Text => return Err(invalid("it is text; set `tensor` to a matrix")),
            Self::Unreadable(cause) => return Err(invalid(cause)),
        };
        let (rows, cols) = match shape[..] {
            [] => (1, 1),
            [rows, cols] => (rows, cols),
            _ => return Err(wrong_rank(&shape)),
        };
        let len = budget.entries(rows, cols)?;
        let mut listed = Listed {
            rows,
            cols,
            numbers: Numbers::new(options.integers, budget),
            indices: Blocks::new(),
            budget,
        };
        match listing {
            Listing::Rows => return read_table(text, rows, cols, options, budget),
            Listing::Columns => listed.read_values(text, (0..len).map(|at| (at % rows, at / rows)))?,
            Listing::Diagonal => listed.read_values(text, (0..rows.min(cols)).map(|at| (at, at)))?,
            Listing::Sparse(count) => listed.read_triples(text, count)?,
            Listing::Range { base, step } => listed.count_up(base, step)?,
        }
        while let Some(line) = text.line()? {
            if !matches!(line.bytes.trim_ascii(), [] | [b'#', ..]) {
                return Err(invalid_line(line.number, WRONG_COUNT));
            }
        }
        let mut parsed = listed.finish()?;
        parsed.warnings.extend(options.unused_columns());
        Ok(parsed)
    }
}

const WRONG_COUNT: &str = "the entries do not match the size above them; save the variable again";

fn damaged() -> ReadError {
    invalid("a variable's `#` lines are not as Octave writes them; save the file again")
}

/// Reads a line such as `# rows: 3`.
fn count(text: &mut Text, key: &str) -> Result<usize> {
    let line = text.line()?.ok_or_else(damaged)?;
    match words(line.bytes) {
        Some([b"#", found, count]) if found.strip_suffix(b":") == Some(key.as_bytes()) => {
            parse_count(count).ok_or_else(damaged)
        }
        _ => Err(damaged()),
    }
}

fn rows_and_columns(text: &mut Text) -> Result<Vec<usize>> {
    Ok(vec![count(text, "rows")?, count(text, "columns")?])
}

fn dimensions(text: &mut Text) -> Result<Vec<usize>> {
    const MOST: usize = 64;
    let rank = count(text, "ndims")?;
    let line = text.line()?.ok_or_else(damaged)?;
    let sizes = line.bytes.split(u8::is_ascii_whitespace).filter(|word| !word.is_empty());
    let shape: Option<Vec<_>> = sizes.take(MOST).map(parse_count).collect();
    shape.filter(|shape| rank >= 2 && shape.len() == rank).ok_or_else(damaged)
}

/// Where a range of fractions ends depends on how Octave rounds, so only integers are read.
fn describe_range(text: &mut Text) -> Result<Variable> {
    let has_legend = text.line()?.is_some_and(|line| line.bytes.trim_ascii() == RANGE_LEGEND);
    let line = text.line()?.ok_or_else(damaged)?;
    // Octave steps in float64, which is exact this far.
    let integer = |word| match literal::parse(word) {
        Ok(Number::Integer(x)) if x.unsigned_abs() <= 1 << 52 => Some(x),
        _ => None,
    };
    Ok(match words(line.bytes).map(|words| words.map(integer)) {
        Some([Some(base), Some(limit), Some(step)]) if has_legend && step != 0 => {
            let len = ((limit - base) * step.signum()).div_euclid(step.abs()) + 1;
            let len = usize::try_from(len.max(0)).unwrap_or(usize::MAX);
            Variable::Numbers { shape: vec![1, len], listing: Listing::Range { base, step } }
        }
        _ => Variable::Unreadable(
            "only a range of integers is read; write it in brackets, as `[0:0.1:1]`".into(),
        ),
    })
}

/// A plain matrix is a table with nothing to detect, whose columns can be chosen.
fn read_table(
    text: &mut Text,
    rows: usize,
    cols: usize,
    options: &ReadOptions,
    budget: &Budget,
) -> Result<Parsed> {
    let plain = ReadOptions {
        header: Some(false),
        columns: Some(options.columns.clone().unwrap_or_else(Columns::all)),
        decimal: Some(Decimal::Point),
        ..options.clone()
    };
    let parsed = table::read(text, &plain, budget)?;
    let is_whole =
        parsed.matrix.rows() == rows && (parsed.matrix.cols() == cols || options.columns.is_some());
    if is_whole { Ok(parsed) } else { Err(invalid(WRONG_COUNT)) }
}

/// The entries that a variable lists, which get their places once their type is known.
struct Listed<'a, 'b> {
    rows: usize,
    cols: usize,
    numbers: Numbers<'a, 'b>,
    /// Each number's row-major index.
    indices: Blocks<usize>,
    budget: &'a Budget<'b>,
}

impl Listed<'_, '_> {
    fn push(&mut self, (row, col): (usize, usize), value: &[u8], line: Line) -> Result<()> {
        self.numbers.push_literal(value, Place { row: row + 1, column: col + 1, line: Some(line.number) })?;
        self.indices.push(row * self.cols + col, self.budget)
    }

    fn read_values(
        &mut self,
        text: &mut Text,
        positions: impl Iterator<Item = (usize, usize)>,
    ) -> Result<()> {
        for position in positions {
            let line = text.line()?.ok_or_else(|| invalid(WRONG_COUNT))?;
            let [value] = words(line.bytes).ok_or_else(|| invalid_line(line.number, WRONG_COUNT))?;
            self.push(position, value, line)?;
        }
        Ok(())
    }

    fn read_triples(&mut self, text: &mut Text, count: usize) -> Result<()> {
        let mut previous = None;
        for _ in 0..count {
            let line = text.line()?.ok_or_else(|| invalid(WRONG_COUNT))?;
            let [row, col, value] =
                words(line.bytes).ok_or_else(|| invalid_line(line.number, WRONG_COUNT))?;
            let index = |word, size| parse_count(word)?.checked_sub(1).filter(|&index| index < size);
            let position = index(row, self.rows).zip(index(col, self.cols));
            let Some((row, col)) = position.filter(|&(row, col)| Some((col, row)) > previous) else {
                let cause = "the entry is outside the matrix, or out of order; save the variable again";
                return Err(invalid_line(line.number, cause));
            };
            previous = Some((col, row));
            self.push((row, col), value, line)?;
        }
        Ok(())
    }

    fn count_up(&mut self, base: i128, step: i128) -> Result<()> {
        for col in 0..self.cols {
            self.numbers.push(Number::Integer(base + step * col as i128), Place::of_index(col, self.cols))?;
            self.indices.push(col, self.budget)?;
        }
        Ok(())
    }

    fn finish(self) -> Result<Parsed> {
        let mut warnings = Vec::new();
        let listed = self.numbers.finish(&mut warnings)?;
        let size = listed.dtype().size();
        self.budget.charge(self.rows * self.cols, size)?;
        let mut entries = Entries::zeros(listed.dtype(), self.rows * self.cols);
        let bytes = entries.bytes_mut();
        for (index, entry) in self.indices.iter().zip(listed.bytes().chunks_exact(size)) {
            bytes[index * size..][..size].copy_from_slice(entry);
        }
        Ok(Parsed { matrix: Matrix::from_entries(self.rows, self.cols, entries), vector: false, warnings })
    }
}
