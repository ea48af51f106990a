//! The largest and smallest entries in the lines of a matrix.

use super::{
    entry::{Entry, with_entries},
    float::power_of_two,
};
use crate::matrix::Matrix;

/// The shift of an inner line that only meets zeros. It takes any entry to zero, which changes no product.
pub(super) const DROPPED: i16 = -8192;

/// A magnitude whose exponent cannot overflow: the exponent, then the first 48 bits of the fraction.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Size(i64);

impl Size {
    const FRACTION_BITS: u32 = 48;
    pub(super) const ONE: Self = Self(0);
    pub(super) const ZERO: Self = Self::ONE.shifted(DROPPED);

    #[inline]
    fn of(x: f64) -> Self {
        let normal = |x: f64| Self((x.abs().to_bits() >> (52 - Self::FRACTION_BITS)) as i64).shifted(-1023);
        if x.abs().to_bits().wrapping_sub(1) < f64::MIN_POSITIVE.to_bits() - 1 {
            std::hint::cold_path();
            return normal(x * power_of_two(64)).shifted(-64);
        }
        std::hint::select_unpredictable(x == 0.0, Self::ZERO, normal(x))
    }

    #[inline]
    pub(super) const fn shifted(self, shift: i16) -> Self {
        Self(self.0 + ((shift as i64) << Self::FRACTION_BITS))
    }

    /// Exponents and shifts stay within ±2200, so zeros and dropped entries lie far below all others.
    #[inline]
    fn is_zero(self) -> bool {
        self < Self::ONE.shifted(DROPPED / 2)
    }

    /// ⌊log₂⌋ of a size that is not zero.
    pub(super) fn exponent(self) -> Option<i16> {
        (!self.is_zero()).then_some((self.0 >> Self::FRACTION_BITS) as i16)
    }

    /// From 1 up to 2.
    pub(super) fn mantissa(self) -> f64 {
        1.0 + (self.0 & ((1 << Self::FRACTION_BITS) - 1)) as f64 * power_of_two(-(Self::FRACTION_BITS as i32))
    }
}

/// The largest size in a line, and the smallest that is not zero.
#[derive(Clone, Copy)]
pub(super) struct Extent {
    pub largest: Size,
    pub smallest: Size,
}

impl Extent {
    const EMPTY: Self = Self { largest: Size::ZERO, smallest: Size::ONE.shifted(-DROPPED) };

    #[inline]
    fn with(self, size: Size) -> Self {
        let nonzero = std::hint::select_unpredictable(size.is_zero(), Self::EMPTY.smallest, size);
        Self { largest: self.largest.max(size), smallest: self.smallest.min(nonzero) }
    }
}

/// The rows, or the columns, of a matrix as it was given.
#[derive(Clone, Copy)]
pub(super) struct Lines<'a> {
    pub matrix: &'a Matrix,
    pub are_rows: bool,
}

impl Lines<'_> {
    pub(super) fn crossing(self) -> Self {
        Self { are_rows: !self.are_rows, ..self }
    }

    pub(super) fn len(self) -> usize {
        if self.are_rows { self.matrix.rows() } else { self.matrix.cols() }
    }

    /// Each line's extent, after each crossing line has been shifted.
    pub(super) fn extents(self, shifts: &[i16]) -> Vec<Extent> {
        with_entries!(self.matrix, |entries| self.extents_of(entries, shifts))
    }

    fn extents_of<T: Entry>(self, entries: &[T], shifts: &[i16]) -> Vec<Extent> {
        let size = |x: &T, shift: &i16| Size::of(x.nearest()).shifted(*shift);
        let rows = entries.chunks_exact(self.matrix.cols());
        if self.are_rows {
            let extent =
                |row: &[T]| row.iter().zip(shifts).fold(Extent::EMPTY, |e, (x, s)| e.with(size(x, s)));
            return rows.map(extent).collect();
        }
        let mut extents = vec![Extent::EMPTY; self.len()];
        for (row, shift) in rows.zip(shifts) {
            extents.iter_mut().zip(row).for_each(|(extent, x)| *extent = extent.with(size(x, shift)));
        }
        extents
    }

    /// The exponent of each line's largest entry.
    pub(super) fn exponents(self) -> Vec<Option<i16>> {
        self.extents(&vec![0; self.crossing().len()]).iter().map(|extent| extent.largest.exponent()).collect()
    }
}
