//! A bounded memo, shared between threads.

use std::{
    collections::HashMap,
    hash::Hash,
    sync::{Arc, LazyLock, Mutex, OnceLock, PoisonError},
};

/// Remembers values until their weights reach a capacity, then starts afresh.
pub(super) struct Cache<K, V> {
    capacity: usize,
    state: LazyLock<Mutex<State<K, V>>>,
}

struct State<K, V> {
    slots: HashMap<K, Arc<OnceLock<V>>>,
    weight: usize,
}

impl<K: Clone + Eq + Hash, V: Clone> Cache<K, V> {
    pub(super) const fn new(capacity: usize) -> Self {
        Self { capacity, state: LazyLock::new(|| Mutex::new(State { slots: HashMap::new(), weight: 0 })) }
    }

    /// The value for `key`. Callers with the same key wait for one `compute`; others do not wait.
    pub(super) fn get(&self, key: &K, weight: usize, compute: impl FnOnce() -> V) -> V {
        self.slot(key, weight).get_or_init(compute).clone()
    }

    fn slot(&self, key: &K, weight: usize) -> Arc<OnceLock<V>> {
        let mut state = self.state.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(slot) = state.slots.get(key) {
            return Arc::clone(slot);
        }
        if state.weight + weight > self.capacity {
            state.slots.clear();
            state.weight = 0;
        }
        state.weight += weight;
        Arc::clone(state.slots.entry(key.clone()).or_default())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn remembers_until_it_is_full() {
        let cache = Cache::new(10);
        assert_eq!(cache.get(&'a', 6, || 1), 1);
        assert_eq!(cache.get(&'b', 4, || 2), 2);
        assert_eq!(cache.get(&'a', 6, || 3), 1);
        assert_eq!(cache.get(&'c', 1, || 4), 4);
        assert_eq!(cache.get(&'a', 6, || 5), 5);
    }
}
