//! The matrices whose work is due, in the order in which they get a slot.

use std::collections::{BTreeMap, HashMap};

use super::Due;

/// Each lane has slots of its own, so that long writes hold up no repair and no move to a spare domain.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Lane {
    Repairs,
    Refreshes,
    Writes,
}

impl Lane {
    pub(crate) const ALL: [Self; 3] = [Self::Repairs, Self::Refreshes, Self::Writes];
    /// The matrices that one coordinator works on at once, in each lane.
    pub(crate) const SLOTS: usize = 4;

    pub(super) fn of(due: Due) -> Self {
        match due {
            Due::Repair => Self::Repairs,
            Due::Refresh => Self::Refreshes,
            Due::Change | Due::Merge => Self::Writes,
        }
    }
}

/// The most urgent comes first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Urgency {
    /// It is being queried, and cannot answer.
    Awaited,
    CannotAnswer,
    /// It can answer, and is being queried or written to.
    InUse,
    Ordinary,
}

/// Among equally urgent matrices, owners take turns, and each owner's come in the order of their arrival.
#[derive(Default)]
pub(super) struct Line {
    by_owner: BTreeMap<String, OwnersLine>,
    /// Each matrix's owner, and its key among that owner's.
    places: HashMap<String, (String, (Urgency, u64))>,
    /// Counts arrivals and turns.
    clock: u64,
}

#[derive(Default)]
struct OwnersLine {
    matrices: BTreeMap<(Urgency, u64), String>,
    last_turn: u64,
}

impl Line {
    /// A matrix that is in line already keeps its time of arrival.
    pub(super) fn join(&mut self, id: &str, owner: &str, urgency: Urgency) {
        self.clock += 1;
        let own = self.by_owner.entry(owner.into());
        let own = own.or_insert(OwnersLine { last_turn: self.clock, ..OwnersLine::default() });
        let earlier = self.places.get(id).map(|(_, key)| *key).inspect(|key| drop(own.matrices.remove(key)));
        let key = (urgency, earlier.map_or(self.clock, |(_, arrival)| arrival));
        own.matrices.insert(key, id.into());
        self.places.insert(id.into(), (owner.into(), key));
    }

    /// Tells whether the matrix was in line.
    pub(super) fn leave(&mut self, id: &str) -> bool {
        let Some((owner, key)) = self.places.remove(id) else { return false };
        let own = self.by_owner.get_mut(&owner).expect("each place has its owner");
        own.matrices.remove(&key);
        if own.matrices.is_empty() {
            self.by_owner.remove(&owner);
        }
        true
    }

    pub(super) fn take(&mut self, except_owners: &[String]) -> Option<String> {
        let allowed = self.by_owner.iter_mut().filter(|(owner, _)| !except_owners.contains(owner));
        let (_, own) = allowed.min_by_key(|(_, own)| (own.urgency(), own.last_turn))?;
        self.clock += 1;
        own.last_turn = self.clock;
        let id = own.matrices.values().next()?.clone();
        self.leave(&id);
        Some(id)
    }

    /// That of the most urgent matrix in line.
    pub(super) fn urgency(&self) -> Option<Urgency> {
        self.by_owner.values().filter_map(OwnersLine::urgency).min()
    }
}

impl OwnersLine {
    fn urgency(&self) -> Option<Urgency> {
        self.matrices.keys().next().map(|&(urgency, _)| urgency)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_queried_come_first_and_owners_then_take_turns() {
        let mut line = Line::default();
        ["a1", "a2", "a3", "a4", "b1", "b2", "c1"]
            .iter()
            .for_each(|id| line.join(id, &id[..1], Urgency::Ordinary));
        line.join("a4", "a", Urgency::Awaited);
        let order = Vec::from_iter(std::iter::from_fn(|| line.take(&["c".into()])));
        assert_eq!(order, ["a4", "b1", "a1", "b2", "a2", "a3"]);
        assert!(line.leave("c1") && line.urgency().is_none());
    }
}
