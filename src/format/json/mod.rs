//! JSON: an array of rows, a row on each line, a flat array, the service's own result object, or
//! pandas' `orient="split"`. Objects that each give a row are in `records`.
//!
//! A general parser would round wide integers, or hold a tree many times the size of the matrix.

mod records;

use half::f16;

pub(super) use self::records::{holds_records, read_records};
use super::Parsed;
use super::budget::Budget;
use super::error::{Place, ReadError, Result, invalid, invalid_line};
use super::literal::{self, Number};
use super::numbers::Numbers;
use super::text::Text;
use crate::math::matrix::{Dtype, Entries, Matrix, Wide};

/// The keys of an object that holds a whole matrix.
const KEYS: [&str; 7] = ["rows", "cols", "dtype", "data", "index", "columns", "name"];

const CUT_SHORT: &str = "the JSON ends before the matrix does; send the whole file";
const OPEN_STRING: &str = "the JSON ends inside a string; send the whole file";
const FROM_PANDAS: &str = "; from pandas, use to_json with orient=\"split\"";

/// Whether a text that opens so is JSON, and not a table under a heading such as `[mm]`, or of
/// vectors as NumPy prints them.
pub(super) fn opens(opening: &[u8]) -> bool {
    let Some((b'[' | b'{', rest)) = opening.split_first() else { return false };
    let rest = rest.trim_ascii_start();
    let words = rest.split(|&byte| byte == b']' || byte == b' ').filter(|word| !word.is_empty());
    if words.map(literal::is_number).take(2).eq([true; 2]) {
        return false;
    }
    !rest.first().is_some_and(u8::is_ascii_alphabetic)
        || ["true", "false", "null", "NaN", "Infinity"].iter().any(|word| rest.starts_with(word.as_bytes()))
}

pub(super) fn read_file(text: Text, integers: Option<bool>, budget: &Budget) -> Result<Parsed> {
    let mut reader = Reader { text, line: Some(1), integers };
    let parsed = if reader.eat(b'{')? { reader.object(budget) } else { reader.array(true, budget) }?;
    reader.end(parsed)
}

pub(super) fn read_inline(text: Text, integers: bool, budget: &Budget) -> Result<Parsed> {
    let mut reader = Reader { text, line: None, integers: Some(integers) };
    let parsed = reader.array(false, budget)?;
    if parsed.vector {
        return Err(invalid(
            "a matrix is an array of rows: write [[1, 2]] for a row, [[1], [2]] for a column",
        ));
    }
    reader.end(parsed)
}

struct Reader<'a, 'b> {
    text: Text<'a, 'b>,
    /// An inline matrix is a part of a request, so its own line numbers would mislead.
    line: Option<usize>,
    /// The option of that name.
    integers: Option<bool>,
}

impl Reader<'_, '_> {
    /// The next byte that is not white space.
    #[inline]
    fn peek(&mut self) -> Result<Option<u8>> {
        loop {
            match self.text.window().first().copied() {
                Some(byte) if byte.is_ascii_whitespace() => {
                    self.line = self.line.map(|line| line + usize::from(byte == b'\n'));
                    self.text.consume(1);
                }
                None if self.text.fill()? => {}
                next => return Ok(next),
            }
        }
    }

    #[inline]
    fn eat(&mut self, byte: u8) -> Result<bool> {
        let found = self.peek()? == Some(byte);
        self.text.consume(found.into());
        Ok(found)
    }

    fn refuse(&self, cause: &str) -> ReadError {
        self.line.map_or_else(|| invalid(cause), |line| invalid_line(line, cause))
    }

    fn expect(&mut self, byte: u8, cause: impl FnOnce(&Self) -> ReadError) -> Result<()> {
        match self.peek()? {
            None => Err(self.refuse(CUT_SHORT)),
            _ if self.eat(byte)? => Ok(()),
            _ => Err(cause(self)),
        }
    }

    /// A string's content, with no escapes undone, or a bare word. Empty where there is neither.
    #[inline]
    fn scalar(&mut self) -> Result<&[u8]> {
        if self.eat(b'"')? {
            let len = self.text.find(0, |bytes| memchr::memchr(b'"', bytes))?;
            if len == self.text.window().len() {
                return Err(self.refuse(OPEN_STRING));
            }
            return Ok(self.text.consume(len + 1)[..len].trim_ascii());
        }
        let ends_word = |byte: &u8| matches!(byte, b',' | b']' | b'}' | ..=b' ');
        let len = self.text.find(0, |bytes| bytes.iter().position(ends_word))?;
        Ok(self.text.consume(len))
    }

    fn end(mut self, parsed: Parsed) -> Result<Parsed> {
        match self.peek()? {
            None => Ok(parsed),
            Some(_) => Err(self.refuse("text follows the matrix; put all the rows in one array")),
        }
    }

    /// With `lines`, a flat array may have others after it, as in JSON Lines.
    fn array(&mut self, lines: bool, budget: &Budget) -> Result<Parsed> {
        self.expect(b'[', |at| at.refuse("a matrix is an array of rows, such as [[1, 2], [3, 4]]"))?;
        let mut numbers = Numbers::new(self.integers, budget);
        let is_flat = !self.eat(b'[')?;
        let (mut rows, cols) = (1, self.row(1, &mut numbers)?);
        while if is_flat { lines && self.eat(b'[')? } else { self.next_row(rows + 1)? } {
            rows += 1;
            let len = self.row(rows, &mut numbers)?;
            if len != cols {
                return Err(self.refuse(&format!(
                    "row {rows} has length {len}, but row 1 has length {cols}; make every row the same length"
                )));
            }
        }
        let vector = is_flat && rows == 1;
        let mut warnings = Vec::new();
        let entries = numbers.finish(&mut warnings)?;
        Ok(Parsed { matrix: Matrix::from_entries(rows, cols, entries), vector, warnings })
    }

    /// Passes the `[` of the next row in an array of them, or else the array's end.
    fn next_row(&mut self, row: usize) -> Result<bool> {
        if self.eat(b']')? {
            return Ok(false);
        }
        let cause = |at: &Self| at.refuse(&format!("expected `]`, or a comma and row {row} as an array"));
        self.expect(b',', cause)?;
        self.expect(b'[', cause)?;
        Ok(true)
    }

    /// Reads a row from after its `[`, and returns its length.
    fn row(&mut self, row: usize, numbers: &mut Numbers) -> Result<usize> {
        if self.eat(b']')? {
            return Err(self.refuse(&format!("row {row} is empty; a matrix needs a row and a column")));
        }
        let mut column = 0;
        loop {
            column += 1;
            let next = self.peek()?;
            let place = Place { row, column, line: self.line };
            if let Some(bracket @ (b'[' | b'{')) = next {
                let hint = if bracket == b'{' { FROM_PANDAS } else { "" };
                return Err(place.refuse(format!(
                    "the entry is an array or object; a matrix is an array of rows of numbers{hint}"
                )));
            }
            match self.scalar()? {
                b"" | b"null" => return Err(place.refuse("the entry is missing; put a number there")),
                text => numbers.push_literal(text, place)?,
            }
            if !self.eat(b',')? {
                self.expect(b']', |_| place.refuse("expected a comma or `]` after the entry"))?;
                return Ok(column);
            }
        }
    }

    /// Reads an object from after its `{`.
    fn object(&mut self, budget: &Budget) -> Result<Parsed> {
        let malformed = |at: &Self| {
            at.refuse(&format!(
                "a JSON object must have `data`, and may have `rows`, `cols`, `dtype`, `index` and \
                 `columns`, once each{FROM_PANDAS}"
            ))
        };
        let (mut rows, mut cols, mut dtype, mut data) = (None, None, None, None);
        // How many labels pandas gives the rows and the columns.
        let (mut index, mut columns) = (None, None);
        loop {
            let key = self.scalar()?;
            let key = KEYS.into_iter().find(|name| name.as_bytes() == key);
            self.expect(b':', malformed)?;
            match key {
                Some("rows") if rows.is_none() => rows = Some(self.size()?),
                Some("cols") if cols.is_none() => cols = Some(self.size()?),
                Some("dtype") if dtype.is_none() => dtype = Some(self.dtype()?),
                Some("index") if index.is_none() => index = Some(self.skip_labels()?),
                Some("columns") if columns.is_none() => columns = Some(self.skip_labels()?),
                Some("name") => _ = self.skip_labels()?,
                Some("data") if data.is_none() => {
                    budget.entries(rows.unwrap_or(1), cols.unwrap_or(1))?;
                    data = Some(self.array(false, budget)?);
                }
                _ => return Err(malformed(self)),
            }
            if !self.eat(b',')? {
                break self.expect(b'}', malformed)?;
            }
        }
        let mut parsed = data.ok_or_else(|| malformed(self))?;
        let found = (parsed.matrix.rows(), parsed.matrix.cols());
        if (rows.unwrap_or(found.0), cols.unwrap_or(found.1)) != found {
            return Err(invalid(format!(
                "`data` is {} × {}, unlike `rows` and `cols`; correct them",
                found.0, found.1
            )));
        }
        let labelled = if parsed.vector && columns.is_none() { (found.1, 1) } else { found };
        if (index.unwrap_or(labelled.0), columns.unwrap_or(labelled.1)) != labelled {
            return Err(invalid(format!(
                "`data` is {} × {}, unlike `index` and `columns`; give each row and column one label",
                labelled.0, labelled.1
            )));
        }
        // A declared type settles what whole numbers that are written as floats are.
        if dtype.is_some() && self.integers.is_none() {
            parsed.warnings.clear();
        }
        parsed.vector &= rows.is_none() && cols.is_none();
        if let Some(dtype) = dtype.filter(|&dtype| dtype != parsed.matrix.dtype()) {
            parsed.matrix = convert(&parsed.matrix, dtype, budget)?;
        }
        Ok(parsed)
    }

    /// Passes over a label or an array of them, and counts them. One of several levels is an array.
    fn skip_labels(&mut self) -> Result<usize> {
        let malformed = |at: &Self| at.refuse("`index` and `columns` must be arrays of labels");
        let mut depth = 0_usize;
        let mut count = 1;
        loop {
            while self.eat(b'[')? {
                depth += 1;
            }
            match self.peek()? {
                Some(b'"') => self.skip_string()?,
                Some(b'{') => return Err(malformed(self)),
                _ if self.scalar()?.is_empty() => return Err(malformed(self)),
                _ => {}
            }
            while depth > 0 && self.eat(b']')? {
                depth -= 1;
            }
            if depth == 0 {
                return Ok(count);
            }
            self.expect(b',', malformed)?;
            count += usize::from(depth == 1);
        }
    }

    /// Passes over a string, from its opening quote.
    fn skip_string(&mut self) -> Result<()> {
        self.text.consume(1);
        loop {
            let len = self.text.find(0, |bytes| memchr::memchr2(b'"', b'\\', bytes))?;
            self.text.consume(len);
            match self.text.look_ahead(2)? {
                [b'"', ..] => break,
                [_, _escaped] => _ = self.text.consume(2),
                _ => return Err(self.refuse(OPEN_STRING)),
            }
        }
        self.text.consume(1);
        Ok(())
    }

    fn size(&mut self) -> Result<usize> {
        literal::parse_count(self.scalar()?)
            .ok_or_else(|| self.refuse("`rows` and `cols` must be whole numbers"))
    }

    fn dtype(&mut self) -> Result<Dtype> {
        str::from_utf8(self.scalar()?).ok().and_then(Dtype::from_name).ok_or_else(|| {
            let names: Vec<_> = Dtype::ALL.iter().map(|dtype| dtype.name()).collect();
            self.refuse(&format!("`dtype` must be one of {}", names.join(", ")))
        })
    }
}

/// Gives a matrix that was read from text its declared type, which must hold every entry exactly.
fn convert(matrix: &Matrix, dtype: Dtype, budget: &Budget) -> Result<Matrix> {
    let len = matrix.rows() * matrix.cols();
    budget.charge(len, dtype.size())?;
    let mut entries = Entries::zeros(dtype, len);
    for index in 0..len {
        let number = match matrix.entries() {
            Entries::I64(from) => Number::Integer(from[index].into()),
            Entries::U64(from) => Number::Integer(from[index].into()),
            Entries::Wide(from) => Number::Integer(from[index].get().as_i128()),
            Entries::F64(from) => Number::Float(from[index]),
            _ => unreachable!("text is read as one of four types"),
        };
        store(number, &mut entries, index).ok_or_else(|| {
            let cause = format!("{} cannot hold the entry exactly; correct or remove `dtype`", dtype.name());
            Place::of_index(index, matrix.cols()).refuse(cause)
        })?;
    }
    Ok(Matrix::from_entries(matrix.rows(), matrix.cols(), entries))
}

fn store(number: Number, entries: &mut Entries, index: usize) -> Option<()> {
    let integer = if let Number::Integer(x) = number { Some(x) } else { None };
    let float = number.exact_float();
    match entries {
        Entries::Bool(to) => to[index] = integer?.try_into().ok().filter(|&x| x <= 1)?,
        Entries::I8(to) => to[index] = integer?.try_into().ok()?,
        Entries::U8(to) => to[index] = integer?.try_into().ok()?,
        Entries::I16(to) => to[index] = integer?.try_into().ok()?,
        Entries::U16(to) => to[index] = integer?.try_into().ok()?,
        Entries::I32(to) => to[index] = integer?.try_into().ok()?,
        Entries::U32(to) => to[index] = integer?.try_into().ok()?,
        Entries::I64(to) => to[index] = integer?.try_into().ok()?,
        Entries::U64(to) => to[index] = integer?.try_into().ok()?,
        Entries::Wide(to) => to[index] = Wide::new(integer?.into()),
        Entries::F16(to) => to[index] = float.map(f16::from_f64).filter(|x| Some(x.to_f64()) == float)?,
        Entries::F32(to) => to[index] = float.map(|x| x as f32).filter(|&x| Some(x.into()) == float)?,
        Entries::F64(to) => to[index] = float?,
    }
    Some(())
}
