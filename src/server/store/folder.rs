//! Objects as the files of one directory.
//!
//! object_store's own file store makes any directory that is missing, so it writes under a bare mount
//! point, and it fails where a directory cannot be synced. Here each request opens the directory, finds
//! the mark in it, and then works through that descriptor, so it cannot stray onto another file system.

use std::{
    fs::{self, File},
    io::{self, Write},
    path::{Path, PathBuf},
    sync::Arc,
};

use rustix::{
    fs::{AtFlags, Dir, FileType, Mode, OFlags, openat, renameat, statat, unlinkat},
    io::Errno,
};
use tokio::sync::Semaphore;
use tokio_util::sync::CancellationToken;

use super::{
    Millis, Result, StoreError,
    backend::{MARK, MARK_TEXT},
    codec::{CHUNK, Encoder},
};
use crate::{
    protocol::secret,
    server::{disk, resources::blocking},
};

/// A mount that hangs keeps each thread that touches it, and must not get all of the process's.
const MOST_THREADS: usize = 64;
/// A long write asks this often whether it still fits, since others take room meanwhile.
const CHUNKS_BETWEEN_CHECKS: usize = 16;

#[derive(Clone)]
pub(super) struct Folder {
    path: Arc<Path>,
    threads: Arc<Semaphore>,
}

impl Folder {
    pub(super) fn new(path: PathBuf) -> Self {
        Self { path: path.into(), threads: Arc::new(Semaphore::new(MOST_THREADS)) }
    }

    async fn on_thread<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Path) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let thread = self.threads.clone().acquire_owned().await;
        let path = self.path.clone();
        blocking(move || {
            let _thread = thread;
            work(&path)
        })
        .await
    }

    /// Runs `work` on the directory, if it has the mark.
    async fn inside<T: Send + 'static>(
        &self,
        work: impl FnOnce(&File) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        self.on_thread(|path| {
            let enter = || {
                let directory = File::open(path)?;
                statat(&directory, MARK, AtFlags::empty())?;
                io::Result::Ok(directory)
            };
            match enter() {
                Err(error) if is_absent(&error) => Err(StoreError::Unmarked(path.display().to_string())),
                directory => work(&directory?),
            }
        })
        .await
    }

    pub(super) async fn check_mark(&self) -> Result<()> {
        self.inside(|_| Ok(())).await
    }

    pub(super) async fn mark(&self) -> Result<()> {
        self.on_thread(|path| {
            let mark = path.join(MARK);
            secret::create_private_dir(mark.parent().expect("the mark has a directory"))?;
            let mut file = File::create(&mark)?;
            file.write_all(MARK_TEXT.as_bytes())?;
            file.sync_all()?;
            // Those further up need not be readable.
            for directory in mark.ancestors().skip(1).take(4).flat_map(File::open) {
                disk::sync_directory(&directory)?;
            }
            Ok(())
        })
        .await
    }

    pub(super) async fn is_empty(&self) -> Result<bool> {
        self.on_thread(|path| match fs::read_dir(path) {
            Err(error) if is_absent(&error) => Ok(true),
            entries => Ok(entries?.next().transpose()?.is_none()),
        })
        .await
    }

    pub(super) async fn write(&self, name: &str, encoder: Encoder) -> Result<()> {
        let (name, abandoned) = (name.to_owned(), CancellationToken::new());
        let _on_drop = abandoned.clone().drop_guard();
        self.inside(move |directory| {
            // Earlier releases, which may share the directory, know a partial file by this form.
            let partial = format!("{name}#{}", rand::random::<u32>());
            let publish = || {
                write_file(directory, &partial, &encoder, &abandoned)?;
                renameat(directory, &partial, directory, &name)?;
                disk::sync_directory(directory)?;
                io::Result::Ok(())
            };
            Ok(publish().inspect_err(|_| {
                let _ = unlinkat(directory, &partial, AtFlags::empty());
            })?)
        })
        .await
    }

    pub(super) async fn open(&self, name: &str) -> Result<Option<File>> {
        let name = name.to_owned();
        self.inside(move |directory| match openat(directory, name, OFlags::CLOEXEC, Mode::empty()) {
            Err(Errno::NOENT) => Ok(None),
            file => Ok(Some(file.map_err(io::Error::from)?.into())),
        })
        .await
    }

    pub(super) async fn delete(&self, name: &str) -> Result<()> {
        let name = name.to_owned();
        // The directory is not synced: a deletion that a power cut undoes is swept.
        self.inside(move |directory| match unlinkat(directory, name, AtFlags::empty()) {
            Ok(()) | Err(Errno::NOENT) => Ok(()),
            Err(error) => Err(io::Error::from(error).into()),
        })
        .await
    }

    /// It includes the partial files that crashed writers left.
    pub(super) async fn older_than(&self, time: Millis) -> Result<Vec<String>> {
        self.inside(move |directory| Ok(files_older_than(directory, time)?)).await
    }
}

fn is_absent(error: &io::Error) -> bool {
    matches!(error.kind(), io::ErrorKind::NotFound | io::ErrorKind::NotADirectory)
}

/// It stops short of filling the disk. SQLite may share that, and needs room even to erase a row.
fn write_file(
    directory: &File,
    name: &str,
    encoder: &Encoder,
    abandoned: &CancellationToken,
) -> io::Result<()> {
    let flags = OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL | OFlags::CLOEXEC;
    // The directory's mode decides who may read.
    let mut file = File::from(openat(directory, name, flags, Mode::from_raw_mode(0o666))?);
    for chunk in 0..encoder.len().div_ceil(CHUNK).max(1) {
        if abandoned.is_cancelled() {
            return Err(io::ErrorKind::Interrupted.into());
        }
        if chunk % CHUNKS_BETWEEN_CHECKS == 0
            && disk::room(directory)? < (encoder.len() - chunk * CHUNK) as u64
        {
            return Err(io::ErrorKind::StorageFull.into());
        }
        encoder.encode(chunk..chunk + 1).iter().try_for_each(|piece| file.write_all(piece))?;
    }
    file.sync_all()
}

fn files_older_than(directory: &File, time: Millis) -> io::Result<Vec<String>> {
    let mut names = Vec::new();
    for entry in Dir::read_from(directory)? {
        let entry = entry?;
        let Ok(name) = entry.file_name().to_str() else { continue };
        let file = match statat(directory, name, AtFlags::SYMLINK_NOFOLLOW) {
            Err(Errno::NOENT) => continue,
            file => file?,
        };
        // The time is cut to seconds, so a file counts from the end of its second.
        if FileType::from_raw_mode(file.st_mode) == FileType::RegularFile && file.st_mtime < time / 1000 {
            names.push(name.into());
        }
    }
    Ok(names)
}
