//! Wake-ups, within this process and, through Postgres, between coordinators.
//!
//! They only save time. Each waiter also looks for itself now and then, so a lost one loses nothing.

use std::{
    collections::{BTreeSet, HashMap, HashSet},
    convert::Infallible,
    io,
    sync::{
        Arc, Mutex,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use backon::{ConstantBuilder, Retryable};
use sqlx::{
    Acquire,
    postgres::{PgConnectOptions, PgListener, PgPoolOptions},
};
use tokio::{
    sync::{Notify, watch},
    time::{sleep, timeout},
};

use super::{
    Result,
    db::{Db, Pool, args},
    postgres::{self, CONNECT_TIMEOUT, Connections, within},
};

/// How often the server is asked whether it is still there.
const HEARTBEAT: Duration = Duration::from_secs(3);
const HEARTBEAT_TIMEOUT: Duration = Duration::from_secs(7);

/// Starts the notification by which a coordinator says that it runs. An older one takes it for a job's id.
const COORDINATOR: &str = "coordinator ";

#[derive(Default)]
pub(crate) struct Events {
    /// A job was queued.
    pub queue: Notify,
    /// A worker or a quarantine came or went.
    pub pool: Notify,
    /// A hosted matrix has changed, and [`Self::take_changed_hosted`] names it.
    pub hosted: Notify,
    changed_hosted: Mutex<HashSet<String>>,
    /// A coordinator was heard for the first time.
    pub coordinator_came: Notify,
    /// When each was last heard.
    coordinators: Mutex<HashMap<String, Instant>>,
    /// Postgres is announcing queued jobs, this process's own included.
    relaying: AtomicBool,
    jobs: Mutex<HashMap<String, watch::Sender<()>>>,
}

/// Wakes when one job ends.
pub(crate) struct JobWatch {
    events: Arc<Events>,
    id: String,
    receiver: watch::Receiver<()>,
}

impl Events {
    pub(crate) fn watch_job(self: &Arc<Self>, id: &str) -> JobWatch {
        let receiver = self.jobs.lock().unwrap().entry(id.into()).or_default().subscribe();
        JobWatch { events: self.clone(), id: id.into(), receiver }
    }

    /// The ids of those that have announced themselves within this time. The others are forgotten.
    pub(crate) fn coordinators_heard_within(&self, time: Duration) -> BTreeSet<String> {
        let mut coordinators = self.coordinators.lock().unwrap();
        coordinators.retain(|_, heard_at| heard_at.elapsed() < time);
        coordinators.keys().cloned().collect()
    }

    fn coordinator_heard(&self, id: &str) {
        if self.coordinators.lock().unwrap().insert(id.into(), Instant::now()).is_none() {
            self.coordinator_came.notify_one();
        }
    }

    /// Each wake-up costs a query, so one job gets one.
    pub(super) fn job_queued(&self) {
        if !self.relaying.load(Relaxed) {
            self.queue.notify_one();
        }
    }

    pub(super) fn hosted_changed(&self, id: &str) {
        self.changed_hosted.lock().unwrap().insert(id.into());
        self.hosted.notify_one();
    }

    pub(crate) fn take_changed_hosted(&self) -> HashSet<String> {
        std::mem::take(&mut self.changed_hosted.lock().unwrap())
    }

    pub(super) fn job_ended(&self, id: &str) {
        if let Some(sender) = self.jobs.lock().unwrap().get(id) {
            sender.send_replace(());
        }
    }
}

impl JobWatch {
    pub(crate) async fn ended(&mut self) {
        self.receiver.changed().await.expect("the sender stays while a watch does");
    }
}

impl Drop for JobWatch {
    fn drop(&mut self) {
        let mut jobs = self.events.jobs.lock().unwrap();
        // Let go under the lock, or two last watches could each leave the entry to the other.
        self.receiver = watch::channel(()).1;
        if jobs.get(&self.id).is_some_and(|sender| sender.receiver_count() == 0) {
            jobs.remove(&self.id);
        }
    }
}

impl Db {
    /// Tells every coordinator that the one of this id runs. Nothing is stored, so it must be repeated.
    pub(crate) async fn announce_coordinator(&self, id: &str) -> Result<()> {
        let Pool::Postgres(_) = &self.pool else { return Ok(()) };
        self.change("SELECT pg_notify('sdmm', $1)", args![&format!("{COORDINATOR}{id}")]).await.map(drop)
    }

    /// Passes on other coordinators' notifications, for ever. SQLite has no others.
    pub(crate) async fn relay_events(&self) {
        let Pool::Postgres(connections) = &self.pool else { return };
        let for_ever = ConstantBuilder::new().with_delay(Duration::from_millis(500)).without_max_times();
        let on_loss = |error: &sqlx::Error, _| {
            tracing::debug!(%error, "lost the database's notifications");
            self.events.relaying.store(false, Relaxed);
        };
        let _ = (|| self.relay(connections)).retry(for_ever).notify(on_loss).await;
    }

    /// The listener's connection takes no lock on a table, so it serves through a stall. That makes it the
    /// one to tell a silent server from a busy one, and to end the sessions that the pool has given up.
    async fn relay(&self, connections: &Connections) -> sqlx::Result<Infallible> {
        let open = |options| connect(connections, options);
        let mut listener = connections.servers.connect_by(CONNECT_TIMEOUT, open).await?;
        // Before listening, which a standby refuses.
        within(HEARTBEAT_TIMEOUT, async { connections.strays.end(listener.acquire().await?).await }).await?;
        within(CONNECT_TIMEOUT, listener.listen("sdmm")).await?;
        self.events.relaying.store(true, Relaxed);
        self.events.pool.notify_one();
        loop {
            tokio::select! {
                Err(error) = self.pass_on(&mut listener) => return Err(error),
                () = sleep(HEARTBEAT) => {}
                () = connections.strays.need_a_look() => {}
            }
            let beat = timeout(HEARTBEAT_TIMEOUT, async {
                let connection = listener.acquire().await?;
                connections.strays.end(connection).await?;
                postgres::check_takes_writes(connection).await
            });
            beat.await.inspect_err(|_| connections.start_afresh()).map_err(io::Error::from)??;
        }
    }

    async fn pass_on(&self, listener: &mut PgListener) -> sqlx::Result<Infallible> {
        loop {
            match listener.try_recv().await?.ok_or(io::Error::from(io::ErrorKind::ConnectionReset))?.payload()
            {
                "queue" => self.events.queue.notify_one(),
                "pool" => self.events.pool.notify_one(),
                other if let Some(id) = other.strip_prefix(COORDINATOR) => self.events.coordinator_heard(id),
                id => {
                    if id.starts_with(super::HOSTED_PREFIX) {
                        self.events.hosted_changed(id);
                    }
                    self.events.job_ended(id);
                }
            }
        }
    }
}

async fn connect(connections: &Connections, options: PgConnectOptions) -> sqlx::Result<PgListener> {
    // A listener needs one of sqlx's pools. Each gets a new one, which no dead connection can clog.
    let pool = PgPoolOptions::new().max_connections(1).acquire_timeout(CONNECT_TIMEOUT);
    let mut listener = PgListener::connect_with(&pool.connect_lazy_with(options)).await?;
    listener.eager_reconnect(false);
    connections.servers.check_suits(listener.acquire().await?).await?;
    Ok(listener)
}
