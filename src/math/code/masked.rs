//! One operand under its masks: a polynomial, whose value at a point is one side of a share.

use std::{fmt, ops::Range, sync::Arc};

use chacha20::ChaCha20Rng;
use rand::{RngExt, SeedableRng, rngs::SysRng};
use zeroize::{Zeroize, Zeroizing};

use super::{Code, Partition, Side};
use crate::math::field::{Mat, View, combine, fill_uniform};

/// Words that are combined at a time where rows are short: enough to spread the cost of a call, and
/// few enough that a strip of every term stays in cache.
pub(super) const STRIP: usize = 1024;

/// A generator that nobody else can predict.
pub(super) fn secret_rng() -> ChaCha20Rng {
    ChaCha20Rng::try_from_rng(&mut SysRng).expect("the operating system gives random bytes")
}

/// What the masks of a hosted operand follow from. It is as secret as the operand, and must never
/// be used for a second one.
pub(crate) struct Seed(Zeroizing<[u32; Self::WORDS]>);

impl Seed {
    pub(crate) const WORDS: usize = 8;

    pub(crate) fn random() -> Self {
        Self::from_words(secret_rng().random())
    }

    pub(crate) fn from_words(words: [u32; Self::WORDS]) -> Self {
        Self(Zeroizing::new(words))
    }

    pub(crate) fn words(&self) -> &[u32] {
        &*self.0
    }
}

/// Nothing outside this module can evaluate it: that takes an [`Assignment`](super::Assignment).
pub(crate) struct Masked {
    pub(super) code: Arc<Code>,
    pub(super) side: Side,
    pub(super) matrix: Mat,
    /// One after another, each as large as this side of a share. A public operand has none.
    pub(super) masks: Vec<u32>,
}

impl Masked {
    /// Draws fresh masks for a matrix of residues of the code's prime.
    pub(crate) fn fresh(code: Arc<Code>, side: Side, matrix: Mat) -> Self {
        let (p, mut rng) = (code.prime(), secret_rng());
        Self::with_masks(code, side, matrix, |masks| fill_uniform(p, &mut rng, masks))
    }

    /// A left operand under the masks of one of a seed's streams. Stored seeds depend on these
    /// masks, so they can never change.
    pub(crate) fn from_seed(code: Arc<Code>, matrix: Mat, seed: &Seed, stream: u64) -> Self {
        let p = code.prime();
        let mut rng = ChaCha20Rng::from_seed(bytemuck::cast(*seed.0));
        rng.set_stream(stream);
        Self::with_masks(code, Side::Left, matrix, |masks| fill_uniform(p, &mut rng, masks))
    }

    pub(super) fn with_masks(
        code: Arc<Code>,
        side: Side,
        matrix: Mat,
        draw: impl FnOnce(&mut [u32]),
    ) -> Self {
        let mut this = Self { code, side, matrix, masks: Vec::new() };
        let (height, width) = this.share_size();
        this.masks = vec![0; this.code.masks(side) * height * width];
        draw(&mut this.masks);
        this
    }

    /// The rows and columns of its side of a share, padding included.
    pub(super) fn share_size(&self) -> (usize, usize) {
        let Partition { k, m, l } = self.code.table().partition;
        let (down, across) = if self.side == Side::Left { (k, m) } else { (m, l) };
        let matrix = self.matrix.view();
        (matrix.rows().div_ceil(down), matrix.cols().div_ceil(across))
    }

    /// The blocks and masks that go into each word of a share.
    pub(super) fn terms(&self) -> usize {
        self.code.generator(self.side, 0).len()
    }

    /// Fills `out` with these rows of the value at `point`, row-major.
    pub(super) fn write(&self, point: usize, rows: Range<usize>, out: &mut [u32]) {
        let (height, width) = self.share_size();
        assert!(rows.end <= height && out.len() == rows.len() * width);
        if out.is_empty() {
            return;
        }
        let (p, weights) = (self.code.prime(), self.code.generator(self.side, point));
        let blocks = self.blocks(&rows);
        let masks = self.masks.chunks_exact(height * width).map(|mask| &mask[rows.start * width..]);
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

    /// These rows of each block, in the table's order, without their padding.
    fn blocks(&self, rows: &Range<usize>) -> Vec<View<'_>> {
        let Partition { k, m, l } = self.code.table().partition;
        let (height, width) = self.share_size();
        let block = |down: usize, across: usize| {
            let rows = down * height + rows.start..down * height + rows.end;
            self.matrix.view().window(rows, across * width..(across + 1) * width)
        };
        match self.side {
            Side::Left => (0..k * m).map(|i| block(i / m, i % m)).collect(),
            Side::Right => (0..l * m).map(|i| block(i % m, i / m)).collect(),
        }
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

impl Drop for Masked {
    fn drop(&mut self) {
        self.masks.as_mut_slice().zeroize();
    }
}

/// Shows the size and never the entries or the masks.
impl fmt::Debug for Masked {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Masked({:?} under {:?})", self.matrix, self.code)
    }
}
