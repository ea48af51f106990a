//! Jobs whose A is a hosted matrix: a query with a B too large for one request.

use std::{sync::Mutex, time::Duration};

use super::{Jobs, intake::one_matrix_twice, record::blank_report, run::Job, stored::StoredJob};
use crate::{
    engine::hosted::{Narrowing, QueryWatch},
    math::matrix::Matrix,
    protocol::{
        problem::{Kind, Problem},
        report::{Facts, Report},
    },
    server::coordinator::{accounts::Input, hosting::Snapshot, leases::Permit, products::Settings},
};

/// How long a job waits before it asks again for a database or a store that is away.
const DURING_AN_OUTAGE: Duration = Duration::from_secs(1);

impl Jobs {
    /// The hosted matrix as a job's A, if the job asks for nothing that its plan does not give.
    pub(super) async fn hosted_input(
        &self,
        id: String,
        scope: Option<&str>,
        asked: &Settings,
    ) -> Result<Input, Problem> {
        let snapshot =
            self.hosting.find(&id, scope).await.map_err(|problem| match problem.is(Kind::NotFound) {
                true => Kind::InvalidRequest.because("`a_id` is none of your hosted matrices"),
                false => problem,
            })?;
        if let Some(field) = snapshot.first_difference(asked) {
            return Err(Kind::InvalidRequest.because(format!(
                "`{field}` is not what the matrix was hosted with, and a job runs on the hosted plan; leave it out"
            )));
        }
        let facts = Facts { size: snapshot.size()?, bits: 1, vector: false, warnings: Vec::new() };
        Ok(Input { object: id, inline: false, facts })
    }

    /// Refuses a job on a hosted matrix that cannot succeed. Gives its report, and the memory that it takes.
    pub(super) async fn admit_on_hosted(&self, job: &StoredJob) -> Result<(Report, u64), Problem> {
        let snapshot = self.hosting.find(&job.a.object, None).await?;
        if snapshot.has_a_public_side() && self.db.is_hosted_from(&job.a.object, &job.b.object).await? {
            return Err(one_matrix_twice());
        }
        snapshot
            .record
            .layout
            .numbers
            .check_query_summary(&job.b.facts.summary(), job.reads_b_transposed())?;
        let (report, memory) = self.size_on_hosted(job, &snapshot, Narrowing::NONE)?;
        self.memory.check_fits(memory).map(|()| (report, memory))
    }

    fn size_on_hosted(
        &self,
        job: &StoredJob,
        snapshot: &Snapshot,
        narrowing: Narrowing,
    ) -> Result<(Report, u64), Problem> {
        let (b, cols) = (job.b.facts.size.matrix_size(), job.b_cols());
        let tiling = self.hosting.cut_query(snapshot, (cols, false), narrowing)?;
        let (plan, primes) = (self.hosting.query_plan(snapshot, cols), snapshot.record.layout.codes.len());
        Ok((blank_report(job, plan, primes, tiling.rounds), tiling.memory + b.bytes() as u64))
    }
}

impl Job {
    /// The product with one whole version. If that can no longer answer, the job starts again on the latest.
    pub(super) async fn multiply_hosted(&self, permit: &mut Permit) -> Result<Matrix, Problem> {
        let watch = Mutex::new(QueryWatch::new(true));
        loop {
            match self.attempt_on_hosted(permit, &watch).await {
                Ok(Some(product)) => return Ok(product),
                Ok(None) => {}
                Err(problem) if problem.is(Kind::Unavailable) => tokio::time::sleep(DURING_AN_OUTAGE).await,
                Err(problem) => return Err(problem),
            }
        }
    }

    async fn attempt_on_hosted(
        &self,
        permit: &mut Permit,
        watch: &Mutex<QueryWatch>,
    ) -> Result<Option<Matrix>, Problem> {
        let Self { jobs, stored, record, .. } = self;
        let hosting = &jobs.hosting;
        let snapshot = hosting.find(&stored.a.object, None).await?;
        let narrowing = watch.lock().unwrap().narrowing();
        let (report, memory) = jobs.size_on_hosted(stored, &snapshot, narrowing)?;
        // The matrix may have grown since the job was accepted, which must not fail it.
        let memory = memory.min(jobs.memory.total());
        record.start(report);
        if !hosting.can_answer(&snapshot) {
            permit.park();
            let _waiting = record.waiting_for("enough trust domains to hold their shares".into());
            return hosting.await_holders(&snapshot, watch).await.map(|()| None);
        }
        if !permit.covers(memory) {
            self.wait_for_turn(permit, memory).await;
            return Ok(None);
        }
        let load = async {
            snapshot
                .encode_query(
                    self.timed("load", self.read(&stored.b)).await?,
                    stored.reads_b_transposed(),
                    false,
                )
                .await
        };
        let on_note = |note| record.note(note);
        let attempt = hosting.attempt(&snapshot, ((stored.b_cols(), false), load), watch, &self.id, &on_note);
        Ok(self.timed("multiply", attempt).await?.map(|answer| {
            record.set_accuracy(answer.error_bound, answer.warnings);
            answer.product
        }))
    }
}
