//! Files as data, each with the matrix or the refusal that it must give.

mod binary;
mod containers;
mod embeddings;
mod labels;
mod properties;
mod structured;
mod table;
mod whole;
mod written;

use std::io::Write;

use flate2::{Compression, write::GzEncoder};

use super::*;
use crate::math::matrix::Entries;

fn read_with(file: impl AsRef<[u8]>, options: &ReadOptions) -> Result<Parsed, ReadError> {
    read(file.as_ref(), options, &mut |_| true)
}

fn read_plain(file: impl AsRef<[u8]>) -> Result<Parsed, ReadError> {
    read_with(file, &ReadOptions::default())
}

fn written(matrix: &Matrix, format: Format) -> Vec<u8> {
    let mut file = Vec::new();
    write(matrix, format, &mut file).unwrap();
    file
}

fn gzip(file: impl AsRef<[u8]>) -> Vec<u8> {
    let mut encoder = GzEncoder::new(Vec::new(), Compression::fast());
    encoder.write_all(file.as_ref()).unwrap();
    encoder.finish().unwrap()
}

/// The entries as `1 2 / 3 4`, printed by the standard library and not by the writers under test.
fn shown(matrix: &Matrix) -> String {
    fn each<T: std::fmt::Debug>(entries: impl IntoIterator<Item = T>) -> Vec<String> {
        entries.into_iter().map(|entry| format!("{entry:?}")).collect()
    }
    let entries = match matrix.entries() {
        Entries::Bool(entries) | Entries::U8(entries) => each(entries),
        Entries::I8(entries) => each(entries),
        Entries::I16(entries) => each(entries),
        Entries::U16(entries) => each(entries),
        Entries::I32(entries) => each(entries),
        Entries::U32(entries) => each(entries),
        Entries::I64(entries) => each(entries),
        Entries::U64(entries) => each(entries),
        Entries::Wide(entries) => each(entries.iter().map(|x| x.get())),
        Entries::F16(entries) => each(entries.iter().map(|x| x.to_f64())),
        Entries::F32(entries) => each(entries.iter().map(|&x| f64::from(x))),
        Entries::F64(entries) => each(entries),
    };
    entries.chunks(matrix.cols()).map(|row| row.join(" ")).collect::<Vec<_>>().join(" / ")
}

#[derive(Clone, Copy, Debug)]
enum Expected<'a> {
    /// These entries, and no warning.
    Gives(&'a str),
    /// These entries, and for each warning in turn a phrase of it.
    Warns(&'a str, &'a [&'a str]),
    /// A refusal with this phrase.
    Refused(&'a str),
}
use Expected::{Gives, Refused, Warns};

/// Options from how a URL has them.
fn options(query: &str) -> ReadOptions {
    let mut options = ReadOptions::default();
    for (name, value) in query.split('&').filter_map(|pair| pair.split_once('=')) {
        match name {
            "header" => options.header = Some(value.parse().unwrap()),
            "columns" => options.columns = Some(value.parse().unwrap()),
            "decimal" => options.decimal = Some(value.parse().unwrap()),
            "tensor" => options.tensor = Some(value.into()),
            "integers" => options.integers = Some(value.parse().unwrap()),
            "max_entries" => options.limits.max_entries = value.parse().unwrap(),
            _ => panic!("no option {name}"),
        }
    }
    options
}

/// Holds the file, and the file gzipped, to what is expected.
#[track_caller]
fn check_with(query: &str, file: impl AsRef<[u8]>, expected: Expected) {
    let options = options(query);
    let file = file.as_ref();
    for outcome in [read_with(file, &options), read_with(gzip(file), &options)] {
        let outcome = outcome.map(|parsed| (shown(&parsed.matrix), parsed.warnings));
        let met = match (&outcome, expected) {
            (Ok((entries, warnings)), Gives(right)) => entries == right && warnings.is_empty(),
            (Ok((entries, warnings)), Warns(right, phrases)) => {
                entries == right
                    && warnings.len() == phrases.len()
                    && warnings.iter().zip(phrases).all(|(warning, phrase)| warning.contains(phrase))
            }
            (Err(error), Refused(phrase)) => error.to_string().contains(phrase),
            _ => false,
        };
        assert!(met, "\"{}\" gave {outcome:?}, not {expected:?}", file.escape_ascii());
    }
}

#[track_caller]
fn check(file: impl AsRef<[u8]>, expected: Expected) {
    check_with("", file, expected);
}
