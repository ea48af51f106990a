//! Why a file was refused, and where.

use std::{fmt, io};

#[derive(Debug, thiserror::Error)]
pub(crate) enum ReadError {
    #[error("{0}")]
    Invalid(String),
    #[error("{0}")]
    TooLarge(String),
    #[error("there is not enough free memory to read the matrix")]
    NoMemory,
    /// An error of the caller's reader, unchanged.
    #[error(transparent)]
    Io(io::Error),
}

impl ReadError {
    /// Our own errors cross the decoders inside an `io::Error`, so any other is the inflater's.
    pub(super) fn from_source(error: io::Error) -> Self {
        error.downcast().unwrap_or_else(|_| {
            invalid("the gzip data is cut short, damaged or followed by other bytes; compress the file again")
        })
    }
}

pub(super) type Result<T> = std::result::Result<T, ReadError>;

pub(super) fn invalid(message: impl Into<String>) -> ReadError {
    ReadError::Invalid(message.into())
}

pub(super) fn invalid_line(line: usize, message: impl fmt::Display) -> ReadError {
    invalid(format!("line {line}: {message}"))
}

/// An entry's position, counted from 1.
#[derive(Clone, Copy)]
pub(super) struct Place {
    pub row: usize,
    pub column: usize,
    pub line: Option<usize>,
}

impl Place {
    /// The place of an index into row-major entries.
    pub(super) fn of_index(index: usize, cols: usize) -> Self {
        Self { row: index / cols + 1, column: index % cols + 1, line: None }
    }

    #[cold]
    pub(super) fn refuse(self, cause: impl fmt::Display) -> ReadError {
        invalid(format!("{self}: {cause}"))
    }
}

impl fmt::Display for Place {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "row {}, column {}", self.row, self.column)?;
        self.line.map_or(Ok(()), |line| write!(f, " (line {line})"))
    }
}

/// A column's name, shortened and escaped for a message.
pub(super) fn quote_name(name: &str) -> String {
    quote(name, 40)
}

pub(super) fn quote(name: &str, most_chars: usize) -> String {
    let mut chars = name.chars();
    let shown: String = chars.by_ref().take(most_chars).collect();
    format!("{shown:?}{}", if chars.next().is_some() { "…" } else { "" })
}
