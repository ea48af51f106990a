//! The left operands that the tiles of a row share, so that each travels to a worker once.

use std::{ops::Range, sync::Arc};

use super::Tile;
use crate::math::code::{Recipient, ReusedLeft};

/// One window of A under one set of masks, modulo one prime.
pub(super) struct SharedLeft<R> {
    pub operand: Arc<ReusedLeft>,
    window: (Range<usize>, Range<usize>, usize),
    /// The pool when the masks were drawn. A worker that comes later may have had a point of them in
    /// another domain, so neither it nor the domain that takes it in gets one.
    recipients: Vec<Recipient<R>>,
}

impl<R: PartialEq> SharedLeft<R> {
    /// Whether this domain, as it is today, may have a share of it.
    pub(super) fn admits(&self, today: &Recipient<R>) -> bool {
        self.recipients.iter().any(|then| {
            then.domain == today.domain
                && today.replicas.iter().all(|replica| then.replicas.contains(replica))
        })
    }

    /// Whether a domain that it was drawn for has since taken in a worker.
    fn has_lost_a_domain(&self, today: &[Recipient<R>]) -> bool {
        let was_there = |now: &Recipient<R>| self.recipients.iter().any(|then| then.domain == now.domain);
        today.iter().any(|now| was_there(now) && !self.admits(now))
    }
}

/// Those that rounds yet to start will use.
pub(super) struct Lefts<R>(Vec<Arc<SharedLeft<R>>>);

impl<R: PartialEq> Lefts<R> {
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

    /// Drops those with a domain that has taken in a worker. Call it whenever the pool may have changed,
    /// since that domain has seen what the worker brought even after the worker has left it again.
    pub(super) fn follow(&mut self, today: impl FnOnce() -> Vec<Recipient<R>>) {
        if !self.0.is_empty() {
            let today = today();
            self.0.retain(|left| !left.has_lost_a_domain(&today));
        }
    }

    /// The next tiles draw new masks, for the pool as it then is, and the workers get their room back.
    pub(super) fn clear(&mut self) {
        self.0.clear();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn domain(name: &str, replicas: &[u8]) -> Recipient<u8> {
        Recipient { domain: name.into(), replicas: replicas.into(), point: None, parts: Vec::new() }
    }

    fn tile(col: usize, prime: usize) -> Tile {
        Tile { rows: 0..1, inner: 0..1, cols: col..col + 1, prime, segments: 0..0 }
    }

    #[test]
    fn no_new_domain_and_none_that_takes_in_a_worker_gets_a_left_side_from_before() {
        let mut lefts = Lefts::new();
        let first = lefts.for_tile(&tile(0, 0), 9, vec![domain("a", &[1, 2]), domain("b", &[3])]).unwrap();
        let today = [domain("a", &[1]), domain("b", &[3, 4]), domain("c", &[2])];
        assert_eq!(today.each_ref().map(|domain| first.admits(domain)), [true, false, false]);
        lefts.follow(|| today.to_vec());
        let next = lefts.for_tile(&tile(1, 0), 9, today.to_vec()).unwrap();
        assert!(!Arc::ptr_eq(&first, &next) && today.iter().all(|domain| next.admits(domain)));
    }

    #[test]
    fn a_left_side_serves_one_prime_until_the_end_of_its_row() {
        let mut lefts = Lefts::new();
        let [a, b, c, d] = [(0, 0), (0, 1), (1, 0), (1, 1)]
            .map(|(col, prime)| lefts.for_tile(&tile(col, prime), 2, vec![domain("a", &[1])]).unwrap());
        assert!(Arc::ptr_eq(&a, &c) && Arc::ptr_eq(&b, &d) && !Arc::ptr_eq(&a, &b));
        assert!(lefts.0.is_empty());
    }
}
