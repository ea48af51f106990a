//! Files to matrices and back. Synchronous, and ignorant of codes and HTTP.
//!
//! A reader gives the right matrix, or a message with the cause, the place and the way out. Messages
//! and warnings never quote an entry, so they are safe to log.

mod array;
mod blocks;
mod budget;
mod error;
mod foreign;
mod json;
mod list;
mod literal;
mod market;
mod npy;
mod npz;
mod numbers;
mod octave;
mod options;
mod picker;
mod pieces;
mod safetensors;
mod selection;
mod source;
mod table;
#[cfg(test)]
mod tests;
mod text;
mod vecs;
mod whole;
mod word2vec;
mod words;
mod writer;

use std::io::{self, Read};

use self::budget::Budget;
pub(crate) use self::error::ReadError;
pub(crate) use self::npy::header as npy_header;
pub(crate) use self::options::{Limits, ReadOptions};
pub(crate) use self::pieces::Pieces;
use self::source::Source;
use self::text::Text;
use crate::math::matrix::{Dtype, Matrix};

/// From this many entries on, a row is more likely an embedding than something that a person typed.
const EMBEDDING_LEN: usize = 16;

/// A file format for matrices.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Format {
    /// An object with `rows`, `cols`, `dtype` and `data`.
    Json,
    /// NumPy's `.npy`.
    Npy,
    /// Comma-separated values, with no header.
    Csv,
    /// Matrix Market.
    Mtx,
}

impl Format {
    /// Every format.
    pub const ALL: &[Self] = &[Self::Json, Self::Npy, Self::Csv, Self::Mtx];

    /// The name in the API, which is also the file extension.
    pub fn name(self) -> &'static str {
        match self {
            Self::Json => "json",
            Self::Npy => "npy",
            Self::Csv => "csv",
            Self::Mtx => "mtx",
        }
    }

    /// The format with this [name](Self::name), in any letter case.
    pub fn from_name(name: &str) -> Option<Self> {
        Self::ALL.iter().copied().find(|format| format.name().eq_ignore_ascii_case(name))
    }

    pub(crate) fn media_type(self) -> &'static str {
        match self {
            Self::Json => "application/json",
            Self::Npy => "application/octet-stream",
            Self::Csv => "text/csv",
            Self::Mtx => "text/plain",
        }
    }

    /// Whether the format holds every value of the type exactly.
    pub(crate) fn holds(self, dtype: Dtype) -> bool {
        self != Self::Npy || npy::type_code(dtype).is_some()
    }
}

/// A file's matrix, and what its owner should know about how it was read.
#[derive(Debug)]
pub(crate) struct Parsed {
    pub matrix: Matrix,
    /// The file held a 1-D array, given here as one row. As B it is a column.
    pub vector: bool,
    pub warnings: Vec<String>,
}

/// Reads a file of any format, told from its content, to its end.
///
/// `reserve(n)` is asked before `n` more bytes are allocated, except for the decoders' buffers and
/// the like, which stay under 1 MiB. Nothing is handed back along the way: once this returns, only the
/// matrix is still held.
pub(crate) fn read(
    input: impl Read,
    options: &ReadOptions,
    reserve: &mut dyn FnMut(usize) -> bool,
) -> Result<Parsed, ReadError> {
    read_source(
        Source::open(Box::new(input), options.limits)?,
        options,
        &Budget::new(options.limits, reserve),
    )
}

fn read_source(source: Source, options: &ReadOptions, budget: &Budget) -> Result<Parsed, ReadError> {
    let tensor = options.tensor.as_deref();
    let mut parsed = match source.head() {
        head if head.starts_with(npy::MAGIC) => npy::read(&mut source.into_bytes(), budget)?,
        head if npz::opens(head) => npz::read(Text::new(source.into_bytes(), budget), tensor, budget)?,
        head if safetensors::opens(head) => safetensors::read(source.into_bytes(), tensor, budget)?,
        head if let Some(refusal) = foreign::refusal(head) => return Err(refusal),
        head if vecs::opens(head) => vecs::read(Text::new(source.into_bytes(), budget), budget)?,
        _ => {
            let mut text = Text::new(source.into_text()?, budget);
            let opening = text.opening()?;
            let (is_json, is_market) = (json::opens(opening), market::opens(opening));
            // A first word may start as any other format does.
            if let Some(outline) = words::Outline::detect(&mut text, options)? {
                return outline.read(text, options, budget);
            } else if let Some(sizes) = word2vec::binary_sizes(&mut text, options)? {
                word2vec::read_binary(text, sizes, budget)?
            } else if is_json && json::holds_records(&mut text)? {
                return json::read_records(text, options, budget);
            } else if is_json {
                json::read_file(text, options.integers, budget)?
            } else if is_market {
                market::read(text, options.integers, budget)?
            } else if octave::opens(&mut text)? {
                return octave::read(text, options, budget);
            } else {
                return table::read(&mut text, options, budget);
            }
        }
    };
    if options.integers == Some(true) {
        whole::convert(&mut parsed, budget)?;
    }
    parsed.warnings.extend(options.unused_columns());
    Ok(parsed)
}

/// Reads a job's inline matrix, which is an array of rows. With `integers`, `3.0` is one.
pub(crate) fn read_json(text: &str, integers: bool, limits: Limits) -> Result<Parsed, ReadError> {
    let mut unmetered = |_| true;
    let budget = Budget::new(limits, &mut unmetered);
    json::read_inline(Text::new(Box::new(text.as_bytes()), &budget), integers, &budget)
}

/// Writes a matrix in a format that [holds](Format::holds) its type, and flushes.
pub(crate) fn write(matrix: &Matrix, format: Format, mut out: impl io::Write) -> io::Result<()> {
    match format {
        Format::Json => writer::json(matrix, &mut out),
        Format::Npy => npy::write(matrix, &mut out),
        Format::Csv => writer::csv(matrix, &mut out),
        Format::Mtx => writer::market(matrix, &mut out),
    }?;
    out.flush()
}
