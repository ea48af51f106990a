//! The rule that a trust domain gets at most one evaluation point of a masking, held by types.
//!
//! A share can be sent only with a [`Hand`]. Only a [`Dealer`] makes one, using up a domain to do
//! so, and each masking has one dealer.

use std::{collections::HashSet, sync::Arc};

use super::Domain;

pub(super) struct Dealer {
    /// The domains that hold no share, most preferred first.
    empty_handed: std::vec::IntoIter<Arc<Domain>>,
}

/// Leave to send one point's share to one domain's replicas.
#[derive(Clone)]
pub(super) struct Hand {
    point: usize,
    domain: Arc<Domain>,
}

impl Dealer {
    pub(super) fn new(mut domains: Vec<Arc<Domain>>) -> Self {
        let mut seen = HashSet::new();
        domains.retain(|domain| seen.insert(domain.name.clone()));
        Self { empty_handed: domains.into_iter() }
    }

    /// `None` when every domain holds a share. A point may be dealt again: T domains still see at
    /// most T points.
    pub(super) fn deal(&mut self, point: usize) -> Option<Hand> {
        self.empty_handed.next().map(|domain| Hand { point, domain })
    }
}

impl Hand {
    pub(super) fn point(&self) -> usize {
        self.point
    }

    pub(super) fn domain(&self) -> &Domain {
        &self.domain
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_domain_is_dealt_twice() {
        let domain =
            |name: &str| Arc::new(Domain { name: name.into(), replicas: Vec::new(), quarantine: None });
        let mut dealer = Dealer::new(["a", "b", "a", "c"].map(domain).into());
        let dealt: Vec<_> = [0, 1, 1, 2, 0].iter().filter_map(|&point| dealer.deal(point)).collect();
        let dealt: Vec<_> = dealt.iter().map(|hand| (&*hand.domain().name, hand.point())).collect();
        assert_eq!(dealt, [("a", 0), ("b", 1), ("c", 1)]);
    }
}
