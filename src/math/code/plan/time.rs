//! How long a product takes, from its submission to its stored result.
//!
//! A round passes through the coordinator, the links, the workers, and the links and the coordinator
//! again. Rounds overlap, so many of them take about as long as the busiest of these. The constants are
//! for one nominal core, and [`Speeds`] corrects them for a real pool.
//!
//! `benches/run planner` fits the constants, and tries every partition against the planner's choice.

use std::{cell::RefCell, collections::HashMap};

use super::{
    Request,
    speeds::{ESTIMATING_OPTIMISM, PLANNING_OPTIMISM, Resource},
};
use crate::math::{
    code::Partition,
    field::{self, Shape},
};

// The coordinator's costs. It pays for each worker in turn.

/// For the database, and to make a result durable.
const SECONDS_PER_JOB: f64 = 8e-3;
const SECONDS_PER_QUERY: f64 = 1e-3;
const SECONDS_PER_REQUEST: f64 = 90e-6;
/// To load or store one entry of A, B or the product, and to verify it.
const SECONDS_PER_ENTRY: f64 = 1.9e-9;
/// To send or receive.
const SECONDS_PER_WORD_MOVED: f64 = 1.9e-9;
/// To add one term to one word of a share or of the product.
const SECONDS_PER_TERM: f64 = 0.35e-9;
const SECONDS_PER_MASK_WORD: f64 = 3.5e-9;

// A worker's costs.

/// To pack a word of its share, or to write one of its answer.
const SECONDS_PER_SHARE_WORD: f64 = 3e-9;
const SECONDS_PER_MULTIPLY_ADD: f64 = 0.06e-9;
/// To pass over one word in memory, which is bound by its bandwidth.
const SECONDS_PER_HELD_WORD: f64 = 0.4e-9;

/// For BLAS on one core, and for each byte of an entry.
const BLAS_SECONDS_PER_MULTIPLY_ADD: f64 = 0.005e-9;

/// Each size of the job to plan for when none are given.
const DEFAULT_SIZE: usize = 16384;

/// How a product is cut into rounds, for each prime.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Cut {
    pub tile: Shape,
    pub tiles: usize,
    /// How many of the tiles send their left side. The workers hold it for the others.
    pub lefts: usize,
}

impl Cut {
    pub(crate) fn whole(shape: Shape, hosted: bool) -> Self {
        Self { tile: shape, tiles: 1, lefts: usize::from(!hosted) }
    }

    /// The words of the left sides and of the right that one worker is sent, and those that it sends back.
    pub(crate) fn share_words(self, partition: Partition) -> [f64; 3] {
        self.words(partition.share_shape(self.tile))
    }

    fn words(self, shape: Shape) -> [f64; 3] {
        let [left, right, product] = areas(shape);
        [self.lefts as f64 * left, self.tiles as f64 * right, self.tiles as f64 * product]
    }
}

/// The times of one request's job, or of one query if it is for a hosted matrix.
pub(crate) struct TimeModel<'a> {
    request: &'a Request,
    cut: Cut,
    optimism: f64,
    /// By [`Resource`], for each number of workers that has been asked about.
    rates: RefCell<HashMap<usize, [Option<f64>; 4]>>,
}

impl<'a> TimeModel<'a> {
    /// For choosing among partitions.
    pub(in crate::math::code) fn for_planning(request: &'a Request) -> Self {
        let cols = if request.hosted { 1 } else { DEFAULT_SIZE };
        let shape = request.shape.unwrap_or(Shape { rows: DEFAULT_SIZE, inner: DEFAULT_SIZE, cols });
        Self { optimism: PLANNING_OPTIMISM, ..Self::new(request, Cut::whole(shape, request.hosted)) }
    }

    /// For telling what to expect. The sizes are the cut's.
    pub(crate) fn new(request: &'a Request, cut: Cut) -> Self {
        Self { request, cut, optimism: ESTIMATING_OPTIMISM, rates: RefCell::default() }
    }

    /// They never fall as `workers` rises.
    pub(crate) fn seconds(&self, partition: Partition, workers: usize, primes: usize) -> f64 {
        let needed = workers.saturating_sub(self.request.s);
        let rates = *self.rates.borrow_mut().entry(workers).or_insert_with(|| {
            Resource::ALL.map(|resource| self.request.speeds.rate(resource, workers, needed, self.optimism))
        });
        let [left, right, answer] = self.cut.share_words(partition);
        let [k, m, l, workers] = [partition.k, partition.m, partition.l, workers].map(|n| n as f64);
        let [left_masks, right_masks] = self.request.privacy().masks().map(|n| n as f64);
        let tiles = self.cut.tiles as f64;

        let alone = self.entries() * SECONDS_PER_ENTRY
            + (left_masks * left + right_masks * right) * SECONDS_PER_MASK_WORD
            + workers * tiles * SECONDS_PER_REQUEST;
        let moving = |words, terms| workers * (words * SECONDS_PER_WORD_MOVED + terms * SECONDS_PER_TERM);
        let encoding = moving(left + right, (k * m + left_masks) * left + (m * l + right_masks) * right);
        let decoding = moving(answer, k * l * answer);
        let on_link = |words: f64, way: Resource| rates[way as usize].map_or(0.0, |rate| 4.0 * words / rate);
        let sending = encoding.max(on_link(left + right, Resource::Sending));
        let receiving = decoding.max(on_link(answer, Resource::Receiving));
        let (resource, nominal) = worker_seconds(partition.share_shape(self.cut.tile), self.cut.lefts == 0);
        let working = tiles * nominal / rates[resource as usize].unwrap_or(1.0);

        let in_turn = alone + sending + working + receiving;
        let busiest = (alone + encoding + decoding).max(sending).max(working).max(receiving);
        let overlapped = primes as f64 * busiest + (in_turn - busiest) / tiles;
        // One connection to each worker stays open. Further rounds may need two round trips for theirs.
        let round_trips = if primes * self.cut.tiles > 1 { 2.0 } else { 1.0 };
        self.fixed_seconds() + round_trips * self.request.speeds.round_trip(needed) + overlapped
    }

    /// No partition takes less on this many workers.
    pub(super) fn least_seconds(&self, workers: usize, primes: usize) -> f64 {
        let entries = self.entries();
        let for_each_worker = SECONDS_PER_REQUEST + entries * SECONDS_PER_TERM;
        let coordinator = entries * SECONDS_PER_ENTRY + workers as f64 * for_each_worker;
        self.fixed_seconds() + self.request.speeds.round_trip(1) + primes as f64 * coordinator
    }

    fn fixed_seconds(&self) -> f64 {
        if self.cut.lefts == 0 { SECONDS_PER_QUERY } else { SECONDS_PER_JOB }
    }

    /// Those that the coordinator handles: a hosted left operand is not among them.
    fn entries(&self) -> f64 {
        self.cut.words(self.cut.tile).iter().sum()
    }
}

/// What bounds a nominal worker in one share, and how long it takes.
pub(crate) fn worker_seconds(share: Shape, is_held: bool) -> (Resource, f64) {
    let [left, right, answer] = areas(share);
    let multiplying = left * share.cols as f64 * SECONDS_PER_MULTIPLY_ADD;
    let reading = left * SECONDS_PER_HELD_WORD;
    if reading > multiplying {
        return (Resource::Reading, reading + (right + answer) * SECONDS_PER_SHARE_WORD);
    }
    let packed = if is_held { reading } else { left * SECONDS_PER_SHARE_WORD };
    (Resource::Multiplying, multiplying + packed + (right + answer) * SECONDS_PER_SHARE_WORD)
}

/// The fastest way that we know to do a product without workers.
#[derive(Clone, Copy, Debug)]
pub(crate) enum LocalMethod {
    /// Our own kernel, for each of this many primes.
    Kernel { primes: usize },
    /// BLAS, on floats of this many bytes.
    Blas { bytes: usize },
}

impl LocalMethod {
    /// On one core of this machine.
    pub(crate) fn seconds(self, shape: Shape) -> f64 {
        let (words_per_entry, per_multiply_add) = match self {
            Self::Kernel { primes } => (primes as f64, primes as f64 * field::seconds_per_multiply_add()),
            Self::Blas { bytes } => (bytes as f64 / 4.0, bytes as f64 * BLAS_SECONDS_PER_MULTIPLY_ADD),
        };
        let areas = areas(shape);
        let reading = words_per_entry * areas.iter().sum::<f64>() * SECONDS_PER_HELD_WORD;
        reading.max(areas[0] * shape.cols as f64 * per_multiply_add)
    }
}

/// The entries of the left operand, the right one and their product.
fn areas(shape: Shape) -> [f64; 3] {
    let [rows, inner, cols] = [shape.rows, shape.inner, shape.cols].map(|size| size as f64);
    [rows * inner, inner * cols, rows * cols]
}
