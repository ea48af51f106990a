//! One masking of A and B: its shares, and the product from their answers.

use std::{fmt, ops::Range, sync::Arc};

use chacha20::ChaCha20Rng;
use rand::{SeedableRng, rngs::SysRng};
use zeroize::Zeroize;

use super::{Code, Partition, Weights};
use crate::math::field::{Mat, Modulus, Shape, View, combine, fill_uniform};

/// Words that are combined at a time where rows are short: enough to spread the cost of a call, and
/// few enough that a strip of every term stays in cache.
const STRIP: usize = 1024;

/// One of the two matrices of a share.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Side {
    /// f at the worker's point, which hides A.
    Left,
    /// g at the worker's point, which hides B.
    Right,
}

/// A and B under one set of masks. No worker may receive two of its points.
pub(crate) struct Masking {
    pub(super) code: Arc<Code>,
    pub(super) a: Mat,
    pub(super) b: Mat,
    share: Shape,
    /// The T masks of each side, one after another. Each is as large as a share, padding included.
    masks: [Vec<u32>; 2],
}

/// A generator that nobody else can predict.
pub(super) fn secret_rng() -> ChaCha20Rng {
    ChaCha20Rng::try_from_rng(&mut SysRng).expect("the operating system gives random bytes")
}

impl Masking {
    /// Draws fresh masks for the product of `a` and `b`, whose entries are residues of the code's
    /// prime.
    pub(crate) fn new(code: Arc<Code>, a: Mat, b: Mat) -> Self {
        let (p, mut rng) = (code.prime(), secret_rng());
        Self::with_masks(code, a, b, |masks| fill_uniform(p, &mut rng, masks))
    }

    pub(super) fn with_masks(code: Arc<Code>, a: Mat, b: Mat, mut draw: impl FnMut(&mut [u32])) -> Self {
        let (left, right, table) = (a.view(), b.view(), code.table());
        assert_eq!(left.cols(), right.rows());
        let share =
            table.partition.share_shape(Shape { rows: left.rows(), inner: left.cols(), cols: right.cols() });
        let masks = [share.rows, share.cols].map(|outer| {
            let mut masks = vec![0; table.r.len() * outer * share.inner];
            draw(&mut masks);
            masks
        });
        Self { code, a, b, share, masks }
    }

    /// The memory that the masks of one masking take.
    pub(crate) fn mask_bytes(share: Shape, t: usize) -> usize {
        let words = share.rows.saturating_add(share.cols).saturating_mul(share.inner);
        words.saturating_mul(t).saturating_mul(size_of::<u32>())
    }

    /// The most blocks and masks that go into one side of a share.
    pub(crate) fn terms(&self) -> usize {
        let table = self.code.table();
        table.a.len().max(table.b.len()) + table.r.len()
    }

    /// The sizes of each worker's product.
    pub(crate) fn share_shape(&self) -> Shape {
        self.share
    }

    /// The rows and columns of one side of a share.
    pub(super) fn size(&self, side: Side) -> (usize, usize) {
        match side {
            Side::Left => (self.share.rows, self.share.inner),
            Side::Right => (self.share.inner, self.share.cols),
        }
    }

    /// Fills `out` with these rows of one side of the share for `point`, row-major.
    pub(crate) fn write(&self, point: usize, side: Side, rows: Range<usize>, out: &mut [u32]) {
        let (height, width) = self.size(side);
        assert!(rows.end <= height && out.len() == rows.len() * width);
        if out.is_empty() {
            return;
        }
        let (p, weights) = (self.code.prime(), self.code.generator(side, point));
        let blocks = self.blocks(side, &rows);
        let masks =
            self.masks[side as usize].chunks_exact(height * width).map(|mask| &mask[rows.start * width..]);
        let strip_rows = (STRIP / width).clamp(1, rows.len());
        let strip = strip_rows * width;

        if strip_rows <= 4 {
            let mut sources = Vec::with_capacity(weights.len());
            for (row, out) in out.chunks_exact_mut(width).enumerate() {
                sources.clear();
                sources
                    .extend(blocks.iter().map(|block| if row < block.rows() { block.row(row) } else { &[] }));
                sources.extend(masks.clone().map(|mask| &mask[row * width..][..width]));
                combine(p, weights, &sources, out);
            }
            return;
        }
        let mut gathered = vec![0; blocks.len() * strip];
        for (first, out) in (0..).step_by(strip_rows).zip(out.chunks_mut(strip)) {
            let strips = blocks.iter().zip(gathered.chunks_exact_mut(strip));
            let sources: Vec<_> = strips
                .map(|(block, buffer)| {
                    gather(block.window(first..first + strip_rows, 0..width), width, buffer)
                })
                .chain(masks.clone().map(|mask| &mask[first * width..][..out.len()]))
                .collect();
            combine(p, weights, &sources, out);
        }
    }

    /// These rows of each block of one side, in the table's order, without their padding.
    fn blocks(&self, side: Side, rows: &Range<usize>) -> Vec<View<'_>> {
        let Partition { k, m, l } = self.code.table().partition;
        let (height, width) = self.size(side);
        let block = |matrix, down: usize, across: usize| {
            let rows = down * height + rows.start..down * height + rows.end;
            Mat::view(matrix).window(rows, across * width..(across + 1) * width)
        };
        match side {
            Side::Left => (0..k * m).map(|i| block(&self.a, i / m, i % m)).collect(),
            Side::Right => (0..l * m).map(|i| block(&self.b, i % m, i / m)).collect(),
        }
    }

    /// A·B, row-major and without padding. `answers` is indexed by point, and has an answer of the
    /// right length for each of [`Weights::points`].
    pub(crate) fn decode(&self, weights: &Weights, answers: &[Option<Vec<u32>>]) -> Vec<u32> {
        let (p, l) = (self.code.prime(), self.code.table().partition.l);
        let (rows, cols) = (self.a.view().rows(), self.b.view().cols());
        let (height, width) = (self.share.rows, self.share.cols);
        let mut product = vec![0; rows * cols];
        if product.is_empty() {
            return product;
        }
        let answer =
            |&point: &usize| answers[point].as_deref().filter(|answer| answer.len() == height * width);
        let answers: Option<Vec<_>> = weights.points().iter().map(answer).collect();
        let answers = answers.expect("the decoder was told only of whole answers");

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
        product
    }
}

/// The rows of `block` one after another, each padded with zeros to `width`.
fn gather<'a>(block: View<'a>, width: usize, buffer: &'a mut [u32]) -> &'a [u32] {
    if let Some(entries) = block.contiguous().filter(|_| block.cols() == width) {
        return entries;
    }
    let buffer = &mut buffer[..block.rows() * width];
    // A block has the same columns in every strip, so the padding is still the buffer's first zeros.
    for (row, padded) in buffer.chunks_exact_mut(width).enumerate() {
        padded[..block.cols()].copy_from_slice(block.row(row));
    }
    buffer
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

impl Drop for Masking {
    fn drop(&mut self) {
        self.masks.iter_mut().for_each(|masks| masks.as_mut_slice().zeroize());
    }
}

/// Shows the sizes and never the entries or the masks.
impl fmt::Debug for Masking {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Masking({:?} · {:?} under {:?})", self.a, self.b, self.code)
    }
}
