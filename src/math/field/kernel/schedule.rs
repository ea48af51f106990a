//! Independent tasks on one thread or several, and the output that they all add to.

use std::{
    num::NonZero,
    ops::Range,
    sync::{
        LazyLock, Mutex, PoisonError,
        atomic::{AtomicBool, AtomicUsize, Ordering},
    },
};

use rayon::prelude::*;

use super::{
    Cancelled,
    cpu::Cpu,
    simd::{LINE_WORDS, prefetch, words_to_line},
};
use crate::math::field::Shape;

/// More threads than cores would only take more memory.
static CORES: LazyLock<usize> =
    LazyLock::new(|| std::thread::available_parallelism().map_or(1, NonZero::get));

/// The fewest entries behind one lock of an [`Output`].
const BAND_WORDS: usize = 1 << 13;

/// The fewest rows behind one lock, since prefetching stops at each.
const BAND_ROWS: usize = 16;

/// Words of new memory cleared between checks for cancellation.
const CLEARED_WORDS: usize = 1 << 21;

/// Where a product runs, and when it stops.
#[derive(Clone, Copy)]
pub(super) struct Schedule<'a> {
    /// Whether to use the current rayon pool.
    pub parallel: bool,
    pub cancel: &'a AtomicBool,
}

static NEVER: AtomicBool = AtomicBool::new(false);

impl Schedule<'_> {
    /// On the calling thread, and to the end.
    pub(super) const ALONE: Self = Self { parallel: false, cancel: &NEVER };

    pub(super) fn check(self) -> Result<(), Cancelled> {
        if self.cancel.load(Ordering::Relaxed) { Err(Cancelled) } else { Ok(()) }
    }

    /// A vector of zeros. The first touch of a large one takes long enough to be shared out and cancelled.
    pub(super) fn zeros(self, len: usize) -> Result<Vec<u32>, Cancelled> {
        let mut zeros = Vec::with_capacity(len);
        loop {
            self.check()?;
            let more = CLEARED_WORDS.min(len - zeros.len());
            if self.parallel && more == CLEARED_WORDS {
                zeros.par_extend(rayon::iter::repeat_n(0, more).with_min_len(more / 4));
            } else {
                zeros.resize(zeros.len() + more, 0);
            }
            if zeros.len() == len {
                return Ok(zeros);
            }
        }
    }

    /// Calls `task` with each number below `tasks` and with scratch, which each thread allocates once.
    pub(super) fn run(
        self,
        tasks: usize,
        scratch_words: usize,
        task: impl Fn(usize, &mut [u32]) -> Result<(), Cancelled> + Sync,
    ) -> Result<(), Cancelled> {
        let next = AtomicUsize::new(0);
        let work = || {
            let mut scratch = Vec::new();
            loop {
                let index = next.fetch_add(1, Ordering::Relaxed);
                if index >= tasks {
                    return Ok(());
                }
                self.check()?;
                if scratch.is_empty() {
                    scratch = Self { parallel: false, ..self }.zeros(scratch_words + LINE_WORDS)?;
                }
                let skip = words_to_line(&scratch);
                task(index, &mut scratch[skip..][..scratch_words])?;
            }
        };
        if self.parallel && tasks > 1 {
            let threads = rayon::current_num_threads().min(*CORES).min(tasks);
            (0..threads).into_par_iter().try_for_each(|_| work())
        } else {
            work()
        }
    }
}

/// The most that [`Schedule::run`] and an [`Output`] allocate.
pub(super) fn workspace_bytes(shape: Shape, tasks: usize, scratch_words: usize) -> usize {
    let scratch = tasks.min(*CORES) * (scratch_words + LINE_WORDS) * size_of::<u32>();
    let bands = shape.rows.div_ceil(band_rows(shape.cols));
    bands.saturating_mul(size_of::<Mutex<&mut [u32]>>()).saturating_add(scratch)
}

fn band_rows(cols: usize) -> usize {
    BAND_WORDS.div_ceil(cols).max(BAND_ROWS)
}

/// A row-major matrix that threads share, locked a band of rows at a time.
pub(super) struct Output<'a> {
    bands: Vec<Mutex<&'a mut [u32]>>,
    rows: usize,
    cols: usize,
}

impl<'a> Output<'a> {
    pub(super) fn new(entries: &'a mut [u32], cols: usize) -> Self {
        let rows = entries.len() / cols;
        Self { bands: entries.chunks_mut(band_rows(cols) * cols).map(Mutex::new).collect(), rows, cols }
    }

    /// Starts to fetch a window, as far as it lies in the matrix and in one band.
    pub(super) fn prefetch(&self, rows: Range<usize>, cols: Range<usize>) {
        let height = band_rows(self.cols);
        let Some(Ok(entries)) = self.bands.get(rows.start / height).map(Mutex::try_lock) else { return };
        for row in entries.chunks_exact(self.cols).skip(rows.start % height).take(rows.len()) {
            prefetch(&row[cols.start.min(self.cols)..cols.end.min(self.cols)]);
        }
    }

    /// Visits the rows of a window, clipped to the matrix, each with its number within the window.
    /// `visit` is vectorised if it is inlined.
    pub(super) fn update(
        &self,
        cpu: Cpu,
        rows: Range<usize>,
        cols: Range<usize>,
        mut visit: impl FnMut(usize, &mut [u32]),
    ) {
        let cols = cols.start.min(self.cols)..cols.end.min(self.cols);
        let (height, end) = (band_rows(self.cols), rows.end.min(self.rows));
        for band in rows.start / height..end.div_ceil(height) {
            // After a panic in another task, the whole product is abandoned anyway.
            let mut entries = self.bands[band].lock().unwrap_or_else(PoisonError::into_inner);
            let top = band * height;
            let bottom = end.min(top + height);
            for row in rows.start.max(top)..bottom {
                if row + 1 < bottom {
                    prefetch(&entries[(row + 1 - top) * self.cols..][cols.clone()]);
                }
                let out = &mut entries[(row - top) * self.cols..][cols.clone()];
                cpu.vectorise(
                    #[inline(always)]
                    || visit(row - rows.start, out),
                );
            }
        }
    }
}

/// How many pieces each side of a product is cut into.
#[derive(Clone, Copy, Debug)]
pub(super) struct Grid(pub Shape);

impl Grid {
    /// The fewest pieces of the given size that cover `whole`.
    pub(super) fn covering(whole: Shape, piece: Shape) -> Self {
        Self(Shape {
            rows: whole.rows.div_ceil(piece.rows),
            inner: whole.inner.div_ceil(piece.inner),
            cols: whole.cols.div_ceil(piece.cols),
        })
    }

    pub(super) fn cells(self) -> usize {
        self.0.rows.saturating_mul(self.0.inner).saturating_mul(self.0.cols)
    }

    /// The row, inner and column position of a cell.
    pub(super) fn position(self, cell: usize) -> [usize; 3] {
        let Shape { inner, cols, .. } = self.0;
        [cell / inner / cols, cell % inner, cell / inner % cols]
    }
}

/// The indices of the piece at `position`, among pieces of `len`.
pub(super) fn span(position: usize, len: usize) -> Range<usize> {
    position * len..(position + 1) * len
}
