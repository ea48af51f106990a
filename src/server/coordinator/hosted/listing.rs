//! What one replica last said that it holds, and what this coordinator has sent it since.

use std::{
    sync::{Arc, Mutex},
    time::{Duration, Instant},
};

use crate::{
    engine::hosted::{Inventory, ShareName},
    server::coordinator::link::TileName,
};

/// Longer than any listing takes.
const RECENT: Duration = Duration::from_secs(60);

pub(in crate::server::coordinator) struct Listing {
    state: Mutex<State>,
    /// Held while asking, except just before a share is sent.
    pub(super) asking: Arc<tokio::sync::Mutex<()>>,
}

struct State {
    /// Or else since when the replica has been unable to say.
    inventory: Result<Arc<Inventory>, Instant>,
    /// The left sides of jobs that it keeps.
    tiles: Vec<TileName>,
    free_bytes: u64,
    /// It is a worker from before hosting.
    cannot_host: bool,
    is_in_doubt: bool,
    /// When the listing in hand was asked for.
    asked_at: Option<Instant>,
    /// A listing that was asked for before one of these arrived may lack it.
    recently_sent: Vec<(Instant, ShareName)>,
}

/// What asking a replica gave.
pub(super) enum Listed {
    Shares { inventory: Inventory, tiles: Vec<TileName>, free_bytes: u64 },
    CannotHost,
    NoReply,
}

impl Default for Listing {
    fn default() -> Self {
        let state = State {
            inventory: Err(Instant::now()),
            tiles: Vec::new(),
            free_bytes: 0,
            cannot_host: false,
            is_in_doubt: false,
            asked_at: None,
            recently_sent: Vec::new(),
        };
        Self { state: Mutex::new(state), asking: Arc::default() }
    }
}

impl Listing {
    /// What it holds, or for how long it has been unable to say.
    pub(super) fn inventory(&self) -> Result<Arc<Inventory>, Duration> {
        self.state.lock().unwrap().inventory.clone().map_err(|since| since.elapsed())
    }

    pub(super) fn cannot_host(&self) -> bool {
        self.state.lock().unwrap().cannot_host
    }

    pub(super) fn tiles(&self) -> Vec<TileName> {
        self.state.lock().unwrap().tiles.clone()
    }

    /// Zero unless it has said otherwise.
    pub(in crate::server::coordinator) fn free_bytes(&self) -> u64 {
        self.state.lock().unwrap().free_bytes
    }

    /// It may hold something that the listing in hand lacks.
    pub(in crate::server::coordinator) fn ask_again(&self) {
        self.state.lock().unwrap().is_in_doubt = true;
    }

    pub(super) fn is_in_doubt(&self) -> bool {
        self.state.lock().unwrap().is_in_doubt
    }

    pub(super) fn asked_at(&self) -> Option<Instant> {
        self.state.lock().unwrap().asked_at
    }

    /// Takes a listing, unless a later one is in hand. Tells whether it brought news.
    pub(super) fn record(&self, asked_at: Instant, listed: &Listed) -> bool {
        let state = &mut *self.state.lock().unwrap();
        if state.asked_at > Some(asked_at) {
            return false;
        }
        state.asked_at = Some(asked_at);
        state.is_in_doubt &= matches!(listed, Listed::NoReply);
        state.cannot_host = matches!(listed, Listed::CannotHost);
        (state.tiles, state.free_bytes) = match listed {
            Listed::Shares { tiles, free_bytes, .. } => (tiles.clone(), *free_bytes),
            _ => (Vec::new(), 0),
        };
        state.recently_sent.retain(|(time, _)| time.elapsed() < RECENT);
        let inventory = match listed {
            Listed::Shares { inventory, .. } => {
                let mut inventory = inventory.clone();
                let arrived_since = state.recently_sent.iter().filter(|&&(time, _)| time >= asked_at);
                arrived_since.for_each(|&(_, name)| inventory.insert(name));
                Ok(Arc::new(inventory))
            }
            _ => Err(state.inventory.as_ref().err().copied().unwrap_or(asked_at)),
        };
        let is_news = inventory != state.inventory;
        state.inventory = inventory;
        is_news
    }

    /// It may come back with other shares, or none.
    pub(in crate::server::coordinator) fn forget(&self) {
        let state = &mut *self.state.lock().unwrap();
        state.asked_at = None;
        if state.inventory.is_ok() {
            state.inventory = Err(Instant::now());
        }
    }

    pub(super) fn note_held(&self, name: ShareName) {
        let state = &mut *self.state.lock().unwrap();
        state.recently_sent.push((Instant::now(), name));
        if let Ok(inventory) = &mut state.inventory {
            Arc::make_mut(inventory).insert(name);
        }
    }

    pub(in crate::server::coordinator) fn note_gone(&self, name: &ShareName) {
        if let Ok(inventory) = &mut self.state.lock().unwrap().inventory {
            Arc::make_mut(inventory).remove(name);
        }
    }
}
