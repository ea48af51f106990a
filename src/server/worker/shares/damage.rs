//! Files that fail. A damaged one is deleted. One that cannot be read may be sound, so it is kept and tried again.

use std::{
    collections::HashMap,
    io,
    sync::{Arc, Mutex},
    thread,
    time::{Duration, Instant},
};

use super::{Shares, disk_failed, not_held};
use crate::{
    protocol::problem::Problem,
    server::worker::{
        file::{self, ReadError},
        lock,
        share::Share,
    },
};

/// How often every file is read through. Damage would otherwise hide behind a copy in memory.
const SCRUB_INTERVAL: Duration = Duration::from_secs(24 * 60 * 60);
/// A share that has been unreadable for this long is not listed, so that the coordinator sends it again.
const LISTED_FOR: Duration = Duration::from_secs(5);
/// The pause between tries of an unreadable file grows with its trouble, to spare a failing disk.
const SHORTEST_PAUSE: Duration = Duration::from_secs(1);
const LONGEST_PAUSE: Duration = Duration::from_secs(60);

/// The shares whose files failed their last read, by name.
#[derive(Default)]
pub(super) struct Unreadable(Mutex<HashMap<String, Failures>>);

struct Failures {
    first: Instant,
    last: Instant,
}

impl Failures {
    fn lasted(&self) -> Duration {
        self.last - self.first
    }
}

impl Unreadable {
    /// Gives the time for which the file has been failing.
    pub(super) fn note(&self, name: &str) -> Duration {
        let (now, mut failing) = (Instant::now(), lock(&self.0));
        let failures = failing.entry(name.into()).or_insert(Failures { first: now, last: now });
        failures.last = now;
        failures.lasted()
    }

    pub(super) fn clear(&self, name: &str) {
        lock(&self.0).remove(name);
    }

    fn due(&self) -> Vec<String> {
        let is_due =
            |failures: &Failures| failures.last.elapsed() >= (failures.lasted() / 4).min(LONGEST_PAUSE);
        lock(&self.0).iter().filter(|(_, failures)| is_due(failures)).map(|(name, _)| name.clone()).collect()
    }
}

impl Shares {
    /// Checks files in the background, for as long as the shares are held.
    pub(super) fn watch_files(self: &Arc<Self>) -> io::Result<()> {
        self.keep_checking("scrub", SCRUB_INTERVAL, |shares| lock(&shares.index).keys().cloned().collect())?;
        self.keep_checking("reread", SHORTEST_PAUSE, |shares| shares.unreadable.due())
    }

    fn keep_checking(
        self: &Arc<Self>,
        thread_name: &str,
        pause: Duration,
        names: fn(&Self) -> Vec<String>,
    ) -> io::Result<()> {
        let watched = Arc::downgrade(self);
        let check_in_turn = move || {
            while let Some(shares) = watched.upgrade() {
                names(&shares).iter().for_each(|name| shares.check(name));
                drop(shares);
                thread::sleep(pause);
            }
        };
        thread::Builder::new().name(thread_name.into()).spawn(check_in_turn).map(drop)
    }

    fn check(&self, name: &str) {
        if let Ok(share) = self.get(name) {
            match self.read_through(&share) {
                Ok(()) => {
                    let _changing = lock(&self.changing);
                    self.unreadable.clear(name);
                    lock(&self.index).set_listed(name, true);
                }
                Err(error) => drop(self.read_failed(&share, &error)),
            }
            return;
        }
        // Either it has just been deleted, or not even its header could be read at start-up.
        let _changing = lock(&self.changing);
        let is_unreadable = lock(&self.unreadable.0).contains_key(name);
        if is_unreadable && self.get(name).is_err() {
            self.adopt(name);
        }
    }

    fn read_through(&self, share: &Share) -> Result<(), ReadError> {
        let (file, layout) = share.open(self.directory())?;
        let height = file::block_rows(share.matrix);
        let mut buffer = Vec::new();
        for top in (0..share.matrix.rows).step_by(height) {
            layout.read_rows(&file, top..share.matrix.rows.min(top + height), &mut buffer)?;
        }
        Ok(())
    }

    /// Gives a share up if its file is damaged, and says what its queries are told.
    pub(in crate::server::worker) fn read_failed(&self, share: &Arc<Share>, error: &ReadError) -> Problem {
        let _changing = lock(&self.changing);
        // The name may have passed to a sound share meanwhile.
        let is_current = self.is_current(share);
        if let ReadError::Unreadable(error) = error {
            if is_current && self.unreadable.note(&share.name) >= LISTED_FOR {
                lock(&self.index).set_listed(&share.name, false);
            }
            return disk_failed(error);
        }
        if is_current {
            self.remove_damaged(&share.name, &error.to_string());
            self.forget(&share.name);
        }
        not_held()
    }

    pub(super) fn remove_damaged(&self, name: &str, cause: &str) {
        tracing::warn!(share = name, cause, "dropping a damaged share");
        self.damaged.inc();
        if let Err(error) = self.directory().remove(name) {
            tracing::warn!(share = name, %error, "cannot remove a damaged share's file");
        }
    }
}
