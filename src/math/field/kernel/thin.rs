//! Products with a short side, and linear combinations of rows. The large operand is read once, in place.

use super::{
    Cancelled, Product,
    bounds::UNSIGNED_RUN,
    cpu::{Cpu, LANES, TILE_ROWS, Write, padded_column},
    elementwise::{Sign, accumulate},
    schedule::{Grid, Output, Schedule, span},
};
use crate::math::field::{Modulus, Shape, View};

/// The longest stretch of a row taken at once: long enough for the prefetcher, short enough for the cache.
const STRETCH: usize = 4096;

/// Multiply-adds in one task: about a millisecond's worth.
const TASK_WORK: usize = 1 << 22;

/// The most entries that one task produces.
const TASK_ENTRIES: usize = 1 << 15;

/// Up to this many multiply-adds, packing costs more than it saves.
const TINY_WORK: usize = 1 << 13;

/// Up to this inner size, packing's extra passes over the output cost more than the register tile saves.
const SHORT_INNER: usize = 12;

/// Up to this many columns, dot products beat packing the left operand.
const FEW_COLS: usize = 20;

/// A dot product this long repays its final reduction, and this many rows repay copying a column.
const LONG_SIDE: usize = 256;

#[derive(Clone, Copy, Debug)]
enum Method {
    /// Each entry is a dot product with a column that has been made contiguous.
    Dots,
    /// Each row is a combination of the rows of the right operand.
    Rows,
}

/// How a thin product is cut into tasks.
#[derive(Clone, Copy, Debug)]
pub(super) struct Thin {
    method: Method,
    piece: Shape,
    grid: Grid,
}

impl Thin {
    /// `None` if the shape, which is not empty, is worth packing.
    pub(super) fn choose(shape: Shape) -> Option<Self> {
        let Shape { rows, inner, cols } = shape;
        let tiny = rows.saturating_mul(inner).saturating_mul(cols) <= TINY_WORK;
        let dots =
            if cols < LANES { inner > LANES } else { cols <= FEW_COLS && rows.min(inner) >= LONG_SIDE };
        let (method, inner, cols) = if dots {
            (Method::Dots, inner.min(STRETCH), cols)
        } else if tiny || rows <= TILE_ROWS || inner <= SHORT_INNER {
            let cols = cols.min(STRETCH);
            (Method::Rows, inner.min(TASK_WORK / cols), cols)
        } else {
            return None;
        };
        let rows = rows.min((TASK_ENTRIES / cols).min(TASK_WORK / (inner * cols)).max(TILE_ROWS));
        let piece = Shape { rows, inner, cols };
        Some(Self { method, piece, grid: Grid::covering(shape, piece) })
    }

    pub(super) fn tasks(self) -> usize {
        self.grid.cells()
    }

    pub(super) fn scratch_words(self) -> usize {
        self.column_words() + self.piece.rows * self.piece.cols
    }

    fn column_words(self) -> usize {
        match self.method {
            Method::Dots => self.piece.cols * padded_column(self.piece.inner),
            Method::Rows => 0,
        }
    }

    /// Writes the product to `out`, which holds zeros.
    pub(super) fn multiply(
        self,
        product: Product<'_>,
        schedule: Schedule<'_>,
        out: &mut [u32],
    ) -> Result<(), Cancelled> {
        if self.tasks() == 1 {
            self.multiply_piece(product, &mut vec![0; self.column_words()], out);
            return Ok(());
        }
        let output = Output::new(out, product.right.cols());
        schedule.run(self.tasks(), self.scratch_words(), |task, scratch| {
            let [i, k, j] = self.grid.position(task);
            let (rows, inner, cols) =
                (span(i, self.piece.rows), span(k, self.piece.inner), span(j, self.piece.cols));
            let left = product.left.window(rows.clone(), inner.clone());
            let right = product.right.window(inner, cols.clone());
            let (columns, piece) = scratch.split_at_mut(self.column_words());
            let piece = &mut piece[..left.rows() * right.cols()];
            self.multiply_piece(Product { left, right, ..product }, columns, piece);
            output.update(
                product.cpu,
                rows,
                cols,
                #[inline(always)]
                move |row, out| accumulate(product.p, out, Sign::Plus, &piece[row * right.cols()..]),
            );
            Ok(())
        })
    }

    fn multiply_piece(self, product: Product<'_>, columns: &mut [u32], out: &mut [u32]) {
        match self.method {
            Method::Dots => multiply_by_dots(product, columns, out),
            Method::Rows => multiply_by_rows(product, out),
        }
    }
}

fn multiply_by_dots(Product { cpu, p, left, right }: Product<'_>, columns: &mut [u32], out: &mut [u32]) {
    let len = padded_column(right.rows());
    let columns = &mut columns[..right.cols() * len];
    for (j, column) in columns.chunks_exact_mut(len).enumerate() {
        for (k, entry) in column[..right.rows()].iter_mut().enumerate() {
            *entry = right.row(k)[j];
        }
    }
    cpu.dot_products(p, left, View::new(columns, right.cols(), len), out);
}

fn multiply_by_rows(Product { cpu, p, left, right }: Product<'_>, out: &mut [u32]) {
    let mut sources: [&[u32]; UNSIGNED_RUN] = Default::default();
    for start in (0..right.rows()).step_by(UNSIGNED_RUN) {
        let run = start..right.rows().min(start + UNSIGNED_RUN);
        for (source, k) in sources.iter_mut().zip(run.clone()) {
            *source = right.row(k);
        }
        let write = if start == 0 { Write::Replace } else { Write::Add };
        for (i, out) in out.chunks_exact_mut(right.cols()).enumerate() {
            cpu.combine_run(p, &left.row(i)[run.clone()], &sources[..run.len()], write, out);
        }
    }
}

pub(super) fn combine(cpu: Cpu, p: Modulus, weights: &[u32], sources: &[&[u32]], out: &mut [u32]) {
    let mut write = Write::Replace;
    for (weights, sources) in weights.chunks(UNSIGNED_RUN).zip(sources.chunks(UNSIGNED_RUN)) {
        if sources.iter().all(|source| source.len() >= out.len()) {
            cpu.combine_run(p, weights, sources, write, out);
        } else {
            combine_ragged(cpu, p, weights, sources, write, out);
        }
        write = Write::Add;
    }
    if write == Write::Replace {
        out.fill(0);
    }
}

/// Combines one run of sources in stretches, each of which ends where a source does.
fn combine_ragged(cpu: Cpu, p: Modulus, weights: &[u32], sources: &[&[u32]], write: Write, out: &mut [u32]) {
    let mut live_weights = [0; UNSIGNED_RUN];
    let mut live_sources: [&[u32]; UNSIGNED_RUN] = Default::default();
    let mut start = 0;
    while start < out.len() {
        let (mut live, mut end) = (0, out.len());
        for (&weight, source) in weights.iter().zip(sources).filter(|(_, source)| source.len() > start) {
            (live_weights[live], live_sources[live]) = (weight, &source[start..]);
            end = end.min(source.len());
            live += 1;
        }
        cpu.combine_run(p, &live_weights[..live], &live_sources[..live], write, &mut out[start..end]);
        start = end;
    }
}
