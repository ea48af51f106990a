//! Matrix Market: array and coordinate, with any symmetry.

use std::collections::BTreeMap;

use super::Parsed;
use super::budget::Budget;
use super::error::{Place, Result, invalid, invalid_line};
use super::literal::{self, Flaw, Number, parse_count};
use super::numbers::Numbers;
use super::text::{Line, Text};
use super::whole::{self, WholeNumbers};
use crate::math::matrix::{Entries, Matrix};

/// Whether a text that opens so has the banner, with any number of `%`.
pub(super) fn opens(opening: &[u8]) -> bool {
    after_banner_word(opening).is_some()
}

/// Whether a line is a banner, even a damaged one.
pub(super) fn resembles_banner(line: &[u8]) -> bool {
    let start = String::from_utf8_lossy(&line[..line.len().min(128)]).to_ascii_lowercase();
    ["%matrixmarket", "matrix coordinate ", "matrix array "].iter().any(|words| start.contains(words))
}

fn after_banner_word(line: &[u8]) -> Option<&[u8]> {
    const WORD: &[u8] = b"MatrixMarket";
    let marked = line.trim_ascii_start().strip_prefix(b"%")?;
    let start = marked.iter().position(|byte| !b"% \t".contains(byte))?;
    let (word, rest) = marked[start..].split_at_checked(WORD.len())?;
    word.eq_ignore_ascii_case(WORD).then_some(rest)
}

#[derive(Clone, Copy, PartialEq)]
enum Field {
    Real,
    Integer,
    Pattern,
}

#[derive(Clone, Copy, PartialEq)]
enum Symmetry {
    General,
    Symmetric,
    Skew,
}

#[derive(Clone, Copy)]
struct Banner {
    coordinate: bool,
    field: Field,
    symmetry: Symmetry,
}

impl Banner {
    fn parse(line: Line) -> Result<Self> {
        let refuse = |cause| Err(invalid_line(line.number, format!("the Matrix Market banner {cause}")));
        let Some([object, layout, field, symmetry]) = after_banner_word(line.bytes).and_then(words) else {
            return refuse("needs four words, such as `matrix coordinate real general`");
        };
        let is =
            |word: &[u8], names: &[&str]| names.iter().any(|name| word.eq_ignore_ascii_case(name.as_bytes()));
        if !is(object, &["matrix"]) || !is(layout, &["array", "coordinate"]) {
            return refuse("must say `matrix array` or `matrix coordinate`");
        }
        let coordinate = is(layout, &["coordinate"]);
        let field = match field {
            word if is(word, &["real", "double"]) => Field::Real,
            word if is(word, &["integer", "unsigned-integer"]) => Field::Integer,
            word if is(word, &["pattern"]) && coordinate => Field::Pattern,
            word if is(word, &["complex"]) => {
                return refuse("says `complex`; send each part as a real matrix");
            }
            _ => return refuse("must say `real`, `integer` or, for coordinates, `pattern`"),
        };
        let symmetry = match symmetry {
            word if is(word, &["general"]) => Symmetry::General,
            word if is(word, &["symmetric", "hermitian"]) => Symmetry::Symmetric,
            word if is(word, &["skew-symmetric"]) => Symmetry::Skew,
            _ => return refuse("must say `general`, `symmetric` or `skew-symmetric`"),
        };
        Ok(Self { coordinate, field, symmetry })
    }

    /// The first row that an array lists in a column.
    fn top(self, col: usize) -> usize {
        match self.symmetry {
            Symmetry::General => 0,
            Symmetry::Symmetric => col,
            Symmetry::Skew => col + 1,
        }
    }
}

/// A line's words, if it has exactly `N`.
pub(super) fn words<const N: usize>(line: &[u8]) -> Option<[&[u8]; N]> {
    let mut words = line.split(u8::is_ascii_whitespace).filter(|word| !word.is_empty());
    let found = std::array::from_fn(|_| words.next().unwrap_or_default());
    (!found[N - 1].is_empty() && words.next().is_none()).then_some(found)
}

/// Hands `visit` the next line that is no comment and not blank, if there is one.
fn next<T>(text: &mut Text, visit: impl FnOnce(Line) -> Result<T>) -> Result<Option<T>> {
    while let Some(line) = text.line()? {
        if !matches!(line.bytes.trim_ascii(), [] | [0x1a] | [b'%', ..]) || opens(line.bytes) {
            return visit(line).map(Some);
        }
    }
    Ok(None)
}

pub(super) fn read(mut text: Text, integers: Option<bool>, budget: &Budget) -> Result<Parsed> {
    let cut_short = || invalid("the Matrix Market file ends before its size line; send the whole file");
    let banner = next(&mut text, Banner::parse)?.ok_or_else(cut_short)?;
    let (rows, cols, promised) =
        next(&mut text, |line| sizes(line, banner, budget))?.ok_or_else(cut_short)?;
    let mut grid = Grid::new(banner, rows, cols, integers == Some(true), budget)?;
    let mut array_order = (0..cols).flat_map(|col| (banner.top(col)..rows).map(move |row| (row, col)));
    for held in 0..promised {
        let position = if banner.coordinate { None } else { array_order.next() };
        next(&mut text, |line| grid.read_entry(line, position))?.ok_or_else(|| {
            invalid(format!(
                "the size line promises {promised} entries, but the file holds {held}; send it whole"
            ))
        })?;
    }
    next(&mut text, |line| {
        let cause =
            format!("the file goes on past the {promised} entries that its size line promises; correct it");
        Err::<(), _>(invalid_line(line.number, cause))
    })?;
    let mut warnings = Vec::new();
    let entries = grid.finish(&mut warnings)?;
    Ok(Parsed { matrix: Matrix::from_entries(rows, cols, entries), vector: false, warnings })
}

/// Rows, columns and the number of entry lines.
fn sizes(line: Line, banner: Banner, budget: &Budget) -> Result<(usize, usize, usize)> {
    let (sizes, expected) = if banner.coordinate {
        (words(line.bytes), "rows, columns and entries")
    } else {
        (words(line.bytes).map(|[rows, cols]| [rows, cols, b"0"]), "rows and columns")
    };
    let Some([Some(rows), Some(cols), Some(listed)]) = sizes.map(|sizes| sizes.map(parse_count)) else {
        return Err(invalid_line(line.number, format!("the size line must give the numbers of {expected}")));
    };
    let len = budget.entries(rows, cols)?;
    if banner.symmetry != Symmetry::General && rows != cols {
        return Err(invalid_line(
            line.number,
            "only a square matrix has a symmetry; write `general` in the banner",
        ));
    }
    let promised = match banner.symmetry {
        _ if banner.coordinate => listed,
        Symmetry::General => len,
        Symmetry::Symmetric => (len - rows) / 2 + rows,
        Symmetry::Skew => (len - rows) / 2,
    };
    Ok((rows, cols, promised))
}

/// The dense matrix, as the sum of the entries so far.
struct Grid<'a, 'b> {
    banner: Banner,
    rows: usize,
    cols: usize,
    budget: &'a Budget<'b>,
    floats: bool,
    whole: WholeNumbers,
    /// The bits of float64s when `floats`, and otherwise of int64s.
    words: Vec<u64>,
    /// What int64 had no room for, by index. No file is long enough to overflow these sums.
    excess: BTreeMap<usize, i128>,
    /// Whether a file with a symmetry lists the upper triangle.
    upper: Option<bool>,
}

impl<'a, 'b> Grid<'a, 'b> {
    /// A generous figure for an item of `excess`, with its share of the tree.
    const EXCESS_BYTES: usize = 64;

    fn new(banner: Banner, rows: usize, cols: usize, integers: bool, budget: &'a Budget<'b>) -> Result<Self> {
        let words = budget.zeros(rows * cols)?;
        let floats = banner.field == Field::Real && !integers;
        let whole = WholeNumbers::default();
        Ok(Self { banner, rows, cols, budget, floats, whole, words, excess: BTreeMap::new(), upper: None })
    }

    /// An array's entry has its `position` already, and any other names its own.
    fn read_entry(&mut self, line: Line, position: Option<(usize, usize)>) -> Result<()> {
        let expected =
            |shape| invalid_line(line.number, format!("an entry of this file is {shape} on a line"));
        let ((row, col), value) = if let Some(position) = position {
            let [value] = words(line.bytes).ok_or_else(|| expected("one value"))?;
            (position, value)
        } else if self.banner.field == Field::Pattern {
            let [row, col] = words(line.bytes).ok_or_else(|| match words::<3>(line.bytes) {
                Some(_) => invalid_line(line.number, PATTERN_WITH_VALUES),
                None => expected("a row and a column"),
            })?;
            (self.position(row, col, line)?, &b"1"[..])
        } else {
            let [row, col, value] =
                words(line.bytes).ok_or_else(|| expected("a row, a column and a value"))?;
            (self.position(row, col, line)?, value)
        };
        let place = Place { row: row + 1, column: col + 1, line: Some(line.number) };
        let mut number = literal::parse_at(value, place)?;
        if !self.floats {
            let cause = if self.banner.field == Field::Real { whole::NOT_WHOLE } else { NOT_AN_INTEGER };
            number = self.whole.exact(number, value, place, cause)?;
        }
        self.add(row * self.cols + col, number, 1, place)?;
        match self.banner.symmetry {
            Symmetry::General => Ok(()),
            Symmetry::Skew if row == col && number.exact_float() != Some(0.0) => {
                Err(place
                    .refuse("a skew-symmetric matrix has a zero diagonal; write `general` in the banner"))
            }
            _ if row == col => Ok(()),
            // Mirroring a file that lists both triangles would double it.
            _ if *self.upper.get_or_insert(row < col) != (row < col) => {
                Err(place.refuse("entries lie in both triangles; list one, or write `general` in the banner"))
            }
            Symmetry::Symmetric => self.add(col * self.cols + row, number, 1, place),
            Symmetry::Skew => self.add(col * self.cols + row, number, -1, place),
        }
    }

    fn position(&self, row: &[u8], col: &[u8], line: Line) -> Result<(usize, usize)> {
        let index = |word, name, size| {
            parse_count(word).and_then(|index| index.checked_sub(1)).filter(|&index| index < size).ok_or_else(
                || invalid_line(line.number, format!("the {name} must be a whole number from 1 to {size}")),
            )
        };
        Ok((index(row, "row", self.rows)?, index(col, "column", self.cols)?))
    }

    fn add(&mut self, index: usize, number: Number, sign: i8, place: Place) -> Result<()> {
        let word = &mut self.words[index];
        if self.floats {
            let term = f64::from(sign) * number.exact_float().ok_or_else(|| place.refuse(Flaw::Inexact))?;
            // Adding to the initial zero would lose the sign of −0.
            let sum = if *word == 0 { term } else { f64::from_bits(*word) + term };
            *word = sum.to_bits();
            return if sum.is_finite() { Ok(()) } else { Err(place.refuse(SUM_TOO_LARGE)) };
        }
        let Number::Integer(x) = number else { unreachable!("entries are made exact unless `floats`") };
        let term = i128::from(sign) * x;
        match i64::try_from(i128::from(*word as i64) + term) {
            Ok(sum) => *word = sum as u64,
            Err(_) => {
                if !self.excess.contains_key(&index) {
                    self.budget.charge(1, Self::EXCESS_BYTES)?;
                }
                *self.excess.entry(index).or_default() += term;
            }
        }
        Ok(())
    }

    fn finish(self, warnings: &mut Vec<String>) -> Result<Entries> {
        warnings.extend(self.whole.warning());
        if self.floats {
            return Ok(Entries::F64(bytemuck::cast_vec(self.words)));
        }
        if self.excess.is_empty() {
            return Ok(Entries::I64(bytemuck::cast_vec(self.words)));
        }
        let mut numbers = Numbers::new(None, self.budget);
        for (index, &word) in self.words.iter().enumerate() {
            let place = Place::of_index(index, self.cols);
            let sum = i128::from(word as i64) + self.excess.get(&index).unwrap_or(&0);
            numbers.push(Number::integer(sum).ok_or_else(|| place.refuse(SUM_TOO_LARGE))?, place)?;
        }
        numbers.finish(warnings)
    }
}

const PATTERN_WITH_VALUES: &str =
    "the banner says `pattern`, but this entry has a value; write `integer` or `real` in the banner";
const NOT_AN_INTEGER: &str = "the entry is not an integer; write `real` in the banner";
const SUM_TOO_LARGE: &str =
    "the entry is out of range once mirrored or added to its duplicates; rescale the matrix";
