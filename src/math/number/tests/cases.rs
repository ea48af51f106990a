//! Products whose right value is known, most of which other tools get wrong.

use super::*;

fn assert_integers(spec: &Spec, a: &Matrix, b: &Matrix, dtype: Dtype, want: &[i128]) {
    assert!(multiply(spec, a, b).unwrap().matrix == integers(dtype, b.cols(), want));
}

fn double_product(spec: &Spec, a: &Matrix, b: &Matrix) -> (Vec<f64>, Product) {
    let product = multiply(spec, a, b).unwrap();
    let Entries::F64(entries) = product.matrix.entries() else { panic!("{:?}", product.matrix) };
    (entries.clone(), product)
}

/// A row times a column.
fn dot(a: &[f64], b: &[f64]) -> f64 {
    double_product(&Spec::default(), &doubles(a.len(), a), &doubles(1, b)).0[0]
}

#[test]
fn integers_do_not_overflow_or_round() {
    let spec = Spec::default();
    let root = integers(Dtype::I64, 1, &[3_037_000_500]);
    assert_integers(&spec, &root, &root, Dtype::U64, &[9_223_372_037_000_250_000]);
    let [row, column] = [2, 1].map(|cols| integers(Dtype::I16, cols, &[200, 200]));
    assert_integers(&spec, &row, &column, Dtype::I64, &[80_000]);
    let [odd, one] = [9_007_199_254_740_993, 1].map(|x| integers(Dtype::I64, 1, &[x]));
    assert_integers(&spec, &odd, &one, Dtype::I64, &[9_007_199_254_740_993]);
    let mixed = integers(Dtype::Wide, 1, &[-1, u64::MAX.into()]);
    assert_integers(&spec, &mixed, &one, Dtype::Wide, &[-1, u64::MAX.into()]);
}

#[test]
fn residues_do_not_overflow() {
    let q = (1 << 61) - 1;
    let [row, column] = [16, 1].map(|cols| integers(Dtype::I64, cols, &[q - 1; 16]));
    assert_integers(&modulo(q as u128), &row, &column, Dtype::I64, &[16]);
}

#[test]
fn the_aes_field_multiplies_as_published() {
    let [a, b] = [87, 131].map(|x| integers(Dtype::I64, 1, &[x]));
    assert_integers(&aes_field(), &a, &b, Dtype::U32, &[193]);
}

#[test]
fn floats_keep_their_precision_at_any_scale() {
    assert_eq!(dot(&[3.5; 4096], &[3.5; 4096]), 50176.0);
    assert!((dot(&[1e-6, 3e-6], &[2e-6, 4e-6]) - 1.4e-11).abs() < 1e-26);
    assert_eq!(dot(&[1e9, 1e-9], &[1e-9, 1e9]), 2.0);
    assert_eq!(dot(&[1e308, 1e-308], &[1e-308, 1e308]), 2.0 * (1e308 * 1e-308));
    assert_eq!(dot(&[5e-324], &[f64::MAX]), 5e-324 * f64::MAX);
    let diagonal = doubles(2, &[1e9, 0.0, 0.0, 1e-9]);
    assert_eq!(double_product(&Spec::default(), &diagonal, &diagonal).0, [1e18, 0.0, 0.0, 1e-9 * 1e-9]);
}

#[test]
fn entries_that_only_meet_zeros_cost_no_precision() {
    let (a, b) = (doubles(2, &[1e300, 0.1]), doubles(1, &[0.0, 1.0]));
    let (entries, product) = double_product(&Spec::default(), &a, &b);
    assert_eq!((entries, product.warnings), (vec![0.1], vec![]));
}

#[test]
fn rescaling_that_would_spoil_an_entry_is_not_done() {
    let (a, b) = (doubles(2, &[1e9, 1e-9, 0.3, 0.3]), doubles(2, &[1e-9, 0.3, 1e9, 0.3]));
    let (entries, product) = double_product(&Spec::default(), &a, &b);
    assert!((entries[3] - 0.18).abs() < 1e-16);
    assert_eq!(product.error_bound, Some(2.0 * 1e18 / 2f64.powi(51)));
    assert!(product.warnings[0].starts_with("the entry in row 1, column 2 of A is so small"));
    assert!(product.warnings[1].starts_with("the entry in row 1, column 1 of B is so small"));
    let (entries, product) = double_product(&keeping(100), &a, &b);
    assert!((entries[0] - 2.0).abs() < 1e-11 && product.warnings.is_empty());
}

#[test]
fn half_of_the_last_bit_is_the_most_that_rounds_to_zero() {
    let warnings = |small: f64| {
        let spec = Spec { transpose_b: true, ..keeping(3) };
        multiply_with(&mut StdRng::seed_from_u64(0), &spec, &doubles(2, &[4.0, small]), None)
            .unwrap()
            .warnings
    };
    assert_eq!([0.5, 0.5f64.next_up(), 0.0].map(|small| warnings(small).len()), [1, 0, 0]);
}

#[test]
fn zero_matrices_have_no_error() {
    let (entries, product) =
        double_product(&Spec::default(), &doubles(2, &[0.0, -0.0]), &doubles(1, &[1.0, 2.0]));
    assert_eq!((entries, product.error_bound), (vec![0.0], Some(0.0)));
}

#[test]
fn a_bound_past_float64_saturates_with_a_warning() {
    let (a, b) = (doubles(2, &[1e200, 0.0, 0.0, 1.0]), doubles(2, &[1.0, 0.0, 0.0, 1e200]));
    let (entries, product) = double_product(&Spec::default(), &a, &b);
    assert_eq!((entries, product.error_bound), (vec![1e200, 0.0, 0.0, 1e200], Some(f64::MAX)));
    assert!(product.warnings[0].contains("`error_bound` understates"));
}

#[test]
fn wide_integers_in_a_float_job_keep_every_bit() {
    let a = integers(Dtype::U64, 2, &[u64::MAX.into(), (u64::MAX - 3).into()]);
    assert_eq!(double_product(&keeping(70), &a, &doubles(1, &[1.0, -1.0])).0, [3.0]);
}

#[test]
fn a_float_result_is_as_wide_as_numpy_makes_it() {
    use Dtype::*;
    let single = floats(F32, 1, &[1.0]);
    for &dtype in Dtype::ALL {
        let a = if dtype.is_float() { floats(dtype, 1, &[1.0]) } else { integers(dtype, 1, &[1]) };
        let want = if [Bool, I8, U8, I16, U16, F16, F32].contains(&dtype) { F32 } else { F64 };
        assert!(multiply(&Spec::default(), &a, &single).unwrap().matrix == floats(want, 1, &[1.0]));
    }
}

#[test]
fn the_native_path_copies_nothing() {
    let (p, words, product) = (Modulus::new(PRIME).unwrap(), vec![1, 2, 3, PRIME + 4], vec![7, 10, 15, 22]);
    let (input_at, product_at) = (words.as_ptr(), product.as_ptr());
    let a = Matrix::from_entries(2, 2, Entries::U32(words));
    let arithmetic = Arithmetic::new(&modulo(PRIME.into()), &Summary::of(&a), &Summary::of(&a)).unwrap();
    let operands = arithmetic.prepare(a, None, true).unwrap();
    for side in Operand::BOTH {
        let tile = operands.tile(side, 0..2, 0..2, p);
        assert_eq!((tile.view().row(0).as_ptr(), tile.view().row(1)), (input_at, &[3, 4][..]));
    }
    let mut assembler = operands.assembler(&[p]);
    assembler.put(0..2, 0..2, vec![product]).unwrap();
    assert_eq!(assembler.finish().unwrap().entries().bytes().as_ptr(), product_at.cast());
}

#[test]
fn fewer_bits_are_suggested_only_where_they_save_primes() {
    let hint = |spec: Spec, dtype, bits| {
        let (arithmetic, summary) = planned(&spec, dtype, 1000, bits);
        arithmetic.fewer_bits(&summary, &summary)
    };
    assert_eq!(hint(Spec::default(), Dtype::I64, 5), Some(5));
    assert_eq!(hint(Spec::default(), Dtype::I64, 60), None);
    assert_eq!(hint(keeping(8), Dtype::I64, 5), None);
    assert_eq!(hint(modulo(PRIME.into()), Dtype::I64, 5), None);
    assert_eq!(hint(Spec::default(), Dtype::F32, 24), None);
}

#[test]
fn memory_covers_the_inputs_and_the_widest_result_and_saturates() {
    let bytes = |spec: Spec, dtype, n| {
        let summary = Summary { rows: n, cols: n, dtype, bits: 1 };
        Arithmetic::new(&spec, &summary, &summary).unwrap().memory_bytes()
    };
    assert_eq!(bytes(modulo(PRIME.into()), Dtype::U32, 4096) >> 24, 4 + 4 + 4);
    assert_eq!(bytes(Spec::default(), Dtype::I64, 4096) >> 24, 8 + 8 + 8 + 24);
    assert_eq!(bytes(Spec::default(), Dtype::F64, 1 << 40), usize::MAX);
}

#[test]
fn the_manual_gives_each_types_cost_in_primes() {
    let rows = [
        ("`bool`", Spec::default(), Dtype::Bool),
        ("`int8`", Spec::default(), Dtype::I8),
        ("`uint8`", Spec::default(), Dtype::U8),
        ("`int16`", Spec::default(), Dtype::I16),
        ("`uint16`", Spec::default(), Dtype::U16),
        ("`int32`", Spec::default(), Dtype::I32),
        ("`uint32`", Spec::default(), Dtype::U32),
        ("64-bit integers, and integers in text", Spec::default(), Dtype::I64),
        ("the same, `bits` 8", keeping(8), Dtype::I64),
        ("the same, `bits` 20", keeping(20), Dtype::I64),
        ("`float16`, `float32`", Spec::default(), Dtype::F32),
        ("`float64`", Spec::default(), Dtype::F64),
        ("floats, `bits` 32", keeping(32), Dtype::F64),
        ("floats, `bits` 100", keeping(100), Dtype::F64),
        ("modulo 1073741789, lifted", modulo(PRIME.into()), Dtype::I64),
        ("modulo 2³²", modulo(1 << 32), Dtype::I64),
        ("modulo 2⁶¹ − 1", modulo((1 << 61) - 1), Dtype::I64),
        ("modulo 2⁶⁴", modulo(1 << 64), Dtype::I64),
        ("GF(2⁸)", aes_field(), Dtype::U8),
    ];
    for (name, spec, dtype) in rows {
        let counts = [16, 1024, 4096, 1_000_000].map(|inner| {
            let wanted = BigInt::from(1) << planned(&spec, dtype, inner, 1).0.product_bits();
            let mut product = BigInt::from(1);
            let primes = (0..=PRIME).rev().filter(|&p| machine_prime::is_prime(p.into()));
            let short = primes.take_while(|&p| {
                product *= p;
                product < wanted
            });
            (short.count() + 1).to_string()
        });
        let row = format!("| {name} | {} |", counts.join(" | "));
        assert!(include_str!("../../../../docs/numbers.md").contains(&row), "docs/numbers.md lacks {row}");
    }
}
