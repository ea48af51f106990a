//! Lines of floats to the residues of integers.

use std::{ops::Range, sync::Arc};

use super::{
    Scale, Summary,
    entry::precision,
    extent::DROPPED,
    float::{Quantiser, power_of_two},
    lines::{Lines, STRIP},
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
        if self.rule.exact_length().is_some() || self.exact_in_f64 && quantiser.is_fast_for(self.rule.bits())
        {
            self.write_by_floats(lines, window, transpose, quantiser, out);
        } else {
            window.fill(transpose, out, &mut |row, cols, out| {
                for (col, residue) in cols.zip(out) {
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
        quantiser: Quantiser,
        out: &mut [u32],
    ) {
        let outer_factors = |line: usize| self.rule.factors(self.outer[line - self.first]);
        let inner_factor = |line: usize| power_of_two(self.inner_shift(line));
        let (mut inner, mut first, mut second) = (Vec::new(), Vec::new(), Vec::new());
        if !lines.are_rows {
            (first, second) = window.cols.clone().map(|col| outer_factors(col).into()).unzip();
        } else if !self.inner.is_empty() {
            inner = window.cols.clone().map(inner_factor).collect();
        }
        let mut buffer = vec![0.0; window.cols.len().min(STRIP)];
        window.fill(transpose, out, &mut |row, cols, out| {
            for (col, out) in cols.step_by(STRIP).zip(out.chunks_mut(STRIP)) {
                let strip = &mut buffer[..out.len()];
                lines.widen(row * lines.matrix.cols() + col, strip);
                let at = col - window.cols.start;
                // The inner factor comes first: it is zero for a dropped entry, which the others could overflow.
                if lines.are_rows {
                    quantise_along(
                        quantiser,
                        strip,
                        inner.get(at..).unwrap_or_default(),
                        outer_factors(row),
                        out,
                    );
                } else {
                    quantise_across(quantiser, strip, inner_factor(row), [&first[at..], &second[at..]], out);
                }
            }
        });
    }

    fn inner_shift(&self, line: usize) -> i32 {
        self.inner.get(line).map_or(0, |&shift| shift.into())
    }
}

/// For a strip of one outer line. `inner` may be empty.
fn quantise_along(
    quantiser: Quantiser,
    strip: &mut [f64],
    inner: &[f64],
    [first, second]: [f64; 2],
    out: &mut [u32],
) {
    vectorise(
        #[inline(always)]
        move || {
            for (x, factor) in strip.iter_mut().zip(inner) {
                *x *= factor;
            }
            for (residue, x) in out.iter_mut().zip(&*strip) {
                *residue = quantiser.fast(x * first * second);
            }
        },
    );
}

/// For a strip of one inner line.
fn quantise_across(
    quantiser: Quantiser,
    strip: &[f64],
    inner: f64,
    [first, second]: [&[f64]; 2],
    out: &mut [u32],
) {
    vectorise(
        #[inline(always)]
        move || {
            for ((residue, x), (first, second)) in out.iter_mut().zip(strip).zip(first.iter().zip(second)) {
                *residue = quantiser.fast(x * inner * first * second);
            }
        },
    );
}
