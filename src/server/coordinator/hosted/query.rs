//! Multiplying a hosted matrix. A query reads one row of the database, and writes nothing.

use std::{
    collections::HashMap,
    sync::{Arc, Mutex, atomic::Ordering::Relaxed},
    time::Duration,
};

use backon::{BackoffBuilder, ExponentialBuilder};
use futures_util::{StreamExt, TryStreamExt, stream};
use quick_cache::{OptionsBuilder, Weighter, sync::Cache};
use tokio::time::{Instant, sleep, sleep_until};

use super::{
    damaged_segment,
    form::{HostedMatrix, Snapshot},
    sketch_object,
};
use crate::{
    engine::{
        self, Ending, Halt, Note, Retries, Standings, Tile,
        hosted::{HostedQuery, QueryTiling, SegmentId, SegmentInfo, SegmentSketch, ShareName, Version},
    },
    format::Parsed,
    math::{code::Recipient, matrix::Matrix, number::Query},
    protocol::problem::{Kind, Problem},
    server::{
        coordinator::{
            Coordinator, Replica,
            link::Route,
            product::{Multiplication, Workers},
            replica::Rank,
        },
        resources::{blocking, compute},
        store::StoreError,
    },
};

/// How long a query waits for enough domains to hold their shares.
const REPAIR_WAIT: Duration = Duration::from_secs(10);
/// The pauses before a query that failed is sent again, with fresh masks.
const BETWEEN_ATTEMPTS: ExponentialBuilder = ExponentialBuilder::new()
    .with_min_delay(Duration::from_millis(10))
    .with_max_delay(Duration::from_secs(2))
    .without_max_times();
/// While shares are lacking, the workers are asked this often whether they have arrived.
const ASK_AGAIN: Duration = Duration::from_millis(250);

/// Sketches, with their sizes in bytes.
pub(super) type SketchCache = Cache<SegmentId, (Arc<SegmentSketch>, u64), ByBytes>;

#[derive(Clone)]
pub(super) struct ByBytes;

impl Weighter<SegmentId, (Arc<SegmentSketch>, u64)> for ByBytes {
    fn weight(&self, _: &SegmentId, &(_, bytes): &(Arc<SegmentSketch>, u64)) -> u64 {
        bytes
    }
}

pub(super) fn sketch_cache(bytes: u64) -> SketchCache {
    // One shard, or a large sketch would not fit its part of the capacity.
    let options =
        OptionsBuilder::new().shards(1).estimated_items_capacity(256).weight_capacity(bytes).build();
    Cache::with_options(
        options.expect("both capacities are set"),
        ByBytes,
        Default::default(),
        Default::default(),
    )
}

/// A query that has passed its checks.
pub(crate) struct AcceptedQuery {
    snapshot: Snapshot,
    query: Arc<Query>,
    pub warnings: Vec<String>,
    /// What running it takes.
    pub memory: u64,
}

pub(crate) struct Answer {
    pub product: Matrix,
    pub error_bound: Option<f64>,
}

/// What came of one attempt on one version.
pub(super) enum Attempt {
    Answered(Answer),
    /// It was sent, and the answers did not suffice.
    Failed,
    /// It was not sent, since too few domains hold their shares.
    TooFewHolders,
}

impl Snapshot {
    pub(super) fn placed(&self) -> Result<&Version, Problem> {
        self.version.as_ref().ok_or_else(|| {
            Kind::NotPlaced.because(match self.row.has_pending_changes() {
                true => format!(
                    "the matrix is being placed; wait for it with GET /v1/hosted/{}?wait=30",
                    self.row.id
                ),
                false => "the matrix could not be placed; its `error` says why".into(),
            })
        })
    }
}

impl Coordinator {
    pub(crate) async fn accept_query(
        &self,
        id: &str,
        scope: Option<&str>,
        b: Parsed,
        wants_top: bool,
    ) -> Result<AcceptedQuery, Problem> {
        let snapshot = self.find_hosted(id, scope).await?;
        let version = snapshot.placed()?;
        if wants_top && snapshot.matrix.numbers.has_modulus() {
            return Err(Kind::InvalidRequest
                .because("residues have no order, so a matrix with a `modulus` takes no `top`"));
        }
        let query = encode_query(&snapshot.matrix, b.matrix, b.vector).await?;
        let (_, memory) = self.size_query(&snapshot.matrix, version, query.cols())?;
        let warnings = [b.warnings, query.warnings()].concat();
        Ok(AcceptedQuery { snapshot, query, warnings, memory })
    }

    /// How a query of this many columns is cut, and the memory that it takes.
    pub(super) fn size_query(
        &self,
        matrix: &HostedMatrix,
        version: &Version,
        cols: usize,
    ) -> Result<(QueryTiling, u64), Problem> {
        self.check_result_size((version.rows(), cols))?;
        let tiling = QueryTiling::new(version, &matrix.codes, matrix.form.cols, cols, self.product_limits());
        Ok((tiling, tiling.memory + matrix.numbers.result_bytes(version.rows(), cols) as u64))
    }

    pub(crate) async fn answer_query(self: &Arc<Self>, accepted: AcceptedQuery) -> Result<Answer, Problem> {
        let began = Instant::now();
        let matrix = accepted.snapshot.matrix.clone();
        let outcome = self.attempt_until(began + REPAIR_WAIT, accepted).await;
        self.metrics.query_ended(outcome.is_ok(), began.elapsed());
        matrix.queries.fetch_add(outcome.is_ok().into(), Relaxed);
        outcome
    }

    async fn attempt_until(
        self: &Arc<Self>,
        deadline: Instant,
        accepted: AcceptedQuery,
    ) -> Result<Answer, Problem> {
        let AcceptedQuery { mut snapshot, query, .. } = accepted;
        let mut pauses = BETWEEN_ATTEMPTS.build();
        loop {
            let mut standings = Standings::default();
            let attempt = self.attempt_query(
                &snapshot,
                &query,
                &snapshot.row.id,
                Retries::None,
                &mut standings,
                &|_| {},
            );
            let attempt = attempt.await?;
            let pause = async {
                match attempt {
                    Attempt::Answered(answer) => return Some(answer),
                    Attempt::Failed => sleep(pauses.next().unwrap_or_default()).await,
                    Attempt::TooFewHolders => self.await_holders(&snapshot).await,
                }
                None
            };
            tokio::select! {
                biased;
                answer = pause => if let Some(answer) = answer {
                    return Ok(answer);
                },
                () = sleep_until(deadline) => return Err(self.too_few_holders(&snapshot)),
            }
            snapshot = self.find_hosted(&snapshot.row.id, None).await?;
        }
    }

    /// Asks the matrix's workers what they hold, and returns when something may have changed.
    pub(super) async fn await_holders(self: &Arc<Self>, Snapshot { row, version, .. }: &Snapshot) {
        let mut surprises = self.hosts.surprises.subscribe();
        let mut work = self.db.events.watch_job(&row.id);
        let domains = version.as_ref().map_or(&[][..], |version| &version.placement.domains);
        self.survey(|replica| domains.contains(&replica.row.domain));
        tokio::select! {
            _ = surprises.changed() => {}
            () = work.ended() => {}
            () = sleep(ASK_AGAIN) => {}
        }
    }

    fn too_few_holders(&self, snapshot: &Snapshot) -> Problem {
        let domains = self.describe_hosted(snapshot).map(|hosted| hosted.domains).unwrap_or_default();
        let states: Vec<_> =
            domains.iter().take(16).map(|row| format!("{}: {}", row.domain, row.state.name())).collect();
        Kind::TooFewHolders.because(format!(
            "too few domains gave a right answer, of the {} needed ({}); mend the pool, or add a spare domain",
            snapshot.matrix.form.plan.recovery_threshold,
            states.join(", ")
        ))
    }

    /// Runs the query on the snapshot's version. `id` is what a quarantine is recorded against.
    pub(super) async fn attempt_query(
        self: &Arc<Self>,
        snapshot: &Snapshot,
        query: &Arc<Query>,
        id: &str,
        retries: Retries,
        standings: &mut Standings,
        on_note: &(dyn Fn(Note) + Sync),
    ) -> Result<Attempt, Problem> {
        let (matrix, version) = (&snapshot.matrix, snapshot.placed()?);
        if !self.holdings(matrix, Some(&version.placement)).can_answer(version) {
            return Ok(Attempt::TooFewHolders);
        }
        let loading: Vec<_> =
            version.segments.iter().map(|segment| self.sketch(matrix, version, segment)).collect();
        let sketches = match stream::iter(loading).buffered(8).try_collect().await {
            Ok(sketches) => sketches,
            // The segment may have been replaced in the meantime, which is no damage.
            Err(_) if self.find_hosted(&snapshot.row.id, None).await?.version != snapshot.version => {
                return Ok(Attempt::Failed);
            }
            Err(problem) => return Err(problem),
        };
        let (tiling, _) = self.size_query(matrix, version, query.cols())?;
        let source = HostedQuery::new(query.clone(), version, &matrix.codes, sketches, tiling);
        let error_bound = source.error_bound();
        let workers = Holders { coordinator: self, matrix, version };
        // One replica's answers must not hide that another fails every share.
        let has_failed = Mutex::new(HashMap::new());
        let on_note = &|note: Note| {
            if let Note::Ended { domain, ending: ending @ (Ending::Answered | Ending::Failed(_)) } = &note {
                *has_failed.lock().unwrap().entry(domain.clone()).or_insert(false) |=
                    *ending != Ending::Answered;
            }
            on_note(note);
        };
        let multiplication = Multiplication { coordinator: self, workers: &workers, id, on_note };
        let outcome = multiplication.run(Arc::new(source), retries, standings).await;
        for (domain, has_failed) in has_failed.into_inner().unwrap() {
            matrix.upkeep.lock().unwrap().note_query(&domain, !has_failed, self.hosts.now());
        }
        match outcome {
            Ok(product) => Ok(Attempt::Answered(Answer { product, error_bound })),
            Err(Halt::Number(error)) => Err(error.into()),
            Err(Halt::TooFewDomains) => {
                self.hosts.surprises.send_replace(());
                Ok(Attempt::Failed)
            }
        }
    }

    async fn sketch(
        &self,
        matrix: &Arc<HostedMatrix>,
        version: &Version,
        segment: &SegmentInfo,
    ) -> Result<Arc<SegmentSketch>, Problem> {
        let load = async {
            let object = self
                .blobs
                .get(&sketch_object(segment.id), segment.sketch_size())
                .await
                .map_err(segment_problem)?;
            let (matrix, info, placement) = (matrix.clone(), segment.clone(), version.placement.clone());
            let sketch = blocking(move || {
                SegmentSketch::open(&object, &info, &placement, &matrix.codes, matrix.form.cols)
            });
            Ok::<_, Problem>((
                Arc::new(sketch.await.ok_or_else(damaged_segment)?),
                4 * segment.sketch_words as u64,
            ))
        };
        Ok(self.hosts.sketches.get_or_insert_async(&segment.id, load).await?.0)
    }
}

pub(super) fn segment_problem(error: StoreError) -> Problem {
    if matches!(error, StoreError::Damaged(_)) { damaged_segment() } else { error.into() }
}

pub(super) async fn encode_query(
    matrix: &Arc<HostedMatrix>,
    b: Matrix,
    transposed: bool,
) -> Result<Arc<Query>, Problem> {
    let matrix = matrix.clone();
    let encoding = compute(8 * b.rows() * b.cols(), move || {
        matrix.numbers.query(b, transposed, &matrix.primes(), matrix.form.native)
    });
    Ok(Arc::new(encoding.await?))
}

/// The workers that hold one version's shares.
struct Holders<'a> {
    coordinator: &'a Coordinator,
    matrix: &'a HostedMatrix,
    version: &'a Version,
}

impl Holders<'_> {
    fn segment(&self, tile: &Tile) -> &SegmentInfo {
        &self.version.segments[tile.segment.expect("a query's tiles have segments")]
    }
}

impl engine::Pool for Holders<'_> {
    type Replica = Arc<Replica>;
    type Rank = Rank;

    fn recipients(&self, tile: &Tile) -> Vec<Recipient<Arc<Replica>>> {
        let placement = &self.version.placement;
        self.coordinator.holdings(self.matrix, Some(placement)).recipients(
            placement,
            self.segment(tile).id,
            tile.prime,
        )
    }

    fn rank(&self, replica: &Arc<Replica>) -> Option<Rank> {
        replica.rank()
    }

    fn bytes_per_second(&self) -> Option<f64> {
        self.coordinator.pool.bytes_per_second()
    }
}

impl Workers for Holders<'_> {
    fn route(&self, tile: &Tile, point: usize) -> Route {
        let name = ShareName { segment: self.segment(tile).id, point, prime: tile.prime };
        let rows = tile.rows.len().div_ceil(self.matrix.codes[tile.prime].partition().k);
        Route::Query { spelt: name.spelt(self.coordinator.blobs.installation()), rows, hosted: Some(name) }
    }
}
