//! A seeded simulation of a coordinator and its pool, in virtual time. It drives the real engine.
//!
//! `SDMM_SIMULATED_JOBS` sizes it, and `SDMM_SIMULATION_SEED` picks the first scenario. A failure
//! names its scenario's seed.

pub(crate) mod backlog;
mod hosting;
mod jobs;
mod network;
mod world;

use std::{collections::BTreeMap, panic};

use chacha20::ChaCha8Rng;
use rand::{RngExt, SeedableRng};

use crate::math::matrix::{Entries, Matrix};

/// How often each thing happened, to show that the scenarios reach what they are meant to.
#[derive(Debug, Default)]
struct Tally(BTreeMap<&'static str, u64>);

impl Tally {
    fn count(&mut self, what: &'static str) {
        *self.0.entry(what).or_default() += 1;
    }

    fn get(&self, what: &str) -> u64 {
        self.0.get(what).copied().unwrap_or(0)
    }
}

/// Runs scenarios until `goal` has been counted often enough, and checks that all of `expected` was.
fn simulate(scenario: fn(ChaCha8Rng, &mut Tally), goal: &str, default_count: u64, expected: &[&str]) {
    let setting = |name, default| std::env::var(name).map_or(default, |value| value.parse().unwrap());
    let count = setting("SDMM_SIMULATED_JOBS", default_count);
    let mut tally = Tally::default();
    for seed in setting("SDMM_SIMULATION_SEED", 1).. {
        let run = panic::AssertUnwindSafe(|| scenario(ChaCha8Rng::seed_from_u64(seed), &mut tally));
        assert!(panic::catch_unwind(run).is_ok(), "the scenario with seed {seed} failed");
        assert!(tally.get(goal) > 0, "no scenario reaches the goal");
        if tally.get(goal) >= count {
            break;
        }
    }
    println!("{tally:#?}");
    assert!(expected.iter().all(|what| tally.get(what) > 0), "something never happened");
}

/// Rows of small integers.
type Rows = Vec<Vec<i64>>;

fn random_rows(rng: &mut ChaCha8Rng, rows: usize, cols: usize, bits: u32) -> Rows {
    let limit = 1_i64 << bits;
    (0..rows).map(|_| (0..cols).map(|_| rng.random_range(1 - limit..limit)).collect()).collect()
}

fn to_matrix(rows: &[Vec<i64>]) -> Matrix {
    Matrix::from_entries(rows.len(), rows[0].len(), Entries::I64(rows.concat()))
}

/// By the schoolbook.
fn product(a: &[Vec<i64>], b: &[Vec<i64>]) -> Matrix {
    let entry = |row: &[i64], col: usize| row.iter().zip(b).map(|(x, b_row)| x * b_row[col]).sum();
    to_matrix(&Rows::from_iter(a.iter().map(|row| (0..b[0].len()).map(|col| entry(row, col)).collect())))
}
