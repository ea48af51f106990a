//! Files that people mistake for ones that we read, each with its way out.

use super::error::{ReadError, invalid};
use super::source::GZIP;

const SAVE_AGAIN: &str = "save the matrix as CSV, .npy, Matrix Market or JSON";
const UNPACK: &str = "unpack it, or compress it with gzip alone";

/// How the file starts, what it is, and the way out.
const FOREIGN: &[(&[u8], &str, &str)] = &[
    (GZIP, "gzipped twice", UNPACK),
    (b"BZh91AY", "compressed with bzip2", UNPACK),
    (b"\xfd7zXZ", "compressed with xz", UNPACK),
    (b"\x28\xb5\x2f\xfd", "compressed with zstd", UNPACK),
    (
        b"version https://git-lfs.github.com/spec/",
        "a Git LFS pointer",
        "fetch the real one with `git lfs pull`",
    ),
    (b"\xd0\xcf\x11\xe0", "an Excel workbook", SAVE_AGAIN),
    (b"CDF\x01", "netCDF", SAVE_AGAIN),
    (b"CDF\x02", "netCDF", SAVE_AGAIN),
    (b"\xff\xff\xff\xff", "an Arrow stream, or other binary data", SAVE_AGAIN),
    (b"GGUF\x02", "GGUF", SAVE_AGAIN),
    (b"GGUF\x03", "GGUF", SAVE_AGAIN),
    (b"X\n\0\0\0", "R's .rds", SAVE_AGAIN),
    (b"RDX2\nX", "an R workspace", SAVE_AGAIN),
    (b"RDX3\nX", "an R workspace", SAVE_AGAIN),
    (b"Octave-1-L", "in Octave's binary format", SAVE_AGAIN),
    (b"MATLAB 7.3 MAT", "a MATLAB workspace in HDF5", SAVE_AGAIN),
    (b"MATLAB 5.0 MAT", "a MATLAB workspace", SAVE_AGAIN),
    (b"\xff\xfe\0\0", "UTF-32 text", SAVE_AGAIN),
    (b"\0\0\xfe\xff", "UTF-32 text", SAVE_AGAIN),
    (b"\xba\x16\x4f\x2f", "a fastText model", "send its .vec file"),
];

/// How the file starts, what it is, and the Python that gives its array.
const FOR_PYTHON: &[(&[u8], &str, &str)] = &[
    (b"PAR1\x15", "Parquet", "numpy.stack(pandas.read_parquet(path)[column])"),
    (b"ARROW1\0", "Arrow (Feather)", "numpy.stack(pandas.read_feather(path)[column])"),
    (b"FEA1\0", "Arrow (Feather)", "numpy.stack(pandas.read_feather(path)[column])"),
    (b"\x89HDF", "HDF5, as h5py, Keras and netCDF write it", "h5py.File(path)[name][:]"),
];

/// The refusal of a file that starts so, if it is known.
pub(super) fn refusal(head: &[u8]) -> Option<ReadError> {
    let find = |table: &[(&[u8], &'static str, &'static str)]| {
        table.iter().find(|(magic, ..)| head.starts_with(magic)).map(|&(_, kind, advice)| (kind, advice))
    };
    let (kind, way_out) = match head {
        // No opcode is zero, and `.fvecs` of 640 or 896 dimensions start with the same two bytes.
        [0x80, 2..=5, 1..=0xff, ..] => ("a Python pickle, which is never unpickled", SAVE_AGAIN.into()),
        [b'I', b'x', b'F', b'2' | b'I', _, _, 0, 0, ..] => {
            ("a FAISS index", through_python("faiss.read_index(path).reconstruct_n()"))
        }
        _ if let Some((kind, python)) = find(FOR_PYTHON) => (kind, through_python(python)),
        _ => find(FOREIGN).map(|(kind, way_out)| (kind, way_out.into()))?,
    };
    Some(invalid(format!("the file is {kind}; {way_out}")))
}

pub(super) fn unknown() -> ReadError {
    invalid(format!("the file is binary data of an unknown kind; {SAVE_AGAIN}"))
}

/// The way out for a file whose array this Python gives.
pub(super) fn through_python(expression: &str) -> String {
    format!("in Python, give `{expression}` to the sdmm package, or to numpy.save")
}
