//! NumPy's `.npz`: a zip archive of `.npy` files.
//!
//! Members are read as they arrive, by their own headers. So the archive is never held, no array is
//! inflated past its header unless it is picked, and the directory at the end sizes nothing.

mod trailed;

use std::io::{self, Read};

use zip::read::read_zipfile_from_stream;
use zip::result::ZipError;

use self::trailed::Trailed;
use super::Parsed;
use super::budget::Budget;
use super::error::{ReadError, Result, invalid};
use super::npy;
use super::picker::{Outline, Picker};
use super::source::{Bytes, Limited};
use super::text::Text;

const MEMBER: &[u8] = b"PK\x03\x04";
const END_RECORD: &[u8] = b"PK\x05\x06";

/// What `scipy.sparse.save_npz` writes, whatever the layout. Its `data` may be 2-D, but is not the matrix.
const SPARSE_MEMBERS: [&str; 3] = ["format", "shape", "data"];

pub(super) fn opens(head: &[u8]) -> bool {
    head.starts_with(MEMBER) || head.starts_with(END_RECORD)
}

pub(super) fn read(mut input: Text, wanted: Option<&str>, budget: &Budget) -> Result<Parsed> {
    let mut picker = Picker::new(".npz", wanted.map(|name| name.strip_suffix(".npy").unwrap_or(name)));
    let mut sparse_members = [false; SPARSE_MEMBERS.len()];
    let mut members = 0;
    let directory_start = loop {
        let opening = Opening::read(&mut input)?;
        if !opening.bytes.starts_with(MEMBER) {
            break opening.bytes;
        }
        members += 1;
        let file_name = String::from_utf8_lossy(opening.file_name());
        let name = file_name.strip_suffix(".npy");
        if members == 1 && name.is_none() {
            return Err(invalid(
                "the file is a zip archive but not .npz: a workbook, say, or a PyTorch checkpoint; \
                 unpack it, or save the matrix as CSV, .npy or safetensors",
            ));
        }
        let mut offer_member = |member: Bytes| {
            let mut content = Limited::new(member, budget.limits, "the inflated array", blame);
            offer(name.unwrap_or(&file_name), &mut content, &mut picker, budget)
        };
        if opening.has_trailer() {
            opening.skip_extra_fields(&mut input)?;
            let mut member = Trailed::new(&mut input);
            offer_member(member.content(opening.is_deflated()?))?;
            member.skip_rest()?;
        } else {
            budget.charge_scratch(opening.parsing_bytes())?;
            let mut stream = WholeReads(opening.bytes.as_slice().chain(&mut input));
            let member = read_zipfile_from_stream(&mut stream).map_err(refusal)?.ok_or_else(damaged)?;
            offer_member(Box::new(member))?;
        }
        if let Some(index) = SPARSE_MEMBERS.iter().position(|&sparse| Some(sparse) == name) {
            sparse_members[index] = true;
        }
    };
    check_end(&mut directory_start.as_slice().chain(input), members)?;
    if wanted.is_none() && sparse_members.iter().all(|&found| found) {
        return Err(invalid(
            "the .npz file holds a SciPy sparse matrix; save it with scipy.io.mmwrite, or make it dense",
        ));
    }
    picker.finish()
}

/// Shows the picker an array, and reads it if it is the best so far.
fn offer(name: &str, content: &mut dyn Read, picker: &mut Picker, budget: &Budget) -> Result<()> {
    match npy::Header::read(content, budget) {
        Ok(header) if picker.prefers(name, header.outline()) => {
            picker.keep(header.read_entries(content, budget))
        }
        Ok(_) => Ok(()),
        Err(error @ ReadError::Invalid(_)) if picker.prefers(name, Outline::Unreadable) => {
            picker.keep(Err(error))
        }
        Err(ReadError::Invalid(_)) => Ok(()),
        Err(error) => Err(error),
    }
}

/// A member's header as far as its name, or the first bytes of whatever else comes next. It is read
/// ahead of the crate, to know what that will allocate, and to tell other archives from `.npz`.
struct Opening {
    bytes: Vec<u8>,
}

impl Opening {
    const FLAGS_AT: usize = 6;
    const METHOD_AT: usize = 8;
    const NAME_LEN_AT: usize = 26;
    const EXTRA_LEN_AT: usize = 28;
    const NAME_AT: usize = 30;

    fn read(input: &mut dyn Read) -> Result<Self> {
        let mut opening = Self { bytes: Vec::new() };
        opening.extend_to(MEMBER.len(), input)?;
        if opening.bytes == MEMBER {
            opening.extend_to(Self::NAME_AT, input)?;
            opening.extend_to(Self::NAME_AT + u16_at(&opening.bytes, Self::NAME_LEN_AT), input)?;
        }
        Ok(opening)
    }

    fn extend_to(&mut self, len: usize, input: &mut dyn Read) -> Result<()> {
        let lacking = (len - self.bytes.len()) as u64;
        input.take(lacking).read_to_end(&mut self.bytes).map_err(ReadError::from_source)?;
        if self.bytes.len() == len { Ok(()) } else { Err(damaged()) }
    }

    fn file_name(&self) -> &[u8] {
        &self.bytes[Self::NAME_AT..]
    }

    /// Whether the member's length and checksum come after it.
    fn has_trailer(&self) -> bool {
        u16_at(&self.bytes, Self::FLAGS_AT) & 8 != 0
    }

    /// Whether the member is deflated or stored, and a refusal if it is neither.
    fn is_deflated(&self) -> Result<bool> {
        let is_encrypted = u16_at(&self.bytes, Self::FLAGS_AT) & 1 != 0;
        match u16_at(&self.bytes, Self::METHOD_AT) {
            method @ (0 | 8) if !is_encrypted => Ok(method == 8),
            _ => Err(unusual()),
        }
    }

    fn skip_extra_fields(&self, input: &mut Text) -> Result<()> {
        let len = input.look_ahead(u16_at(&self.bytes, Self::EXTRA_LEN_AT))?.len();
        input.consume(len);
        Ok(())
    }

    /// The crate copies the name, and makes a struct of each extra field, which may be four bytes long.
    fn parsing_bytes(&self) -> usize {
        8 * self.file_name().len() + size_of::<zip::ExtraField>() * u16_at(&self.bytes, Self::EXTRA_LEN_AT)
    }
}

/// Fills each buffer that it is given. The inflater works ahead as far as its input goes, so whether
/// it met damage in a skipped array would otherwise depend on how the network cut up the file.
struct WholeReads<R>(R);

impl<R: Read> Read for WholeReads<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let mut filled = 0;
        while filled < buffer.len() {
            match self.0.read(&mut buffer[filled..])? {
                0 => break,
                len => filled += len,
            }
        }
        Ok(filled)
    }
}

fn u16_at(bytes: &[u8], at: usize) -> usize {
    u16::from_le_bytes([bytes[at], bytes[at + 1]]).into()
}

/// Reads through the directory, whose last record must count the members that were met.
fn check_end(directory: &mut dyn Read, members: usize) -> Result<()> {
    const RECORD_LEN: usize = 22;
    const MEMBERS_AT: usize = 10;
    /// The record, and the longest comment that may follow it.
    const TAIL: usize = RECORD_LEN + u16::MAX as usize;
    let mut tail = Vec::new();
    while directory.take(TAIL as u64).read_to_end(&mut tail).map_err(ReadError::from_source)? > 0 {
        tail.drain(..tail.len().saturating_sub(TAIL));
    }
    let record = tail.windows(RECORD_LEN).rfind(|record| record.starts_with(END_RECORD));
    match record.map(|record| u16_at(record, MEMBERS_AT)) {
        // The largest count says that the true one is elsewhere.
        Some(count) if count == members || count == usize::from(u16::MAX) => Ok(()),
        _ => Err(damaged()),
    }
}

fn damaged() -> ReadError {
    invalid("the zip archive is cut short or damaged; send the whole .npz file")
}

/// Errors from below the archive are ours already, and any other is the archive's.
fn blame(error: io::Error) -> ReadError {
    error.downcast().unwrap_or_else(|_| damaged())
}

fn refusal(error: ZipError) -> ReadError {
    match error {
        ZipError::Io(error) => blame(error),
        ZipError::InvalidArchive(_) => damaged(),
        _ => unusual(),
    }
}

fn unusual() -> ReadError {
    invalid("the .npz file is encrypted or has an unusual compression; save it again with numpy.savez")
}
