//! Verifying without A: what stays with the coordinator of an operand that the workers keep.
//!
//! Secret vectors V, as long as a share is high, are applied to each of A's K bands of rows and to
//! each mask. The result is itself a small masked operand, whose value at a point is V times the
//! share there. So one test serves for a product, band by band, and for a single answer.
//!
//! The sketches of several segments add up to one of their stack. For the transpose, Aᵀ is the operand, and
//! its segments lie side by side: they must then have the same V.

use std::sync::Arc;

use super::{
    Code, Masked, Side,
    masked::secret_rng,
    stack::Stack,
    verify::{SECURITY_BITS, vectors_needed},
};
use crate::math::field::{Mat, Modulus, View, add_scaled, fill_uniform, multiply};

/// V is used again and again, and each lie that is caught tells its sender a little about it. The
/// chance of a miss stays within [`SECURITY_BITS`] over 2 to this power attempts.
const ATTEMPT_BITS: u32 = 20;

/// It is as secret as A, so it has no `Debug`.
pub(crate) struct Sketch {
    pub(super) stack: Stack,
    /// V, with a vector in each row: one for each segment, or for a transpose one in all.
    vectors: Vec<Mat>,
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
        let mut words = draw_vectors(p, height);
        let vectors = View::new(&words, Self::vectors(p), height);
        let mut projected = project_bands(&a.code, vectors, a.matrix.view());
        for mask in a.masks.chunks_exact(height * width) {
            projected.extend(multiply(p, vectors, View::new(mask, height, width)));
        }
        words.extend(projected);
        words
    }

    /// The same for Aᵀ. It has the V of a `sibling`, which is that of another segment's transpose, or else a new one.
    pub(crate) fn draw_transposed(a: &Masked, sibling: Option<&Self>) -> Vec<u32> {
        let (p, (height, width)) = (a.code.prime(), a.share_size());
        let own_vectors =
            |sibling: &Self| sibling.vectors[0].view().contiguous().expect("whole rows").to_vec();
        let mut words = sibling.map_or_else(|| draw_vectors(p, width), own_vectors);
        let count = Self::vectors(p);
        let columns = View::new(&words, count, width).transposed();
        let mut project = |block: View<'_>, padded_rows: usize| {
            let mut product = multiply(p, block, View::new(&columns, width, count));
            product.resize(padded_rows * count, 0);
            words.extend(View::new(&product, padded_rows, count).transposed());
        };
        project(a.matrix.view(), a.code.partition().k * height);
        a.masks.chunks_exact(height * width).for_each(|mask| project(View::new(mask, height, width), height));
        words
    }

    /// The length of what [`Self::draw_transposed`] gives for an A of this size. `code` is the transpose's.
    pub(crate) fn transposed_words(code: &Code, rows: usize, cols: usize) -> usize {
        Self::words(code, cols, rows.next_multiple_of(code.partition().m))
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
        let (height, width) = (for_vectors / count, inner.div_ceil(code.partition().m));
        Self {
            stack: Stack::new([(rows, height)].into_iter(), width, false),
            vectors: vec![Mat::new(vectors.to_vec(), count, height)],
            projected: Masked::with_masks(code, Side::Left, bands, |own| own.copy_from_slice(masks)),
        }
    }

    /// Takes what [`Self::draw_transposed`] gave for an A of this size. `code` is the transpose's.
    pub(crate) fn from_transposed_words(code: Arc<Code>, rows: usize, cols: usize, words: &[u32]) -> Self {
        let blocks = code.partition().m;
        let stack = Stack::new([(rows, rows.div_ceil(blocks))].into_iter(), cols, true);
        Self { stack, ..Self::from_words(code, cols, rows.next_multiple_of(blocks), words) }
    }

    /// The sketch of these segments' stack. `None` if they are transposed and do not have the same V.
    pub(crate) fn join(parts: &[&Self]) -> Option<Self> {
        let (first, stack) = (parts[0], Stack::join(parts.iter().map(|part| &part.stack)));
        let (code, bands) = (first.projected.code.clone(), first.projected.matrix.view());
        let entries = |matrix: &'_ Mat| matrix.view().contiguous().expect("whole rows").to_vec();
        let (mut matrix, mut masks) = (entries(&first.projected.matrix), first.projected.masks.clone());
        let mut vectors = first.vectors.clone();
        if stack.is_transposed {
            let own = entries(&first.vectors[0]);
            parts.iter().all(|part| part.vectors[0].view().contiguous() == Some(&own)).then_some(())?;
            let side_by_side = |words: fn(&Masked) -> &[u32]| {
                let run = |index: usize| {
                    parts.iter().flat_map(move |part| {
                        &words(&part.projected)[index * part.stack.height()..][..part.stack.height()]
                    })
                };
                Vec::from_iter(
                    (0..words(&first.projected).len() / first.stack.height()).flat_map(run).copied(),
                )
            };
            matrix = side_by_side(|own| own.matrix.view().contiguous().expect("whole rows"));
            masks = side_by_side(|own| &own.masks);
        } else {
            for Self { projected, vectors: own, .. } in &parts[1..] {
                add_scaled(code.prime(), 1, projected.matrix.view().contiguous()?, &mut matrix);
                add_scaled(code.prime(), 1, &projected.masks, &mut masks);
                vectors.extend_from_slice(own);
            }
        }
        let cols = matrix.len() / bands.rows();
        let matrix = Mat::new(matrix, bands.rows(), cols);
        let projected = Masked::with_masks(code, Side::Left, matrix, |own| own.copy_from_slice(&masks));
        Some(Self { stack, vectors, projected })
    }

    /// The rows of the product, and of each answer.
    pub(super) fn product_rows(&self) -> (usize, usize) {
        let Stack { width, is_transposed, .. } = self.stack;
        if is_transposed { (width, width) } else { (self.stack.rows(), self.stack.height()) }
    }

    /// Whether `product` is A·B.
    pub(super) fn accepts_product(&self, product: View<'_>, b: View<'_>) -> bool {
        let code = &self.projected.code;
        let project = |segment: usize, vectors: View<'_>| {
            let rows = if self.stack.is_transposed {
                0..product.rows()
            } else {
                self.stack.segments[segment].rows.clone()
            };
            project_bands(code, vectors, product.window(rows, 0..product.cols()))
        };
        self.sum(project) == multiply(code.prime(), self.projected.matrix.view(), b)
    }

    /// Whether `answer` is the held stack for `point` times that share of `right`.
    pub(super) fn accepts_answer(&self, point: usize, answer: View<'_>, right: &Masked) -> bool {
        let (height, width) = right.share_size();
        let mut sent = vec![0; height * width];
        right.write(point, 0..height, &mut sent);
        let project = |segment: usize, vectors: View<'_>| {
            let top = self.stack.segments[segment].share_rows.start;
            multiply(right.code.prime(), vectors, answer.window(top..top + vectors.cols(), 0..width))
        };
        self.sum(project) == self.projected.share_times(point, View::new(&sent, height, width))
    }

    /// Adds up what `project` gives for each V and its place.
    fn sum(&self, project: impl Fn(usize, View<'_>) -> Vec<u32>) -> Vec<u32> {
        let mut sum = project(0, self.vectors[0].view());
        for (segment, vectors) in self.vectors.iter().enumerate().skip(1) {
            add_scaled(self.projected.code.prime(), 1, &project(segment, vectors.view()), &mut sum);
        }
        sum
    }
}

fn draw_vectors(p: Modulus, length: usize) -> Vec<u32> {
    let mut words = vec![0; Sketch::vectors(p) * length];
    fill_uniform(p, &mut secret_rng(), &mut words);
    words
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
