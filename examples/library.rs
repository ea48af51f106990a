//! The library with no server: a private product from workers of which one lies and one is dead.

use sdmm::{Error, Format, Matrix, Options};

const LIAR: usize = 0;
const DEAD: usize = 3;

/// Your transport goes here. For privacy, each `worker` must be another trust domain.
fn ask(worker: usize, share: &[u8]) -> Option<Vec<u8>> {
    let answer = sdmm::answer(share).ok()?;
    match worker {
        LIAR => Some(vec![0; answer.len()]),
        DEAD => None,
        _ => Some(answer),
    }
}

fn main() -> Result<(), Error> {
    let (rows, inner, cols) = (3, 4, 2);
    // Their products need more than the 53 bits that a float holds.
    let a: Vec<i64> = (0..rows * inner).map(|i| 1_000_000_007 - 190_000_001 * i as i64).collect();
    let b: Vec<i64> = (0..inner * cols).map(|i| 998_244_353 - 7 * i as i64).collect();
    let entry =
        |row: usize, col: usize| (0..inner).map(|k| a[row * inner + k] * b[k * cols + col]).sum::<i64>();
    let expected: Vec<i64> = (0..rows * cols).map(|at| entry(at / cols, at % cols)).collect();

    // Any two workers together learn nothing, and any two may fail or lie.
    let options = Options::new().colluders(2).stragglers(2);
    let (a, b) = (Matrix::new(rows, inner, a)?, Matrix::new(inner, cols, b)?);
    let product = sdmm::multiply_with(&a, &b, &options, ask)?;

    assert_eq!(product.matrix.as_slice(), Some(&expected[..]));
    assert_eq!(product.liars, [LIAR]);
    println!("{} workers; caught lying: {:?}", product.workers, product.liars);
    product.matrix.write(Format::Csv, std::io::stdout())
}
