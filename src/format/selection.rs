//! The columns that become the matrix, which are read in the file's order and then put in the user's.

use std::ops::Range;

use super::budget::Budget;
use super::error::{Result, invalid};
use crate::math::matrix::Entries;

pub(super) struct Selection {
    as_chosen: Vec<Range<usize>>,
    pub in_file_order: Vec<Range<usize>>,
}

/// A column that holds a list in each row, and so gives the matrix `len` columns.
#[derive(Clone, Copy)]
pub(super) struct ListColumn {
    pub column: usize,
    pub len: usize,
}

impl Selection {
    pub(super) fn new(as_chosen: Vec<Range<usize>>) -> Result<Self> {
        let mut in_file_order = as_chosen.clone();
        in_file_order.sort_by_key(|range| range.start);
        match in_file_order.windows(2).find(|pair| pair[1].start < pair[0].end) {
            Some(pair) => {
                Err(invalid(format!("`columns` has column {} twice; list it once", pair[1].start + 1)))
            }
            None => Ok(Self { as_chosen, in_file_order }),
        }
    }

    pub(super) fn len(&self) -> usize {
        self.as_chosen.iter().map(Range::len).sum()
    }

    pub(super) fn contains(&self, column: usize) -> bool {
        let later = self.in_file_order.partition_point(|range| range.end <= column);
        self.in_file_order.get(later).is_some_and(|range| range.contains(&column))
    }

    /// The same choice, in a file that has a column for each entry of these lists, which are in its order.
    pub(super) fn spread(&self, lists: &[ListColumn]) -> Self {
        let mut added = vec![0];
        for list in lists {
            added.push(added[added.len() - 1] + list.len - 1);
        }
        let moved = |column: usize| column + added[lists.partition_point(|list| list.column < column)];
        let spread =
            |ranges: &[Range<usize>]| ranges.iter().map(|at| moved(at.start)..moved(at.end)).collect();
        Self { as_chosen: spread(&self.as_chosen), in_file_order: spread(&self.in_file_order) }
    }

    /// Puts columns that were read in the file's order into the chosen one.
    pub(super) fn reorder(&self, entries: &mut Entries, budget: &Budget) -> Result<()> {
        if self.as_chosen == self.in_file_order {
            return Ok(());
        }
        let size = entries.dtype().size();
        let bytes_as_read = |range: &Range<usize>| {
            let before = self.in_file_order.iter().take_while(|other| other.start < range.start);
            let start: usize = before.map(Range::len).sum();
            start * size..(start + range.len()) * size
        };
        let pieces: Vec<_> = self.as_chosen.iter().map(bytes_as_read).collect();
        let mut reordered = budget.zeros(self.len() * size)?;
        for row in entries.bytes_mut().chunks_exact_mut(reordered.len()) {
            reordered.clear();
            pieces.iter().for_each(|piece| reordered.extend_from_slice(&row[piece.clone()]));
            row.copy_from_slice(&reordered);
        }
        Ok(())
    }
}
