//! What a running job has seen of its domains, which is both its report and its guide to choosing.

use std::{
    collections::HashMap,
    sync::{Arc, Mutex},
    time::Instant,
};

use super::{Domain, dealer::Hand, run::Job};
use crate::{
    report::{Outcome, Report, Share, to_json},
    store::{self, QuarantineRow},
};

pub(super) struct Record {
    began: Instant,
    state: Mutex<State>,
}

struct State {
    report: Report,
    /// By domain: its row in the report, and its failures since it last answered.
    domains: HashMap<String, (usize, usize)>,
}

/// Clears the report's `waiting_for` when dropped.
pub(super) struct Waiting<'a>(&'a Record);

impl Record {
    pub(super) fn new(report: Report) -> Self {
        let report = Report { shares: Vec::new(), ..report };
        Self { began: Instant::now(), state: Mutex::new(State { report, domains: HashMap::new() }) }
    }

    pub(super) fn update<T>(&self, change: impl FnOnce(&mut Report) -> T) -> T {
        change(&mut self.state.lock().unwrap().report)
    }

    /// Begins with a new plan. What the domains did under an earlier one stays on record.
    pub(super) fn start(&self, fresh: Report) {
        self.update(|report| *report = Report { shares: std::mem::take(&mut report.shares), ..fresh });
    }

    fn elapsed_ms(&self) -> f64 {
        self.began.elapsed().as_micros() as f64 / 1000.0
    }

    pub(super) fn waiting_for(&self, what: String) -> Waiting<'_> {
        self.update(|report| report.progress.waiting_for = Some(what));
        Waiting(self)
    }

    pub(super) fn sent(&self, domain: &str) {
        let State { report, domains, .. } = &mut *self.state.lock().unwrap();
        let (row, _) = *domains.entry(domain.into()).or_insert_with(|| {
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
            (report.shares.len() - 1, 0)
        });
        report.shares[row].sent += 1;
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
            let troubled =
                report.shares.iter().filter(|share| share.answered < share.sent || share.detail.is_some());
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
        let State { report, domains: seen } = &*self.record.state.lock().unwrap();
        let mut ranked = Vec::new();
        for domain in self.coordinator.pool.usable() {
            let rank = match seen.get(&domain.name) {
                Some(&(row, _)) if report.shares[row].outcome == Outcome::Wrong => continue,
                Some(&(row, 0)) => (0, row as f64),
                None => (1, domain.expected_wait()),
                Some(&(_, failures)) => (2, failures as f64),
            };
            ranked.push((rank, domain));
        }
        ranked.sort_by(|(a, _), (b, _)| a.0.cmp(&b.0).then(a.1.total_cmp(&b.1)));
        ranked.into_iter().map(|(_, domain)| domain).collect()
    }

    /// Records how a share ended.
    pub(super) fn note(&self, hand: &Hand, outcome: Outcome, detail: Option<String>) {
        let name = &hand.domain().name;
        self.coordinator.metrics.share_ended(name, outcome);
        let State { report, domains } = &mut *self.record.state.lock().unwrap();
        let (row, failures) = domains.get_mut(name).expect("a share ends only after it was sent");
        let share = &mut report.shares[*row];
        *failures = if outcome == Outcome::Used { 0 } else { *failures + 1 };
        share.answered += usize::from(outcome == Outcome::Used);
        share.ended_ms = Some(self.record.elapsed_ms());
        if outcome >= share.outcome {
            (share.outcome, share.detail) = (outcome, detail);
        }
    }

    /// This job shuns the domain whether or not the database can be told.
    pub(super) async fn quarantine(&self, domain: &Domain) {
        tracing::warn!(domain = domain.name, "a domain gave a wrong answer, and is quarantined");
        let (db, pool) = (&self.coordinator.db, &self.coordinator.pool);
        let row =
            QuarantineRow { domain: domain.name.clone(), job_id: self.id.clone(), created_at: store::now() };
        if let Err(error) = async { db.quarantine(&row).await.and(pool.refresh(db).await) }.await {
            tracing::warn!(error = error.to_string(), "cannot record the quarantine");
        }
    }
}
