//! Word vectors as text: on each line a word and its numbers, as word2vec, fastText and GloVe write them.
//!
//! It is no table, since nothing is quoted or escaped. A word may be any bytes but a line feed, so the
//! vector is counted off from the end of the line.

use super::budget::Budget;
use super::error::{Place, Result, invalid, invalid_line};
use super::literal::{is_float, is_number};
use super::numbers::Numbers;
use super::options::{Columns, ReadOptions};
use super::selection::Selection;
use super::table::is_missing;
use super::text::{Line, Text};
use super::word2vec::Sizes;
use super::{EMBEDDING_LEN, Parsed};
use crate::math::matrix::Matrix;

/// What the first lines say of the file.
pub(super) struct Outline {
    dimensions: usize,
    /// The first line of word2vec and fastText. GloVe has none.
    sizes: Option<Sizes>,
}

impl Outline {
    const SAMPLE_BYTES: usize = 64 << 10;
    const SAMPLE_LINES: usize = 128;

    /// `None` for any other text, and where the options show that the user means a table.
    pub(super) fn detect(text: &mut Text, options: &ReadOptions) -> Result<Option<Self>> {
        let skips_words = options.columns.as_ref().is_none_or(Columns::are_all_numbers_above_one);
        if !skips_words || options.decimal.is_some() {
            return Ok(None);
        }
        let has_names = options.header == Some(true);
        if let Some(sizes) = Sizes::parse(text.look_ahead(Sizes::LONGEST)?) {
            let line =
                sample(text, sizes.line_len, 0)?.split(|&byte| byte == b'\n').next().unwrap_or_default();
            let least = if has_names { EMBEDDING_LEN } else { 2 };
            let fits = sizes.dimensions >= least && dimensions_of(line) == sizes.dimensions;
            return Ok(fits.then_some(Self { dimensions: sizes.dimensions, sizes: Some(sizes) }));
        }
        // Most texts are ruled out here, before any long line is held.
        if has_names || !fields(text.look_ahead(1 << 10)?).skip(1).take(2).map(is_number).eq([true; 2]) {
            return Ok(None);
        }
        let lines = sample(text, 0, Self::SAMPLE_BYTES)?.split(|&byte| byte == b'\n');
        let lines: Vec<_> = lines.filter(|line| !is_blank(line)).take(Self::SAMPLE_LINES).collect();
        let least = if options.columns.is_some() { EMBEDDING_LEN } else { 2 };
        Ok(glove_dimensions(&lines)
            .filter(|&found| found >= least)
            .map(|dimensions| Self { dimensions, sizes: None }))
    }

    pub(super) fn read(self, mut text: Text, options: &ReadOptions, budget: &Budget) -> Result<Parsed> {
        let Self { dimensions, sizes } = self;
        let selection = Selection::new(match &options.columns {
            Some(columns) => columns.resolve(1 + dimensions, std::iter::empty())?,
            None => std::iter::once(1..1 + dimensions).collect(),
        })?;
        if sizes.is_some() {
            text.line_to_feed()?;
        }
        // On the user's word, the first line is only a header.
        let promised = sizes.filter(|_| options.header != Some(true)).map(|sizes| sizes.words);
        budget.entries(promised.unwrap_or(1), selection.len())?;

        let mut numbers = Numbers::new(options.integers, budget);
        let (mut rows, mut first_comment, mut first_hashed) = (0, None, None);
        while let Some(line) = text.line_to_feed()? {
            // Where the words are counted, no line can be a comment.
            if promised.is_none() && line.bytes.trim_ascii_start().starts_with(b"#") {
                if fields(line.bytes).count() != 1 + dimensions || dimensions_of(line.bytes) != dimensions {
                    first_comment = first_comment.or((dimensions_of(line.bytes) > 0).then_some(line.number));
                    continue;
                }
                first_hashed.get_or_insert(line.number);
            }
            if !is_blank(line.bytes) {
                rows += 1;
                read_row(line, rows, dimensions, &selection, &mut numbers)?;
            }
        }
        if let Some(promised) = promised.filter(|&promised| promised != rows) {
            return Err(invalid(format!(
                "line 1 promises {promised} words, but the file holds {rows}; send the whole file, or \
                 correct that count"
            )));
        }
        budget.entries(rows, selection.len())?;

        let mut warnings = Vec::new();
        if sizes.is_none() && options.columns.is_none() {
            warnings.push(
                "skipped column 1 as the words of a GloVe file, which has no header; set `columns` to `2-` \
                 to confirm"
                    .into(),
            );
        }
        warnings.extend(first_comment.map(skipped_as_comment));
        warnings.extend(first_hashed.map(read_despite_hash));
        let mut entries = numbers.finish(&mut warnings)?;
        selection.reorder(&mut entries, budget)?;
        Ok(Parsed { matrix: Matrix::from_entries(rows, selection.len(), entries), vector: false, warnings })
    }
}

pub(super) fn skipped_as_comment(line: usize) -> String {
    format!(
        "skipped line {line} as a comment, but it could be a row whose label starts with `#`; \
         put quotes round every such label to have its row read"
    )
}

pub(super) fn read_despite_hash(line: usize) -> String {
    format!(
        "line {line} starts with `#`, and was read as a word and its vector, like all such lines; \
         put `# ` before any that is a comment"
    )
}

fn read_row(
    line: Line,
    row: usize,
    dimensions: usize,
    selection: &Selection,
    numbers: &mut Numbers,
) -> Result<()> {
    let Some((_, vector)) = split(line.bytes, dimensions) else {
        return Err(invalid_line(
            line.number,
            format!(
                "row {row} is not a word and {dimensions} numbers; make every vector that long, and put `_` \
                 for any space in a word that has a number in it"
            ),
        ));
    };
    for (entry, column) in fields(vector).zip(1..).filter(|&(_, column)| selection.contains(column)) {
        numbers.push_literal(entry, Place { row, column: column + 1, line: Some(line.number) })?;
    }
    Ok(())
}

/// The whole lines from offset `from` on: the first, and those within `more` bytes of its end.
fn sample<'t>(text: &'t mut Text, from: usize, more: usize) -> Result<&'t [u8]> {
    // A word may have a carriage return in it, and a file that has only those must not be held whole.
    let mut end = text.line_end(from)?;
    if text.look_ahead(end + 2)?[end..] == *b"\r " {
        end = text.line_end(end + 1)?;
    }
    let len = end + 2 + more;
    let ahead = &text.look_ahead(len)?[from..];
    Ok(if from + ahead.len() < len { ahead } else { &ahead[..memchr::memrchr(b'\n', ahead).unwrap_or(0)] })
}

/// The length of the vectors, if each of these lines is a word and one. A table of numbers with a
/// mistyped or missing first entry must not pass, nor one with a header.
fn glove_dimensions(lines: &[&[u8]]) -> Option<usize> {
    // Between tabs, the 6 of `Run 6` is a part of the label.
    let dimensions = dimensions_of(lines.first().filter(|line| !line.contains(&b'\t'))?);
    let rows: Vec<_> = lines.iter().map(|line| split(line, dimensions)).collect::<Option<_>>()?;
    let words = || rows.iter().map(|(word, _)| word.trim_ascii());
    let count = |test: fn(&[u8]) -> bool| words().filter(|word| test(word)).count();
    let is_vocabulary =
        count(is_plain_word) > count(if dimensions < EMBEDDING_LEN { is_number } else { is_float });
    // Otherwise there are two columns of labels, or each word has taken in the first entry.
    let has_single_word = words().any(|word| !word.iter().any(|byte| b" ,;|:".contains(byte)));
    let has_vectors =
        fields(rows[0].1).any(is_float) && rows.iter().all(|(_, vector)| fields(vector).all(is_number));
    (is_vocabulary && has_single_word && has_vectors).then_some(dimensions)
}

/// Whether a table would have no other use for the word, such as a date, a comment or a row's name in R.
fn is_plain_word(word: &[u8]) -> bool {
    !matches!(word, [] | [b'#' | b'"' | b'0'..=b'9', ..]) && !is_number(word) && !is_missing(word)
}

/// How many numbers end a line, leaving a word before them.
fn dimensions_of(line: &[u8]) -> usize {
    let after_word = line.iter().position(|byte| b" \t".contains(byte)).map_or(&[][..], |at| &line[at..]);
    fields(after_word).rev().take_while(|field| is_number(field)).count()
}

/// The word and the vector. A word may have spaces in it, but then no number, which could be an entry.
fn split(line: &[u8], dimensions: usize) -> Option<(&[u8], &[u8])> {
    let mut word = line;
    for _ in 0..dimensions {
        word = &word[..word.trim_ascii_end().iter().rposition(u8::is_ascii_whitespace)?];
    }
    (!fields(word).skip(1).any(is_number)).then_some((word, &line[word.len()..]))
}

fn fields(text: &[u8]) -> impl DoubleEndedIterator<Item = &[u8]> {
    text.split(u8::is_ascii_whitespace).filter(|field| !field.is_empty())
}

fn is_blank(line: &[u8]) -> bool {
    matches!(line.trim_ascii(), [] | [0x1a])
}
