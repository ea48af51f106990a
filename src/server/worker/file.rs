//! A share as a file: a header, then blocks of whole rows, each followed by its checksum.

use std::{
    fs::File,
    io::{self, Write},
    ops::Range,
    os::unix::fs::FileExt,
};

use bytemuck::{Pod, Zeroable};

use crate::protocol::wire::{MAX_NAME_LEN, MatrixHeader};

const MAGIC: [u8; 4] = *b"SDMS";
const VERSION: u32 = 1;

/// The most entries in a block of several rows: few enough to stay in the cache from read to product.
pub(super) const BLOCK_WORDS: usize = 1 << 16;

/// Rows in each block but the last.
pub(super) fn block_rows(matrix: MatrixHeader) -> usize {
    (BLOCK_WORDS / matrix.cols).clamp(1, matrix.rows)
}

#[derive(Debug, thiserror::Error)]
pub(super) enum ReadError {
    #[error("{0}")]
    Damaged(String),
    #[error("its format is version {0}, from a later release")]
    Version(u32),
    /// The file may be sound: its disk may be away, or the process out of descriptors.
    #[error("it cannot be read: {0}")]
    Unreadable(io::Error),
}

impl From<io::Error> for ReadError {
    fn from(error: io::Error) -> Self {
        match error.kind() {
            io::ErrorKind::UnexpectedEof => Self::Damaged("it was cut short".into()),
            _ => Self::Unreadable(error),
        }
    }
}

/// The start of a file. Every version keeps `magic`, `version` and `checksum` where they are.
#[derive(Clone, Copy, PartialEq, Pod, Zeroable)]
#[repr(C)]
struct Header {
    magic: [u8; 4],
    version: u32,
    matrix: [u32; 3],
    /// Random, so that no block of another file passes for one of this.
    salt: [u8; 8],
    name: [u8; MAX_NAME_LEN],
    checksum: u32,
}

impl Header {
    fn expected_checksum(&self) -> u32 {
        crc32fast::hash(&bytemuck::bytes_of(self)[..std::mem::offset_of!(Self, checksum)])
    }
}

fn padded(name: &str) -> [u8; MAX_NAME_LEN] {
    let mut padded = [0; MAX_NAME_LEN];
    padded[..name.len()].copy_from_slice(name.as_bytes());
    padded
}

/// All that it takes to find and check the blocks of one file.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct Layout {
    pub matrix: MatrixHeader,
    header_checksum: u32,
}

impl Layout {
    pub(super) fn write_header(mut file: &File, name: &str, matrix: MatrixHeader) -> io::Result<Self> {
        let mut header = Header {
            magic: MAGIC,
            version: VERSION,
            matrix: [matrix.p.get(), matrix.rows as u32, matrix.cols as u32],
            salt: rand::random(),
            name: padded(name),
            checksum: 0,
        };
        header.checksum = header.expected_checksum();
        file.write_all(bytemuck::bytes_of(&header))?;
        Ok(Self { matrix, header_checksum: header.checksum })
    }

    /// Checks the header and the file's length, and reads no block.
    pub(super) fn read_header(file: &File, name: &str) -> Result<Self, ReadError> {
        let damaged = |cause: &str| ReadError::Damaged(cause.into());
        let mut header = Header::zeroed();
        file.read_exact_at(bytemuck::bytes_of_mut(&mut header), 0)?;
        if header.magic != MAGIC || header.checksum != header.expected_checksum() {
            return Err(damaged("its header fails its checksum"));
        }
        if header.version != VERSION {
            return Err(ReadError::Version(header.version));
        }
        if header.name != padded(name) {
            return Err(damaged("it holds a share of another name"));
        }
        let matrix = MatrixHeader::parse(&bytemuck::cast(header.matrix))
            .map_err(|error| ReadError::Damaged(error.to_string()))?;
        if file.metadata()?.len() != file_len(matrix) {
            return Err(damaged("its length is not its header's"));
        }
        Ok(Self { matrix, header_checksum: header.checksum })
    }

    /// Blocks are written in order, after the header.
    pub(super) fn write_block(&self, mut file: &File, number: usize, words: &[u32]) -> io::Result<()> {
        file.write_all(bytemuck::cast_slice(words))?;
        file.write_all(&self.checksum(number, words).to_le_bytes())
    }

    /// Reads and checks rows that are whole blocks. `buffer` grows to hold them.
    pub(super) fn read_rows<'a>(
        &self,
        file: &File,
        rows: Range<usize>,
        buffer: &'a mut Vec<u32>,
    ) -> Result<&'a [u32], ReadError> {
        let height = block_rows(self.matrix);
        let block_words = height * self.matrix.cols;
        let words = rows.len() * self.matrix.cols;
        // Each checksum lands just past its block, where the next block then overwrites it.
        if buffer.len() <= words {
            *buffer = vec![0; words + 1];
        }
        for (number, start) in (rows.start / height..).zip((0..words).step_by(block_words)) {
            let end = words.min(start + block_words);
            let offset = size_of::<Header>() as u64 + number as u64 * (block_words as u64 + 1) * 4;
            file.read_exact_at(bytemuck::cast_slice_mut(&mut buffer[start..=end]), offset)?;
            if buffer[end] != self.checksum(number, &buffer[start..end]) {
                return Err(ReadError::Damaged(format!("block {number} fails its checksum")));
            }
        }
        Ok(&buffer[..words])
    }

    /// It covers the header and the block's place too, so a block that has moved fails.
    fn checksum(&self, number: usize, words: &[u32]) -> u32 {
        let mut hasher = crc32fast::Hasher::new_with_initial(self.header_checksum);
        hasher.update(&(number as u32).to_le_bytes());
        hasher.update(bytemuck::cast_slice(words));
        hasher.finalize()
    }
}

fn file_len(matrix: MatrixHeader) -> u64 {
    let checksums = 4 * matrix.rows.div_ceil(block_rows(matrix)) as u64;
    matrix.matrix_bytes().saturating_add(size_of::<Header>() as u64 + checksums)
}
