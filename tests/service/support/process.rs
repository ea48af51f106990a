//! `sdmm` processes on loopback, each in a scratch folder. They are killed when dropped.

use std::{
    fs,
    ops::Deref,
    path::{Path, PathBuf},
    process::{Child, Command, ExitStatus},
};

use reqwest::blocking::Client;

use super::{ADMIN_KEY, Api, DEADLINE, StandIn, ports, until};

/// The binary, with none of the caller's settings.
pub fn command(arguments: &[&str]) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_sdmm"));
    command.args(arguments).env_clear();
    command
}

pub struct Process {
    pub home: tempfile::TempDir,
    pub port: u16,
    pub command: Command,
    child: Option<Child>,
}

impl Process {
    /// Not yet started.
    pub fn new(subcommand: &str, flags: &[&str]) -> Self {
        let port = ports::unused();
        Self::of(command(&[subcommand, "--listen", &format!("127.0.0.1:{port}")]), flags, port)
    }

    /// An outbound worker, which is started and has no port.
    pub fn outbound(coordinator: &str, key: &str, flags: &[&str]) -> Self {
        let mut worker = Self::of(
            command(&["worker", "--threads=1", "--outbound", "--coordinator", coordinator]),
            flags,
            0,
        );
        worker.command.env("SDMM_API_KEY", key);
        worker.spawn();
        worker
    }

    fn of(mut command: Command, flags: &[&str], port: u16) -> Self {
        let home = tempfile::tempdir().unwrap();
        command.args(flags).current_dir(&home).env("SDMM_ADMIN_KEY", ADMIN_KEY);
        command.stderr(fs::File::options().create(true).append(true).open(home.path().join("log")).unwrap());
        Self { home, port, command, child: None }
    }

    pub fn worker(flags: &[&str]) -> Self {
        let mut worker = Self::new("worker", &[&["--threads", "1"], flags].concat());
        worker.start();
        worker
    }

    pub fn spawn(&mut self) {
        self.child = Some(self.command.spawn().unwrap());
    }

    /// Returns once the process answers a request. An open port would not be enough, since a process
    /// binds its port before it opens its directory or handles signals.
    pub fn start(&mut self) {
        self.spawn();
        // A worker that enrols makes its own certificate, so the probe cannot know it.
        let probe = Client::builder().no_proxy().timeout(DEADLINE).tls_danger_accept_invalid_certs(true);
        let probe = probe.tls_certs_only([]).build().unwrap();
        until("the process answers", || {
            assert!(self.exit_status().is_none(), "it ended: {}", self.log());
            ["http", "https"].iter().any(|scheme| {
                let reply = probe.get(format!("{scheme}://127.0.0.1:{}/healthz", self.port)).send();
                reply.is_ok_and(|reply| reply.status().is_success())
            })
        });
    }

    pub fn url(&self) -> String {
        format!("http://127.0.0.1:{}", self.port)
    }

    pub fn log(&self) -> String {
        fs::read_to_string(self.home.path().join("log")).unwrap()
    }

    pub fn id(&self) -> u32 {
        self.child.as_ref().unwrap().id()
    }

    pub fn signal(&self, name: &str) {
        assert!(
            Command::new("sh")
                .args(["-c", &format!("kill -{name} {}", self.id())])
                .status()
                .unwrap()
                .success()
        );
    }

    fn exit_status(&mut self) -> Option<ExitStatus> {
        self.child.as_mut().unwrap().try_wait().unwrap()
    }

    pub fn wait(&mut self) -> ExitStatus {
        until("the process ends", || self.exit_status().is_some());
        self.exit_status().unwrap()
    }

    /// `kill -9`.
    pub fn kill(&mut self) {
        if let Some(mut child) = self.child.take() {
            child.kill().unwrap();
            child.wait().unwrap();
        }
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.kill();
        if std::thread::panicking() {
            let log = self.log();
            log.lines()
                .skip(log.lines().count().saturating_sub(15))
                .for_each(|line| eprintln!("{}: {line}", self.port));
        }
    }
}

pub enum Database {
    Sqlite,
    #[cfg(feature = "postgres-tests")]
    Postgres(super::postgres::Postgres),
}

impl Database {
    pub fn flags(&self) -> Vec<String> {
        match self {
            Self::Sqlite => Vec::new(),
            #[cfg(feature = "postgres-tests")]
            Self::Postgres(cluster) => vec!["--database-url".into(), cluster.url()],
        }
    }
}

/// A coordinator, which is also the admin's client of it.
pub struct Service {
    pub process: Process,
    pub api: Api,
}

impl Service {
    pub fn new(flags: &[&str]) -> Self {
        Self::on(&Database::Sqlite, flags)
    }

    pub fn on(database: &Database, flags: &[&str]) -> Self {
        let mut process = Process::new("serve", flags);
        process.command.args(database.flags());
        Self::start(process)
    }

    pub fn start(process: Process) -> Self {
        let mut service = Self { api: Api::new(process.url(), None), process };
        service.restart();
        service
    }

    /// Starts it, after `kill -9` if it is running.
    pub fn restart(&mut self) {
        self.process.kill();
        self.process.start();
    }

    /// Registers each in a domain of its own: `d0`, `d1` and so on.
    pub fn register_all(&self, workers: &[StandIn]) {
        workers.iter().enumerate().for_each(|(n, worker)| drop(self.register(&worker.url, &format!("d{n}"))));
    }

    pub fn data_dir(&self) -> PathBuf {
        self.process.home.path().join("sdmm-data")
    }

    pub fn objects_dir(&self) -> PathBuf {
        files(&self.data_dir().join("matrices")).remove(0)
    }

    pub fn objects(&self) -> Vec<PathBuf> {
        files(&self.objects_dir()).into_iter().filter(|path| !path.ends_with("meta")).collect()
    }
}

fn files(directory: &Path) -> Vec<PathBuf> {
    let mut paths: Vec<_> = fs::read_dir(directory).unwrap().map(|entry| entry.unwrap().path()).collect();
    paths.sort();
    paths
}

impl Deref for Service {
    type Target = Api;

    fn deref(&self) -> &Api {
        &self.api
    }
}
