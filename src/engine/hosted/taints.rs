//! Domains that have had a share which was not their own, because a worker brought it along.
//!
//! What one replica has seen, its whole domain has, even once that replica is wiped or gone. Such a
//! domain gets nothing more of the placement.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use super::{Holdings, Placement};

/// The database keeps it as JSON, so a field may be added, with a default, but never changed.
#[derive(PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Taint {
    pub placement: u64,
    pub domain: String,
}

#[derive(Default, Serialize)]
pub(crate) struct Taints(BTreeSet<Taint>);

impl Taints {
    pub(crate) fn insert(&mut self, taint: Taint) {
        self.0.insert(taint);
    }

    pub(crate) fn extend(&mut self, taints: impl IntoIterator<Item = Taint>) {
        self.0.extend(taints);
    }

    /// Notes the domains that list another's share just now.
    pub(crate) fn note<R: Clone>(&mut self, holdings: &Holdings<'_, R>, placement: &Placement) {
        let taint = |domain: &str| Taint { placement: placement.id, domain: domain.into() };
        self.extend(holdings.with_anothers_share(placement).into_iter().map(taint));
    }

    /// Nothing more is sent of a placement that has been replaced.
    pub(crate) fn keep_only(&mut self, placement: &Placement) {
        self.0.retain(|taint| taint.placement == placement.id);
    }

    /// The ids of the placements that this domain is barred from.
    pub(crate) fn of(&self, domain: &str) -> Vec<u64> {
        self.0.iter().filter(|taint| taint.domain == domain).map(|taint| taint.placement).collect()
    }
}
