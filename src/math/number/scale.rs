//! The powers of two that turn floats into integers. They follow the data, and stay on the coordinator.
//!
//! An *outer* line is a row of A or a column of B, and an *inner* line a column of A or a row of B. Each
//! outer line is scaled so that its largest entry has `bits` bits.

use std::sync::Arc;

use super::{
    Operand, Summary,
    arithmetic::{Arithmetic, FLOAT_BITS},
    entry::{Entry, precision, with_entries},
    error::Place,
    extent::{DROPPED, Extent, Lines, Size},
    float::{Quantiser, power_of_two, scaled_magnitude},
    window::Window,
};
use crate::math::{
    field::{Modulus, Shape},
    matrix::{Dtype, Matrix},
};

/// One operand's outer lines, under some rescaling of its inner ones.
struct Survey<'a> {
    outer: Lines<'a>,
    inner_shifts: Vec<i16>,
    extents: Vec<Extent>,
}

impl<'a> Survey<'a> {
    fn new(outer: Lines<'a>, inner_shifts: Vec<i16>) -> Self {
        Self { outer, extents: outer.extents(&inner_shifts), inner_shifts }
    }

    fn unscaled(outer: Lines<'a>) -> Self {
        Self::new(outer, vec![0; outer.crossing().len()])
    }

    /// The least and the most, as logarithms, that a line's largest entry is larger here than `before`.
    fn growth(&self, before: &Self) -> (f64, f64) {
        let growths = self.extents.iter().zip(&before.extents).filter_map(|(after, before)| {
            let (after, before) = (after.largest, before.largest);
            let from = before.exponent()?;
            let fraction = after.mantissa().log2() - before.mantissa().log2();
            Some(after.exponent().map_or(f64::NEG_INFINITY, |to| f64::from(to - from) + fraction))
        });
        growths.fold((f64::INFINITY, f64::NEG_INFINITY), |(least, most), x| (least.min(x), most.max(x)))
    }

    fn largest(&self) -> Size {
        self.extents.iter().fold(Size::ZERO, |largest, extent| largest.max(extent.largest))
    }

    /// The scales that keep `bits` bits, with a warning if they take an entry that matters to zero.
    fn into_scales(self, operand: Operand, bits: u32, warnings: &mut Vec<String>) -> Scales {
        let shift = |extent: &Extent| extent.largest.exponent().map_or(0, |top| bits as i16 - 1 - top);
        let outer: Arc<[i16]> = self.extents.iter().map(shift).collect();
        if let Some(index) = self.first_lost(&outer) {
            let place = Place::new(Some(operand), index, self.outer.matrix.cols());
            let line = if self.outer.are_rows { "row" } else { "column" };
            let advice = if bits < FLOAT_BITS { "raise `bits`" } else { "multiply the small entries apart" };
            warnings.push(format!(
                "{place} is so small beside the largest of its {line} that at {bits} bits it rounds to zero, \
                 and others may too: if it matters, {advice}"
            ));
        }
        let moderate =
            outer.iter().chain(&self.inner_shifts).all(|&shift| shift.abs() <= 500 || shift == DROPPED);
        let fits_f64 = precision(self.outer.matrix.dtype()) <= f64::MANTISSA_DIGITS
            || Summary::of(self.outer.matrix).bits <= f64::MANTISSA_DIGITS;
        let (inner, outer_are_rows) = (self.inner_shifts.into(), self.outer.are_rows);
        Scales { outer, inner, outer_are_rows, bits, exact_in_f64: moderate && fits_f64 }
    }

    /// The index of the first entry, line by line, that is not zero and rounds to zero.
    fn first_lost(&self, outer_shifts: &[i16]) -> Option<usize> {
        let Lines { matrix, are_rows } = self.outer;
        let lines = self.extents.iter().zip(outer_shifts).enumerate();
        let mut suspects =
            lines.filter(|(_, (extent, shift))| extent.smallest.shifted(**shift + 1) <= Size::ONE);
        suspects.find_map(|(line, (_, outer))| {
            self.inner_shifts.iter().enumerate().find_map(|(k, &inner)| {
                let index = if are_rows { line * matrix.cols() + k } else { k * matrix.cols() + line };
                let x = with_entries!(matrix, |entries| entries[index].parts());
                let lost =
                    inner != DROPPED && x.magnitude != 0 && scaled_magnitude(x, (outer + inner).into()) == 0;
                lost.then_some(index)
            })
        })
    }
}

/// Rescales to A·D and D⁻¹·B, so that inner lines which meet are alike in size, if that tightens some
/// entry's bound and loosens none.
fn balance(plain: [Survey<'_>; 2]) -> [Survey<'_>; 2] {
    let [a, b] = plain.each_ref().map(|survey| survey.outer.crossing().exponents());
    let shifts = a.into_iter().zip(b).map(|exponents| match exponents {
        (Some(a), Some(b)) => ((b - a) >> 1, -((b - a) >> 1)),
        _ => (DROPPED, DROPPED),
    });
    let (a, b) = shifts.unzip();
    let balanced = [Survey::new(plain[0].outer, a), Survey::new(plain[1].outer, b)];
    let [a, b] = [0, 1].map(|side| balanced[side].growth(&plain[side]));
    if a.0 + b.0 < 0.0 && a.1 + b.1 <= 0.0 { balanced } else { plain }
}

/// The largest of the entries' error bounds, which is infinite if an `f64` cannot hold it.
///
/// In units of inner · max|A| · max|B|, quantising costs at most 2.5 · 2^−bits and rounding the result
/// 2^−digits, so 2^(2 − bits) covers both while bits ≤ digits. A subnormal result adds its own spacing.
fn error_bound([a, b]: [Size; 2], inner: usize, bits: u32, result: Dtype) -> f64 {
    let (Some(exponent_a), Some(exponent_b)) = (a.exponent(), b.exponent()) else { return 0.0 };
    let excess = bits as i32 - precision(result) as i32;
    let units = if excess > 0 { 4.0 + power_of_two(excess) } else { 4.0 };
    let exponent = (i32::from(exponent_a + exponent_b) - bits as i32).clamp(-2000, 2000);
    let spacing = if result == Dtype::F32 { f32::from_bits(1).into() } else { f64::from_bits(1) };
    let mantissa = inner as f64 * units * a.mantissa() * b.mantissa();
    mantissa * power_of_two(exponent / 2) * power_of_two(exponent - exponent / 2) + spacing
}

/// The most that a [`Scaling`] holds while it is found.
pub(super) fn memory_bytes(shape: Shape) -> usize {
    let for_each_outer = 2 * size_of::<Extent>() + 2 * size_of::<i16>();
    let for_each_inner = size_of::<Extent>() + 6 * size_of::<i16>();
    (shape.rows + shape.cols)
        .saturating_mul(for_each_outer)
        .saturating_add(shape.inner.saturating_mul(for_each_inner))
}

/// How a float job's operands become integers, and what that costs in accuracy.
pub(super) struct Scaling {
    pub scales: [Scales; 2],
    pub error_bound: f64,
    pub warnings: Vec<String>,
}

impl Scaling {
    pub(super) fn new(arithmetic: &Arithmetic, [a, b]: [&Matrix; 2]) -> Self {
        let Arithmetic { bits, forms, .. } = *arithmetic;
        let outer_a = Lines { matrix: a, are_rows: !forms[0].transposed };
        let outer_b = Lines { matrix: b, are_rows: forms[1].transposed };
        let mut warnings = Vec::new();
        // In XᵀX and XXᵀ both sides have the same lines, and so are balanced already.
        let (largest, scales) = if std::ptr::eq(a, b) && outer_a.are_rows == outer_b.are_rows {
            let survey = Survey::unscaled(outer_a);
            let (largest, scales) = (survey.largest(), survey.into_scales(Operand::A, bits, &mut warnings));
            ([largest; 2], [scales.clone(), scales])
        } else {
            let [a, b] = balance([outer_a, outer_b].map(Survey::unscaled));
            let largest = [a.largest(), b.largest()];
            (
                largest,
                [(a, Operand::A), (b, Operand::B)].map(|(s, side)| s.into_scales(side, bits, &mut warnings)),
            )
        };
        let bound = error_bound(largest, arithmetic.shape().inner, bits, arithmetic.result_dtype());
        if bound.is_infinite() {
            warnings.push(
                "the error bound overflows float64, so `error_bound` understates it: scale an input down"
                    .into(),
            );
        }
        Self { scales, error_bound: bound.min(f64::MAX), warnings }
    }
}

/// An entry is multiplied by 2 to the sum of its outer and its inner line's shifts, and then rounded.
#[derive(Clone)]
pub(super) struct Scales {
    pub outer: Arc<[i16]>,
    inner: Arc<[i16]>,
    outer_are_rows: bool,
    bits: u32,
    /// Whether an `f64` holds each entry, and the product of any two lines' factors.
    exact_in_f64: bool,
}

impl Scales {
    /// A window of the scaled matrix modulo p, or its transpose.
    pub(super) fn residues(&self, matrix: &Matrix, window: &Window, transpose: bool, p: Modulus) -> Vec<u32> {
        with_entries!(matrix, |entries| self.quantise(entries, window, transpose, Quantiser::new(p)))
    }

    fn quantise<T: Entry>(
        &self,
        entries: &[T],
        window: &Window,
        transpose: bool,
        quantiser: Quantiser,
    ) -> Vec<u32> {
        let (by_row, by_col) =
            if self.outer_are_rows { (&self.outer, &self.inner) } else { (&self.inner, &self.outer) };
        let (by_row, by_col): (&[i16], &[i16]) = (by_row, by_col);
        if !(self.exact_in_f64 && quantiser.is_fast_for(self.bits)) {
            return window.gather(transpose, |row, cols, out| {
                let given = entries[row * by_col.len()..][cols.clone()].iter().zip(&by_col[cols]);
                for (residue, (&x, &shift)) in out.iter_mut().zip(given) {
                    *residue = quantiser.general(x, (by_row[row] + shift).into());
                }
            });
        }
        let factors: Vec<_> =
            by_col[window.cols.clone()].iter().map(|&shift| power_of_two(shift.into())).collect();
        window.gather(
            transpose,
            #[inline(always)]
            |row, cols, out| {
                let row_factor = power_of_two(by_row[row].into());
                let factors = &factors[cols.start - window.cols.start..];
                for (residue, (x, factor)) in
                    out.iter_mut().zip(entries[row * by_col.len()..][cols].iter().zip(factors))
                {
                    *residue = quantiser.fast(x.nearest() * (row_factor * factor));
                }
            },
        )
    }
}
