//! Delimited text, as people and their programs save it.
//!
//! The first records decide the separator and the layout. Every row after that is held to them.

mod body;
mod cells;
mod comments;
mod doubts;
mod impostors;
mod layout;
mod notation;
mod records;
mod row;
mod sample;

use self::body::Body;
use self::cells::{Cell, is_comment};
use self::layout::Layout;
pub(super) use self::notation::is_missing;
use self::records::next_record;
use self::sample::Sample;
use super::Parsed;
use super::budget::Budget;
use super::error::{ReadError, Result};
use super::options::ReadOptions;
use super::selection::Selection;
use super::text::Text;

pub(super) fn read(text: &mut Text, options: &ReadOptions, budget: &Budget) -> Result<Parsed> {
    let sample = Sample::take(text, options.decimal, budget)?;
    impostors::check_not_octave(&sample)?;
    let bannerless = impostors::bannerless_market(&sample, options)?;
    let mut parsed = read_rows(text, &sample, options, budget).map_err(|error| match error {
        ReadError::Invalid(_) => impostors::markdown(&sample).unwrap_or(error),
        error => error,
    })?;
    parsed.warnings.extend(bannerless);
    Ok(parsed)
}

fn read_rows(text: &mut Text, sample: &Sample, options: &ReadOptions, budget: &Budget) -> Result<Parsed> {
    let mut layout = Layout::detect(sample, options)?;
    let mut warnings = std::mem::take(&mut layout.warnings);
    let selection = select(&layout, options)?;
    if layout.header.is_none() && !sample.declared {
        warnings.extend(doubts::entry_in_label(layout.data, sample.separator, &selection)?);
    }
    let mut body = Body::new(&layout, sample.separator, &selection, options, budget);
    let mut comments = sample.comments.iter().peekable();
    for record in layout.data {
        while let Some(comment) = comments.next_if(|comment| comment.line < record.line) {
            body.comment(comment.as_line())?;
        }
        if record.after_gap {
            body.blank(record.line - 1, false);
        }
        body.row(record.as_line())?;
    }
    comments.try_for_each(|comment| body.comment(comment.as_line()))?;
    while let Some(line) = next_record(text, &sample.records)? {
        if is_comment(line.bytes) { body.comment(line) } else { body.row(line) }?;
    }
    body.finish(warnings)
}

/// The columns that the user chose, or else all but the index.
fn select(layout: &Layout, options: &ReadOptions) -> Result<Selection> {
    let &Layout { width, index_columns, .. } = layout;
    let Some(columns) = &options.columns else {
        return Selection::new(std::iter::once(index_columns..width).collect());
    };
    let header = layout.header.iter();
    let names =
        header.flat_map(|header| header.names.clone().map(Cell::name).zip(header.first_column..width));
    Selection::new(columns.resolve(width, names)?)
}
