//! A user's matrix, in the number type that it came in.

use std::fmt;

use bytemuck::{Pod, Zeroable};
use ethnum::I256;
use half::f16;

/// A signed 192-bit integer, least significant limb first: room for any product of 64-bit matrices.
#[derive(Clone, Copy, PartialEq, Eq, Pod, Zeroable)]
#[repr(transparent)]
pub(crate) struct Wide([u64; 3]);

impl Wide {
    /// Keeps the low 192 bits.
    pub(crate) fn new(x: I256) -> Self {
        let (high, low) = x.into_words();
        Self([low as u64, (low >> 64) as u64, high as u64])
    }

    pub(crate) fn get(self) -> I256 {
        let [low, middle, high] = self.0;
        I256::from_words(i128::from(high as i64), i128::from(middle) << 64 | i128::from(low))
    }
}

macro_rules! number_types {
    ($($variant:ident($entry:ty) $name:literal $doc:literal,)*) => {
        /// The type of a matrix's entries.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
        #[non_exhaustive]
        pub enum Dtype {
            $(#[doc = $doc] $variant,)*
        }

        impl Dtype {
            pub(crate) const ALL: &[Self] = &[$(Self::$variant),*];

            /// The name in the API, which is NumPy's where NumPy has the type.
            pub fn name(self) -> &'static str {
                match self { $(Self::$variant => $name,)* }
            }

            /// Bytes in one entry.
            pub(crate) fn size(self) -> usize {
                match self { $(Self::$variant => size_of::<$entry>(),)* }
            }
        }

        /// Row-major entries. Floats are always finite.
        #[derive(Clone, PartialEq)]
        pub(crate) enum Entries {
            $($variant(Vec<$entry>),)*
        }

        impl Entries {
            pub(crate) fn zeros(dtype: Dtype, len: usize) -> Self {
                match dtype { $(Dtype::$variant => Self::$variant(bytemuck::zeroed_vec(len)),)* }
            }

            pub(crate) fn dtype(&self) -> Dtype {
                match self { $(Self::$variant(_) => Dtype::$variant,)* }
            }

            /// The entries' little-endian bytes.
            pub(crate) fn bytes(&self) -> &[u8] {
                match self { $(Self::$variant(entries) => bytemuck::cast_slice(entries),)* }
            }

            pub(crate) fn bytes_mut(&mut self) -> &mut [u8] {
                match self { $(Self::$variant(entries) => bytemuck::cast_slice_mut(entries),)* }
            }
        }
    };
}

number_types! {
    Bool(u8) "bool" "Booleans, which multiply as 0 and 1.",
    I8(i8) "int8" "Signed 8-bit integers.",
    U8(u8) "uint8" "Unsigned 8-bit integers.",
    I16(i16) "int16" "Signed 16-bit integers.",
    U16(u16) "uint16" "Unsigned 16-bit integers.",
    I32(i32) "int32" "Signed 32-bit integers.",
    U32(u32) "uint32" "Unsigned 32-bit integers.",
    I64(i64) "int64" "Signed 64-bit integers.",
    U64(u64) "uint64" "Unsigned 64-bit integers.",
    Wide(Wide) "bigint" "Integers that neither `int64` nor `uint64` holds all of.",
    F16(f16) "float16" "Half-precision floats.",
    F32(f32) "float32" "Single-precision floats.",
    F64(f64) "float64" "Double-precision floats.",
}

// Files and the worker protocol are little-endian, and are read and written by casting slices.
const _: () = assert!(cfg!(target_endian = "little"), "sdmm needs a little-endian target");

impl Dtype {
    pub(crate) fn is_float(self) -> bool {
        matches!(self, Self::F16 | Self::F32 | Self::F64)
    }

    pub(crate) fn from_name(name: &str) -> Option<Self> {
        Self::ALL.iter().copied().find(|dtype| dtype.name() == name)
    }
}

/// A matrix's rows, columns and type.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct MatrixSize {
    pub rows: usize,
    pub cols: usize,
    pub dtype: Dtype,
}

impl MatrixSize {
    pub(crate) fn of(matrix: &Matrix) -> Self {
        Self { rows: matrix.rows(), cols: matrix.cols(), dtype: matrix.dtype() }
    }

    pub(crate) fn bytes(self) -> usize {
        self.rows * self.cols * self.dtype.size()
    }
}

/// A dense matrix with at least one row and one column.
#[derive(Clone, PartialEq)]
pub struct Matrix {
    rows: usize,
    cols: usize,
    entries: Entries,
}

impl Matrix {
    pub(crate) fn from_entries(rows: usize, cols: usize, entries: Entries) -> Self {
        assert!(rows > 0 && cols > 0);
        assert_eq!(entries.bytes().len(), rows * cols * entries.dtype().size());
        Self { rows, cols, entries }
    }

    pub(crate) fn transposed(&self) -> Self {
        let (size, mut entries) = (self.dtype().size(), Entries::zeros(self.dtype(), self.rows * self.cols));
        for (at, entry) in entries.bytes_mut().chunks_exact_mut(size).enumerate() {
            entry.copy_from_slice(
                &self.entries.bytes()[(at % self.rows * self.cols + at / self.rows) * size..][..size],
            );
        }
        Self::from_entries(self.cols, self.rows, entries)
    }

    /// The number of rows.
    pub fn rows(&self) -> usize {
        self.rows
    }

    /// The number of columns.
    pub fn cols(&self) -> usize {
        self.cols
    }

    /// The type of the entries.
    pub fn dtype(&self) -> Dtype {
        self.entries.dtype()
    }

    pub(crate) fn entries(&self) -> &Entries {
        &self.entries
    }

    pub(crate) fn into_entries(self) -> Entries {
        self.entries
    }
}

/// Shows the size and type, and never the entries.
impl fmt::Debug for Matrix {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Matrix({} × {}, {})", self.rows, self.cols, self.dtype().name())
    }
}
