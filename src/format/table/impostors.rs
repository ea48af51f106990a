//! Texts that could pass for a table, and are something else.

use super::records::Record;
use super::sample::Sample;
use crate::format::error::{ReadError, Result, invalid_line};
use crate::format::literal::parse_count;
use crate::format::market::words;
use crate::format::octave;
use crate::format::options::ReadOptions;
use crate::format::text::Line;

/// Looks for a size line, and below it the entries that it promises. Three columns of numbers may
/// fit by chance, so they are refused only under Matrix Market's `%` comments, and else warned of.
pub(super) fn bannerless_market(sample: &Sample, options: &ReadOptions) -> Result<Option<String>> {
    let is_comment = |record: &Record| record.bytes.trim_ascii_start().starts_with(b"%");
    let is_title =
        |record: &&Record| !record.bytes.trim_ascii_start().first().is_some_and(u8::is_ascii_digit);
    let lines: Vec<_> =
        sample.records.iter().filter(|record| !is_comment(record)).skip_while(is_title).collect();
    let ([sizes, entries @ ..], None | Some(true)) = (&lines[..], options.header) else { return Ok(None) };
    let Some(promised) = promised_entries(&sizes.bytes, entries) else { return Ok(None) };
    let agrees = entries.len() == promised || (sample.is_partial() && entries.len() < promised);
    let has_comments = sample.records.iter().any(is_comment);
    let is_table = entries.iter().all(|entry| words::<3>(&entry.bytes).is_some());
    let cause = "this looks like Matrix Market without its banner; start the file with one, such as \
                 `%%MatrixMarket matrix coordinate real general`, or set `header` to false if it is a table";
    if agrees && (has_comments || !is_table) {
        return Err(invalid_line(sizes.line, cause));
    }
    Ok((agrees || has_comments).then(|| format!("line {} was read as a row, but {cause}", sizes.line)))
}

/// How many entries a size line promises, if each of these could be one.
fn promised_entries(sizes: &[u8], entries: &[&Record]) -> Option<usize> {
    if entries.is_empty() {
        return None;
    }
    if let Some([rows, cols]) = words(sizes) {
        let is_array = entries.iter().all(|entry| words::<1>(&entry.bytes).is_some());
        return parse_count(rows)?.checked_mul(parse_count(cols)?).filter(|_| is_array);
    }
    let [rows, cols, listed] = words(sizes)?.map(parse_count);
    let is_within = |word: &[u8], size: Option<usize>| {
        parse_count(word).is_some_and(|index| index > 0 && Some(index) <= size)
    };
    let is_entry = |entry: &&Record| {
        let position =
            words(&entry.bytes).or_else(|| words(&entry.bytes).map(|[row, col, _value]| [row, col]));
        position.is_some_and(|[row, col]| is_within(row, rows) && is_within(col, cols))
    };
    listed.filter(|_| entries.iter().all(is_entry))
}

/// Refuses Octave's text that has something before it, since its bookkeeping would pass for entries.
pub(super) fn check_not_octave(sample: &Sample) -> Result<()> {
    let comments: Vec<_> = sample.comments.iter().map(|comment| &comment.bytes[..]).collect();
    let Some(at) = octave::first_variable(&comments) else { return Ok(()) };
    let cause =
        "this starts a variable that Octave saved, which can have nothing before it; remove what does";
    Err(markdown(sample).unwrap_or_else(|| invalid_line(sample.comments[at].line, cause)))
}

/// The cause of a refusal, if the table was copied from a page or a chat with its code fence.
pub(super) fn markdown(sample: &Sample) -> Option<ReadError> {
    sample.records.iter().find_map(|record| fence(record.as_line()))
}

pub(super) fn fence(line: Line) -> Option<ReadError> {
    line.bytes.trim_ascii_start().starts_with(b"```").then(|| {
        invalid_line(line.number, "this is a Markdown code fence; remove both fences, and all outside them")
    })
}
