//! Damaged and hostile files of named arrays: safetensors, `.npz` and Octave's text.

use std::io::Cursor;

use zip::write::SimpleFileOptions;
use zip::{CompressionMethod, ZipWriter};

use super::binary::{Broken, array};
use super::properties::assert_chunks_do_not_matter;
use super::written::fixture;
use super::*;

fn safetensors(header: &str, entries: &[u8]) -> Vec<u8> {
    [&(header.len() as u64).to_le_bytes(), header.as_bytes(), entries].concat()
}

fn tensor(dtype: &str, shape: &str, len: usize) -> String {
    format!(r#"{{"w":{{"dtype":"{dtype}","shape":{shape},"data_offsets":[0,{len}]}}}}"#)
}

fn zipped(members: &[(&str, &[u8])]) -> Vec<u8> {
    let mut archive = ZipWriter::new(Cursor::new(Vec::new()));
    for (name, content) in members {
        let options = SimpleFileOptions::default().compression_method(CompressionMethod::Deflated);
        archive.start_file(name, options).unwrap();
        archive.write_all(content).unwrap();
    }
    archive.finish().unwrap().into_inner()
}

#[test]
fn every_finite_bfloat16_widens_exactly() {
    let all: Vec<_> = (0..=u16::MAX).map(half::bf16::from_bits).filter(|x| x.is_finite()).collect();
    let header = tensor("BF16", &format!("[{}]", all.len()), 2 * all.len());
    let parsed = read_plain(safetensors(&header, bytemuck::cast_slice(&all))).unwrap();
    let right: Vec<_> = all.iter().map(|x| x.to_f32()).collect();
    assert!(parsed.vector && parsed.matrix.entries().bytes() == bytemuck::cast_slice::<_, u8>(&right));
    check(safetensors(&tensor("BF16", "[1,2]", 4), &[0, 0, 0x80, 0x7f]), Refused("row 1, column 2"));
}

#[test]
fn a_safetensors_header_is_held_to_its_word_and_the_limits() {
    check(safetensors(&tensor("U8", "[1,2]", 3), &[1, 2, 3]), Refused("damaged"));
    check(safetensors(&tensor("U8", "[1,2]", 2), &[1, 2, 3]), Refused("past its last tensor"));
    check(safetensors(&tensor("U8", "[0,2]", 0), &[]), Refused("needs a row and a column"));
    check(safetensors(&tensor("U8", "[4294967296,4294967296]", 0), &[]), Refused("damaged"));
    check(safetensors(&tensor("U8", "[30000,30000]", 900_000_000), &[]), Refused("--max-entries"));
    check(safetensors(&tensor("U8", "[1,5000000000]", 5_000_000_000), &[]), Refused("--max-upload-bytes"));
    check(safetensors("{}", &[]), Refused("no array of numbers"));
    check(b"\xff\xff\xff\x7f\0\0\0\0{", Refused("header is over the limit"));
    let like_gzip = format!("{:1$}", tensor("U8", "[1,1]", 1), 0x8b1f);
    check(safetensors(&like_gzip, &[7]), Gives("7"));
}

#[test]
fn a_long_listing_is_cut_and_names_are_escaped() {
    let empty = |at| format!(r#""\u001b{at:03}":{{"dtype":"U8","shape":[0,0],"data_offsets":[0,0]}}"#);
    let header = format!("{{{}}}", (0..500).map(empty).collect::<Vec<_>>().join(","));
    let message = read_plain(safetensors(&header, &[])).unwrap_err().to_string();
    assert!(
        message.contains("and 400 more") && message.len() < 4000 && !message.contains('\x1b'),
        "{message}"
    );
}

#[test]
fn no_cut_or_flipped_byte_gives_another_matrix() {
    for (name, query, has_checksum) in [
        ("numpy/one.npz", "", true),
        ("numpy/several.npz", "tensor=y", true),
        ("embeddings/fsspec.npz", "tensor=vectors", true),
        ("embeddings/fsspec-compressed.npz", "tensor=vectors", true),
        ("safetensors/layer.safetensors", "tensor=bias", false),
    ] {
        let file = fixture(name);
        let right = read_with(&file, &options(query)).unwrap().matrix;
        for at in 9..file.len() {
            assert!(
                matches!(read_with(&file[..at], &options(query)), Err(ReadError::Invalid(_))),
                "{name} {at}"
            );
            let mut flipped = file.clone();
            flipped[at] ^= 4;
            assert_chunks_do_not_matter(&flipped, 3);
            let outcome = read_with(flipped, &options(query));
            assert!(!has_checksum || outcome.ok().is_none_or(|parsed| parsed.matrix == right), "{name} {at}");
        }
    }
}

#[test]
fn a_zip_archive_must_be_an_npz_within_the_limits() {
    let seven = array("|u1", "False", "(1, 1)", &[7]);
    check(zipped(&[("xl/workbook.xml", b"<")]), Refused("not .npz"));
    check(zipped(&[]), Refused("no array of numbers"));
    check(zipped(&[("a.npy", &seven), ("b.npy", b"spoilt")]), Refused("several arrays"));
    check_with("tensor=a", zipped(&[("a.npy", &seven), ("b.npy", b"spoilt")]), Gives("7"));
    check(zipped(&[("a.npy", &[&seven[..], &[0; 9]].concat())]), Refused("past its last entry"));
    check(zipped(&[("a.npy", &array("<f8", "False", "(99999, 99999)", &[]))]), Refused("--max-entries"));

    let whole = zipped(&[("a.npy", &seven)]);
    let failing = read(whole[..50].chain(Broken), &ReadOptions::default(), &mut |_| true);
    assert!(matches!(failing, Err(ReadError::Io(_))));

    let mut piped = ZipWriter::new_stream(Vec::new());
    piped.start_file("a.npy", SimpleFileOptions::default()).unwrap();
    piped.write_all(&seven).unwrap();
    check(piped.finish().unwrap().into_inner(), Gives("7"));

    let bomb = zipped(&[("big.npy", &array("|u1", "False", "(99999,)", &[0; 99_999])), ("a.npy", &seven)]);
    let within = |tensor: &str| ReadOptions {
        tensor: Some(tensor.into()),
        limits: Limits { max_bytes: 10_000, ..Limits::default() },
        ..ReadOptions::default()
    };
    assert!(matches!(read_with(&bomb, &within("big")), Err(ReadError::TooLarge(_))));
    assert_eq!(shown(&read_with(&bomb, &within("a")).unwrap().matrix), "7");
}

#[test]
fn a_member_of_unknown_length_ends_at_its_own_trailer() {
    let entries = b"PK\x07\x08".repeat(25_000);
    for (method, is_large) in [(CompressionMethod::Stored, false), (CompressionMethod::Deflated, true)] {
        let mut piped = ZipWriter::new_stream(Vec::new());
        for name in ["a.npy", "b.npy", "c.npy"] {
            let options = SimpleFileOptions::default().compression_method(method).large_file(is_large);
            piped.start_file(name, options).unwrap();
            piped.write_all(&array("|u1", "False", "(1000, 100)", &entries)).unwrap();
        }
        let parsed = read_with(piped.finish().unwrap().into_inner(), &options("tensor=b")).unwrap();
        assert!(parsed.matrix.entries().bytes() == entries);
    }
}

#[test]
fn an_octave_variable_is_held_to_its_size() {
    let check_variable = |rest: &str, expected| check(format!("# name: a\n# type: {rest}"), expected);
    let sparse = "sparse matrix\n# nnz: 2\n# rows: 2\n# columns: 2\n";
    check_variable("sparse matrix\n# nnz: 0\n# rows: 1\n# columns: 2\n", Gives("0 0"));
    check_variable("range\r\n# base, limit, increment\r\n5 -2 -3\r\n", Gives("5 2 -1"));
    check_variable("range\n# base, limit, increment\n5 4 3\n", Refused("needs a row and a column"));
    check_variable("range\n# base, limit, increment\n1 999999999999 1\n", Refused("--max-entries"));
    check_variable("diagonal matrix\n# rows: 99999\n# columns: 99999\n", Refused("--max-entries"));
    check_variable(&format!("{sparse}1 1 5\n3 2 7"), Refused("outside the matrix"));
    check_variable(&format!("{sparse}1 1 5\n1 1 7"), Refused("out of order"));
    check_variable(&format!("{sparse}1 1 5\n2 2 NaN"), Refused("row 2, column 2 (line 7): the entry is NaN"));
    for rest in [
        &format!("{sparse}1 1 5\n"),
        "matrix\n# rows: 2\n# columns: 2\n 1 2\n",
        "matrix\n# rows: 1\n# columns: 3\n 1 2\n",
        "int8 matrix\n# ndims: 2\n 1 1\n 5\n 6\n",
    ] {
        check_variable(rest, Refused("do not match the size"));
    }
    check_with("tensor=a", "# name: a\n# type: scalar\n1\n".repeat(2), Refused("more than once"));
    check(
        format!("Title\n# name: a\n# type: {sparse}1 1 5\n2 2 7"),
        Refused("line 2: this starts a variable"),
    );
    check("# name: trial\n# type: calibration\n# rows: 2\n1,2\n3,4", Gives("1 2 / 3 4"));
}

#[test]
fn split_json_has_a_label_for_each_row_and_column() {
    check(r#"{"data": [[1, 2]], "columns": ["a,]", 7], "index": [[1, "b"]]}"#, Gives("1 2"));
    check(r#"{"columns": ["a"], "data": [[1, 2]]}"#, Refused("unlike `index` and `columns`"));
    check(r#"{"index": [0, 1], "data": [[1, 2]]}"#, Refused("unlike `index` and `columns`"));
    check(r#"{"index": [{"a": 1}], "data": [[1]]}"#, Refused("arrays of labels"));
    check(r#"{"index": ["a\"#, Refused("inside a string"));
}
