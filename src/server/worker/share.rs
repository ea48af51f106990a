//! One held share. Its entries never change: a name that is put again gets a new `Share`.

use std::{
    fs::File,
    ops::Range,
    sync::{Arc, Mutex},
    time::Instant,
};

use super::{
    directory::Directory,
    file::{Layout, ReadError},
    lock,
    quota::Claim,
};
use crate::{math::field::View, protocol::wire::MatrixHeader, server::resources::Reservation};

/// A share is charged in whole pages, as memory and disks are.
pub(super) const PAGE: u64 = 4096;

pub(super) fn charge(matrix: MatrixHeader) -> u64 {
    matrix.matrix_bytes().div_ceil(PAGE).saturating_mul(PAGE)
}

/// A share's part of the bounds on what is held. It lasts until the share's last query ends.
pub(super) struct Allowance {
    pub _bytes: Claim,
    pub _count: Claim,
    pub _lasting: Claim,
}

/// A share's entries in memory.
pub(super) struct Resident {
    pub words: Vec<u32>,
    pub _memory: Reservation,
    pub _claim: Claim,
}

pub(super) struct Share {
    pub name: String,
    pub matrix: MatrixHeader,
    /// Always there if the share has no file.
    pub resident: Mutex<Option<Arc<Resident>>>,
    pub last_used: Mutex<Instant>,
    layout: Option<Layout>,
    /// The file, kept open for the queries in hand once its name is about to go.
    retired_file: Mutex<Option<Arc<File>>>,
    _allowance: Allowance,
}

impl Share {
    pub(super) fn in_memory(
        name: String,
        matrix: MatrixHeader,
        resident: Resident,
        allowance: Allowance,
    ) -> Self {
        Self { resident: Mutex::new(Some(Arc::new(resident))), ..Self::new(name, matrix, allowance) }
    }

    pub(super) fn on_disk(name: String, layout: Layout, allowance: Allowance) -> Self {
        Self { layout: Some(layout), ..Self::new(name, layout.matrix, allowance) }
    }

    fn new(name: String, matrix: MatrixHeader, allowance: Allowance) -> Self {
        Self {
            name,
            matrix,
            resident: Mutex::default(),
            last_used: Mutex::new(Instant::now()),
            layout: None,
            retired_file: Mutex::default(),
            _allowance: allowance,
        }
    }

    /// Opens the share's file, and checks that it still is the share's.
    pub(super) fn open(&self, directory: &Directory) -> Result<(Arc<File>, Layout), ReadError> {
        let file = match &*lock(&self.retired_file) {
            Some(file) => file.clone(),
            None => Arc::new(directory.open_share(&self.name)?),
        };
        let layout = Layout::read_header(&file, &self.name)?;
        if Some(layout) != self.layout {
            return Err(ReadError::Damaged("another file has taken its place".into()));
        }
        Ok((file, layout))
    }

    /// Call it before the file is replaced or removed.
    pub(super) fn retire(&self, directory: &Directory) {
        *lock(&self.retired_file) = directory.open_share(&self.name).ok().map(Arc::new);
    }
}

/// Where a pass finds a share's entries.
pub(super) enum Whereabouts {
    Memory(Arc<Resident>),
    Disk(Arc<File>, Layout),
}

impl Whereabouts {
    /// Rows that are whole blocks, each `cols` long. Those from the disk are read into `buffer`.
    pub(super) fn rows<'a>(
        &'a self,
        rows: Range<usize>,
        cols: usize,
        buffer: &'a mut Vec<u32>,
    ) -> Result<View<'a>, ReadError> {
        let words = match self {
            Self::Memory(resident) => &resident.words[rows.start * cols..rows.end * cols],
            Self::Disk(file, layout) => layout.read_rows(file, rows.clone(), buffer)?,
        };
        Ok(View::new(words, rows.len(), cols))
    }
}
