//! What one worker holds, as far as this coordinator knows: its listings, and what it was sent since.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
    time::Duration,
};

use super::{
    ShareName,
    holdings::Holder,
    timing::{IDLE_LISTING, LISTING},
};
use crate::engine::Time;

/// A worker that can only list all its shares is asked less often for each this many that it holds.
const NAMES_PER_PERIOD: usize = 2000;
/// A proxy may deliver a share long after it was withdrawn, so it is looked for this many times.
const LISTS_IN_DOUBT: u32 = 30;

/// What a worker says of its room, and of the queries that it takes.
#[derive(Clone, Copy, Default)]
pub(crate) struct Room {
    pub free_bytes: u64,
    pub held_bytes: u64,
    /// The most that a query's request and reply may take together, if the worker says.
    pub query_bytes: Option<u64>,
    pub takes_stacks: bool,
}

/// A worker's list of this installation's shares.
pub(crate) struct ShareList {
    pub held: Vec<ShareName>,
    /// Set if the list has only what changed since the last one.
    pub gone: Option<Vec<ShareName>>,
    /// Lets the next list have only what changed since this one.
    pub cursor: Option<String>,
    pub room: Room,
}

/// What asking a worker gave.
pub(crate) enum Listed {
    Shares(ShareList),
    /// It is a worker from before hosting.
    CannotHost,
    NoReply,
}

/// A share that has turned up at a domain, or left it.
pub(crate) struct News {
    pub domain: Arc<str>,
    pub share: ShareName,
    pub is_held: bool,
}

/// One worker's shares of one placement, or its tiles.
#[derive(Clone, Default)]
pub(crate) struct Held {
    pub names: BTreeSet<ShareName>,
    /// The points of all that it has held since it last held none.
    pub points: BTreeSet<usize>,
}

pub(crate) struct Listing {
    domain: Arc<str>,
    /// By placement. Tiles have none.
    held: BTreeMap<Option<u64>, Arc<Held>>,
    count: usize,
    room: Room,
    cursor: Option<String>,
    /// Set while the worker is unable to say what it holds.
    silent_since: Option<Time>,
    cannot_host: bool,
    /// When its last silence ended.
    listed_since: Time,
    is_new: bool,
    asked_at: Option<Time>,
    /// The list that is on its way may lack these.
    sent_since_asked: BTreeSet<ShareName>,
    /// This many more lists are to be asked for soon, even if nothing is hosted.
    doubts: u32,
    has_been_listed: bool,
}

impl Listing {
    pub(crate) fn new(domain: Arc<str>, now: Time) -> Self {
        Self {
            domain,
            held: BTreeMap::new(),
            count: 0,
            room: Room::default(),
            cursor: None,
            silent_since: Some(now),
            cannot_host: false,
            listed_since: now,
            is_new: true,
            asked_at: None,
            sent_since_asked: BTreeSet::new(),
            doubts: 0,
            has_been_listed: false,
        }
    }

    /// The worker, with its shares of this placement or else its tiles.
    pub(crate) fn holder<R>(&self, replica: R, registered_at: i64, placement: Option<u64>) -> Holder<R> {
        let is_listed = self.silent_since.is_none();
        Holder {
            replica,
            registered_at,
            held: self.held.get(&placement).filter(|_| is_listed).cloned().unwrap_or_default(),
            share_count: self.count,
            room: self.room(),
            silent_since: self.silent_since,
            cannot_host: self.cannot_host,
            listed_since: self.listed_since(),
            asked_at: self.asked_at,
            period: self.period(),
            idle_period: if self.count > 0 || self.doubts > 0 { self.period() } else { IDLE_LISTING },
            last_free_bytes: self.has_been_listed.then_some(self.room.free_bytes),
        }
    }

    pub(crate) fn room(&self) -> Room {
        if self.silent_since.is_none() { self.room } else { Room { free_bytes: 0, ..self.room } }
    }

    fn period(&self) -> Duration {
        let slowdown = if self.cursor.is_some() { 1 } else { self.count.div_ceil(NAMES_PER_PERIOD).max(1) };
        LISTING * slowdown as u32
    }

    /// `None` while the worker is silent.
    pub(crate) fn listed_since(&self) -> Option<Time> {
        self.silent_since.is_none().then_some(self.listed_since)
    }

    /// Whether no request for its listing has ended since it last came up.
    pub(crate) fn is_new(&self) -> bool {
        self.is_new
    }

    /// `None` if it has not been asked since it last came up.
    pub(crate) fn asked_at(&self) -> Option<Time> {
        self.asked_at
    }

    /// Gives the cursor to ask with. Only one request may be under way, and [`Self::record`] ends it.
    pub(crate) fn ask(&mut self, now: Time) -> Option<String> {
        self.asked_at = Some(now);
        self.sent_since_asked.clear();
        self.cursor.clone()
    }

    /// Takes the reply. A worker that claims more than `most_shares` counts as silent.
    pub(crate) fn record(&mut self, listed: Listed, most_shares: usize, now: Time) -> Vec<News> {
        self.is_new = false;
        self.cannot_host = matches!(listed, Listed::CannotHost);
        self.doubts = self.doubts.saturating_sub((!matches!(listed, Listed::NoReply)).into());
        let fits = |list: &ShareList| list.gone.is_none() || self.count + list.held.len() <= most_shares;
        let ShareList { held, gone, cursor, room } = match listed {
            Listed::Shares(list) if fits(&list) => list,
            _ => {
                self.fall_silent(now);
                return Vec::new();
            }
        };
        let mut gone = gone.unwrap_or_else(|| {
            let listed: BTreeSet<_> = held.iter().collect();
            self.names().filter(|name| !listed.contains(name)).collect()
        });
        gone.retain(|name| !self.sent_since_asked.contains(name));
        let mut news: Vec<_> = gone.into_iter().filter_map(|name| self.remove(name)).collect();
        let mut arrived: Vec<_> = held.into_iter().filter(|&name| self.insert(name)).collect();
        if self.silent_since.take().is_some() {
            // Nothing was deleted there during the silence, so every share needs a look.
            (arrived, self.listed_since) = (self.names().collect(), now);
        }
        news.extend(arrived.into_iter().map(|share| self.news(share, true)));
        (self.cursor, self.room, self.has_been_listed) = (cursor, room, true);
        news
    }

    /// The worker is down. It may come back with other shares, or none.
    pub(crate) fn forget(&mut self, now: Time) {
        (self.asked_at, self.is_new) = (None, true);
        self.fall_silent(now);
    }

    fn fall_silent(&mut self, now: Time) {
        self.cursor = None;
        self.silent_since.get_or_insert(now);
    }

    /// The worker may hold a share that nobody has been told of.
    pub(crate) fn doubt(&mut self) {
        self.doubts = LISTS_IN_DOUBT;
    }

    pub(crate) fn note_sent(&mut self, name: ShareName, bytes: u64) -> Option<News> {
        self.sent_since_asked.insert(name);
        self.room.free_bytes = self.room.free_bytes.saturating_sub(bytes);
        self.room.held_bytes = self.room.held_bytes.saturating_add(bytes);
        self.insert(name).then(|| self.news(name, true))
    }

    /// The worker has denied holding one of these shares. The next list is a whole one, which says which, and also
    /// shows if the worker erred.
    pub(crate) fn note_missing(&mut self, names: &[ShareName]) -> Option<News> {
        self.cursor = None;
        if let [name] = *names { self.remove(name) } else { None }
    }

    pub(crate) fn remove(&mut self, name: ShareName) -> Option<News> {
        let held = self.held.get_mut(&name.placement())?;
        Arc::make_mut(held).names.remove(&name).then_some(())?;
        if held.names.is_empty() {
            self.held.remove(&name.placement());
        }
        self.count -= 1;
        Some(self.news(name, false))
    }

    fn insert(&mut self, name: ShareName) -> bool {
        let held = Arc::make_mut(self.held.entry(name.placement()).or_default());
        if let ShareName::Hosted { point, .. } = name {
            held.points.insert(point);
        }
        let is_new = held.names.insert(name);
        self.count += usize::from(is_new);
        is_new
    }

    fn names(&self) -> impl Iterator<Item = ShareName> {
        self.held.values().flat_map(|held| &held.names).copied()
    }

    fn news(&self, share: ShareName, is_held: bool) -> News {
        News { domain: self.domain.clone(), share, is_held }
    }
}
