use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::{Index, select};
use proptest::test_runner::RngSeed;

use super::*;
use crate::math::matrix::Wide;

/// Entries of any type from random words, which are narrowed so that small values are common.
fn matrices() -> impl Strategy<Value = Matrix> {
    let shapes = (select(Dtype::ALL), 1..5_usize, 1..5_usize);
    (shapes, vec(any::<u64>(), 16), select(&[0, 10, 54, 62][..])).prop_map(
        |((dtype, rows, cols), words, shift)| {
            let mut entries = Entries::zeros(dtype, rows * cols);
            let words: Vec<u64> = words.iter().map(|word| word >> shift).collect();
            for (entry, word) in entries.bytes_mut().chunks_exact_mut(dtype.size()).zip(&words) {
                entry.iter_mut().zip(word.to_le_bytes()).for_each(|(to, from)| *to = from);
            }
            match &mut entries {
                Entries::Bool(all) => all.iter_mut().for_each(|x| *x &= 1),
                Entries::Wide(all) => all.iter_mut().for_each(|x| *x = Wide::new(x.get() - (1_i128 << 62))),
                Entries::F16(all) => {
                    all.iter_mut().filter(|x| !x.is_finite()).for_each(|x| *x = half::f16::MAX)
                }
                Entries::F32(all) => all.iter_mut().filter(|x| !x.is_finite()).for_each(|x| *x = f32::MIN),
                Entries::F64(all) => {
                    all.iter_mut().filter(|x| **x == 0.0 || !x.is_finite()).for_each(|x| *x = -0.0)
                }
                _ => {}
            }
            Matrix::from_entries(rows, cols, entries)
        },
    )
}

/// Gives at most `.1` bytes at a time.
struct Chunks<'a>(&'a [u8], u64);

impl Read for Chunks<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        Read::take(&mut self.0, self.1).read(buffer)
    }
}

/// A file must give the same matrix or refusal however it arrives.
pub(super) fn assert_chunks_do_not_matter(file: &[u8], chunk: u64) {
    let options =
        ReadOptions { limits: Limits { max_entries: 1 << 12, max_bytes: 1 << 20 }, ..Default::default() };
    let outcome = |chunk| {
        let parsed = read(Chunks(file, chunk), &options, &mut |_| true).map_err(|error| error.to_string());
        parsed.map(|parsed| (parsed.matrix, parsed.warnings))
    };
    assert_eq!(outcome(chunk), outcome(u64::MAX));
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 1000,
        rng_seed: RngSeed::Fixed(3),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn every_format_gives_back_what_was_written(matrix in matrices()) {
        for &format in Format::ALL.iter().filter(|format| format.holds(matrix.dtype())) {
            let parsed = read_plain(written(&matrix, format)).unwrap();
            prop_assert_eq!(shown(&parsed.matrix), shown(&matrix));
            prop_assert!(!parsed.vector);
            if matches!(format, Format::Json | Format::Npy) {
                prop_assert_eq!(&parsed.matrix, &matrix);
            }
        }
    }

    #[test]
    fn a_table_survives_any_way_of_saving_it(
        matrix in matrices(),
        (separator, mark) in select(&[(",", "."), (", ", "."), (";", ","), ("\t", "."), ("  ", ".")][..]),
        end in select(&["\n", "\r\n", "\r"][..]),
        title in select(&["", "Figures; by month, 2024\n\n", "# note\n"][..]),
        quote in select(&["", "\""][..]),
        (header, trailing) in any::<(bool, bool)>(),
    ) {
        let entries = shown(&matrix);
        let names = header.then(|| vec!["name"; matrix.cols()].join(" "));
        let mut file = title.to_owned();
        for row in names.as_deref().into_iter().chain(entries.split(" / ")) {
            let row = row.replace('.', mark);
            let cells: Vec<_> = row.split(' ').map(|cell| format!("{quote}{cell}{quote}")).collect();
            file += &[cells.join(separator).as_str(), if trailing { separator } else { "" }, end].concat();
        }
        match read_plain(&file) {
            Ok(parsed) => prop_assert_eq!(shown(&parsed.matrix), entries, "{:?}", file),
            // One column shows no separator, so its decimal commas can be ambiguous.
            Err(error) => prop_assert!(matrix.cols() == 1 && mark == ",", "{file:?}: {error}"),
        }
    }

    #[test]
    fn a_float_literal_is_rounded_as_the_standard_library_rounds_it(
        text in "-?[1-9][0-9]{0,24}\\.[0-9]{0,24}(e-?[0-9]{1,2})?",
    ) {
        let expected = Entries::F64(vec![text.parse().unwrap()]);
        prop_assert!(read_plain(&text).unwrap().matrix.into_entries() == expected);
    }

    #[test]
    fn arbitrary_bytes_are_read_or_refused(
        bytes in vec(any::<u8>(), 0..80),
        text in "[-0-9.,;e \t\r\n\"#x\\[\\]]{0,60}",
        chunk in 1..9_u64,
    ) {
        assert_chunks_do_not_matter(&bytes, chunk);
        assert_chunks_do_not_matter(text.as_bytes(), chunk);
    }

    #[test]
    fn a_damaged_file_is_read_or_refused(
        matrix in matrices(),
        format in select(Format::ALL),
        damage in vec(any::<(Index, u8)>(), 1..4),
        chunk in 1..9_u64,
    ) {
        let mut file = written(&matrix, if format.holds(matrix.dtype()) { format } else { Format::Json });
        damage.into_iter().for_each(|(index, byte)| *index.get_mut(&mut file) = byte);
        assert_chunks_do_not_matter(&file, chunk);
    }
}
