//! Matrices of residues, and windows on them.

use std::{fmt, ops::Range, sync::Arc};

/// The sizes of a product: `rows × inner` times `inner × cols`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Shape {
    pub rows: usize,
    pub inner: usize,
    pub cols: usize,
}

/// These saturate, so that a hostile size fails any limit.
impl Shape {
    /// Bytes in the two operands, as residues.
    pub(crate) fn operand_bytes(self) -> u64 {
        (self.rows as u64 + self.cols as u64).saturating_mul(self.inner as u64).saturating_mul(4)
    }

    /// Bytes in the product, as residues.
    pub(crate) fn product_bytes(self) -> u64 {
        (self.rows as u64).saturating_mul(self.cols as u64).saturating_mul(4)
    }
}

/// A borrowed row-major window of residues.
#[derive(Clone, Copy)]
pub(crate) struct View<'a> {
    data: &'a [u32],
    rows: usize,
    cols: usize,
    stride: usize,
}

impl<'a> View<'a> {
    pub(crate) fn new(data: &'a [u32], rows: usize, cols: usize) -> Self {
        assert_eq!(data.len(), rows * cols);
        Self { data, rows, cols, stride: cols }
    }

    pub(crate) fn rows(&self) -> usize {
        self.rows
    }

    pub(crate) fn cols(&self) -> usize {
        self.cols
    }

    #[inline]
    pub(crate) fn row(&self, row: usize) -> &'a [u32] {
        debug_assert!(row < self.rows);
        &self.data[row * self.stride..][..self.cols]
    }

    /// All the entries as one slice, if no gap lies between the rows.
    pub(crate) fn contiguous(&self) -> Option<&'a [u32]> {
        (self.stride == self.cols).then(|| &self.data[..self.rows * self.cols])
    }

    /// The entries of its transpose, row-major.
    pub(crate) fn transposed(&self) -> Vec<u32> {
        let mut words = vec![0; self.rows * self.cols];
        for row in 0..self.rows {
            words[row..].iter_mut().step_by(self.rows).zip(self.row(row)).for_each(|(out, &x)| *out = x);
        }
        words
    }

    /// The part of this view within the ranges, which are clipped to it.
    pub(crate) fn window(&self, rows: Range<usize>, cols: Range<usize>) -> Self {
        let (rows, cols) = (clip(rows, self.rows), clip(cols, self.cols));
        if rows.is_empty() || cols.is_empty() {
            return Self { data: &[], rows: rows.len(), cols: cols.len(), stride: 0 };
        }
        let data = &self.data[rows.start * self.stride + cols.start..];
        Self { data, rows: rows.len(), cols: cols.len(), stride: self.stride }
    }
}

fn clip(range: Range<usize>, len: usize) -> Range<usize> {
    range.start.min(len)..range.end.min(len)
}

/// A window on shared residues. Cloning it, or narrowing it, copies no entries.
#[derive(Clone)]
pub(crate) struct Mat {
    data: Arc<Vec<u32>>,
    stride: usize,
    rows: Range<usize>,
    cols: Range<usize>,
}

impl Mat {
    pub(crate) fn new(data: Vec<u32>, rows: usize, cols: usize) -> Self {
        assert_eq!(data.len(), rows * cols);
        Self { data: Arc::new(data), stride: cols, rows: 0..rows, cols: 0..cols }
    }

    pub(crate) fn view(&self) -> View<'_> {
        View { data: &self.data, rows: self.rows.end, cols: self.stride, stride: self.stride }
            .window(self.rows.clone(), self.cols.clone())
    }

    /// The part of this matrix within the ranges, which are clipped to it.
    pub(crate) fn window(&self, rows: Range<usize>, cols: Range<usize>) -> Self {
        let within = |outer: &Range<usize>, inner| {
            let inner = clip(inner, outer.len());
            outer.start + inner.start..outer.start + inner.end
        };
        Self { rows: within(&self.rows, rows), cols: within(&self.cols, cols), ..self.clone() }
    }
}

/// Shows the size and never the entries.
impl fmt::Debug for Mat {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Mat({} × {})", self.rows.len(), self.cols.len())
    }
}
