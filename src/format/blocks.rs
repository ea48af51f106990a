//! A list of unknown length, which is never copied as it grows.
//!
//! A vector that doubles leaves its old buffers with the allocator, and can come to cost four times
//! what it holds. This costs twice, and only once it is joined.

use super::budget::Budget;
use super::error::Result;

pub(super) struct Blocks<T> {
    full: Vec<Vec<T>>,
    len_of_full: usize,
    last: Vec<T>,
}

impl<T: Copy> Blocks<T> {
    const SMALLEST: usize = 256;
    const LARGEST: usize = 32 << 10;

    pub(super) fn new() -> Self {
        Self { full: Vec::new(), len_of_full: 0, last: Vec::new() }
    }

    pub(super) fn len(&self) -> usize {
        self.len_of_full + self.last.len()
    }

    /// Adds an item, unless there are as many as a matrix may have entries.
    #[inline]
    pub(super) fn push(&mut self, item: T, budget: &Budget) -> Result<()> {
        if self.last.len() == self.last.capacity() {
            self.add_block(budget)?;
        }
        self.last.push(item);
        Ok(())
    }

    #[cold]
    fn add_block(&mut self, budget: &Budget) -> Result<()> {
        let len = self.len();
        let capacity = len.clamp(Self::SMALLEST, Self::LARGEST).min(budget.limits.max_entries - len);
        if capacity == 0 {
            return Err(budget.too_many_entries("the matrix"));
        }
        if len > 0 {
            self.full.push(std::mem::take(&mut self.last));
            self.len_of_full = len;
        }
        budget.grow(&mut self.last, capacity)
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = T> {
        self.full.iter().flatten().chain(&self.last).copied()
    }

    pub(super) fn iter_mut(&mut self) -> impl Iterator<Item = &mut T> {
        self.full.iter_mut().flatten().chain(&mut self.last)
    }

    pub(super) fn join(self, budget: &Budget) -> Result<Vec<T>> {
        let mut joined = Vec::new();
        budget.grow(&mut joined, self.len())?;
        for block in self.full.into_iter().chain([self.last]) {
            joined.extend_from_slice(&block);
        }
        Ok(joined)
    }
}
