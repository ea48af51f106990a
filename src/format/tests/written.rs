//! Files that the real NumPy, pandas, safetensors, R and Octave wrote, by `tests/fixtures/make`.

use super::*;

const X: &str = "7 -2 / 3 40 / 5 6";
const X_AS_FLOATS: &str = "7.0 -2.0 / 3.0 40.0 / 5.0 6.0";
const Y: &str = "1.75 -0.5 / 0.75 10.0 / 1.25 1.5";

pub(super) fn fixture(name: &str) -> Vec<u8> {
    std::fs::read(format!("{}/tests/fixtures/{name}", env!("CARGO_MANIFEST_DIR"))).unwrap()
}

/// Each case is a file's name, the options and what is expected.
#[track_caller]
pub(super) fn check_folder(folder: &str, cases: &[(&str, &str, Expected)]) {
    for &(name, query, expected) in cases {
        let file = fixture(&format!("{folder}/{name}"));
        check_with(query, file, expected);
    }
}

#[test]
fn numpy_text() {
    check_folder(
        "numpy",
        &[
            ("whole.txt", "", Warns(X_AS_FLOATS, &["every entry is a whole number"])),
            ("whole.txt", "integers=true", Gives(X)),
            ("header.csv", "", Gives(X)),
            ("header.csv", "header=true", Gives(X)),
            ("header.csv", "columns=q,p", Gives("-2 7 / 40 3 / 6 5")),
            ("notes.txt", "", Gives(Y)),
            ("notes.txt", "header=true", Warns(Y, &["the comment on line 3 as the header"])),
            ("notes.txt", "columns=q", Gives("-0.5 / 10.0 / 1.5")),
            ("complex.txt", "", Refused("row 1, column 1 (line 1): the entry is a complex number")),
            ("bannerless.mtx", "", Refused("without its banner")),
        ],
    );
}

#[test]
fn numpy_arrays() {
    check_folder(
        "numpy",
        &[
            ("float8.npy", "", Refused("float8")),
            ("one.npz", "", Gives(X)),
            ("several.npz", "", Refused(r#"`tensor` to one of "x" (3 × 2), "y" (3 × 2), "notes" (1)"#)),
            ("several.npz", "tensor=x", Gives(X)),
            ("several.npz", "tensor=y.npy", Gives(Y)),
            ("several.npz", "tensor=notes", Refused("never unpickled")),
            ("several.npz", "tensor=z", Refused(r#"nothing named "z"; set `tensor` to one of "x""#)),
            ("labelled.npz", "", Warns(Y, &[r#"read "weight" from the .npz file, and skipped 2 more"#])),
            ("labelled.npz", "tensor=bias", Gives("7 -2")),
            ("sparse.npz", "", Refused("SciPy sparse")),
        ],
    );
    assert_eq!(read_plain(fixture("numpy/one.npz")).unwrap().matrix.dtype(), Dtype::I16);
}

#[test]
fn pandas() {
    check_folder(
        "pandas",
        &[
            ("years.csv", "", Warns(X, &["line 1 as a header", "index"])),
            ("years.csv", "columns=2-", Warns(X, &["line 1 as a header"])),
            ("years-named-index.csv", "columns=2-", Warns("1990 2005 / 7 -2 / 3 40 / 5 6", &["`header`"])),
            ("years-named-index.csv", "columns=2-&header=true", Warns(X, &["row of numbers"])),
            ("levels.csv", "", Warns(X, &["skipped line 2", "line 1 as a header", "index"])),
            ("levels-named-index.csv", "header=true", Warns(X, &["skipped line 2, 3", "index"])),
            ("levels-no-index.csv", "header=true", Warns("10 5 / 7 -2 / 3 40 / 5 6", &["line 2 could be"])),
            ("no-header.csv", "", Warns("0 7 -2 / 1 3 40 / 2 5 6", &["it counts the rows"])),
            ("no-header.csv", "columns=2-", Gives(X)),
            ("two-indexes.csv", "header=true", Warns(X, &["columns 1 to 2 as an index"])),
            ("hashes.csv", "header=true", Warns("3 40", &["index", "line 2 as a comment"])),
            ("split.json", "", Gives(X)),
            ("series.json", "", Gives("7 3 5")),
            ("columns.json", "", Refused("orient=\"split\"")),
            ("records.json", "", Refused("orient=\"split\"")),
            ("records.json", "columns=p,q", Gives(X)),
        ],
    );
}

#[test]
fn safetensors() {
    check_folder(
        "safetensors",
        &[
            ("bfloat16.safetensors", "", Gives(Y)),
            ("layer.safetensors", "", Warns(Y, &[r#"read "weight""#])),
            ("layer.safetensors", "tensor=bias", Gives("1.75 -0.5")),
            ("float8.safetensors", "", Refused("float8")),
            ("types.safetensors", "", Refused(r#""bool" (3 × 2), "complex64" (3 × 2), "cube" (3 dim"#)),
            ("types.safetensors", "tensor=uint", Refused(r#"one of "uint16" (3 × 2), "uint32""#)),
            ("types.safetensors", "tensor=cube", Refused("3 dimensions")),
            ("types.safetensors", "tensor=complex64", Refused("complex numbers")),
        ],
    );
    assert_eq!(read_plain(fixture("safetensors/bfloat16.safetensors")).unwrap().matrix.dtype(), Dtype::F32);
    for &dtype in Dtype::ALL.iter().filter(|&&dtype| dtype != Dtype::Wide) {
        let options = ReadOptions { tensor: Some(dtype.name().into()), ..ReadOptions::default() };
        let matrix = read_with(fixture("safetensors/types.safetensors"), &options).unwrap().matrix;
        let right = if dtype == Dtype::Bool { "1 1 / 1 1 / 1 1" } else { "7 2 / 3 40 / 5 6" };
        assert_eq!((matrix.dtype(), shown(&matrix).replace(".0", "").as_str()), (dtype, right));
    }
}

#[test]
fn r() {
    const WITH_NAMES: &str = "5 7 -2 / 9 3 40 / 2 5 6";
    check_folder(
        "r",
        &[
            ("table.txt", "", Warns(X, &["header", "row names"])),
            ("csv2.csv", "", Warns(Y, &["header", "row names"])),
            ("no-names.txt", "", Warns(X, &["skipped column 1"])),
            ("subset-no-names.txt", "", Warns(WITH_NAMES, &["could be row names"])),
            ("subset-no-names.txt", "columns=2-", Gives(X)),
            ("subset-unquoted.txt", "", Warns(WITH_NAMES, &["title", "could be row names"])),
            ("subset-unquoted.txt", "header=true", Warns(X, &["skipped column 1"])),
            ("column-unquoted.txt", "", Warns("5 7 / 9 3 / 2 5", &["title", "could be row names"])),
            ("years.txt", "", Warns(X, &["header", "row names"])),
            ("years.csv", "", Warns(X, &["header", "row names"])),
            ("exponents.csv", "header=true", Warns("100000.0 / 987654321.0 / 15000000.0", &["whole number"])),
            ("exponents.csv", "header=true&integers=true", Gives("100000 / 987654321 / 15000000")),
            ("complex.csv", "", Refused("row 1, column 2 (line 2): the entry is a complex number")),
        ],
    );
    assert!(read_plain(fixture("r/matrix.rds")).unwrap_err().to_string().contains("R's .rds"));
}

#[test]
fn octave() {
    check_folder(
        "octave",
        &[
            ("matrix.txt", "", Gives(X)),
            ("matrix.txt", "header=true&columns=2", Gives("-2 / 40 / 6")),
            ("sparse.txt", "", Gives("0.0 5.0 / 0.0 0.0 / 0.5 0.0")),
            ("noted.txt", "", Warns(X, &[r#"read "x" from the Octave file, and skipped 2 more"#])),
            ("struct.txt", "", Refused("the Octave file holds a \"scalar struct\"")),
            ("several.txt", "", Refused(r#"Octave file holds several arrays; set `tensor` to one of "x""#)),
            ("several.txt", "tensor=x", Gives(X)),
            ("several.txt", "tensor=y", Gives(Y)),
            ("several.txt", "tensor=singles", Gives(Y)),
            ("several.txt", "tensor=integers", Gives(X)),
            ("several.txt", "tensor=wide", Gives("18446744073709551615 1")),
            ("several.txt", "tensor=logicals", Gives("1 0 / 0 1 / 1 1")),
            ("several.txt", "tensor=diagonal", Gives("3 0 0 / 0 3 0")),
            ("several.txt", "tensor=range", Gives("2 5 8 11")),
            ("several.txt", "tensor=scalar", Gives("9")),
            ("several.txt", "tensor=fractions", Refused("only a range of integers")),
            ("several.txt", "tensor=complex_", Refused("complex numbers")),
            ("several.txt", "tensor=cube", Refused("3 dimensions")),
            ("several.txt", "tensor=permutation", Refused("`full`")),
            ("several.txt", "tensor=empty", Refused("0 × 3; it needs a row and a column")),
            ("several.txt", "tensor=note", Refused("it is text")),
            ("ascii.txt", "integers=true", Gives(X)),
            ("binary.bin", "", Refused("Octave's binary format")),
            ("v7.mat", "", Refused("MATLAB")),
        ],
    );
    assert!(read_plain(fixture("octave/hdf5.h5.gz")).unwrap_err().to_string().contains("HDF5"));
}
