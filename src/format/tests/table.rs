use super::*;

const TABLE: &str = "1.5 -2.0 3.0 / 4.0 5.0 6.25";
const SQUARE: &str = "1 2 / 3 4";

#[test]
fn any_separator_padding_quoting_and_line_end() {
    for file in [
        "1.5,-2,3\n4,5,6.25\n",
        "1.5,-2,3\r4,5,6.25",
        "1.5;-2;3\r\n4;5;6.25\r\n\x1a",
        "1,5;-2;3\n4;5;6,25\n",
        "1,5\t-2\t3\n4\t5\t6,25\n",
        "1.5|-2|3\n4|5|6.25\n",
        "  1.5   -2 \t 3\n    4    5 6.25  \n",
        "1.5, -2,\t3\n4 ,5 , 6.25\t\n",
        "\"1.5\",\"-2\", \" 3\"\n\"4\",\"5\",\"6.25\"\n",
        "\"1,5\",-2,3\n4,5,\"6,25\"\n",
        "1.5,-2,3,\n4,5,6.25\n,,\n\n",
        "\n\n1.5,-2,3\n\n4,5,6.25,\n",
        "# made by \"hand\n1.5e+00 -2.0e+00 +3.\n  # more\n4.0e+00 5E0 .625e1 # last\n",
        "sep=;\n1.5;\u{2212}2;3\u{a0}\n4;5;6.25\n",
    ] {
        check(file, Gives(TABLE));
    }
    check("\u{feff}1,2\r\n3,4\r\n", Gives(SQUARE));
    check("1,2\t\n3,4\t\n", Gives(SQUARE));
    check("True,false\nFALSE,TRUE\n", Gives("1 0 / 0 1"));
    check("7", Gives("7"));
}

#[test]
fn any_encoding() {
    let text = "Größe\tb\tc\r\n1.5\t-2\t3\r\n4\t5\t6.25\r\n";
    let mut files = vec![text.into(), encoding_rs::WINDOWS_1252.encode(text).0.into_owned()];
    for mark in ["", "\u{feff}"] {
        for bytes in [u16::to_le_bytes, u16::to_be_bytes] {
            files.push(format!("{mark}{text}").encode_utf16().flat_map(bytes).collect());
        }
    }
    for file in files {
        check_with("columns=Größe,2-", file, Warns(TABLE, &["line 1 as a header"]));
    }
    check(encoding_rs::SHIFT_JIS.encode("表,ポ\n1,2\n3,4").0, Warns(SQUARE, &["header"]));
    check(b"\xff\xfe1\0,\x002\x003", Refused("row 1, column 2"));
    check(b"\xff\xfe\0\x001\0\0\0", Refused("UTF-32"));
}

#[test]
fn whatever_is_skipped_is_warned_of() {
    check("x,y\n1,2\n3,4", Warns(SQUARE, &["line 1 as a header"]));
    check("\"x, in\nmetres\",\"5\"\" y\"\n1,2\n3,4", Warns(SQUARE, &["line 1 as a header"]));
    check(
        "Sales; by month\n\nx,y\n1,2\n3,4\n,\n",
        Warns(SQUARE, &["line 1 as a title", "line 3 as a header"]),
    );
    check("Sales, by month, net\n\n1,2\n3,4", Warns(SQUARE, &["line 1 as a title"]));
    check("2024\nYear,2024\nx,y\nkg,m\n1,2\n3,4", Warns(SQUARE, &["line 1, 2, 4 as a title", "line 3"]));
    check("Report for 2024\n1 2\n3 4", Warns(SQUARE, &["line 1 as a title"]));
    check("[mm],[kg]\n1,2\n3,4", Warns(SQUARE, &["header"]));
    check("1,2\n,\n3,4", Warns(SQUARE, &["blank rows, first at line 2"]));
    check("x,y\n,\n1,2\n3,4", Warns(SQUARE, &["header", "blank rows, first at line 2"]));
    check("x\n\n1\n2", Warns("1 / 2", &["header", "blank rows, first at line 2"]));
    check_with("header=true", "x,y\n1,2\n3,4", Gives(SQUARE));
}

#[test]
fn the_index_of_pandas_and_r_is_dropped() {
    for file in [
        ",x,y\n0,1,2\n1,3,4",
        ",0,1\n0,1,2\n1,3,4",
        ",0,1\n2024-01-01,1,2\n2024-01-02,3,4",
        "\"\",\"V1\",\"V2\"\n\"1\",1,2\n\"2\",3,4",
        "\"V1\" \"V2\"\n\"1\" 1 2\n\"2\" 3 4",
        "x\ty\nfirst\t1\t2\nsecond\t3\t4",
    ] {
        check(file, Warns(SQUARE, &["header", "column 1 as an index"]));
    }
    check_with("columns=1-", ",y\n1,2\n3,4", Warns(SQUARE, &["header"]));
    check("x y\n1 1 2\n2 3 4", Refused("or to true if the first column is an index"));
    check_with("header=true", "x y\n1 1 2\n2 3 4", Warns(SQUARE, &["index"]));
    check_with("header=false", "x y\n1 1 2\n2 3 4", Warns("1 1 2 / 2 3 4", &["title"]));
    check(",x\na,1\nTotal,1", Warns("1 / 1", &["header", "index", "line 3 looks like a row of totals"]));
}

#[test]
fn a_first_row_of_numbers_is_data() {
    check("0,1,2\n3,4,5", Warns("0 1 2 / 3 4 5", &["`header`"]));
    check("0\n7", Warns("0 / 7", &["`header`"]));
    check("2019,2020\n3,4", Warns("2019 2020 / 3 4", &["`header`"]));
    check_with("columns=2-", "name,2019,2020\na,3,4", Warns("2019 2020 / 3 4", &["`header`"]));
    check_with("columns=2-", "id,10,50\n1,3,4", Warns("10 50 / 3 4", &["`header`"]));
    check_with("header=false", "0,1,2\n3,4,5", Gives("0 1 2 / 3 4 5"));
    check_with("header=true", "0,1\n1,2\n3,4", Warns(SQUARE, &["row of numbers"]));
    check_with("header=true", "Years\n2019,2020\n1,2\n3,4", Warns(SQUARE, &["title", "row of numbers"]));
    check_with("header=false", "x,y\n1,2", Refused("row 1, column 1 (line 1)"));
}

#[test]
fn a_flawed_first_row_is_never_taken_for_a_header() {
    for first in
        ["1,x", "1,2O", "NA,NA", "nan,inf", "#N/A,2", "#DIV/0!,#REF!", "###,2", ",2", "1kg,2kg", "1,"]
    {
        check(format!("{first}\n3,4\n5,6"), Refused("row 1, column"));
        check(format!("x,y\n{first}\n3,4\n5,6"), Refused("(line 2)"));
    }
    for first in ["about 5", "１.５", "NaN", "\"\""] {
        check(format!("x\n{first}\n3\n4"), Refused("row 1, column 1 (line 2)"));
    }
    check("x,2\n\n3,4\n\n5,6", Refused("row 1, column 1"));
    check(",0,1\n1,0,0\n0,0,1", Refused("row 1, column 1"));
    check("2024\n1,2\n3,4", Refused("put `#` before"));
}

#[test]
fn holes_text_and_ragged_rows_are_refused_by_place() {
    check("", Refused("empty"));
    check("x,y\n", Refused("no row of numbers"));
    check_with("header=true", "Title\n", Refused("no row of numbers"));
    check_with("header=true", "sep=,\nTitle\nx,y\nz\n", Refused("no row of numbers"));
    check("1,2\n3\n", Refused("line 2: row 2 has length 1"));
    check("1,2\n3,4,5\n", Refused("line 2: row 2 has length 3"));
    check("1,2,3\n# c\n4,,6\n", Refused("row 2, column 2 (line 3): the cell is empty"));
    check("1\t\t3\n4\t\t6\n", Refused("row 1, column 2 (line 1): the cell is empty"));
    check("Year 2024\n1\t\t3\n4\t\t6\n", Refused("row 1, column 2 (line 2): the cell is empty"));
    check("x,y,z\n1,2,\n3,4,\n", Refused("the cell under \"z\" is empty"));
    check("1,2\n3,nan\n", Refused("row 2, column 2 (line 2): the entry is NaN"));
    check("1,2\nx,y\n3,4\n", Refused("row 2, column 1"));
    check(
        "id,kind\n1,M\n2,B\n",
        Refused("under \"kind\" is text; put a number there, or choose other columns with `columns`"),
    );
    check("1,\"2\n3,4\n", Refused("line 1: a quote is never closed"));
    check_with("columns=1", "1,\"a\n2,\"b\n", Refused("a quote does not enclose"));
    check(format!("{}1,x", "1,2\n".repeat(500)), Refused("row 501, column 2 (line 501)"));
}

#[test]
fn columns_are_chosen_by_number_range_or_name() {
    let file = "a,note,b-c,d,d\n1,\"x, 7\ny\",2,3,4\n5,has 1 2 3 4 5 6,6,7,8\n";
    for (columns, expected) in [
        ("1,3-", Gives("1 2 3 4 / 5 6 7 8")),
        ("4-5, a,b-c", Gives("3 4 1 2 / 7 8 5 6")),
        ("d", Refused("more than one column")),
        ("e\n", Refused("no column has that name")),
        ("6-", Refused("column 6, but the table has 5")),
        ("3-,4", Refused("column 4 twice")),
    ] {
        check_with(&format!("header=true&columns={columns}"), file, expected);
    }
    for columns in ["", "0", "3-2", "1,,2", "-2", "99999999999999999999999"] {
        assert!(columns.parse::<options::Columns>().is_err(), "{columns}");
    }
    check_with("columns=2-", "Sales, 2024\n\na 1 2\nb 3 4", Warns(SQUARE, &["title", "`header`"]));
    check_with("columns=1", "[[1,2],[3,4]]", Warns(SQUARE, &["only to delimited text"]));
}

#[test]
fn an_ambiguous_mark_is_never_guessed_in_silence() {
    check("x\n1,5\n2,25", Refused("set `decimal`"));
    check_with("decimal=comma&header=true", "x\n1,5\n2,25", Gives("1.5 / 2.25"));
    check_with("decimal=point", "x\n1,5\n2,25", Warns("1 5 / 2 25", &["title", "row names"]));
    check("x,y\n1,5,2,5\n3,5,4,5", Refused("2 names, but the rows have length 4"));
    check("1,05\n2,50", Warns("1 5 / 2 50", &["`decimal`"]));
    check("1,234.5\n2,345.5", Warns("1.0 234.5 / 2.0 345.5", &["`decimal`"]));
    check("1,5 2,5", Warns("1.5 2.5", &["`decimal`"]));
    check("1,234;5", Warns("1.234 5.0", &["`decimal`"]));
    check("1.234;5", Warns("1.234 5.0", &["`decimal`"]));
    check("1,234;0,5", Gives("1.234 0.5"));
    for file in ["1,234\t5", "\"1,234\",5", "1.234;5,5", "1.234,5;6", "1 234;5", "\"1,234,567\",8"] {
        check(file, Refused("set `decimal`"));
    }
    check_with("decimal=point", "\"1,234\",5", Gives("1234 5"));
    check_with("decimal=comma", "1.234,5;1\u{a0}000;2'000", Gives("1234.5 1000.0 2000.0"));
    check_with("decimal=comma", "1.234;5", Gives("1234 5"));
    check_with("decimal=comma", "1.5;2", Refused("do not fit `decimal`"));
    check_with("decimal=point", "1,5;2", Refused("do not fit `decimal`"));
}

#[test]
fn integers_are_exact_and_floats_in_range() {
    for (file, dtype, entries) in [
        ("-9223372036854775808,9223372036854775807", Dtype::I64, "-9223372036854775808 9223372036854775807"),
        ("0,18446744073709551615", Dtype::U64, "0 18446744073709551615"),
        ("-1,18446744073709551615,-2", Dtype::Wide, "-1 18446744073709551615 -2"),
        ("18446744073709551615,1,-1", Dtype::Wide, "18446744073709551615 1 -1"),
        ("9223372036854775808,-1,1e0", Dtype::F64, "9.223372036854776e18 -1.0 1.0"),
        ("100000000000000000000,5e-324,0e-999", Dtype::F64, "1e20 5e-324 0.0"),
    ] {
        check_with("integers=false", file, Gives(entries));
        assert_eq!(read_plain(file).unwrap().matrix.dtype(), dtype);
    }
    for integer in ["18446744073709551616", "18446744073709551617", "-9223372036854775809", &"9".repeat(400)]
    {
        check(format!("1,{integer}"), Refused("row 1, column 2 (line 1): the integer is outside"));
    }
    check("1,9007199254740993\n0.5,1", Refused("row 1, column 2 (line 1): the matrix has floats"));
    check("0.5,18446744073709551615", Refused("row 1, column 2 (line 1): the matrix has floats"));
    check("1,1e309", Refused("too large for float64"));
    check("1;1,5e-400", Refused("too small for float64"));
}

#[test]
fn no_message_quotes_an_entry() {
    for file in [
        "x,y\n1,2\n3,7654321x",
        "x,y\n1,7654321e999",
        "1;7654321,5\n2;7654321.5",
        "[[1,\"7654321x\"]]",
        "{\"7654321\":1}",
        "%%MatrixMarket matrix coordinate integer general\n1 1 1\n7654321 1 7654321",
        "%%MatrixMarket matrix array integer general\n1 1\n7654321.5",
    ] {
        assert!(!read_plain(file).unwrap_err().to_string().contains("7654321"), "{file}");
    }
    let message = read_plain(format!("x,y\x1b{}\n1,z", "y".repeat(999))).unwrap_err().to_string();
    assert!(message.len() < 200 && !message.contains('\x1b'), "{message}");
}
