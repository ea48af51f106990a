//! The two inputs, ready to give any window of their residues modulo any prime.

use std::{ops::Range, sync::Arc};

use super::{
    Arithmetic, Assembler, NumberError, Operand, Summary,
    arithmetic::{INTEGER_BITS, Ring},
    entry::{precision, with_integers},
    expansion::{Expansion, check_elements},
    residue::{Divisor, Reducer, reduce_in_place},
    restore::ProductScales,
    scaling::Scaling,
    summary::check_integers,
    window::Window,
};
use crate::math::{
    field::{Mat, Modulus},
    matrix::{Dtype, Entries, Matrix},
};

/// An input, held once however many primes there are.
#[derive(Clone)]
enum Input {
    Given(Arc<Matrix>),
    /// Residues modulo the native prime, in the memory that they came in.
    Reduced(Mat),
}

/// The operands of a product.
pub(crate) struct Operands {
    arithmetic: Arithmetic,
    inputs: [Input; 2],
    native: Option<Modulus>,
    scaling: Option<Scaling>,
}

impl Arithmetic {
    /// Checks the entries and finds the scales of floats. Without `b`, B is the same matrix as A. With
    /// `native`, the job runs modulo [`Self::native_prime`] alone.
    pub(crate) fn prepare(
        &self,
        a: Matrix,
        b: Option<Matrix>,
        native: bool,
    ) -> Result<Operands, NumberError> {
        if b.is_none() && self.public.is_some() {
            return Err(NumberError::PublicTwice);
        }
        let native = native.then(|| self.native_prime().and_then(Modulus::new).expect("a native prime"));
        let matrices = [&a, b.as_ref().unwrap_or(&a)];
        for (matrix, form) in matrices.iter().zip(self.forms) {
            let planned = (form.rows, form.cols, form.dtype);
            assert_eq!((matrix.rows(), matrix.cols(), matrix.dtype()), planned, "not the matrix summarised");
        }
        self.check_entries(&a, Operand::A)?;
        b.as_ref().map_or(Ok(()), |b| self.check_entries(b, Operand::B))?;
        let scaling = self.rule().map(|rule| Scaling::new(self, rule, matrices));
        let a = self.hold(a, native);
        let b = b.map_or_else(|| a.clone(), |b| self.hold(b, native));
        Ok(Operands { arithmetic: self.clone(), inputs: [a, b], native, scaling })
    }

    /// An entry outside the planned interval would give a wrong product, so a summary's word is not taken.
    fn check_entries(&self, matrix: &Matrix, operand: Operand) -> Result<(), NumberError> {
        if matrix.dtype() == Dtype::Wide && Summary::of(matrix).bits > INTEGER_BITS {
            return Err(NumberError::TooWide(operand));
        }
        match &self.ring {
            Ring::Floats(_) => return Ok(()),
            Ring::Residues { extension: Some(field), .. } => check_elements(matrix, operand, field)?,
            _ => {}
        }
        check_integers(matrix, Some(operand), self.bits.min(precision(matrix.dtype())))
    }

    /// Writes a window of one side's integers modulo p, or its transpose.
    pub(super) fn write_integers(
        &self,
        side: Operand,
        matrix: &Matrix,
        window: &Window,
        transpose: bool,
        p: Modulus,
        out: &mut [u32],
    ) {
        let centring = self.centring_modulus(self.forms[side as usize].dtype);
        let divisor = centring.filter(|&q| q != u128::from(p.get())).map(Divisor::new);
        let reducer = Reducer::new(p);
        window.map(transpose, matrix.cols(), out, &|start, out| match divisor {
            Some(q) => with_integers!(matrix, |entries| q.lift_all(&entries[start..], p, out)),
            None => with_integers!(matrix, |entries| reducer.reduce_all(&entries[start..], out)),
        });
    }

    fn hold(&self, matrix: Matrix, native: Option<Modulus>) -> Input {
        let (rows, cols) = (matrix.rows(), matrix.cols());
        match (matrix.into_entries(), native) {
            (Entries::U32(mut words), Some(p)) if self.degree() == 1 => {
                reduce_in_place(&mut words, p);
                Input::Reduced(Mat::new(words, rows, cols))
            }
            (entries, _) => Input::Given(Arc::new(Matrix::from_entries(rows, cols, entries))),
        }
    }
}

impl Operands {
    /// A window of one side of [`Arithmetic::shape`], modulo p. The ranges are clipped to that side.
    pub(crate) fn tile(&self, side: Operand, rows: Range<usize>, cols: Range<usize>, p: Modulus) -> Mat {
        assert!(self.native.is_none_or(|native| native == p), "a native job has one prime");
        let shape = self.arithmetic.shape();
        let (height, width) = match side {
            Operand::A => (shape.rows, shape.inner),
            Operand::B => (shape.inner, shape.cols),
        };
        let clip = |range: Range<usize>, len: usize| range.start.min(len)..range.end.min(len);
        let (rows, cols) = (clip(rows, height), clip(cols, width));
        let size = (rows.len(), cols.len());
        let residues = match &self.inputs[side as usize] {
            _ if rows.is_empty() || cols.is_empty() => Vec::new(),
            Input::Given(matrix) => self.convert(side, matrix, Window { rows, cols }, p),
            Input::Reduced(mat) if self.arithmetic.forms[side as usize].transposed => {
                let view = mat.view();
                let window = Window { rows, cols }.transposed_if(true);
                let mut residues = vec![0; window.len()];
                window.fill(true, &mut residues, &mut |part, out| {
                    for (row, out) in part.rows.clone().zip(out.chunks_exact_mut(part.cols.len())) {
                        out.copy_from_slice(&view.row(row)[part.cols.clone()]);
                    }
                });
                residues
            }
            Input::Reduced(mat) => return mat.window(rows, cols),
        };
        Mat::new(residues, size.0, size.1)
    }

    fn convert(&self, side: Operand, matrix: &Matrix, window: Window, p: Modulus) -> Vec<u32> {
        let form = self.arithmetic.forms[side as usize];
        if let Ring::Residues { q, extension: Some(field) } = &self.arithmetic.ring {
            let width = if side == Operand::A { field.degree() } else { 1 };
            return Expansion { field, characteristic: Divisor::new(*q), form, width }
                .residues(matrix, &window, p);
        }
        let transpose = form.transposed;
        let window = window.transposed_if(transpose);
        let mut out = vec![0; window.len()];
        match &self.scaling {
            Some(scaling) => {
                let lines = self.arithmetic.outer_lines(side, matrix);
                scaling.operands[side as usize].scales.write(lines, &window, transpose, p, &mut out);
            }
            None => self.arithmetic.write_integers(side, matrix, &window, transpose, p, &mut out),
        }
        out
    }

    /// What the user should know about the result's accuracy.
    pub(crate) fn warnings(&self) -> Vec<String> {
        self.scaling.as_ref().map_or_else(Vec::new, |scaling| scaling.warnings.clone())
    }

    /// In a float job, the most that any entry of the result errs by, its own rounding included.
    pub(crate) fn error_bound(&self) -> Option<f64> {
        self.scaling.as_ref().map(|scaling| scaling.error_bound)
    }

    /// Starts a result from residues modulo these distinct primes, which are the native prime alone or
    /// enough for [`Arithmetic::product_bits`].
    pub(crate) fn assembler(&self, primes: &[Modulus]) -> Assembler {
        self.arithmetic.assert_suits(primes, self.native.is_some());
        let scales = self.scaling.as_ref().map(|scaling| {
            let [rows, cols] = scaling.operands.each_ref().map(|operand| operand.scales.outer.clone());
            ProductScales { rows: vec![rows], cols }
        });
        Assembler::new(self.arithmetic.clone(), primes, self.native.is_some(), scales)
    }
}
