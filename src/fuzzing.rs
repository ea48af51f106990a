//! What each fuzz target in `fuzz/` checks. It is no part of the library.

use std::io::{self, Read, Write};

use crate::format::{self, Format, Limits, ReadError, ReadOptions};
use crate::math::matrix::Matrix;
use crate::protocol::wire::{Header, ResidueBuffer, StackHeader, WireError, is_share_name};

const LIMITS: Limits = Limits { max_entries: 1 << 10, max_bytes: 1 << 18 };

/// The longest safetensors header, and room to spare for all else within [`LIMITS`].
const MEMORY: u64 = 16 << 20;

/// The first byte picks options. A first line `columns=…` gives that option, and the rest is the file.
pub fn table(data: &[u8]) {
    let Some((&choice, mut file)) = data.split_first() else { return };
    let mut options = ReadOptions {
        header: [None, Some(true), Some(false)][usize::from(choice % 3)],
        decimal: ["", "point", "comma"][usize::from(choice / 3 % 3)].parse().ok(),
        integers: [None, Some(true)][usize::from(choice / 9 % 2)],
        ..limited()
    };
    if let Some(rest) = file.strip_prefix(b"columns=")
        && let Some(end) = memchr::memchr(b'\n', rest)
    {
        options.columns = String::from_utf8_lossy(&rest[..end]).parse().ok();
        file = &rest[end + 1..];
    }
    check(file, &options);
}

/// The input is the header's text, a line end and the entries; or, with no line end, all after the magic.
pub fn npy(data: &[u8]) {
    let prefix = memchr::memchr(b'\n', data).map(|end| [[1, 0], (end as u16 + 1).to_le_bytes()].concat());
    check(&[b"\x93NUMPY", &prefix.unwrap_or_default()[..], data].concat(), &limited());
}

/// The input is all that follows the banner's first two words.
pub fn market(data: &[u8]) {
    check_with_options(&[b"%%MatrixMarket matrix ", data].concat());
}

/// The input is the header's JSON, a line end and the tensors' bytes.
pub fn safetensors(data: &[u8]) {
    let len = memchr::memchr(b'\n', data).map_or(data.len(), |end| end + 1);
    check_with_options(&[&(len as u64).to_le_bytes(), data].concat());
}

/// The input is a whole archive.
pub fn npz(data: &[u8]) {
    check_with_options(data);
}

/// The input is all that follows the first variable's `# name: `.
pub fn octave(data: &[u8]) {
    check_with_options(&[b"# Created by Octave\n# name: ", data].concat());
}

/// The input is word vectors as text, or in word2vec's binary format.
pub fn words(data: &[u8]) {
    check(data, &limited());
    check(data, &ReadOptions { header: Some(true), ..limited() });
    check(data, &ReadOptions { columns: "3-,2".parse().ok(), integers: Some(true), ..limited() });
}

/// The input is JSON records, whose fields `a` and `b` are read, or a sharded model's index.
pub fn records(data: &[u8]) {
    for columns in ["", "a", "b,a"] {
        check(data, &ReadOptions { columns: columns.parse().ok(), tensor: Some("x".into()), ..limited() });
    }
}

/// The input is a whole `.fvecs`, `.bvecs` or `.fbin` file.
pub fn vecs(data: &[u8]) {
    check_with_options(data);
}

/// The input is read both as a file and as a job's inline matrix, and the two must agree.
pub fn json(data: &[u8]) {
    let from_file = check(data, &limited());
    if let Ok(Ok(inline)) = str::from_utf8(data).map(|text| format::read_json(text, false, LIMITS)) {
        assert_eq!(from_file, Some(inline.matrix));
    }
}

/// The input is read as a gzip stream; and gzipping it must not change its matrix.
pub fn gzip(data: &[u8]) {
    let inflated = check(&[b"\x1f\x8b\x08", data].concat(), &limited());
    assert!(inflated.is_none() || data.len() > 15, "a gzip stream has a header and a trailer");
    if !data.starts_with(b"\x1f\x8b") {
        let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::none());
        encoder.write_all(data).unwrap();
        assert_eq!(check(&encoder.finish().unwrap(), &limited()), check(data, &limited()));
    }
}

/// The first byte is a chunk size and the rest a request, which is accepted just when it is well formed.
pub fn wire(data: &[u8]) {
    let Some((&chunk, request)) = data.split_first() else { return };
    let Some((opening, body)) = request.split_first_chunk() else { return };
    let Ok(header) = Header::parse(opening) else { return };
    assert_eq!(bytemuck::cast_slice::<_, u8>(&header.words()), opening);
    if header.body_len() > LIMITS.max_bytes {
        return;
    }
    let mut buffer = ResidueBuffer::new(header.p, (header.body_len() as usize - Header::LEN) / 4);
    let pushed: Result<(), WireError> =
        body.chunks(usize::from(chunk) + 1).try_for_each(|bytes| buffer.push(bytes));
    let accepted = pushed.and_then(|()| buffer.finish());
    let reduced = body.as_chunks().0.iter().all(|&word| u32::from_le_bytes(word) < header.p.get());
    assert_eq!(accepted.is_ok(), reduced && request.len() as u64 == header.body_len());
    if let Ok(words) = accepted {
        assert_eq!(bytemuck::cast_slice::<_, u8>(&words), body);
        header.operands(&words);
    }
}

/// The input is a query of a stack. What is accepted has safe names, and is the only way to write them.
pub fn stack(data: &[u8]) {
    let Some((opening, rest)) = data.split_first_chunk() else { return };
    let Ok(header) = StackHeader::parse(opening) else { return };
    assert!(header.names_len() < 1 << 20 && header.body_len() > header.names_len() as u64);
    let Some(Ok(names)) = rest.get(..header.names_len()).map(|bytes| header.names(bytes)) else { return };
    assert!(names.iter().all(|name| is_share_name(name)));
    let written = StackHeader::opening(header.right, &names);
    assert_eq!(bytemuck::cast_slice::<_, u8>(&written), &data[..StackHeader::LEN + header.names_len()]);
}

fn limited() -> ReadOptions {
    ReadOptions { limits: LIMITS, ..ReadOptions::default() }
}

/// Checks a file as it is, and with the options that concern more than tables.
fn check_with_options(file: &[u8]) {
    check(file, &limited());
    check(file, &ReadOptions { tensor: Some("x".into()), integers: Some(true), ..limited() });
}

/// Reads a file whole and in pieces, which must agree, and has its matrix survive every format.
fn check(file: &[u8], options: &ReadOptions) -> Option<Matrix> {
    let outcome = read(file, options);
    assert_eq!(outcome, read(Trickle(file), options));
    let matrix = outcome.ok()?;
    assert!(matrix.rows() * matrix.cols() <= LIMITS.max_entries);
    let text = written(&matrix, Format::Csv);
    for &format in Format::ALL.iter().filter(|format| format.holds(matrix.dtype())) {
        let again = read(&written(&matrix, format)[..], &limited()).unwrap();
        assert_eq!(written(&again, Format::Csv), text);
    }
    Some(matrix)
}

fn read(input: impl Read, options: &ReadOptions) -> Result<Matrix, String> {
    let mut reserved = 0;
    let outcome = format::read(input, options, &mut |bytes| {
        reserved += bytes as u64;
        reserved <= MEMORY
    });
    match outcome {
        Ok(parsed) => Ok(parsed.matrix),
        Err(ReadError::Invalid(message) | ReadError::TooLarge(message)) => Err(message),
        Err(error) => panic!("neither the reader nor the budget should fail: {error}"),
    }
}

fn written(matrix: &Matrix, format: Format) -> Vec<u8> {
    let mut file = Vec::new();
    format::write(matrix, format, &mut file).unwrap();
    file
}

/// Gives three bytes at a time.
struct Trickle<'a>(&'a [u8]);

impl Read for Trickle<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.0.by_ref().take(3).read(buffer)
    }
}

#[cfg(test)]
mod tests {
    use std::fs;

    use rand::{RngExt, SeedableRng, rngs::StdRng};

    use super::*;

    const CHANGES: usize = 200;

    /// The seed with a few runs of its bytes dropped, overwritten, or replaced by others of them.
    fn changed(seed: &[u8], rng: &mut StdRng) -> Vec<u8> {
        let mut data = seed.to_vec();
        for _ in 0..rng.random_range(1..4) {
            let [to, from] = [data.len(), seed.len()].map(|len| {
                let start = rng.random_range(0..=len);
                start..len.min(start + rng.random_range(0..6))
            });
            match rng.random_range(0..8) {
                0 => data.truncate(to.start),
                1 | 2 => data[to].fill_with(|| rng.random()),
                _ => drop(data.splice(to, seed[from].iter().copied())),
            }
        }
        data
    }

    #[test]
    fn every_target_passes_its_seeds_and_changes_to_them() {
        type Target = fn(&[u8]);
        let targets: [(&str, Target); 13] = [
            ("gzip", gzip),
            ("json", json),
            ("market", market),
            ("npy", npy),
            ("npz", npz),
            ("octave", octave),
            ("records", records),
            ("safetensors", safetensors),
            ("stack", stack),
            ("table", table),
            ("vecs", vecs),
            ("wire", wire),
            ("words", words),
        ];
        let mut rng = StdRng::seed_from_u64(1);
        assert_eq!(fs::read_dir("fuzz/fuzz_targets").unwrap().count(), targets.len());
        for (name, target) in targets {
            for seed in fs::read_dir(format!("fuzz/seeds/{name}")).unwrap() {
                let seed = fs::read(seed.unwrap().path()).unwrap();
                target(&seed);
                (0..CHANGES).for_each(|_| target(&changed(&seed, &mut rng)));
            }
        }
    }
}
