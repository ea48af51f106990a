//! A vector in one cell: a JSON or Python list, an array as NumPy or Postgres prints it, or bare numbers.

use super::EMBEDDING_LEN;
use super::error::{Place, Result};
use super::literal;
use super::numbers::Numbers;

#[derive(Clone, Copy)]
pub(super) struct List<'a> {
    /// Without the brackets.
    text: &'a [u8],
    has_brackets: bool,
    /// Where there is none, white space separates.
    separator: Option<u8>,
}

impl<'a> List<'a> {
    /// Takes a cell for a list, whatever it holds.
    pub(super) fn new(cell: &'a [u8]) -> Self {
        let inside = inside_brackets(cell);
        // A matrix of one row has two pairs.
        let text = inside.map_or(cell, |inside| inside_brackets(inside).unwrap_or(inside));
        let separator = text.iter().copied().find(|byte| b",;|".contains(byte));
        let text = separator.and_then(|last| text.strip_suffix(&[last])).unwrap_or(text);
        Self { text, has_brackets: inside.is_some(), separator }
    }

    /// The cell's list, if it starts as one. Without brackets, it must be unlike one number whose
    /// digits are in groups, and unlike what lies between two decimal commas.
    pub(super) fn detect(cell: &'a [u8]) -> Option<Self> {
        let list = Self::new(cell);
        let mut start = list.entries().take(EMBEDDING_LEN);
        let is_list = if list.has_brackets {
            start.next().is_some_and(literal::is_number) && !list.text.contains(&b'[')
        } else {
            start.clone().all(literal::is_number)
                && (start.clone().filter(|entry| literal::is_float(entry)).count() > 1
                    || (list.separator == Some(b',') && start.count() == EMBEDDING_LEN))
        };
        is_list.then_some(list)
    }

    pub(super) fn has_brackets(self) -> bool {
        self.has_brackets
    }

    pub(super) fn entries(self) -> impl Iterator<Item = &'a [u8]> + Clone {
        let separates = move |byte: &u8| self.separator.map_or(byte.is_ascii_whitespace(), |it| it == *byte);
        self.text
            .split(separates)
            .filter(move |entry| self.separator.is_some() || !entry.is_empty())
            .map(unwrapped)
    }

    /// Adds the entries to `numbers`, and counts them. There is at least one.
    pub(super) fn read(self, numbers: &mut Numbers, place: Place) -> Result<usize> {
        let mut len = 0;
        for entry in self.entries() {
            len += 1;
            let number = literal::parse(entry).map_err(|flaw| match entry {
                b"..." => place.refuse(
                    "the vector was printed with `...` in the place of most of its entries, which are \
                     lost; save it again with `.tolist()`, or as .npy",
                ),
                _ => place.refuse(format!("at position {len} of the vector, {flaw}")),
            })?;
            numbers.push_spelt(number, entry, place)?;
        }
        if len == 0 {
            Err(place.refuse("the vector is missing; put one there, or delete the row"))
        } else {
            Ok(len)
        }
    }

    /// As [`Self::read`], below a first row whose list has `len` entries.
    pub(super) fn read_as_long_as(self, len: usize, numbers: &mut Numbers, place: Place) -> Result<()> {
        match self.read(numbers, place)? {
            found if found == len => Ok(()),
            found => Err(place.refuse(unequal_lengths(found, len))),
        }
    }
}

pub(super) fn unequal_lengths(found: usize, first: usize) -> String {
    format!("the vector has length {found}, but that of row 1 has length {first}; make them the same length")
}

/// What `[…]`, `{…}`, `array([…], dtype=float32)` or `tensor([…])` holds.
fn inside_brackets(text: &[u8]) -> Option<&[u8]> {
    let inside = match text {
        [b'[', inside @ .., b']'] | [b'{', inside @ .., b'}'] => inside,
        _ => {
            let call = text.strip_prefix(b"array([").or_else(|| text.strip_prefix(b"tensor(["))?;
            &call[..call.strip_suffix(b")")?.iter().rposition(|&byte| byte == b']')?]
        }
    };
    Some(inside.trim_ascii())
}

/// The number in `'0.5'`, or in the `np.float32(0.5)` that a list of NumPy's scalars prints.
fn unwrapped(entry: &[u8]) -> &[u8] {
    match entry.trim_ascii() {
        [b'\'', number @ .., b'\''] => number,
        [b'n', b'p', b'.', call @ .., b')'] => {
            call.splitn(2, |&byte| byte == b'(').nth(1).unwrap_or_default()
        }
        entry => entry,
    }
}
