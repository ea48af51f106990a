//! Turns changes in the pool, and in what its workers hold, into readings of the matrices that they concern.

use std::mem;

use super::{Action, Keeper};
use crate::engine::{
    Time,
    hosted::{News, ShareName, Site, Taint},
};

impl<R: Clone + PartialEq> Keeper<R> {
    /// Has the workers listed that are due, and the matrices read whose domains went up or down.
    pub(super) fn follow_pool(&mut self, now: Time, sites: Vec<Site<R>>, is_tick: bool) {
        let mut before = mem::take(&mut self.domains);
        let mut changed = Vec::new();
        for site in sites {
            let state =
                (site.is_quarantined, site.replicas.iter().map(|holder| holder.listed_since).collect());
            changed
                .extend((before.remove(&site.domain).as_ref() != Some(&state)).then(|| site.domain.clone()));
            self.domains.insert(site.domain, state);
            for holder in site.replicas {
                let period = if self.matrices.is_empty() { holder.idle_period } else { holder.period };
                if holder.asked_at.is_none_or(|time| is_tick && now >= time + period) {
                    self.actions.push(Action::List(holder.replica));
                }
            }
        }
        for domain in changed.into_iter().chain(before.into_keys()) {
            let mut touched = Vec::new();
            for (id, watched) in &mut self.matrices {
                let version = watched.record.as_ref().and_then(|record| record.version.as_ref());
                if !watched.is_settled
                    || version.is_some_and(|version| version.placement.point_of(&domain).is_some())
                {
                    watched.upkeep.excuse(Some(&domain));
                    touched.push(id.clone());
                }
            }
            touched.iter().for_each(|id| self.read_in_turn(id, now));
        }
    }

    /// Takes what the workers' listings have brought. Call it before any use of the pool's shares: a
    /// worker that gave itself away may be gone or wiped by now.
    pub(crate) fn hear(&mut self, news: impl IntoIterator<Item = News>, now: Time) {
        for News { domain, share, is_held } in news {
            let ShareName::Hosted { segment, point, .. } = share else { continue };
            let (id, placement) =
                self.placements.get(&segment.placement).map(|(id, known)| (id.clone(), known)).unzip();
            let is_foreign = placement
                .and_then(Option::as_ref)
                .is_some_and(|known| known.point_of(&domain) != Some(point));
            let record = id.as_ref().and_then(|id| self.matrices.get(id)?.record.as_ref());
            let in_effect = record.and_then(|record| {
                record
                    .segments()
                    .iter()
                    .find(|own| own.id == segment)
                    .map(|own| record.layout.share_bytes(own.rows))
            });
            let is_new_surplus = is_held && in_effect.is_none() && self.sweep.note(segment, None, now);
            let Some(id) = id else { continue };
            if let Some(bytes) = in_effect.filter(|_| !is_held) {
                self.set_aside.add(&id, domain.clone(), bytes);
            }
            if is_held && is_foreign {
                self.upkeep(&id)
                    .taints
                    .insert(Taint { placement: segment.placement, domain: domain.to_string() });
            }
            if is_new_surplus || is_foreign || in_effect.is_some() {
                self.read_in_turn(&id, now);
            }
        }
    }
}
