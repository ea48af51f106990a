//! Embeddings as people save them: word vectors, lists in cells, JSON records and benchmark files.

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::properties::assert_chunks_do_not_matter;
use super::written::{check_folder, fixture};
use super::*;

const PAIRS: &str = "0.5 1.5 / 2.5 3.5";

/// What `tests/fixtures/make` calls `counts`, with each entry changed so.
fn counts(change: fn(u32) -> String) -> String {
    let row = |row: u32| (0..16).map(|col| change((row * 37 + col * 11) % 101)).collect::<Vec<_>>().join(" ");
    (0..8).map(row).collect::<Vec<_>>().join(" / ")
}

fn vectors() -> String {
    counts(|count| format!("{:?}", (f64::from(count) - 50.5) / 16.0))
}

fn binary(parts: &[(&[u8], &[f32])]) -> Vec<u8> {
    parts.iter().flat_map(|(text, floats)| [text, bytemuck::cast_slice(floats)].concat()).collect()
}

#[test]
fn files_that_gensim_and_pandas_wrote() {
    const HASH: &str = "starts with `#`, and was read";
    let all = &vectors();
    check_folder(
        "embeddings",
        &[
            ("word2vec.txt", "", Gives(all)),
            ("word2vec.txt", "header=true&columns=2-", Warns(all, &[HASH])),
            ("word2vec.txt", "max_entries=127", Refused("a 8 × 16 matrix is over the limit")),
            ("word2vec.bin", "", Gives(all)),
            ("word2vec.bin", "max_entries=127", Refused("--max-entries")),
            ("glove.txt", "", Warns(all, &["words of a GloVe file", HASH])),
            ("glove.txt", "columns=2-", Warns(all, &[HASH])),
            ("glove.txt", "max_entries=127", Refused("--max-entries")),
            ("default-header.csv", "", Warns(all, &["line 1 as a header"])),
            ("default-header.csv", "header=true", Gives(all)),
            ("shuffled.csv", "", Warns(all, &["line 1 as a header", "index"])),
            ("word-last.csv", "columns=1-16", Warns(all, &["line 1 as a header"])),
            ("word-first.csv", "columns=2-", Warns(all, &["line 1 as a header", HASH])),
            ("unquoted.tsv", "columns=2-&header=false", Warns(all, &[HASH, "line 2 has a quote"])),
            ("lists.csv", "columns=embedding&header=true", Warns(all, &[HASH])),
            ("lists.csv", "columns=embedding&max_entries=127", Refused("--max-entries")),
            ("arrays.csv", "columns=embedding&header=true", Warns(all, &[HASH])),
            ("scalars.csv", "columns=embedding&header=true", Warns(all, &[HASH])),
            ("reprs.csv", "columns=2&header=true", Warns(all, &[HASH])),
            ("arrays-alone.csv", "", Gives(all)),
            ("abridged.csv", "", Refused("printed with `...`")),
            ("tab-commas.txt", "columns=2-&header=false", Gives(all)),
            ("comma-spaces.txt", "columns=2-&header=false", Gives(all)),
            ("comma-spaces.txt", "", Refused("choose other columns")),
            ("space-commas.txt", "columns=2-&header=false", Refused("another separator")),
            ("records.jsonl", "columns=embedding", Gives(all)),
            ("records.jsonl", "columns=embedding&max_entries=127", Refused("--max-entries")),
            ("records.jsonl", "", Refused("vector, such as \"embedding\"")),
            ("records.jsonl", "columns=vector", Refused("correct `columns`, perhaps to \"embedding\"")),
            ("records.json", "columns=embedding", Gives(all)),
            ("rows.jsonl", "", Gives(all)),
        ],
    );
}

#[test]
fn binary_files_are_read_or_refused_by_name() {
    let (all, bytes) = (&vectors(), &counts(|count| count.to_string()));
    check_folder(
        "embeddings",
        &[
            ("base.fvecs", "", Warns(all, &["as .fvecs, with entries of type float32"])),
            ("base.fvecs", "max_entries=127", Refused("--max-entries")),
            ("base.bvecs", "", Warns(bytes, &["as .bvecs, with entries of type uint8"])),
            (
                "base.ivecs",
                "",
                Refused(".ivecs; in Python, give `numpy.fromfile(path, 'i4').reshape(-1, 17)"),
            ),
            ("base.fbin", "", Warns(all, &["as .fbin"])),
            ("base.fbin", "max_entries=127", Refused("--max-entries")),
            ("base.ibin", "", Refused("as in .ibin")),
            ("base.u8bin", "", Refused("if it is .u8bin")),
            ("fsspec.npz", "tensor=vectors", Gives(all)),
            ("fsspec-compressed.npz", "", Warns(all, &["skipped 2 more"])),
            ("model.safetensors.index.json", "", Refused("index of a sharded model")),
            (
                "model.safetensors.index.json",
                "tensor=head.weight",
                Refused("\"model-00002-of-00002.safetensors\""),
            ),
            ("table.parquet", "", Refused("Parquet; in Python, give `numpy.stack(pandas.read_parquet")),
        ],
    );
    assert!(read_plain(fixture("embeddings/arrays.h5.gz")).unwrap_err().to_string().contains("h5py.File"));
}

#[test]
fn no_row_length_passes_for_a_pickle_or_for_utf16() {
    for cols in [1_u32, 2, 100, 128, 256, 384, 640, 768, 896, 1536, 3072] {
        let row: Vec<_> = (0..cols).map(|col| col as f32 - 0.25).collect();
        for rows in [1, 3] {
            let right = Matrix::new(rows, row.len(), row.repeat(rows)).unwrap();
            let fvecs = binary(&[(&cols.to_le_bytes(), &row)]).repeat(rows);
            let fbin = binary(&[(bytemuck::cast_slice(&[rows as u32, cols]), &row.repeat(rows))]);
            for file in [fvecs, fbin] {
                assert_eq!(read_plain(file).unwrap().matrix, right);
            }
        }
    }
}

#[test]
fn a_cut_is_refused_wherever_the_file_states_its_length() {
    for (name, row_bytes) in [("word2vec.bin", usize::MAX), ("base.fbin", usize::MAX), ("base.fvecs", 68)] {
        let file = fixture(&format!("embeddings/{name}"));
        for len in (21..file.len()).filter(|len| len % row_bytes != 0) {
            assert!(matches!(read_plain(&file[..len]), Err(ReadError::Invalid(_))), "{name} {len}");
        }
    }
    check("3 2\na 0.5 1.5\nb 2.5 3.5\n", Refused("promises 3 words, but the file holds 2"));
    check("1 2\na 0.5 1.5\nb 2.5 3.5\n", Refused("promises 1 words, but the file holds 2"));
}

#[test]
fn word_vectors_are_held_to_their_length() {
    check("2 2\r\n7 0.5 1.5\r\n9 2.5 3.5\r\n", Gives(PAIRS));
    check("2 2\n. . . 0.5 1.5\n 2.5 3.5", Gives(PAIRS));
    check_with("columns=3,2", "2 2\na 1.5 0.5\nb 3.5 2.5", Gives(PAIRS));
    check("[ 0.5 1.5\n{ 2.5 3.5\n", Warns(PAIRS, &["GloVe"]));
    for row in ["b 2.5", "b 2.5 3.5 4.5", "7 2.5", "b 2.5 3.5\rc 4.5 5.5"] {
        check(format!("2 2\na 0.5 1.5\n{row}\n"), Refused("line 3: row 2 is not a word and 2 numbers"));
    }
    check("2 2\na 0.5 nan\nb 2.5 3.5", Refused("row 1, column 3 (line 2): the entry is NaN"));
    check(binary(&[(b"2 2\n</s> ", &[0.5, 1.5]), (b"\ncaf\xc3 ", &[2.5, 3.5]), (b"\n", &[])]), Gives(PAIRS));
    for end in [&b"b "[..], b"\nb "] {
        check(binary(&[(b"2 2\nNew York ", &[0.5, 1.5]), (end, &[2.5, 3.5])]), Refused("has a space in it"));
    }
}

#[test]
fn a_table_is_not_taken_for_word_vectors() {
    check("2 1\n5 7\n9 3", Gives("2 1 / 5 7 / 9 3"));
    check("7 0.5\n9 1.5", Gives("7.0 0.5 / 9.0 1.5"));
    for first in ["x", "NA", "2024-01-01"] {
        check(format!("{first} 0.5 1.5\n4 2.5 3.5"), Refused("row 1, column 1"));
    }
    check("Run 5\t0.5\t1.5\nRun 6\t2.5\t3.5", Refused("row 1, column 1"));
    check("region 1990 1995\nnorth 0.5 1.5", Refused("row 1, column 1"));
    check_with("columns=3-&header=false", "a b 0.5 1.5\nc d 2.5 3.5", Gives(PAIRS));
    check_with("header=true", b"1 2\nZ\xfcrich 0.5 1.5\nBern 2.5 3.5", Warns(PAIRS, &["numbers", "index"]));
}

#[test]
fn a_quote_in_a_word_swallows_no_row() {
    for separator in [" ", "\t", ",", ";"] {
        for (words, line) in [
            (["a", "\"we", "b", "said\""], "line 2 has a quote"),
            (["\"", "a", "b", "\""], "line 1 has a quote"),
            (["a", "b", "c", "\"d"], "line 4 has a quote"),
        ] {
            let rows = words.iter().zip([" 1 2\n", " 3 4\n", " 5 6\n", " 7 8\n"]);
            let file: String =
                rows.map(|(word, row)| format!("{word}{}", row.replace(' ', separator))).collect();
            check_with("columns=2-&header=false", file, Warns("1 2 / 3 4 / 5 6 / 7 8", &[line]));
        }
    }
    for row in ["\"Q1 1 2\nQ2 3 4\nend\",0.5,1.5\nb,2.5,3.5", "\"Q1 1 2\nend\"\t0.5\t1.5\nb\t2.5\t3.5"] {
        assert_eq!(shown(&read_with(row, &options("columns=2-")).unwrap().matrix), PAIRS);
    }
    check_with("columns=2&header=true", "t,n\n\"May 3, 2020\nSir\",7\nb,8", Warns("7 / 8", &["joined it"]));
    check_with("columns=2-&header=true", "t,x,y\na,0.5,1.5\n\"Q1 1 2\nQ2 3 4\n\",2.5,3.5", Gives(PAIRS));
}

#[test]
fn a_hash_starts_a_word_only_among_words() {
    let query = "columns=2-&header=false";
    check_with(
        query,
        "a 1 2\n#x 3 4\n# 5 6\n# b 0 0\n##y 7 8\n",
        Warns("1 2 / 3 4 / 5 6 / 7 8", &["line 2 starts"]),
    );
    check_with(query, "7,1,2\n#8,0,0\n9,3,4", Warns("1 2 / 3 4", &["line 2 as a comment"]));
    check_with(query, "#year,1990,1995\na,1,2\n# b,0,0\nc,3,4", Warns("1 2 / 3 4", &["line 1 as a comment"]));
    let pieces: String = (1..=500).map(|row| format!("##{row}a,{row}\n")).collect();
    let parsed = read_with(format!("a,0\n{pieces}b,501\n"), &options(query)).unwrap();
    assert!(parsed.matrix.into_entries() == Entries::I64((0..=501).collect()));
}

#[test]
fn numbered_columns_are_data_unless_floats_follow_many() {
    let line = |start: usize, end: &str| {
        (start..start + 16).map(|x| format!("{x}{end}")).collect::<Vec<_>>().join(",")
    };
    let rows =
        |query, below| read_with(format!("{}\n{below}", line(0, "")), &options(query)).unwrap().matrix.rows();
    assert_eq!(
        [rows("", line(16, "")), rows("header=false", line(0, ".5")), rows("", line(0, ".5"))],
        [2, 2, 1]
    );
    check("0,1\n0.5,1.5", Warns("0.0 1.0 / 0.5 1.5", &["`header`"]));
}

#[test]
fn an_id_keeps_no_entry_of_its_vector() {
    let query = "columns=2-&header=false";
    for between in ["\t", ",", ";", "|", " ", ":"] {
        for within in ["\t", ",", ", ", ";", "|", " "] {
            for (ids, vector, right) in [
                (["7", "9"], ["0.5", "-1.5", "2.25"], "0.5 -1.5 2.25 / 0.5 -1.5 2.25"),
                (["a", "b"], ["-0.5", "1.5", "2.25"], "-0.5 1.5 2.25 / -0.5 1.5 2.25"),
            ] {
                let file: String =
                    ids.iter().map(|id| format!("{id}{between}{}\n", vector.join(within))).collect();
                match read_with(&file, &options(query)) {
                    Ok(parsed) => assert_eq!(shown(&parsed.matrix), right, "{file:?}"),
                    Err(error) => assert!(error.to_string().contains("separator"), "{file:?}: {error}"),
                }
            }
        }
    }
    check_with(query, "a\t1,2,3\nb\t4,5,6", Refused("another separator"));
    check_with(query, "dose 0.5,0.5,1.5\ndose 1.5,2.5,3.5", Warns(PAIRS, &["another separator"]));
    for [first, second] in [["Run 1", "Trial 2"], ["10:00:05.5", "10:01:05.5"], ["\"a 0.5\"", "\"b 1.5\""]] {
        check_with(query, format!("{first},0.5,1.5\n{second},2.5,3.5"), Gives(PAIRS));
    }
}

#[test]
fn a_cell_may_hold_a_vector() {
    for [first, second] in [
        ["\"{0.5,1.5}\"", "\"{2.5,3.5}\""],
        ["[0.5 1.5]", "[ 2.5  3.5 ]"],
        ["\"['0.5', '1.5']\"", "\"tensor([2.5000, 3.5000])\""],
        ["0.5;1.5", "2.5;3.5;"],
    ] {
        check_with("columns=v&header=true", format!("id,v\na,{first}\nb,{second}"), Gives(PAIRS));
    }
    check("[0.5 1.5]\n[2.5 3.5]", Gives(PAIRS));
    let file = "n\tu\tv\n7\t[1, 2]\t[3, 4, 5]\n";
    check_with("columns=v,n,u&header=true", file, Gives("3 4 5 7 1 2"));
    check(file, Refused("set `columns` to `2`"));
    for (second, cause) in [
        ("[3]", "row 2, column 1 (line 3): the vector has length 1, but that of row 1 has length 2"),
        ("[]", "the vector is missing"),
        ("[3 nan]", "at position 2 of the vector, the entry is NaN"),
        ("\"[3,,4]\"", "at position 2"),
        ("[[3] [4]]", "not a number"),
    ] {
        check(format!("v\n[1 2]\n{second}"), Refused(cause));
    }
    check_with("columns=2-", "a,[1,2,3]\nb,[4,5,6]", Refused("put double quotes round each list"));
    check("\"[0, 5]\",young\n0.5,1.5\n2.5,3.5", Warns(PAIRS, &["header"]));
    check(",0,1\n\"[0, 5]\",0.5,1.5\n\"[5, 9]\",2.5,3.5", Warns(PAIRS, &["header", "index"]));
    check("\"[0, 5]\" 0.5 1.5\n\"[5, 9]\" 2.5 3.5", Warns(PAIRS, &["row names"]));
    check("1\t1,23,456\n2\t7,89,012", Refused("row 1, column"));
}

#[test]
fn json_records_are_held_to_the_first() {
    let check_second = |columns: &str, second: &str, expected| {
        check_with(
            &format!("columns={columns}"),
            format!("{{\"é\": [1, 2], \"n\": 3}}\n{second}\n"),
            expected,
        );
    };
    check_second("n,é", r#"{"x": {"n": ["}\""]}, "\u00e9": "[4, 5]", "n": "6"}"#, Gives("3 1 2 / 6 4 5"));
    for (second, cause) in [
        (r#"{"é": [4], "n": 6}"#, "line 2: row 2 differs in \"é\": the vector has length 1"),
        (r#"{"n": 6}"#, "row 2 has no field \"é\""),
        (r#"{"n": 6, "é": [4, 5]}"#, "another order"),
        (r#"{"é": [4, 5], "n": 6, "n": 7}"#, "twice"),
        (r#"{"é": null, "n": 6}"#, "in the field \"é\", row 2, column 1 (line 2): the entry is missing"),
        (r#"{"é": [4, 5], "n": 6"#, "ends before"),
        ("[4, 5]", "not valid JSON"),
    ] {
        check_second("n,é", second, Refused(cause));
    }
    check_with("columns=data", "{\"index\": 0, \"data\": [0.5, 1.5]}\n{\"data\": [2.5, 3.5]}", Gives(PAIRS));
    check_with("columns=data", "{\"data\": [1, 2]}", Warns("1 2", &["every column was read"]));
    let long = format!("{{\"data\": [{}1]}}\n", "1,".repeat(5000)).repeat(2);
    assert_eq!(read_with(long, &options("columns=data")).unwrap().matrix.rows(), 2);
    check("[1, 2]\n[3]", Refused("row 2 has length 1"));
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 500,
        rng_seed: RngSeed::Fixed(3),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn a_word_may_be_any_bytes(
        rows in vec((vec(any::<u8>(), 1..6), "[-\"#,;%\\[{0-9.e]{1,4}", any::<bool>(), any::<[i16; 3]>()), 1..8),
        end in proptest::sample::select(&["\n", " \n", "\r\n"][..]),
        chunk in 1..9_u64,
    ) {
        let mut word2vec = format!("{} 3\n", rows.len()).into_bytes();
        let mut lines = Vec::new();
        for (bytes, marks, is_marks, vector) in &rows {
            let word = if *is_marks { marks.as_bytes() } else { bytes };
            lines.extend(word.iter().map(|&byte| if byte.is_ascii_whitespace() { b'_' } else { byte }));
            lines.extend(vector.map(|x| format!(" {:?}", f64::from(x) / 8.0)).concat().bytes().chain(end.bytes()));
        }
        word2vec.extend(&lines);
        let right: Vec<_> = rows.iter().flat_map(|row| row.3.map(|x| f64::from(x) / 8.0)).collect();
        let glove = ["the 0.0 0.0 0.0\n".repeat(8).as_bytes(), &lines].concat();
        for (file, right) in [(word2vec, right.clone()), (glove, [vec![0.0; 24], right].concat())] {
            prop_assert!(read_plain(&file).unwrap().matrix.into_entries() == Entries::F64(right));
            assert_chunks_do_not_matter(&file, chunk);
        }
    }
}
