//! A job's report, kept up to date as it runs.

use std::{sync::Mutex, time::Instant};

use super::stored::StoredJob;
use crate::{
    engine::{Ending, Failure, Note, Schedule},
    protocol::report::{self, Outcome, Progress, Report, Share, Workload, to_json},
    server::coordinator::products::exposure_warnings,
};

pub(super) struct Record {
    began: Instant,
    report: Mutex<Report>,
}

/// Clears the report's `waiting_for` when dropped.
pub(super) struct Waiting<'a>(&'a Record);

/// The report of a job that is about to start.
pub(super) fn opening_report(job: &StoredJob, schedule: &Schedule) -> Report {
    let Schedule { arithmetic, plan, tiling, speeds, .. } = schedule;
    let primes = plan.primes.len();
    let work = Workload {
        shape: tiling.whole,
        cut: tiling.cut(),
        primes,
        blas_bytes: arithmetic.blas_bytes(),
        suits_hosting: arithmetic.suits_hosting(),
    };
    blank_report(
        job,
        report::Plan::new(plan).with_costs(&work, speeds.clone()),
        primes,
        tiling.tiles() * primes,
    )
}

pub(super) fn blank_report(job: &StoredJob, plan: report::Plan, primes: usize, rounds: usize) -> Report {
    let mut warnings = Vec::new();
    for (name, input) in [("A", &job.a), ("B", &job.b)] {
        warnings.extend(input.facts.warnings.iter().map(|warning| format!("{name}: {warning}")));
    }
    warnings.extend(exposure_warnings(&plan));
    let progress = Progress { rounds, ..Progress::default() };
    Report { plan, primes, progress, shares: Vec::new(), warnings, error_bound: None, result: None }
}

impl Record {
    pub(super) fn new(report: Report) -> Self {
        Self { began: Instant::now(), report: Mutex::new(Report { shares: Vec::new(), ..report }) }
    }

    pub(super) fn update<T>(&self, change: impl FnOnce(&mut Report) -> T) -> T {
        change(&mut self.report.lock().unwrap())
    }

    /// Begins with a new plan. What the domains did under an earlier one stays on record.
    pub(super) fn start(&self, fresh: Report) {
        self.update(|report| {
            let progress = Progress { retries: report.progress.retries, ..fresh.progress };
            *report = Report { shares: std::mem::take(&mut report.shares), progress, ..fresh };
        });
    }

    /// Adds what the operands tell of the product's accuracy.
    pub(super) fn set_accuracy(&self, error_bound: Option<f64>, warnings: Vec<String>) {
        self.update(|report| {
            report.warnings.extend(warnings);
            report.error_bound = error_bound.map(coarse);
        });
    }

    pub(super) fn waiting_for(&self, what: String) -> Waiting<'_> {
        self.update(|report| report.progress.waiting_for = Some(what));
        Waiting(self)
    }

    pub(super) fn note(&self, note: Note) {
        let now = self.began.elapsed().as_micros() as f64 / 1000.0;
        let Report { progress, shares, .. } = &mut *self.report.lock().unwrap();
        match note {
            Note::Sent { domain } => {
                let share = row_of(shares, &domain, now);
                share.sent += 1;
                share.ended_ms = None;
            }
            Note::Ended { domain, ending } => {
                let share = row_of(shares, &domain, now);
                let outcome = Outcome::from(&ending);
                share.answered += usize::from(outcome == Outcome::Used);
                share.ended_ms = Some(now);
                if outcome >= share.outcome {
                    share.outcome = outcome;
                    share.detail =
                        if let Ending::Failed(failure) = ending { Some(failure.to_string()) } else { None };
                }
            }
            Note::Retrying { .. } => progress.retries += 1,
            Note::Decoded => {
                progress.rounds_done += 1;
                progress.decoded_ms = (progress.rounds_done == progress.rounds).then_some(now);
            }
            Note::ShortOfDomains { planned, usable } => {
                progress.waiting_for = Some(shortage(planned, usable))
            }
            Note::EnoughDomains => progress.waiting_for = None,
            Note::Inconsistent => {}
        }
    }

    /// What kept the job from ending, for the message of a timeout.
    pub(super) fn obstacle(&self) -> String {
        let Report { progress, shares, .. } = &*self.report.lock().unwrap();
        let troubled =
            shares.iter().filter(|share| share.outcome == Outcome::Pending || share.detail.is_some());
        let mut causes: Vec<_> =
            progress.waiting_for.iter().map(|what| format!("waiting for {what}")).collect();
        for share in troubled.take(5) {
            causes.push(format!(
                "domain {}: {}",
                share.domain,
                share.detail.as_deref().unwrap_or("no answer")
            ));
        }
        let rounds = format!("with {} of {} rounds done", progress.rounds_done, progress.rounds);
        if causes.is_empty() { rounds } else { format!("{rounds} ({})", causes.join("; ")) }
    }

    pub(super) fn to_json(&self) -> String {
        self.update(|report| to_json(report))
    }
}

impl Drop for Waiting<'_> {
    fn drop(&mut self) {
        self.0.update(|report| report.progress.waiting_for = None);
    }
}

impl From<&Ending> for Outcome {
    fn from(ending: &Ending) -> Self {
        match ending {
            Ending::Answered => Self::Used,
            Ending::Late => Self::Late,
            Ending::Failed(Failure::Lie) => Self::Wrong,
            Ending::Failed(_) => Self::Failed,
        }
    }
}

pub(super) fn shortage(planned: usize, usable: usize) -> String {
    format!("trust domains: the plan has {planned}, and only {usable} are up and not quarantined")
}

fn row_of<'a>(shares: &'a mut Vec<Share>, domain: &str, now: f64) -> &'a mut Share {
    let row = shares.iter().position(|share| share.domain == domain).unwrap_or_else(|| {
        shares.push(Share {
            domain: domain.into(),
            outcome: Outcome::Pending,
            sent_ms: now,
            ended_ms: None,
            sent: 0,
            answered: 0,
            detail: None,
        });
        shares.len() - 1
    });
    &mut shares[row]
}

/// Rounds a bound up to four significant bits. It is kept in the clear, and in full it would spell
/// out the inputs' largest entries.
fn coarse(bound: f64) -> f64 {
    let bits = bound.to_bits();
    let dropped = (u64::BITS - bits.leading_zeros()).min(f64::MANTISSA_DIGITS).saturating_sub(4);
    f64::from_bits(bits.next_multiple_of(1 << dropped)).min(f64::MAX)
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_coarse_bound_is_a_close_bound_with_few_digits() {
        for bound in [0.0, 5e-324, 1.234e-315, 1e-300, 0.3, 187_654.32, f64::MAX] {
            assert!((bound..=bound * 1.125).contains(&super::coarse(bound)), "{bound}");
        }
        assert_eq!(super::coarse(187_654.32), super::coarse(190_000.0));
    }
}
