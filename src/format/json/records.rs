//! Objects that each give a row: one after another, as in JSON Lines, or in an array.
//!
//! `columns` names the fields to read. Each holds a number or a list of them, and the rest are passed over.

use std::collections::HashMap;

use super::{CUT_SHORT, FROM_PANDAS, KEYS, OPEN_STRING, Reader};
use crate::format::Parsed;
use crate::format::budget::Budget;
use crate::format::error::{Place, ReadError, Result, invalid, quote, quote_name};
use crate::format::list::{List, unequal_lengths};
use crate::format::numbers::Numbers;
use crate::format::options::{Limits, ReadOptions};
use crate::format::selection::{ListColumn, Selection};
use crate::format::text::Text;
use crate::math::matrix::Matrix;

/// Whether a JSON text holds records, and not a matrix. It is told from a copy of the text's start.
pub(in crate::format) fn holds_records(text: &mut Text) -> Result<bool> {
    for len in [2 << 10, 256 << 10] {
        let start = text.look_ahead(len)?;
        let mut unmetered = |_| true;
        let budget = Budget::new(Limits::NONE, &mut unmetered);
        let mut reader = Reader { text: Text::new(Box::new(start), &budget), line: None, integers: None };
        match reader.starts_with_record() {
            Ok(verdict) => return Ok(verdict),
            Err(_) if start.len() < len => break,
            Err(_) => {}
        }
    }
    Ok(false)
}

pub(in crate::format) fn read_records(text: Text, options: &ReadOptions, budget: &Budget) -> Result<Parsed> {
    let mut reader = Reader { text, line: Some(1), integers: options.integers };
    let in_array = reader.eat(b'[')?;
    let names: Vec<_> =
        options.columns.iter().filter(|all| all.are_all_names()).flat_map(|all| all.names()).collect();
    let mut records = Records {
        last_rows: names.iter().map(|&name| (name, 0)).collect(),
        names,
        tensor: options.tensor.as_deref(),
        fields: Vec::new(),
        numbers: Numbers::new(options.integers, budget),
        rows: 0,
    };
    loop {
        records.read_one(&mut reader)?;
        let has_more = if in_array { reader.eat(b',')? } else { reader.peek()?.is_some() };
        if !has_more {
            break;
        }
    }
    if in_array {
        reader.expect(b']', malformed)?;
    }
    let parsed = records.finish(budget)?;
    reader.end(parsed)
}

struct Records<'a, 'b> {
    /// The fields that `columns` names.
    names: Vec<&'a str>,
    /// For each of them, the last row that had it.
    last_rows: HashMap<&'a str, usize>,
    /// The option of that name.
    tensor: Option<&'a str>,
    /// The same fields as the first record has them.
    fields: Vec<Field<'a>>,
    numbers: Numbers<'a, 'b>,
    rows: usize,
}

#[derive(PartialEq)]
struct Field<'a> {
    name: &'a str,
    len: usize,
}

impl<'a> Records<'a, '_> {
    const LISTS_NAMED: usize = 8;

    fn read_one(&mut self, reader: &mut Reader) -> Result<()> {
        reader.expect(b'{', malformed)?;
        self.rows += 1;
        let mut found = Vec::new();
        // What the user could have asked for.
        let mut lists = Vec::new();
        let mut has_more = reader.peek()? != Some(b'}');
        while has_more {
            let key = reader.key()?;
            match (self.last_rows.get_key_value(&*key), reader.peek()?) {
                (Some((&name, _)), _) => {
                    if self.last_rows.insert(name, self.rows) == Some(self.rows) {
                        return Err(self.refuse(reader, &format!("has {} twice; keep one", quote_name(name))));
                    }
                    found.push(Field { name, len: self.read_field(reader, name)? });
                }
                (None, Some(b'{')) if key == "weight_map" && self.rows == 1 => {
                    return Err(reader.sharded_model(self.tensor)?);
                }
                (None, start) => {
                    if start == Some(b'[') && lists.len() < Self::LISTS_NAMED {
                        lists.push(key);
                    }
                    reader.skip_value(0)?;
                }
            }
            has_more = reader.eat(b',')?;
        }
        reader.expect(b'}', malformed)?;
        self.check(found, &lists, reader)
    }

    /// Reads a field's value, and counts its entries.
    fn read_field(&mut self, reader: &mut Reader, name: &str) -> Result<usize> {
        let place = Place { row: self.rows, column: 1, line: reader.line };
        let len = if reader.eat(b'[')? {
            reader.row(self.rows, &mut self.numbers)
        } else {
            match reader.scalar()? {
                b"" | b"null" => Err(place.refuse("the entry is missing; put a number or a list there")),
                // A database exports a vector as a string.
                text @ [b'[', ..] => List::new(text).read(&mut self.numbers, place),
                text => self.numbers.push_literal(text, place).map(|()| 1),
            }
        };
        len.map_err(|error| match error {
            ReadError::Invalid(cause) => invalid(format!("in the field {}, {cause}", quote_name(name))),
            error => error,
        })
    }

    /// Holds a record to `columns`, and to the first one.
    fn check(&mut self, found: Vec<Field<'a>>, lists: &[String], reader: &Reader) -> Result<()> {
        let lists = || lists.iter().map(|name| quote_name(name)).collect::<Vec<_>>();
        if self.names.is_empty() {
            return Err(invalid(match &lists()[..] {
                [] => format!(
                    "the JSON has objects; set `columns` to the names of the fields to read from each, or \
                     put the matrix alone under `data`{FROM_PANDAS}"
                ),
                lists => format!(
                    "the JSON has objects; set `columns` to the name of the field that holds each one's \
                     vector, such as {}",
                    lists.join(" or ")
                ),
            }));
        }
        if let Some(name) = self.names.iter().find(|&&name| self.last_rows[name] != self.rows) {
            let way_out = match &lists()[..] {
                _ if self.rows > 1 => "add it, or delete the row".into(),
                [] => "correct `columns`".into(),
                lists => format!("correct `columns`, perhaps to {}", lists.join(" or ")),
            };
            return Err(self.refuse(reader, &format!("has no field {}; {way_out}", quote_name(name))));
        }
        if self.rows == 1 {
            self.fields = found;
            return Ok(());
        }
        let mut pairs = found.iter().zip(&self.fields);
        match pairs.find(|(field, first)| field != first) {
            None => Ok(()),
            Some((field, first)) if field.name == first.name => {
                let cause = unequal_lengths(field.len, first.len);
                Err(self.refuse(reader, &format!("differs in {}: {cause}", quote_name(field.name))))
            }
            Some(_) => Err(self.refuse(reader, "has its fields in another order than row 1; sort the keys")),
        }
    }

    fn refuse(&self, reader: &Reader, cause: &str) -> ReadError {
        reader.refuse(&format!("row {} {cause}", self.rows))
    }

    fn finish(self, budget: &Budget) -> Result<Parsed> {
        let columns =
            self.names.iter().filter_map(|&name| self.fields.iter().position(|field| field.name == name));
        let lists: Vec<_> = self
            .fields
            .iter()
            .zip(0..)
            .map(|(field, column)| ListColumn { column, len: field.len })
            .collect();
        let selection = Selection::new(columns.map(|column| column..column + 1).collect())?.spread(&lists);
        let mut warnings = Vec::new();
        let mut entries = self.numbers.finish(&mut warnings)?;
        selection.reorder(&mut entries, budget)?;
        Ok(Parsed {
            matrix: Matrix::from_entries(self.rows, selection.len(), entries),
            vector: false,
            warnings,
        })
    }
}

fn malformed(at: &Reader) -> ReadError {
    at.refuse("this is not valid JSON; write each row as an object, such as {\"vector\": [1, 2]}")
}

impl Reader<'_, '_> {
    /// A record has a key that a matrix's object lacks, or another object after it.
    fn starts_with_record(&mut self) -> Result<bool> {
        if !self.eat(b'[')? {
            self.expect(b'{', malformed)?;
            loop {
                let key = self.key()?;
                if !KEYS.contains(&key.trim_ascii()) {
                    return Ok(true);
                }
                let is_open = key == "data" && self.eat(b'[')?;
                if is_open && self.peek()? == Some(b'[') {
                    return Ok(false);
                }
                self.skip_value(is_open.into())?;
                if !self.eat(b',')? {
                    break self.expect(b'}', malformed)?;
                }
            }
        }
        Ok(self.peek()?.ok_or_else(|| self.refuse(CUT_SHORT))? == b'{')
    }

    /// Reads a key and its colon.
    fn key(&mut self) -> Result<String> {
        let key = self.string()?;
        self.expect(b':', malformed)?;
        Ok(key)
    }

    /// A string with its escapes undone. One that is too long to be a name is given as empty.
    fn string(&mut self) -> Result<String> {
        const LONGEST: usize = 4096;
        match self.peek()? {
            Some(b'"') => {}
            Some(_) => return Err(malformed(self)),
            None => return Err(self.refuse(CUT_SHORT)),
        }
        let mut end = 1;
        loop {
            end = self.text.find(end, |bytes| memchr::memchr2(b'"', b'\\', bytes))?;
            match self.text.look_ahead(end + 2)?[end..] {
                [b'"', ..] => break,
                [_, _escaped] => end += 2,
                _ => return Err(self.refuse(OPEN_STRING)),
            }
        }
        let string = self.text.consume(end + 1);
        Ok((end <= LONGEST).then(|| serde_json::from_slice(string).ok()).flatten().unwrap_or_default())
    }

    /// Passes over a value, of which `depth` brackets have been opened.
    fn skip_value(&mut self, mut depth: usize) -> Result<()> {
        loop {
            match self.peek()? {
                None => return Err(self.refuse(CUT_SHORT)),
                Some(b'"') => self.skip_string()?,
                Some(mark @ (b'[' | b'{' | b']' | b'}' | b',' | b':')) => {
                    depth = match mark {
                        b'[' | b'{' => depth + 1,
                        _ if depth == 0 => return Err(malformed(self)),
                        b']' | b'}' => depth - 1,
                        _ => depth,
                    };
                    self.text.consume(1);
                }
                Some(_) if self.scalar()?.is_empty() => return Err(malformed(self)),
                Some(_) => {}
            }
            if depth == 0 {
                return Ok(());
            }
        }
    }

    /// The refusal of a model's index, from before the map of its tensors to its files.
    fn sharded_model(&mut self, tensor: Option<&str>) -> Result<ReadError> {
        const CAUSE: &str = "the file is the index of a sharded model, and holds no tensor";
        let mut has_more = self.eat(b'{')? && self.peek()? == Some(b'"');
        while has_more {
            let (name, shard) = (self.key()?, self.string()?);
            if tensor == Some(&name) {
                let form = if shard.ends_with(".safetensors") { "" } else { ", saved as safetensors" };
                return Ok(invalid(format!(
                    "{CAUSE}; send {}{form}, with the same `tensor`",
                    quote(&shard, 160)
                )));
            }
            has_more = self.eat(b',')?;
        }
        Ok(invalid(format!(
            "{CAUSE}; send the safetensors file that its `weight_map` gives for the tensor, and set `tensor` \
             to a name in that map"
        )))
    }
}
