//! The first records of a table, from which its separator and layout are told.

use super::cells::{Cells, SPACES, is_comment, next_record, trim};
use super::impostors;
use super::notation::is_numeric;
use crate::format::budget::Budget;
use crate::format::error::{Result, invalid_line};
use crate::format::literal::is_complex;
use crate::format::market;
use crate::format::options::Decimal;
use crate::format::text::{Line, Text};

pub(super) struct Record {
    pub line: usize,
    pub bytes: Vec<u8>,
    /// Whether a blank line parts it from the record before.
    pub after_gap: bool,
}

impl Record {
    pub(super) fn as_line(&self) -> Line<'_> {
        Line { number: self.line, bytes: &self.bytes }
    }
}

pub(super) struct Sample {
    pub records: Vec<Record>,
    /// The comments above and among them. Of a great many, only the first and the last are kept.
    pub comments: Vec<Record>,
    pub separator: u8,
    /// Whether a `sep=` line gave the separator.
    pub declared: bool,
}

impl Sample {
    const MAX_RECORDS: usize = 128;
    /// A wide table gives as much evidence in a few records.
    const ENOUGH_RECORDS: usize = 6;
    const ENOUGH_BYTES: usize = 64 << 10;

    pub(super) fn take(text: &mut Text, decimal: Option<Decimal>, budget: &Budget) -> Result<Self> {
        let mut records = Vec::new();
        let mut comments = Vec::new();
        let mut size = 0;
        let mut declared = None;
        let mut gap = false;
        while records.len() < if size < Self::ENOUGH_BYTES { Self::MAX_RECORDS } else { Self::ENOUGH_RECORDS }
            && let Some(line) = next_record(text)?
        {
            match line.bytes {
                bytes if is_comment(bytes) => Self::keep_comment(line, &mut comments, budget)?,
                // Read as a table, its sizes and coordinates would pass for entries.
                bytes if market::resembles_banner(bytes) => {
                    let cause =
                        "a Matrix Market file must start with `%%MatrixMarket`, with nothing before it";
                    let fence = records.iter().find_map(|record: &Record| impostors::fence(record.as_line()));
                    return Err(fence.unwrap_or_else(|| invalid_line(line.number, cause)));
                }
                bytes if records.is_empty() && declared_separator(bytes).is_some() => {
                    declared = declared_separator(bytes);
                }
                bytes if trim(bytes).is_empty() && !bytes.contains(&b'\t') => gap = true,
                bytes => {
                    budget.charge(bytes.len(), 1)?;
                    size += bytes.len();
                    records.push(Record { line: line.number, bytes: bytes.to_vec(), after_gap: gap });
                    gap = false;
                }
            }
        }
        let separator = declared.unwrap_or_else(|| likeliest_separator(&records, decimal));
        Ok(Self { records, comments, separator, declared: declared.is_some() })
    }

    /// Whether the file may have more records.
    pub(super) fn is_partial(&self) -> bool {
        self.records.len() == Self::MAX_RECORDS
    }

    fn keep_comment(line: Line, comments: &mut Vec<Record>, budget: &Budget) -> Result<()> {
        let is_full = comments.len() == Self::MAX_RECORDS;
        let mut bytes = if is_full { comments.remove(Self::MAX_RECORDS / 2).bytes } else { Vec::new() };
        bytes.clear();
        budget.grow(&mut bytes, line.bytes.len())?;
        bytes.extend_from_slice(line.bytes);
        comments.push(Record { line: line.number, bytes, after_gap: false });
        Ok(())
    }
}

/// The separator in Excel's `sep=;`.
fn declared_separator(line: &[u8]) -> Option<u8> {
    let (&separator, key) = line.split_last()?;
    (key.eq_ignore_ascii_case(b"sep=") && b",;\t| ".contains(&separator)).then_some(separator)
}

/// The separator that yields the most rows of numbers alone, then the most rows with a number, then
/// the most numbers. Titles and names may hold any punctuation, and have no say.
fn likeliest_separator(records: &[Record], decimal: Option<Decimal>) -> u8 {
    // The last of equals wins, so in `1,5;2,5` the commas are decimal. Where nothing splits, the
    // table has one column, and a tab leaves its cells whole.
    [SPACES, b',', b'|', b';', b'\t']
        .into_iter()
        .filter(|&separator| {
            separator != b',' || decimal != Some(Decimal::Comma) || has_quoted_cells(records)
        })
        .max_by_key(|&separator| evidence(records, separator))
        .unwrap_or(b'\t')
}

/// Commas can both separate cells and mark decimals only with the help of quotes.
fn has_quoted_cells(records: &[Record]) -> bool {
    records.iter().any(|record| record.bytes.windows(2).any(|pair| pair == b"\"," || pair == b",\""))
}

fn evidence(records: &[Record], separator: u8) -> impl Ord + use<> {
    const CELLS_JUDGED: usize = 32;
    let (mut numeric_rows, mut rows, mut all_numbers) = (0, 0, 0);
    for record in records {
        let (mut cells, mut filled, mut numbers) = (0, 0, 0);
        for cell in Cells::new(&record.bytes, separator).take(CELLS_JUDGED) {
            cells += 1;
            filled += usize::from(!cell.text.is_empty());
            numbers += usize::from(is_numeric(cell.text) || is_complex(cell.text));
        }
        // A lone number counts for the tab, but below a row that splits: a tab beside it may be padding.
        let splits = if separator == b'\t' { filled > 1 } else { cells > 1 };
        if numbers > 0 && (splits || separator == b'\t') {
            numeric_rows += usize::from(splits && numbers == filled);
            rows += 1;
            all_numbers += numbers;
        }
    }
    // Spaces also part the words of a text column, and close the holes between tabs, so they lose ties.
    let firm = separator != SPACES;
    (numeric_rows, firm && numeric_rows > 0, rows, firm, all_numbers)
}
