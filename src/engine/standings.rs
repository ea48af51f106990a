//! How each domain has served one job, which guides the choice of domains for its next round.

use std::{collections::HashMap, sync::Arc};

use super::Ending;
use crate::math::code::Recipient;

/// A domain that fails this many shares in a row is left out of the job's next plan.
const UNDEPENDABLE: usize = 3;

/// It outlives a plan.
#[derive(Clone, Default)]
pub(crate) struct Standings(HashMap<Arc<str>, Standing>);

/// How a domain has done since it last answered.
#[derive(Clone, Copy, Default)]
struct Standing {
    /// How many other domains the job had used before this one.
    seniority: usize,
    failures: usize,
    late: bool,
}

impl Standings {
    pub(super) fn sent(&mut self, domain: &Arc<str>) {
        let seniority = self.0.len();
        self.0.entry(domain.clone()).or_insert(Standing { seniority, ..Standing::default() });
    }

    pub(super) fn ended(&mut self, domain: &str, ending: &Ending) {
        let standing = self.0.get_mut(domain).expect("a share ends only after it was sent");
        match ending {
            Ending::Answered => *standing = Standing { seniority: standing.seniority, ..Standing::default() },
            Ending::Late => standing.late = true,
            Ending::Failed(_) => standing.failures += 1,
        }
    }

    /// A job keeps to the domains that serve it well, so that no more operators than needed see its
    /// shapes. Untried ones come next, in the pool's order, and troubled ones last.
    pub(super) fn sort<R>(&self, recipients: &mut [Recipient<R>]) {
        recipients.sort_by_key(|recipient| match self.0.get(&recipient.domain) {
            Some(Standing { failures: 0, late: false, seniority }) => (0, *seniority),
            None => (1, 0),
            Some(troubled) => (2 + troubled.failures, troubled.seniority),
        });
    }

    /// A domain can pass its health checks and fail every share.
    pub(crate) fn is_dependable(&self, domain: &str) -> bool {
        self.0.get(domain).is_none_or(|standing| standing.failures < UNDEPENDABLE)
    }
}
