//! The two masked operands of one product, and that product from the answers to their shares.

use std::sync::Arc;

use super::{
    Code, Masked, Partition, ReusedLeft, Sketch, Weights, masked::STRIP, running::RunningProduct,
    stack::Layer,
};
use crate::math::field::{Mat, Modulus, Shape, combine};

/// One of the two matrices of a share.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Side {
    /// f at the worker's point, which hides A.
    Left,
    /// g at the worker's point, which hides B.
    Right,
}

pub(super) enum Left {
    /// It travels with each share.
    Sent(Arc<Masked>),
    /// The workers hold it already.
    Hosted(Arc<Sketch>),
}

/// A and B, each under its masks. No domain may receive two of its points.
pub(crate) struct Masking {
    pub(super) left: Left,
    pub(super) right: Arc<Masked>,
    pub(super) shape: Shape,
    /// Where other maskings have the same left side.
    pub(super) reused: Option<Arc<ReusedLeft>>,
    /// Where it decodes on arrival.
    pub(super) running: Option<Arc<RunningProduct>>,
}

impl Masking {
    /// Draws fresh masks for `a` and `b`, whose entries are residues of the code's prime.
    pub(crate) fn fresh(code: &Arc<Code>, a: Mat, b: Mat) -> Self {
        Self::new(Left::Sent(Arc::new(Masked::fresh(code.clone(), Side::Left, a))), b)
    }

    /// Draws fresh masks for `b`, and for `a` only if `left` has none yet.
    pub(crate) fn reusing(code: &Arc<Code>, left: Arc<ReusedLeft>, a: impl FnOnce() -> Mat, b: Mat) -> Self {
        let masking = Self::new(Left::Sent(left.masked(code, a)), b);
        Self { reused: Some(left), ..masking }
    }

    /// Draws fresh masks for `b`, to meet an A that the workers hold.
    pub(crate) fn with_hosted(a: Arc<Sketch>, b: Mat) -> Self {
        let blocks = a.projected.code.partition().m;
        let b = if a.stack.is_transposed && blocks > 1 { a.stack.interleave(b.view(), blocks) } else { b };
        Self::new(Left::Hosted(a), b)
    }

    fn new(left: Left, b: Mat) -> Self {
        let (masked, rows) = match &left {
            Left::Sent(a) => (&**a, a.matrix.view().rows()),
            Left::Hosted(a) => (&a.projected, a.product_rows().0),
        };
        let shape = Shape { rows, inner: masked.matrix.view().cols(), cols: b.view().cols() };
        assert_eq!(shape.inner, b.view().rows());
        let right = Arc::new(Masked::fresh(masked.code.clone(), Side::Right, b));
        Self { left, right, shape, reused: None, running: None }
    }

    /// Has its requests [decode on arrival](super::ShareRequest::decodes_on_arrival), if A travels and
    /// the code needs every answer.
    pub(crate) fn decode_on_arrival(&mut self) {
        if let Left::Sent(_) = self.left {
            self.running = RunningProduct::new(self.code(), self.shape).map(Arc::new);
        }
    }

    pub(crate) fn decodes_on_arrival(&self) -> bool {
        self.running.is_some()
    }

    /// The memory that the masks of one masking take, at most.
    pub(crate) fn mask_bytes(share: Shape, t: usize) -> u64 {
        share.operand_bytes().saturating_mul(t as u64)
    }

    pub(crate) fn code(&self) -> &Arc<Code> {
        &self.right.code
    }

    /// The sizes of each worker's product.
    pub(crate) fn share_shape(&self) -> Shape {
        let shape = self.code().table().partition.share_shape(self.shape);
        match &self.left {
            Left::Sent(_) => shape,
            Left::Hosted(a) => Shape { rows: a.product_rows().1, ..shape },
        }
    }

    /// The bytes that travel to one worker and back.
    pub(crate) fn bytes_exchanged(&self) -> u64 {
        let share = self.share_shape();
        let travelling = if let Left::Hosted(_) = self.left { Shape { rows: 0, ..share } } else { share };
        travelling.operand_bytes() + share.product_bytes()
    }

    /// About how many word operations decoding and verifying take.
    pub(crate) fn decoding_cost(&self) -> usize {
        let Shape { rows, inner, cols } = self.shape;
        let left = if let Left::Hosted(_) = self.left { 0 } else { rows * inner };
        4 * (left + inner * cols) + rows * cols * self.code().workers() / 2
    }

    /// A·B, row-major and without padding. `answers` is indexed by point, and has an answer of the
    /// right length for each of [`Weights::points`].
    pub(super) fn decode(&self, weights: &Weights, answers: &[Option<&[u32]>]) -> Vec<u32> {
        let Shape { rows, cols, .. } = self.shape;
        let Shape { rows: height, cols: width, .. } = self.share_shape();
        let mut product = vec![0; rows * cols];
        if product.is_empty() {
            return product;
        }
        let answer = |&point: &usize| answers[point].filter(|answer| answer.len() == height * width);
        let answers: Option<Vec<_>> = weights.points().iter().map(answer).collect();
        let answers = answers.expect("the decoder was told only of whole answers");
        match &self.left {
            // Each segment was cut into K blocks by itself.
            Left::Hosted(a) if self.code().partition().k > 1 => {
                for Layer { rows, share_rows } in a.stack.segments.iter() {
                    let own = answers
                        .iter()
                        .map(|answer| &answer[share_rows.start * width..share_rows.end * width]);
                    self.decode_into(
                        weights,
                        &Vec::from_iter(own),
                        &mut product[rows.start * cols..rows.end * cols],
                    );
                }
            }
            _ => self.decode_into(weights, &answers, &mut product),
        }
        product
    }

    /// Fills whole rows of the product from the same rows of each answer that has a weight.
    fn decode_into(&self, weights: &Weights, answers: &[&[u32]], product: &mut [u32]) {
        let (p, Partition { k, l, .. }) = (self.code().prime(), self.code().partition());
        let (rows, cols) = (product.len() / self.shape.cols, self.shape.cols);
        let (height, width) = (rows.div_ceil(k), cols.div_ceil(l));
        let strip_rows = (STRIP / width).clamp(1, height);
        let (mut transformed, mut narrow) = (Vec::new(), Vec::new());
        for first in (0..height).step_by(strip_rows) {
            let words = first * width..(first + strip_rows).min(height) * width;
            let strips = answers.iter().map(|answer| &answer[words.clone()]).collect();
            let sources = transform(p, &weights.transform, strips, &mut transformed);
            for (block, weights) in weights.blocks.iter().enumerate() {
                let (top, left) = (block / l * height + first, block % l * width);
                if top >= rows || left >= cols {
                    continue;
                }
                let (down, across) = ((words.len() / width).min(rows - top), width.min(cols - left));
                let out = &mut product[top * cols + left..][..(down - 1) * cols + across];
                if down == 1 || l == 1 {
                    let sources: Vec<_> = sources.iter().map(|source| &source[..out.len()]).collect();
                    combine(p, weights, &sources, out);
                } else {
                    narrow.resize(words.len(), 0);
                    combine(p, weights, &sources, &mut narrow);
                    for (out, row) in out.chunks_mut(cols).zip(narrow.chunks(width)) {
                        out[..across].copy_from_slice(&row[..across]);
                    }
                }
            }
        }
    }
}

/// The mod-M transform of each hypernode's strips, where there are hypernodes.
fn transform<'a>(
    p: Modulus,
    weights: &[u32],
    strips: Vec<&'a [u32]>,
    buffer: &'a mut Vec<u32>,
) -> Vec<&'a [u32]> {
    if weights.len() == 1 {
        return strips;
    }
    let words = strips[0].len();
    buffer.resize(strips.len() / weights.len() * words, 0);
    for (hypernode, out) in strips.chunks(weights.len()).zip(buffer.chunks_mut(words)) {
        combine(p, weights, hypernode, out);
    }
    buffer.chunks(words).collect()
}
