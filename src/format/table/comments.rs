//! Column names in a comment, which is where `numpy.savetxt` puts its header.

use super::cells::{Cells, SPACES};
use super::doubts;
use super::notation::is_numeric;
use super::records::Record;
use super::row::Row;
use super::sample::Sample;
use crate::format::options::ReadOptions;

/// A comment above the data that has a name for each column.
pub(super) struct CommentedNames<'a> {
    pub names: Cells<'a>,
    pub line: usize,
    /// Whether only spaces part the names, as they would the words of any remark.
    could_be_prose: bool,
}

/// The comment that has the most of the names in `columns`, then one with no numbers, then the last.
pub(super) fn names<'a>(
    sample: &'a Sample,
    data: &[Row],
    width: usize,
    options: &ReadOptions,
) -> Option<CommentedNames<'a>> {
    let above = || sample.comments.iter().filter(|comment| comment.line < data[0].record.line);
    let parted_by =
        |separator| above().filter_map(move |comment| CommentedNames::new(comment, separator, width));
    // savetxt writes its header as it was given, whatever separates the entries. That is weaker
    // evidence than a first row which looks like names.
    let others: &[u8] = if doubts::resembles_header(data) && !asks_for_names(options) { b"" } else { b" ,;" };
    let names_found = |comment: &CommentedNames| {
        let is_asked =
            |name: &String| options.columns.iter().flat_map(|all| all.names()).any(|asked| asked == name);
        comment.names.clone().map(|cell| cell.name()).filter(is_asked).count()
    };
    others
        .iter()
        .copied()
        .chain([sample.separator])
        .flat_map(parted_by)
        .max_by_key(|comment| (names_found(comment), !comment.has_numbers()))
}

fn asks_for_names(options: &ReadOptions) -> bool {
    options.columns.as_ref().is_some_and(|columns| columns.names().next().is_some())
}

impl<'a> CommentedNames<'a> {
    fn new(comment: &'a Record, separator: u8, width: usize) -> Option<Self> {
        let marked = comment.bytes.trim_ascii_start();
        let text = &marked[marked.iter().position(|&byte| byte != b'#')?..];
        let names = Cells::new(text, separator);
        let named = names.clone().zip(1..).filter(|(name, _)| !name.text.is_empty());
        let could_be_prose = separator == SPACES || width == 1;
        let is_remark = could_be_prose && (text.windows(2).any(|pair| pair == b": ") || text.ends_with(b"."));
        let is_rule = text.iter().all(|byte| byte.is_ascii_punctuation() || byte.is_ascii_whitespace());
        let fits = named.last()?.1 == width && !is_remark && !is_rule;
        fits.then_some(Self { names, line: comment.line, could_be_prose })
    }

    fn has_numbers(&self) -> bool {
        self.names.clone().any(|name| is_numeric(name.text))
    }

    /// Whether the first row has the better claim to be the header.
    pub(super) fn gives_way(&self, data: &[Row]) -> bool {
        let [first, next, ..] = data else { return false };
        let is_unlike = !first.has_floats() && next.has_floats() && doubts::resembles_header(data);
        doubts::stands_apart(data) || first.padded_width < next.width || (self.could_be_prose && is_unlike)
    }

    /// Unless the user speaks of a header or of names, a comment is only a comment.
    pub(super) fn is_asked_for(&self, options: &ReadOptions) -> bool {
        options.header == Some(true) || asks_for_names(options)
    }

    /// For when `header` is true, and could have meant the first row.
    pub(super) fn doubt(&self, data: &[Row]) -> Option<String> {
        (self.could_be_prose || self.has_numbers() || doubts::resembles_header(data)).then(|| {
            format!(
                "took the comment on line {} as the header, and read line {} as data; \
                 delete the comment if that row is the header",
                self.line, data[0].record.line
            )
        })
    }

    /// The warning for a header such as `#,x,y`.
    pub(super) fn unnamed_column(&self) -> Option<String> {
        let is_unnamed = self.names.clone().next().is_some_and(|name| name.text.is_empty());
        is_unnamed.then(|| doubts::labels_warning("its name is `#`"))
    }
}
