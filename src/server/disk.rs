//! What the store and the worker both ask of a file system.

use std::{fs::File, io};

use rustix::io::Errno;

/// The most that is left free on a disk for its other users, such as a database or a log.
const HEADROOM: u64 = 64 << 20;

/// Makes a directory's entries durable, where its file system can. Some network file systems have no
/// such request, since they make each entry durable as it is created.
pub(crate) fn sync_directory(directory: &File) -> io::Result<()> {
    let unsupported = [Errno::INVAL, Errno::NOTSUP, Errno::NOSYS, Errno::BADF].map(Some);
    match directory.sync_all() {
        Err(error) if unsupported.contains(&Errno::from_io_error(&error)) => Ok(()),
        outcome => outcome,
    }
}

/// The bytes that may still be written under a directory. A small disk keeps an eighth as its headroom.
pub(crate) fn room(directory: &File) -> io::Result<u64> {
    // A file system with no size of its own, such as a mounted bucket, gives no answer or zeros.
    let disk = match rustix::fs::fstatvfs(directory) {
        Err(Errno::NOSYS) => return Ok(u64::MAX),
        disk => disk?,
    };
    let [size, free] = [disk.f_blocks, disk.f_bavail].map(|blocks| blocks.saturating_mul(disk.f_frsize));
    Ok(if size == 0 { u64::MAX } else { free.saturating_sub(HEADROOM.min(size / 8)) })
}

pub(crate) fn is_full(error: &io::Error) -> bool {
    matches!(error.kind(), io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded)
}
