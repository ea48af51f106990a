//! What a user may say about a file, and what an operator allows.

use std::collections::HashMap;
use std::ops::Range;
use std::str::FromStr;

use super::error::{Result, invalid, quote_name};

#[derive(Clone, Copy, Debug)]
pub(crate) struct Limits {
    pub max_entries: usize,
    /// Bounds the file both as it is sent and after inflating.
    pub max_bytes: u64,
}

impl Limits {
    /// For a reader whose memory is bounded by other means.
    pub(crate) const NONE: Self = Self { max_entries: 1 << 48, max_bytes: 1 << 56 };
}

impl Default for Limits {
    fn default() -> Self {
        Self { max_entries: 1 << 28, max_bytes: 4 << 30 }
    }
}

/// `None` leaves the matter to the file's content. The first three concern tables alone.
#[derive(Clone, Debug, Default)]
pub(crate) struct ReadOptions {
    pub header: Option<bool>,
    pub columns: Option<Columns>,
    pub decimal: Option<Decimal>,
    /// The name of the array to read, in a file that names its arrays.
    pub tensor: Option<String>,
    /// Whether floats are to be read as the integers that they equal.
    pub integers: Option<bool>,
    pub limits: Limits,
}

impl ReadOptions {
    /// The warning for a file whose columns cannot be chosen.
    pub(super) fn unused_columns(&self) -> Option<String> {
        self.columns.as_ref().map(|_| {
            "`columns` applies only to delimited text and JSON records, so every column was read".into()
        })
    }
}

/// The decimal mark. Once it is stated, the other mark may separate thousands.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Decimal {
    Point,
    Comma,
}

impl FromStr for Decimal {
    type Err = String;

    fn from_str(text: &str) -> std::result::Result<Self, String> {
        match text {
            "point" | "." => Ok(Self::Point),
            "comma" | "," => Ok(Self::Comma),
            _ => Err("`decimal` is `point` or `comma`".into()),
        }
    }
}

/// The columns to read, in order: a comma list such as `2,4-6,price,9-`.
#[derive(Clone, Debug)]
pub(crate) struct Columns(Vec<Choice>);

#[derive(Clone, Debug)]
enum Choice {
    /// Counted from 1, both ends included. With no `last` it runs to the end of the row.
    Span {
        first: usize,
        last: Option<usize>,
    },
    Name(String),
}

impl FromStr for Columns {
    type Err = String;

    fn from_str(text: &str) -> std::result::Result<Self, String> {
        let choices: Option<_> = text.split(',').map(|item| Choice::parse(item.trim())).collect();
        choices.map(Self).ok_or_else(|| {
            "`columns` is a comma list of numbers from 1, rising ranges and header names, \
             such as `2,4-6,price,9-`"
                .into()
        })
    }
}

impl Choice {
    fn parse(item: &str) -> Option<Self> {
        let (first, last) = item.split_once('-').unwrap_or((item, item));
        let (first, last) = (first.trim(), last.trim());
        if !first.bytes().chain(last.bytes()).all(|byte| byte.is_ascii_digit()) {
            return Some(Self::Name(item.into()));
        }
        let first = first.parse().ok().filter(|&first| first > 0)?;
        let last =
            if last.is_empty() { None } else { Some(last.parse().ok().filter(|&last| last >= first)?) };
        Some(Self::Span { first, last })
    }
}

impl Columns {
    pub(super) fn all() -> Self {
        Self(vec![Choice::Span { first: 1, last: None }])
    }

    pub(super) fn names(&self) -> impl Iterator<Item = &str> {
        self.0.iter().filter_map(|choice| if let Choice::Name(name) = choice { Some(&**name) } else { None })
    }

    pub(super) fn are_all_names(&self) -> bool {
        self.names().count() == self.0.len()
    }

    pub(super) fn are_all_numbers_above_one(&self) -> bool {
        self.0.iter().all(|choice| matches!(choice, Choice::Span { first: 2.., .. }))
    }

    /// The chosen ranges of a row of `width` cells, counted from 0. `names` are the header's, each with
    /// its column.
    pub(super) fn resolve(
        &self,
        width: usize,
        names: impl Iterator<Item = (String, usize)>,
    ) -> Result<Vec<Range<usize>>> {
        let mut found: HashMap<&str, Vec<usize>> = self.names().map(|name| (name, Vec::new())).collect();
        for (name, column) in names {
            // A second column is enough to show that the name is ambiguous.
            if let Some(columns) = found.get_mut(name.as_str()).filter(|columns| columns.len() < 2) {
                columns.push(column);
            }
        }
        let resolve = |choice: &Choice| match choice {
            &Choice::Span { first, last } => match last.unwrap_or(width).max(first) {
                last if last <= width => Ok(first - 1..last),
                last => Err(invalid(format!("`columns` asks for column {last}, but the table has {width}"))),
            },
            Choice::Name(name) => match found[name.as_str()][..] {
                [column] => Ok(column..column + 1),
                ref found => Err(invalid(format!(
                    "`columns` asks for {}, but {} column has that name; give its number",
                    quote_name(name),
                    if found.is_empty() { "no" } else { "more than one" },
                ))),
            },
        };
        self.0.iter().map(resolve).collect()
    }
}
