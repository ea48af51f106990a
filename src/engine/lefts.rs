//! The left operands that the tiles of a row share, so that each travels to a worker once.

use std::{ops::Range, sync::Arc};

use super::Tile;
use crate::math::code::{Recipient, ReusedLeft};

/// One window of A under one set of masks, modulo one prime.
pub(super) struct SharedLeft<R> {
    pub operand: Arc<ReusedLeft>,
    window: (Range<usize>, Range<usize>, usize),
    /// The pool when the masks were drawn. A worker that comes later gets nothing of them, since it may
    /// have had another point in another domain.
    recipients: Vec<Recipient<R>>,
}

impl<R: Clone> SharedLeft<R> {
    /// Those of today's recipients that may have a share of it, in today's order.
    pub(super) fn admit(&self, today: &[Recipient<R>]) -> Vec<Recipient<R>> {
        let known = |now: &Recipient<R>| self.recipients.iter().find(|then| then.domain == now.domain);
        today.iter().filter_map(known).cloned().collect()
    }
}

/// Those that rounds yet to start will use.
pub(super) struct Lefts<R>(Vec<Arc<SharedLeft<R>>>);

impl<R> Lefts<R> {
    pub(super) fn new() -> Self {
        Self(Vec::new())
    }

    /// The left operand for a tile of a product that is `cols` wide. Call it once for each round, in
    /// their order. `None` if no other tile would use it.
    pub(super) fn for_tile(
        &mut self,
        tile: &Tile,
        cols: usize,
        recipients: Vec<Recipient<R>>,
    ) -> Option<Arc<SharedLeft<R>>> {
        let window = (tile.rows.clone(), tile.inner.clone(), tile.prime);
        let place = self.0.iter().position(|left| left.window == window);
        match (place, tile.cols.end == cols) {
            (Some(place), false) => Some(self.0[place].clone()),
            (Some(place), true) => Some(self.0.swap_remove(place)),
            (None, false) => {
                self.0.push(Arc::new(SharedLeft { operand: Arc::default(), window, recipients }));
                self.0.last().cloned()
            }
            (None, true) => None,
        }
    }

    /// Its domains did not suffice, so the next tile draws new masks, for the pool as it then is.
    pub(super) fn give_up(&mut self, left: &Arc<SharedLeft<R>>) {
        self.0.retain(|other| !Arc::ptr_eq(other, left));
    }
}
