//! NumPy's `.npy`, versions 1 to 3. The header is parsed as data, and nothing is ever unpickled.

use std::io::{self, Read, Write};

use super::Parsed;
use super::array::{Array, Layout, Storage, is_at_end, read_exactly};
use super::budget::Budget;
use super::error::{ReadError, Result, invalid};
use super::literal::parse_count;
use super::picker::Outline;
use crate::math::matrix::{Dtype, Matrix};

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
    out.write_all(&header(matrix)?)?;
    out.write_all(matrix.entries().bytes())
}

/// What comes before the entries, which follow as they are in memory.
pub(crate) fn header(matrix: &Matrix) -> io::Result<Vec<u8>> {
    let code = type_code(matrix.dtype()).ok_or_else(|| {
        io::Error::new(io::ErrorKind::InvalidInput, ".npy has no type for integers this wide")
    })?;
    let order = if matrix.dtype().size() == 1 { '|' } else { '<' };
    let (rows, cols) = (matrix.rows(), matrix.cols());
    let fields = format!("{{'descr': '{order}{code}', 'fortran_order': False, 'shape': ({rows}, {cols}), }}");
    // Magic, version and length take ten bytes, and the entries start at a multiple of 64.
    let len = (10 + fields.len() + 1).next_multiple_of(64) - 10;
    let padded = format!("{fields:0$}\n", len - 1);
    Ok([MAGIC, &[1, 0], &(len as u16).to_le_bytes(), padded.as_bytes()].concat())
}

pub(super) fn read(input: &mut dyn Read, budget: &Budget) -> Result<Parsed> {
    Header::read(input, budget)?.read_entries(input, budget)
}

pub(super) struct Header {
    /// NumPy's byte order, kind and size.
    descr: String,
    fortran_order: bool,
    shape: Vec<usize>,
}

impl Header {
    /// What parsing allocates for each byte of a header, at most.
    const EXPANSION: usize = 32;

    pub(super) fn read(input: &mut dyn Read, budget: &Budget) -> Result<Self> {
        let damaged = || invalid("the .npy header is damaged; save the array again with numpy.save");
        let mut opening = [0; MAGIC.len() + 2];
        read_exactly(input, &mut opening)?;
        let mut len = [0; 4];
        match opening {
            _ if !opening.starts_with(MAGIC) => return Err(damaged()),
            [.., 1, 0] => read_exactly(input, &mut len[..2])?,
            [.., 2 | 3, 0] => read_exactly(input, &mut len)?,
            _ => return Err(invalid("the .npy version is not 1, 2 or 3; save the array with numpy.save")),
        }
        let len = u16::try_from(u32::from_le_bytes(len)).map_err(|_| damaged())?;
        budget.charge_scratch(Self::EXPANSION * usize::from(len))?;
        let mut text = vec![0; len.into()];
        read_exactly(input, &mut text)?;
        let text: String = String::from_utf8_lossy(&text).replace('"', "'").split_whitespace().collect();
        if text.contains("'descr':[") {
            return Err(invalid("the array has named fields; convert it with structured_to_unstructured"));
        }
        let (descr, fortran_order, shape) = fields(&text).ok_or_else(damaged)?;
        Ok(Self { descr: descr.into(), fortran_order, shape })
    }

    /// The kind and size.
    fn code(&self) -> &str {
        self.descr.strip_prefix(['<', '>', '|', '=']).unwrap_or(&self.descr)
    }

    pub(super) fn outline(&self) -> Outline<'_> {
        if self.code().starts_with(['S', 'U']) { Outline::NotNumbers } else { Outline::Shape(&self.shape) }
    }

    fn storage(&self) -> Result<Storage> {
        let code = self.code();
        let dtype = Dtype::ALL.iter().copied().find(|&dtype| type_code(dtype).as_deref() == Some(code));
        let dtype = dtype.ok_or_else(|| unsupported(code))?;
        Ok(if self.descr.starts_with('>') { Storage::BigEndian(dtype) } else { Storage::LittleEndian(dtype) })
    }

    /// How the entries lie after the header, if the array is 2-D.
    pub(super) fn layout(&self) -> Result<Option<Layout>> {
        let [rows, cols] = self.shape[..] else { return Ok(None) };
        Ok(Some(Layout { start: 0, rows, cols, storage: self.storage()?, column_major: self.fortran_order }))
    }

    /// Reads the rest of the file.
    pub(super) fn read_entries(&self, input: &mut dyn Read, budget: &Budget) -> Result<Parsed> {
        let array = Array { shape: &self.shape, storage: self.storage()?, column_major: self.fortran_order };
        let parsed = array.read(input, budget)?;
        if !is_at_end(input)? {
            return Err(invalid("the .npy file goes on past its last entry; save one array to a file"));
        }
        Ok(parsed)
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
        Some(b'f' | b'V') if code.len() == 2 && code.ends_with('1') => "float8 numbers or raw bytes",
        Some(b'V') => "raw bytes, which is how NumPy saves bfloat16",
        Some(b'f') => "long doubles, whose layout differs between machines",
        Some(b'S' | b'U') => "strings",
        Some(b'M' | b'm') => "dates or times",
        _ => "entries of an unknown type",
    };
    invalid(format!("the array holds {held}; convert it with astype to integers, floats or booleans"))
}
