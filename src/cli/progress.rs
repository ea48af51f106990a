//! Progress on standard error. Bars are drawn only on a terminal, and vanish when dropped.

use std::fmt::Display;

use indicatif::{ProgressBar, ProgressDrawTarget, ProgressFinish, ProgressStyle};

use super::output::{note, printable};

pub(super) struct Bars {
    quiet: bool,
}

impl Bars {
    pub(super) fn new(quiet: bool) -> Self {
        Self { quiet }
    }

    /// A line that `--quiet` leaves out.
    pub(super) fn say(&self, line: impl Display) {
        if !self.quiet {
            note(printable(&line.to_string()));
        }
    }

    pub(super) fn bytes(&self, label: String, total: Option<u64>) -> ProgressBar {
        let template = match total {
            Some(_) => "{prefix:9} {bar:24.cyan/blue} {bytes}/{total_bytes}  {bytes_per_sec}",
            None => "{prefix:9} {spinner} {bytes}  {bytes_per_sec}",
        };
        self.bar(template, total).with_prefix(label)
    }

    pub(super) fn rounds(&self, total: u64) -> ProgressBar {
        self.bar("shares    {bar:24.cyan/blue} {pos}/{len} rounds  {msg}  {elapsed}", Some(total))
    }

    /// The caller sets its length, once that is known.
    pub(super) fn rows(&self) -> ProgressBar {
        self.bar("placing   {bar:24.cyan/blue} {human_pos}/{human_len} rows  {msg}  {elapsed}", Some(0))
    }

    pub(super) fn waiting(&self, label: &'static str) -> ProgressBar {
        self.bar("{prefix:9} {spinner} {msg}  {elapsed}", None).with_prefix(label)
    }

    fn bar(&self, template: &str, total: Option<u64>) -> ProgressBar {
        let target = if self.quiet { ProgressDrawTarget::hidden() } else { ProgressDrawTarget::stderr() };
        let style =
            ProgressStyle::with_template(template).expect("the templates are fixed").progress_chars("━╸─");
        ProgressBar::with_draw_target(total, target).with_style(style).with_finish(ProgressFinish::AndClear)
    }
}
