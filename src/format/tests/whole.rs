//! Whole numbers that are written as floats, and Fortran's exponents.

use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::binary::array;
use super::*;

#[test]
fn the_type_follows_the_spelling_and_never_the_values() {
    for [whole, fractional] in [
        ["3.000e+00,5.000e+00", "3.000e+00,5.500e+00"],
        ["1e+05,7", "1e-05,7"],
        ["[[3.0]]", "[[3.5]]"],
        ["# name: a\n# type: scalar\n1e+17", "# name: a\n# type: scalar\n1e-17"],
    ] {
        let [whole, fractional] = [whole, fractional].map(|file| read_plain(file).unwrap());
        assert_eq!((whole.matrix.dtype(), fractional.matrix.dtype()), (Dtype::F64, Dtype::F64));
        assert!(
            whole.warnings[0].contains("every entry is a whole number") && fractional.warnings.is_empty()
        );
    }
    check_with("integers=false", "3.0,5", Gives("3.0 5.0"));
    check(r#"{"data": [[3.0]], "dtype": "float64"}"#, Gives("3.0"));
}

#[test]
fn on_request_they_are_integers_in_every_format() {
    for file in [
        &b"1e+05,-3.000"[..],
        b"1,0E+05;-3,0",
        b"1.0D+05 -0.3d1",
        b"[[1e5, \"-3.0\"]]",
        br#"{"data": [[1e5, -3.0]], "dtype": "float32"}"#,
        b"%%MatrixMarket matrix array real general\n1 2\n1e5\n-30e-1",
        &array("<f4", "False", "(1, 2)", bytemuck::cast_slice(&[1e5_f32, -3.0])),
    ] {
        check_with("integers=true", file, Gives("100000 -3"));
    }
    check_with("integers=true&decimal=comma", "1.200,00;-0,0", Gives("1200 0"));
    check_with("integers=true", "1e+05,9007199254740993", Gives("100000 9007199254740993"));
    check("%%MatrixMarket matrix array integer general\n1 1\n1e+05", Gives("100000"));
}

#[test]
fn nothing_is_rounded_into_an_integer() {
    let long = format!("1.{}1", "0".repeat(60));
    for entry in ["1.5", "1e-1", "3.0000000000000000001", "9007199254740992.5", &long] {
        check_with(
            "integers=true",
            format!("1,{entry}"),
            Refused("column 2 (line 1): the entry is not a whole"),
        );
    }
    for entry in ["1e20", "1.8446744073709551616e19", "-9.3e18", "1e300"] {
        check_with("integers=true", entry, Refused("outside -2^63 to 2^64 - 1"));
    }
    check_with("integers=true", "9007199254740993.0", Warns("9007199254740993", &["may have lost digits"]));
    check_with("integers=true", "1.23457E+11", Warns("123457000000", &["may have lost digits"]));
    let float = |x: f64| array("<f8", "False", "(1, 1)", &x.to_le_bytes());
    check_with("integers=true", float(0.5), Refused("not a whole number"));
    check_with("integers=true", float(2_f64.powi(64)), Refused("outside"));
    check_with("integers=true", float(2_f64.powi(63)), Warns("9223372036854775808", &["lost digits"]));
}

#[test]
fn fortran_exponents() {
    check(" 1.5D+00 -0.2d1 # note\n 25D-1 .4D+01\n", Gives("1.5 -2.0 / 2.5 4.0"));
    check("%%MatrixMarket matrix coordinate real general\n1 1 1\n1 1 0.15D+01", Gives("1.5"));
    check("1.0D+999", Refused("too large"));
    check("1.0D-999", Refused("too small"));
    for code in ["1d6", "1.5D", "1.5D+", "1.0D+1D+1", "D+1"] {
        check(format!("1,2\n3,{code}"), Refused("row 2, column 2"));
    }
}

proptest! {
    #![proptest_config(ProptestConfig {
        rng_seed: RngSeed::Fixed(5),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn any_integer_survives_any_place_of_the_point(
        x in i128::from(i64::MIN)..=i128::from(u64::MAX),
        shift in 0..64_u32,
        point in 0..24_usize,
        zeros in 0..24_usize,
    ) {
        let x = x >> shift;
        let digits = format!("{:024}", x.abs());
        let (before, after) = digits.split_at(point);
        let sign = if x < 0 { "-" } else { "" };
        let text = format!("{sign}{before}.{after}{}e{}", "0".repeat(zeros), after.len());
        let matrix = read_with(&text, &options("integers=true")).unwrap().matrix;
        prop_assert_eq!(shown(&matrix), x.to_string());
        prop_assert!(read_with(text.replace('e', "1e"), &options("integers=true")).is_err());
    }
}
