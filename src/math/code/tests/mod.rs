//! Tests of the codes, against published values and against plain big-integer products.

mod extension;
mod figures;
mod kept;
mod laws;
mod planner;
mod privacy;
mod prover;
mod public;
mod published;
mod searching;
mod stacks;
mod stored;
mod survival;

use std::sync::Arc;

use chacha20::ChaCha8Rng;
use num_bigint::BigUint;
use rand::{RngExt, SeedableRng};

use super::{design::Draft, plan::compare, privacy::Privacy, table::Table, *};
use crate::math::field::{Field, Mat, Modulus, Shape, View, multiply};

fn cut(k: usize, m: usize, l: usize) -> Partition {
    Partition { k, m, l }
}

fn modulus(p: u32) -> Modulus {
    Modulus::new(p).unwrap()
}

fn seeded(seed: u64) -> ChaCha8Rng {
    ChaCha8Rng::seed_from_u64(seed)
}

fn request(scheme: Scheme, partition: Partition, t: usize, s: usize) -> Request {
    Request { scheme, partition: Some(partition), t, s, ..Request::default() }
}

fn planned(scheme: Scheme, partition: Partition, t: usize, s: usize) -> Plan {
    plan(&request(scheme, partition, t, s)).unwrap()
}

/// The family's first table for A·B itself.
fn table(family: Scheme, partition: Partition, t: usize) -> Table {
    family::variants(family, family::Sizes::new(partition, Privacy::full(t)), true).remove(0).table
}

fn partitions(most: usize) -> impl Iterator<Item = Partition> {
    (1..=most).flat_map(move |k| (1..=most).flat_map(move |m| (1..=most).map(move |l| cut(k, m, l))))
}

/// Every set of `size` numbers below `n`.
fn subsets(n: usize, size: usize) -> Vec<Vec<usize>> {
    let Some(smaller) = size.checked_sub(1) else { return vec![Vec::new()] };
    let ending_in = |last| subsets(last, smaller).into_iter().map(move |set| [set, vec![last]].concat());
    (smaller..n).flat_map(ending_in).collect()
}

/// The points ζ^m·a, hypernode after hypernode.
fn hypernode_points<F: Field>(field: &F, zeta: F::Element, m: u64, bases: &[F::Element]) -> Vec<F::Element> {
    bases.iter().flat_map(|&a| (0..m).map(move |i| field.mul(field.pow(zeta, i), a))).collect()
}

/// The determinant of the matrix of each point to each power.
fn determinant(p: Modulus, points: &[u32], exponents: &[u64]) -> u32 {
    determinant_of(p, points.iter().map(|&x| exponents.iter().map(|&e| p.pow(x, e)).collect()).collect())
}

/// By plain elimination, apart from the code under test.
fn determinant_of(p: Modulus, mut rows: Vec<Vec<u32>>) -> u32 {
    let mut determinant = 1;
    for i in 0..rows.len() {
        let Some(lead) = (i..rows.len()).find(|&row| rows[row][i] != 0) else { return 0 };
        rows.swap(i, lead);
        let pivot = rows[i].clone();
        determinant = p.mul(determinant, if lead == i { pivot[i] } else { p.sub(0, pivot[i]) });
        for row in &mut rows[i + 1..] {
            let factor = p.mul(row[i], p.inv(pivot[i]));
            row.iter_mut().zip(&pivot).for_each(|(x, &y)| *x = p.sub(*x, p.mul(factor, y)));
        }
    }
    determinant
}

/// A random job under one masking, with what honest workers would answer.
struct Job {
    masking: Masking,
    answers: Vec<Vec<u32>>,
    product: Vec<u32>,
}

impl Job {
    fn new(code: &Arc<Code>, shape: Shape, rng: &mut ChaCha8Rng) -> Self {
        let p = code.prime();
        // Windows on larger matrices, so that reading past an edge finds entries and not zeros.
        let mut random = |rows: usize, cols: usize| {
            let entries = (0..(rows + 3) * (cols + 2)).map(|_| rng.random_range(0..p.get())).collect();
            Mat::new(entries, rows + 3, cols + 2).window(1..rows + 1, 1..cols + 1)
        };
        let (a, b) = (random(shape.rows, shape.inner), random(shape.inner, shape.cols));
        let entry = |at: usize| {
            let terms = a.view().row(at / shape.cols).iter().enumerate();
            let sum: BigUint = terms.map(|(i, &x)| BigUint::from(x) * b.view().row(i)[at % shape.cols]).sum();
            u32::try_from(sum % p.get()).unwrap()
        };
        let product = (0..shape.rows * shape.cols).map(entry).collect();
        let masking = Masking::fresh(code, a, b);
        let Shape { rows, inner, cols } = masking.share_shape();
        let answer = |point| {
            let [left, right] = [Side::Left, Side::Right].map(|side| share(&masking, point, side));
            multiply(p, View::new(&left, rows, inner), View::new(&right, inner, cols))
        };
        Self { answers: (0..code.workers()).map(answer).collect(), masking, product }
    }

    /// Feeds the decoder in this order until it has enough. Gives the answers taken, and the result.
    fn decode(&self, order: &[usize]) -> Option<(usize, Vec<u32>)> {
        let mut decoder = Decoder::new(Arc::clone(self.masking.code()));
        let mut answers = vec![None; self.answers.len()];
        let last = order.iter().position(|&point| {
            assert!(decoder.weights().is_none());
            answers[point] = Some(&self.answers[point][..]);
            decoder.add(point)
        })?;
        Some((last + 1, self.masking.decode(&decoder.weights().unwrap(), &answers)))
    }
}

fn share(masking: &Masking, point: usize, side: Side) -> Vec<u32> {
    match (side, &masking.left) {
        (Side::Right, _) => value_at(&masking.right, point),
        (Side::Left, masking::Left::Sent(left)) => value_at(left, point),
        (Side::Left, masking::Left::Hosted(_)) => panic!("only the workers have it"),
    }
}

/// One side of a share, written in two uneven chunks over stale words.
fn value_at(masked: &Masked, point: usize) -> Vec<u32> {
    let (height, width) = masked.share_size();
    let mut words = vec![u32::MAX; height * width];
    let (top, bottom) = words.split_at_mut(height / 3 * width);
    masked.write(point, 0..height / 3, top);
    masked.write(point, height / 3..height, bottom);
    words
}
