//! `.npy`, gzip, and the limits that every reader shares.

use super::*;

fn npy_file(version: u8, header: &str, entries: &[u8]) -> Vec<u8> {
    let len = (header.len() as u32).to_le_bytes();
    [b"\x93NUMPY", &[version, 0][..], &len[..if version == 1 { 2 } else { 4 }], header.as_bytes(), entries]
        .concat()
}

pub(super) fn array(descr: &str, fortran_order: &str, shape: &str, entries: &[u8]) -> Vec<u8> {
    npy_file(
        1,
        &format!("{{'descr': '{descr}', 'fortran_order': {fortran_order}, 'shape': {shape}, }}  \n"),
        entries,
    )
}

#[test]
fn npy_versions_types_and_orders() {
    for version in 1..=3 {
        let header = r#"{"shape":(1L,2L),"fortran_order":False,"descr":"|i1"}"#;
        check(npy_file(version, header, &[1, 255]), Gives("1 -1"));
    }
    check(array("|u1", "True", "(2, 3)", &[1, 2, 3, 4, 5, 6]), Gives("1 3 5 / 2 4 6"));
    check(array(">i2", "True", "(2, 2)", &[0, 1, 1, 0, 255, 254, 0, 4]), Gives("1 -2 / 256 4"));
    check(array("|b1", "False", "(3, 1)", &[0, 1, 7]), Gives("0 / 1 / 1"));
    check(array("<f2", "False", "(1, 1)", &[0x00, 0x3e]), Gives("1.5"));
    check(array(">f4", "False", "(1, 1)", &2.5_f32.to_be_bytes()), Gives("2.5"));
    check(array("<u8", "False", "(1, 1)", &[255; 8]), Gives("18446744073709551615"));
    let vector = read_plain(array("|u1", "False", "(2,)", &[1, 2])).unwrap();
    assert!(vector.vector && shown(&vector.matrix) == "1 2");
}

#[test]
fn fortran_order_is_transposed_across_blocks() {
    for (rows, cols) in [(301, 499), (140_000, 2), (2, 140_000)] {
        let by_column: Vec<u32> =
            (0..cols).flat_map(|col| (0..rows).map(move |row| row * cols + col)).collect();
        let file = array("<u4", "True", &format!("({rows}, {cols})"), bytemuck::cast_slice(&by_column));
        assert!(read_plain(file).unwrap().matrix.into_entries() == Entries::U32((0..rows * cols).collect()));
    }
}

#[test]
fn npy_files_that_hold_no_finite_matrix_are_refused() {
    let nan = [1.0, f32::NAN, 3.0, 4.0];
    check(
        array("<f4", "True", "(2, 2)", bytemuck::cast_slice(&nan)),
        Refused("row 2, column 1: the entry is NaN"),
    );
    check(array("|u1", "False", "()", &[1]), Refused("0 dimensions"));
    check(array("|u1", "False", "(1, 1, 1)", &[1]), Refused("3 dimensions"));
    check(array("|u1", "False", "(0, 1)", &[]), Refused("needs a row and a column"));
    check(array("|u1", "False", "(2, 1)", &[1]), Refused("cut short"));
    check(array("|u1", "False", "(1, 1)", &[1, 2]), Refused("past its last entry"));
    check(array("|u1", "Maybe", "(1, 1)", &[1]), Refused("damaged"));
    check(array("|O", "False", "(1, 1)", b"\x80\x04"), Refused("never unpickled"));
    check(array("<c16", "False", "(1, 1)", &[0; 16]), Refused("complex"));
    check(npy_file(1, "{'descr': [('x', '<f8')]}", &[]), Refused("named fields"));
    check(npy_file(4, "{}", &[]), Refused("version"));
    check(b"\x93NUMPY\x02\0\xff\xff\xff\xff", Refused("damaged"));
    check(b"PK\x03\x04", Refused("zip archive"));
}

#[test]
fn a_written_npy_has_numpys_own_header() {
    let file = written(&Matrix::from_entries(1, 2, Entries::I16(vec![1, -2])), Format::Npy);
    let header = format!("{:117}\n", "{'descr': '<i2', 'fortran_order': False, 'shape': (1, 2), }");
    assert_eq!(file, npy_file(1, &header, &[1, 0, 254, 255]));
    assert!(!Format::Npy.holds(Dtype::Wide));
}

#[test]
fn gzip_is_read_whole_or_refused() {
    assert_eq!(shown(&read_plain([gzip("1,2\n3"), gzip(",4\n")].concat()).unwrap().matrix), "1 2 / 3 4");
    assert!(read_plain(gzip(gzip("1"))).unwrap_err().to_string().contains("gzipped twice"));
    let matrix = Matrix::from_entries(40, 2, Entries::I64((0..80).collect()));
    for &format in Format::ALL {
        let file = gzip(written(&matrix, format));
        let mut wrong_checksum = file.clone();
        wrong_checksum[file.len() - 8] ^= 1;
        let cut = (2..file.len()).map(|len| file[..len].to_vec());
        for file in cut.chain([wrong_checksum, [&file[..], b"5,6\n"].concat()]) {
            assert!(matches!(read_plain(file), Err(ReadError::Invalid(message)) if message.contains("gzip")));
        }
    }
}

#[test]
fn a_declared_size_is_refused_before_it_is_allocated() {
    for file in [
        array("<f8", "False", "(100000, 100000)", &[]),
        array("<f8", "False", "(4294967296, 4294967296)", &[]),
        b"%%MatrixMarket matrix coordinate real general\n900000 900000 1\n1 1 1.0\n".into(),
        br#"{"rows": 900000, "cols": 900000, "data": [[1]]}"#.into(),
    ] {
        let outcome = read(&file[..], &ReadOptions::default(), &mut |bytes| bytes < 1 << 16);
        assert!(matches!(outcome, Err(ReadError::TooLarge(message)) if message.contains("--max-entries")));
    }
}

#[test]
fn limits_are_exact_and_hold_after_inflating() {
    for file in ["1,2\n3,4", "[[1,2],[3,4]]", "%%MatrixMarket matrix array integer general\n2 2\n1\n3\n2\n4"]
    {
        check_with("max_entries=4", file, Gives("1 2 / 3 4"));
        check_with("max_entries=3", file, Refused("limit of 3 entries"));
    }
    let file = "1\n".repeat(5000);
    let within =
        |max_bytes| ReadOptions { limits: Limits { max_bytes, ..Limits::default() }, ..Default::default() };
    for file in [gzip(&file), file.into_bytes()] {
        assert_eq!(read_with(&file, &within(10_000)).unwrap().matrix.rows(), 5000);
        assert!(matches!(read_with(&file, &within(9_999)), Err(ReadError::TooLarge(_))));
    }
}

#[test]
fn memory_is_reserved_in_proportion_and_may_be_denied() {
    let matrix = Matrix::from_entries(1000, 100, Entries::I64((0..100_000).collect()));
    let size = matrix.entries().bytes().len();
    for &format in Format::ALL {
        let file = written(&matrix, format);
        let read_within = |mut left: usize| {
            read(&file[..], &ReadOptions::default(), &mut |bytes| {
                left.checked_sub(bytes).map(|rest| left = rest).is_some()
            })
        };
        assert_eq!(read_within(2 * size + (1 << 20)).unwrap().matrix, matrix);
        assert!(matches!(read_within(size - 1), Err(ReadError::NoMemory)));
    }
    let endless_line = read(io::repeat(b'1'), &ReadOptions::default(), &mut |bytes| bytes < 1 << 20);
    assert!(matches!(endless_line, Err(ReadError::NoMemory)));
}

pub(super) struct Broken;

impl Read for Broken {
    fn read(&mut self, _: &mut [u8]) -> io::Result<usize> {
        Err(io::Error::new(io::ErrorKind::UnexpectedEof, "the client left"))
    }
}

#[test]
fn an_error_of_the_reader_passes_through_every_layer() {
    let table = "1,2\n".repeat(50);
    let utf16 = table.encode_utf16().flat_map(u16::to_le_bytes).collect();
    for file in [vec![], gzip(&table), utf16, array("|u1", "False", "(9, 9)", &[0; 9]), table.into()] {
        let outcome = read(file.chain(Broken), &ReadOptions::default(), &mut |_| true);
        assert!(matches!(outcome, Err(ReadError::Io(error)) if error.to_string() == "the client left"));
    }
}
