//! Matrix Market and JSON.

use super::*;

#[track_caller]
fn check_market(rest: &str, expected: Expected) {
    check(format!("%%MatrixMarket matrix {rest}"), expected);
}

#[test]
fn market_layouts_fields_and_symmetries() {
    check_market("array integer general\n2 3\n1\n2\n3\n4\n5\n6\n", Gives("1 3 5 / 2 4 6"));
    check_market("array real symmetric\n2 2\n1\n2\n3\n", Gives("1.0 2.0 / 2.0 3.0"));
    check_market("array integer skew-symmetric\n3 3\n1\n2\n3\n", Gives("0 -1 -2 / 1 0 -3 / 2 3 0"));
    check_market("coordinate real general\n1 2 0\n", Gives("0.0 0.0"));
    check_market("coordinate real general\n1 2 2\n1 2 .5\n1 2 2\n", Gives("0.0 2.5"));
    check_market("coordinate pattern symmetric\n2 2 2\n1 2\n2 2\n", Gives("0 1 / 1 1"));
    check_market("coordinate real skew-symmetric\n2 2 1\n2 1 4\n", Gives("0.0 -4.0 / 4.0 0.0"));
    check(
        "\u{feff}\n %matrixmarket  MATRIX Coordinate\tInteger General\r\n% c\r\n\r\n 1  1 1\r\n1 1 7",
        Gives("7"),
    );
}

#[test]
fn market_sums_are_exact_or_refused() {
    let (max, min) = (i64::MAX, i64::MIN);
    let cell = "coordinate integer general\n1 1 3";
    check_market(&format!("{cell}\n1 1 {max}\n1 1 {max}\n1 1 1"), Gives("18446744073709551615"));
    check_market(&format!("{cell}\n1 1 {min}\n1 1 {min}\n1 1 {}", u64::MAX), Gives("-1"));
    check_market(
        &format!("{cell}\n1 1 {max}\n1 1 {max}\n1 1 2"),
        Refused("row 1, column 1: the entry is out of range"),
    );
    check_market(
        &format!("array integer skew-symmetric\n2 2\n{min}"),
        Gives("0 9223372036854775808 / -9223372036854775808 0"),
    );
    check_market(
        "coordinate real general\n1 1 2\n1 1 1e308\n1 1 1e308",
        Refused("(line 4): the entry is out of range"),
    );
    check_market("array real general\n1 1\n9007199254740993", Refused("cannot hold this integer"));
}

#[test]
fn market_files_that_break_their_word_are_refused() {
    for (rest, phrase) in [
        ("coordinate real general\n2 2 3\n1 1 1.0\n", "promises 3 entries, but the file holds 1"),
        ("array real general\n1 1\n1\n2\n", "line 4: the file goes on"),
        ("array real general\n2 2\n1 2\n3 4\n", "one value"),
        ("array real general\n", "before its size line"),
        ("array real general\n0 2\n", "needs a row and a column"),
        ("array real symmetric\n1 2\n1\n2\n", "square"),
        ("array integer general\n1 1\n1.5\n", "not an integer"),
        ("array complex general\n1 1\n1 2\n", "complex"),
        ("array real\n1 1\n1\n", "four words"),
        ("coordinate real general\n2 2 1\n0 1 1\n", "line 3: the row must be"),
        ("coordinate real general\n2 2 1\n1 3 1\n", "line 3: the column must be"),
        ("coordinate real general\n2 2 1\n1 2 inf\n", "row 1, column 2 (line 3)"),
        ("coordinate pattern general\n2 2 1\n1 2 5\n", "says `pattern`, but this entry has a value"),
        ("coordinate pattern general\n2 2 1\n1\n", "a row and a column on a line"),
        ("coordinate real symmetric\n2 2 2\n1 2 5\n2 1 5\n", "both triangles"),
        ("coordinate real skew-symmetric\n2 2 1\n1 1 5\n", "zero diagonal"),
    ] {
        check_market(rest, Refused(phrase));
    }
}

#[test]
fn a_market_file_with_a_spoilt_banner_is_not_read_as_a_table() {
    for start in ["Title\n%%MatrixMarket", "\x1b[31m%%MatrixMarket", "%%MatrixMarkt", "MatrixMarket"] {
        check(format!("{start} matrix coordinate real general\n2 2 1\n1 1 5\n"), Refused("must start with"));
    }
}

#[test]
fn json_rows_vectors_and_result_objects() {
    check("[[1.5, -2, \"3\"],\n [4, 5e0, \"6.25\"]]\n", Gives("1.5 -2.0 3.0 / 4.0 5.0 6.25"));
    check(
        "[[9007199254740993, \"18446744073709551615\", true]]",
        Gives("9007199254740993 18446744073709551615 1"),
    );
    check(r#"{"data": [[1, 2]], "dtype": "float32", "cols": 2}"#, Gives("1.0 2.0"));
    assert!(read_plain("[1, 2]").unwrap().vector);
    assert!(!read_plain("[[1, 2]]").unwrap().vector);
    for (file, phrase) in [
        (r#"{"rows": 2, "data": [[1]]}"#, "`data` is 1 × 1"),
        (r#"{"dtype": "int8", "data": [[1, 128]]}"#, "row 1, column 2: int8 cannot hold"),
        (r#"{"dtype": "float32", "data": [[0.1]]}"#, "float32 cannot hold"),
        (r#"{"dtype": "text", "data": [[1]]}"#, "must be one of"),
        (r#"{"data": [[1]], "data": [[2]]}"#, "once each"),
        (r#"{"rows": 1}"#, "must have `data`"),
        ("[[1],\n[null]]", "row 2, column 1 (line 2): the entry is missing"),
        ("// note\n[[1,2],[3,4]]", "looks like JSON"),
    ] {
        check(file, Refused(phrase));
    }
}

#[test]
fn inline_json_is_rows_only() {
    let inline = |text| read_json(text, false, Limits::default());
    assert_eq!(shown(&inline(r#"[["9007199254740993"], [false]]"#).unwrap().matrix), "9007199254740993 / 0");
    for (text, phrase) in [
        ("[]", "row 1 is empty"),
        ("[[]]", "row 1 is empty"),
        ("[1, 2]", "array of rows"),
        ("null", "array of rows"),
        (r#"{"data": [[1]]}"#, "array of rows"),
        ("[[1, 2], [3]]", "row 2 has length 1"),
        ("[[1], 2]", "row 2 as an array"),
        ("[[1, null]]", "row 1, column 2: the entry is missing"),
        ("[[1,]]", "row 1, column 2: the entry is missing"),
        ("[[[1]]]", "an array or object"),
        ("[[1 2]]", "expected a comma"),
        ("[[\"1,5\"]]", "not a number"),
        ("[[NaN]]", "NaN"),
        ("[[1e999]]", "too large"),
        ("[[0.5, 9007199254740993]]", "cannot hold this integer"),
        ("[[1], [2", "ends before"),
        ("[[\"1", "inside a string"),
        ("[[1]] [[2]]", "text follows"),
    ] {
        let message = inline(text).unwrap_err().to_string();
        assert!(message.contains(phrase), "{text}: {message}");
    }
}

#[test]
fn a_json_result_has_strings_once_an_integer_passes_2_to_the_53() {
    let result = |entries| {
        let file = written(&Matrix::from_entries(2, 1, entries), Format::Json);
        serde_json::from_slice::<serde_json::Value>(&file).unwrap()
    };
    let safe = (1_i64 << 53) - 1;
    assert_eq!(
        result(Entries::I64(vec![-safe, 1])),
        serde_json::json!({"rows": 2, "cols": 1, "dtype": "int64", "data": [[-safe], [1]]})
    );
    assert_eq!(
        result(Entries::I64(vec![-safe - 1, 1]))["data"],
        serde_json::json!([["-9007199254740992"], ["1"]])
    );
    assert_eq!(result(Entries::F64(vec![1e300, 2.0]))["data"], serde_json::json!([[1e300], [2.0]]));
    let wide = Entries::Wide(
        [-(ethnum::I256::ONE << 130_u32), ethnum::I256::ONE].map(crate::math::matrix::Wide::new).into(),
    );
    assert_eq!(
        result(wide)["data"],
        serde_json::json!([["-1361129467683753853853498429727072845824"], ["1"]])
    );
}
