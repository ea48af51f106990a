//! Builds the result from tiles of the product's residues.

use std::{convert::Infallible, iter, ops::Range};

use bytemuck::Pod;
use ethnum::I256;

use super::{
    Arithmetic, NumberError,
    arithmetic::{Interval, Ring},
    crt::{CHUNK, Crt, Word},
    error::Place,
    restore::{ProductScales, Restorer},
    scale::Rule,
    window::Window,
};
use crate::math::{
    field::Modulus,
    matrix::{Entries, Matrix, Wide},
};

/// A result that is being put together.
pub(crate) struct Assembler {
    arithmetic: Arithmetic,
    primes: Vec<Modulus>,
    crt: Crt,
    /// Whether the residues are the result's entries as they stand.
    verbatim: bool,
    /// Given for a float product.
    scales: Option<ProductScales>,
    /// Allocated by the first tile, which may bring its own memory.
    entries: Option<Entries>,
    received: usize,
}

impl Assembler {
    pub(super) fn new(
        arithmetic: Arithmetic,
        primes: &[Modulus],
        native: bool,
        scales: Option<ProductScales>,
    ) -> Self {
        let crt = match arithmetic.ring {
            Ring::Residues { q, .. } if native => {
                Crt::new(primes, Interval { lowest: I256::ZERO, highest: (q - 1).into() })
            }
            Ring::Residues { q, .. } => Crt::new(primes, arithmetic.product_interval()).modulo(q),
            _ => Crt::new(primes, arithmetic.product_interval()),
        };
        let verbatim = native && arithmetic.degree() == 1;
        Self { arithmetic, primes: primes.to_vec(), crt, verbatim, scales, entries: None, received: 0 }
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
        assert!(
            residues.len() == self.primes.len() && residues.iter().all(|tile| tile.len() == window.len())
        );
        let (height, stride) = self.arithmetic.result_size();
        if self.verbatim && window.len() == height * stride {
            self.entries = Some(Entries::U32(residues.swap_remove(0)));
        } else {
            let dtype = self.arithmetic.result_dtype();
            let mut entries = self.entries.take().unwrap_or_else(|| Entries::zeros(dtype, height * stride));
            let is_one_run = window.cols.len() == stride && self.arithmetic.degree() == 1;
            self.store(&Placement { window: &window, stride, is_one_run }, &residues, &mut entries)?;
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
        if let (Some(rule), Some(scales)) = (self.arithmetic.rule(), &self.scales) {
            return self.store_floats(rule, scales, at, tiles, entries);
        }
        let interval = self.arithmetic.product_interval();
        match self.arithmetic.ring {
            _ if self.verbatim => at.copy(0, bytemuck::cast_slice(&tiles[0]), entries),
            Ring::Residues { q, .. } => self.store_residues(at, tiles, q, entries),
            _ if interval.fits(64) => self.store_integers::<i64>(at, tiles, entries),
            _ if interval.fits(128) => self.store_integers::<i128>(at, tiles, entries),
            _ => self.store_integers::<I256>(at, tiles, entries),
        }
        Ok(())
    }

    /// Row r·i + j of the product holds digit j of the result's row i. A plain modulus has r = 1.
    fn store_residues(&self, at: &Placement<'_>, tiles: &[Vec<u32>], q: u128, out: &mut Entries) {
        let degree = self.arithmetic.degree();
        self.each_run(at, tiles, |row, col, run: &[i128]| {
            let start = row / degree * at.stride + col;
            let place = (q as u64).pow((row % degree) as u32);
            let terms = run.iter().map(|&x| (x as u128 % q) as u64 * place);
            match out {
                Entries::U32(out) => {
                    out[start..].iter_mut().zip(terms).for_each(|(entry, term)| *entry += term as u32)
                }
                _ => {
                    words::<u64>(out)[start..].iter_mut().zip(terms).for_each(|(entry, term)| *entry += term)
                }
            }
        });
    }

    fn store_integers<W: Word>(&self, at: &Placement<'_>, tiles: &[Vec<u32>], out: &mut Entries) {
        self.each_run(at, tiles, |row, col, run: &[W]| write_integers(run, out, row * at.stride + col));
    }

    fn store_floats(
        &self,
        rule: Rule,
        scales: &ProductScales,
        at: &Placement<'_>,
        tiles: &[Vec<u32>],
        out: &mut Entries,
    ) -> Result<(), NumberError> {
        let dtype = out.dtype();
        let mut restorer = Restorer::new(rule, scales, at.window, dtype);
        let mut keep = |offset, floats: &[u8]| at.copy(offset, floats, out);
        let interval = self.arithmetic.product_interval();
        let stored = match (rule.exact_length(), &self.primes[..]) {
            (Some(length), &[p]) => {
                (0..).step_by(CHUNK).zip(tiles[0].chunks(CHUNK)).try_for_each(|(offset, chunk)| {
                    restorer.divide_residues(offset, chunk, p, length).map(|floats| keep(offset, floats))
                })
            }
            (Some(length), _) => self.crt.recombine(tiles, |offset, values| {
                restorer.divide(offset, values, length).map(|floats| keep(offset, floats))
            }),
            _ if interval.fits(64) => self.shift_all::<i64>(tiles, &mut restorer, &mut keep),
            _ if interval.fits(128) => self.shift_all::<i128>(tiles, &mut restorer, &mut keep),
            _ => self.shift_all::<I256>(tiles, &mut restorer, &mut keep),
        };
        stored.map_err(|offset| {
            let (row, col) = at.position(offset);
            NumberError::Overflow { place: Place { operand: None, row, col }, dtype }
        })
    }

    fn shift_all<W: Word>(
        &self,
        tiles: &[Vec<u32>],
        restorer: &mut Restorer<'_>,
        keep: &mut dyn FnMut(usize, &[u8]),
    ) -> Result<(), usize> {
        self.crt.recombine(tiles, |offset, values: &[W]| {
            restorer.shift(offset, values).map(|floats| keep(offset, floats))
        })
    }

    /// Recombines the tiles, and hands `take` each run of integers with the row and column it starts at.
    fn each_run<W: Word>(
        &self,
        at: &Placement<'_>,
        tiles: &[Vec<u32>],
        mut take: impl FnMut(usize, usize, &[W]),
    ) {
        let Ok(()) = self.crt.recombine(tiles, |offset, values| {
            at.runs(offset, values.len()).for_each(|(row, col, run)| take(row, col, &values[run]));
            Ok::<(), Infallible>(())
        });
    }
}

/// Where a tile lies in the result.
struct Placement<'a> {
    window: &'a Window,
    stride: usize,
    /// Whether the tile's rows follow each other in the result's memory.
    is_one_run: bool,
}

impl Placement<'_> {
    /// The row and column of the product for an offset in the tile.
    fn position(&self, offset: usize) -> (usize, usize) {
        let Window { rows, cols } = self.window;
        let width = cols.len().max(1);
        (rows.start + offset / width, cols.start + offset % width)
    }

    /// Cuts the `len` values from `offset` in the tile into runs that are consecutive in the result. Gives the
    /// row and column that each starts at, and its range among the values.
    fn runs(&self, offset: usize, len: usize) -> impl Iterator<Item = (usize, usize, Range<usize>)> {
        let (mut row, mut col) = self.position(offset);
        let mut start = 0;
        iter::from_fn(move || {
            let end = if self.is_one_run { len } else { len.min(start + self.window.cols.end - col) };
            let run = (start < end).then_some((row, col, start..end));
            row += 1;
            col = self.window.cols.start;
            start = end;
            run
        })
    }

    /// Writes the bytes of the finished entries that start at `offset` in the tile.
    fn copy(&self, offset: usize, bytes: &[u8], out: &mut Entries) {
        let size = out.dtype().size();
        let out = out.bytes_mut();
        for (row, col, run) in self.runs(offset, bytes.len() / size) {
            let run = &bytes[run.start * size..run.end * size];
            out[(row * self.stride + col) * size..][..run.len()].copy_from_slice(run);
        }
    }
}

/// The entries' bit patterns, as unsigned integers of their own width.
fn words<T: Pod>(entries: &mut Entries) -> &mut [T] {
    bytemuck::cast_slice_mut(entries.bytes_mut())
}

/// Writes a run of integers, and widens the whole result at the first that int64 cannot hold.
fn write_integers<W: Word>(run: &[W], entries: &mut Entries, start: usize) {
    if let Entries::I64(out) = entries {
        if run.iter().zip(&mut out[start..]).all(|(&x, entry)| x.try_into().map(|x| *entry = x).is_ok()) {
            return;
        }
        *entries = Entries::Wide(out.iter().map(|&x| Wide::new(x.into())).collect());
    }
    let out: &mut [Wide] = words(entries);
    out[start..].iter_mut().zip(run).for_each(|(entry, &x)| *entry = Wide::new(x.into()));
}
