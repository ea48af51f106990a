//! The first records of a table, from which its separator and layout are told.

use super::cells::{Cell, Cells, Quotes, SEPARATORS, SPACES, is_comment, trim};
use super::impostors;
use super::notation::is_numeric;
use super::records::{Record, next_record};
use crate::format::budget::Budget;
use crate::format::error::{Result, invalid_line};
use crate::format::list::List;
use crate::format::literal::is_complex;
use crate::format::market;
use crate::format::options::Decimal;
use crate::format::text::{Line, Text};

pub(super) struct Sample {
    pub records: Vec<Record>,
    /// The comments above and among them. Of a great many, only the first and the last are kept,
    /// and those with a digit, which could be rows.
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
            && let Some(line) = next_record(text, &records)?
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
                    records.push(Record::new(line.number, bytes.to_vec(), gap));
                    gap = false;
                }
            }
        }
        let separator = declared.unwrap_or_else(|| likeliest_separator(&records, decimal));
        Ok(Self { records, comments, separator, declared: declared.is_some() })
    }

    /// Whether some rows have no numbers but a list, in the column where the last row has one. Any
    /// other list is no evidence of data, since a name or a label may be an interval such as `[0, 5]`.
    pub(super) fn has_lists(&self) -> bool {
        let is_list = |cell: Cell| List::detect(cell.text).is_some();
        let rows = self.records.iter().filter(|record| record.bytes.iter().any(u8::is_ascii_digit));
        let mut rows = rows.map(|record| Cells::new(&record.bytes, self.separator));
        let Some(column) = rows.clone().next_back().and_then(|mut last| last.position(is_list)) else {
            return false;
        };
        rows.any(|mut row| {
            row.clone().nth(column).is_some_and(is_list) && !row.any(|cell| is_numeric(cell.text))
        })
    }

    /// Whether the file may have more records.
    pub(super) fn is_partial(&self) -> bool {
        self.records.len() == Self::MAX_RECORDS
    }

    fn keep_comment(line: Line, comments: &mut Vec<Record>, budget: &Budget) -> Result<()> {
        let middle = comments.len().saturating_sub(Self::MAX_RECORDS / 2);
        let mut bytes = Vec::new();
        if comments.len() >= Self::MAX_RECORDS && !comments[middle].bytes.iter().any(u8::is_ascii_digit) {
            bytes = comments.remove(middle).bytes;
        } else {
            budget.charge(2, size_of::<Record>())?;
        }
        bytes.clear();
        budget.grow(&mut bytes, line.bytes.len())?;
        bytes.extend_from_slice(line.bytes);
        comments.push(Record::new(line.number, bytes, false));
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
    SEPARATORS
        .into_iter()
        .filter(|&separator| {
            separator != b',' || decimal != Some(Decimal::Comma) || has_quoted_cells(records)
        })
        .max_by_key(|&separator| evidence(records, separator, decimal))
        .unwrap_or(b'\t')
}

/// Commas can both separate cells and mark decimals only with the help of quotes.
fn has_quoted_cells(records: &[Record]) -> bool {
    records.iter().any(|record| record.bytes.windows(2).any(|pair| pair == b"\"," || pair == b",\""))
}

fn evidence(records: &[Record], separator: u8, decimal: Option<Decimal>) -> impl Ord + use<> {
    const CELLS_JUDGED: usize = 32;
    let (mut numeric_rows, mut rows, mut all_numbers) = (0, 0, 0);
    for record in records {
        let (mut cells, mut filled, mut numbers, mut listed) = (0, 0, 0, 0);
        for cell in Cells::new(&record.bytes, separator).take(CELLS_JUDGED) {
            cells += 1;
            filled += usize::from(!cell.text.is_empty());
            if is_numeric(cell.text) || is_complex(cell.text) {
                numbers += 1;
            } else if cell.quotes != Quotes::Stray && let Some(list) = List::detect(cell.text)
                // With no brackets, a list could be the rest of a row that was cut at a number's own
                // mark, or a whole row that was not cut at all.
                && (list.has_brackets() || (cells > 1 && decimal.is_none()))
            {
                listed += list.entries().take(CELLS_JUDGED).count();
            }
        }
        // A lone number counts for the tab, but below a row that splits: a tab beside it may be padding.
        let splits = if separator == b'\t' { filled > 1 } else { cells > 1 };
        if numbers + listed > 0 && (splits || separator == b'\t') {
            numeric_rows += usize::from(splits && numbers == filled);
            rows += 1;
            all_numbers += numbers + listed;
        }
    }
    // Spaces also part the words of a text column, and close the holes between tabs, so they lose ties.
    let firm = separator != SPACES;
    (numeric_rows, firm && numeric_rows > 0, rows, firm, all_numbers)
}
