//! The servers' logs, on standard error.

use std::io::{self, IsTerminal};

use anyhow::Context;
use tracing_subscriber::{filter::Targets, layer::SubscriberExt, util::SubscriberInitExt};

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
enum Style {
    Auto,
    Text,
    Json,
}

#[derive(clap::Args)]
pub(super) struct LogArgs {
    /// The form of log lines; `auto` is text on a terminal, and JSON elsewhere
    #[arg(long, env = "SDMM_LOG_FORMAT", value_name = "FORMAT", default_value = "auto")]
    log_format: Style,
    /// How much to log
    #[arg(long, env = "SDMM_LOG_LEVEL", value_name = "LEVEL", default_value = "info", value_parser = ["error", "warn", "info", "debug"])]
    log_level: String,
}

impl LogArgs {
    pub(super) fn start(&self) -> anyhow::Result<()> {
        // Libraries stay at `warn` whatever is asked: below that, some print what they send.
        // sqlx's warning about a bad line in `.pgpass` quotes the line, and so its password.
        let levels = format!("warn,sqlx_postgres::options=error,sdmm={}", self.log_level);
        let filter: Targets = levels.parse().context("--log-level")?;
        let on_terminal = io::stderr().is_terminal();
        // A log that cannot be written, as on a full disk, must not stop the service.
        let logs = tracing_subscriber::fmt().log_internal_errors(false).with_writer(io::stderr);
        let logs = logs.with_max_level(tracing::Level::DEBUG).with_target(false);
        if self.log_format == Style::Text || (self.log_format == Style::Auto && on_terminal) {
            logs.with_ansi(on_terminal).finish().with(filter).init();
        } else {
            logs.json().flatten_event(true).with_span_list(false).finish().with(filter).init();
        }
        Ok(())
    }
}
