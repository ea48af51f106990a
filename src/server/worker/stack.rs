//! Held shares, one above the other, and one pass over them. A query of a single share is one of a stack of one.

use std::sync::{
    Arc, Mutex,
    atomic::{AtomicBool, Ordering::Relaxed},
};

use rayon::prelude::*;

use super::{
    file::{self, ReadError},
    lock,
    share::{Share, Whereabouts},
    shares::Shares,
    threads::BRIEF_PRODUCT,
};
use crate::{
    math::field::{self, RightFactor, Shape, View},
    protocol::{
        problem::{Kind, Problem},
        wire::MatrixHeader,
    },
};

/// The most columns that share a pass. More would save nothing, and delay the first query.
pub(super) const SHARED_COLS: usize = 32;

/// Blocks in a band from memory: enough for long streams, and few enough to share out.
const MEMORY_BAND_BLOCKS: usize = 16;

/// Blocks in a band of a wide query: enough for Strassen's method.
const WIDE_BAND_BLOCKS: usize = 64;

pub(super) struct Stack {
    pub shares: Vec<Arc<Share>>,
    /// Whether queries meet its transpose.
    pub is_transposed: bool,
    /// Of all the shares together.
    matrix: MatrixHeader,
}

/// What one pass multiplies a stack by, and with what.
pub(super) struct Pass<'a> {
    pub right: View<'a>,
    pub threads: usize,
    pub shares: &'a Shares,
    /// The product is left unfinished once this says no.
    pub is_wanted: &'a (dyn Fn() -> bool + Sync),
    /// Set if the pass may take every thread for one caller's product, which that flag then cancels.
    pub alone: Option<&'a AtomicBool>,
    pub has_read_the_disk: AtomicBool,
}

/// A share that could not be read.
pub(super) type Unread = (Arc<Share>, ReadError);

/// Some rows of one share, which one thread takes.
struct Band {
    share: Arc<Share>,
    source: Arc<Whereabouts>,
    rows: std::ops::Range<usize>,
    /// Where the first of them is in the stack.
    top: usize,
}

impl Stack {
    /// Refuses shares that do not fit each other, or the query.
    pub(super) fn new(
        shares: Vec<Arc<Share>>,
        is_transposed: bool,
        query: MatrixHeader,
    ) -> Result<Self, Problem> {
        let first = shares[0].matrix;
        if shares.iter().any(|share| (share.matrix.p, share.matrix.cols) != (first.p, first.cols)) {
            return Err(Kind::InvalidRequest
                .because("the shares of a stack must have the same p and the same inner size"));
        }
        let matrix = MatrixHeader { rows: shares.iter().map(|share| share.matrix.rows).sum(), ..first };
        let (side, size) = if is_transposed { ("rows", matrix.rows) } else { ("inner", matrix.cols) };
        if (query.p, query.rows) != (matrix.p, size) {
            return Err(Kind::InvalidRequest.because(format!(
                "the {} has p = {} and {side} = {size}, and the query has {} and {}",
                if shares.len() == 1 { "share" } else { "stack" },
                matrix.p.get(),
                query.p.get(),
                query.rows,
            )));
        }
        Ok(Self { shares, is_transposed, matrix })
    }

    /// The rows of a query, and those of its answer.
    pub(super) fn heights(&self) -> (usize, usize) {
        let MatrixHeader { rows, cols, .. } = self.matrix;
        if self.is_transposed { (rows, cols) } else { (cols, rows) }
    }

    /// The memory that a query must reserve: its matrix and its answer, each again as part of a pass, and
    /// its matrix once more as columns. A thread's scratch counts only where it can pass a megabyte or two.
    pub(super) fn memory_needed(&self, query: MatrixHeader, threads: usize) -> u64 {
        let (inner, rows) = self.heights();
        let answer = Shape { rows, inner, cols: query.cols }.product_bytes();
        let tallest = self
            .shares
            .iter()
            .map(|share| share.matrix)
            .max_by_key(|matrix| matrix.rows)
            .expect("it has a share");
        let rows = band_rows(tallest, query.cols, false);
        let threads = threads.min(self.matrix.rows.div_ceil(rows)) as u64;
        // In a transposed pass each thread has a band's product.
        let answers = answer.saturating_mul(2 + if self.is_transposed { threads } else { 0 });
        let bytes = (3 * query.matrix_bytes()).saturating_add(answers);
        if query.cols <= SHARED_COLS && tallest.cols <= file::BLOCK_WORDS {
            return bytes;
        }
        let workspace = |rows: usize| match self.is_transposed {
            true => {
                field::workspace_bytes(Shape { rows: query.cols, inner: rows, cols: tallest.cols }) as u64
            }
            false => field::workspace_bytes(Shape { rows, inner: tallest.cols, cols: query.cols }) as u64,
        };
        let in_bands = (4 * (rows * tallest.cols) as u64 + workspace(rows)) * threads;
        bytes.saturating_add(in_bands.max(workspace(tallest.rows)))
    }

    /// Whether a query is a long product, which should have every thread.
    pub(super) fn is_long(&self, cols: usize) -> bool {
        is_long(self.matrix, cols)
    }

    /// The most threads that a pass can keep busy.
    pub(super) fn useful_threads(&self, cols: usize) -> usize {
        self.matrix.rows.div_ceil(band_rows(self.matrix, cols, true))
    }

    pub(super) fn multiply(&self, pass: &Pass<'_>) -> Result<Vec<u32>, Unread> {
        if self.is_transposed {
            return self.multiply_transposed(pass);
        }
        let (MatrixHeader { p, rows, .. }, cols) = (self.matrix, pass.right.cols());
        if let Some(product) = pass.alone.and_then(|cancel| self.multiply_whole(pass, cancel)) {
            return Ok(product);
        }
        let right = RightFactor::new(p, pass.right, rows);
        let mut product = vec![0; rows * cols];
        let mut rest = &mut product[..];
        let bands = self.bands(pass).map(|band| {
            band.map(|band| {
                (rest.split_off_mut(..band.rows.len() * cols).expect("the bands make up the stack"), band)
            })
        });
        self.each_band(pass, bands, |out, _, left| right.multiply(left, out))?;
        Ok(product)
    }

    /// A long product with a share in memory is faster whole, on every thread, than in bands. `None` unless each is such.
    fn multiply_whole(&self, pass: &Pass<'_>, cancel: &AtomicBool) -> Option<Vec<u32>> {
        let resident = |share: &Arc<Share>| match is_long(share.matrix, pass.right.cols())
            .then(|| pass.shares.source(share))?
        {
            Ok(Whereabouts::Memory(resident)) => Some((share.matrix, resident)),
            _ => None,
        };
        let mut product = Vec::new();
        for (MatrixHeader { p, rows, cols }, resident) in
            self.shares.iter().map(resident).collect::<Option<Vec<_>>>()?
        {
            let left = View::new(&resident.words[..rows * cols], rows, cols);
            match field::multiply_cancellable(p, left, pass.right, cancel) {
                Ok(own) if product.is_empty() => product = own,
                Ok(own) => product.extend(own),
                Err(_) => return Some(Vec::new()),
            }
        }
        Some(product)
    }

    /// It is the transpose of rightᵀ · stack, for which each band is read in place, row by row.
    fn multiply_transposed(&self, pass: &Pass<'_>) -> Result<Vec<u32>, Unread> {
        let (MatrixHeader { p, rows, cols: width }, cols) = (self.matrix, pass.right.cols());
        let weights = pass.right.transposed();
        let (weights, sum) = (View::new(&weights, cols, rows), Mutex::new(vec![0; cols * width]));
        self.each_band(pass, self.bands(pass).map(|band| band.map(|band| ((), band))), |(), top, band| {
            let product = field::multiply(p, weights.window(0..cols, top..top + band.rows()), band);
            field::add_scaled(p, 1, &product, &mut lock(&sum));
        })?;
        Ok(View::new(&lock(&sum), cols, width).transposed())
    }

    /// A share's file is opened only when its first band is taken.
    fn bands<'a>(&'a self, pass: &'a Pass<'_>) -> impl Iterator<Item = Result<Band, Unread>> + Send + 'a {
        let mut end = 0;
        self.shares.iter().flat_map(move |share| {
            let (start, rows) = (end, share.matrix.rows);
            end += rows;
            let source = match pass.shares.source(share) {
                Ok(source) => Arc::new(source),
                Err(error) => return vec![Err((share.clone(), error))],
            };
            let is_in_memory = matches!(*source, Whereabouts::Memory(_));
            pass.has_read_the_disk.fetch_or(!is_in_memory, Relaxed);
            let height = band_rows(share.matrix, pass.right.cols(), is_in_memory);
            let band = |top: usize| {
                Ok(Band {
                    share: share.clone(),
                    source: source.clone(),
                    rows: top..rows.min(top + height),
                    top: start + top,
                })
            };
            (0..rows).step_by(height).map(band).collect()
        })
    }

    /// Has the pass's threads read the bands, and hand `take` each with what came with it and its place in the stack.
    fn each_band<T>(
        &self,
        pass: &Pass<'_>,
        bands: impl Iterator<Item = Result<(T, Band), Unread>> + Send,
        take: impl Fn(T, usize, View<'_>) + Sync,
    ) -> Result<(), Unread> {
        let bands = Mutex::new(bands);
        let next_band = || (pass.is_wanted)().then(|| lock(&bands).next()).flatten();
        (0..pass.threads).into_par_iter().try_for_each(|_| {
            let mut buffer = Vec::new();
            while let Some((extra, Band { share, source, rows, top })) = next_band().transpose()? {
                take(
                    extra,
                    top,
                    source.rows(rows, self.matrix.cols, &mut buffer).map_err(|error| (share, error))?,
                );
            }
            Ok(())
        })
    }
}

/// The largest query of one column, as its request and reply together, for which [`Stack::memory_needed`] stays
/// within `memory`. Where one row of a share is as long as that, each thread holds another, and a transposed product.
pub(super) fn largest_column(memory: u64, threads: usize) -> u64 {
    memory / (4 + 2 * threads as u64)
}

fn is_long(matrix: MatrixHeader, cols: usize) -> bool {
    cols > SHARED_COLS && (matrix.rows * matrix.cols).saturating_mul(cols) > BRIEF_PRODUCT
}

/// The rows that one thread takes at a time.
fn band_rows(share: MatrixHeader, cols: usize, in_memory: bool) -> usize {
    let blocks = match (cols > SHARED_COLS, in_memory) {
        (true, _) => WIDE_BAND_BLOCKS.min(cols / 8),
        (false, true) => MEMORY_BAND_BLOCKS,
        (false, false) => 1,
    };
    share.rows.min(blocks * file::block_rows(share))
}
