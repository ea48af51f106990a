//! A throwaway Postgres cluster. `scripts/test` finds the programs and sets `PG_BIN`.

use std::{
    os::unix::{fs::MetadataExt, process::CommandExt},
    path::Path,
    process::Command,
};

/// Postgres refuses to run as root.
const NOBODY: u32 = 65534;

pub struct Postgres {
    home: tempfile::TempDir,
    as_nobody: bool,
    port: u16,
}

impl Postgres {
    pub fn new() -> Self {
        let home = tempfile::tempdir().unwrap();
        let as_nobody = home.path().metadata().unwrap().uid() == 0;
        if as_nobody {
            std::os::unix::fs::chown(&home, Some(NOBODY), None).unwrap();
        }
        let cluster = Self { home, as_nobody, port: super::ports::unused() };
        cluster.expect("initdb", &["--username=sdmm", "--auth=trust", "--encoding=UTF8", "--no-sync"]);
        cluster.start();
        cluster
    }

    pub fn url(&self) -> String {
        format!("postgres://sdmm@127.0.0.1:{}/postgres", self.port)
    }

    pub fn start(&self) {
        let options = format!("--options=-p {} -h 127.0.0.1 -k '' -c shared_buffers=16MB", self.port);
        self.expect("pg_ctl", &["start", "--log=log", "--timeout=300", &options]);
    }

    /// As a power cut does: the next start recovers from the log.
    pub fn crash(&self) {
        self.command("pg_ctl", &["stop", "--mode=immediate"]).output().unwrap();
    }

    fn expect(&self, tool: &str, arguments: &[&str]) {
        let output = self.command(tool, arguments).output().unwrap();
        let log = std::fs::read_to_string(self.home.path().join("log")).unwrap_or_default();
        assert!(output.status.success(), "{tool}: {}{log}", String::from_utf8_lossy(&output.stderr));
    }

    fn command(&self, tool: &str, arguments: &[&str]) -> Command {
        let programs = std::env::var("PG_BIN").expect("run these tests with scripts/test, which sets PG_BIN");
        let mut command = Command::new(Path::new(&programs).join(tool));
        command.arg("--pgdata=data").args(arguments).current_dir(&self.home);
        if self.as_nobody {
            command.uid(NOBODY).gid(NOBODY);
        }
        command
    }
}

impl Drop for Postgres {
    fn drop(&mut self) {
        self.crash();
    }
}
