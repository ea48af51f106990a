//! A stack: the held shares of several segments, one above the other, which one masking of B meets together.

use std::{ops::Range, sync::Arc};

use crate::math::field::{Mat, View};

/// The sizes of a stack. They are public.
#[derive(Clone)]
pub(crate) struct Stack {
    pub(super) segments: Arc<[Layer]>,
    /// The columns of each share.
    pub(super) width: usize,
    /// Whether the product is stackᵀ · B, so that each segment meets rows of B of its own.
    pub(super) is_transposed: bool,
}

/// One segment's place in a stack.
#[derive(Clone)]
pub(super) struct Layer {
    /// Among the rows of A that the stack has.
    pub rows: Range<usize>,
    /// Among the stack's own rows, of which it has one for every K of A's.
    pub share_rows: Range<usize>,
}

/// Some of a stack's segments, and the replicas of a domain that hold them all. Both are named by their places.
#[derive(Clone, PartialEq)]
pub(crate) struct StackPart {
    pub segments: Vec<usize>,
    pub replicas: Vec<usize>,
}

impl Stack {
    /// For segments of these rows and share rows.
    pub(super) fn new(
        sizes: impl Iterator<Item = (usize, usize)>,
        width: usize,
        is_transposed: bool,
    ) -> Self {
        let mut ends = (0, 0);
        let layer = |(rows, share_rows)| {
            let starts = ends;
            ends = (starts.0 + rows, starts.1 + share_rows);
            Layer { rows: starts.0..ends.0, share_rows: starts.1..ends.1 }
        };
        Self { segments: sizes.map(layer).collect(), width, is_transposed }
    }

    /// These stacks, one above the other.
    pub(super) fn join<'a>(stacks: impl Iterator<Item = &'a Self> + Clone) -> Self {
        let first = stacks.clone().next().expect("a stack is not empty");
        let layers = stacks.flat_map(|stack| stack.segments.iter());
        Self::new(
            layers.map(|layer| (layer.rows.len(), layer.share_rows.len())),
            first.width,
            first.is_transposed,
        )
    }

    pub(super) fn rows(&self) -> usize {
        self.segments.last().map_or(0, |layer| layer.rows.end)
    }

    pub(super) fn height(&self) -> usize {
        self.segments.last().map_or(0, |layer| layer.share_rows.end)
    }

    /// Where these segments' shares lie in the stack.
    pub(super) fn rows_of<'a>(&'a self, part: &'a StackPart) -> impl Iterator<Item = Range<usize>> + 'a {
        part.segments.iter().map(|&segment| self.segments[segment].share_rows.clone())
    }

    /// B's rows in the order in which a transposed stack meets them: the first of the `blocks` of every segment,
    /// then the second, and so on. Each segment's rows are padded with zeros, as A's were.
    pub(super) fn interleave(&self, b: View<'_>, blocks: usize) -> Mat {
        let (height, cols) = (self.height(), b.cols());
        let mut words = vec![0; blocks * height * cols];
        for Layer { rows, share_rows } in self.segments.iter() {
            let own = b.window(rows.clone(), 0..cols).contiguous().expect("whole rows");
            for (block, entries) in own.chunks(share_rows.len() * cols).enumerate() {
                words[(block * height + share_rows.start) * cols..][..entries.len()].copy_from_slice(entries);
            }
        }
        Mat::new(words, blocks * height, cols)
    }
}
