//! The shares that one worker holds: taking them in, listing them and deleting them.

mod damage;
mod index;
mod residence;

use std::{
    io,
    sync::{Arc, Mutex},
};

use anyhow::Context;
use indicatif::HumanBytes;
use prometheus_client::metrics::counter::Counter;

use self::index::Index;
use super::{
    Host, MAX_SHARES,
    body::WordBody,
    directory::{Directory, PartialFile},
    file::{self, Layout, ReadError},
    lock,
    share::{self, Allowance, PAGE, Resident, Share},
};
use crate::{
    protocol::{
        problem::{Kind, Problem},
        wire::{MatrixHeader, ResidueBuffer, ShareList, TILE_MARK},
    },
    server::{disk, resources::blocking},
};

pub(super) struct Shares {
    host: Arc<Host>,
    index: Mutex<Index>,
    directory: Option<Directory>,
    /// Held while a file and its entry in `index` change together. Queries never wait for it.
    changing: Mutex<()>,
    damaged: Counter,
    unreadable: damage::Unreadable,
}

impl Shares {
    /// Reads only the files' headers. Their blocks are checked in the background, and whenever they are read.
    pub(super) fn open(host: Arc<Host>, damaged: Counter) -> anyhow::Result<Arc<Self>> {
        let mut shares = Self {
            host: host.clone(),
            index: Mutex::new(Index::new()),
            directory: None,
            changing: Mutex::default(),
            damaged,
            unreadable: Default::default(),
        };
        let Some(path) = &host.data_dir else { return Ok(Arc::new(shares)) };
        let context = || format!("cannot keep shares in {}", path.display());
        shares.directory = Some(Directory::open(path).with_context(context)?);
        for name in shares.directory().recover().with_context(context)? {
            if name.contains(TILE_MARK) {
                shares.directory().remove(&name).with_context(context)?;
            } else {
                shares.adopt(&name);
            }
        }
        let shares = Arc::new(shares);
        shares.watch_files()?;
        Ok(shares)
    }

    /// Takes in a share whose file is there already.
    fn adopt(&self, name: &str) {
        let directory = self.directory();
        let header = directory.open_share(name).and_then(|file| Layout::read_header(&file, name));
        if !matches!(header, Err(ReadError::Unreadable(_))) {
            self.unreadable.clear(name);
        }
        match header {
            Ok(layout) => {
                let allowance = Allowance {
                    _bytes: self.host.held_bytes.claim_anyway(share::charge(layout.matrix)),
                    _count: self.host.held_count.claim_anyway(1),
                    _lasting: self.host.lasting_count.claim_anyway(1),
                };
                self.insert(Share::on_disk(name.into(), layout, allowance));
            }
            Err(ReadError::Damaged(cause)) => self.remove_damaged(name, &cause),
            Err(error) => {
                tracing::warn!(share = name, %error, "leaving a share's file alone");
                if matches!(error, ReadError::Unreadable(_)) {
                    self.unreadable.note(name);
                }
            }
        }
    }

    pub(super) fn get(&self, name: &str) -> Result<Arc<Share>, Problem> {
        lock(&self.index).get(name).cloned().ok_or_else(not_held)
    }

    pub(super) fn count(&self) -> usize {
        lock(&self.index).values().len()
    }

    /// All shares, or only the changes `since` the list that had this cursor.
    pub(super) async fn list(self: &Arc<Self>, since: Option<&str>) -> ShareList {
        let free_bytes = self.free_bytes().await;
        let (held_bytes, query_bytes) = (Some(self.host.held_bytes.used()), Some(self.host.query_bytes));
        ShareList { free_bytes, held_bytes, query_bytes, stacks: true, ..lock(&self.index).list(since) }
    }

    /// The largest share that would be taken now. A disk that cannot be asked has no room.
    pub(super) async fn free_bytes(self: &Arc<Self>) -> u64 {
        let mut free = if self.host.held_count.free() == 0 { 0 } else { self.host.held_bytes.free() };
        if self.directory.is_some() {
            free = free.min(self.on_disk(|_, directory| directory.free_bytes()).await.unwrap_or(0));
        }
        free / PAGE * PAGE
    }

    /// Keeps the matrix that is the rest of `body`, whole or not at all.
    pub(super) async fn put(
        self: &Arc<Self>,
        name: String,
        matrix: MatrixHeader,
        body: WordBody,
    ) -> Result<(), Problem> {
        let allowance = self.allow(&name, matrix)?;
        if self.directory.is_some() {
            let partial = self.write(name.clone(), matrix, body).await?;
            return self
                .on_disk(move |this, directory| this.commit(directory, name, partial, allowance))
                .await;
        }
        let claim = self.host.resident_bytes.claim_anyway(share::charge(matrix));
        let memory = self.host.memory.reserve_soon(share::charge(matrix)).await?;
        let words = body.rest(matrix.p, matrix.rows * matrix.cols).await?;
        let resident = Resident { words, _memory: memory, _claim: claim };
        self.insert(Share::in_memory(name, matrix, resident, allowance));
        Ok(())
    }

    fn allow(&self, name: &str, matrix: MatrixHeader) -> Result<Allowance, Problem> {
        let count = self.host.held_count.claim(1).ok_or_else(|| {
            Kind::NoRoom.because(format!("the worker holds {MAX_SHARES} shares, and takes no more"))
        })?;
        let bytes = self.host.held_bytes.claim(share::charge(matrix)).ok_or_else(|| {
            Kind::NoRoom.because(format!(
                "the share takes {} and the worker has {} free; raise its --max-held-bytes",
                HumanBytes(share::charge(matrix)),
                HumanBytes(self.host.held_bytes.free()),
            ))
        })?;
        let lasting = self.host.lasting_count.claim_anyway((!name.contains(TILE_MARK)).into());
        Ok(Allowance { _bytes: bytes, _count: count, _lasting: lasting })
    }

    /// Takes a block at a time from the network to the disk.
    async fn write(
        self: &Arc<Self>,
        name: String,
        matrix: MatrixHeader,
        mut body: WordBody,
    ) -> Result<PartialFile, Problem> {
        let mut partial = self.on_disk(move |_, directory| directory.create(&name, matrix)).await?;
        let height = file::block_rows(matrix);
        let _memory = self.reserve(4 * (height * matrix.cols) as u64).await?;
        let mut block = Vec::new();
        for top in (0..matrix.rows).step_by(height) {
            let len = height.min(matrix.rows - top) * matrix.cols;
            block = body.fill(ResidueBuffer::reusing(matrix.p, len, block)).await?;
            (partial, block) =
                self.on_disk(move |_, _| partial.write_block(&block).map(|()| (partial, block))).await?;
        }
        body.end().await?;
        Ok(partial)
    }

    fn commit(
        &self,
        directory: &Directory,
        name: String,
        partial: PartialFile,
        allowance: Allowance,
    ) -> io::Result<()> {
        partial.sync()?;
        let share = Share::on_disk(name, partial.layout, allowance);
        let changing = lock(&self.changing);
        let _replaced = self.retire(directory, &share.name);
        directory.rename(partial, &share.name)?;
        let share = self.insert(share);
        self.unreadable.clear(&share.name);
        drop(changing);
        // A share that a power cut could take must not be listed, or it would never be sent again.
        directory.sync().inspect_err(|_| {
            let _changing = lock(&self.changing);
            if self.is_current(&share) {
                share.retire(directory);
                let _ = directory.remove(&share.name);
                self.forget(&share.name);
            }
        })
    }

    fn insert(&self, share: Share) -> Arc<Share> {
        let share = Arc::new(share);
        // Freeing the old share can take a while, so it outlives the lock.
        let _replaced = lock(&self.index).insert(share.name.clone(), share.clone());
        share
    }

    /// False once the share's name has been deleted, or has passed to another.
    fn is_current(&self, share: &Arc<Share>) -> bool {
        self.get(&share.name).is_ok_and(|current| Arc::ptr_eq(&current, share))
    }

    fn forget(&self, name: &str) {
        lock(&self.index).remove(name);
        self.unreadable.clear(name);
    }

    fn retire(&self, directory: &Directory, name: &str) -> Option<Arc<Share>> {
        self.get(name).ok().inspect(|share| share.retire(directory))
    }

    pub(super) async fn delete(self: &Arc<Self>, name: String) -> Result<(), Problem> {
        if self.directory.is_none() {
            let _deleted = lock(&self.index).remove(&name);
            return Ok(());
        }
        self.on_disk(move |this, directory| {
            let changing = lock(&this.changing);
            let _deleted = this.retire(directory, &name);
            directory.remove(&name)?;
            this.forget(&name);
            drop(changing);
            directory.sync()
        })
        .await
    }

    /// Runs to its end even if the caller hangs up, so a file and the index never part.
    async fn on_disk<T: Send + 'static>(
        self: &Arc<Self>,
        work: impl FnOnce(&Self, &Directory) -> io::Result<T> + Send + 'static,
    ) -> Result<T, Problem> {
        let this = self.clone();
        blocking(move || work(&this, this.directory())).await.map_err(|error| match disk::is_full(&error) {
            true => Kind::NoRoom.because("the worker's disk is too full for this share"),
            false => disk_failed(&error),
        })
    }

    fn directory(&self) -> &Directory {
        self.directory.as_ref().expect("only a worker with a directory has files")
    }
}

fn not_held() -> Problem {
    Kind::NotFound.because("this worker holds no such share")
}

fn disk_failed(error: &io::Error) -> Problem {
    tracing::error!(%error, "the data directory failed");
    Kind::Unavailable.because("the worker cannot use its data directory; its log has the cause")
}
