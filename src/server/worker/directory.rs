//! The directory in which one worker keeps its shares, a file for each.

use std::{
    fs::{self, File, TryLockError},
    io,
    os::unix::fs::{DirBuilderExt, MetadataExt},
    path::{Path, PathBuf},
    sync::Mutex,
};

use anyhow::{Context, bail};
use tempfile::NamedTempFile;

use super::{
    file::{Layout, ReadError},
    lock,
    quota::{Claim, Quota},
};
use crate::{
    protocol::wire::{self, MatrixHeader},
    server::disk,
};

const LOCK_FILE: &str = "worker.lock";
const SHARE_SUFFIX: &str = ".share";
const PARTIAL_SUFFIX: &str = ".share-partial";

pub(super) struct Directory {
    path: PathBuf,
    /// Bytes promised to files that are being written, which the disk still counts as free.
    unwritten: Mutex<Quota>,
    lock: File,
}

/// A share that is being written. It vanishes if it is dropped.
pub(super) struct PartialFile {
    file: NamedTempFile,
    pub layout: Layout,
    blocks_written: usize,
    unwritten: Claim,
}

impl Directory {
    /// Makes the directory, and locks it for as long as this lives.
    pub(super) fn open(path: &Path) -> anyhow::Result<Self> {
        fs::DirBuilder::new().recursive(true).mode(0o700).create(path)?;
        let lock = File::create(path.join(LOCK_FILE))?;
        match lock.try_lock() {
            Err(TryLockError::WouldBlock) => bail!("another worker is using it; give each its own"),
            outcome => outcome.context("cannot lock it")?,
        }
        // The directory's own entry must outlive a power cut too. Its parent need not be readable.
        if let Ok(parent) = File::open(path.join("..")) {
            let _ = parent.sync_all();
        }
        Ok(Self { path: path.into(), unwritten: Mutex::new(Quota::new(u64::MAX)), lock })
    }

    /// The names of the shares here. Removes what a crash left half written, and no file of anyone else.
    pub(super) fn recover(&self) -> io::Result<Vec<String>> {
        let mut names = Vec::new();
        for entry in fs::read_dir(&self.path)? {
            let entry = entry?;
            let Ok(file_name) = entry.file_name().into_string() else { continue };
            if file_name.ends_with(PARTIAL_SUFFIX) {
                fs::remove_file(entry.path())?;
            } else if let Some(name) = file_name.strip_suffix(SHARE_SUFFIX)
                && wire::is_share_name(name)
            {
                names.push(name.into());
            }
        }
        Ok(names)
    }

    fn path_of(&self, name: &str) -> PathBuf {
        self.path.join(format!("{name}{SHARE_SUFFIX}"))
    }

    /// A mount that goes away leaves an empty directory, in which every share would seem lost. The lock
    /// file tells that from a directory that someone has emptied: only there has the file been deleted.
    fn check_mounted(&self) -> io::Result<()> {
        if self.path.join(LOCK_FILE).try_exists()? || self.lock.metadata()?.nlink() == 0 {
            return Ok(());
        }
        Err(io::Error::other(format!("{} is no longer mounted, or was moved", self.path.display())))
    }

    pub(super) fn open_share(&self, name: &str) -> Result<File, ReadError> {
        match File::open(self.path_of(name)) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => {
                self.check_mounted()?;
                Err(ReadError::Damaged("the file is gone".into()))
            }
            outcome => Ok(outcome?),
        }
    }

    pub(super) fn free_bytes(&self) -> io::Result<u64> {
        self.free_beside(&lock(&self.unwritten))
    }

    fn free_beside(&self, unwritten: &Quota) -> io::Result<u64> {
        self.check_mounted()?;
        // In this order, bytes that are written meanwhile count twice and never not at all.
        let promised = unwritten.used();
        let free = disk::room(&File::open(&self.path)?)?.saturating_sub(promised);
        // Checksums add less than one part in 2^15.
        Ok(free - (free >> 15))
    }

    pub(super) fn create(&self, name: &str, matrix: MatrixHeader) -> io::Result<PartialFile> {
        let unwritten = {
            let unwritten = lock(&self.unwritten);
            if matrix.matrix_bytes() > self.free_beside(&unwritten)? {
                return Err(io::ErrorKind::StorageFull.into());
            }
            unwritten.claim_anyway(matrix.matrix_bytes())
        };
        let file = NamedTempFile::with_suffix_in(PARTIAL_SUFFIX, &self.path)?;
        let layout = Layout::write_header(file.as_file(), name, matrix)?;
        Ok(PartialFile { file, layout, blocks_written: 0, unwritten })
    }

    /// Gives a synced file its name, in one step. That is durable after [`Self::sync`].
    pub(super) fn rename(&self, partial: PartialFile, name: &str) -> io::Result<()> {
        partial.file.persist(self.path_of(name))?;
        Ok(())
    }

    pub(super) fn remove(&self, name: &str) -> io::Result<()> {
        match fs::remove_file(self.path_of(name)) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => self.check_mounted(),
            outcome => outcome,
        }
    }

    pub(super) fn sync(&self) -> io::Result<()> {
        disk::sync_directory(&File::open(&self.path)?)
    }
}

impl PartialFile {
    pub(super) fn write_block(&mut self, words: &[u32]) -> io::Result<()> {
        self.layout.write_block(self.file.as_file(), self.blocks_written, words)?;
        self.blocks_written += 1;
        self.unwritten.release(size_of_val(words) as u64);
        Ok(())
    }

    pub(super) fn sync(&self) -> io::Result<()> {
        self.file.as_file().sync_all()
    }
}
