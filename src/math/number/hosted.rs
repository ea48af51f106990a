//! One operand at a time: the rows of a matrix that stays on the workers, and each query against it.

use std::{ops::Range, sync::Arc};

use ethnum::I256;

use super::{
    Arithmetic, Assembler, Metric, NumberError, Operand, Precision, Scale, Spec, Summary,
    arithmetic::{INTEGER_BITS, InputForm, Interval, Ring},
    entry::{Entry, precision, with_entries, with_integers},
    error::Place,
    extent::Size,
    float::power_of_two,
    lines::Lines,
    quantise::Scales,
    restore::ProductScales,
    scaling::ScaledOperand,
};
use crate::math::{
    field::{Mat, Modulus},
    matrix::{Dtype, Matrix},
};

/// Rows are encoded in blocks of about this many entries, which stay in cache from one pass to the next.
const BLOCK_ENTRIES: usize = 1 << 15;
/// The fewest columns of a transposed matrix in a block, so that memory is read in long runs.
const TRANSPOSED_BLOCK_ROWS: usize = 512;

/// The public facts of a hosted matrix. They follow from what the user asked, and from A's type and width.
#[derive(Clone, Debug)]
pub(crate) struct HostedNumbers {
    /// That of one row times one column. Its forms have the types whose ranges the two sides may fill.
    pub(super) arithmetic: Arithmetic,
    dtype: Dtype,
    declared_bits: Option<u32>,
    /// It was given as integers and is hosted as floats, which must hold every integer exactly.
    is_from_integers: bool,
    pub(super) is_transposable: bool,
    pub(super) metric: Metric,
}

impl HostedNumbers {
    /// Reads only the type and the columns of `a`, and none of the transposes in `spec`.
    pub(crate) fn new(spec: &Spec, a: &Summary) -> Result<Self, NumberError> {
        if spec.field_polynomial.is_some() {
            return Err(NumberError::HostedPolynomial);
        }
        let is_from_integers = !a.dtype.is_float() && spec.precision.is_some();
        let float_type = if spec.precision == Some(Precision::Double) { Dtype::F64 } else { Dtype::F32 };
        let a = Summary { dtype: if is_from_integers { float_type } else { a.dtype }, ..*a };
        let default = if a.dtype == Dtype::F64 { Precision::Double } else { Precision::Single };
        let default =
            (a.dtype.is_float() && spec.bits.is_none() && spec.modulus.is_none()).then_some(default);
        let spec = Spec { precision: spec.precision.or(default), ..spec.clone() };

        // Every 64-bit type has the widest range, which `bits` or a modulus then narrows.
        let row_type = if spec.modulus.is_some() { Dtype::I64 } else { a.dtype };
        let query_type = if spec.bits.is_some() { Dtype::I64 } else { row_type };
        let form = |rows, cols, dtype| InputForm { rows, cols, dtype, transposed: false };
        let forms = [form(1, a.cols, row_type), form(a.cols, 1, query_type)];
        let arithmetic = Arithmetic::for_forms(&spec, forms, [a.dtype; 2])?;
        Ok(Self {
            arithmetic,
            dtype: a.dtype,
            declared_bits: spec.bits,
            is_from_integers,
            is_transposable: false,
            metric: Metric::Dot,
        })
    }

    /// The type that it holds.
    pub(crate) fn dtype(&self) -> Dtype {
        self.dtype
    }

    pub(crate) fn cols(&self) -> usize {
        self.arithmetic.forms[0].cols
    }

    /// The precision in force, whether it was asked for or is the default.
    pub(crate) fn precision(&self) -> Option<Precision> {
        self.arithmetic.precision
    }

    /// As [`Arithmetic::product_bits`], for the longest sum that the matrix may ever be asked for.
    pub(crate) fn product_bits(&self) -> u32 {
        let transposed =
            self.is_transposable.then(|| self.transposed(self.most_rows()).arithmetic.product_bits());
        self.arithmetic.product_bits().max(transposed.unwrap_or(0))
    }

    /// As [`Arithmetic::native_prime`].
    pub(crate) fn native_prime(&self) -> Option<u32> {
        self.arithmetic.native_prime()
    }

    /// As [`Arithmetic::blas_bytes`].
    pub(crate) fn blas_bytes(&self) -> Option<usize> {
        self.sized(1, 1).blas_bytes()
    }

    pub(crate) fn has_modulus(&self) -> bool {
        matches!(self.arithmetic.ring, Ring::Residues { .. })
    }

    /// Whether each row has a [`Scale`].
    pub(crate) fn has_scales(&self) -> bool {
        self.dtype.is_float()
    }

    /// The most memory that assembling a product of this size takes, without the residues that are put.
    pub(crate) fn result_bytes(&self, rows: usize, cols: usize) -> usize {
        self.sized(rows, cols).result_bytes()
    }

    /// Refuses rows by their summary, and says whether only [`Self::check_rows`] can tell if they fit.
    pub(crate) fn needs_check(&self, summary: &Summary, transposed: bool) -> Result<bool, NumberError> {
        self.check_summary(Operand::A, summary, transposed)
    }

    /// [`Self::needs_check`] for a query, whose entries [`Self::query`] checks in any case.
    pub(crate) fn check_query_summary(
        &self,
        summary: &Summary,
        transposed: bool,
    ) -> Result<bool, NumberError> {
        self.check_summary(Operand::B, summary, transposed)
    }

    /// Refuses rows that do not fit this matrix.
    pub(crate) fn check_rows(&self, matrix: &Matrix, transposed: bool) -> Result<(), NumberError> {
        self.check_entries(Operand::A, matrix, transposed)
    }

    /// Writes the residues of these rows, row-major, to one slice for each prime, and gives their scales if
    /// they are floats. The matrix must have passed [`Self::check_rows`]: others would give a wrong product.
    pub(crate) fn encode_rows(
        &self,
        matrix: &Matrix,
        transposed: bool,
        rows: Range<usize>,
        primes: &[Modulus],
        native: bool,
        out: &mut [&mut [u32]],
    ) -> Vec<Scale> {
        self.arithmetic.assert_suits(primes, native);
        let width = self.cols();
        let is_finer = self.has_scales() && precision(matrix.dtype()) > precision(self.dtype);
        let lines = Lines { matrix, are_rows: !transposed, rounded: is_finer.then_some(self.dtype) };
        assert!(rows.end <= lines.len() && lines.crossing().len() == width, "not rows of this matrix");
        assert!(out.len() == primes.len() && out.iter().all(|residues| residues.len() == rows.len() * width));

        let block_rows = (BLOCK_ENTRIES / width).max(if transposed { TRANSPOSED_BLOCK_ROWS } else { 1 });
        let mut row_scales = Vec::with_capacity(if self.has_scales() { rows.len() } else { 0 });
        for start in rows.clone().step_by(block_rows) {
            let block = start..rows.end.min(start + block_rows);
            let window = lines.window(block.clone());
            let scales = self.arithmetic.rule().map(|rule| Scales::measure(lines, block, rule));
            for (&p, residues) in primes.iter().zip(&mut *out) {
                let residues = &mut residues[(start - rows.start) * width..][..window.len()];
                match &scales {
                    Some(scales) => scales.write(lines, &window, transposed, p, residues),
                    None => {
                        self.arithmetic.write_integers(Operand::A, matrix, &window, transposed, p, residues)
                    }
                }
            }
            row_scales.extend(scales.iter().flat_map(|scales| scales.outer.iter()));
        }
        row_scales
    }

    /// Checks B, and finds the scales of its columns if this matrix holds floats.
    pub(crate) fn query(
        &self,
        b: Matrix,
        transposed: bool,
        primes: &[Modulus],
        native: bool,
    ) -> Result<EncodedQuery, NumberError> {
        self.arithmetic.assert_suits(primes, native);
        self.check_entries(Operand::B, &b, transposed)?;
        let mut warnings = Vec::new();
        let columns = Lines::new(&b, transposed);
        let scaled =
            self.arithmetic.rule().map(|rule| ScaledOperand::alone(columns, Operand::B, rule, &mut warnings));
        Ok(EncodedQuery {
            numbers: self.clone(),
            matrix: b,
            transposed,
            primes: primes.to_vec(),
            native,
            scaled,
            warnings,
        })
    }

    pub(super) fn sized(&self, rows: usize, cols: usize) -> Arithmetic {
        let mut arithmetic = self.arithmetic.clone();
        arithmetic.forms[0].rows = rows;
        arithmetic.forms[1].cols = cols;
        arithmetic
    }

    fn check_form(&self, side: Operand, summary: &Summary, transposed: bool) -> Result<(), NumberError> {
        let (rows, cols) = InputForm::new(summary, transposed).size();
        let width = self.cols();
        match side {
            Operand::A if cols != width => Err(NumberError::RowWidth { given: cols, width }),
            Operand::B if rows != width => Err(NumberError::QueryHeight { given: rows, cols, width }),
            _ if summary.bits > INTEGER_BITS => Err(NumberError::TooWide(side)),
            _ if summary.dtype.is_float() && !self.has_scales() => {
                Err(NumberError::FloatsAgainstIntegers { operand: side, hosted: self.dtype })
            }
            _ => Ok(()),
        }
    }

    fn check_summary(&self, side: Operand, summary: &Summary, transposed: bool) -> Result<bool, NumberError> {
        self.check_form(side, summary, transposed)?;
        if let Some(allowed) = self.allowed_integers(side).filter(|_| !summary.dtype.is_float()) {
            let needed = summary.bits;
            // Some entry has at least this magnitude, unless all are zero.
            let reached = I256::ONE << needed.saturating_sub(1);
            if reached > allowed.highest.max(-allowed.lowest) {
                return Err(match self.declared_bits {
                    Some(bits) if needed > bits && !self.has_scales() => {
                        NumberError::HostedBits { operand: side, needed, bits }
                    }
                    _ => NumberError::HostedType { operand: side, needed, hosted: self.dtype },
                });
            }
        }
        Ok(self.may_not_fit(side, summary))
    }

    pub(super) fn check_entries(
        &self,
        side: Operand,
        matrix: &Matrix,
        transposed: bool,
    ) -> Result<(), NumberError> {
        let summary = Summary::of(matrix);
        self.check_form(side, &summary, transposed)?;
        if !self.may_not_fit(side, &summary) {
            return Ok(());
        }
        if self.must_be_exact(side, &summary) {
            let is_inexact = |magnitude: u64| {
                magnitude.unbounded_shr(magnitude.trailing_zeros()) >> precision(self.dtype) > 0
            };
            let index = with_integers!(matrix, |entries| entries
                .iter()
                .position(|x| is_inexact(x.parts().magnitude)));
            let place = index.map(|index| Place::new(Some(side), index, matrix.cols()));
            return place.map_or(Ok(()), |place| Err(NumberError::Inexact { place, hosted: self.dtype }));
        }
        let misfit = match self.allowed_integers(side).filter(|_| !matrix.dtype().is_float()) {
            Some(allowed) => {
                let allowed = allowed.lowest.as_i128()..=allowed.highest.as_i128();
                with_integers!(matrix, |entries| entries
                    .iter()
                    .position(|x| !allowed.contains(&x.parts().integer())))
            }
            None => {
                let limit = overflow_threshold(self.dtype);
                with_entries!(matrix, |entries| entries.iter().position(|x| x.nearest().abs() >= limit))
            }
        };
        let Some(index) = misfit else { return Ok(()) };
        let place = Place::new(Some(side), index, matrix.cols());
        let magnitude = Lines::new(matrix, true).parts(index).magnitude;
        Err(match self.declared_bits {
            Some(bits) if !self.has_scales() && u128::from(magnitude) >> bits > 0 => {
                NumberError::OutsideHostedBits { place, bits }
            }
            _ => NumberError::OutsideHostedType { place, hosted: self.dtype },
        })
    }

    /// Whether a matrix with this summary could have an entry that this side does not take.
    fn may_not_fit(&self, side: Operand, summary: &Summary) -> bool {
        if summary.dtype.is_float() {
            return side == Operand::A && summary.dtype.size() > self.dtype.size();
        }
        let possible = Interval::of_integers(summary.dtype, summary.bits);
        (self.must_be_exact(side, summary) && summary.bits > precision(self.dtype))
            || self
                .allowed_integers(side)
                .is_some_and(|allowed| possible.lowest < allowed.lowest || possible.highest > allowed.highest)
    }

    fn must_be_exact(&self, side: Operand, summary: &Summary) -> bool {
        self.is_from_integers && side == Operand::A && !summary.dtype.is_float()
    }

    /// The integers that this side takes, unless it takes all of 64 bits.
    fn allowed_integers(&self, side: Operand) -> Option<Interval> {
        match self.dtype {
            Dtype::F16 if side == Operand::A => {
                Some(Interval::within(overflow_threshold(Dtype::F16) as u128 - 1))
            }
            Dtype::F16 | Dtype::F32 | Dtype::F64 => None,
            _ => {
                Some(Interval::of_integers(self.arithmetic.forms[side as usize].dtype, self.arithmetic.bits))
            }
        }
    }
}

/// The least magnitude that rounds to infinity in this float type.
fn overflow_threshold(dtype: Dtype) -> f64 {
    let top = match dtype {
        Dtype::F16 => half::f16::MAX_EXP,
        Dtype::F32 => f32::MAX_EXP,
        _ => return f64::INFINITY,
    };
    power_of_two(top) - power_of_two(top - 1 - precision(dtype) as i32)
}

/// A checked B, ready to give its residues and to start its product.
pub(crate) struct EncodedQuery {
    numbers: HostedNumbers,
    matrix: Matrix,
    transposed: bool,
    primes: Vec<Modulus>,
    native: bool,
    scaled: Option<ScaledOperand>,
    warnings: Vec<String>,
}

impl EncodedQuery {
    pub(crate) fn cols(&self) -> usize {
        self.columns().len()
    }

    /// These columns modulo p, as inner × cols. The range is clipped to the query's.
    pub(crate) fn tile(&self, cols: Range<usize>, p: Modulus) -> Mat {
        assert!(self.primes.contains(&p), "not one of the query's primes");
        let cols = cols.start.min(self.cols())..cols.end.min(self.cols());
        let width = cols.len();
        let window = self.columns().window(cols);
        let mut out = vec![0; window.len()];
        match &self.scaled {
            Some(scaled) => scaled.scales.write(self.columns(), &window, self.transposed, p, &mut out),
            None => self.numbers.arithmetic.write_integers(
                Operand::B,
                &self.matrix,
                &window,
                self.transposed,
                p,
                &mut out,
            ),
        }
        Mat::new(out, self.numbers.cols(), width)
    }

    /// Starts the product with this many rows. `row_scales` has the scales of each segment, in order.
    pub(crate) fn assembler(&self, rows: usize, row_scales: &[Arc<[Scale]>]) -> Assembler {
        let scales = self.scaled.as_ref().map(|scaled| {
            assert_eq!(
                row_scales.iter().map(|segment| segment.len()).sum::<usize>(),
                rows,
                "one scale a row"
            );
            ProductScales { rows: row_scales.to_vec(), cols: scaled.scales.outer.clone() }
        });
        Assembler::new(self.numbers.sized(rows, self.cols()), &self.primes, self.native, scales)
    }

    /// For floats, the most that any entry errs by, its own rounding included, given the largest of the rows'
    /// scales. It is the largest `f64` if it overflows.
    pub(crate) fn error_bound(&self, largest: Option<Scale>) -> Option<f64> {
        let sizes = [largest.map_or(Size::ZERO, Scale::size), self.scaled.as_ref()?.largest];
        let arithmetic = &self.numbers.arithmetic;
        Some(
            arithmetic
                .rule()?
                .error_bound(sizes, self.numbers.cols(), arithmetic.result_dtype())
                .min(f64::MAX),
        )
    }

    /// What the user should know about the result's accuracy.
    pub(crate) fn warnings(&self) -> Vec<String> {
        self.warnings.clone()
    }

    fn columns(&self) -> Lines<'_> {
        Lines::new(&self.matrix, self.transposed)
    }
}
