//! How long a job takes: the coordinator's work on one core, and then one worker's, since workers
//! run at the same time. Only the order of the estimates matters to the planner.
//!
//! `benches/run planner` fits the constants, and tries every partition against the planner's choice.

use super::Request;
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
/// To pass over one word of a share that it holds, which is bound by its memory's bandwidth.
const SECONDS_PER_HELD_WORD: f64 = 0.4e-9;

/// Each size of the job to plan for when none are given.
const DEFAULT_SIZE: usize = 16384;

/// The times of one request's job, or of one query if it is for a hosted matrix.
pub(super) struct Model {
    shape: Shape,
    masks: [usize; 2],
    hosted: bool,
}

impl Model {
    pub(super) fn new(request: &Request) -> Self {
        let cols = if request.hosted { 1 } else { DEFAULT_SIZE };
        Self {
            shape: request.shape.unwrap_or(Shape { rows: DEFAULT_SIZE, inner: DEFAULT_SIZE, cols }),
            masks: request.privacy().masks(),
            hosted: request.hosted,
        }
    }

    /// The seconds for one prime. They never fall as `workers` rises.
    pub(super) fn seconds(&self, partition: Partition, workers: usize) -> f64 {
        let share = partition.share_shape(self.shape);
        let [left, right, answer] = self.moved(share);
        let [k, m, l, workers] = [partition.k, partition.m, partition.l, workers].map(|n| n as f64);
        let [left_masks, right_masks] = self.masks.map(|n| n as f64);
        let words = left + right + answer;
        let terms = (k * m + left_masks) * left + (m * l + right_masks) * right + k * l * answer;
        let coordinator = self.entries() * SECONDS_PER_ENTRY
            + (left_masks * left + right_masks * right) * SECONDS_PER_MASK_WORD
            + workers * (SECONDS_PER_REQUEST + words * SECONDS_PER_WORD_MOVED + terms * SECONDS_PER_TERM);
        let multiplying = areas(share)[0] * share.cols as f64 * SECONDS_PER_MULTIPLY_ADD;
        let reading = if self.hosted { areas(share)[0] * SECONDS_PER_HELD_WORD } else { 0.0 };
        let worker = words * SECONDS_PER_SHARE_WORD + multiplying.max(reading);
        coordinator + worker
    }

    /// No partition takes less for one prime on this many workers.
    pub(super) fn least_seconds(&self, workers: usize) -> f64 {
        let entries = self.entries();
        entries * SECONDS_PER_ENTRY + workers as f64 * (SECONDS_PER_REQUEST + entries * SECONDS_PER_TERM)
    }

    /// The [`areas`] that the coordinator handles: a hosted left operand is not among them.
    fn moved(&self, shape: Shape) -> [f64; 3] {
        let [left, right, product] = areas(shape);
        [if self.hosted { 0.0 } else { left }, right, product]
    }

    fn entries(&self) -> f64 {
        self.moved(self.shape).iter().sum()
    }
}

/// The entries of the left operand, the right one and their product.
fn areas(shape: Shape) -> [f64; 3] {
    let [rows, inner, cols] = [shape.rows, shape.inner, shape.cols].map(|size| size as f64);
    [rows * inner, inner * cols, rows * cols]
}
