//! Decimal marks, thousands separators and other ways in which a cell spells a number.

use super::cells::{SPACES, is_spreadsheet_error};
use crate::format::error::{Place, Result};
use crate::format::literal::{self, Flaw, Number};
use crate::format::options::Decimal;

type Reading = std::result::Result<Number, Flaw>;

const NAME_THE_MARK: &str = "set `decimal` to `point` or `comma`";

/// Reads cells, and holds a file to one decimal mark.
pub(super) struct Notation {
    stated: Option<Decimal>,
    /// The mark that the cells use, and the first to use it.
    seen: Option<(Decimal, Place)>,
    /// Whether some cell shows that the mark does not separate thousands, as `1,234` fails to.
    proved: bool,
}

impl Notation {
    pub(super) fn new(stated: Option<Decimal>) -> Self {
        Self { stated, seen: None, proved: false }
    }

    /// The cell's number, or `None` where it holds none in any notation.
    #[inline]
    pub(super) fn read(&mut self, cell: &[u8], place: Place) -> Result<Option<Number>> {
        match literal::parse(cell) {
            Ok(number @ Number::Integer(_)) => Ok(Some(number)),
            Ok(number) if self.proved && matches!(self.seen, Some((Decimal::Point, _))) => Ok(Some(number)),
            _ => self.read_with_care(cell, place),
        }
    }

    fn read_with_care(&mut self, cell: &[u8], place: Place) -> Result<Option<Number>> {
        let own = cell.iter().find_map(|byte| match byte {
            b'.' => Some(Decimal::Point),
            b',' => Some(Decimal::Comma),
            _ => None,
        });
        let mark = self.stated.or(own).unwrap_or(Decimal::Point);
        let number = match respell(cell, mark, self.stated.is_some()) {
            Ok(number) => number,
            Err(Flaw::NotANumber) if !is_numeric(cell) => return Ok(None),
            Err(Flaw::NotANumber) if self.stated.is_some() => {
                return Err(place.refuse("the number's marks do not fit `decimal`; correct one or the other"));
            }
            Err(Flaw::NotANumber) => {
                return Err(place.refuse(format!("the number has thousands separators; {NAME_THE_MARK}")));
            }
            Err(flaw) => return Err(place.refuse(flaw)),
        };
        if own.is_some() {
            let (seen, first) = *self.seen.get_or_insert((mark, place));
            if seen != mark {
                return Err(place.refuse(format!(
                    "this number and the one at {first} mix points and commas; {NAME_THE_MARK}"
                )));
            }
            self.proved = self.proved || self.stated.is_some() || !could_be_thousands(cell);
        }
        Ok(Some(number))
    }

    /// Refuses or warns where the whole file leaves the mark's meaning open.
    pub(super) fn finish(self, separator: u8, width: usize) -> Result<Option<String>> {
        let Some((mark, first)) = self.seen.filter(|_| self.stated.is_none()) else { return Ok(None) };
        let doubt = match (mark, separator) {
            (Decimal::Point, b';') if !self.proved => {
                "points were read as decimal marks, but could separate thousands"
            }
            (Decimal::Point, _) => return Ok(None),
            (Decimal::Comma, b';') if !self.proved => {
                "commas were read as decimal marks, but could separate thousands"
            }
            (Decimal::Comma, _) if !self.proved => {
                return Err(
                    first.refuse(format!("the comma could mark decimals or thousands; {NAME_THE_MARK}"))
                );
            }
            (Decimal::Comma, _) if separator == SPACES || width == 1 => {
                "commas were read as decimal marks, but could separate columns"
            }
            (Decimal::Comma, _) => return Ok(None),
        };
        Ok(Some(format!("{doubt}; to be sure, {NAME_THE_MARK}")))
    }
}

/// Whether the cell's one mark has 1 to 3 digits before it and 3 after.
fn could_be_thousands(cell: &[u8]) -> bool {
    [Decimal::Point, Decimal::Comma]
        .into_iter()
        .any(|mark| matches!(respell(cell, mark, true), Ok(Number::Integer(_))))
}

/// Parses a cell with this decimal mark and, if `grouped`, with thousands separators.
fn respell(cell: &[u8], mark: Decimal, grouped: bool) -> Reading {
    /// Longer than any number that a spreadsheet writes.
    const ROOM: usize = 96;
    let (point, other) = if mark == Decimal::Point { (b'.', b',') } else { (b',', b'.') };
    let plain = literal::parse(cell);
    if !matches!(plain, Err(Flaw::NotANumber)) && !cell.contains(&other) {
        return plain;
    }
    let (sign, mut rest) = match cell {
        [b'-', rest @ ..] | [0xe2, 0x88, 0x92, rest @ ..] => (b'-', rest),
        [b'+', rest @ ..] | rest => (b'+', rest),
    };
    let mut spelled = [sign; ROOM];
    let mut len = 1;
    let mut append = |bytes: &[u8]| {
        spelled.get_mut(len..len + bytes.len()).ok_or(Flaw::NotANumber)?.copy_from_slice(bytes);
        len += bytes.len();
        Ok(())
    };
    let digits = |text: &[u8]| text.iter().take_while(|byte| byte.is_ascii_digit()).count();
    let leading = rest.split_off(..digits(rest)).unwrap_or_default();
    append(leading)?;
    if grouped && matches!(leading, [b'1'..=b'9', ..]) && leading.len() <= 3 {
        while let Some(group) = after_group_mark(rest, other).filter(|group| digits(group) == 3) {
            append(&group[..3])?;
            rest = &group[3..];
        }
    }
    // A comma needs digits on both sides: otherwise it is a separator next to some padding.
    if let Some(fraction) = rest.strip_prefix(&[point])
        && (point == b'.' || (!leading.is_empty() && digits(fraction) > 0))
    {
        append(b".")?;
        rest = fraction;
    }
    if rest.contains(&other) {
        return Err(Flaw::NotANumber);
    }
    append(rest)?;
    literal::parse(&spelled[..len])
}

fn after_group_mark(text: &[u8], mark: u8) -> Option<&[u8]> {
    const OTHERS: [&str; 6] = [" ", "'", "’", "\u{a0}", "\u{202f}", "\u{2009}"];
    match text {
        // 0xA0 is the no-break space of the Windows code pages.
        [first, rest @ ..] if [mark, 0xa0].contains(first) => Some(rest),
        _ => OTHERS.iter().find_map(|other| text.strip_prefix(other.as_bytes())),
    }
}

/// Whether the cell is a number in some notation, in range or not.
pub(super) fn is_numeric(cell: &[u8]) -> bool {
    let reads = |mark| !matches!(respell(cell, mark, true), Err(Flaw::NotANumber | Flaw::NotFinite));
    reads(Decimal::Point) || reads(Decimal::Comma)
}

/// Whether the cell is one of the marks that programs put for a missing or failed value.
pub(in crate::format) fn is_missing(cell: &[u8]) -> bool {
    const MARKS: [&str; 11] = ["na", "n/a", "<na>", "null", "none", "nil", "missing", "\\n", "?", "-", "."];
    MARKS.iter().any(|mark| cell.eq_ignore_ascii_case(mark.as_bytes()))
        || is_spreadsheet_error(cell)
        || matches!(literal::parse(cell), Err(Flaw::NotFinite))
}
