//! The numbers of Aᵀ·B, where A is hosted.
//!
//! Integers are summed modulo the primes, which were chosen for the most rows that the matrix may ever have.
//!
//! Floats are summed in runs of rows. A row of A is held as integers times a unit of its own, so the units are
//! folded into B. Each run of each column of B is then scaled as far as Cauchy–Schwarz allows against the run's
//! longest column of integers. No sum can therefore wrap, which matters because verification would not notice.

use std::{ops::Range, sync::Arc};

use super::{
    Assembler, HostedNumbers, NumberError, Operand, Precision, Scale,
    arithmetic::InputForm,
    crt::{Crt, Word},
    entry::precision,
    error::Place,
    extent::Size,
    float::{Quantiser, power_of_two},
    lines::{Lines, Reader},
    scale::{Rule, times_power_of_two},
    window::Window,
};
use crate::math::{
    field::{Mat, Modulus},
    matrix::{Dtype, Entries, Matrix},
};

/// A run of floats has at most this many rows for each √(columns of A). Rounding B then costs `single` about
/// 3 · 10⁻⁶ of the result's length on normal entries, and that grows in step with the run.
const RUN_ROWS: usize = 8192;
/// So that rounding a run of B, which lengthens it by up to √rows / 2, takes little of the room.
const MOST_RUN_ROWS: usize = 1 << 22;
/// The longest that a run of B is scaled to. More would add no digit that an `f64` has.
const LONGEST_SCALED: f64 = power_of_two(62);
/// Covers the rounding in every length that is measured here.
const MARGIN: f64 = 1.0 + power_of_two(-20);

impl HostedNumbers {
    /// The same matrix, which must also give Aᵀ·B.
    pub(crate) fn transposable(mut self) -> Result<Self, NumberError> {
        self.is_transposable = true;
        let reason = match self.precision() {
            _ if !self.has_scales() => None,
            None | Some(Precision::Half) => {
                Some("needs the `precision` single or double, since long sums lose digits")
            }
            _ if self.arithmetic.public == Some(Operand::B) => {
                Some("cannot have a public B, which would show the workers the lengths of its rows")
            }
            _ => None,
        };
        reason.map_or(Ok(self), |reason| Err(NumberError::Untransposable(reason)))
    }

    pub(crate) fn is_transposable(&self) -> bool {
        self.is_transposable
    }

    /// The most rows that the matrix may have.
    pub(crate) fn most_rows(&self) -> usize {
        if self.is_transposable { u32::MAX as usize } else { usize::MAX }
    }

    /// The most rows that a transposed product sums at once. No segment may have more.
    pub(crate) fn most_run_rows(&self) -> usize {
        let is_bounded = self.is_transposable && self.has_scales();
        if is_bounded { MOST_RUN_ROWS.min(RUN_ROWS * self.cols().isqrt()) } else { usize::MAX }
    }

    /// The most memory that putting together a transposed product of this many columns and runs takes.
    pub(crate) fn transposed_result_bytes(&self, cols: usize, runs: usize) -> usize {
        let sums = (self.cols() * size_of::<f64>() + runs * size_of::<Fold>()).saturating_mul(cols);
        self.transposed(self.most_rows()).result_bytes(self.cols(), cols).saturating_add(sums)
    }

    /// The numbers of Aᵀ, where A has this many rows.
    pub(super) fn transposed(&self, rows: usize) -> Self {
        let mut this = self.clone();
        let [a, b] = self.arithmetic.forms;
        this.arithmetic.forms = [InputForm { rows: a.cols, cols: rows, ..a }, InputForm { rows, ..b }];
        this
    }

    /// Checks a B that is to meet the transpose. It `is_turned` if the matrix has B's columns as its rows.
    pub(crate) fn transposed_query(
        &self,
        b: Matrix,
        is_turned: bool,
        primes: &[Modulus],
        native: bool,
    ) -> Result<TransposedQuery, NumberError> {
        let numbers = self.transposed(Lines::new(&b, !is_turned).len());
        numbers.check_entries(Operand::B, &b, is_turned)?;
        Ok(TransposedQuery { numbers, matrix: b, is_turned, primes: primes.to_vec(), native })
    }
}

/// A checked B, which has yet to meet a version of A.
pub(crate) struct TransposedQuery {
    /// Those of Aᵀ.
    numbers: HostedNumbers,
    matrix: Matrix,
    is_turned: bool,
    primes: Vec<Modulus>,
    native: bool,
}

/// What the coordinator keeps of a run of A's rows, if they are floats.
pub(crate) struct RunScales {
    pub rows: Range<usize>,
    /// Of each of its segments.
    pub scales: Vec<Arc<[Scale]>>,
    /// No column of the run's integers has a length whose square is larger.
    pub longest_column_squared: f64,
}

/// How one run of one column of B becomes integers: each entry is multiplied by its row's unit, by 2 to the
/// power −`exponent`, which brings the largest near 1, and by `factor`.
#[derive(Clone, Copy, Default)]
struct Fold {
    exponent: i32,
    factor: f64,
}

/// B, ready to give its residues for each run of one version of A.
pub(crate) struct FoldedQuery {
    query: Arc<TransposedQuery>,
    /// For floats: the runs, and for each one a fold of each column.
    runs: Vec<(RunScales, Vec<Fold>)>,
    pub error_bound: Option<f64>,
}

impl TransposedQuery {
    pub(crate) fn cols(&self) -> usize {
        Lines::new(&self.matrix, self.is_turned).len()
    }

    pub(crate) fn check_height(&self, height: usize) -> Result<(), NumberError> {
        let given = self.numbers.cols();
        if given == height { Ok(()) } else { Err(NumberError::TransposedHeight { given, height }) }
    }

    /// About how many word operations [`Self::fold`] takes.
    pub(crate) fn folding_cost(&self) -> usize {
        16 * self.numbers.cols() * self.cols()
    }

    /// The runs must cover its rows in order.
    pub(crate) fn fold(self: Arc<Self>, runs: Vec<RunScales>) -> FoldedQuery {
        let Some(rule) = self.rule() else {
            return FoldedQuery { query: self, runs: Vec::new(), error_bound: None };
        };
        let arithmetic = &self.numbers.arithmetic;
        let (dtype, count) = (arithmetic.result_dtype(), runs.len() as f64);
        // Of a run's largest possible sum: what the arithmetic in `f64` and the result's own rounding can cost.
        let rounding = (count + 16.0) * f64::EPSILON / 2.0 + power_of_two(-(precision(dtype) as i32));
        let spacing = if dtype == Dtype::F32 { f32::from_bits(1).into() } else { count * f64::from_bits(1) };
        let mut bounds = vec![spacing; self.cols()];
        let fold_run = |run: RunScales| {
            let column = run.longest_column_squared.sqrt() * MARGIN;
            let lengthening = (run.rows.len() as f64).sqrt() / 2.0;
            let room = (arithmetic.product_interval().highest.as_f64() / column).min(LONGEST_SCALED) / MARGIN
                - lengthening;
            let fold_column = |(col, bound): (usize, &mut f64)| {
                let mut exponent = None;
                self.each_entry(rule, &run, col, |_, x, (mantissa, shift)| {
                    let own = Size::of(x).exponent().filter(|_| mantissa != 0.0);
                    exponent = exponent.max(own.map(|own| i32::from(own) + shift));
                });
                let exponent = exponent.unwrap_or(0);
                let (mut squares, mut magnitudes) = (0.0, 0.0);
                self.each_entry(rule, &run, col, |_, x, unit| {
                    let folded = Fold { exponent, factor: 1.0 }.apply(x, unit);
                    (squares, magnitudes) = (squares + folded * folded, magnitudes + folded.abs());
                });
                if squares == 0.0 {
                    return Fold::default();
                }
                let factor = room / (squares.sqrt() * MARGIN);
                // The rounding of A's entries, that of B's, and that of the sum.
                let error =
                    magnitudes / 2.0 + column * lengthening / factor + rounding * column * squares.sqrt();
                *bound += times_power_of_two(error * MARGIN * MARGIN, exponent.clamp(-2000, 2000));
                Fold { exponent, factor }
            };
            let folds = bounds.iter_mut().enumerate().map(fold_column).collect();
            (run, folds)
        };
        let runs = runs.into_iter().map(fold_run).collect();
        FoldedQuery {
            error_bound: Some(bounds.into_iter().fold(0.0, f64::max).min(f64::MAX)),
            query: self,
            runs,
        }
    }

    /// That of A's rows.
    fn rule(&self) -> Option<Rule> {
        self.numbers.transposed(self.numbers.arithmetic.forms[0].rows).arithmetic.rule()
    }

    /// Hands `take` each entry of one column in a run, with its place there and the unit of the row that it meets.
    fn each_entry(
        &self,
        rule: Rule,
        run: &RunScales,
        col: usize,
        mut take: impl FnMut(usize, f64, (f64, i32)),
    ) {
        let mut reader = Reader::new(Lines::new(&self.matrix, self.is_turned));
        for (at, &scale) in run.scales.iter().flat_map(|scales| scales.iter()).enumerate() {
            let row = run.rows.start + at;
            let (row, col) = if self.is_turned { (col, row) } else { (row, col) };
            take(at, reader.entry(row, col), rule.unit(scale));
        }
    }
}

impl Fold {
    /// Past the clamp an entry is zero, or vanishes beside the largest.
    #[inline]
    fn apply(self, x: f64, (mantissa, shift): (f64, i32)) -> f64 {
        if mantissa == 0.0 || self.factor == 0.0 {
            return 0.0;
        }
        times_power_of_two(x, (shift - self.exponent).clamp(-2000, 2000)) * mantissa * self.factor
    }
}

impl FoldedQuery {
    /// These rows, which are one run's, and these columns modulo p.
    pub(crate) fn tile(&self, rows: Range<usize>, cols: Range<usize>, p: Modulus) -> Mat {
        let TransposedQuery { numbers, matrix, is_turned, .. } = &*self.query;
        let (height, width) = (rows.len(), cols.len());
        let mut out = vec![0; height * width];
        if let Some(rule) = self.query.rule() {
            let ((run, folds), quantiser) = (self.run(&rows), Quantiser::new(p));
            for (place, col) in cols.enumerate() {
                self.query.each_entry(rule, run, col, |row, x, unit| {
                    out[row * width + place] = quantiser.fast(folds[col].apply(x, unit));
                });
            }
        } else {
            let window = Window { rows, cols }.transposed_if(*is_turned);
            numbers.arithmetic.write_integers(Operand::B, matrix, &window, *is_turned, p, &mut out);
        }
        Mat::new(out, height, width)
    }

    fn run(&self, rows: &Range<usize>) -> &(RunScales, Vec<Fold>) {
        let run = &self.runs[self.runs.partition_point(|(run, _)| run.rows.start < rows.start)];
        assert_eq!(run.0.rows, *rows, "not one of the runs");
        run
    }

    /// Starts a product of integers, whose runs are added up modulo the primes. Floats need [`FloatSums`].
    pub(crate) fn assembler(&self) -> Option<Assembler> {
        let TransposedQuery { numbers, primes, native, .. } = &*self.query;
        let arithmetic = numbers.sized(numbers.arithmetic.forms[0].rows, self.query.cols());
        (!numbers.has_scales()).then(|| Assembler::new(arithmetic, primes, *native, None))
    }
}

/// A transposed product of floats, to which each run is added as it comes.
pub(crate) struct FloatSums {
    query: Arc<FoldedQuery>,
    crt: Crt,
    sums: Vec<f64>,
}

impl FloatSums {
    pub(crate) fn new(query: Arc<FoldedQuery>) -> Self {
        let TransposedQuery { numbers, primes, .. } = &*query.query;
        let crt = Crt::new(primes, numbers.arithmetic.product_interval());
        Self { crt, sums: vec![0.0; numbers.arithmetic.forms[0].rows * query.query.cols()], query }
    }

    /// Takes these columns of the product of the run with these rows, as one row-major tile for each prime.
    pub(crate) fn add(&mut self, rows: &Range<usize>, cols: Range<usize>, residues: &[Vec<u32>]) {
        let ((_, folds), stride) = (self.query.run(rows), self.query.query.cols());
        let _: Result<(), ()> = self.crt.recombine(residues, |offset, values: &[i128]| {
            for (at, value) in (offset..).zip(values) {
                let (row, col) = (at / cols.len(), cols.start + at % cols.len());
                let Fold { exponent, factor } = folds[col];
                if factor != 0.0 {
                    self.sums[row * stride + col] +=
                        times_power_of_two(value.nearest() / factor, exponent.clamp(-2000, 2000));
                }
            }
            Ok(())
        });
    }

    pub(crate) fn finish(self) -> Result<Matrix, NumberError> {
        let TransposedQuery { numbers, .. } = &*self.query.query;
        rounded(self.sums, self.query.query.cols(), numbers.arithmetic.result_dtype())
    }
}

/// A matrix of these floats in that type, unless one overflows it.
pub(super) fn rounded(values: Vec<f64>, cols: usize, dtype: Dtype) -> Result<Matrix, NumberError> {
    let is_finite = |x: &f64| if dtype == Dtype::F32 { (*x as f32).is_finite() } else { x.is_finite() };
    if let Some(index) = values.iter().position(|x| !is_finite(x)) {
        return Err(NumberError::Overflow { place: Place::new(None, index, cols), dtype });
    }
    let rows = values.len() / cols;
    let entries = match dtype {
        Dtype::F32 => Entries::F32(values.iter().map(|&x| x as f32).collect()),
        _ => Entries::F64(values),
    };
    Ok(Matrix::from_entries(rows, cols, entries))
}
