//! The largest entries in each column of a product.

use std::cmp::Ordering;

use super::entry::{Entry, with_entries};
use crate::math::{
    field::vectorise,
    matrix::{Entries, Matrix},
};

/// About this many entries are compared with their columns' thresholds at once.
const BLOCK: usize = 128;

/// For each column of a product, its largest entries in order.
pub(crate) struct Top {
    /// Their rows.
    pub indices: Vec<Vec<usize>>,
    /// One row for each column of the product.
    pub values: Matrix,
}

/// The `k` largest entries of each column, but at least one and at most all, in the rows that are `allowed`. The
/// largest comes first, and the lower row on a tie. `None` if no row is allowed.
pub(crate) fn top(product: &Matrix, k: usize, allowed: Option<&[bool]>) -> Option<Top> {
    let first = (0..product.rows()).filter(|&row| allowed.is_none_or(|allowed| allowed[row]));
    let first = Vec::from_iter(first.take(k.max(1)));
    let (k, next_row) = (first.len(), first.last()? + 1);
    let mut leaders = Leaders { product, k, allowed, rows: vec![first; product.cols()] };
    with_entries!(product, |entries| scan(entries, next_row, &mut leaders));
    let indices = leaders.into_sorted();

    let size = product.dtype().size();
    let mut values = Entries::zeros(product.dtype(), k * product.cols());
    let places = indices
        .iter()
        .enumerate()
        .flat_map(|(col, rows)| rows.iter().map(move |row| row * product.cols() + col));
    for (value, place) in values.bytes_mut().chunks_exact_mut(size).zip(places) {
        value.copy_from_slice(&product.entries().bytes()[place * size..][..size]);
    }
    Some(Top { values: Matrix::from_entries(product.cols(), k, values), indices })
}

/// Offers the leaders each later entry that exceeds its column's threshold: an entry that k others match or
/// beat. Few do, so most blocks cost one vectorised comparison.
fn scan<T: Entry>(entries: &[T], from_row: usize, leaders: &mut Leaders<'_>) {
    let cols = leaders.product.cols();
    let block_rows = BLOCK.div_ceil(cols);
    let least: Vec<_> = (0..cols).map(|col| entries[leaders.prune(col) * cols + col]).collect();
    let mut thresholds = least.repeat(block_rows);
    let blocks = entries[from_row * cols..].chunks(thresholds.len());
    for (first_row, block) in (from_row..).step_by(block_rows).zip(blocks) {
        let is_promising = vectorise(
            #[inline(always)]
            || block.iter().zip(&thresholds).fold(false, |any, (x, &threshold)| any | x.exceeds(threshold)),
        );
        if !is_promising {
            continue;
        }
        for (at, x) in block.iter().enumerate() {
            if x.exceeds(thresholds[at])
                && let Some(row) = leaders.add(first_row + at / cols, at % cols)
            {
                let threshold = entries[row * cols + at % cols];
                thresholds[at % cols..].iter_mut().step_by(cols).for_each(|old| *old = threshold);
            }
        }
    }
}

/// For each column, fewer than 2k rows among which its best k so far are.
struct Leaders<'a> {
    product: &'a Matrix,
    k: usize,
    allowed: Option<&'a [bool]>,
    rows: Vec<Vec<usize>>,
}

impl Leaders<'_> {
    /// Gives the row of the column's new threshold, if it has one.
    fn add(&mut self, row: usize, col: usize) -> Option<usize> {
        self.allowed.is_none_or(|allowed| allowed[row]).then(|| self.rows[col].push(row))?;
        (self.rows[col].len() == 2 * self.k).then(|| self.prune(col))
    }

    /// Keeps the best k, and gives the row of the last.
    fn prune(&mut self, col: usize) -> usize {
        let rows = &mut self.rows[col];
        rows.select_nth_unstable_by(self.k - 1, |&a, &b| rank(self.product, col, a, b));
        rows.truncate(self.k);
        rows[self.k - 1]
    }

    fn into_sorted(mut self) -> Vec<Vec<usize>> {
        for (col, rows) in self.rows.iter_mut().enumerate() {
            rows.sort_unstable_by(|&a, &b| rank(self.product, col, a, b));
            rows.truncate(self.k);
        }
        self.rows
    }
}

/// The order of two rows in a column's list.
#[inline(never)]
fn rank(product: &Matrix, col: usize, a: usize, b: usize) -> Ordering {
    let [at_a, at_b] = [a, b].map(|row| row * product.cols() + col);
    with_entries!(product, |entries| descending(entries[at_a], entries[at_b])).then(a.cmp(&b))
}

fn descending<T: Entry>(a: T, b: T) -> Ordering {
    b.exceeds(a).cmp(&a.exceeds(b))
}
