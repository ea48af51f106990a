//! safetensors: a length, a JSON header, and every tensor's bytes.
//!
//! The crate parses and checks the header. Its own reader needs the whole file in memory, so the
//! bytes are streamed here, and only the chosen tensor is kept.

use std::io::{self, Read};

use safetensors::Dtype as Stored;
use safetensors::tensor::{Metadata, TensorInfo};

use super::Parsed;
use super::array::{Array, Layout, Storage, cut_short, is_at_end, read_exactly};
use super::budget::{Budget, too_many_bytes};
use super::error::{ReadError, Result, invalid};
use super::picker::{Outline, Picker};
use super::source::Bytes;
use crate::math::matrix::Dtype;

/// Room for some 50,000 tensors.
const MAX_HEADER_BYTES: usize = 8 << 20;

/// No text has the zeros of a header's length.
pub(super) fn opens(head: &[u8]) -> bool {
    matches!(head, [_, _, _, _, 0, 0, 0, 0, b'{', ..])
}

pub(super) fn read(mut input: Bytes, wanted: Option<&str>, budget: &Budget) -> Result<Parsed> {
    let header = read_header(&mut input, budget)?;
    if header.data_len() as u64 > budget.limits.max_bytes {
        return Err(too_many_bytes("the file", budget.limits));
    }
    let (mut picker, tensor) = pick(&header, wanted)?;
    picker.keep(read_tensor(&mut input, tensor, budget))?;
    let parsed = picker.finish()?;
    skip(&mut input, header.data_len() - tensor.data_offsets.1)?;
    if !is_at_end(&mut input)? {
        return Err(invalid("the safetensors file goes on past its last tensor; save it again"));
    }
    Ok(parsed)
}

/// If the tensor is 2-D: how it lies after the header, the length of all the tensors, and any warning.
pub(super) fn locate(
    input: &mut dyn Read,
    wanted: Option<&str>,
    budget: &Budget,
) -> Result<Option<(Layout, u64, Vec<String>)>> {
    let header = read_header(input, budget)?;
    let (picker, tensor) = pick(&header, wanted)?;
    let (&[rows, cols], Ok(storage)) = (&tensor.shape[..], storage(tensor.dtype)) else { return Ok(None) };
    let layout = Layout { start: tensor.data_offsets.0 as u64, rows, cols, storage, column_major: false };
    Ok(Some((layout, header.data_len() as u64, picker.warning().into_iter().collect())))
}

fn pick<'a>(header: &'a Metadata, wanted: Option<&'a str>) -> Result<(Picker<'a>, &'a TensorInfo)> {
    let mut tensors: Vec<_> = header.tensors().into_iter().collect();
    tensors.sort_unstable_by(|(a, _), (b, _)| a.cmp(b));
    let mut picker = Picker::new("safetensors", wanted);
    let mut picked = None;
    for (name, tensor) in tensors {
        if picker.prefers(&name, Outline::Shape(&tensor.shape)) {
            picked = Some(tensor);
        }
    }
    picker.check_choice()?;
    Ok((picker, picked.expect("the choice was checked")))
}

/// Once parsed, the tensors are known to lie end to end, each as long as its shape and type make it.
fn read_header(input: &mut dyn Read, budget: &Budget) -> Result<Metadata> {
    let mut len = [0; 8];
    read_exactly(input, &mut len)?;
    let len = usize::try_from(u64::from_le_bytes(len)).unwrap_or(usize::MAX);
    if len > MAX_HEADER_BYTES {
        return Err(ReadError::TooLarge(format!(
            "the safetensors header is over the limit of {MAX_HEADER_BYTES} bytes; save the tensor alone"
        )));
    }
    let mut json = budget.zeros(len)?;
    read_exactly(input, &mut json)?;
    budget.charge(parsing_bytes(&json), 1)?;
    serde_json::from_slice(&json).map_err(|_| {
        invalid("the safetensors header is damaged, or has a type that is not known; save the file again")
    })
}

/// The most that parsing a header allocates. The crate first builds a tree of all the JSON, with 32
/// bytes for each value in vectors that start at four and double, and then copies the names.
fn parsing_bytes(json: &[u8]) -> usize {
    const FOR_A_VALUE: usize = 192;
    const FOR_A_BYTE: usize = 8;
    let values = json.iter().filter(|byte| b"[{,:".contains(byte)).count();
    FOR_A_VALUE * values + FOR_A_BYTE * json.len()
}

fn read_tensor(input: &mut Bytes, tensor: &TensorInfo, budget: &Budget) -> Result<Parsed> {
    let array = Array { shape: &tensor.shape, storage: storage(tensor.dtype)?, column_major: false };
    skip(input, tensor.data_offsets.0)?;
    array.read(input, budget)
}

fn storage(stored: Stored) -> Result<Storage> {
    let unsupported = |held: &str| {
        Err(invalid(format!("the tensor holds {held}; convert it to float32 and save it again")))
    };
    Ok(Storage::LittleEndian(match stored {
        Stored::BOOL => Dtype::Bool,
        Stored::I8 => Dtype::I8,
        Stored::U8 => Dtype::U8,
        Stored::I16 => Dtype::I16,
        Stored::U16 => Dtype::U16,
        Stored::I32 => Dtype::I32,
        Stored::U32 => Dtype::U32,
        Stored::I64 => Dtype::I64,
        Stored::U64 => Dtype::U64,
        Stored::F16 => Dtype::F16,
        Stored::F32 => Dtype::F32,
        Stored::F64 => Dtype::F64,
        Stored::BF16 => return Ok(Storage::Bfloat16),
        Stored::C64 => {
            return Err(invalid("the tensor holds complex numbers; save each part as a real matrix"));
        }
        _ if stored.bitsize() <= 8 => {
            return unsupported(&format!("float{} numbers, whose scales are kept apart", stored.bitsize()));
        }
        _ => return unsupported("entries of an unknown type"),
    }))
}

fn skip(input: &mut Bytes, len: usize) -> Result<()> {
    let skipped = io::copy(&mut input.take(len as u64), &mut io::sink()).map_err(ReadError::from_source)?;
    if skipped == len as u64 { Ok(()) } else { Err(cut_short()) }
}
