//! Hosted matrices, as clients see them. A `scope` is the one owner whose matrices count, or `None` for all.

use std::{collections::BTreeSet, sync::atomic::Ordering::Relaxed};

use super::{Hosting, Snapshot, changes::StoredChange, no_such_hosted};
use crate::{
    engine::hosted::{DomainState, Narrowing, Record, work::Progress},
    math::{code::Cut, field::Shape},
    protocol::{
        api::{
            ChangeStatus, Hosted, HostedChange, HostedDomain, HostedProgress, HostedStatus, ShareState,
            timestamp,
        },
        problem::{Kind, Problem},
        report::{self, DtypeName, MetricName, PrecisionName, Workload, from_json},
    },
    server::{resources::uptime, store},
};

impl Hosting {
    pub(crate) async fn describe(&self, id: &str, scope: Option<&str>) -> Result<Hosted, Problem> {
        let hosted = self.view(&self.find(id, scope).await?)?;
        if hosted.status != HostedStatus::Degraded {
            return Ok(hosted);
        }
        // Another coordinator may have sent the shares since the workers were last asked.
        let lacking = hosted.domains.into_iter().filter(|row| row.state != ShareState::Held);
        self.pool.survey(Some(&Vec::from_iter(lacking.map(|row| row.domain)))).wait().await;
        self.view(&self.find(id, scope).await?)
    }

    pub(crate) async fn exists(&self, id: &str) -> Result<bool, Problem> {
        Ok(self.db.hosted(id, None).await?.is_some())
    }

    /// Newest first, from below the id `before`.
    pub(crate) async fn page(
        &self,
        scope: Option<&str>,
        before: Option<&str>,
        limit: u64,
    ) -> Result<Vec<Hosted>, Problem> {
        let (read_at, mut page) = (uptime(), Vec::new());
        for row in self.db.hosted_page(scope, before, limit).await? {
            page.push(self.view(&self.open(row, read_at).await?)?);
        }
        Ok(page)
    }

    /// The same for those of these matrices that still exist.
    pub(crate) async fn page_among(
        &self,
        ids: &[String],
        before: Option<&str>,
        limit: u64,
    ) -> Result<Vec<Hosted>, Problem> {
        let mut page = Vec::new();
        for id in BTreeSet::from_iter(ids)
            .into_iter()
            .rev()
            .filter(|id| before.is_none_or(|before| ***id < *before))
        {
            match self.find(id, None).await {
                _ if page.len() as u64 == limit => break,
                Err(problem) if problem.is(Kind::NotFound) => {}
                found => page.push(self.view(&found?)?),
            }
        }
        Ok(page)
    }

    pub(crate) async fn describe_change(
        &self,
        id: &str,
        scope: Option<&str>,
        number: i64,
    ) -> Result<HostedChange, Problem> {
        // The matrix is read first: a change's error is written before the change is settled.
        let is_settled = number <= self.db.hosted(id, scope).await?.ok_or_else(no_such_hosted)?.settled;
        let change = self.db.hosted_change(id, number).await?;
        let change = change.ok_or_else(|| {
            Kind::NotFound.because("the matrix has no such change; an old one may have expired")
        })?;
        let error: Option<Problem> =
            change.error.as_deref().filter(|_| is_settled).map(from_json).transpose()?;
        let status = match (is_settled, &error) {
            (false, _) => ChangeStatus::Pending,
            (true, None) => ChangeStatus::Applied,
            (true, Some(_)) => ChangeStatus::Failed,
        };
        let written =
            from_json::<StoredChange>(&change.change)?.rows().filter(|_| status == ChangeStatus::Applied);
        let (first_row, rows) = written.map(|rows| (rows.start, rows.len())).unzip();
        Ok(HostedChange { change: number as u64, status, error, first_row, rows })
    }

    /// The matrix's plan, with the costs of a query of this many columns as they are now.
    pub(crate) fn query_plan(
        &self,
        snapshot @ Snapshot { row, opened, record }: &Snapshot,
        cols: usize,
    ) -> report::Plan {
        let rows =
            record.version.as_ref().map_or(row.rows_accepted as usize, |version| version.rows()).max(1);
        let shape = Shape { rows, inner: opened.form.cols, cols };
        let tiles =
            self.cut_query(snapshot, (cols, false), Narrowing::NONE).map_or(1, |tiling| tiling.runs.len());
        let work = Workload {
            shape,
            cut: Cut { tile: Shape { rows: rows.div_ceil(tiles), ..shape }, tiles, lefts: 0 },
            primes: record.layout.codes.len(),
            blas_bytes: record.layout.numbers.blas_bytes(),
            suits_hosting: false,
        };
        opened.form.plan.clone().with_costs(&work, self.pool.speeds())
    }

    pub(super) fn view(&self, snapshot: &Snapshot) -> Result<Hosted, Problem> {
        let Snapshot { row, opened, record } = snapshot;
        let mut progress: Progress = row.progress.as_deref().map(from_json).transpose()?.unwrap_or_default();
        let obstacle = progress.waiting_for.take();
        let activity = if row.is_being_worked_on(store::now()) { progress } else { Progress::default() };
        let (version, domains) = (&record.version, self.describe_domains(record));
        let status = if row.has_pending_changes() || activity.is_refresh {
            HostedStatus::Placing
        } else if version.is_none() && !record.began_empty {
            HostedStatus::Failed
        } else if domains.iter().all(|row| row.state == ShareState::Held) {
            HostedStatus::Ready
        } else {
            HostedStatus::Degraded
        };
        let shown = if status == HostedStatus::Placing { activity } else { Progress::default() };
        Ok(Hosted {
            id: row.id.clone(),
            name: row.name.clone(),
            status,
            owner: row.owner.clone(),
            rows: version.as_ref().map_or(0, |version| version.rows()),
            rows_accepted: row.rows_accepted as usize,
            cols: opened.form.cols,
            dtype: DtypeName(record.layout.numbers.dtype()),
            transposable: Some(opened.form.uses.transposable),
            metric: (!record.layout.numbers.has_modulus())
                .then_some(MetricName(record.layout.numbers.metric())),
            removed_rows: Some(version.as_ref().map_or(0, |version| version.removed_rows())),
            precision: record.layout.numbers.precision().map(PrecisionName),
            plan: self.query_plan(snapshot, 1),
            primes: record.layout.codes.len(),
            segments: record.segments().len(),
            progress: HostedProgress {
                pending_changes: (row.accepted - row.settled) as u64,
                segments_done: shown.segments_done,
                segments: shown.segments,
                waiting_for: self.waiting_for(snapshot, status, obstacle),
            },
            domains,
            queries: opened.queries.load(Relaxed),
            repairs: opened.repairs.load(Relaxed),
            warnings: opened.form.warnings.clone(),
            change: row.accepted as u64,
            last_failed_change: row.last_failed.map(|number| number as u64),
            error: row.error.as_deref().map(from_json).transpose()?,
            created_at: timestamp(row.created_at),
        })
    }

    pub(super) fn describe_domains(&self, record: &Record) -> Vec<HostedDomain> {
        let Some(version) = &record.version else { return Vec::new() };
        let holdings = self.holdings(record, version);
        let describe = |(point, domain): (usize, &String)| HostedDomain {
            domain: domain.clone(),
            state: match holdings.state(version, point) {
                DomainState::Held => ShareState::Held,
                DomainState::Missing => ShareState::Missing,
                DomainState::Down => ShareState::Down,
                DomainState::Quarantined => ShareState::Quarantined,
            },
            rows_by_replica: holdings.rows_by_replica(version, point),
        };
        version.placement.domains.iter().enumerate().map(describe).collect()
    }

    /// `obstacle` is what held up the last attempt at some work, which may be needed no more.
    fn waiting_for(
        &self,
        snapshot: &Snapshot,
        status: HostedStatus,
        obstacle: Option<String>,
    ) -> Option<String> {
        let Snapshot { record, opened, .. } = snapshot;
        if obstacle.is_none() && !record.has_pending_changes && status != HostedStatus::Degraded {
            return None;
        }
        let wants_work = self.with_keeper(|keeper| keeper.wants_work(record, uptime(), &*self.pool));
        let needed = opened.form.plan.recovery_threshold;
        match status {
            _ if wants_work => obstacle,
            HostedStatus::Placing => {
                Some(format!("trust domains: {needed} must be up, able to host and not quarantined"))
            }
            HostedStatus::Degraded => {
                Some("a domain or a worker that is away, or a spare domain to take its place".into())
            }
            HostedStatus::Ready | HostedStatus::Failed => None,
        }
    }
}
