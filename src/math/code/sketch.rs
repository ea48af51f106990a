//! Verifying without A: what stays with the coordinator of an operand that the workers keep.
//!
//! Secret vectors V, as long as a share is high, are applied to each of A's K bands of rows and to
//! each mask. The result is itself a small masked operand, whose value at a point is V times the
//! share there. So one test serves for a product, band by band, and for a single answer.

use std::sync::Arc;

use super::{
    Code, Masked, Side,
    masked::secret_rng,
    verify::{SECURITY_BITS, vectors_needed},
};
use crate::math::field::{Mat, Modulus, View, fill_uniform, multiply};

/// V is used again and again, and each lie that is caught tells its sender a little about it. The
/// chance of a miss stays within [`SECURITY_BITS`] over 2 to this power attempts.
const ATTEMPT_BITS: u32 = 20;

/// It is as secret as A, so it has no `Debug`.
pub(crate) struct Sketch {
    /// A's rows.
    pub(super) rows: usize,
    /// V, with a vector in each row.
    vectors: Mat,
    pub(super) projected: Masked,
}

impl Sketch {
    /// The vectors in a sketch. Each adds a word for every row of a share.
    pub(crate) fn vectors(p: Modulus) -> usize {
        vectors_needed(p, SECURITY_BITS + ATTEMPT_BITS)
    }

    /// The words of a new sketch: V, the projected bands, and the projected masks.
    pub(crate) fn draw(a: &Masked) -> Vec<u32> {
        let (p, (height, width)) = (a.code.prime(), a.share_size());
        let mut words = vec![0; Self::vectors(p) * height];
        fill_uniform(p, &mut secret_rng(), &mut words);
        let vectors = View::new(&words, Self::vectors(p), height);
        let mut projected = project_bands(&a.code, vectors, a.matrix.view());
        for mask in a.masks.chunks_exact(height * width) {
            projected.extend(multiply(p, vectors, View::new(mask, height, width)));
        }
        words.extend(projected);
        words
    }

    /// The length of what [`Self::draw`] gives for an A of this size.
    pub(crate) fn words(code: &Code, rows: usize, inner: usize) -> usize {
        Self::part_lengths(code, rows, inner).iter().sum()
    }

    fn part_lengths(code: &Code, rows: usize, inner: usize) -> [usize; 3] {
        let partition = code.table().partition;
        let masks = code.masks(Side::Left) * inner.div_ceil(partition.m);
        [rows.div_ceil(partition.k), partition.k * inner, masks]
            .map(|each| each * Self::vectors(code.prime()))
    }

    /// Takes what [`Self::draw`] gave for an A of this size.
    pub(crate) fn from_words(code: Arc<Code>, rows: usize, inner: usize, words: &[u32]) -> Self {
        let [for_vectors, for_bands, _] = Self::part_lengths(&code, rows, inner);
        let (vectors, rest) = words.split_at(for_vectors);
        let (bands, masks) = rest.split_at(for_bands);
        let count = Self::vectors(code.prime());
        let bands = Mat::new(bands.to_vec(), for_bands / inner, inner);
        Self {
            rows,
            vectors: Mat::new(vectors.to_vec(), count, for_vectors / count),
            projected: Masked::with_masks(code, Side::Left, bands, |own| own.copy_from_slice(masks)),
        }
    }

    /// Whether `product` is A·B.
    pub(super) fn accepts_product(&self, product: View<'_>, b: View<'_>) -> bool {
        let code = &self.projected.code;
        project_bands(code, self.vectors.view(), product)
            == multiply(code.prime(), self.projected.matrix.view(), b)
    }

    /// Whether `answer` is the kept share for `point` times that of `right`.
    pub(super) fn accepts_answer(&self, point: usize, answer: View<'_>, right: &Masked) -> bool {
        let (height, width) = right.share_size();
        let mut sent = vec![0; height * width];
        right.write(point, 0..height, &mut sent);
        multiply(right.code.prime(), self.vectors.view(), answer)
            == self.projected.share_times(point, View::new(&sent, height, width))
    }
}

/// V times each of the K bands of `matrix`, one below another. Rows past its end count as zeros.
fn project_bands(code: &Code, vectors: View<'_>, matrix: View<'_>) -> Vec<u32> {
    let height = vectors.cols();
    let project = |band: usize| {
        let band = matrix.window(band * height..(band + 1) * height, 0..matrix.cols());
        multiply(code.prime(), vectors.window(0..vectors.rows(), 0..band.rows()), band)
    };
    (0..code.table().partition.k).flat_map(project).collect()
}
