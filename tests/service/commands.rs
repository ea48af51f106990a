//! The `sdmm` command.

use std::{fs, process::Command};

use serde_json::{Value, json};

use crate::support::*;

/// The exit code, standard output and standard error.
pub fn run(command: &mut Command) -> (i32, String, String) {
    let output = command.output().unwrap();
    (
        output.status.code().unwrap(),
        String::from_utf8(output.stdout).unwrap(),
        String::from_utf8(output.stderr).unwrap(),
    )
}

pub fn client(api: &Api, arguments: &[&str]) -> Command {
    let mut command = command(arguments);
    command.env("SDMM_SERVER", &api.url).env("SDMM_API_KEY", &api.key);
    command
}

const EXAMPLE: [&str; 3] = ["multiply", "examples/data/a.csv", "examples/data/b.csv"];

fn example_product() -> String {
    let read = |path| -> Vec<Vec<i64>> {
        fs::read_to_string(path)
            .unwrap()
            .lines()
            .map(|line| line.split(',').map(|x| x.parse().unwrap()).collect())
            .collect()
    };
    let line = |row: Vec<_>| row.iter().map(ToString::to_string).collect::<Vec<_>>().join(",") + "\n";
    product(&read(EXAMPLE[1]), &read(EXAMPLE[2])).into_iter().map(line).collect()
}

#[test]
fn multiply_works_with_no_server_and_says_what_that_means() {
    let (code, out, err) = run(command(&EXAMPLE).args(["-t", "2", "-s", "1"]));
    assert_eq!((code, out), (0, example_product()));
    assert!(
        err.contains("add no privacy") && err.contains("mp on 6 workers") && err.contains("--bits 4"),
        "{err}"
    );

    let home = tempfile::tempdir().unwrap();
    let file = home.path().join("c.json");
    let mut gram = command(&["multiply", "-", "-", "--transpose-b", "--quiet", "-o", file.to_str().unwrap()]);
    fs::write(home.path().join("x"), "3 4").unwrap();
    assert_eq!(
        run(gram.stdin(fs::File::open(home.path().join("x")).unwrap())),
        (0, String::new(), String::new())
    );
    assert_eq!(serde_json::from_slice::<Value>(&fs::read(file).unwrap()).unwrap()["data"], json!([[25]]));
}

#[test]
fn exit_codes_tell_what_went_wrong() {
    let (service, workers) = (Service::new(&[]), StandIn::many(3, Act::Hang));
    service.register_all(&workers);
    let nobody = Api::new(format!("http://127.0.0.1:{}", ports::unused()), None);
    let with = |mut command: Command, more: &[&str]| run(command.args(more));
    let cases = [
        (run(&mut command(&["multiply", "absent.csv", "absent.csv"])), 3, "cannot read absent.csv"),
        (with(command(&EXAMPLE), &["-o", "c.xlsx"]), 2, "--format"),
        (with(command(&EXAMPLE), &["--transpose-a"]), 3, "transposing"),
        (run(&mut client(&service.with_key("wrong"), &["jobs"])), 4, "SDMM_API_KEY"),
        (run(&mut client(&nobody, &["jobs"])), 5, "cannot reach"),
        (with(client(&service, &EXAMPLE), &["--timeout-seconds", "1"]), 6, "no product after 1 s"),
    ];
    for ((code, out, err), want, words) in cases {
        assert!(code == want && out.is_empty() && err.contains(words), "{code}: {err}");
    }
}

#[test]
fn a_server_can_be_run_from_the_command_line() {
    let (service, workers) = (Service::new(&[]), StandIn::many(3, Act::Honest));
    let out = |api: &Api, arguments: &[&str]| {
        let (code, out, err) = run(&mut client(api, arguments));
        assert_eq!(code, 0, "{arguments:?}: {err}");
        out
    };
    for (worker, domain) in workers.iter().zip(["north", "south", "far/east 1"]) {
        out(&service, &["workers", "add", &worker.url, "--domain", domain]);
    }
    assert_eq!(out(&service, &["workers"]).lines().filter(|line| line.ends_with(" up")).count(), 3);
    let user = service.with_key(out(&service, &["keys", "create", "ann"]).trim());
    assert!(out(&service, &["keys"]).contains("ann"));

    assert_eq!(out(&user, &EXAMPLE), example_product());
    until("the uploads are erased", || service.objects().len() == 1);
    let listed: Value = serde_json::from_str(&out(&user, &["jobs", "--json"])).unwrap();
    let id = listed["jobs"][0]["id"].as_str().unwrap();
    assert!(out(&user, &["jobs", "show", id]).contains("far/east 1  used"));
    assert_eq!(out(&user, &["jobs", "result", id]), example_product());
    out(&user, &["jobs", "delete", id]);
    assert_eq!(out(&user, &["jobs"]).lines().count(), 1);
}

#[test]
fn plan_agrees_with_the_api_and_draws() {
    let (service, flags) =
        (Service::new(&[]), ["plan", "-t", "3", "--partition", "2,3,2", "--compare", "--survival"]);
    let printed: Value = serde_json::from_str(&run(command(&flags).arg("--json")).1).unwrap();
    let request = json!({"t": 3, "partition": {"k": 2, "m": 3, "l": 2}, "compare": true, "survival": true});
    assert_eq!(printed, service.post("/v1/plans", request).expect(200));
    assert!(printed["workers"] == 24 && printed["best"]["workers"].as_u64() < Some(24));
    // Older clients cannot read the name `thin`, which `best` would pick here.
    let request = json!({"t": 4, "partition": {"k": 4, "m": 4, "l": 1}, "compare": true});
    let hinting = service.post("/v1/plans", request).expect(200);
    assert!(hinting["best"]["workers"] == 27 && !hinting.to_string().contains(r#""thin""#), "{hinting}");
    let text = run(&mut command(&flags)).1;
    assert!(text.starts_with("mp on 24 workers") && text.contains("grid-cat"), "{text}");

    let home = tempfile::tempdir().unwrap();
    run(command(&["plan", "--partition", "2,3,2", "--plot", "rate.svg"]).current_dir(&home));
    let served = service.post("/v1/plots", json!({"partition": {"k": 2, "m": 3, "l": 2}})).text();
    assert!(
        served.starts_with("<svg") && served == fs::read_to_string(home.path().join("rate.svg")).unwrap()
    );
    assert_eq!(
        serde_json::from_str::<Value>(&run(&mut command(&["openapi"])).1).unwrap(),
        service.get("/openapi.json").expect(200)
    );
}
