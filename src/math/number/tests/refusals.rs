//! Each refusal names its cause, its place and the way out.

use super::*;

#[track_caller]
fn assert_refused(spec: &Spec, a: &Matrix, b: &Matrix, words: &str) {
    let message = multiply(spec, a, b).err().expect("a refusal").to_string();
    assert!(message.contains(words), "{message}");
}

fn ones(rows: usize, cols: usize) -> Matrix {
    integers(Dtype::I64, cols, &vec![1; rows * cols])
}

#[test]
fn sizes_that_disagree_get_a_hint() {
    let spec = Spec::default();
    assert_refused(&spec, &ones(2, 3), &ones(4, 5), "A is 2 × 3 and B is 4 × 5");
    assert_refused(&spec, &ones(2, 3), &ones(2, 5), ": transposing A would fit");
    assert_refused(&spec, &ones(2, 3), &ones(5, 3), ": transposing B would fit");
    assert_refused(&spec, &ones(2, 3), &ones(2, 3), ": transposing A or transposing B would fit");
    assert_refused(&spec, &ones(2, 3), &ones(5, 2), "swapping them");
    assert_refused(&Spec { transpose_a: true, ..spec }, &ones(2, 3), &ones(3, 5), "not transposing A");
}

#[test]
fn options_out_of_range_are_refused() {
    let (one, half) = (ones(1, 1), doubles(1, &[0.5]));
    for bits in [0, 65, u32::MAX] {
        assert_refused(&keeping(bits), &one, &one, "from 1 to 64 for integers");
    }
    assert_refused(&keeping(101), &one, &half, "from 1 to 100 for floats");
    for q in [0, 1, (1 << 64) + 1] {
        assert_refused(&modulo(q), &one, &one, "from 2 to 2^64");
    }
    assert_refused(&modulo(7), &one, &half, "B holds floats");
    assert_refused(&Spec { modulus: None, ..aes_field() }, &one, &one, "needs `modulus`");
    assert_refused(&Spec { modulus: Some(1 << 64), ..aes_field() }, &one, &one, "a prime `modulus`");
    assert_refused(&Spec { field_polynomial: Some(vec![1, 0, 1]), ..modulo(2) }, &one, &one, "reducible");
}

#[test]
fn entries_outside_bits_are_refused_by_place() {
    let matrix = integers(Dtype::I16, 2, &[255, -255, -256, 999]);
    assert_refused(&keeping(8), &ones(2, 2), &matrix, "B has entries of 10 bits, but `bits` is 8");
    let message = check_bits(&matrix, 8).unwrap_err().to_string();
    assert!(message.starts_with("the entry in row 2, column 1 is not below 2^8"), "{message}");
    assert_eq!(check_bits(&matrix, 10), Ok(()));
    assert_eq!(check_bits(&doubles(1, &[1e9]), 8), Ok(()));
}

#[test]
fn entries_are_checked_whatever_their_summary_said() {
    for (matrix, bits, words) in [
        (integers(Dtype::U32, 2, &[0, 256, 0, 0]), 8, "row 1, column 2 of A is not below 2^8"),
        (integers(Dtype::Wide, 2, &[0, 0, 0, 1 << 64]), 64, "A has integers of more than 64 bits"),
    ] {
        let summary = Summary { bits: 1, ..Summary::of(&matrix) };
        let arithmetic = Arithmetic::new(&keeping(bits), &summary, &summary).unwrap();
        let message = arithmetic.prepare(matrix, None, false).err().unwrap().to_string();
        assert!(message.contains(words), "{message}");
    }
}

#[test]
fn integers_past_64_bits_are_refused() {
    let wide = integers(Dtype::Wide, 1, &[-(1 << 100)]);
    assert_eq!(Summary::of(&wide).bits, 101);
    assert_refused(&Spec::default(), &doubles(1, &[0.5]), &wide, "B has integers of more than 64 bits");
}

#[test]
fn what_is_no_element_of_the_field_is_refused_by_place() {
    for outside in [-1, 256] {
        let b = integers(Dtype::I64, 1, &[255, outside]);
        assert_refused(&aes_field(), &ones(1, 2), &b, "row 2, column 1 of B is not an element");
    }
}

#[test]
fn a_result_that_overflows_is_refused_by_place() {
    for (dtype, large) in [(Dtype::F32, 1e30), (Dtype::F64, 1e200)] {
        let (a, b) = (floats(dtype, 1, &[1.0, large]), floats(dtype, 3, &[1.0, 1.0, -large]));
        let words = format!("row 2, column 3 of the product overflows {}", dtype.name());
        assert_refused(&Spec::default(), &a, &b, &words);
    }
}

#[test]
fn a_vector_is_a_column_as_b_and_every_hint_about_it_is_true() {
    let fits = |transpose_a, transpose_b, a: &Matrix, b: &Matrix| {
        multiply(&Spec { transpose_a, transpose_b, b_is_vector: true, ..Spec::default() }, a, b)
            .map(|product| product.matrix)
    };
    assert!(fits(false, false, &ones(2, 3), &ones(1, 3)) == Ok(integers(Dtype::I64, 1, &[3, 3])));
    assert!(fits(true, true, &ones(1, 2), &ones(1, 3)) == Ok(ones(2, 3)));
    for (transpose_a, transpose_b, a, hint) in [
        (true, false, ones(1, 3), ": not transposing A or transposing B would fit"),
        (false, true, ones(2, 3), ": not transposing B would fit"),
        (false, false, ones(1, 2), ": transposing A and transposing B would fit"),
    ] {
        let message = fits(transpose_a, transpose_b, &a, &ones(1, 3)).unwrap_err().to_string();
        assert!(message.ends_with(hint), "{message}");
    }
}

#[test]
fn precision_is_for_floats_alone() {
    let (one, half) = (ones(1, 1), doubles(1, &[0.5]));
    let precision = Some(Precision::Half);
    assert_refused(&Spec { precision, ..keeping(8) }, &half, &half, "`precision` and `bits`");
    assert_refused(&Spec { precision, ..modulo(7) }, &one, &one, "`precision` and `modulus`");
    assert_refused(&at(Precision::Half), &one, &one, "`precision` is for floats");
    let refusal = |precision, inner| {
        let row = Summary { rows: 1, cols: inner, dtype: Dtype::F32, bits: 24 };
        Arithmetic::new(&Spec { transpose_b: true, ..at(precision) }, &row, &row)
            .err()
            .map(|error| error.to_string())
    };
    assert_eq!([refusal(Precision::Half, 1 << 26), refusal(Precision::Single, 1 << 28)], [None, None]);
    assert!(refusal(Precision::Half, (1 << 26) + 1).unwrap().contains("half serves up to 2^26 columns"));
}
