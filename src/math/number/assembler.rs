//! Builds the result from tiles of the product's residues.

use std::{
    ops::{AddAssign, Range},
    sync::Arc,
};

use bytemuck::Pod;
use ethnum::I256;

use super::{
    Arithmetic, NumberError,
    arithmetic::{Interval, Ring},
    crt::{Crt, Word},
    error::Place,
    float::nearest_float,
    window::Window,
};
use crate::math::{
    field::Modulus,
    matrix::{Dtype, Entries, Matrix, Wide},
};

/// A result that is being put together.
pub(crate) struct Assembler {
    arithmetic: Arithmetic,
    primes: usize,
    crt: Crt,
    /// Whether the residues are the result's entries as they stand.
    verbatim: bool,
    /// In a float job, the powers of two that A's rows and B's columns were multiplied by.
    shifts: [Arc<[i16]>; 2],
    /// Allocated by the first tile, which may bring its own memory.
    entries: Option<Entries>,
    received: usize,
}

impl Assembler {
    pub(super) fn new(
        arithmetic: Arithmetic,
        primes: &[Modulus],
        native: bool,
        shifts: [Arc<[i16]>; 2],
    ) -> Self {
        let crt = match arithmetic.ring {
            Ring::Residues { q, .. } if native => {
                Crt::new(primes, Interval { lowest: I256::ZERO, highest: (q - 1).into() })
            }
            Ring::Residues { q, .. } => Crt::new(primes, arithmetic.product_interval()).modulo(q),
            _ => Crt::new(primes, arithmetic.product_interval()),
        };
        let verbatim = native && arithmetic.degree() == 1;
        Self { arithmetic, primes: primes.len(), crt, verbatim, shifts, entries: None, received: 0 }
    }

    /// Takes a window of the product in [`Arithmetic::shape`], as one row-major tile for each prime in
    /// order. The windows may come in any order, and must cover the product once.
    pub(crate) fn put(
        &mut self,
        rows: Range<usize>,
        cols: Range<usize>,
        mut residues: Vec<Vec<u32>>,
    ) -> Result<(), NumberError> {
        let (shape, window) = (self.arithmetic.shape(), Window { rows, cols });
        assert!(window.rows.end <= shape.rows && window.cols.end <= shape.cols, "outside the product");
        assert!(residues.len() == self.primes && residues.iter().all(|tile| tile.len() == window.len()));
        let (height, stride) = self.arithmetic.result_size();
        if self.verbatim && window.len() == height * stride {
            self.entries = Some(Entries::U32(residues.swap_remove(0)));
        } else {
            let dtype = self.arithmetic.result_dtype();
            let mut entries = self.entries.take().unwrap_or_else(|| Entries::zeros(dtype, height * stride));
            self.store(&Placement { window: &window, stride }, &residues, &mut entries)?;
            self.entries = Some(entries);
        }
        self.received += window.len();
        Ok(())
    }

    /// The result, once every tile has been put.
    pub(crate) fn finish(self) -> Result<Matrix, NumberError> {
        let (shape, (rows, cols)) = (self.arithmetic.shape(), self.arithmetic.result_size());
        assert_eq!(self.received, shape.rows * shape.cols, "the tiles must cover the product once");
        let entries = match self.entries.expect("no tile failed") {
            Entries::Wide(wide) if wide.iter().all(|x| u64::try_from(x.get()).is_ok()) => {
                Entries::U64(wide.iter().map(|x| x.get().as_u64()).collect())
            }
            entries => entries,
        };
        Ok(Matrix::from_entries(rows, cols, entries))
    }

    fn store(
        &self,
        at: &Placement<'_>,
        tiles: &[Vec<u32>],
        entries: &mut Entries,
    ) -> Result<(), NumberError> {
        let interval = self.arithmetic.product_interval();
        match (&self.arithmetic.ring, entries) {
            (_, Entries::U32(out)) if self.verbatim => at.runs(0, &tiles[0], |row, col, run| {
                out[row * at.stride + col..][..run.len()].copy_from_slice(run);
                Ok(())
            }),
            (Ring::Residues { q, .. }, Entries::U32(out)) => {
                self.store_residues(at, tiles, *q, out, |x| x as u32)
            }
            (Ring::Residues { q, .. }, out) => self.store_residues(at, tiles, *q, words(out), |x| x),
            (_, out) if interval.fits(64) => self.store_numbers::<i64>(at, tiles, out),
            (_, out) if interval.fits(128) => self.store_numbers::<i128>(at, tiles, out),
            (_, out) => self.store_numbers::<I256>(at, tiles, out),
        }
    }

    /// Row r·i + j of the product holds digit j of the result's row i. A plain modulus has r = 1.
    fn store_residues<T: AddAssign>(
        &self,
        at: &Placement<'_>,
        tiles: &[Vec<u32>],
        q: u128,
        out: &mut [T],
        narrow: impl Fn(u64) -> T,
    ) -> Result<(), NumberError> {
        let degree = self.arithmetic.degree();
        self.each_run(at, tiles, |row, col, run: &[i128]| {
            let place = (q as u64).pow((row % degree) as u32);
            for (entry, &x) in out[row / degree * at.stride + col..].iter_mut().zip(run) {
                *entry += narrow((x as u128 % q) as u64 * place);
            }
            Ok(())
        })
    }

    fn store_numbers<W: Word>(
        &self,
        at: &Placement<'_>,
        tiles: &[Vec<u32>],
        out: &mut Entries,
    ) -> Result<(), NumberError> {
        self.each_run(at, tiles, |row, col, run: &[W]| {
            let start = row * at.stride + col;
            match out {
                Entries::F32(_) => {
                    self.round(row, col, run, &mut words(out)[start..], Dtype::F32, |x| x as u32)
                }
                Entries::F64(_) => self.round(row, col, run, &mut words(out)[start..], Dtype::F64, |x| x),
                _ => {
                    store_integers(run, out, start);
                    Ok(())
                }
            }
        })
    }

    /// Undoes the scaling of a run of entries, and writes the bits of the nearest floats.
    #[inline(always)]
    fn round<W: Word, T>(
        &self,
        row: usize,
        col: usize,
        run: &[W],
        out: &mut [T],
        dtype: Dtype,
        narrow: impl Fn(u64) -> T,
    ) -> Result<(), NumberError> {
        let row_shift = self.shifts[0][row];
        for (col, ((x, entry), col_shift)) in (col..).zip(run.iter().zip(out).zip(&self.shifts[1][col..])) {
            let (mantissa, exponent) = x.condense();
            let Some(bits) = nearest_float(mantissa, exponent - i32::from(row_shift + col_shift), dtype)
            else {
                return Err(NumberError::Overflow { place: Place { operand: None, row, col }, dtype });
            };
            *entry = narrow(bits);
        }
        Ok(())
    }

    /// Recombines the tiles, and hands `take` each run of integers with the row and column it starts at.
    fn each_run<W: Word>(
        &self,
        at: &Placement<'_>,
        tiles: &[Vec<u32>],
        mut take: impl FnMut(usize, usize, &[W]) -> Result<(), NumberError>,
    ) -> Result<(), NumberError> {
        self.crt.recombine(tiles, |offset, values| at.runs(offset, values, &mut take))
    }
}

/// Where a tile lies in the result.
struct Placement<'a> {
    window: &'a Window,
    stride: usize,
}

impl Placement<'_> {
    /// Cuts the values that start at `offset` in the tile at the ends of its rows.
    fn runs<T>(
        &self,
        offset: usize,
        mut values: &[T],
        mut take: impl FnMut(usize, usize, &[T]) -> Result<(), NumberError>,
    ) -> Result<(), NumberError> {
        let Window { rows, cols } = self.window;
        let width = cols.len().max(1);
        let (mut row, mut col) = (rows.start + offset / width, cols.start + offset % width);
        while !values.is_empty() {
            let (run, rest) = values.split_at(values.len().min(cols.end - col));
            take(row, col, run)?;
            (values, row, col) = (rest, row + 1, cols.start);
        }
        Ok(())
    }
}

/// The entries' bit patterns, as unsigned integers of their own width.
fn words<T: Pod>(entries: &mut Entries) -> &mut [T] {
    bytemuck::cast_slice_mut(entries.bytes_mut())
}

/// Writes a run of integers, and widens the whole result at the first that int64 cannot hold.
fn store_integers<W: Word>(run: &[W], entries: &mut Entries, start: usize) {
    if let Entries::I64(out) = entries {
        if run.iter().zip(&mut out[start..]).all(|(&x, entry)| x.try_into().map(|x| *entry = x).is_ok()) {
            return;
        }
        *entries = Entries::Wide(out.iter().map(|&x| Wide::new(x.into())).collect());
    }
    let out: &mut [Wide] = words(entries);
    out[start..].iter_mut().zip(run).for_each(|(entry, &x)| *entry = Wide::new(x.into()));
}
