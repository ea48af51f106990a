//! A narrow right operand, with each column made contiguous for dot products.

use super::{
    Product,
    cpu::Cpu,
    schedule::{Schedule, span},
    simd::{LINE_WORDS, words_to_line},
};
use crate::math::field::{Modulus, Shape, View};

/// Up to this many columns, dot products beat packing the left operand, whatever the inner size.
const FEW_COLS: usize = 7;

/// Up to this many they do if the other sides are long.
const MOST_COLS: usize = 32;

/// Rows and the inner size must be this many times the columns, to repay copying the columns and
/// reducing each dot product.
const LONGER_BY: usize = 4;

/// The most entries of all columns that are taken at once: they must stay in the second-level cache.
const CACHED_WORDS: usize = 1 << 15;

/// The longest stretch of a row taken at once.
const LONGEST_STRETCH: usize = 4096;

/// Whether dot products are the best method for a product.
pub(super) fn suit(Shape { rows, inner, cols }: Shape) -> bool {
    match cols {
        1..=FEW_COLS => inner > 8,
        _ => (1..=MOST_COLS).contains(&cols) && rows.min(inner) >= LONGER_BY * cols,
    }
}

/// How much of the inner size is taken at once.
pub(super) fn stretch(cols: usize) -> usize {
    (CACHED_WORDS / cols).min(LONGEST_STRETCH).next_multiple_of(LINE_WORDS)
}

/// The scratch that [`transpose`] needs. Each column starts on a cache line.
pub(super) fn scratch_words(inner: usize, cols: usize) -> usize {
    cols * inner.next_multiple_of(LINE_WORDS) + LINE_WORDS
}

/// The columns that [`transpose`] has left in `scratch`.
fn view(scratch: &[u32], inner: usize, cols: usize) -> View<'_> {
    let stride = inner.next_multiple_of(LINE_WORDS);
    View::new(&scratch[words_to_line(scratch)..][..cols * stride], cols, stride).window(0..cols, 0..inner)
}

pub(super) fn transpose<'a>(right: View<'_>, scratch: &'a mut [u32]) -> View<'a> {
    let stride = right.rows().next_multiple_of(LINE_WORDS);
    let skip = words_to_line(scratch);
    if let (1, Some(column)) = (right.cols(), right.contiguous()) {
        scratch[skip..][..column.len()].copy_from_slice(column);
        return view(scratch, right.rows(), 1);
    }
    for top in (0..right.rows()).step_by(LINE_WORDS) {
        let rows = right.window(top..top + LINE_WORDS, 0..right.cols());
        for col in 0..right.cols() {
            for (row, entry) in scratch[skip + col * stride + top..][..rows.rows()].iter_mut().enumerate() {
                *entry = rows.row(row)[col];
            }
        }
    }
    view(scratch, right.rows(), right.cols())
}

/// A right operand that is made ready once, for a left one that comes in bands of rows.
pub(crate) struct RightFactor<'a> {
    cpu: Cpu,
    p: Modulus,
    right: View<'a>,
    columns: Option<Vec<u32>>,
}

impl<'a> RightFactor<'a> {
    /// `rows` counts those of all the bands. It may keep a copy of `right`.
    pub(crate) fn new(p: Modulus, right: View<'a>, rows: usize) -> Self {
        Self::with_cpu(Cpu::chosen(), p, right, rows)
    }

    pub(super) fn with_cpu(cpu: Cpu, p: Modulus, right: View<'a>, rows: usize) -> Self {
        let columns = suit(Shape { rows, inner: right.rows(), cols: right.cols() }).then(|| {
            let mut scratch = vec![0; scratch_words(right.rows(), right.cols())];
            transpose(right, &mut scratch);
            scratch
        });
        Self { cpu, p, right, columns }
    }

    /// Writes `left · right` to `out`, which holds zeros, on the calling thread.
    pub(crate) fn multiply(&self, left: View<'_>, out: &mut [u32]) {
        let Self { cpu, p, right, .. } = *self;
        let product = Product { cpu, p, left, right };
        let Shape { rows, inner, cols } = product.shape();
        assert_eq!(out.len(), rows * cols);
        let Some(scratch) = &self.columns else {
            return product.write(Schedule::ALONE, out).expect("nobody holds the flag");
        };
        let columns = view(scratch, inner, cols);
        for position in 0..inner.div_ceil(stretch(cols)) {
            let part = span(position, stretch(cols));
            let left = left.window(0..rows, part.clone());
            cpu.kernels().add_dot_products(p, left, columns.window(0..cols, part), out);
        }
    }
}
