//! Schoolbook products of big integers.

use chacha20::ChaCha8Rng;
use num_bigint::BigInt;
use rand::{RngExt, SeedableRng};
use serde_json::Value;

pub type Rows = Vec<Vec<BigInt>>;

pub fn rng(seed: u64) -> ChaCha8Rng {
    ChaCha8Rng::seed_from_u64(seed)
}

/// Entries with |x| < 2^bits, for up to 63 bits.
pub fn random(rng: &mut ChaCha8Rng, rows: usize, cols: usize, bits: u32) -> Vec<Vec<i64>> {
    let most = i64::MAX >> (63 - bits);
    (0..rows).map(|_| (0..cols).map(|_| rng.random_range(-most..=most)).collect()).collect()
}

pub fn product(a: &[Vec<i64>], b: &[Vec<i64>]) -> Rows {
    let entry = |row: &[i64], col: usize| {
        row.iter().zip(b).map(|(&x, b_row)| BigInt::from(i128::from(x) * i128::from(b_row[col]))).sum()
    };
    a.iter().map(|row| (0..b[0].len()).map(|col| entry(row, col)).collect()).collect()
}

pub fn json_rows(data: &Value) -> Rows {
    let entry = |entry: &Value| entry.to_string().trim_matches('"').parse().unwrap();
    data.as_array().unwrap().iter().map(|row| row.as_array().unwrap().iter().map(entry).collect()).collect()
}

/// The inverse of a non-zero `x` modulo the prime `p`.
pub fn inverse(x: u32, p: u32) -> u64 {
    BigInt::from(x).modinv(&p.into()).unwrap().try_into().unwrap()
}

pub fn transposed<T: Copy>(rows: &[Vec<T>]) -> Vec<Vec<T>> {
    (0..rows[0].len()).map(|col| rows.iter().map(|row| row[col]).collect()).collect()
}
