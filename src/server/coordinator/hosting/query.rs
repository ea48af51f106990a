//! Multiplying a hosted matrix. A query reads one row of the database, and writes only if it runs long.

use std::sync::{Arc, Mutex, atomic::Ordering::Relaxed};

use futures_util::{StreamExt, TryStreamExt, stream};
use tokio::sync::{Notify, watch};

use super::{Hosting, Snapshot};
use crate::{
    engine::{
        self, Halt, Limits, Note, Retries, Standings, Tile,
        hosted::{
            HostedQuery, QueryTiling, QueryWatch, Record, SegmentId, Version, timing::PIN_LIFE, watch::Order,
        },
        queue::UNCOUNTED_BYTES,
    },
    format::Parsed,
    math::{code::Recipient, matrix::Matrix, number::EncodedQuery},
    protocol::{
        problem::{Kind, Problem},
        report::to_json,
    },
    server::{
        coordinator::{
            pool::{Rank, Replica, Route},
            products::Workers,
        },
        resources::{sleep_until, uptime},
        store::{self, Db},
    },
};

/// Small sketches are read from the store this many at a time.
const SKETCHES_AT_ONCE: usize = 8;

/// A query that has passed its checks.
pub(crate) struct AcceptedQuery {
    snapshot: Snapshot,
    query: Arc<EncodedQuery>,
    pub warnings: Vec<String>,
    /// What running it takes.
    pub memory: u64,
}

pub(crate) struct Answer {
    pub product: Matrix,
    pub error_bound: Option<f64>,
    /// About its accuracy.
    pub warnings: Vec<String>,
}

/// Keeps a version's shares on the workers until it is dropped.
struct Pin {
    db: Db,
    id: String,
}

impl Hosting {
    pub(crate) async fn accept_query(
        &self,
        id: &str,
        scope: Option<&str>,
        b: Parsed,
        wants_top: bool,
    ) -> Result<AcceptedQuery, Problem> {
        let snapshot = self.find(id, scope).await?;
        snapshot.version()?;
        if wants_top && snapshot.record.layout.numbers.has_modulus() {
            return Err(Kind::InvalidRequest
                .because("residues have no order, so a matrix with a `modulus` takes no `top`"));
        }
        let query = snapshot.encode_query(b.matrix, b.vector).await?;
        let memory = self.cut_query(&snapshot, query.cols(), usize::MAX)?.memory;
        let warnings = [b.warnings, query.warnings()].concat();
        Ok(AcceptedQuery { snapshot, query, warnings, memory })
    }

    /// How a query of this many columns is cut, so that it fits the coordinator and the workers.
    pub(crate) fn cut_query(
        &self,
        snapshot: &Snapshot,
        cols: usize,
        most_cols: usize,
    ) -> Result<QueryTiling, Problem> {
        let (record, version, limits) = (&snapshot.record, snapshot.version()?, self.products.limits());
        self.products.check_result_size((version.rows(), cols))?;
        let limits = Limits {
            share_bytes: limits.share_bytes.min(self.holdings(record, version).query_bytes()),
            ..limits
        };
        Ok(QueryTiling::new(&record.layout, &record.heights(), cols, most_cols, limits))
    }

    pub(crate) fn can_answer(&self, Snapshot { record, .. }: &Snapshot) -> bool {
        record.version.as_ref().is_some_and(|version| self.holdings(record, version).can_answer(version))
    }

    pub(crate) async fn answer_query(
        &self,
        AcceptedQuery { mut snapshot, query, .. }: AcceptedQuery,
    ) -> Result<Answer, Problem> {
        let (began, watch) = (uptime(), Mutex::new(QueryWatch::new(false)));
        let attempts = async {
            loop {
                let b = (query.cols(), async { Ok(query.clone()) });
                if !self.can_answer(&snapshot) {
                    self.await_holders(&snapshot, &watch).await?;
                } else if let Some(answer) =
                    self.attempt(&snapshot, b, &watch, &snapshot.row.id, &|_| {}).await?
                {
                    return Ok(answer);
                }
                snapshot = self.find(&snapshot.row.id, None).await?;
            }
        };
        let outcome = attempts.await;
        self.metrics.query_ended(outcome.is_ok(), uptime() - began);
        outcome
    }

    /// Returns when the snapshot's version can answer, or another has taken its place.
    pub(crate) async fn await_holders(
        &self,
        snapshot: &Snapshot,
        watch: &Mutex<QueryWatch>,
    ) -> Result<(), Problem> {
        watch.lock().unwrap().begin(&snapshot.record, None);
        self.obey(snapshot, watch, &Notify::new()).await
    }

    /// Multiplies the snapshot's version by B, which is given as its width and the loading of it. `None` means
    /// that the matrix is to be read again for another attempt. `id` is what a quarantine is recorded against.
    pub(crate) async fn attempt(
        &self,
        snapshot: &Snapshot,
        (cols, load): (usize, impl Future<Output = Result<Arc<EncodedQuery>, Problem>>),
        watch: &Mutex<QueryWatch>,
        id: &str,
        on_note: &(dyn Fn(Note) + Sync),
    ) -> Result<Option<Answer>, Problem> {
        let most_cols = watch.lock().unwrap().most_cols();
        let tiling = self.cut_query(snapshot, cols, most_cols)?;
        watch.lock().unwrap().begin(&snapshot.record, Some(tiling.share_cols));
        let setbacks = Notify::new();
        let on_note = |note: Note| {
            if watch.lock().unwrap().note(&note, uptime()) {
                setbacks.notify_one();
            }
            on_note(note);
        };
        let outcome = tokio::select! {
            biased;
            outcome = async { self.multiply(snapshot, load.await?, tiling, id, &on_note).await } => outcome,
            outcome = self.obey(snapshot, watch, &setbacks) => outcome.map(|()| None),
        };
        self.with_keeper(|keeper| watch.lock().unwrap().end(&snapshot.row.id, uptime(), keeper));
        snapshot.opened.queries.fetch_add(matches!(outcome, Ok(Some(_))).into(), Relaxed);
        outcome
    }

    async fn multiply(
        &self,
        snapshot: &Snapshot,
        query: Arc<EncodedQuery>,
        tiling: QueryTiling,
        id: &str,
        on_note: &(dyn Fn(Note) + Sync),
    ) -> Result<Option<Answer>, Problem> {
        let (record, version) = (&snapshot.record, snapshot.version()?);
        let are_small =
            version.segments.iter().all(|info| info.sketch_size().bytes() as u64 <= UNCOUNTED_BYTES);
        let loading: Vec<_> = version.segments.iter().map(|info| self.load_sketch(record, info)).collect();
        let sketches = match stream::iter(loading)
            .buffered(if are_small { SKETCHES_AT_ONCE } else { 1 })
            .try_collect()
            .await
        {
            Ok(sketches) => sketches,
            // The segment may have been replaced in the meantime, which is no damage.
            Err(_) if self.find(&record.id, None).await?.record.version != record.version => return Ok(None),
            Err(problem) => return Err(problem),
        };
        let warnings = query.warnings();
        let rounds = HostedQuery::new(query, version, &record.layout.codes, sketches, tiling);
        let (error_bound, holders) =
            (rounds.error_bound(), VersionHolders { hosting: self, record, version });
        let standings = &mut Standings::default();
        match self
            .products
            .multiply((Arc::new(rounds), Retries::OnThisPlan), &holders, standings, id, on_note)
            .await
        {
            Ok(product) => Ok(Some(Answer { product, error_bound, warnings })),
            Err(Halt::Number(error)) => Err(error.into()),
            Err(Halt::TooFewDomains) => Ok(None),
        }
    }

    /// Carries out the watch's orders, until it ends the attempt.
    async fn obey(
        &self,
        snapshot: &Snapshot,
        watch: &Mutex<QueryWatch>,
        setbacks: &Notify,
    ) -> Result<(), Problem> {
        let (id, version) = (&snapshot.row.id, snapshot.version()?);
        let (mut pool_changes, mut holdings_changes) = (self.pool.changes(), self.pool.holdings_changes());
        let mut pin = None;
        loop {
            let can_answer = self.can_answer(snapshot);
            match self.with_keeper(|keeper| watch.lock().unwrap().step(id, can_answer, uptime(), keeper)) {
                Order::Wait(until) => tokio::select! {
                    () = sleep_until(Some(until)) => {}
                    () = setbacks.notified() => {}
                    _ = pool_changes.changed() => {}
                    _ = holdings_changes.changed() => {}
                },
                Order::Pin => {
                    let pin =
                        pin.get_or_insert_with(|| Pin { db: self.db.clone(), id: store::new_id("pin") });
                    let segments =
                        to_json(&Vec::from_iter(version.segments.iter().map(|segment| segment.id)));
                    // Without the pin the query may have to start again, which is no reason to fail now.
                    let _ = self.db.pin(&pin.id, id, &segments, store::after(store::now(), PIN_LIFE)).await;
                }
                Order::Look => {
                    self.pool.survey(Some(&version.placement.domains));
                    match self.find(id, None).await {
                        Ok(latest) => {
                            let can_answer = self.can_answer(snapshot);
                            watch.lock().unwrap().saw(latest.record.version.as_deref(), version, can_answer);
                        }
                        Err(problem) if problem.is(Kind::Unavailable) => {}
                        Err(problem) => return Err(problem),
                    }
                }
                Order::Restart => return Ok(()),
                Order::GiveUp => return Err(self.too_few_holders(snapshot)),
                Order::RefuseAsTooLarge(domain) => {
                    return Err(Kind::TooLarge.because(format!(
                        "even one column is too large for a worker of domain {domain}; raise its --memory"
                    )));
                }
            }
        }
    }

    fn too_few_holders(&self, snapshot: &Snapshot) -> Problem {
        let domains = self.describe_domains(&snapshot.record);
        let states: Vec<_> =
            domains.iter().take(16).map(|row| format!("{}: {}", row.domain, row.state.name())).collect();
        Kind::TooFewHolders.because(format!(
            "too few domains gave a right answer, of the {} needed ({}); mend the pool, or add a spare domain",
            snapshot.opened.form.plan.recovery_threshold,
            states.join(", ")
        ))
    }
}

/// If the removal fails, the pin expires.
impl Drop for Pin {
    fn drop(&mut self) {
        let (db, id) = (self.db.clone(), std::mem::take(&mut self.id));
        if let Ok(runtime) = tokio::runtime::Handle::try_current() {
            runtime.spawn(async move { db.unpin(&id).await });
        }
    }
}

/// The workers that hold one version's shares.
struct VersionHolders<'a> {
    hosting: &'a Hosting,
    record: &'a Record,
    version: &'a Version,
}

impl VersionHolders<'_> {
    fn segment(&self, tile: &Tile) -> SegmentId {
        self.version.segments[tile.segment.expect("a query's tiles have segments")].id
    }
}

impl engine::Pool for VersionHolders<'_> {
    type Replica = Arc<Replica>;
    type Rank = Rank;

    fn recipients(&self, tile: &Tile) -> Vec<Recipient<Arc<Replica>>> {
        self.hosting.holdings(self.record, self.version).recipients(self.segment(tile), tile.prime)
    }

    fn rank(&self, replica: &Arc<Replica>) -> Option<Rank> {
        replica.rank()
    }

    fn bytes_per_second(&self) -> Option<f64> {
        self.hosting.pool.bytes_per_second()
    }
}

impl Workers for VersionHolders<'_> {
    fn route(&self, tile: &Tile, point: usize) -> Route {
        let rows = self.record.layout.share_rows(tile.rows.len());
        Route::MultiplyHeld { name: self.segment(tile).share(point, tile.prime), rows }
    }

    fn changes(&self) -> watch::Receiver<()> {
        self.hosting.pool.holdings_changes()
    }
}
