//! How long a job takes. Only the order of the estimates matters to the planner.

use crate::{code::Partition, field::Shape};

/// The fixed cost of one request to one worker.
const SECONDS_PER_REQUEST: f64 = 100e-6;
/// The kernel's speed. Workers multiply at the same time.
const MULTIPLY_ADDS_PER_SECOND: f64 = 23e9;
/// The coordinator's cost of sending or receiving, which it pays for each worker in turn.
const SECONDS_PER_WORD_MOVED: f64 = 1.5e-9;
/// The coordinator's cost of adding one term to one word of a share or of the product.
const SECONDS_PER_TERM: f64 = 0.3e-9;
const SECONDS_PER_MASK_WORD: f64 = 2e-9;

/// The job to plan for when its sizes are not given.
pub(super) const DEFAULT_SHAPE: Shape = Shape { rows: 16384, inner: 16384, cols: 16384 };

/// The seconds for one prime. They never fall as `workers` rises.
pub(super) fn seconds(shape: Shape, partition: Partition, t: usize, workers: usize) -> f64 {
    let share = partition.share_shape(shape);
    let [rows, inner, cols] = [share.rows, share.inner, share.cols].map(|size| size as f64);
    let [k, m, l, t, workers] = [partition.k, partition.m, partition.l, t, workers].map(|n| n as f64);
    let (left, right, answer) = (rows * inner, inner * cols, rows * cols);
    let terms = (k * m + t) * left + (m * l + t) * right + k * l * answer;
    let each_worker =
        SECONDS_PER_REQUEST + (left + right + answer) * SECONDS_PER_WORD_MOVED + terms * SECONDS_PER_TERM;
    workers * each_worker
        + t * (left + right) * SECONDS_PER_MASK_WORD
        + rows * inner * cols / MULTIPLY_ADDS_PER_SECOND
}

/// No partition takes less for one prime on this many workers.
pub(super) fn least_seconds(shape: Shape, workers: usize) -> f64 {
    let [rows, inner, cols] = [shape.rows, shape.inner, shape.cols].map(|size| size as f64);
    let terms = rows * inner + inner * cols + rows * cols;
    workers as f64 * (SECONDS_PER_REQUEST + terms * SECONDS_PER_TERM)
}
