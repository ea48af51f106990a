//! Hosted matrices, as clients see them. A `scope` is the one owner whose matrices count, or `None` for all.

use std::sync::{Arc, atomic::Ordering::Relaxed};

use super::{form::Snapshot, placing::Activity};
use crate::{
    engine::hosted::{DomainState, Version},
    protocol::{
        api::{Hosted, HostedDomain, HostedProgress, HostedStatus, ShareState, timestamp},
        problem::Problem,
        report::{PrecisionName, from_json},
    },
    server::{coordinator::Coordinator, store},
};

impl Coordinator {
    pub(crate) async fn hosted(self: &Arc<Self>, id: &str, scope: Option<&str>) -> Result<Hosted, Problem> {
        let hosted = self.describe_hosted(&self.find_hosted(id, scope).await?)?;
        if hosted.status != HostedStatus::Degraded {
            return Ok(hosted);
        }
        // Another coordinator may have sent the shares since the workers were last asked.
        let lacking: Vec<_> = hosted.domains.iter().filter(|row| row.state != ShareState::Held).collect();
        self.survey(|replica| lacking.iter().any(|row| row.domain == replica.row.domain)).wait().await;
        self.describe_hosted(&self.find_hosted(id, scope).await?)
    }

    /// Newest first, from below the id `before`.
    pub(crate) async fn hosted_page(
        &self,
        scope: Option<&str>,
        before: Option<&str>,
        limit: u64,
    ) -> Result<Vec<Hosted>, Problem> {
        let mut page = Vec::new();
        for row in self.db.hosted_page(scope, before, limit).await? {
            page.push(self.describe_hosted(&self.open_hosted(row).await?)?);
        }
        Ok(page)
    }

    pub(super) fn describe_hosted(&self, snapshot: &Snapshot) -> Result<Hosted, Problem> {
        let Snapshot { row, matrix, version } = snapshot;
        let activity = row.progress.as_deref().filter(|_| row.is_leased(store::now()));
        let activity: Activity = activity.map(from_json).transpose()?.unwrap_or_default();
        let domains =
            version.as_ref().map_or_else(Vec::new, |version| self.describe_domains(snapshot, version));
        let status = if row.has_pending_changes() || activity.is_refresh {
            HostedStatus::Placing
        } else if version.is_none() {
            HostedStatus::Failed
        } else if domains.iter().all(|row| row.state == ShareState::Held) {
            HostedStatus::Ready
        } else {
            HostedStatus::Degraded
        };
        let shown = if status == HostedStatus::Placing { activity } else { Activity::default() };
        Ok(Hosted {
            id: row.id.clone(),
            name: row.name.clone(),
            status,
            owner: row.owner.clone(),
            rows: version.as_ref().map_or(0, Version::rows),
            rows_accepted: row.rows_accepted as usize,
            cols: matrix.form.cols,
            dtype: matrix.form.dtype,
            precision: matrix.numbers.precision().map(PrecisionName),
            plan: self.query_plan(snapshot, 1),
            primes: matrix.codes.len(),
            segments: snapshot.segments().len(),
            progress: HostedProgress {
                pending_changes: (row.accepted - row.settled) as u64,
                segments_done: shown.segments_done,
                segments: shown.segments,
                waiting_for: row.has_pending_changes().then(|| self.shortage(snapshot)).flatten(),
            },
            domains,
            queries: matrix.queries.load(Relaxed),
            repairs: matrix.repairs.load(Relaxed),
            warnings: matrix.form.warnings.clone(),
            change: row.accepted as u64,
            last_failed_change: row.last_failed.map(|number| number as u64),
            error: row.error.as_deref().map(from_json).transpose()?,
            created_at: timestamp(row.created_at),
        })
    }

    fn describe_domains(&self, Snapshot { matrix, .. }: &Snapshot, version: &Version) -> Vec<HostedDomain> {
        let holdings = self.holdings(matrix, Some(&version.placement));
        let segments: Vec<_> = version.segments.iter().map(|segment| (segment.id, segment.rows)).collect();
        let describe = |(point, domain): (usize, &String)| HostedDomain {
            domain: domain.clone(),
            state: match holdings.state(version, point) {
                DomainState::Held => ShareState::Held,
                DomainState::Missing => ShareState::Missing,
                DomainState::Down => ShareState::Down,
                DomainState::Quarantined => ShareState::Quarantined,
            },
            rows_by_replica: (holdings.eligible(&version.placement, point).iter())
                .map(|(_, inventory)| holdings.rows_held(inventory, point, &segments) / matrix.codes.len())
                .collect(),
        };
        version.placement.domains.iter().enumerate().map(describe).collect()
    }

    /// Why nothing can be placed just now, if that is so.
    fn shortage(&self, Snapshot { matrix, version, .. }: &Snapshot) -> Option<String> {
        let has_enough = self.holdings(matrix, None).can_place(version.as_ref());
        let needed = matrix.form.plan.recovery_threshold;
        (!has_enough).then(|| format!("trust domains: {needed} must be up, able to host and not quarantined"))
    }
}
