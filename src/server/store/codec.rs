//! The format of a stored matrix, version 1. `docs/formats.md` lays it out.

use std::{
    io::{self, Read},
    ops::Range,
    sync::Arc,
};

use bytemuck::{Pod, Zeroable};
use bytes::Bytes;

use super::{
    Result, StorageKeys, StoreError,
    seal::{KEY_ID_LEN, SALT_LEN, Seal},
};
use crate::math::matrix::{Entries, Matrix, MatrixSize};

const MAGIC: [u8; 4] = *b"SDMM";
const VERSION: u16 = 1;
pub(super) const CHUNK: usize = 1 << 20;

#[derive(Clone, Copy, PartialEq, Pod, Zeroable)]
#[repr(C)]
struct Header {
    magic: [u8; 4],
    version: u16,
    encrypted: u16,
    dtype: [u8; 8],
    rows: u64,
    cols: u64,
    key_id: [u8; KEY_ID_LEN],
    salt: [u8; SALT_LEN],
}

impl Header {
    fn plain(size: MatrixSize) -> Self {
        let (mut dtype, name) = ([0; 8], size.dtype.name());
        dtype[..name.len()].copy_from_slice(name.as_bytes());
        let (rows, cols) = (size.rows as u64, size.cols as u64);
        Self { magic: MAGIC, version: VERSION, dtype, rows, cols, ..Self::zeroed() }
    }
}

/// A matrix on its way to storage, a few chunks at a time.
pub(super) struct Encoder {
    header: Header,
    seal: Seal,
    entries: Bytes,
}

impl Encoder {
    pub(super) fn new(matrix: Arc<Matrix>, name: &str, keys: &StorageKeys) -> Self {
        struct Shared(Arc<Matrix>);
        impl AsRef<[u8]> for Shared {
            fn as_ref(&self) -> &[u8] {
                self.0.entries().bytes()
            }
        }
        let mut header = Header::plain(MatrixSize::of(&matrix));
        if let Some(key) = keys.current() {
            header = Header { encrypted: 1, key_id: key.id, salt: rand::random(), ..header };
        }
        let seal = Seal::new(keys.current(), bytemuck::bytes_of(&header), name);
        Self { header, seal, entries: Bytes::from_owner(Shared(matrix)) }
    }

    pub(super) fn len(&self) -> usize {
        self.entries.len()
    }

    /// These chunks, as far as they exist. The header goes before chunk 0.
    pub(super) fn encode(&self, chunks: Range<usize>) -> Vec<Bytes> {
        let header = (chunks.start == 0).then(|| Bytes::copy_from_slice(bytemuck::bytes_of(&self.header)));
        let chunks = chunks.take_while(|index| index * CHUNK < self.len()).flat_map(|index| {
            self.seal.close(index, self.entries.slice(index * CHUNK..self.len().min((index + 1) * CHUNK)))
        });
        header.into_iter().chain(chunks).collect()
    }
}

/// Memory is allocated by `size`, which comes from the database, and never by the object's word.
pub(super) fn decode(
    mut input: impl Read,
    name: &str,
    size: MatrixSize,
    keys: &StorageKeys,
) -> Result<Matrix> {
    let mut header = Header::zeroed();
    fill(&mut input, bytemuck::bytes_of_mut(&mut header))?;
    let seal = seal_of(&header, name, size, keys)?;
    let mut entries = Entries::zeros(size.dtype, size.rows * size.cols);
    let mut tag = vec![0; seal.tag_len()];
    for (index, chunk) in entries.bytes_mut().chunks_mut(CHUNK).enumerate() {
        fill(&mut input, chunk)?;
        fill(&mut input, &mut tag)?;
        seal.open(index, chunk, &tag)?;
    }
    if input.read(&mut [0])? > 0 {
        return Err(StoreError::Damaged("was altered"));
    }
    Ok(Matrix::from_entries(size.rows, size.cols, entries))
}

fn seal_of(header: &Header, name: &str, size: MatrixSize, keys: &StorageKeys) -> Result<Seal> {
    if header.magic == MAGIC && header.version > VERSION {
        return Err(StoreError::Damaged("was written by a later version of sdmm, or altered"));
    }
    let (mut expected, mut key) = (Header::plain(size), None);
    // With a key, a plain object is refused: anyone who can write to the bucket could forge one.
    if keys.current().is_some() || header.encrypted == 1 {
        expected = Header { encrypted: 1, key_id: header.key_id, salt: header.salt, ..expected };
        key = Some(
            keys.find(&header.key_id).ok_or(StoreError::Damaged("is not under any of the storage keys"))?,
        );
    }
    if *header != expected {
        return Err(StoreError::Damaged("was altered"));
    }
    Ok(Seal::new(key, bytemuck::bytes_of(header), name))
}

fn fill(input: &mut impl Read, buffer: &mut [u8]) -> Result<()> {
    input.read_exact(buffer).map_err(|error| match error.kind() {
        io::ErrorKind::UnexpectedEof => StoreError::Damaged("was cut short"),
        _ => error.into(),
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn keys(list: &str) -> StorageKeys {
        let list: Vec<_> = list.chars().map(|letter| letter.to_string().repeat(32)).collect();
        if list.is_empty() {
            StorageKeys::default()
        } else {
            StorageKeys::parse(&list.join(",").into()).unwrap()
        }
    }

    fn row(len: usize) -> Matrix {
        Matrix::from_entries(1, len, Entries::I64((0..len as i64).map(|x| x - 1).collect()))
    }

    fn store(matrix: &Matrix, keys: &StorageKeys) -> Vec<u8> {
        Encoder::new(Arc::new(matrix.clone()), "name", keys).encode(0..9).concat()
    }

    fn is_damaged(bytes: &[u8], name: &str, matrix: &Matrix, keys: &StorageKeys) -> bool {
        matches!(decode(bytes, name, MatrixSize::of(matrix), keys), Err(StoreError::Damaged(_)))
    }

    #[test]
    fn every_changed_missing_or_added_byte_is_noticed() {
        let matrix = row(5);
        for keys in [keys(""), keys("k")] {
            let stored = store(&matrix, &keys);
            assert_eq!(decode(&stored[..], "name", MatrixSize::of(&matrix), &keys).unwrap(), matrix);
            for at in 0..stored.len() {
                let mut changed = stored.clone();
                changed[at] ^= 1;
                assert!(is_damaged(&changed, "name", &matrix, &keys), "byte {at}");
                assert!(is_damaged(&stored[..at], "name", &matrix, &keys), "length {at}");
            }
            assert!(is_damaged(&[&stored[..], &[0]].concat(), "name", &matrix, &keys));
        }
    }

    #[test]
    fn a_bucket_owner_can_neither_read_nor_swap_nor_forge() {
        let (matrix, key) = (row(2 * CHUNK / 8), keys("k"));
        let mut stored = store(&matrix, &key);
        assert!(!stored.windows(16).any(|bytes| bytes == &matrix.entries().bytes()[80..96]));
        assert!(is_damaged(&stored, "other", &matrix, &key));
        assert!(is_damaged(&stored, "name", &matrix, &keys("x")));
        assert!(is_damaged(&store(&matrix, &keys("")), "name", &matrix, &key));
        assert_eq!(decode(&stored[..], "name", MatrixSize::of(&matrix), &keys("xk")).unwrap(), matrix);
        stored[size_of::<Header>()..].rotate_left(CHUNK + 16);
        assert!(is_damaged(&stored, "name", &matrix, &key));
    }
}
