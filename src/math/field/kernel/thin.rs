//! Products with a short side, and linear combinations of rows. The large operand is read once, in place.

use super::{
    Cancelled, Product,
    bounds::UNSIGNED_RUN,
    columns,
    cpu::{Cpu, Write},
    elementwise::{Sign, accumulate},
    schedule::{Grid, Output, Schedule},
};
use crate::math::field::{Modulus, Shape};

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

/// Up to this many rows, packing the right operand costs more than reading it for each.
const FEW_ROWS: usize = 6;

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
        let (method, inner, cols) = if columns::suit(shape) {
            (Method::Dots, inner.min(columns::stretch(cols)), cols)
        } else if tiny || rows <= FEW_ROWS || inner <= SHORT_INNER {
            let cols = cols.min(STRETCH);
            (Method::Rows, inner.min(TASK_WORK / cols), cols)
        } else {
            return None;
        };
        let rows = rows.min((TASK_ENTRIES / cols).min(TASK_WORK / (inner * cols)).max(FEW_ROWS));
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
            Method::Dots => columns::scratch_words(self.piece.inner, self.piece.cols),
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
            let (part @ Product { left, right, .. }, rows, cols) = product.piece(self.grid, self.piece, task);
            let (columns, piece) = scratch.split_at_mut(self.column_words());
            let piece = &mut piece[..left.rows() * right.cols()];
            piece.fill(0);
            self.multiply_piece(part, columns, piece);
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

    /// `out` holds zeros.
    fn multiply_piece(self, product: Product<'_>, scratch: &mut [u32], out: &mut [u32]) {
        let Product { cpu, p, left, right } = product;
        match self.method {
            Method::Dots => cpu.kernels().add_dot_products(p, left, columns::transpose(right, scratch), out),
            Method::Rows => multiply_by_rows(product, out),
        }
    }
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
            cpu.kernels().combine_run(p, &left.row(i)[run.clone()], &sources[..run.len()], write, out);
        }
    }
}

pub(super) fn combine(cpu: Cpu, p: Modulus, weights: &[u32], sources: &[&[u32]], out: &mut [u32]) {
    let mut write = Write::Replace;
    for (weights, sources) in weights.chunks(UNSIGNED_RUN).zip(sources.chunks(UNSIGNED_RUN)) {
        if sources.iter().all(|source| source.len() >= out.len()) {
            cpu.kernels().combine_run(p, weights, sources, write, out);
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
        cpu.kernels().combine_run(
            p,
            &live_weights[..live],
            &live_sources[..live],
            write,
            &mut out[start..end],
        );
        start = end;
    }
}
