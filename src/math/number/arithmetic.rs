//! The public facts of a product. All that workers can observe follows from these, and none from the data.

use std::fmt;

use ethnum::I256;

use super::{
    NumberError, Precision, Scale, Summary,
    entry::precision,
    lines::Lines,
    scale::{Keeps, Rule},
    scaling,
};
use crate::math::{
    field::{Extension, ExtensionError, Modulus, Shape, primes},
    matrix::{Dtype, Matrix},
};

/// The widest integer that an input may hold.
pub(super) const INTEGER_BITS: u32 = 64;
/// The most precision that a float job may keep.
pub(super) const FLOAT_BITS: u32 = 100;

/// What the user asks of a product, besides its two matrices.
#[derive(Clone, Debug, Default)]
pub(crate) struct Spec {
    /// For integers, a promise that |x| < 2^bits. For floats, the precision kept.
    pub bits: Option<u32>,
    /// For floats, in place of `bits`.
    pub precision: Option<Precision>,
    pub modulus: Option<u128>,
    /// Coefficients, constant first.
    pub field_polynomial: Option<Vec<u64>>,
    pub transpose_a: bool,
    pub transpose_b: bool,
    /// Whether B came as a 1-D array, which is stored as a row and is a column here.
    pub b_is_vector: bool,
    /// An operand that workers may see. Nothing in its residues then depends on the other one.
    pub public: Option<Operand>,
}

/// A side of the product A · B.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Operand {
    /// The left matrix.
    A,
    /// The right matrix.
    B,
}

impl Operand {
    pub(crate) const ALL: &[Self] = &Self::BOTH;

    /// The name in the API.
    pub(crate) fn name(self) -> &'static str {
        if self == Self::A { "a" } else { "b" }
    }

    pub(crate) fn from_name(name: &str) -> Option<Self> {
        Self::BOTH.into_iter().find(|operand| operand.name() == name)
    }

    pub(super) const BOTH: [Self; 2] = [Self::A, Self::B];
}

impl fmt::Display for Operand {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Debug::fmt(self, f)
    }
}

/// Where the product is taken.
#[derive(Clone, Debug)]
pub(super) enum Ring {
    Integers,
    /// Modulo q, or in an extension of F_q.
    Residues {
        q: u128,
        extension: Option<Extension>,
    },
    /// With a result of this type.
    Floats(Dtype),
}

/// The size and type of an input as it was given.
#[derive(Clone, Copy, Debug)]
pub(super) struct InputForm {
    pub rows: usize,
    pub cols: usize,
    pub dtype: Dtype,
    pub transposed: bool,
}

impl InputForm {
    pub(super) fn new(summary: &Summary, transposed: bool) -> Self {
        Self { rows: summary.rows, cols: summary.cols, dtype: summary.dtype, transposed }
    }

    /// The rows and columns that it enters the product with.
    pub(super) fn size(self) -> (usize, usize) {
        if self.transposed { (self.cols, self.rows) } else { (self.rows, self.cols) }
    }
}

/// The integers from `lowest` to `highest`, which include zero.
#[derive(Clone, Copy)]
pub(super) struct Interval {
    pub lowest: I256,
    pub highest: I256,
}

impl Interval {
    pub(super) fn within(magnitude: u128) -> Self {
        Self { lowest: -I256::from(magnitude), highest: magnitude.into() }
    }

    /// The integers of this type with |x| < 2^bits.
    pub(super) fn of_integers(dtype: Dtype, bits: u32) -> Self {
        let limit = I256::ONE << precision(dtype);
        let (lowest, highest) = match dtype {
            Dtype::Bool | Dtype::U8 | Dtype::U16 | Dtype::U32 => (I256::ZERO, limit - 1),
            Dtype::I8 | Dtype::I16 | Dtype::I32 => (-limit / 2, limit / 2 - 1),
            // Text takes one of the 64-bit types according to its entries, so they must all cost the same.
            _ => (1 - limit, limit - 1),
        };
        let declared = Self::within((1 << bits) - 1);
        Self { lowest: lowest.max(declared.lowest), highest: highest.min(declared.highest) }
    }

    /// Whether every member is a signed integer of this many bits.
    pub(super) fn fits(self, bits: u32) -> bool {
        self.highest.max(!self.lowest) >> (bits - 1) == 0
    }

    pub(super) fn span(self) -> I256 {
        self.highest - self.lowest
    }
}

/// How a product maps to prime fields.
#[derive(Clone, Debug)]
pub(crate) struct Arithmetic {
    pub(super) ring: Ring,
    pub(super) forms: [InputForm; 2],
    /// As declared, or the default.
    pub(super) bits: u32,
    pub(super) precision: Option<Precision>,
    pub(super) public: Option<Operand>,
}

impl Arithmetic {
    /// Makes every check that needs no entries.
    pub(crate) fn new(spec: &Spec, a: &Summary, b: &Summary) -> Result<Self, NumberError> {
        let forms =
            [InputForm::new(a, spec.transpose_a), InputForm::new(b, spec.transpose_b != spec.b_is_vector)];
        check_inner_size(spec, forms)?;
        let arithmetic = Self::for_forms(spec, forms, [a.dtype, b.dtype])?;
        let bits = arithmetic.bits;
        for (operand, needed) in [(Operand::A, a.bits), (Operand::B, b.bits)] {
            if needed > INTEGER_BITS {
                return Err(NumberError::TooWide(operand));
            }
            if needed > bits && !matches!(arithmetic.ring, Ring::Floats(_)) {
                return Err(NumberError::TooFewBits { operand, needed, bits });
            }
        }
        Ok(arithmetic)
    }

    /// Checks `spec`. The types in `forms` set the operands' ranges, and `dtypes` set the ring.
    pub(super) fn for_forms(
        spec: &Spec,
        forms: [InputForm; 2],
        dtypes: [Dtype; 2],
    ) -> Result<Self, NumberError> {
        if let Some(precision) = spec.precision {
            check_precision(spec, precision, dtypes, forms[0].size().1)?;
        }
        let ring = ring(spec, dtypes)?;
        let (default, most, kind) = match ring {
            Ring::Floats(dtype) => (precision(dtype), FLOAT_BITS, "floats"),
            _ => (INTEGER_BITS, INTEGER_BITS, "integers"),
        };
        let bits = spec.bits.unwrap_or(default);
        if !(1..=most).contains(&bits) {
            return Err(NumberError::BitsRange { most, kind });
        }
        Ok(Self { ring, forms, bits, precision: spec.precision, public: spec.public })
    }

    /// The product that workers compute over each prime field.
    pub(crate) fn shape(&self) -> Shape {
        let (rows, cols) = self.result_size();
        let inner = self.forms[0].size().1;
        Shape { rows: rows * self.degree(), inner: inner * self.degree(), cols }
    }

    /// The rows and columns of the result.
    pub(crate) fn result_size(&self) -> (usize, usize) {
        (self.forms[0].size().0, self.forms[1].size().1)
    }

    /// The primes' product must be at least 2 to this power, unless the native prime runs alone.
    pub(crate) fn product_bits(&self) -> u32 {
        self.precision
            .map_or_else(|| 256 - self.product_interval().span().leading_zeros(), Precision::product_bits)
    }

    /// The modulus, if workers can compute modulo it directly.
    pub(crate) fn native_prime(&self) -> Option<u32> {
        let Ring::Residues { q, .. } = self.ring else { return None };
        u32::try_from(q).ok().filter(|&q| primes::prime(q).is_some())
    }

    /// The bytes of the floats in which BLAS could do the product: for floats, or for integers whose
    /// every sum a float holds exactly.
    pub(crate) fn blas_bytes(&self) -> Option<usize> {
        match self.ring {
            Ring::Floats(dtype) => Some(dtype.size().max(4)),
            Ring::Integers => [(f32::MANTISSA_DIGITS, 4), (f64::MANTISSA_DIGITS, 8)]
                .into_iter()
                .find_map(|(digits, bytes)| self.product_interval().fits(digits + 1).then_some(bytes)),
            Ring::Residues { .. } => None,
        }
    }

    /// Whether a hosted matrix could be its A.
    pub(crate) fn suits_hosting(&self) -> bool {
        self.degree() == 1
    }

    /// The most that the operands and the assembler hold, with the inputs and the result, without tiles.
    pub(crate) fn memory_bytes(&self) -> usize {
        self.memory_bytes_by(Dtype::size)
    }

    /// A bound on that which workers may learn of. Text takes one of three types according to its entries.
    pub(crate) fn public_memory_bytes(&self) -> usize {
        self.memory_bytes_by(|dtype| match dtype {
            Dtype::I64 | Dtype::U64 => Dtype::Wide.size(),
            dtype => dtype.size(),
        })
    }

    fn memory_bytes_by(&self, size: impl Fn(Dtype) -> usize) -> usize {
        let [a, b] = self.forms.map(|form| bytes(form.size(), size(form.dtype)));
        let scales = if self.rule().is_some() { scaling::memory_bytes(self.shape()) } else { 0 };
        [a, b, scales].into_iter().fold(self.result_bytes(), usize::saturating_add)
    }

    /// The most that the assembler holds, with the result.
    pub(super) fn result_bytes(&self) -> usize {
        // The constants of the Chinese remainder theorem, and the chunk that it works on.
        const WORKING_BYTES: usize = 256 << 10;
        let (rows, cols) = self.result_size();
        let size = self.result_dtype().size();
        let (each, scales) = match self.ring {
            // While a result widens, or narrows to uint64, it is held in both types.
            Ring::Integers if !self.product_interval().fits(64) => (size + Dtype::Wide.size(), 0),
            Ring::Floats(_) => (size, rows.saturating_add(cols).saturating_mul(size_of::<Scale>())),
            _ => (size, 0),
        };
        bytes((rows, cols), each).saturating_add(scales).saturating_add(WORKING_BYTES)
    }

    /// A smaller `bits` that these integers fit and that would save primes. It follows the data, so it is
    /// advice for the user and never applied unasked.
    pub(crate) fn fewer_bits(&self, a: &Summary, b: &Summary) -> Option<u32> {
        if matches!(self.ring, Ring::Floats(_)) || self.native_prime().is_some() {
            return None;
        }
        let narrow = Self { bits: a.bits.max(b.bits), ..self.clone() };
        (narrow.least_primes() < self.least_primes()).then_some(narrow.bits)
    }

    /// The product of k primes just below 2^30 is at least 2^(30k − 1).
    fn least_primes(&self) -> u32 {
        (self.product_bits() + 1).div_ceil(Modulus::LIMIT.ilog2())
    }

    /// Panics unless these are the native prime alone, where that is claimed.
    pub(super) fn assert_suits(&self, primes: &[Modulus], native: bool) {
        let is_native = || primes.iter().map(|p| p.get()).eq(self.native_prime());
        assert!(!primes.is_empty() && (!native || is_native()), "a native product has its one prime");
    }

    /// How floats become integers, in a float product.
    pub(super) fn rule(&self) -> Option<Rule> {
        let keeps = self.precision.map_or(Keeps::Bits(self.bits), Keeps::Length);
        matches!(self.ring, Ring::Floats(_)).then(|| Rule::new(keeps, self.shape().inner))
    }

    /// The rows of A, or the columns of B, in the matrix that was given for that side.
    pub(super) fn outer_lines<'a>(&self, side: Operand, matrix: &'a Matrix) -> Lines<'a> {
        Lines::new(matrix, (side == Operand::A) != self.forms[side as usize].transposed)
    }

    /// The r of GF(p^r), and 1 for every other ring.
    pub(super) fn degree(&self) -> usize {
        match &self.ring {
            Ring::Residues { extension: Some(field), .. } => field.degree(),
            _ => 1,
        }
    }

    /// The result's type. A product of integers leaves it for a wider one when an entry does not fit.
    pub(super) fn result_dtype(&self) -> Dtype {
        let largest = match &self.ring {
            Ring::Integers => return Dtype::I64,
            Ring::Floats(dtype) => return *dtype,
            Ring::Residues { q, extension } => extension.as_ref().map_or((q - 1) as u64, Extension::largest),
        };
        match largest.ilog2() {
            0..32 => Dtype::U32,
            32..63 => Dtype::I64,
            _ => Dtype::U64,
        }
    }

    /// Where the entries of the product over the integers lie.
    pub(super) fn product_interval(&self) -> Interval {
        if let Some(highest) = self.precision.map(Precision::largest_product) {
            return Interval { lowest: -highest, highest };
        }
        let [a, b] = self.forms.map(|form| self.operand_interval(form.dtype));
        let inner = I256::from(self.shape().inner as u64);
        Interval {
            lowest: inner * (a.lowest * b.highest).min(a.highest * b.lowest),
            highest: inner * (a.lowest * b.lowest).max(a.highest * b.highest),
        }
    }

    /// The modulus, if entries of this type shrink when they are replaced by residues centred on zero.
    pub(super) fn centring_modulus(&self, dtype: Dtype) -> Option<u128> {
        let Ring::Residues { q, extension } = &self.ring else { return None };
        let given = Interval::of_integers(dtype, self.bits);
        (extension.is_some() || given.highest.max(-given.lowest) > I256::from(q / 2)).then_some(*q)
    }

    /// Where the integers lie that stand for entries of this type.
    fn operand_interval(&self, dtype: Dtype) -> Interval {
        if let Ring::Floats(_) = self.ring {
            // Only a line's largest entry with more than `bits` digits can round up to 2^bits.
            return Interval::within((1 << self.bits) - u128::from(precision(dtype) <= self.bits));
        }
        self.centring_modulus(dtype)
            .map_or(Interval::of_integers(dtype, self.bits), |q| Interval::within(q / 2))
    }
}

fn bytes((rows, cols): (usize, usize), each: usize) -> usize {
    rows.saturating_mul(cols).saturating_mul(each)
}

fn check_precision(
    spec: &Spec,
    precision: Precision,
    dtypes: [Dtype; 2],
    inner: usize,
) -> Result<(), NumberError> {
    let most_bits = precision.inner_bits();
    if spec.bits.is_some() {
        Err(NumberError::PrecisionWith("bits"))
    } else if spec.modulus.is_some() {
        Err(NumberError::PrecisionWith("modulus"))
    } else if !dtypes.into_iter().any(Dtype::is_float) {
        Err(NumberError::PrecisionWithIntegers)
    } else if inner as u64 > 1 << most_bits {
        Err(NumberError::PrecisionInner { precision, inner, most_bits })
    } else {
        Ok(())
    }
}

fn check_inner_size(spec: &Spec, [a, b]: [InputForm; 2]) -> Result<(), NumberError> {
    let (size_a, size_b) = (a.size(), b.size());
    if size_a.1 == size_b.0 {
        return Ok(());
    }
    let flip =
        |asked: bool, operand| format!("{} {operand}", if asked { "not transposing" } else { "transposing" });
    let (flip_a, flip_b) = (flip(spec.transpose_a, Operand::A), flip(spec.transpose_b, Operand::B));
    let hint = match (size_a.0 == size_b.0, size_a.1 == size_b.1) {
        (true, true) => format!(": {flip_a} or {flip_b} would fit"),
        (true, false) => format!(": {flip_a} would fit"),
        (false, true) => format!(": {flip_b} would fit"),
        (false, false) if size_a.0 == size_b.1 => {
            // A 1-D array would turn from a row into a column if it changed sides.
            let may_swap = size_a.0 > 1 && !spec.b_is_vector;
            format!(": {flip_a} and {flip_b}{} would fit", if may_swap { ", or swapping them," } else { "" })
        }
        (false, false) => String::new(),
    };
    Err(NumberError::InnerSize { a: size_a, b: size_b, hint })
}

fn ring(spec: &Spec, dtypes: [Dtype; 2]) -> Result<Ring, NumberError> {
    let floats = Operand::BOTH.into_iter().find(|&operand| dtypes[operand as usize].is_float());
    match (spec.modulus, floats) {
        (None, _) if spec.field_polynomial.is_some() => Err(NumberError::PolynomialWithoutModulus),
        (None, None) => Ok(Ring::Integers),
        (None, Some(_)) => {
            let single = dtypes.iter().all(|&dtype| precision(dtype) <= precision(Dtype::F32));
            Ok(Ring::Floats(if single { Dtype::F32 } else { Dtype::F64 }))
        }
        (Some(q), _) if !(2..=1 << 64).contains(&q) => Err(NumberError::ModulusRange),
        (Some(_), Some(operand)) => Err(NumberError::ModulusWithFloats(operand)),
        (Some(q), None) => {
            let extension = spec.field_polynomial.as_deref().map(|polynomial| {
                Extension::new(u64::try_from(q).or(Err(ExtensionError::NotPrime))?, polynomial)
            });
            Ok(Ring::Residues { q, extension: extension.transpose()? })
        }
    }
}
