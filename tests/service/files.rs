//! Reading files through the command and the API, and what that costs the server.

use std::fs;

use serde_json::{Value, json};

use crate::support::*;

/// Runs `sdmm multiply` among these files. Gives the exit code, standard output and standard error.
fn multiply(files: &[(&str, &[u8])], arguments: &str) -> (i32, String, String) {
    let folder = tempfile::tempdir().unwrap();
    for (name, content) in files {
        fs::write(folder.path().join(name), content).unwrap();
    }
    let mut command = command(&["multiply", "--quiet"]);
    let output = command.args(arguments.split(' ')).current_dir(&folder).output().unwrap();
    let text = |bytes| String::from_utf8(bytes).unwrap();
    (output.status.code().unwrap(), text(output.stdout), text(output.stderr))
}

#[test]
fn each_file_has_its_own_flags_and_messages_name_them() {
    let files: [(&str, &[u8]); 3] = [("a", b"p,q\n1,2\n"), ("b", b"5,6\n7,8\n"), ("true", b"p,q\n1,2\n")];
    for arguments in [
        "--header a b --header-b=false",
        "a b --header true --header-b false",
        "--header true --header-b false a b",
        "--header-b=false --header true b",
    ] {
        assert_eq!(multiply(&files, arguments), (0, "19,22\n".into(), String::new()), "{arguments}");
    }
    let (code, _, warnings) = multiply(&files, "a b --header --transpose-b");
    assert!(code == 0 && warnings.contains("B: line 1 is a row of numbers"), "{warnings}");
    assert!(warnings.contains("set `--header-b` to false"), "{warnings}");
    assert_eq!(multiply(&files, "a b --header maybe").0, 2);
}

#[test]
fn two_arrays_of_one_file_are_multiplied() {
    let archive = fs::read("tests/fixtures/numpy/several.npz").unwrap();
    let files = [("w", &archive[..])];
    let (code, _, refusal) = multiply(&files, "w w");
    assert!(code == 3 && refusal.contains(r#"set `--tensor` to one of "x" (3 × 2)"#), "{refusal}");
    let (code, product, _) = multiply(&files, "w w --tensor x --tensor-b y --transpose-a");
    assert_eq!((code, product.as_str()), (0, "20.75,34.0\n34.0,410.0\n"));
}

#[test]
fn without_a_server_no_refusal_names_a_servers_flag() {
    // It declares 8 GiB, which a server would refuse before it looked at the tensor.
    let header = r#"{"w":{"dtype":"F64","shape":[32768,32768],"data_offsets":[0,8589934592]}}"#;
    let shard = [&(header.len() as u64).to_le_bytes(), header.as_bytes()].concat();
    let (code, _, refusal) = multiply(&[("w", &shard)], "w w");
    assert!(code == 3 && refusal.contains("raise SDMM_MAX_ENTRIES"), "{refusal}");
    let tall = "1\n".repeat(20_000);
    let (code, _, refusal) = multiply(&[("x", tall.as_bytes())], "x x --transpose-b");
    assert!(code == 3 && refusal.contains("raise SDMM_MAX_ENTRIES"), "{refusal}");
}

#[test]
fn a_modulus_takes_whole_numbers_that_are_written_as_floats() {
    let files: [(&str, &[u8]); 2] = [("x", b"3.0e+00\n1e+18\n"), ("y", b"3.5\n")];
    let (code, product, _) = multiply(&files, "x x --transpose-a --modulus 7");
    assert_eq!((code, product), (0, format!("{}\n", (9 + 10_u128.pow(36)) % 7)));
    let (code, _, refusal) = multiply(&files, "y y --modulus 7");
    assert!(code == 3 && refusal.contains("not a whole number"), "{refusal}");

    let service = Service::new(&[]);
    let workers = StandIn::many(3, Act::Honest);
    service.register_all(&workers);
    let upload = service.send("/v1/matrices?integers=true", "3.0,1e1").id(201);
    let job = service.submit(json!({"a_id": upload, "b": [[2.0], [5.0]], "modulus": 11}));
    assert_eq!(service.product(&job), json_rows(&json!([[1]])));
}

#[test]
fn a_flat_array_is_a_column_as_b_and_gets_fitting_advice() {
    let folder = tempfile::tempdir().unwrap();
    fs::write(folder.path().join("v"), "[3, 4]").unwrap();
    let run =
        |flags: &[&str]| command(&["multiply", "v", "v"]).args(flags).current_dir(&folder).output().unwrap();
    let dot = run(&[]);
    assert_eq!(dot.stdout, b"25\n");
    assert!(String::from_utf8(dot.stderr).unwrap().contains("hint: --bits 3"));
    let refusal = String::from_utf8(run(&["--transpose-a"]).stderr).unwrap();
    assert!(refusal.contains("not transposing A") && !refusal.contains("not transposing B"), "{refusal}");
}

/// The most memory that the process has had, in MiB.
#[cfg(target_os = "linux")]
fn peak_memory(process: &Process) -> usize {
    let status = fs::read_to_string(format!("/proc/{}/status", process.id())).unwrap();
    let line = status.lines().find_map(|line| line.strip_prefix("VmHWM:")).unwrap();
    line.trim_end_matches("kB").trim().parse::<usize>().unwrap() >> 10
}

#[test]
#[cfg(target_os = "linux")]
fn no_upload_takes_more_memory_than_the_budget() {
    const BUDGET_MIB: usize = 40;
    /// The connection's buffers, and the code that is paged in.
    const SLACK_MIB: usize = 8;
    let long =
        |start: &str, piece: &str| (start.to_owned() + &piece.repeat((48 << 20) / piece.len())).into_bytes();
    let safetensors = |value: &str, count: usize| {
        let header = format!(r#"{{"w":[{}0]}}"#, value.repeat(count));
        [&(header.len() as u64).to_le_bytes(), header.as_bytes()].concat()
    };
    let nested = format!("{}0{},", "[".repeat(100), "]".repeat(100));
    let cases = [
        ("a line", long("", "1"), 413),
        ("an open quote", long("\"", &format!("{}\n", "x".repeat(999))), 413),
        ("a JSON string", long("[[\"", "1"), 413),
        ("a Matrix Market comment", long("%%MatrixMarket matrix array real general\n", "%"), 413),
        ("rows", format!("{}1\n", "1,".repeat(99)).repeat(60_000).into_bytes(), 413),
        ("a range", b"# name: a\n# type: range\n# base, limit, increment\n1 9000000 1\n".into(), 413),
        ("a long header", safetensors("0,", 4_000_000), 413),
        ("a flat header that is parsed", safetensors("0,", 180_000), 422),
        ("a nested header that is parsed", safetensors(&nested, 1800), 422),
    ];
    for (name, file, status) in cases {
        let mut process = Process::new("serve", &["--memory", &format!("{BUDGET_MIB}MiB")]);
        // Huge pages would blur the measurement by 2 MiB for each size of allocation.
        process.command.env("MIMALLOC_ALLOW_THP", "0");
        let service = Service::start(process);
        service.send("/v1/matrices", "1").expect(201);
        let before = peak_memory(&service.process);
        let refusal: Value = service.send("/v1/matrices", file).expect(status);
        let grown = peak_memory(&service.process) - before;
        assert!(grown <= BUDGET_MIB + SLACK_MIB, "{name} took {grown} MiB: {refusal}");
    }
}
