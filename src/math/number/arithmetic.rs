//! The public facts of a product. All that workers can observe follows from these, and none from the data.

use std::fmt;

use ethnum::I256;

use super::{NumberError, Summary, entry::precision, scale};
use crate::math::{
    field::{Extension, ExtensionError, Modulus, Shape, primes},
    matrix::Dtype,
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
    pub modulus: Option<u128>,
    /// Coefficients, constant first.
    pub field_polynomial: Option<Vec<u64>>,
    pub transpose_a: bool,
    pub transpose_b: bool,
}

/// A side of the product A · B.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Operand {
    A,
    B,
}

impl Operand {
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
    fn new(summary: &Summary, transposed: bool) -> Self {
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
    fn within(magnitude: u128) -> Self {
        Self { lowest: -I256::from(magnitude), highest: magnitude.into() }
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
}

impl Arithmetic {
    /// Makes every check that needs no entries.
    pub(crate) fn new(spec: &Spec, a: &Summary, b: &Summary) -> Result<Self, NumberError> {
        let forms = [InputForm::new(a, spec.transpose_a), InputForm::new(b, spec.transpose_b)];
        check_inner_size(forms)?;
        let ring = ring(spec, [a.dtype, b.dtype])?;
        let (default, most, kind) = match ring {
            Ring::Floats(dtype) => (precision(dtype), FLOAT_BITS, "floats"),
            _ => (INTEGER_BITS, INTEGER_BITS, "integers"),
        };
        let bits = spec.bits.unwrap_or(default);
        if !(1..=most).contains(&bits) {
            return Err(NumberError::BitsRange { most, kind });
        }
        for (operand, needed) in [(Operand::A, a.bits), (Operand::B, b.bits)] {
            if needed > INTEGER_BITS {
                return Err(NumberError::TooWide(operand));
            }
            if needed > bits && !matches!(ring, Ring::Floats(_)) {
                return Err(NumberError::TooFewBits { operand, needed, bits });
            }
        }
        Ok(Self { ring, forms, bits })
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
        256 - self.product_interval().span().leading_zeros()
    }

    /// The modulus, if workers can compute modulo it directly.
    pub(crate) fn native_prime(&self) -> Option<u32> {
        let Ring::Residues { q, .. } = self.ring else { return None };
        u32::try_from(q).ok().filter(|&q| primes::prime(q).is_some())
    }

    /// The most that the operands and the assembler hold, with the inputs and the result, without tiles.
    pub(crate) fn memory_bytes(&self) -> usize {
        // The constants of the Chinese remainder theorem, and the chunk that it works on.
        const WORKING_BYTES: usize = 256 << 10;
        let bytes =
            |(rows, cols): (usize, usize), each: usize| rows.saturating_mul(cols).saturating_mul(each);
        let [a, b] = self.forms.map(|form| bytes(form.size(), form.dtype.size()));
        let (mut each, mut scales) = (self.result_dtype().size(), 0);
        match self.ring {
            // While a result widens, or narrows to uint64, it is held in both types.
            Ring::Integers if !self.product_interval().fits(64) => each += Dtype::Wide.size(),
            Ring::Floats(_) => scales = scale::memory_bytes(self.shape()),
            _ => {}
        }
        [a, b, bytes(self.result_size(), each), scales].into_iter().fold(WORKING_BYTES, usize::saturating_add)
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
        let given = self.integer_interval(dtype);
        (extension.is_some() || given.highest.max(-given.lowest) > I256::from(q / 2)).then_some(*q)
    }

    /// Where the integers lie that stand for entries of this type.
    fn operand_interval(&self, dtype: Dtype) -> Interval {
        if let Ring::Floats(_) = self.ring {
            // Only a line's largest entry with more than `bits` digits can round up to 2^bits.
            return Interval::within((1 << self.bits) - u128::from(precision(dtype) <= self.bits));
        }
        self.centring_modulus(dtype).map_or(self.integer_interval(dtype), |q| Interval::within(q / 2))
    }

    fn integer_interval(&self, dtype: Dtype) -> Interval {
        let limit = I256::ONE << precision(dtype);
        let (lowest, highest) = match dtype {
            Dtype::Bool | Dtype::U8 | Dtype::U16 | Dtype::U32 => (I256::ZERO, limit - 1),
            Dtype::I8 | Dtype::I16 | Dtype::I32 => (-limit / 2, limit / 2 - 1),
            // Text takes one of the 64-bit types according to its entries, so they must all cost the same.
            _ => (1 - limit, limit - 1),
        };
        let declared = Interval::within((1 << self.bits) - 1);
        Interval { lowest: lowest.max(declared.lowest), highest: highest.min(declared.highest) }
    }
}

fn check_inner_size([a, b]: [InputForm; 2]) -> Result<(), NumberError> {
    let (size_a, size_b) = (a.size(), b.size());
    if size_a.1 == size_b.0 {
        return Ok(());
    }
    let flip = |form: InputForm, operand| {
        format!("{} {operand}", if form.transposed { "not transposing" } else { "transposing" })
    };
    let (flip_a, flip_b) = (flip(a, Operand::A), flip(b, Operand::B));
    let hint = match (size_a.0 == size_b.0, size_a.1 == size_b.1) {
        (true, true) => format!(": {flip_a} or {flip_b} would fit"),
        (true, false) => format!(": {flip_a} would fit"),
        (false, true) => format!(": {flip_b} would fit"),
        (false, false) if size_a.0 == size_b.1 => {
            format!(": {flip_a} and {flip_b}, or swapping them, would fit")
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
