//! The lengths of a segment's rows and columns. They are found from its residues, so that they are those of
//! the very integers that the workers multiply. They follow the data, and stay on the coordinator.

use std::convert::Infallible;

use ethnum::I256;

use super::{
    HostedNumbers, Metric, Scale,
    arithmetic::Interval,
    crt::{Crt, Word},
    scale::times_power_of_two,
};
use crate::math::{field::Modulus, matrix::Wide};

pub(super) const WIDE_WORDS: usize = size_of::<Wide>() / 4;

/// What a search keeps of each row. This is a stored format.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Norm {
    None,
    /// Its length, as an `f64`.
    Length,
    /// The exact square of its length, as an `i64` or as a [`Wide`].
    Square,
    WideSquare,
}

impl HostedNumbers {
    pub(super) fn norm(&self) -> Norm {
        match self.metric {
            Metric::Dot => Norm::None,
            Metric::L2 if !self.has_scales() => {
                let [a, b] =
                    [0, 1].map(|side| self.integers(side)).map(|range| range.highest.max(-range.lowest));
                let largest_distance = (a + b) * (a + b) * I256::from(self.cols() as u64);
                if largest_distance <= I256::from(i64::MAX) { Norm::Square } else { Norm::WideSquare }
            }
            Metric::Cosine | Metric::L2 => Norm::Length,
        }
    }

    /// The words that [`Self::row_norms`] gives for each row.
    pub(crate) fn norm_words(&self) -> usize {
        match self.norm() {
            Norm::None => 0,
            Norm::Length | Norm::Square => 2,
            Norm::WideSquare => WIDE_WORDS,
        }
    }

    /// What a search needs of these rows, given their residues for each prime and their scales.
    pub(crate) fn row_norms(&self, primes: &[Modulus], residues: &[&[u32]], scales: &[Scale]) -> Vec<u32> {
        let (norm, rows) = (self.norm(), residues[0].len() / self.cols());
        if norm == Norm::None {
            return Vec::new();
        }
        if norm == Norm::Length {
            let mut lengths = vec![0.0_f64; rows];
            self.each_run(primes, residues, |row, _, run| {
                lengths[row] += run.iter().map(|x| x.nearest().powi(2)).sum::<f64>()
            });
            for (row, length) in lengths.iter_mut().enumerate() {
                let (mantissa, exponent) =
                    self.arithmetic.rule().map_or((1.0, 0), |rule| rule.unit(scales[row]));
                *length = times_power_of_two(length.sqrt() * mantissa, exponent);
            }
            return bytemuck::pod_collect_to_vec(&lengths);
        }
        let mut squares = vec![I256::ZERO; rows];
        self.each_run(primes, residues, |row, _, run| squares[row] += sum_of_squares(run.iter().copied()));
        match norm {
            Norm::Square => bytemuck::pod_collect_to_vec(&Vec::from_iter(squares.iter().map(|x| x.as_i64()))),
            _ => bytemuck::pod_collect_to_vec(&Vec::from_iter(squares.into_iter().map(Wide::new))),
        }
    }

    /// For a transposable matrix of floats: the square of the length of the longest column of these rows' integers.
    pub(crate) fn longest_column_squared(&self, primes: &[Modulus], residues: &[&[u32]]) -> Option<f64> {
        (self.is_transposable && self.has_scales()).then(|| {
            let mut squares = vec![0.0_f64; self.cols()];
            self.each_run(primes, residues, |_, col, run| {
                squares[col..].iter_mut().zip(run).for_each(|(sum, x)| *sum += x.nearest().powi(2));
            });
            squares.into_iter().fold(0.0, f64::max)
        })
    }

    /// Where the integers lie that stand for A's entries (side 0), or for B's.
    fn integers(&self, side: usize) -> Interval {
        match self.arithmetic.rule() {
            Some(rule) => Interval::within(1 << rule.bits()),
            None => Interval::of_integers(self.arithmetic.forms[side].dtype, self.arithmetic.bits),
        }
    }

    /// Hands `take` the integers with these residues, in runs within a row, each with its row and column.
    fn each_run(&self, primes: &[Modulus], residues: &[&[u32]], mut take: impl FnMut(usize, usize, &[i128])) {
        let cols = self.cols();
        let Ok(()) =
            Crt::new(primes, self.integers(0)).recombine(residues, |mut offset, mut values: &[i128]| {
                while let Some(run) =
                    values.split_off(..values.len().min(cols - offset % cols)).filter(|run| !run.is_empty())
                {
                    take(offset / cols, offset % cols, run);
                    offset += run.len();
                }
                Ok::<(), Infallible>(())
            });
    }
}

/// For integers of up to 64 bits and a sign.
pub(super) fn sum_of_squares(integers: impl Iterator<Item = i128>) -> I256 {
    integers.map(|x| I256::from(u128::from(x.unsigned_abs() as u64).pow(2))).sum()
}
