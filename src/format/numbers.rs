//! Gathers the entries of a text, whose type is known only at its end.

use bytemuck::cast_vec;

use super::budget::Budget;
use super::error::{Place, Result};
use super::literal::{Flaw, Number};
use crate::math::matrix::{Entries, Wide};

pub(super) struct Numbers<'a, 'b> {
    budget: &'a Budget<'b>,
    /// The bits of float64s when `floats`, and otherwise the low 64 bits of integers.
    words: Vec<u64>,
    floats: bool,
    /// Whether an integer so far is negative, and whether one is above `i64::MAX`.
    negative: bool,
    large: bool,
    /// Each integer's sign, kept only once `negative` and `large` both hold, since a word then no
    /// longer tells.
    signs: Vec<bool>,
    /// The first integer that rules out a float matrix.
    inexact: Option<Place>,
    /// The first integer that rules out an integer matrix.
    huge: Option<Place>,
    float_literal: bool,
}

impl<'a, 'b> Numbers<'a, 'b> {
    pub(super) fn new(budget: &'a Budget<'b>) -> Self {
        Self {
            budget,
            words: Vec::new(),
            floats: false,
            negative: false,
            large: false,
            signs: Vec::new(),
            inexact: None,
            huge: None,
            float_literal: false,
        }
    }

    #[inline]
    pub(super) fn push(&mut self, number: Number, place: Place) -> Result<()> {
        if self.words.len() == self.words.capacity() {
            self.make_room()?;
        }
        match number {
            Number::Integer(x) if !self.floats => return self.push_integer(x, place),
            Number::Integer(_) => {}
            Number::Huge(_) => _ = self.huge.get_or_insert(place),
            Number::Float(_) => self.float_literal = true,
        }
        if !self.floats {
            self.convert_to_floats();
        }
        let float = number.exact_float().unwrap_or_else(|| {
            self.inexact.get_or_insert(place);
            0.0
        });
        self.words.push(float.to_bits());
        match self.inexact {
            Some(place) if self.float_literal => Err(place.refuse(Flaw::Inexact)),
            _ => Ok(()),
        }
    }

    #[inline]
    fn push_integer(&mut self, x: i128, place: Place) -> Result<()> {
        if self.inexact.is_none() && Number::Integer(x).exact_float().is_none() {
            self.inexact = Some(place);
        }
        let were_signed = self.negative;
        self.negative |= x < 0;
        self.large |= x > i128::from(i64::MAX);
        if self.negative & self.large {
            if self.signs.capacity() < self.words.capacity() {
                self.budget.grow(&mut self.signs, self.words.capacity())?;
            }
            let unrecorded = &self.words[self.signs.len()..];
            self.signs.extend(unrecorded.iter().map(|&word| were_signed && (word as i64) < 0));
            self.signs.push(x < 0);
        }
        self.words.push(x as u64);
        Ok(())
    }

    #[cold]
    fn make_room(&mut self) -> Result<()> {
        let capacity = (2 * self.words.len()).max(256).min(self.budget.limits.max_entries);
        if capacity == self.words.len() {
            return Err(self.budget.too_many_entries("the matrix"));
        }
        self.budget.grow(&mut self.words, capacity)
    }

    fn integer(&self, index: usize) -> i128 {
        let word = self.words[index];
        let signed = self.signs.get(index).copied().unwrap_or(self.negative);
        if signed { (word as i64).into() } else { word.into() }
    }

    #[cold]
    fn convert_to_floats(&mut self) {
        for index in 0..self.words.len() {
            self.words[index] = (self.integer(index) as f64).to_bits();
        }
        self.floats = true;
    }

    /// The entries as float64, or else as the first of int64, uint64 and bigint that holds them all.
    pub(super) fn finish(self) -> Result<Entries> {
        if let Some(place) = self.huge.filter(|_| !self.float_literal) {
            return Err(place.refuse(Flaw::OutOfRange));
        }
        if !self.floats && self.negative && self.large {
            let mut wide = self.budget.zeros(self.words.len())?;
            for (index, entry) in wide.iter_mut().enumerate() {
                *entry = Wide::new(self.integer(index).into());
            }
            return Ok(Entries::Wide(wide));
        }
        let mut words = self.words;
        words.shrink_to_fit();
        Ok(match (self.floats, self.large) {
            (true, _) => Entries::F64(cast_vec(words)),
            (false, true) => Entries::U64(words),
            (false, false) => Entries::I64(cast_vec(words)),
        })
    }
}
