//! Lines of floats to the residues of integers.

use std::{ops::Range, sync::Arc};

use super::{
    Scale, Summary,
    entry::precision,
    extent::DROPPED,
    float::{Quantiser, power_of_two},
    lines::{Lines, Reader, STRIP},
    scale::{Keeps, Rule},
    window::Window,
};
use crate::math::field::{Modulus, vectorise};

/// How a run of one operand's lines become integers. Each entry is multiplied by its line's factor, and by
/// 2 to the shift of the inner line that crosses there, and is then rounded.
#[derive(Clone)]
pub(super) struct Scales {
    rule: Rule,
    /// The line that `outer` starts at.
    first: usize,
    pub outer: Arc<[Scale]>,
    /// Empty where the inner lines are left as they are.
    inner: Arc<[i16]>,
    /// Whether an `f64` holds each entry, and each step of scaling it.
    exact_in_f64: bool,
}

impl Scales {
    /// For these lines, each by itself.
    pub(super) fn measure(lines: Lines<'_>, range: Range<usize>, rule: Rule) -> Self {
        let first = range.start;
        let sizes = match rule.keeps {
            Keeps::Bits(_) => lines.largest(range),
            Keeps::Length(_) => lines.lengths(range),
        };
        Self { first, ..Self::new(lines, rule, sizes.into_iter().map(Scale::of).collect(), &[]) }
    }

    /// For all the lines, which have these scales once the inner lines have been shifted.
    pub(super) fn new(lines: Lines<'_>, rule: Rule, outer: Arc<[Scale]>, inner: &[i16]) -> Self {
        let inner = if inner.iter().all(|&shift| shift == 0) { &[] } else { inner };
        let is_moderate = |shift: i32| shift.abs() <= 500 || shift == i32::from(DROPPED);
        let mut shifts =
            outer.iter().map(|&scale| rule.shift(scale)).chain(inner.iter().map(|&shift| shift.into()));
        let moderate = inner.is_empty() || shifts.all(is_moderate);
        let fits_f64 = lines.rounded.is_some()
            || precision(lines.matrix.dtype()) <= f64::MANTISSA_DIGITS
            || Summary::of(lines.matrix).bits <= f64::MANTISSA_DIGITS;
        Self { rule, first: 0, outer, inner: inner.into(), exact_in_f64: moderate && fits_f64 }
    }

    /// Writes a window of the scaled matrix modulo p, or its transpose.
    pub(super) fn write(
        &self,
        lines: Lines<'_>,
        window: &Window,
        transpose: bool,
        p: Modulus,
        out: &mut [u32],
    ) {
        let quantiser = Quantiser::new(p);
        // A factor that is no power of two rounds in any case, and its rule leaves room for that.
        let by_floats = self.exact_in_f64 || self.rule.exact_length().is_some();
        if by_floats && self.rule.stays_below(p.get()) {
            self.write_by_floats(lines, window, transpose, move |y| quantiser.small(y), out);
        } else if by_floats && quantiser.is_fast_for(self.rule.bits()) {
            self.write_by_floats(lines, window, transpose, move |y| quantiser.fast(y), out);
        } else {
            window.fill(transpose, out, &mut |part, out| {
                for ((row, col), residue) in part.places().zip(out) {
                    let (outer, inner) = if lines.are_rows { (row, col) } else { (col, row) };
                    let shift = self.rule.shift(self.outer[outer - self.first]) + self.inner_shift(inner);
                    *residue = quantiser.general(lines.parts(row * lines.matrix.cols() + col), shift);
                }
            });
        }
    }

    fn write_by_floats(
        &self,
        lines: Lines<'_>,
        window: &Window,
        transpose: bool,
        quantise: impl Fn(f64) -> u32 + Copy,
        out: &mut [u32],
    ) {
        let outer_factors = |line: usize| self.rule.factors(self.outer[line - self.first]);
        let inner_factor = |line: usize| power_of_two(self.inner_shift(line));
        let mut reader = Reader::new(lines);
        // The inner factor comes first: it is zero for a dropped entry, which the others could overflow.
        let scaled =
            move |x: f64, inner: f64, [first, second]: [f64; 2]| quantise(x * inner * first * second);
        if lines.are_rows {
            // Where all the inner factors are 1, one strip of them serves the whole row.
            let is_balanced = !self.inner.is_empty();
            let count = if is_balanced { usize::MAX } else { STRIP };
            let inner: Vec<_> = window.cols.clone().take(count).map(inner_factor).collect();
            fill_by_strips(
                window,
                transpose,
                &mut reader,
                out,
                #[inline(always)]
                |row, at, strip, out| {
                    let outer = outer_factors(row);
                    let inner = &inner[if is_balanced { at } else { 0 }..];
                    for ((residue, &x), &inner) in out.iter_mut().zip(strip).zip(inner) {
                        *residue = scaled(x, inner, outer);
                    }
                },
            );
        } else {
            let (first, second): (Vec<f64>, Vec<f64>) =
                window.cols.clone().map(|col| <(f64, f64)>::from(outer_factors(col))).unzip();
            fill_by_strips(
                window,
                transpose,
                &mut reader,
                out,
                #[inline(always)]
                |row, at, strip, out| {
                    let inner = inner_factor(row);
                    let outer = first[at..].iter().zip(&second[at..]);
                    for ((residue, &x), (&first, &second)) in out.iter_mut().zip(strip).zip(outer) {
                        *residue = scaled(x, inner, [first, second]);
                    }
                },
            );
        }
    }

    #[inline]
    fn inner_shift(&self, line: usize) -> i32 {
        self.inner.get(line).map_or(0, |&shift| shift.into())
    }
}

/// [`Window::fill`], where `convert(row, at, strip, out)` gives the residues of a strip that starts `at`
/// columns into the window. It must be inlined to be vectorised.
fn fill_by_strips(
    window: &Window,
    transpose: bool,
    reader: &mut Reader<'_>,
    out: &mut [u32],
    convert: impl Fn(usize, usize, &[f64], &mut [u32]),
) {
    window.fill(transpose, out, &mut |part, out| {
        vectorise(
            #[inline(always)]
            || {
                for (row, out) in part.rows.clone().zip(out.chunks_exact_mut(part.cols.len())) {
                    let mut col = part.cols.start;
                    for out in out.chunks_mut(STRIP) {
                        convert(row, col - window.cols.start, reader.strip(row, col, out.len()), out);
                        col += STRIP;
                    }
                }
            },
        );
    });
}
