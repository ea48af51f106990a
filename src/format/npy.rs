//! NumPy's `.npy`, versions 1 to 3. The header is parsed as data, and nothing is ever unpickled.

use std::io::{self, Read, Write};

use super::Parsed;
use super::budget::{Budget, too_many_bytes};
use super::error::{Place, ReadError, Result, invalid};
use super::literal::{Flaw, parse_count};
use super::source::Bytes;
use crate::math::matrix::{Dtype, Entries, Matrix};

pub(super) const MAGIC: &[u8] = b"\x93NUMPY";

/// NumPy's kind and size, without a byte order.
pub(super) fn type_code(dtype: Dtype) -> Option<String> {
    let kind = match dtype {
        Dtype::Bool => 'b',
        Dtype::I8 | Dtype::I16 | Dtype::I32 | Dtype::I64 => 'i',
        Dtype::U8 | Dtype::U16 | Dtype::U32 | Dtype::U64 => 'u',
        Dtype::F16 | Dtype::F32 | Dtype::F64 => 'f',
        Dtype::Wide => return None,
    };
    Some(format!("{kind}{}", dtype.size()))
}

pub(super) fn write(matrix: &Matrix, out: &mut dyn Write) -> io::Result<()> {
    let code = type_code(matrix.dtype()).ok_or_else(|| {
        io::Error::new(io::ErrorKind::InvalidInput, ".npy has no type for integers this wide")
    })?;
    let order = if matrix.dtype().size() == 1 { '|' } else { '<' };
    let (rows, cols) = (matrix.rows(), matrix.cols());
    let fields = format!("{{'descr': '{order}{code}', 'fortran_order': False, 'shape': ({rows}, {cols}), }}");
    // Magic, version and length take ten bytes, and the entries start at a multiple of 64.
    let len = (10 + fields.len() + 1).next_multiple_of(64) - 10;
    let padded = format!("{fields:0$}\n", len - 1);
    out.write_all(&[MAGIC, &[1, 0], &(len as u16).to_le_bytes(), padded.as_bytes()].concat())?;
    out.write_all(matrix.entries().bytes())
}

pub(super) fn read(mut input: Bytes, budget: &Budget) -> Result<Parsed> {
    let header = Header::read(&mut input)?;
    let (rows, cols) = match header.shape[..] {
        [len] => (1, len),
        [rows, cols] => (rows, cols),
        ref shape => {
            return Err(invalid(format!("the array has {} dimensions; reshape it to 1 or 2", shape.len())));
        }
    };
    let (len, size) = (budget.entries(rows, cols)?, header.dtype.size());
    if (len as u64).saturating_mul(size as u64) > budget.limits.max_bytes {
        return Err(too_many_bytes(&format!("a {rows} × {cols} array"), budget.limits));
    }
    budget.charge(len, size)?;
    let mut entries = Entries::zeros(header.dtype, len);
    let bytes = entries.bytes_mut();
    match size {
        _ if !header.fortran_order || rows == 1 || cols == 1 => read_exactly(&mut input, bytes),
        1 => read_columns::<1>(&mut input, bytes, rows, budget),
        2 => read_columns::<2>(&mut input, bytes, rows, budget),
        4 => read_columns::<4>(&mut input, bytes, rows, budget),
        _ => read_columns::<8>(&mut input, bytes, rows, budget),
    }?;
    if input.read(&mut [0]).map_err(ReadError::from_source)? > 0 {
        return Err(invalid("the .npy file goes on past its last entry; save one array to a file"));
    }
    if header.big_endian {
        bytes.chunks_exact_mut(size).for_each(<[u8]>::reverse);
    }
    if let Entries::Bool(flags) = &mut entries {
        flags.iter_mut().for_each(|flag| *flag = u8::from(*flag != 0));
    }
    if let Some(index) = first_not_finite(&entries) {
        return Err(Place::of_index(index, cols).refuse(Flaw::NotFinite));
    }
    let matrix = Matrix::from_entries(rows, cols, entries);
    Ok(Parsed { matrix, vector: header.shape.len() == 1, warnings: Vec::new() })
}

fn read_exactly(input: &mut Bytes, buffer: &mut [u8]) -> Result<()> {
    input.read_exact(buffer).map_err(|error| match error.kind() {
        io::ErrorKind::UnexpectedEof => invalid("the .npy file is cut short; send the whole file"),
        _ => ReadError::from_source(error),
    })
}

/// Transposes column-major entries as they arrive, a cache-sized block at a time.
fn read_columns<const SIZE: usize>(
    input: &mut Bytes,
    out: &mut [u8],
    rows: usize,
    budget: &Budget,
) -> Result<()> {
    const BLOCK_BYTES: usize = 512 << 10;
    let mut buffer = budget.zeros(out.len().min(BLOCK_BYTES))?;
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

struct Header {
    dtype: Dtype,
    big_endian: bool,
    fortran_order: bool,
    shape: Vec<usize>,
}

impl Header {
    fn read(input: &mut Bytes) -> Result<Self> {
        let damaged = || invalid("the .npy header is damaged; save the array again with numpy.save");
        let mut opening = [0; MAGIC.len() + 2];
        read_exactly(input, &mut opening)?;
        let mut len = [0; 4];
        match opening {
            [.., 1, 0] => read_exactly(input, &mut len[..2])?,
            [.., 2 | 3, 0] => read_exactly(input, &mut len)?,
            _ => return Err(invalid("the .npy version is not 1, 2 or 3; save the array with numpy.save")),
        }
        let len = u16::try_from(u32::from_le_bytes(len)).map_err(|_| damaged())?;
        let mut text = vec![0; len.into()];
        read_exactly(input, &mut text)?;
        let text: String = String::from_utf8_lossy(&text).replace('"', "'").split_whitespace().collect();
        if text.contains("'descr':[") {
            return Err(invalid("the array has named fields; convert it with structured_to_unstructured"));
        }
        let (descr, fortran_order, shape) = fields(&text).ok_or_else(damaged)?;
        let code = descr.strip_prefix(['<', '>', '|', '=']).unwrap_or(descr);
        let dtype = Dtype::ALL.iter().copied().find(|&dtype| type_code(dtype).as_deref() == Some(code));
        let dtype = dtype.ok_or_else(|| unsupported(code))?;
        Ok(Self { dtype, big_endian: descr.starts_with('>'), fortran_order, shape })
    }
}

/// `descr`, `fortran_order` and `shape` from a Python dictionary with no white space.
fn fields(text: &str) -> Option<(&str, bool, Vec<usize>)> {
    let (mut descr, mut order, mut shape) = (None, None, None);
    let mut rest = text.strip_prefix('{')?.strip_suffix('}')?;
    while !rest.is_empty() {
        let (key, value) = rest.split_once(':')?;
        let (field, (value, after)) = match key {
            "'descr'" => (&mut descr, value.strip_prefix('\'')?.split_once('\'')?),
            "'shape'" => (&mut shape, value.strip_prefix('(')?.split_once(')')?),
            "'fortran_order'" => (&mut order, value.split_at(value.find(',').unwrap_or(value.len()))),
            _ => return None,
        };
        if field.replace(value).is_some() {
            return None;
        }
        rest = if after.is_empty() { after } else { after.strip_prefix(',')? };
    }
    let fortran_order = match order? {
        "True" => true,
        "False" => false,
        _ => return None,
    };
    // Python 2 marks long integers with an L.
    let sizes = shape?.split_terminator(',').map(|size| parse_count(size.trim_end_matches('L').as_bytes()));
    Some((descr?, fortran_order, sizes.collect::<Option<_>>()?))
}

fn unsupported(code: &str) -> ReadError {
    let held = match code.as_bytes().first() {
        Some(b'O') => "Python objects, which are never unpickled",
        Some(b'c') => "complex numbers",
        Some(b'f') => "long doubles, whose layout differs between machines",
        Some(b'S' | b'U') => "strings",
        Some(b'M' | b'm') => "dates or times",
        _ => "entries of an unknown type",
    };
    invalid(format!("the array holds {held}; convert it with astype to integers, floats or booleans"))
}
