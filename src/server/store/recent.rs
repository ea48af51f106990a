//! Matrices that were stored a moment ago, kept for their first reader.
//!
//! An upload's job, and a product's download, mostly follow at once and on the same coordinator. Reading
//! the object back would cost two more passes over it, or a request to the store.

use std::{
    collections::VecDeque,
    sync::{Arc, Mutex},
    time::{Duration, Instant},
};

use crate::math::matrix::{Matrix, MatrixSize};

const MOST_COPIES: usize = 256;
/// Those that another coordinator has read, or nobody will, must not linger.
const LONGEST_STAY: Duration = Duration::from_secs(20);

#[derive(Default)]
pub(super) struct Recent {
    most_bytes: usize,
    /// The newest comes first.
    copies: Mutex<VecDeque<Stored>>,
}

struct Stored {
    name: String,
    at: Instant,
    copy: KeptCopy,
}

pub(super) struct KeptCopy {
    pub matrix: Arc<Matrix>,
    /// The store's tag for the object as it was written, where that is to be compared.
    pub e_tag: Option<String>,
}

impl Stored {
    fn bytes(&self) -> usize {
        MatrixSize::of(&self.copy.matrix).bytes()
    }
}

impl Recent {
    pub(super) fn new(most_bytes: usize) -> Self {
        Self { most_bytes, ..Self::default() }
    }

    pub(super) fn keep(&self, name: &str, copy: KeptCopy) {
        let stored = Stored { name: name.into(), at: Instant::now(), copy };
        let Some(mut room) = self.most_bytes.checked_sub(stored.bytes()) else { return };
        let mut copies = self.copies.lock().unwrap();
        let fits = |copy: &&Stored| room.checked_sub(copy.bytes()).inspect(|&left| room = left).is_some();
        let staying = copies.iter().take(MOST_COPIES - 1).take_while(fits).count();
        copies.truncate(staying);
        copies.push_front(stored);
    }

    pub(super) fn take(&self, name: &str) -> Option<KeptCopy> {
        let mut copies = self.copies.lock().unwrap();
        let place = copies.iter().position(|copy| copy.name == name)?;
        copies.remove(place).map(|stored| stored.copy)
    }

    pub(super) fn forget_stale(&self) {
        self.copies.lock().unwrap().retain(|copy| copy.at.elapsed() < LONGEST_STAY);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::math::matrix::Entries;

    #[test]
    fn the_newest_that_fit_are_kept_for_one_reader_each() {
        let recent = Recent::new(100);
        for (name, len) in [("a", 40), ("b", 40), ("c", 40), ("too large", 101)] {
            let matrix = Arc::new(Matrix::from_entries(1, len, Entries::U8(vec![0; len])));
            recent.keep(name, KeptCopy { matrix, e_tag: None });
        }
        let found = ["a", "b", "c", "c", "too large"].map(|name| recent.take(name).is_some());
        assert_eq!(found, [false, true, true, false, false]);
    }
}
