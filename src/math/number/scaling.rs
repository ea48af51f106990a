//! The scales of a float product's operands, and what they cost in accuracy.
//!
//! An *outer* line is a row of A or a column of B, and an *inner* line a column of A or a row of B.

use std::sync::Arc;

use super::{
    Operand, Scale,
    arithmetic::{Arithmetic, FLOAT_BITS},
    error::Place,
    extent::{DROPPED, Extent, Size},
    float::scaled_magnitude,
    lines::Lines,
    quantise::Scales,
    scale::{Keeps, Rule},
};
use crate::math::{field::Shape, matrix::Matrix};

/// One operand's scales, and the size of its largest outer line.
#[derive(Clone)]
pub(super) struct ScaledOperand {
    pub scales: Scales,
    pub largest: Size,
}

impl ScaledOperand {
    /// Scales that follow from this operand and from nothing else.
    pub(super) fn alone(outer: Lines<'_>, operand: Operand, rule: Rule, warnings: &mut Vec<String>) -> Self {
        if let Keeps::Bits(_) = rule.keeps {
            return Survey::unscaled(outer).into_scaled(operand, rule, warnings);
        }
        let scales = Scales::measure(outer, 0..outer.len(), rule);
        Self { largest: Scale::largest(&scales.outer).map_or(Size::ZERO, Scale::size), scales }
    }
}

/// How a float job's operands become integers.
pub(super) struct Scaling {
    pub operands: [ScaledOperand; 2],
    pub error_bound: f64,
    pub warnings: Vec<String>,
}

impl Scaling {
    pub(super) fn new(arithmetic: &Arithmetic, rule: Rule, [a, b]: [&Matrix; 2]) -> Self {
        let outer = [arithmetic.outer_lines(Operand::A, a), arithmetic.outer_lines(Operand::B, b)];
        let mut warnings = Vec::new();
        // Balancing would write the hidden operand's sizes into a public one, and a precision's bound is on
        // the lines as they were given.
        let may_balance = arithmetic.public.is_none() && arithmetic.precision.is_none();
        let operands = if std::ptr::eq(a, b) && outer[0].are_rows == outer[1].are_rows {
            // In XᵀX and XXᵀ both sides have the same lines, and so are balanced already.
            let scaled = ScaledOperand::alone(outer[0], Operand::A, rule, &mut warnings);
            [scaled.clone(), scaled]
        } else if may_balance {
            let [a, b] = balance(outer.map(Survey::unscaled));
            [a.into_scaled(Operand::A, rule, &mut warnings), b.into_scaled(Operand::B, rule, &mut warnings)]
        } else {
            Operand::BOTH.map(|side| ScaledOperand::alone(outer[side as usize], side, rule, &mut warnings))
        };
        let largest = operands.each_ref().map(|operand| operand.largest);
        let bound = rule.error_bound(largest, arithmetic.shape().inner, arithmetic.result_dtype());
        if bound.is_infinite() {
            let warning =
                "the error bound overflows float64, so `error_bound` understates it: scale an input down";
            warnings.push(warning.into());
        }
        Self { operands, error_bound: bound.min(f64::MAX), warnings }
    }
}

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

    /// The scales for a rule of bits, with a warning if they take an entry that matters to zero.
    fn into_scaled(self, operand: Operand, rule: Rule, warnings: &mut Vec<String>) -> ScaledOperand {
        let outer: Arc<[Scale]> = self.extents.iter().map(|extent| Scale::of(extent.largest)).collect();
        if let Some(index) = self.first_lost(rule, &outer) {
            let bits = rule.bits();
            let place = Place::new(Some(operand), index, self.outer.matrix.cols());
            let line = if self.outer.are_rows { "row" } else { "column" };
            let advice = if bits < FLOAT_BITS { "raise `bits`" } else { "multiply the small entries apart" };
            warnings.push(format!(
                "{place} is so small beside the largest of its {line} that at {bits} bits it rounds to zero, \
                 and others may too: if it matters, {advice}"
            ));
        }
        ScaledOperand {
            scales: Scales::new(self.outer, rule, outer, &self.inner_shifts),
            largest: self.extents.iter().fold(Size::ZERO, |largest, extent| largest.max(extent.largest)),
        }
    }

    /// The index of the first entry, line by line, that is not zero and rounds to zero.
    fn first_lost(&self, rule: Rule, scales: &[Scale]) -> Option<usize> {
        let cols = self.outer.matrix.cols();
        let lines = self.extents.iter().zip(scales.iter().map(|&scale| rule.shift(scale))).enumerate();
        let mut suspects =
            lines.filter(|(_, (extent, shift))| extent.smallest.shifted(*shift as i16 + 1) <= Size::ONE);
        suspects.find_map(|(line, (_, outer))| {
            self.inner_shifts.iter().enumerate().find_map(|(k, &inner)| {
                let index = if self.outer.are_rows { line * cols + k } else { k * cols + line };
                let x = self.outer.parts(index);
                let lost = inner != DROPPED
                    && x.magnitude != 0
                    && scaled_magnitude(x, outer + i32::from(inner)) == 0;
                lost.then_some(index)
            })
        })
    }
}

/// Rescales to A·D and D⁻¹·B, so that inner lines which meet are alike in size, if that tightens some
/// entry's bound and loosens none.
fn balance(plain: [Survey<'_>; 2]) -> [Survey<'_>; 2] {
    let [a, b] = plain.each_ref().map(|survey| {
        let inner = survey.outer.crossing();
        inner.largest(0..inner.len()).into_iter().map(Size::exponent)
    });
    let shifts = a.zip(b).map(|exponents| match exponents {
        (Some(a), Some(b)) => ((b - a) >> 1, -((b - a) >> 1)),
        _ => (DROPPED, DROPPED),
    });
    let (a, b) = shifts.unzip();
    let balanced = [Survey::new(plain[0].outer, a), Survey::new(plain[1].outer, b)];
    let [a, b] = [0, 1].map(|side| balanced[side].growth(&plain[side]));
    if a.0 + b.0 < 0.0 && a.1 + b.1 <= 0.0 { balanced } else { plain }
}

/// The most that a [`Scaling`] holds while it is found.
pub(super) fn memory_bytes(shape: Shape) -> usize {
    let for_each_outer = 2 * size_of::<Extent>() + size_of::<Scale>();
    let for_each_inner = 3 * size_of::<f64>() + 6 * size_of::<i16>();
    (shape.rows + shape.cols)
        .saturating_mul(for_each_outer)
        .saturating_add(shape.inner.saturating_mul(for_each_inner))
}
