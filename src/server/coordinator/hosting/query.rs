//! Multiplying a hosted matrix. A query reads one row of the database, and writes only if it runs long.

use std::sync::{Arc, Mutex, atomic::Ordering::Relaxed};

use tokio::sync::{Notify, watch};

use super::{Hosting, Snapshot};
use crate::{
    engine::{
        self, Halt, Note, Retries, Standings, Tile,
        hosted::{
            HostedQuery, Narrowing, Query, QueryTiling, QueryWatch, Record, RowFacts, Version,
            timing::PIN_LIFE, watch::Order,
        },
    },
    math::{
        code::{Recipient, ShareRequest},
        matrix::Matrix,
    },
    protocol::{
        problem::{Kind, Problem},
        report::to_json,
    },
    server::{
        coordinator::{
            pool::{Rank, Replica, Route},
            products::Workers,
        },
        resources::{compute, sleep_until, uptime},
        store::{self, Db},
    },
};

/// A query that has passed its checks.
pub(crate) struct AcceptedQuery {
    snapshot: Snapshot,
    query: Query,
    pub warnings: Vec<String>,
    /// What running it takes.
    pub memory: u64,
}

pub(crate) struct Answer {
    pub product: Matrix,
    pub error_bound: Option<f64>,
    /// About its accuracy.
    pub warnings: Vec<String>,
    /// Of the version that answered.
    pub rows: RowFacts,
}

/// Keeps a version's shares on the workers until it is dropped.
struct Pin {
    db: Db,
    id: String,
}

impl Hosting {
    /// Checks a B that is to meet the matrix, or its transpose. B `is_turned` if its columns are given as rows.
    pub(crate) async fn accept_query(
        &self,
        snapshot: Snapshot,
        b: Matrix,
        is_turned: bool,
        meets_transpose: bool,
    ) -> Result<AcceptedQuery, Problem> {
        if meets_transpose && !snapshot.record.layout.numbers.is_transposable() {
            return Err(Kind::InvalidRequest
                .because("the matrix was not hosted as `transposable`; host it again with that"));
        }
        snapshot.version()?;
        let query = snapshot.encode_query(b, is_turned, meets_transpose).await?;
        let memory = self.cut_query(&snapshot, (query.cols(), meets_transpose), Narrowing::NONE)?.memory;
        Ok(AcceptedQuery { snapshot, warnings: query.warnings(), query, memory })
    }

    /// How a query of this many columns, which may be transposed, is cut to fit the coordinator and the workers.
    pub(crate) fn cut_query(
        &self,
        snapshot: &Snapshot,
        (cols, is_transposed): (usize, bool),
        narrowing: Narrowing,
    ) -> Result<QueryTiling, Problem> {
        let (record, version) = (&snapshot.record, snapshot.version()?);
        self.products
            .check_result_size((if is_transposed { record.layout.cols() } else { version.rows() }, cols))?;
        let limits = self.holdings(record, version).query_limits(self.products.limits(), narrowing);
        Ok(QueryTiling::new(&record.layout, &record.heights(), cols, is_transposed, limits))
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
                let b = ((query.cols(), query.is_transposed()), async { Ok(query.clone()) });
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

    /// Multiplies the snapshot's version by B, which is given as [`Self::cut_query`] takes it, and the loading of it. `None` means
    /// that the matrix is to be read again for another attempt. `id` is what a quarantine is recorded against.
    pub(crate) async fn attempt(
        &self,
        snapshot: &Snapshot,
        (form, load): ((usize, bool), impl Future<Output = Result<Query, Problem>>),
        watch: &Mutex<QueryWatch>,
        id: &str,
        on_note: &(dyn Fn(Note) + Sync),
    ) -> Result<Option<Answer>, Problem> {
        let narrowing = watch.lock().unwrap().narrowing();
        let tiling = self.cut_query(snapshot, form, narrowing)?;
        watch.lock().unwrap().begin(&snapshot.record, Some(&tiling));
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
        query: Query,
        tiling: QueryTiling,
        id: &str,
        on_note: &(dyn Fn(Note) + Sync),
    ) -> Result<Option<Answer>, Problem> {
        let (record, version) = (&snapshot.record, snapshot.version()?);
        if let Query::Transposed(query) = &query {
            query.check_height(version.rows())?;
        }
        let mut sketches = Vec::new();
        for run in tiling.runs.iter() {
            match self.run_sketch(record, &version.segments[run.segments.clone()], &version.placement).await {
                Ok(sketch) => sketches.push(sketch),
                // A segment may have been replaced in the meantime, which is no damage.
                Err(_) if self.find(&record.id, None).await?.record.version != record.version => {
                    return Ok(None);
                }
                Err(problem) => return Err(problem),
            }
        }
        let (warnings, layout) = (query.warnings(), record.layout.clone());
        let rounds =
            compute(query.preparing_cost(), move || HostedQuery::new(query, &layout, sketches, tiling)).await;
        let (error_bound, rows) = (rounds.error_bound(), rounds.rows.clone());
        let holders = VersionHolders { hosting: self, record, version };
        let standings = &mut Standings::default();
        match self
            .products
            .multiply((Arc::new(rounds), Retries::OnThisPlan), &holders, standings, id, on_note)
            .await
        {
            Ok(product) => Ok(Some(Answer { product, error_bound, warnings, rows })),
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

impl engine::Pool for VersionHolders<'_> {
    type Replica = Arc<Replica>;
    type Rank = Rank;

    fn recipients(&self, tile: &Tile) -> Vec<Recipient<Arc<Replica>>> {
        self.hosting
            .holdings(self.record, self.version)
            .recipients(&self.version.segments[tile.segments.clone()], tile.prime)
    }

    fn rank(&self, replica: &Arc<Replica>) -> Option<Rank> {
        replica.rank()
    }

    fn bytes_per_second(&self) -> Option<f64> {
        self.hosting.pool.bytes_per_second()
    }
}

impl Workers for VersionHolders<'_> {
    fn route(&self, tile: &Tile, request: &ShareRequest<Arc<Replica>>) -> Route {
        let names = HostedQuery::names(self.version, tile, request);
        Route::MultiplyHeld { names, is_transposed: request.is_transposed(), rows: request.answer_rows() }
    }

    fn changes(&self) -> watch::Receiver<()> {
        self.hosting.pool.holdings_changes()
    }
}
