//! A bounded memo, shared between threads.

use std::{convert::Infallible, hash::Hash, sync::OnceLock};

use quick_cache::{Weighter, sync};

/// Remembers values up to a total weight, and prefers those that are asked for again.
pub(super) struct Cache<K, V> {
    capacity: usize,
    values: OnceLock<sync::Cache<K, (V, usize), StoredWeight>>,
}

#[derive(Clone)]
struct StoredWeight;

impl<K, V> Weighter<K, (V, usize)> for StoredWeight {
    fn weight(&self, _: &K, &(_, weight): &(V, usize)) -> u64 {
        weight as u64
    }
}

impl<K: Clone + Eq + Hash, V: Clone> Cache<K, V> {
    pub(super) const fn new(capacity: usize) -> Self {
        Self { capacity, values: OnceLock::new() }
    }

    /// The value for `key`. Callers with the same key wait for one `compute`; others do not wait.
    pub(super) fn get(&self, key: &K, weight: usize, compute: impl FnOnce() -> V) -> V {
        // The heaviest values are the slowest to compute, so they must be admitted. An estimate of one
        // item keeps the capacity in one shard. A weight of zero would never be evicted.
        let values =
            self.values.get_or_init(|| sync::Cache::with_weighter(1, self.capacity as u64, StoredWeight));
        let weight = weight.clamp(1, self.capacity / 2);
        let Ok((value, _)) = values.get_or_insert_with(key, || Ok::<_, Infallible>((compute(), weight)));
        value
    }
}

#[cfg(test)]
mod tests {
    use std::{sync::mpsc, thread};

    use super::*;

    #[test]
    fn remembers_within_its_capacity_and_admits_any_weight() {
        let cache = Cache::new(1000);
        assert_eq!(cache.get(&0, usize::MAX, || 1), 1);
        assert_eq!(cache.get(&0, usize::MAX, || 2), 1);
        (1..100).for_each(|key| _ = cache.get(&key, 100, || 1));
        assert!((1..100).filter(|key| cache.get(key, 100, || 2) == 1).count() <= 10);
    }

    #[test]
    fn a_computation_serves_its_own_key_and_holds_up_no_other() {
        let cache = &Cache::new(10);
        let (started, has_started) = mpsc::channel();
        let (release, released) = mpsc::channel();
        thread::scope(|scope| {
            scope.spawn(move || {
                cache.get(&'a', 1, || {
                    started.send(()).unwrap();
                    released.recv().unwrap()
                })
            });
            has_started.recv().unwrap();
            let second = scope.spawn(|| cache.get(&'a', 1, || 2));
            assert_eq!(cache.get(&'b', 1, || 3), 3);
            release.send(1).unwrap();
            assert_eq!(second.join().unwrap(), 1);
        });
    }
}
