//! An array of binary entries, as `.npy`, `.npz` and safetensors files hold it.

use std::io::{self, Read};

use half::bf16;

use super::Parsed;
use super::budget::{Budget, too_many_bytes};
use super::error::{Place, ReadError, Result, invalid};
use super::literal::Flaw;
use crate::math::matrix::{Dtype, Entries, Matrix, Wide};

/// How a file stores each entry.
#[derive(Clone, Copy)]
pub(super) enum Storage {
    LittleEndian(Dtype),
    BigEndian(Dtype),
    /// The high half of a float32, little-endian.
    Bfloat16,
}

impl Storage {
    /// The bytes of an entry in the file.
    pub(super) fn size(self) -> usize {
        match self {
            Self::LittleEndian(dtype) | Self::BigEndian(dtype) => dtype.size(),
            Self::Bfloat16 => size_of::<bf16>(),
        }
    }

    pub(super) fn is_float(self) -> bool {
        match self {
            Self::LittleEndian(dtype) | Self::BigEndian(dtype) => dtype.is_float(),
            Self::Bfloat16 => true,
        }
    }
}

/// Where and how a file holds a matrix's entries.
#[derive(Clone, Copy)]
pub(super) struct Layout {
    pub start: u64,
    pub rows: usize,
    pub cols: usize,
    pub storage: Storage,
    pub column_major: bool,
}

pub(super) struct Array<'a> {
    pub shape: &'a [usize],
    pub storage: Storage,
    pub column_major: bool,
}

impl Array<'_> {
    /// Reads the entries, and nothing after them.
    pub(super) fn read(&self, input: &mut dyn Read, budget: &Budget) -> Result<Parsed> {
        let (rows, cols) = match *self.shape {
            [len] => (1, len),
            [rows, cols] => (rows, cols),
            _ => return Err(wrong_rank(self.shape)),
        };
        let len = budget.entries(rows, cols)?;
        let stored_size = self.storage.size();
        let dtype = match self.storage {
            Storage::LittleEndian(dtype) | Storage::BigEndian(dtype) => dtype,
            Storage::Bfloat16 => Dtype::F32,
        };
        if (len as u64).saturating_mul(stored_size as u64) > budget.limits.max_bytes {
            return Err(too_many_bytes(&format!("a {rows} × {cols} array"), budget.limits));
        }
        budget.charge(len, dtype.size())?;
        let mut entries = Entries::zeros(dtype, len);
        let stored = &mut entries.bytes_mut()[..len * stored_size];
        match stored_size {
            _ if !self.column_major || rows == 1 || cols == 1 => read_exactly(input, stored),
            1 => read_columns::<1>(input, stored, rows, budget),
            2 => read_columns::<2>(input, stored, rows, budget),
            4 => read_columns::<4>(input, stored, rows, budget),
            8 => read_columns::<8>(input, stored, rows, budget),
            _ => read_columns::<{ size_of::<Wide>() }>(input, stored, rows, budget),
        }?;
        match self.storage {
            Storage::LittleEndian(_) => {}
            Storage::BigEndian(_) => stored.chunks_exact_mut(stored_size).for_each(<[u8]>::reverse),
            Storage::Bfloat16 => widen_bfloat16(bytemuck::cast_slice_mut(entries.bytes_mut())),
        }
        if let Entries::Bool(flags) = &mut entries {
            flags.iter_mut().for_each(|flag| *flag = u8::from(*flag != 0));
        }
        if let Some(index) = first_not_finite(&entries) {
            return Err(Place::of_index(index, cols).refuse(Flaw::NotFinite));
        }
        let matrix = Matrix::from_entries(rows, cols, entries);
        Ok(Parsed { matrix, vector: self.shape.len() == 1, warnings: Vec::new() })
    }
}

pub(super) fn wrong_rank(shape: &[usize]) -> ReadError {
    invalid(format!("the array has {} dimensions; reshape it to 1 or 2", shape.len()))
}

pub(super) fn cut_short() -> ReadError {
    invalid("the file is cut short; send the whole file")
}

pub(super) fn read_exactly(input: &mut dyn Read, buffer: &mut [u8]) -> Result<()> {
    input.read_exact(buffer).map_err(|error| match error.kind() {
        io::ErrorKind::UnexpectedEof => cut_short(),
        _ => ReadError::from_source(error),
    })
}

/// Reading on to the end is also what makes gzip and zip test their checksums.
pub(super) fn is_at_end(input: &mut dyn Read) -> Result<bool> {
    Ok(input.read(&mut [0]).map_err(ReadError::from_source)? == 0)
}

/// Spreads the bfloat16s in the first half over the whole, from the back so that none is overwritten.
fn widen_bfloat16(halves: &mut [u16]) {
    for index in (0..halves.len() / 2).rev() {
        halves[2 * index + 1] = halves[index];
        halves[2 * index] = 0;
    }
}

/// Transposes column-major entries as they arrive, a cache-sized block at a time.
fn read_columns<const SIZE: usize>(
    input: &mut dyn Read,
    out: &mut [u8],
    rows: usize,
    budget: &Budget,
) -> Result<()> {
    const BLOCK_BYTES: usize = 512 << 10;
    let mut buffer = budget.zeros(out.len().min(BLOCK_BYTES / SIZE * SIZE))?;
    let out = out.as_chunks_mut::<SIZE>().0;
    let cols = out.len() / rows;
    for start in (0..out.len()).step_by(BLOCK_BYTES / SIZE) {
        buffer.truncate((out.len() - start) * SIZE);
        read_exactly(input, &mut buffer)?;
        let block = buffer.as_chunks::<SIZE>().0;
        for offset in 0..rows.min(block.len()) {
            let (row, col) = ((start + offset) % rows, (start + offset) / rows);
            for (to, from) in out[row * cols + col..].iter_mut().zip(block[offset..].iter().step_by(rows)) {
                *to = *from;
            }
        }
    }
    Ok(())
}

fn first_not_finite(entries: &Entries) -> Option<usize> {
    fn find<T: Copy>(floats: &[T], finite: impl Fn(T) -> bool) -> Option<usize> {
        // A pass with no early exit vectorises, and nearly every file needs no other.
        let all_finite = floats.iter().fold(true, |all, &x| all & finite(x));
        if all_finite { None } else { floats.iter().position(|&x| !finite(x)) }
    }
    match entries {
        Entries::F16(floats) => find(floats, half::f16::is_finite),
        Entries::F32(floats) => find(floats, f32::is_finite),
        Entries::F64(floats) => find(floats, f64::is_finite),
        _ => None,
    }
}
