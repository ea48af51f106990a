//! A file's matrix, a run of rows at a time.
//!
//! Entries in a plain `.npy` or safetensors file are read where they lie, so it may be of any size.
//! Any other file is read whole first.

use std::io::{self, BufReader, Cursor, Read, Seek, SeekFrom};
use std::ops::Range;

use super::array::{Array, Layout, Storage, cut_short};
use super::budget::Budget;
use super::error::{ReadError, Result, invalid};
use super::{Limits, Parsed, ReadOptions, npy, safetensors, whole};
use crate::math::matrix::{Dtype, Matrix};

trait Seekable: Read + Seek + Send {}
impl<T: Read + Seek + Send> Seekable for T {}

pub(crate) struct Pieces {
    input: Box<dyn Seekable>,
    layout: Layout,
    /// Whether floats are to be read as the integers that they equal.
    integers: bool,
    /// Whether the entries are integers whose values choose among `int64`, `uint64` and `bigint`.
    pub is_typed_by_values: bool,
    /// The file held a 1-D array, given here as one row.
    pub vector: bool,
    /// What the reader has had to say so far, for the caller to take.
    pub warnings: Vec<String>,
}

struct EntryBytes(Matrix);

impl AsRef<[u8]> for EntryBytes {
    fn as_ref(&self) -> &[u8] {
        self.0.entries().bytes()
    }
}

impl Pieces {
    /// `reserve` is asked as [`super::read`] asks it, for a file that must be read whole.
    pub(crate) fn open(
        file: impl Read + Seek + Send + 'static,
        options: &ReadOptions,
        reserve: &mut dyn FnMut(usize) -> bool,
    ) -> Result<Self> {
        let mut file = BufReader::new(file);
        let located = locate(&mut file, options, &Budget::new(options.limits, reserve))?;
        let Some((layout, mut warnings)) = located else {
            file.rewind().map_err(ReadError::Io)?;
            return Ok(super::read(file, options, reserve)?.into());
        };
        warnings.extend(options.unused_columns());
        let integers = options.integers == Some(true) && layout.storage.is_float();
        Ok(Self {
            input: Box::new(file),
            layout,
            integers,
            is_typed_by_values: integers,
            vector: false,
            warnings,
        })
    }

    pub(crate) fn transpose(&mut self) {
        let Layout { rows, cols, column_major, .. } = self.layout;
        self.layout = Layout { rows: cols, cols: rows, column_major: !column_major, ..self.layout };
    }

    pub(crate) fn rows(&self) -> usize {
        self.layout.rows
    }

    pub(crate) fn cols(&self) -> usize {
        self.layout.cols
    }

    pub(crate) fn has_integers(&self) -> bool {
        self.integers || !self.layout.storage.is_float()
    }

    /// Where values chose the type, this counts the widest that they could have chosen. Workers see
    /// how a matrix is cut, so the cut must not follow them.
    pub(crate) fn row_bytes(&self) -> usize {
        self.layout.cols
            * if self.is_typed_by_values { Dtype::Wide.size() } else { self.layout.storage.size() }
    }

    pub(crate) fn read(&mut self, rows: Range<usize>) -> Result<Matrix> {
        let Layout { start, rows: height, cols, storage, column_major } = self.layout;
        let bytes = |entries: usize| (entries * storage.size()) as u64;
        let (first, run, gap) = match column_major {
            true => (rows.start, rows.len(), height - rows.len()),
            false => (rows.start * cols, rows.len() * cols, 0),
        };
        self.input.seek(SeekFrom::Start(start + bytes(first))).map_err(ReadError::Io)?;
        let mut runs = Runs { input: &mut *self.input, run: bytes(run), gap: bytes(gap), left: bytes(run) };

        let mut unmetered = |_| true;
        let budget = Budget::new(Limits::NONE, &mut unmetered);
        let mut parsed =
            Array { shape: &[rows.len(), cols], storage, column_major }.read(&mut runs, &budget)?;
        if self.integers {
            whole::convert(&mut parsed, &budget)?;
        }
        self.warnings.append(&mut parsed.warnings);
        Ok(parsed.matrix)
    }
}

impl From<Parsed> for Pieces {
    fn from(Parsed { matrix, vector, warnings }: Parsed) -> Self {
        let storage = Storage::LittleEndian(matrix.dtype());
        let layout =
            Layout { start: 0, rows: matrix.rows(), cols: matrix.cols(), storage, column_major: false };
        let is_typed_by_values = matches!(matrix.dtype(), Dtype::I64 | Dtype::U64 | Dtype::Wide);
        let input = Box::new(Cursor::new(EntryBytes(matrix)));
        Self { input, layout, integers: false, is_typed_by_values, vector, warnings }
    }
}

/// The layout of a 2-D array that can be read in place, and the warnings about it.
fn locate(
    file: &mut (impl Read + Seek),
    options: &ReadOptions,
    budget: &Budget,
) -> Result<Option<(Layout, Vec<String>)>> {
    let mut head = Vec::new();
    file.by_ref().take(16).read_to_end(&mut head).and_then(|_| file.rewind()).map_err(ReadError::Io)?;
    let located = if head.starts_with(npy::MAGIC) {
        npy::Header::read(file, budget)?.layout()?.map(|layout| (layout, None, Vec::new()))
    } else if safetensors::opens(&head) {
        let located = safetensors::locate(file, options.tensor.as_deref(), budget)?;
        located.map(|(layout, data_len, warnings)| (layout, Some(data_len), warnings))
    } else {
        None
    };
    let Some((layout, data_len, warnings)) = located else { return Ok(None) };

    let entries = budget.entries(layout.rows, layout.cols)? as u64;
    let data_len = data_len.unwrap_or(entries.saturating_mul(layout.storage.size() as u64));
    let header_len = file.stream_position().map_err(ReadError::Io)?;
    match file.seek(SeekFrom::End(0)).map_err(ReadError::Io)?.saturating_sub(header_len) {
        len if len < data_len => Err(cut_short()),
        len if len > data_len => Err(invalid("the file goes on past its last entry; save it again")),
        _ => Ok(Some((Layout { start: header_len + layout.start, ..layout }, warnings))),
    }
}

/// Reads runs of bytes, and passes over the gap after each.
struct Runs<'a> {
    input: &'a mut dyn Seekable,
    run: u64,
    gap: u64,
    left: u64,
}

impl Read for Runs<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.left == 0 {
            self.input.seek_relative(self.gap as i64)?;
            self.left = self.run;
        }
        let most = buffer.len().min(self.left as usize);
        let len = self.input.read(&mut buffer[..most])?;
        self.left -= len as u64;
        Ok(len)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::format::{Format, write};

    fn open(file: Vec<u8>, options: &ReadOptions) -> Result<Pieces> {
        Pieces::open(Cursor::new(file), options, &mut |_| true)
    }

    fn written(format: Format) -> Vec<u8> {
        let mut file = Vec::new();
        write(&Matrix::new(5, 3, (0..15_i64).collect()).unwrap(), format, &mut file).unwrap();
        file
    }

    fn with_two_tensors() -> Vec<u8> {
        let header = r#"{"bias":{"dtype":"U8","shape":[3],"data_offsets":[0,3]},
            "weight":{"dtype":"I64","shape":[5,3],"data_offsets":[3,123]}}"#;
        let entries = (0..15_i64).flat_map(i64::to_le_bytes);
        (header.len() as u64)
            .to_le_bytes()
            .into_iter()
            .chain(header.bytes())
            .chain([9; 3])
            .chain(entries)
            .collect()
    }

    #[test]
    fn any_run_of_rows_is_read_from_any_file_either_way_round() {
        for file in Format::ALL.iter().map(|&format| written(format)).chain([with_two_tensors()]) {
            let mut pieces = open(file, &ReadOptions::default()).unwrap();
            assert_eq!(pieces.read(3..5).unwrap(), Matrix::new(2, 3, (9..15_i64).collect()).unwrap());
            assert_eq!(pieces.read(0..1).unwrap(), Matrix::new(1, 3, vec![0_i64, 1, 2]).unwrap());
            pieces.transpose();
            let last_two_columns = vec![1_i64, 4, 7, 10, 13, 2, 5, 8, 11, 14];
            assert_eq!((pieces.rows(), pieces.cols()), (3, 5));
            assert_eq!(pieces.read(1..3).unwrap(), Matrix::new(2, 5, last_two_columns).unwrap());
        }
    }

    #[test]
    fn a_row_of_text_weighs_the_same_whatever_its_integers() {
        let row_bytes = |text: String| open(text.into(), &ReadOptions::default()).unwrap().row_bytes();
        let texts = ["1,2".into(), format!("1,{}", u64::MAX), format!("-1,{}", u64::MAX)];
        assert_eq!(texts.map(row_bytes), [48; 3]);
    }

    #[test]
    fn a_file_of_the_wrong_length_is_refused_before_any_row_is_read() {
        for file in [written(Format::Npy), with_two_tensors()] {
            let refusal = |file| open(file, &ReadOptions::default()).err().unwrap().to_string();
            assert!(refusal(file[..file.len() - 1].to_vec()).contains("cut short"));
            assert!(refusal([&file[..], &[0]].concat()).contains("goes on past"));
        }
    }

    #[test]
    fn only_a_file_that_is_read_whole_takes_memory_for_its_entries() {
        let matrix = Matrix::new(1000, 100, vec![7_i64; 100_000]).unwrap();
        let opens_in_100_kb = |format| {
            let (mut file, mut taken) = (Vec::new(), 0);
            write(&matrix, format, &mut file).unwrap();
            let mut reserve = |bytes| {
                taken += bytes;
                taken < 100_000
            };
            Pieces::open(Cursor::new(file), &ReadOptions::default(), &mut reserve).is_ok()
        };
        assert_eq!([Format::Npy, Format::Csv].map(opens_in_100_kb), [true, false]);
    }
}
