//! Gathers the entries of a text, whose type is known only at its end.

use bytemuck::cast_vec;

use super::blocks::Blocks;
use super::budget::Budget;
use super::error::{Place, Result};
use super::literal::{self, Flaw, Number};
use super::whole::{self, WholeNumbers};
use crate::math::matrix::{Entries, Wide};

pub(super) struct Numbers<'a, 'b> {
    budget: &'a Budget<'b>,
    /// The option of that name.
    integers: Option<bool>,
    whole: WholeNumbers,
    /// The bits of float64s when `floats`, and otherwise the low 64 bits of integers.
    words: Blocks<u64>,
    floats: bool,
    signs: Signs,
    /// The first integer that rules out a float matrix.
    inexact: Option<Place>,
    /// The first integer that rules out an integer matrix.
    huge: Option<Place>,
    /// The first entry with a point or an exponent.
    float_literal: Option<Place>,
}

/// What tells a negative integer from one above `i64::MAX`, since their words look alike.
struct Signs {
    any_negative: bool,
    any_large: bool,
    /// Whether each integer is negative. It is kept only once there are both kinds.
    each: Blocks<bool>,
}

impl Signs {
    /// Whether each word in turn is read as an `i64`.
    fn signed(&self) -> impl Iterator<Item = bool> {
        self.each.iter().chain(std::iter::repeat(self.any_negative))
    }
}

fn integer(word: u64, signed: bool) -> i128 {
    if signed { (word as i64).into() } else { word.into() }
}

impl<'a, 'b> Numbers<'a, 'b> {
    pub(super) fn new(integers: Option<bool>, budget: &'a Budget<'b>) -> Self {
        Self {
            budget,
            integers,
            whole: WholeNumbers::default(),
            words: Blocks::new(),
            floats: false,
            signs: Signs { any_negative: false, any_large: false, each: Blocks::new() },
            inexact: None,
            huge: None,
            float_literal: None,
        }
    }

    /// Adds the number that a plain literal spells.
    #[inline]
    pub(super) fn push_literal(&mut self, text: &[u8], place: Place) -> Result<()> {
        self.push_spelt(literal::parse_at(text, place)?, text, place)
    }

    /// Adds a number that was read from `text`, in whatever notation.
    #[inline]
    pub(super) fn push_spelt(&mut self, mut number: Number, text: &[u8], place: Place) -> Result<()> {
        if self.integers == Some(true) {
            number = self.whole.exact(number, text, place, whole::NOT_WHOLE)?;
        }
        self.push(number, place)
    }

    #[inline]
    pub(super) fn push(&mut self, number: Number, place: Place) -> Result<()> {
        match number {
            Number::Integer(x) if !self.floats => return self.push_integer(x, place),
            Number::Integer(_) => {}
            Number::Huge(_) => _ = self.huge.get_or_insert(place),
            Number::Float(_) => _ = self.float_literal.get_or_insert(place),
        }
        if !self.floats {
            self.convert_to_floats();
        }
        let float = number.exact_float().unwrap_or_else(|| {
            self.inexact.get_or_insert(place);
            0.0
        });
        self.words.push(float.to_bits(), self.budget)?;
        match self.inexact {
            Some(place) if self.float_literal.is_some() => Err(place.refuse(Flaw::Inexact)),
            _ => Ok(()),
        }
    }

    #[inline]
    fn push_integer(&mut self, x: i128, place: Place) -> Result<()> {
        if self.inexact.is_none() && Number::Integer(x).exact_float().is_none() {
            self.inexact = Some(place);
        }
        let signs = &mut self.signs;
        let were_signed = signs.any_negative;
        signs.any_negative |= x < 0;
        signs.any_large |= x > i128::from(i64::MAX);
        if signs.any_negative & signs.any_large {
            if signs.each.len() == 0 {
                for word in self.words.iter() {
                    signs.each.push(integer(word, were_signed) < 0, self.budget)?;
                }
            }
            signs.each.push(x < 0, self.budget)?;
        }
        self.words.push(x as u64, self.budget)
    }

    #[cold]
    fn convert_to_floats(&mut self) {
        for (word, signed) in self.words.iter_mut().zip(self.signs.signed()) {
            *word = (integer(*word, signed) as f64).to_bits();
        }
        self.floats = true;
    }

    /// The entries as float64, or else as the first of int64, uint64 and bigint that holds them all.
    pub(super) fn finish(self, warnings: &mut Vec<String>) -> Result<Entries> {
        if let Some(place) = self.huge.filter(|_| self.float_literal.is_none()) {
            return Err(place.refuse(Flaw::OutOfRange));
        }
        warnings.extend(self.whole.warning());
        if let Some(place) = self.float_literal
            && self.integers.is_none()
            && self.words.iter().all(|word| whole::integer_of(f64::from_bits(word)).is_some())
        {
            warnings.push(whole::spelt_as_floats(place));
        }
        if !self.floats && self.signs.any_negative && self.signs.any_large {
            let mut wide = Vec::new();
            self.budget.grow(&mut wide, self.words.len())?;
            let words = self.words.iter().zip(self.signs.signed());
            wide.extend(words.map(|(word, signed)| Wide::new(integer(word, signed).into())));
            return Ok(Entries::Wide(wide));
        }
        let words = self.words.join(self.budget)?;
        Ok(match (self.floats, self.signs.any_large) {
            (true, _) => Entries::F64(cast_vec(words)),
            (false, true) => Entries::U64(words),
            (false, false) => Entries::I64(cast_vec(words)),
        })
    }
}
