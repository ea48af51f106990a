//! Reading a matrix file on this machine, for the commands that send it in another form.

use std::{fs::File, io, ops::Range, path::Path};

use anyhow::Context;

use super::{
    exit::Stop,
    output::{note, printable},
    reading,
};
use crate::{
    format::{self, Format, Limits, Pieces, ReadError},
    math::{
        matrix::{Entries, Matrix, Wide},
        number::Operand,
    },
    protocol::api::TableOptions,
    server::resources,
};

pub(super) struct Input {
    pub name: String,
    pub side: Operand,
    pieces: Pieces,
}

impl Input {
    /// Opens the file, or reads standard input for `-`. A 1-D array is a row as A, and a column as B.
    pub(super) async fn open(
        path: &Path,
        side: Operand,
        options: TableOptions,
        transposed: bool,
    ) -> anyhow::Result<Self> {
        let (name, path) = (path.display().to_string(), path.to_owned());
        let options = options.for_reader(Limits::NONE)?;
        // On another thread, since a pipe may stay silent and Ctrl-C must still be heard.
        let opened = tokio::task::spawn_blocking(move || {
            let mut left = resources::default_memory();
            let mut reserve = |bytes| left.checked_sub(bytes as u64).inspect(|&rest| left = rest).is_some();
            if path == Path::new("-") {
                return format::read(io::stdin(), &options, &mut reserve).map(Pieces::from);
            }
            let file = File::open(&path).map_err(ReadError::Io)?;
            if path.is_file() {
                Pieces::open(file, &options, &mut reserve)
            } else {
                format::read(file, &options, &mut reserve).map(Pieces::from)
            }
        });
        let mut pieces = opened.await?.map_err(|error| refusal(&name, side, error))?;
        if transposed != (pieces.vector && side == Operand::B) {
            pieces.transpose();
        }
        Ok(Self { name, side, pieces })
    }

    pub(super) fn rows(&self) -> usize {
        self.pieces.rows()
    }

    pub(super) fn row_bytes(&self) -> usize {
        self.pieces.row_bytes()
    }

    pub(super) fn has_integers(&self) -> bool {
        self.pieces.has_integers()
    }

    pub(super) fn is_typed_by_values(&self) -> bool {
        self.pieces.is_typed_by_values
    }

    /// A file of this many rows of the integers that take a server the most bytes and the most memory.
    pub(super) fn heaviest_file(&self, rows: usize) -> io::Result<bytes::Bytes> {
        let mut entries = vec![Wide::new(u64::MAX.into()); rows * self.pieces.cols()];
        entries[0] = Wide::new(i64::MIN.into());
        exact_file(&Matrix::from_entries(rows, self.pieces.cols(), Entries::Wide(entries)))
    }

    /// These rows, as a file that the server reads exactly.
    pub(super) fn file_of(&mut self, rows: Range<usize>) -> anyhow::Result<bytes::Bytes> {
        exact_file(&self.read(rows)?).context("cannot encode the rows")
    }

    /// How many rows go into a request of about this size, where an entry takes `entry_bytes`. It follows the
    /// width alone, and not a type that the values gave the file.
    pub(super) fn rows_within(&self, request_bytes: usize, entry_bytes: usize) -> usize {
        (request_bytes / entry_bytes / self.pieces.cols()).max(1)
    }

    pub(super) fn read(&mut self, rows: Range<usize>) -> anyhow::Result<Matrix> {
        let place = self.place_of(&rows);
        let matrix = self.pieces.read(rows).map_err(|error| refusal(&place, self.side, error))?;
        for warning in self.pieces.warnings.drain(..) {
            note(printable(&format!(
                "warning: {place}: {}",
                reading::with_flags(&warning, self.side == Operand::B)
            )));
        }
        Ok(matrix)
    }

    /// For a message that counts rows from the first of these.
    pub(super) fn place_of(&self, rows: &Range<usize>) -> String {
        match rows.start {
            0 => self.name.clone(),
            skipped => format!("{}, counting from its row {}", self.name, skipped + 1),
        }
    }
}

pub(super) fn exact_file(matrix: &Matrix) -> io::Result<bytes::Bytes> {
    let mut file = Vec::new();
    format::write(
        matrix,
        if Format::Npy.holds(matrix.dtype()) { Format::Npy } else { Format::Json },
        &mut file,
    )?;
    Ok(file.into())
}

fn refusal(place: &str, side: Operand, error: ReadError) -> Stop {
    Stop::BadInput(match error {
        ReadError::Io(error) => format!("cannot read {place}: {error}"),
        ReadError::NoMemory => {
            format!("{place}: {error}; save it as .npy or safetensors, which are read a piece at a time")
        }
        _ => format!("{place}: {}", reading::with_flags(&error.to_string(), side == Operand::B)),
    })
}
