//! How long a job takes: the coordinator's work on one core, and then one worker's, since workers
//! run at the same time. Only the order of the estimates matters to the planner.
//!
//! `benches/run planner` fits the constants, and tries every partition against the planner's choice.

use crate::math::{code::Partition, field::Shape};

// The coordinator's costs. It pays for each worker in turn.

const SECONDS_PER_REQUEST: f64 = 90e-6;
/// To load or store one entry of A, B or the product, and to verify it.
const SECONDS_PER_ENTRY: f64 = 1.9e-9;
/// To send or receive.
const SECONDS_PER_WORD_MOVED: f64 = 1.9e-9;
/// To add one term to one word of a share or of the product.
const SECONDS_PER_TERM: f64 = 0.35e-9;
const SECONDS_PER_MASK_WORD: f64 = 3.5e-9;

// A worker's costs.

/// To receive and pack a word of its share, or to send one of its answer.
const SECONDS_PER_SHARE_WORD: f64 = 3e-9;
const SECONDS_PER_MULTIPLY_ADD: f64 = 0.06e-9;

/// The job to plan for when its sizes are not given.
pub(super) const DEFAULT_SHAPE: Shape = Shape { rows: 16384, inner: 16384, cols: 16384 };

/// The seconds for one prime. They never fall as `workers` rises.
pub(super) fn seconds(shape: Shape, partition: Partition, t: usize, workers: usize) -> f64 {
    let share = partition.share_shape(shape);
    let [left, right, answer] = areas(share);
    let [k, m, l, t, workers] = [partition.k, partition.m, partition.l, t, workers].map(|n| n as f64);
    let words = left + right + answer;
    let terms = (k * m + t) * left + (m * l + t) * right + k * l * answer;
    let coordinator = entries(shape) * SECONDS_PER_ENTRY
        + t * (left + right) * SECONDS_PER_MASK_WORD
        + workers * (SECONDS_PER_REQUEST + words * SECONDS_PER_WORD_MOVED + terms * SECONDS_PER_TERM);
    let worker = words * SECONDS_PER_SHARE_WORD + left * share.cols as f64 * SECONDS_PER_MULTIPLY_ADD;
    coordinator + worker
}

/// No partition takes less for one prime on this many workers.
pub(super) fn least_seconds(shape: Shape, workers: usize) -> f64 {
    let entries = entries(shape);
    entries * SECONDS_PER_ENTRY + workers as f64 * (SECONDS_PER_REQUEST + entries * SECONDS_PER_TERM)
}

/// The entries of the left operand, the right one and their product.
fn areas(shape: Shape) -> [f64; 3] {
    let [rows, inner, cols] = [shape.rows, shape.inner, shape.cols].map(|size| size as f64);
    [rows * inner, inner * cols, rows * cols]
}

fn entries(shape: Shape) -> f64 {
    areas(shape).iter().sum()
}
