//! Hosted matrices: rows and queries that are encoded apart, against exact arithmetic.

use std::sync::Arc;

use rand::seq::IndexedRandom;

use super::{precision::stated_bound, random::*, *};

fn hosting(spec: &Spec, dtype: Dtype, cols: usize) -> Result<HostedNumbers, NumberError> {
    HostedNumbers::new(spec, &Summary { rows: 1, cols, dtype, bits: 1 })
}

fn encode(
    hosting: &HostedNumbers,
    a: &Matrix,
    transposed: bool,
    rows: Range<usize>,
    primes: &[Modulus],
    native: bool,
) -> (Vec<Vec<u32>>, Vec<Scale>) {
    let mut residues = vec![vec![u32::MAX; rows.len() * hosting.cols()]; primes.len()];
    let mut out: Vec<_> = residues.iter_mut().map(Vec::as_mut_slice).collect();
    let scales = hosting.encode_rows(a, transposed, rows.clone(), primes, native, &mut out);
    assert_eq!(scales.len(), if hosting.has_scales() { rows.len() } else { 0 });
    (residues, scales)
}

/// The job's product with its A hosted as `dtype`, in segments and tiles that the generator picks.
fn multiply_hosted(rng: &mut StdRng, job: &Job, dtype: Dtype) -> Result<Product, NumberError> {
    let Job { spec, a, .. } = job;
    let (height, width) = if spec.transpose_a { (a.cols(), a.rows()) } else { (a.rows(), a.cols()) };
    let hosting = hosting(spec, dtype, width)?;
    let native = hosting.native_prime().filter(|_| rng.random()).and_then(Modulus::new);
    let primes =
        native.map_or_else(|| random_primes(rng, hosting.product_bits(), hosting.precision()), |p| vec![p]);
    hosting.check_rows(a, spec.transpose_a)?;
    let segments = random_cuts(rng, height);
    let encoded =
        |rows: &Range<usize>| encode(&hosting, a, spec.transpose_a, rows.clone(), &primes, native.is_some());
    let (parts, scales): (Vec<_>, Vec<Arc<[Scale]>>) =
        segments.iter().map(encoded).map(|(part, scales)| (part, scales.into())).unzip();

    let query: EncodedQuery =
        hosting.query(job.b.as_ref().unwrap_or(a).clone(), spec.transpose_b, &primes, native.is_some())?;
    let mut assembler = query.assembler(height, &scales);
    let whole =
        |prime: usize| Mat::new(parts.iter().flat_map(|part| part[prime].clone()).collect(), height, width);
    let puts = if rng.random() { segments } else { random_cuts(rng, height) };
    for cols in random_cuts(rng, query.cols()) {
        for rows in &puts {
            let product = |(prime, &p): (usize, &Modulus)| {
                let mut sum = vec![0; rows.len() * cols.len()];
                add_product(
                    &mut sum,
                    &whole(prime).window(rows.clone(), 0..width),
                    &query.tile(cols.clone(), p),
                    p.get(),
                );
                sum
            };
            assembler.put(rows.clone(), cols.clone(), primes.iter().enumerate().map(product).collect())?;
        }
    }
    let matrix = assembler.finish()?;
    assert!(matrix.entries().bytes().len() <= hosting.result_bytes(height, query.cols()));
    let largest =
        Scale::largest(&Vec::from_iter(scales.iter().filter_map(|segment| Scale::largest(segment))));
    Ok(Product { matrix, error_bound: query.error_bound(largest), warnings: query.warnings() })
}

#[test]
fn integers_are_exact_or_refused_exactly_when_one_is_out_of_range() {
    for_each_seed(3 * CASES, |rng, seed| {
        let bits = rng.random::<bool>().then(|| rng.random_range(1..=64));
        let modulus =
            *[None, None, None, None, Some(PRIME.into()), Some(10), Some(1 << 64)].choose(rng).unwrap();
        let job = Job::random(rng, Spec { bits, modulus, ..Spec::default() }, |rng, size| {
            let bits = if rng.random_ratio(1, 4) { rng.random_range(1..=64) } else { bits.unwrap_or(64) };
            random_integers(rng, size, bits)
        });
        let dtype = if rng.random() { job.a.dtype() } else { random_dtype(rng, false) };
        let hosted =
            hosting(&job.spec, dtype, if job.spec.transpose_a { job.a.rows() } else { job.a.cols() })
                .unwrap();

        let in_type = |x: &BigInt| {
            modulus.is_some()
                || dtype.size() >= 8
                || (limits(dtype).0.into()..=limits(dtype).1.into()).contains(x)
        };
        let in_bits = |x: &BigInt| x.bits() <= bits.unwrap_or(64).into();
        let b = job.b.as_ref().unwrap_or(&job.a);
        let rows_fit = integer_entries(&job.a).iter().all(|x| in_type(x) && in_bits(x));
        let query_fits = integer_entries(b).iter().all(|x| in_bits(x) && (bits.is_some() || in_type(x)));
        for (verdict, fits) in [
            (hosted.needs_check(&Summary::of(&job.a), job.spec.transpose_a), rows_fit),
            (hosted.check_query_summary(&Summary::of(b), job.spec.transpose_b), query_fits),
        ] {
            assert!(verdict == Ok(true) || verdict.is_ok() == fits, "seed {seed}");
        }

        let got = multiply_hosted(rng, &job, dtype);
        assert_eq!(got.is_ok(), rows_fit && query_fits, "seed {seed}");
        if let Ok(product) = got {
            let want = job.map(integer_entries, |row, col| {
                modulus.map_or(dot(row, col), |q| (dot(row, col) % q + q) % q)
            });
            assert_eq!((integer_entries(&product.matrix), product.error_bound), (want, None), "seed {seed}");
        }
    });
}

#[test]
fn floats_meet_the_stated_bound_and_the_reported_one() {
    for_each_seed(CASES, |rng, seed| {
        let spec = match seed % 4 {
            0 => Spec::default(),
            1 => keeping(rng.random_range(1..=100)),
            _ => at(*Precision::ALL.choose(rng).unwrap()),
        };
        let mut job = Job::random(rng, spec, random_floats);
        if let Some(b) = job.b.as_mut().filter(|_| rng.random_ratio(1, 4)) {
            *b = random_integers(rng, (b.rows(), b.cols()), 64);
        }
        let is_double = job.a.dtype() == Dtype::F64;
        let precision =
            job.spec.precision.unwrap_or(if is_double { Precision::Double } else { Precision::Single });
        let largest = |line: &[BigInt]| line.iter().map(abs).max().unwrap();
        let wanted = job.map(exact_entries, |row, col| {
            let by_bits = |bits| (largest(row) * largest(col) * row.len() * 4) >> bits;
            (dot(row, col), job.spec.bits.map_or_else(|| stated_bound(precision, row, col), by_bits))
        });
        let got = multiply_hosted(rng, &job, job.a.dtype());
        assert_within_bounds(got, &wanted, job.cols(), if is_double { Dtype::F64 } else { Dtype::F32 }, seed);
    });
}

#[test]
fn rows_of_any_type_are_encoded_as_their_rounding_to_the_hosted_type_would_be() {
    for_each_seed(CASES, |rng, seed| {
        let spec = [at(Precision::Half), at(Precision::Double), keeping(100)][seed as usize % 3].clone();
        let dtype = random_dtype(rng, true);
        let hosted = hosting(&spec, dtype, 4).unwrap();
        let bits = rng.random_range(1..=64);
        let given =
            if rng.random() { random_floats(rng, (4, 4)) } else { random_integers(rng, (4, 4), bits) };
        let nearest: Vec<f64> =
            with_entries!(given, |entries| entries.iter().map(|&x| entry::Entry::nearest(x)).collect());
        let rounded = floats(dtype, 4, &nearest);
        let fits = with_entries!(rounded, |entries| entries.iter().all(|&x| match dtype {
            Dtype::F16 => entry::Entry::nearest(x).abs() <= 65504.0,
            _ => entry::Entry::nearest(x).is_finite(),
        }));
        let transposed = rng.random();
        assert_eq!(hosted.check_rows(&given, transposed).is_ok(), fits, "seed {seed}");
        let verdict = hosted.needs_check(&Summary::of(&given), transposed);
        assert!(verdict == Ok(true) || verdict.is_ok() == fits, "seed {seed}");
        if fits {
            let primes = random_primes(rng, hosted.product_bits(), hosted.precision());
            let [got, want] =
                [&given, &rounded].map(|rows| encode(&hosted, rows, transposed, 1..4, &primes, false));
            assert!(got == want, "seed {seed}");
        }
    });
}

#[test]
fn long_lines_and_tall_products_cross_every_block() {
    let rng = &mut StdRng::seed_from_u64(1);
    for (rows, inner, cols) in [(35, 1100, 1), (2500, 14, 1), (900, 2, 3), (2, 3, 1100)] {
        for (transposed, spec) in [(false, at(Precision::Half)), (true, Spec::default()), (true, keeping(24))]
        {
            let mut small = |len| Vec::from_iter((0..len).map(|_| f64::from(rng.random_range(-9..=9))));
            let (left, right) = (small(rows * inner), small(inner * cols));
            let a = floats(Dtype::F32, if transposed { rows } else { inner }, &left);
            let job =
                Job { spec: Spec { transpose_a: transposed, ..spec }, a, b: Some(doubles(cols, &right)) };
            let product = multiply_hosted(rng, &job, Dtype::F32).unwrap();
            let entry = |row, k| if transposed { left[k * rows + row] } else { left[row * inner + k] };
            for (at, &got) in product.matrix.as_slice::<f32>().unwrap().iter().enumerate() {
                let want: f64 = (0..inner).map(|k| entry(at / cols, k) * right[k * cols + at % cols]).sum();
                assert!((f64::from(got) - want).abs() <= product.error_bound.unwrap());
            }
        }
    }
}

/// Stored rows and scales must mean the same to every later release.
#[test]
fn scales_and_residues_keep_their_stored_form() {
    let rows = doubles(2, &[3.0, -4.0, 0.0, 0.0]);
    let primes = [prime(PRIME).unwrap()];
    let first = |spec: Spec| {
        let (residues, scales) =
            encode(&hosting(&spec, Dtype::F64, 2).unwrap(), &rows, false, 0..2, &primes, false);
        assert_eq!((&residues[0][2..], bytemuck::cast::<_, u32>(scales[1])), (&[0, 0][..], 0));
        (residues[0][0], bytemuck::cast::<_, u32>(scales[0]))
    };
    // The length 5 is 1.25 · 2², and the largest entry is 1 · 2².
    assert_eq!(first(at(Precision::Half)), (13_460, 0x1002_4000));
    assert_eq!(first(at(Precision::Single)), (427_072_574, 0x1002_4000));
    assert_eq!(first(at(Precision::Double)), (((3_u64 << 56) % u64::from(PRIME)) as u32, 0x1002_4000));
    assert_eq!(first(keeping(10)), (3 << 7, 0x1002_0000));
}

#[test]
fn the_default_precision_follows_the_type() {
    let chosen = |spec: Spec, dtype| hosting(&spec, dtype, 9).unwrap().precision();
    assert_eq!(chosen(Spec::default(), Dtype::F16), Some(Precision::Single));
    assert_eq!(chosen(Spec::default(), Dtype::F32), Some(Precision::Single));
    assert_eq!(chosen(Spec::default(), Dtype::F64), Some(Precision::Double));
    assert_eq!([chosen(keeping(9), Dtype::F64), chosen(Spec::default(), Dtype::I8)], [None, None]);
    let residues = hosting(&modulo(7), Dtype::U8, 9).unwrap();
    assert_eq!((residues.has_modulus(), residues.cols()), (true, 9));
}

#[test]
fn each_refusal_names_its_cause() {
    let row = |values: &[i128]| integers(Dtype::I64, values.len(), values);
    let rows = |spec: Spec, dtype, given: Matrix| hosting(&spec, dtype, 2)?.check_rows(&given, false);
    let summary = |spec: Spec, dtype, given: Matrix| {
        hosting(&spec, dtype, 2)?.needs_check(&Summary::of(&given), false).map(drop)
    };
    let query = |spec: Spec, dtype, given: Matrix| {
        hosting(&spec, dtype, 2)?.query(given, true, &[prime(PRIME).unwrap()], false).map(drop)
    };
    let plain = Spec::default;
    for (refusal, words) in [
        (rows(aes_field(), Dtype::U8, row(&[1, 1])), "cannot have a `field_polynomial`"),
        (rows(at(Precision::Half), Dtype::U8, row(&[1, (1 << 24) + 1])), "cannot hold exactly"),
        (rows(modulo(7), Dtype::F32, row(&[1, 1])), "`modulus` needs integers"),
        (rows(plain(), Dtype::I8, row(&[1, 2, 3])), "have 3 columns, but the hosted matrix has 2"),
        (rows(plain(), Dtype::I8, row(&[-128, 128])), "row 1, column 2 of A is outside the range of int8"),
        (rows(keeping(4), Dtype::U8, row(&[15, -1])), "outside the range of uint8"),
        (rows(keeping(4), Dtype::U8, row(&[15, 16])), "column 2 of A is not below 2^4"),
        (
            rows(plain(), Dtype::I8, doubles(2, &[1.0, 2.0])),
            "A holds floats, but the matrix is hosted as int8",
        ),
        (
            rows(plain(), Dtype::F16, doubles(2, &[65519.9, 65520.0])),
            "column 2 of A is outside the range of float16",
        ),
        (rows(modulo(7), Dtype::I8, integers(Dtype::Wide, 2, &[0, 1 << 64])), "more than 64 bits"),
        (
            summary(keeping(4), Dtype::I64, row(&[1, 99])),
            "entries of 7 bits, but the hosted matrix's `bits` is 4",
        ),
        (summary(plain(), Dtype::I8, row(&[1, 256])), "entries of 9 bits, which int8"),
        (query(plain(), Dtype::I8, row(&[1, 2, 3])), "B has 3 rows, but needs 2"),
        (query(plain(), Dtype::I8, integers(Dtype::I8, 1, &[1, 2])), "transposing B would fit"),
        (query(keeping(4), Dtype::I64, row(&[1, 99])), "column 2 of B is not below 2^4"),
        (query(plain(), Dtype::I64, doubles(2, &[1.0, 0.5])), "B holds floats"),
    ] {
        let message = refusal.unwrap_err().to_string();
        assert!(message.contains(words), "{message}");
    }
}
