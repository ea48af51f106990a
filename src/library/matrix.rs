//! Getting matrices in and out of the library.

use std::io::{Read, Write};

use super::{Error, invalid};
use crate::{
    format::{self, Format, ReadError, ReadOptions},
    math::matrix::{Entries, Matrix},
};

/// A number type that a [`Matrix`] can hold: the integers of 8 to 64 bits, `f32` and `f64`.
pub trait Element: sealed::Element {}

mod sealed {
    use crate::Matrix;

    /// Only this crate can make one, so only it can call the methods.
    pub struct Key;

    pub trait Element: Copy {
        fn to_approximate(self, key: Key) -> f64;
        fn into_matrix(rows: usize, cols: usize, entries: Vec<Self>, key: Key) -> Matrix;
        fn entries_of(matrix: &Matrix, key: Key) -> Option<&[Self]>;
    }
}
use sealed::Key;

macro_rules! elements {
    ($($variant:ident($number:ty)),*) => {$(
        impl Element for $number {}

        impl sealed::Element for $number {
            fn to_approximate(self, _: Key) -> f64 {
                self as f64
            }

            fn into_matrix(rows: usize, cols: usize, entries: Vec<Self>, _: Key) -> Matrix {
                Matrix::from_entries(rows, cols, Entries::$variant(entries))
            }

            fn entries_of(matrix: &Matrix, _: Key) -> Option<&[Self]> {
                if let Entries::$variant(entries) = matrix.entries() { Some(entries) } else { None }
            }
        }
    )*};
}

elements!(I8(i8), U8(u8), I16(i16), U16(u16), I32(i32), U32(u32), I64(i64), U64(u64), F32(f32), F64(f64));

impl Matrix {
    /// A matrix from its entries, row after row. NaN and infinity are refused.
    pub fn new<T: Element>(rows: usize, cols: usize, entries: Vec<T>) -> Result<Self, Error> {
        if entries.is_empty() || rows.checked_mul(cols) != Some(entries.len()) {
            return Err(invalid(format!("{} entries do not make a {rows} × {cols} matrix", entries.len())));
        }
        match entries.iter().position(|entry| !entry.to_approximate(Key).is_finite()) {
            Some(at) => {
                Err(invalid(format!("row {}, column {} is not finite", at / cols + 1, at % cols + 1)))
            }
            None => Ok(T::into_matrix(rows, cols, entries, Key)),
        }
    }

    /// The entries, row after row, if they are of this type. [`Matrix::dtype`] tells which they are;
    /// integers wider than 64 bits come out through [`Matrix::write`].
    pub fn as_slice<T: Element>(&self) -> Option<&[T]> {
        T::entries_of(self, Key)
    }

    /// Reads a file of any [`Format`], gzipped or not, told from its content; or a safetensors, `.npz`
    /// or Octave file that holds one matrix. A 1-D array is a row.
    /// The second value lists what was skipped or assumed, such as a header.
    ///
    /// ```
    /// use sdmm::{Format, Matrix};
    ///
    /// let (matrix, warnings) = Matrix::read("x;y\n1,5;2\n".as_bytes())?;
    /// assert_eq!(warnings.len(), 1);
    /// let mut csv = Vec::new();
    /// matrix.write(Format::Csv, &mut csv)?;
    /// assert_eq!(csv, b"1.5,2.0\n");
    /// # Ok::<(), sdmm::Error>(())
    /// ```
    pub fn read(input: impl Read) -> Result<(Self, Vec<String>), Error> {
        match format::read(input, &ReadOptions::default(), &mut |_| true) {
            Ok(parsed) => Ok((parsed.matrix, parsed.warnings)),
            Err(ReadError::Io(error)) => Err(error.into()),
            Err(error) => Err(invalid(error)),
        }
    }

    /// Writes the matrix exactly, or refuses a format that cannot hold it.
    pub fn write(&self, format: Format, out: impl Write) -> Result<(), Error> {
        if !format.holds(self.dtype()) {
            return Err(invalid(format!("{} cannot hold integers wider than 64 bits", format.name())));
        }
        Ok(format::write(self, format, out)?)
    }
}
