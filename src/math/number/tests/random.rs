//! Seeded random matrices and jobs.

use rand::seq::IndexedRandom;

use super::*;

pub(super) const CASES: u64 = 1000;

pub(super) fn for_each_seed(cases: u64, check: impl Fn(&mut StdRng, u64)) {
    (0..cases).for_each(|seed| check(&mut StdRng::seed_from_u64(seed), seed));
}

pub(super) fn limits(dtype: Dtype) -> (i128, i128) {
    let all = 1i128 << (8 * dtype.size()).min(64);
    match dtype {
        Dtype::Bool => (0, 1),
        Dtype::I8 | Dtype::I16 | Dtype::I32 | Dtype::I64 => (-all / 2, all / 2 - 1),
        Dtype::Wide => (-all / 2, all - 1),
        _ => (0, all - 1),
    }
}

pub(super) fn random_dtype(rng: &mut StdRng, float: bool) -> Dtype {
    let dtypes: Vec<_> = Dtype::ALL.iter().filter(|dtype| dtype.is_float() == float).collect();
    **dtypes.choose(rng).unwrap()
}

/// Integers with |x| < 2^bits: all alike at an extreme, or spread over every size.
pub(super) fn random_integers(rng: &mut StdRng, (rows, cols): (usize, usize), bits: u32) -> Matrix {
    let dtype = random_dtype(rng, false);
    let (lowest, highest) = (limits(dtype).0.max(1 - (1 << bits)), limits(dtype).1.min((1 << bits) - 1));
    let style = rng.random_range(0..5);
    let entry = |_| match style {
        0 => lowest,
        1 => highest,
        2 => rng.random_range(lowest..=highest),
        _ => rng.random_range(lowest..=highest) >> rng.random_range(0..64),
    };
    integers(dtype, cols, &(0..rows * cols).map(entry).collect::<Vec<_>>())
}

/// Floats whose rows, columns and entries differ in scale, some over their type's whole range.
pub(super) fn random_floats(rng: &mut StdRng, (rows, cols): (usize, usize)) -> Matrix {
    let dtype = random_dtype(rng, true);
    let (least, most) = match dtype {
        Dtype::F16 => (-26, 14),
        Dtype::F32 => (-151, 126),
        _ => (-1076, 1022),
    };
    let [by_row, by_col, by_entry] = [rows, cols, rows * cols].map(|len| {
        let spread = *[0, 0, 3, 30, -least].choose(rng).unwrap();
        (0..len).map(|_| rng.random_range(-spread..=spread * 2 / 3)).collect::<Vec<i32>>()
    });
    let style = rng.random_range(0..4);
    let entry = |index: usize| {
        let exponent = (by_row[index / cols] + by_col[index % cols] + by_entry[index]).clamp(least, most);
        let mantissa = match style {
            0 => 2f64.next_down(),
            1 if rng.random() => 0.0,
            _ => rng.random_range(-2.0..2.0),
        };
        mantissa * 2f64.powi(exponent / 2) * 2f64.powi(exponent - exponent / 2)
    };
    floats(dtype, cols, &(0..rows * cols).map(entry).collect::<Vec<_>>())
}

pub(super) struct Job {
    pub spec: Spec,
    pub a: Matrix,
    pub b: Option<Matrix>,
}

impl Job {
    /// Mostly tiny, and now and then larger than the blocks and chunks that the code works in.
    pub(super) fn random(
        rng: &mut StdRng,
        spec: Spec,
        mut matrix: impl FnMut(&mut StdRng, (usize, usize)) -> Matrix,
    ) -> Self {
        let spec = Spec { transpose_a: rng.random(), transpose_b: rng.random(), ..spec };
        let mut sizes = [(); 3].map(|()| rng.random_range(1..6));
        let large = spec.field_polynomial.is_none() && rng.random_ratio(1, 100);
        if large {
            sizes = [rng.random_range(60..140), rng.random_range(15..30), rng.random_range(1..3)];
            sizes.shuffle(rng);
        }
        let [rows, mut inner, cols] = sizes;
        let shared = !large && rng.random_ratio(1, 4);
        if shared && spec.transpose_a == spec.transpose_b {
            inner = rows;
        }
        let a = matrix(rng, if spec.transpose_a { (inner, rows) } else { (rows, inner) });
        let b = (!shared).then(|| matrix(rng, if spec.transpose_b { (cols, inner) } else { (inner, cols) }));
        Self { spec, a, b }
    }

    pub(super) fn run(&self, rng: &mut StdRng) -> Result<Product, NumberError> {
        multiply_with(rng, &self.spec, &self.a, self.b.as_ref())
    }

    /// The columns of the product.
    pub(super) fn cols(&self) -> usize {
        let b = self.b.as_ref().unwrap_or(&self.a);
        if self.spec.transpose_b { b.rows() } else { b.cols() }
    }

    /// The type of a float product.
    pub(super) fn result_dtype(&self) -> Dtype {
        let dtypes = [&self.a, self.b.as_ref().unwrap_or(&self.a)].map(Matrix::dtype);
        if dtypes.iter().all(|&dtype| dtype == Dtype::F32 || dtype.size() <= 2) {
            Dtype::F32
        } else {
            Dtype::F64
        }
    }

    /// `f` of each row of A with each column of B.
    pub(super) fn map<T>(
        &self,
        entries: fn(&Matrix) -> Vec<BigInt>,
        f: impl Fn(&[BigInt], &[BigInt]) -> T,
    ) -> Vec<T> {
        let lines = |matrix: &Matrix, are_rows: bool| -> Vec<Vec<BigInt>> {
            let (entries, cols) = (entries(matrix), matrix.cols());
            if are_rows {
                return entries.chunks(cols).map(<[_]>::to_vec).collect();
            }
            (0..cols).map(|col| entries[col..].iter().step_by(cols).cloned().collect()).collect()
        };
        let rows = lines(&self.a, !self.spec.transpose_a);
        let cols = lines(self.b.as_ref().unwrap_or(&self.a), self.spec.transpose_b);
        rows.iter().flat_map(|row| cols.iter().map(|col| f(row, col))).collect()
    }
}

pub(super) fn dot(row: &[BigInt], col: &[BigInt]) -> BigInt {
    row.iter().zip(col).map(|(x, y)| x * y).sum()
}

pub(super) fn abs(x: &BigInt) -> BigInt {
    x.magnitude().clone().into()
}

/// Holds a float product to each entry's exact value and stated bound, which are in units of 2^−2·POINT, and
/// to the bound that it reports.
pub(super) fn assert_within_bounds(
    product: Result<Product, NumberError>,
    wanted: &[(BigInt, BigInt)],
    cols: usize,
    dtype: Dtype,
    seed: u64,
) {
    let (digits, top, bottom) = if dtype == Dtype::F32 { (24, 128, 149) } else { (53, 1024, 1074) };
    let product = match product {
        Ok(product) => product,
        Err(NumberError::Overflow { place, .. }) => {
            let (want, bound) = &wanted[place.row * cols + place.col];
            let threshold = BigInt::from((1u64 << (digits + 1)) - 1) << (2 * POINT + top - digits - 1);
            return assert!(abs(want) + bound >= threshold, "seed {seed}");
        }
        Err(other) => panic!("seed {seed}: {other}"),
    };
    assert_eq!(product.matrix.dtype(), dtype, "seed {seed}");
    let reported = product.error_bound.unwrap();
    for (got, (want, bound)) in exact_entries(&product.matrix).into_iter().zip(wanted) {
        let got = got << POINT;
        let rounding = (abs(&got) >> digits).max(BigInt::from(1) << (2 * POINT - bottom - 1));
        let error = abs(&(got - want));
        assert!(error <= bound + rounding, "seed {seed}");
        assert!(reported == f64::MAX || error <= reported.exact() << POINT, "seed {seed}");
    }
}
