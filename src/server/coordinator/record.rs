//! What a running job has seen of its domains, which is both its report and its guide to choosing.

use std::{
    collections::HashMap,
    sync::{Arc, Mutex},
    time::{Duration, Instant},
};

use super::{Domain, dealer::Hand, run::Job};
use crate::{
    protocol::report::{Outcome, Progress, Report, Share, to_json},
    server::store::{self, QuarantineRow},
};

pub(super) struct Record {
    began: Instant,
    state: Mutex<State>,
}

struct State {
    report: Report,
    domains: HashMap<String, Standing>,
    plan_began: Instant,
}

/// How a domain has done since it last answered.
#[derive(Clone, Copy, Default)]
struct Standing {
    /// Its row in the report.
    row: usize,
    failures: usize,
    late: bool,
}

/// A domain that fails this many shares in a row is left out of the job's next plan.
const UNDEPENDABLE: usize = 3;

/// Clears the report's `waiting_for` when dropped.
pub(super) struct Waiting<'a>(&'a Record);

impl Record {
    pub(super) fn new(report: Report) -> Self {
        let report = Report { shares: Vec::new(), ..report };
        Self {
            began: Instant::now(),
            state: Mutex::new(State { report, domains: HashMap::new(), plan_began: Instant::now() }),
        }
    }

    pub(super) fn update<T>(&self, change: impl FnOnce(&mut Report) -> T) -> T {
        change(&mut self.state.lock().unwrap().report)
    }

    /// Begins with a new plan. What the domains did under an earlier one stays on record.
    pub(super) fn start(&self, fresh: Report) {
        let State { report, plan_began, .. } = &mut *self.state.lock().unwrap();
        let progress = Progress { retries: report.progress.retries, ..fresh.progress };
        *report = Report { shares: std::mem::take(&mut report.shares), progress, ..fresh };
        *plan_began = Instant::now();
    }

    pub(super) fn time_on_plan(&self) -> Duration {
        self.state.lock().unwrap().plan_began.elapsed()
    }

    fn elapsed_ms(&self) -> f64 {
        self.began.elapsed().as_micros() as f64 / 1000.0
    }

    pub(super) fn waiting_for(&self, what: String) -> Waiting<'_> {
        self.update(|report| report.progress.waiting_for = Some(what));
        Waiting(self)
    }

    pub(super) fn waiting_for_domains(&self, planned: usize, usable: usize) -> Waiting<'_> {
        self.waiting_for(format!(
            "trust domains: the plan has {planned}, and only {usable} are up and not quarantined"
        ))
    }

    pub(super) fn sent(&self, domain: &str) {
        let State { report, domains, .. } = &mut *self.state.lock().unwrap();
        let Standing { row, .. } = *domains.entry(domain.into()).or_insert_with(|| {
            let (domain, outcome, sent_ms) = (domain.into(), Outcome::Pending, self.elapsed_ms());
            report.shares.push(Share {
                domain,
                outcome,
                sent_ms,
                ended_ms: None,
                sent: 0,
                answered: 0,
                detail: None,
            });
            Standing { row: report.shares.len() - 1, ..Standing::default() }
        });
        report.shares[row].sent += 1;
        report.shares[row].ended_ms = None;
    }

    pub(super) fn round_decoded(&self) {
        self.update(|Report { progress, .. }| {
            progress.rounds_done += 1;
            progress.decoded_ms = (progress.rounds_done == progress.rounds).then(|| self.elapsed_ms());
        });
    }

    /// What kept the job from ending, for the message of a timeout.
    pub(super) fn obstacle(&self) -> String {
        self.update(|report| {
            let troubled = report
                .shares
                .iter()
                .filter(|share| share.outcome == Outcome::Pending || share.detail.is_some());
            let mut causes: Vec<_> =
                report.progress.waiting_for.iter().map(|what| format!("waiting for {what}")).collect();
            causes.extend(troubled.take(5).map(|share| {
                format!("domain {}: {}", share.domain, share.detail.as_deref().unwrap_or("no answer"))
            }));
            let rounds =
                format!("with {} of {} rounds done", report.progress.rounds_done, report.progress.rounds);
            if causes.is_empty() { rounds } else { format!("{rounds} ({})", causes.join("; ")) }
        })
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

impl Job {
    /// The domains that this job may use, most preferred first. It keeps to those it has used, so
    /// that no more operators than needed see its shapes.
    pub(super) fn usable_domains(&self) -> Vec<Arc<Domain>> {
        let seen = &self.record.state.lock().unwrap().domains;
        let rank = |domain: &Domain| match seen.get(&domain.name) {
            Some(&Standing { failures: 0, late: false, row }) => (0, row as f64),
            None => (1, domain.expected_wait()),
            Some(standing) => (2 + standing.failures, standing.row as f64),
        };
        let mut ranked: Vec<_> =
            self.coordinator.pool.usable().into_iter().map(|domain| (rank(&domain), domain)).collect();
        ranked.sort_by(|(a, _), (b, _)| a.0.cmp(&b.0).then(a.1.total_cmp(&b.1)));
        ranked.into_iter().map(|(_, domain)| domain).collect()
    }

    /// How many domains to plan for.
    pub(super) fn dependable_domains(&self) -> usize {
        let seen = &self.record.state.lock().unwrap().domains;
        let is_dependable =
            |name| seen.get(name).is_none_or(|standing: &Standing| standing.failures < UNDEPENDABLE);
        self.coordinator.pool.usable().iter().filter(|domain| is_dependable(&domain.name)).count()
    }

    /// Records how a share ended.
    pub(super) fn note(&self, hand: &Hand, outcome: Outcome, detail: Option<String>) {
        let name = &hand.domain().name;
        self.coordinator.metrics.share_ended(name, outcome);
        let State { report, domains, .. } = &mut *self.record.state.lock().unwrap();
        let standing = domains.get_mut(name).expect("a share ends only after it was sent");
        match outcome {
            Outcome::Used => (standing.failures, standing.late) = (0, false),
            Outcome::Failed | Outcome::Wrong => standing.failures += 1,
            Outcome::Late | Outcome::Pending => standing.late = true,
        }
        let share = &mut report.shares[standing.row];
        share.answered += usize::from(outcome == Outcome::Used);
        share.ended_ms = Some(self.record.elapsed_ms());
        if outcome >= share.outcome {
            (share.outcome, share.detail) = (outcome, detail);
        }
    }

    /// The domain is out at once. The database is told even if it is away now, or the job ends.
    pub(super) async fn quarantine(&self, domain: &Domain) {
        tracing::warn!(domain = domain.name, "a domain gave a wrong answer, and is quarantined");
        let row =
            QuarantineRow { domain: domain.name.clone(), job_id: self.id.clone(), created_at: store::now() };
        let coordinator = self.coordinator.clone();
        if coordinator.pool.accuse(&row.domain) {
            let recorded =
                tokio::spawn(async move { coordinator.pool.record_quarantine(&coordinator.db, row).await });
            let _ = tokio::time::timeout(Duration::from_secs(1), recorded).await;
        }
    }
}
