//! Commands and terminal output.

mod admin;
mod args;
mod certificate;
mod destination;
mod download;
mod enrol;
mod exit;
mod host;
mod hosted;
mod input;
mod jobs;
mod kernel;
mod local;
mod logging;
mod multiply;
mod outbound;
mod output;
mod placing;
mod plan;
mod progress;
mod query;
mod reading;
mod remote;
mod search;
mod serve;
mod signals;
mod submission;
mod tuning;
mod upload;
mod worker;

use std::process::ExitCode;

use clap::{CommandFactory, Parser, Subcommand};

/// Secure distributed matrix multiplication: exact products from workers that learn nothing.
#[derive(Parser)]
#[command(name = "sdmm", version, after_help = exit::HELP, max_term_width = 110)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Multiply two matrix files, or a hosted matrix and a file
    Multiply(Box<multiply::Args>),
    /// Mask a matrix once and leave it on the workers, to be multiplied many times
    Host(Box<host::Args>),
    /// Show which code would run, on how many workers, and why
    Plan(Box<plan::Args>),
    /// Run the coordinator: the REST API, the job queue and the status page
    Serve(Box<serve::Args>),
    /// Run a worker
    Worker(worker::Args),
    /// List, show, fetch, cancel and erase a server's jobs
    Jobs(jobs::Args),
    /// List, show, change and erase a server's hosted matrices
    Hosted(hosted::Args),
    /// List, add and remove a server's workers, and clear quarantines
    Workers(admin::WorkersArgs),
    /// List, make and revoke a server's keys
    Keys(admin::KeysArgs),
    /// Make a self-signed certificate for `serve --tls-cert`
    Certificate(certificate::Args),
    /// Exit with 0 if the server or worker on this machine is ready, for container health checks
    Health(remote::HealthArgs),
    /// Search for exponent tables that need fewer workers than any family
    Search(plan::SearchArgs),
    /// Print the OpenAPI document
    Openapi,
    /// Print a shell's completion script
    Completions { shell: clap_complete::Shell },
}

/// Runs the `sdmm` command with this process's arguments. It is the binary's, and no part of the library.
#[doc(hidden)]
pub fn run_command() -> ExitCode {
    // As they stand first, since in `--header true b.csv` the word is a file's name.
    let attached = |_| Cli::parse_from(reading::with_values_attached(std::env::args_os()));
    let command = Cli::try_parse().unwrap_or_else(attached).command;
    let mut runtime = tokio::runtime::Builder::new_multi_thread();
    if let Command::Worker(args) = &command {
        // Receiving is a small part of a worker's work.
        runtime.worker_threads(args.threads().div_ceil(4));
    }
    let outcome = runtime.enable_all().build().map_err(Into::into).and_then(|runtime| {
        let outcome = runtime.block_on(run(command));
        // A computation that nobody waits for must not delay the exit.
        runtime.shutdown_background();
        outcome
    });
    outcome.map_or_else(|error| exit::report(&error), |()| ExitCode::SUCCESS)
}

async fn run(command: Command) -> anyhow::Result<()> {
    match command {
        Command::Multiply(args) => multiply::run(*args).await,
        Command::Host(args) => host::run(*args).await,
        Command::Hosted(args) => hosted::run(args).await,
        Command::Plan(args) => plan::run(*args).await,
        Command::Serve(args) => serve::run(*args).await,
        Command::Worker(args) => worker::run(args).await,
        Command::Jobs(args) => jobs::run(args).await,
        Command::Workers(args) => admin::workers(args).await,
        Command::Keys(args) => admin::keys(args).await,
        Command::Certificate(args) => certificate::run(args),
        Command::Health(args) => remote::health(args).await,
        Command::Search(args) => plan::search(args),
        Command::Openapi => output::print(&crate::server::api::document()),
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Cli::command(), "sdmm", &mut script);
            output::print(&String::from_utf8(script)?)
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_server_flag_reads_its_variable_and_is_in_the_manual() {
        Cli::command().debug_assert();
        let manual = std::fs::read_to_string("docs/deployment.md").unwrap();
        for name in ["serve", "worker"] {
            for argument in Cli::command().find_subcommand(name).unwrap().get_arguments() {
                let flag = argument.get_long().unwrap();
                let prefix = if (name, flag) == ("worker", "data-dir") { "SDMM_WORKER" } else { "SDMM" };
                let variable = format!("{prefix}_{}", flag.to_uppercase().replace('-', "_"));
                assert_eq!(argument.get_env().and_then(|name| name.to_str()), Some(&*variable));
                assert!(manual.contains(&format!("`--{flag}")), "docs/deployment.md lacks --{flag}");
            }
        }
    }
}
