//! The layers at the top of `src`, and the rule that imports point down.

use std::{fs, path::Path};

/// From the top. Each may import those after it.
const LAYERS: [&str; 8] = ["simulation", "cli", "server", "library", "protocol", "format", "engine", "math"];

/// The coordinator's parts, from the top. Each may name those after it.
const PARTS: [&str; 6] = ["jobs", "hosting", "leases", "products", "pool", "accounts"];

/// What the code under a path must not name, besides the layers above it.
const FORBIDDEN: &[(&str, &[&str])] = &[
    ("cli", &["sqlx::"]),
    ("server", &["clap"]),
    ("server/api", &["store::", ".db.", ".blobs.", "sqlx"]),
    ("server/coordinator", &["axum", "sqlx", "api::App"]),
    ("server/coordinator/hosting", &["JobRow", "reqwest"]),
    ("server/coordinator/jobs", &["HostedRow", "Keeper", "reqwest"]),
    ("server/coordinator/leases", &["JobRow", "HostedRow"]),
    ("server/coordinator/products", &["JobRow", "HostedRow", "reqwest"]),
    ("server/coordinator/pool", &["JobRow", "HostedRow"]),
    ("server/coordinator/accounts", &["WorkerRow"]),
    ("server/store", &["Problem", "StatusCode", "axum", "coordinator::"]),
    ("server/worker", &["coordinator::", "store::", "code::"]),
    ("protocol", &["clap", "sqlx"]),
    ("format", &["code::", "engine::"]),
    (
        "engine",
        &[
            "tokio",
            "async ",
            "Instant",
            "SystemTime",
            "std::io",
            "std::fs",
            "std::net",
            "std::thread",
            "tracing",
        ],
    ),
    ("math", &["tokio", "async ", "Instant", "SystemTime", "std::fs", "std::net"]),
];

/// Each source file's path below `src`, and its code without comments or tests.
fn sources(directory: &Path) -> Vec<(String, String)> {
    let mut found = Vec::new();
    for path in fs::read_dir(directory).unwrap().map(|entry| entry.unwrap().path()) {
        if path.file_stem().unwrap() == "tests" {
            continue;
        }
        if path.is_dir() {
            found.extend(sources(&path));
        } else if path.extension().unwrap() == "rs" {
            let text = fs::read_to_string(&path).unwrap();
            let code = text.split("#[cfg(test)]\nmod tests {").next().unwrap();
            let lines: Vec<_> = code.lines().filter(|line| !line.trim_start().starts_with("//")).collect();
            found.push((path.strip_prefix("src").unwrap().display().to_string(), lines.join("\n")));
        }
    }
    found
}

/// The first name of every path that starts at `crate`, also within braces.
fn imports(code: &str) -> Vec<&str> {
    let first_name =
        |path: &'_ str| path.find(|c: char| !c.is_alphanumeric() && c != '_').unwrap_or(path.len());
    let mut names = Vec::new();
    for rest in code.split("crate::").skip(1) {
        let mut starts = vec![0];
        let mut depth = 0;
        for (at, c) in rest.char_indices().take_while(|_| rest.starts_with('{')) {
            depth += i32::from(c == '{') - i32::from(c == '}');
            match (depth, c) {
                (0, _) => break,
                (1, '{' | ',') => starts.push(at + 1),
                _ => {}
            }
        }
        let paths = starts.into_iter().map(|start| rest[start..].trim_start());
        names.extend(paths.map(|path| &path[..first_name(path)]).filter(|name| !name.is_empty()));
    }
    names
}

fn names(code: &str, word: &str) -> bool {
    let continues_a_name = |c: char| c.is_alphanumeric() || c == '_';
    code.match_indices(word).any(|(at, _)| word.starts_with('.') || !code[..at].ends_with(continues_a_name))
}

#[test]
fn imports_point_down() {
    assert_eq!(imports("use crate::{a::{b, c}, d};\nuse crate::e::{f, g};"), ["a", "d", "e"]);
    let mut faults = Vec::new();
    for (path, code) in sources(Path::new("src")).iter().filter(|(path, _)| path.contains('/')) {
        let rank = |name: &str| LAYERS.iter().position(|layer| *layer == name);
        let own = rank(path.split('/').next().unwrap()).unwrap_or_else(|| panic!("{path} is in no layer"));
        let upward = imports(code).into_iter().filter(|name| rank(name).is_some_and(|other| other < own));
        let rules = FORBIDDEN.iter().filter(|(under, _)| path.starts_with(&format!("{under}/")));
        let forbidden = rules.flat_map(|(_, words)| words.iter().copied()).filter(|word| names(code, word));
        faults.extend(upward.chain(forbidden).map(|name| format!("{path} names {name}")));
    }
    assert!(faults.is_empty(), "{faults:#?}");
}

#[test]
fn the_coordinators_parts_import_only_those_below() {
    let mut faults = Vec::new();
    for (path, code) in sources(Path::new("src/server/coordinator")) {
        let Some((part, _)) = path["server/coordinator/".len()..].split_once('/') else { continue };
        let own =
            PARTS.iter().position(|other| *other == part).unwrap_or_else(|| panic!("{path} is in no part"));
        let code = code.replace("End::Coordinator", ""); // A tunnel's end, and not the struct.
        let above = PARTS[..own].iter().map(|other| format!("{other}::")).chain(["Coordinator".into()]);
        faults.extend(above.filter(|word| names(&code, word)).map(|word| format!("{path} names {word}")));
    }
    assert!(faults.is_empty(), "{faults:#?}");
}
