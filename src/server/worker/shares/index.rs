//! The held shares by name, and the latest changes to them, so that a listing can have only those.

use std::{
    collections::{BTreeMap, BTreeSet, VecDeque, btree_map::Values},
    sync::Arc,
};

use crate::{protocol::wire::ShareList, server::worker::share::Share};

/// A caller that has missed more changes than this gets the whole list.
const CHANGES_KEPT: usize = 4096;

pub(super) struct Index {
    shares: BTreeMap<String, Arc<Share>>,
    /// Random, so that no other process's cursor counts here.
    run: u64,
    changes_made: u64,
    /// The names that were put or removed, the latest first.
    changed: VecDeque<String>,
}

impl Index {
    pub(super) fn new() -> Self {
        Self { shares: BTreeMap::new(), run: rand::random(), changes_made: 0, changed: VecDeque::new() }
    }

    pub(super) fn get(&self, name: &str) -> Option<&Arc<Share>> {
        self.shares.get(name)
    }

    pub(super) fn keys(&self) -> impl Iterator<Item = &String> {
        self.shares.keys()
    }

    pub(super) fn values(&self) -> Values<'_, String, Arc<Share>> {
        self.shares.values()
    }

    pub(super) fn insert(&mut self, name: String, share: Arc<Share>) -> Option<Arc<Share>> {
        self.note_change(&name);
        self.shares.insert(name, share)
    }

    pub(super) fn remove(&mut self, name: &str) -> Option<Arc<Share>> {
        self.shares.remove(name).inspect(|_| self.note_change(name))
    }

    fn note_change(&mut self, name: &str) {
        self.changes_made += 1;
        self.changed.truncate(CHANGES_KEPT - 1);
        self.changed.push_front(name.into());
    }

    /// The names that have come and gone since the list with this cursor, or else all names.
    pub(super) fn list(&self, since: Option<&str>) -> ShareList {
        let prefix = format!("{:016x}-", self.run);
        let cursor = Some(format!("{prefix}{}", self.changes_made));
        let missed =
            since.and_then(|since| self.changes_made.checked_sub(since.strip_prefix(&prefix)?.parse().ok()?));
        let Some(missed) = missed.filter(|&missed| missed <= self.changed.len() as u64) else {
            return ShareList { shares: self.keys().cloned().collect(), cursor, ..ShareList::default() };
        };
        let names = BTreeSet::from_iter(self.changed.iter().take(missed as usize));
        let (shares, gone) = names.into_iter().cloned().partition(|name| self.shares.contains_key(name));
        ShareList { shares, gone: Some(gone), cursor, ..ShareList::default() }
    }
}
