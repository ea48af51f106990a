//! The files of the nearest-neighbour benchmarks. In `.fvecs` and `.bvecs` each row starts with its
//! length, and `.fbin` starts with its rows and columns. Those numbers are 32-bit and little-endian.
//!
//! Only a file's name gives its type, and we never see that. The width of an entry shows in the
//! lengths. 32-bit integers, as `.ivecs` and `.ibin` hold them, give themselves away as floats that no
//! computation leaves, and are refused: to read them would let the type follow the values.

use bytemuck::Pod;

use super::Parsed;
use super::array::{Array, Storage, is_at_end};
use super::blocks::Blocks;
use super::budget::Budget;
use super::error::{Place, ReadError, Result, invalid};
use super::foreign::{self, through_python};
use super::literal::Flaw;
use super::text::Text;
use super::word2vec::Sizes;
use crate::math::matrix::{Dtype, Entries, Matrix};

/// Whether the first number or the second could be a row's length. No text has two such zeros.
pub(super) fn opens(head: &[u8]) -> bool {
    (row_len(head, 0).is_some() || row_len(head, 4).is_some()) && Sizes::parse(head).is_none()
}

fn number(bytes: &[u8], at: usize) -> Option<usize> {
    bytes.get(at..)?.first_chunk().map(|&word| u32::from_le_bytes(word) as usize)
}

fn row_len(bytes: &[u8], at: usize) -> Option<usize> {
    number(bytes, at).filter(|len| (1..1 << 16).contains(len))
}

pub(super) fn read(mut file: Text, budget: &Budget) -> Result<Parsed> {
    let head = file.look_ahead(8)?;
    let (first, cols_of_bin) = (number(head, 0), row_len(head, 4));
    if let Some(cols) = row_len(head, 0) {
        let ahead = file.look_ahead(4 + 4 * cols + 4)?;
        let row_ends_at = |end| ahead.len() == end || number(ahead, end) == Some(cols);
        // Bytes come first, since a few rows of them may be as long as a row of floats. Rows of one
        // byte are less likely than an `.fbin` of one row.
        if cols > 1 && row_ends_at(4 + cols) {
            return read_rows(file, cols, Entries::U8, budget).map(|matrix| guessed(matrix, ".bvecs"));
        }
        if row_ends_at(4 + 4 * cols) {
            let matrix = read_rows(file, cols, Entries::F32, budget)?;
            let python = format!("numpy.fromfile(path, 'i4').reshape(-1, {})[:, 1:]", cols + 1);
            check_floats(&matrix, ".ivecs", &python)?;
            return Ok(guessed(matrix, ".fvecs"));
        }
    }
    match first.zip(cols_of_bin) {
        Some((rows @ 1.., cols)) => read_bin(file, rows, cols, budget),
        _ => Err(foreign::unknown()),
    }
}

fn guessed(matrix: Matrix, kind: &str) -> Parsed {
    let warning = format!(
        "read the file as {kind}, with entries of type {}, which it does not state; save it as .npy to be sure",
        matrix.dtype().name()
    );
    Parsed { matrix, vector: false, warnings: vec![warning] }
}

fn read_rows<T: Pod>(
    mut file: Text,
    cols: usize,
    typed: fn(Vec<T>) -> Entries,
    budget: &Budget,
) -> Result<Matrix> {
    let row_bytes = 4 + cols * size_of::<T>();
    let mut entries = Blocks::new();
    while let row @ [_, ..] = file.look_ahead(row_bytes)? {
        if row.len() < row_bytes || number(row, 0) != Some(cols) {
            return Err(invalid(format!(
                "the file starts as .fvecs or .bvecs, but row {} is cut short or has another length than \
                 the first; send the whole file, with every row the same length",
                entries.len() / cols + 1
            )));
        }
        for entry in file.consume(row_bytes)[4..].chunks_exact(size_of::<T>()) {
            entries.push(bytemuck::pod_read_unaligned(entry), budget)?;
        }
    }
    Ok(Matrix::from_entries(entries.len() / cols, cols, typed(entries.join(budget)?)))
}

fn read_bin(mut file: Text, rows: usize, cols: usize, budget: &Budget) -> Result<Parsed> {
    let python = |dtype| format!("numpy.fromfile(path, {dtype}, offset=8).reshape(-1, {cols})");
    let other_length = || {
        invalid(format!(
            "the file starts as .fbin, but its length does not fit float32 entries; send the whole file, \
             or if it is .u8bin, .i8bin or the like, {}",
            through_python(&python("dtype"))
        ))
    };
    file.consume(8);
    // As integers, so that what is no float is not yet refused as NaN.
    let array =
        Array { shape: &[rows, cols], storage: Storage::LittleEndian(Dtype::U32), column_major: false };
    let words = match array.read(&mut file, budget) {
        Ok(parsed) if is_at_end(&mut file)? => parsed.matrix.into_entries(),
        Ok(_) | Err(ReadError::Invalid(_)) => return Err(other_length()),
        Err(error) => return Err(error),
    };
    let Entries::U32(words) = words else { unreachable!("an array keeps its type") };
    let matrix = Matrix::from_entries(rows, cols, Entries::F32(bytemuck::cast_vec(words)));
    check_floats(&matrix, ".ibin", &python("'i4'"))?;
    Ok(guessed(matrix, ".fbin"))
}

/// As floats, integers up to 2^23 are subnormal, and their negatives are NaN.
fn check_floats(matrix: &Matrix, of_integers: &str, python: &str) -> Result<()> {
    let floats: &[f32] = bytemuck::cast_slice(matrix.entries().bytes());
    let Some(index) = floats.iter().position(|x| x.is_subnormal() || !x.is_finite()) else { return Ok(()) };
    let place = Place::of_index(index, matrix.cols());
    if floats.iter().any(|x| x.is_normal()) && !floats.iter().any(|x| x.is_subnormal()) {
        return Err(place.refuse(Flaw::NotFinite));
    }
    Err(place
        .refuse(format!("the entry looks like an integer, as in {of_integers}; {}", through_python(python))))
}
