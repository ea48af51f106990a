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
    /// Those of them that a list leaves out, since their files cannot be read.
    unlisted: BTreeSet<String>,
    /// Random, so that no other process's cursor counts here.
    run: u64,
    changes_made: u64,
    /// The names that were put, removed or left out, the latest first.
    changed: VecDeque<String>,
}

impl Index {
    pub(super) fn new() -> Self {
        Self {
            shares: BTreeMap::new(),
            unlisted: BTreeSet::new(),
            run: rand::random(),
            changes_made: 0,
            changed: VecDeque::new(),
        }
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
        self.unlisted.remove(&name);
        self.shares.insert(name, share)
    }

    pub(super) fn remove(&mut self, name: &str) -> Option<Arc<Share>> {
        self.unlisted.remove(name);
        self.shares.remove(name).inspect(|_| self.note_change(name))
    }

    pub(super) fn set_listed(&mut self, name: &str, is_listed: bool) {
        let has_changed = match is_listed {
            true => self.unlisted.remove(name),
            false => self.shares.contains_key(name) && self.unlisted.insert(name.into()),
        };
        if has_changed {
            self.note_change(name);
        }
    }

    fn is_listed(&self, name: &str) -> bool {
        self.shares.contains_key(name) && !self.unlisted.contains(name)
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
            let shares = self.keys().filter(|name| !self.unlisted.contains(*name)).cloned().collect();
            return ShareList { shares, cursor, ..ShareList::default() };
        };
        let names = BTreeSet::from_iter(self.changed.iter().take(missed as usize));
        let (shares, gone) = names.into_iter().cloned().partition(|name| self.is_listed(name));
        ShareList { shares, gone: Some(gone), cursor, ..ShareList::default() }
    }
}
