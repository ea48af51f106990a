//! The integers of a float product back to floats, a chunk of a tile at a time.

use std::{borrow::Cow, iter, ops::Range, sync::Arc};

use super::{
    Scale,
    crt::{CHUNK, Word},
    float::nearest_float,
    scale::{Rule, times_power_of_two},
    window::Window,
};
use crate::math::{
    field::{Modulus, vectorise},
    matrix::{Dtype, Entries},
};

/// The scales of A's rows, in consecutive segments, and of B's columns.
pub(super) struct ProductScales {
    pub rows: Vec<Arc<[Scale]>>,
    pub cols: Arc<[Scale]>,
}

impl ProductScales {
    /// Copied only if they lie in several segments.
    fn of_rows(&self, rows: &Range<usize>) -> Cow<'_, [Scale]> {
        let mut scales = Cow::Borrowed(&[][..]);
        let mut start = 0;
        for segment in &self.rows {
            let within = |row: usize| row.saturating_sub(start).min(segment.len());
            let part = &segment[within(rows.start)..within(rows.end)];
            if scales.is_empty() {
                scales = Cow::Borrowed(part);
            } else if !part.is_empty() {
                scales.to_mut().extend(part);
            }
            start += segment.len();
        }
        scales
    }
}

/// Undoes the scaling of one tile. Each method takes up to [`CHUNK`] entries from an offset in the tile, and
/// gives the bytes of their floats, or the offset of the first that overflows.
///
/// It lays out the two scales of each entry first, so that one loop serves tiles of any width.
pub(super) struct Restorer<'a> {
    rule: Rule,
    width: usize,
    rows: Cow<'a, [Scale]>,
    /// The scale of each entry's row, in the latest chunk.
    by_row: Vec<Scale>,
    /// The columns' scales, repeated for as long as a chunk can run past the end of a row.
    by_col: Vec<Scale>,
    floats: Entries,
}

impl<'a> Restorer<'a> {
    pub(super) fn new(rule: Rule, scales: &'a ProductScales, window: &Window, dtype: Dtype) -> Self {
        let width = window.cols.len();
        let chunk = window.len().min(CHUNK);
        Self {
            rule,
            width,
            rows: scales.of_rows(&window.rows),
            by_row: Vec::new(),
            by_col: scales.cols[window.cols.clone()].iter().copied().cycle().take(width + chunk).collect(),
            floats: Entries::zeros(dtype, chunk),
        }
    }

    /// For a rule of powers of two. Each integer is rounded once.
    pub(super) fn shift<W: Word>(&mut self, offset: usize, values: &[W]) -> Result<&[u8], usize> {
        let rule = self.rule;
        self.restore(
            offset,
            values,
            #[inline(always)]
            |x, row, col| {
                shifted(x, rule, [row, col], Dtype::F32)
                    .map_or(f32::INFINITY, |bits| f32::from_bits(bits as u32))
            },
            #[inline(always)]
            |x, row, col| shifted(x, rule, [row, col], Dtype::F64).map_or(f64::INFINITY, f64::from_bits),
        )
    }

    /// For lines that were scaled to exactly this length.
    pub(super) fn divide(&mut self, offset: usize, values: &[i64], length: f64) -> Result<&[u8], usize> {
        self.divide_as(offset, values, length, |x| x as f64)
    }

    /// [`Self::divide`] for the integers nearest zero that have these residues.
    pub(super) fn divide_residues(
        &mut self,
        offset: usize,
        residues: &[u32],
        p: Modulus,
        length: f64,
    ) -> Result<&[u8], usize> {
        let p = p.get();
        self.divide_as(offset, residues, length, move |x| {
            f64::from(x.wrapping_sub(if x > p / 2 { p } else { 0 }) as i32)
        })
    }

    fn divide_as<T: Copy>(
        &mut self,
        offset: usize,
        values: &[T],
        length: f64,
        integer: impl Fn(T) -> f64 + Copy,
    ) -> Result<&[u8], usize> {
        let unit = 1.0 / (length * length);
        // The rows behind a float32 result are within its range, so a column beyond the moderate ones
        // overflows or vanishes with any of them, as the nearest moderate one does.
        self.restore(
            offset,
            values,
            #[inline(always)]
            move |x, row, col| (integer(x) * unit * row.moderate_size() * col.moderate_size()) as f32,
            #[inline(always)]
            move |x, row, col| unscaled(integer(x) * unit, row, col),
        )
    }

    /// `single` and `double` give an entry from its value and its two scales, and infinity if it overflows.
    fn restore<T: Copy>(
        &mut self,
        offset: usize,
        values: &[T],
        single: impl Fn(T, Scale, Scale) -> f32,
        double: impl Fn(T, Scale, Scale) -> f64,
    ) -> Result<&[u8], usize> {
        let (row, col) = (offset / self.width, offset % self.width);
        let by_row = if self.width == 1 {
            &self.rows[row..]
        } else {
            spread(&self.rows[row..], self.width, col, values.len(), &mut self.by_row);
            &self.by_row
        };
        let scales = [by_row, &self.by_col[col..]];
        let overflow = match &mut self.floats {
            Entries::F32(out) => convert(values, scales, out, single, f32::is_infinite),
            Entries::F64(out) => convert(values, scales, out, double, f64::is_infinite),
            _ => unreachable!("a float product is float32 or float64"),
        };
        let bytes = &self.floats.bytes()[..values.len() * self.floats.dtype().size()];
        overflow.map_or(Ok(bytes), |at| Err(offset + at))
    }
}

/// The scale of the row of each of `len` entries, which start at column `col` of the first of `rows`.
fn spread(rows: &[Scale], width: usize, col: usize, len: usize, out: &mut Vec<Scale>) {
    out.clear();
    let mut count = width - col;
    for &scale in rows {
        out.extend(iter::repeat_n(scale, count.min(len - out.len())));
        if out.len() == len {
            return;
        }
        count = width;
    }
}

/// Fills `out`, and gives the place of the first float that is infinite.
fn convert<T: Copy, F: Copy>(
    values: &[T],
    [by_row, by_col]: [&[Scale]; 2],
    out: &mut [F],
    float: impl Fn(T, Scale, Scale) -> F,
    is_infinite: impl Fn(F) -> bool + Copy,
) -> Option<usize> {
    vectorise(
        #[inline(always)]
        move || {
            let out = &mut out[..values.len()];
            for ((entry, &x), (&row, &col)) in out.iter_mut().zip(values).zip(by_row.iter().zip(by_col)) {
                *entry = float(x, row, col);
            }
            let overflows = out.iter().fold(false, |any, &x| any | is_infinite(x));
            if overflows { out.iter().position(|&x| is_infinite(x)) } else { None }
        },
    )
}

/// The bits of the float nearest x, with both lines' shifts undone, or `None` if it overflows.
#[inline(always)]
fn shifted(x: impl Word, rule: Rule, [row, col]: [Scale; 2], dtype: Dtype) -> Option<u64> {
    let (mantissa, exponent) = x.condense();
    nearest_float(mantissa, exponent - rule.shift(row) - rule.shift(col), dtype)
}

/// x times the sizes of two lines. Past the clamp, any x from an integer overflows or vanishes anyway.
#[inline(always)]
fn unscaled(x: f64, row: Scale, col: Scale) -> f64 {
    times_power_of_two(
        x * row.mantissa() * col.mantissa(),
        (row.exponent() + col.exponent()).clamp(-2000, 2000),
    )
}
