//! Jobs whose A is a hosted matrix: a query with a B too large for one request.

use std::sync::atomic::Ordering::Relaxed;

use super::{
    form::Snapshot,
    query::{Attempt, encode_query},
};
use crate::{
    engine::{Retries, Standings},
    math::matrix::Matrix,
    protocol::{
        problem::{Kind, Problem},
        report::{Facts, PrecisionName, Report, Size, to_json},
    },
    server::coordinator::{
        Coordinator, Settings,
        intake::one_matrix_twice,
        permit::JobPermit,
        record::blank_report,
        run::Job,
        stored::{Input, StoredJob},
    },
};

impl Coordinator {
    /// The hosted matrix as a job's A, if the job asks for nothing that its plan does not give.
    pub(in crate::server::coordinator) async fn hosted_input(
        &self,
        id: String,
        scope: Option<&str>,
        asked: &Settings,
    ) -> Result<Input, Problem> {
        let row = self.db.hosted(&id, scope).await?;
        let row =
            row.ok_or_else(|| Kind::InvalidRequest.because("`a_id` is none of your hosted matrices"))?;
        let snapshot = self.open_hosted(row).await?;
        let form = &snapshot.matrix.form;
        let hosted = &form.settings;
        let precision = snapshot.matrix.numbers.precision().map(PrecisionName);
        let differences = [
            ("t", asked.stated.t && asked.t != hosted.t),
            ("s", asked.stated.s && asked.s != hosted.s),
            ("scheme", asked.stated.scheme && ![hosted.scheme, form.plan.scheme].contains(&asked.scheme)),
            ("transpose_a", asked.stated.transpose_a && asked.transpose_a != hosted.transpose_a),
            ("partition", asked.partition.is_some_and(|partition| partition != form.plan.partition)),
            ("bits", asked.bits.is_some() && asked.bits != hosted.bits),
            ("precision", asked.precision.is_some() && asked.precision != precision),
            ("modulus", asked.modulus.is_some() && asked.modulus != hosted.modulus),
            ("public", asked.public.is_some() && asked.public != hosted.public),
            ("field_polynomial", asked.field_polynomial.is_some()),
        ];
        if let Some((field, _)) = differences.iter().find(|(_, differs)| *differs) {
            return Err(Kind::InvalidRequest.because(format!(
                "`{field}` is not what the matrix was hosted with, and a job runs on the hosted plan; leave it out"
            )));
        }
        let size = Size { rows: snapshot.placed()?.rows(), cols: form.cols, dtype: form.dtype };
        Ok(Input {
            object: id,
            inline: false,
            facts: Facts { size, bits: 1, vector: false, warnings: Vec::new() },
        })
    }

    /// Refuses a job on a hosted matrix that cannot succeed. Gives its report, and the memory that it takes.
    pub(in crate::server::coordinator) async fn admit_on_hosted(
        &self,
        job: &StoredJob,
    ) -> Result<(Report, u64), Problem> {
        let snapshot = self.find_hosted(&job.a.object, None).await?;
        let form = &snapshot.matrix.form;
        if form.settings.public.is_some() && self.db.is_hosted_from(&job.a.object, &job.b.object).await? {
            return Err(one_matrix_twice());
        }
        snapshot.matrix.numbers.check_query_summary(&job.b.facts.summary(), job.reads_b_transposed())?;
        let (report, memory) = self.size_job(job, &snapshot)?;
        self.memory.check_fits(memory).map(|()| (report, memory))
    }

    fn size_job(&self, job: &StoredJob, snapshot: &Snapshot) -> Result<(Report, u64), Problem> {
        let b = job.b.facts.size.matrix_size();
        let cols = if job.reads_b_transposed() { b.rows } else { b.cols };
        let matrix = &snapshot.matrix;
        let (tiling, memory) = self.size_query(matrix, snapshot.placed()?, cols)?;
        Ok((
            blank_report(job, self.query_plan(snapshot, cols), matrix.codes.len(), tiling.rounds),
            memory + b.bytes() as u64,
        ))
    }
}

impl Job {
    /// The product with one whole version. If that is replaced too early, it starts again on the next.
    pub(in crate::server::coordinator) async fn multiply_hosted(
        &self,
        permit: &mut JobPermit,
    ) -> Result<Matrix, Problem> {
        let Self { coordinator, stored, record, .. } = self;
        let mut standings = Standings::default();
        loop {
            let snapshot = match coordinator.find_hosted(&stored.a.object, None).await {
                Err(problem) if problem.is(Kind::Unavailable) => {
                    tokio::time::sleep(std::time::Duration::from_secs(1)).await;
                    continue;
                }
                found => found?,
            };
            let (matrix, version) = (&snapshot.matrix, snapshot.placed()?);
            let (report, memory) = coordinator.size_job(stored, &snapshot)?;
            // The matrix may have grown since the job was accepted, which must not fail it.
            let memory = memory.min(coordinator.memory.total());
            record.start(report);
            if !coordinator.holdings(matrix, Some(&version.placement)).can_answer(version) {
                permit.park();
                let _waiting = record.waiting_for("enough trust domains to hold their shares".into());
                coordinator.await_holders(&snapshot).await;
                continue;
            }
            if !permit.covers(memory) {
                self.wait_for_turn(permit, memory).await;
                continue;
            }
            // Without the pin it may have to start again, which is no reason to fail now.
            let segments = to_json(&Vec::from_iter(version.segments.iter().map(|segment| segment.id)));
            let _ = coordinator.db.pin_segments(&self.id, &snapshot.row.id, &segments).await;
            let b = self.timed("load", self.read(&stored.b)).await?;
            let query = encode_query(matrix, b, stored.reads_b_transposed()).await?;
            let on_note = |note| record.note(note);
            let attempt = coordinator.attempt_query(
                &snapshot,
                &query,
                &self.id,
                Retries::OnThisPlan,
                &mut standings,
                &on_note,
            );
            match self.timed("multiply", attempt).await {
                Ok(Attempt::Answered(answer)) => {
                    matrix.queries.fetch_add(1, Relaxed);
                    record.set_accuracy(answer.error_bound, query.warnings());
                    return Ok(answer.product);
                }
                Err(problem) if !problem.is(Kind::Unavailable) => return Err(problem),
                _ => coordinator.await_holders(&snapshot).await,
            }
        }
    }
}
