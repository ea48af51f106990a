//! Whole jobs through [`Operands`] and [`Assembler`], with a schoolbook product in place of the workers.

mod cases;
mod hosted;
mod precision;
mod properties;
mod random;
mod refusals;
mod top;
mod views;

use std::ops::Range;

use ethnum::I256;
use half::f16;
use num_bigint::BigInt;
use rand::{RngExt, SeedableRng, rngs::StdRng, seq::SliceRandom};

use super::{entry::with_entries, *};
use crate::math::{
    field::{
        Mat, Modulus,
        primes::{LEAST_LIFTING_PRIME, prime},
    },
    matrix::{Dtype, Entries, Matrix, Wide},
};

const PRIME: u32 = 1_073_741_789;

struct Product {
    matrix: Matrix,
    error_bound: Option<f64>,
    warnings: Vec<String>,
}

/// The product, through primes and tiles that the generator picks.
fn multiply_with(
    rng: &mut StdRng,
    spec: &Spec,
    a: &Matrix,
    b: Option<&Matrix>,
) -> Result<Product, NumberError> {
    let arithmetic = Arithmetic::new(spec, &Summary::of(a), &Summary::of(b.unwrap_or(a)))?;
    let native = arithmetic.native_prime().filter(|_| rng.random()).and_then(Modulus::new);
    let primes =
        native.map_or_else(|| random_primes(rng, arithmetic.product_bits(), spec.precision), |p| vec![p]);
    let operands: Operands = arithmetic.prepare(a.clone(), b.cloned(), native.is_some())?;
    let mut assembler: Assembler = operands.assembler(&primes);

    let shape = arithmetic.shape();
    let [rows, inner, cols] = [shape.rows, shape.inner, shape.cols].map(|len| random_cuts(rng, len));
    let mut tiles: Vec<_> = rows.iter().flat_map(|rows| cols.iter().map(move |cols| (rows, cols))).collect();
    tiles.shuffle(rng);
    for (rows, cols) in tiles {
        let residues = primes.iter().map(|&p| {
            let mut sum = vec![0; rows.len() * cols.len()];
            for inner in &inner {
                let left = operands.tile(Operand::A, rows.clone(), inner.clone(), p);
                let right = operands.tile(Operand::B, inner.clone(), cols.clone(), p);
                add_product(&mut sum, &left, &right, p.get());
            }
            sum
        });
        assembler.put(rows.clone(), cols.clone(), residues.collect())?;
    }
    let matrix = assembler.finish()?;
    assert_eq!((matrix.rows(), matrix.cols()), arithmetic.result_size());
    Ok(Product { matrix, error_bound: operands.error_bound(), warnings: operands.warnings() })
}

fn multiply(spec: &Spec, a: &Matrix, b: &Matrix) -> Result<Product, NumberError> {
    multiply_with(&mut StdRng::seed_from_u64(0), spec, a, Some(b))
}

fn add_product(sum: &mut [u32], left: &Mat, right: &Mat, p: u32) {
    let (left, right) = (left.view(), right.view());
    for (i, row) in sum.chunks_exact_mut(right.cols()).enumerate() {
        for (k, &x) in left.row(i).iter().enumerate() {
            for (sum, &y) in row.iter_mut().zip(right.row(k)) {
                assert!(x < p && y < p);
                *sum = ((u64::from(*sum) + u64::from(x) * u64::from(y)) % u64::from(p)) as u32;
            }
        }
    }
}

/// Distinct primes, mostly large, whose product is at least 2^bits and is sometimes barely that. For a
/// precision they are the least that the planner could take, or the largest.
fn random_primes(rng: &mut StdRng, bits: u32, precision: Option<Precision>) -> Vec<Modulus> {
    if precision.is_some() {
        let start = if rng.random() { LEAST_LIFTING_PRIME } else { PRIME - 200 };
        return (start..).filter_map(prime).take(bits.div_ceil(30) as usize).collect();
    }
    let (mut primes, mut product) = (Vec::new(), BigInt::from(1));
    let wanted = BigInt::from(1) << (bits + if rng.random_ratio(1, 10) { 70 } else { 0 });
    while product < wanted {
        let start = match u32::try_from(&wanted / &product) {
            Ok(missing) if missing < 1 << 29 && rng.random() => missing,
            _ if rng.random_ratio(1, 5) => rng.random_range(0..1 << 29) >> rng.random_range(0..30),
            _ => PRIME - rng.random_range(10_000..1_000_000),
        };
        let candidates = (start..).filter(|&p| machine_prime::is_prime(p.into()));
        let p = candidates.filter_map(Modulus::new).find(|p| !primes.contains(p)).unwrap();
        product *= p.get();
        primes.push(p);
    }
    primes
}

fn random_cuts(rng: &mut StdRng, len: usize) -> Vec<Range<usize>> {
    let mut cuts: Vec<_> = (0..rng.random_range(0..3)).map(|_| rng.random_range(0..len)).collect();
    cuts.extend([0, len]);
    cuts.sort_unstable();
    cuts.dedup();
    cuts.windows(2).map(|pair| pair[0]..pair[1]).collect()
}

/// A matrix of an integer type, from values that it holds.
fn integers(dtype: Dtype, cols: usize, values: &[i128]) -> Matrix {
    let mut entries = Entries::zeros(dtype, values.len());
    for (entry, &x) in entries.bytes_mut().chunks_exact_mut(dtype.size()).zip(values) {
        entry.copy_from_slice(&I256::from(x).to_le_bytes()[..dtype.size()]);
    }
    Matrix::from_entries(values.len() / cols, cols, entries)
}

/// A matrix of a float type, from values that it rounds.
fn floats(dtype: Dtype, cols: usize, values: &[f64]) -> Matrix {
    let entries = match dtype {
        Dtype::F16 => Entries::F16(values.iter().map(|&x| f16::from_f64(x)).collect()),
        Dtype::F32 => Entries::F32(values.iter().map(|&x| x as f32).collect()),
        _ => Entries::F64(values.to_vec()),
    };
    Matrix::from_entries(values.len() / cols, cols, entries)
}

fn doubles(cols: usize, values: &[f64]) -> Matrix {
    floats(Dtype::F64, cols, values)
}

fn modulo(q: u128) -> Spec {
    Spec { modulus: Some(q), ..Spec::default() }
}

fn keeping(bits: u32) -> Spec {
    Spec { bits: Some(bits), ..Spec::default() }
}

fn at(precision: Precision) -> Spec {
    Spec { precision: Some(precision), ..Spec::default() }
}

fn aes_field() -> Spec {
    Spec { field_polynomial: Some(vec![1, 1, 0, 1, 1, 0, 0, 0, 1]), ..modulo(2) }
}

fn planned(spec: &Spec, dtype: Dtype, inner: usize, bits: u32) -> (Arithmetic, Summary) {
    let summary = Summary { rows: inner, cols: 3, dtype, bits };
    (Arithmetic::new(&Spec { transpose_a: true, ..spec.clone() }, &summary, &summary).unwrap(), summary)
}

/// Every finite `f64` is a multiple of 2^−POINT.
const POINT: u32 = 1074;

/// A number's exact value, times 2^POINT.
trait Exact {
    fn exact(&self) -> BigInt;
}

impl Exact for f64 {
    fn exact(&self) -> BigInt {
        assert!(self.is_finite());
        let (exponent, fraction) = (self.abs().to_bits() >> 52, self.to_bits() % (1 << 52));
        let magnitude = match exponent {
            0 => BigInt::from(fraction),
            _ => BigInt::from(fraction + (1 << 52)) << (exponent - 1),
        };
        if *self < 0.0 { -magnitude } else { magnitude }
    }
}

macro_rules! exact {
    ($($($number:ty)* => $value:expr;)*) => {$($(
        impl Exact for $number {
            fn exact(&self) -> BigInt {
                $value(*self)
            }
        }
    )*)*};
}
exact! {
    i8 u8 i16 u16 i32 u32 i64 u64 => |x| BigInt::from(x) << POINT;
    f16 f32 => |x| f64::from(x).exact();
    Wide => |x: Wide| BigInt::from_signed_bytes_le(&x.get().to_le_bytes()) << POINT;
}

fn exact_entries(matrix: &Matrix) -> Vec<BigInt> {
    with_entries!(matrix, |entries| entries.iter().map(Exact::exact).collect())
}

fn integer_entries(matrix: &Matrix) -> Vec<BigInt> {
    exact_entries(matrix).into_iter().map(|x| x >> POINT).collect()
}
