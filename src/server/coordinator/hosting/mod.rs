//! Hosted matrices. `engine::hosted` decides, and this carries it out.
//!
//! `intake` accepts matrices, and `changes` what follows. `keeping` drives the engine's keeper, which finds the work that is due, and `work`
//! does that under a lease, with the stored objects of `segments`. `query` needs no lease.

mod changes;
mod intake;
mod keeping;
mod query;
mod retired;
mod segments;
mod snapshot;
mod view;
mod work;

use std::{
    collections::HashMap,
    sync::{Arc, Mutex, PoisonError},
    time::Duration,
};

pub(crate) use changes::{NewRows, no_such_row};
pub(crate) use intake::{FirstRows, NewHostedMatrix};
pub(crate) use query::Answer;
pub(crate) use snapshot::{Snapshot, Uses};
use tokio::sync::Notify;

use super::{
    Config, Metrics,
    accounts::Accounts,
    pool::{Pool, Replica},
    products::Products,
};
use crate::{
    engine::{
        Limits,
        hosted::{Holdings, Keeper, Record, Rules, Version},
    },
    protocol::problem::{Kind, Problem},
    server::{
        resources::{Budget, uptime},
        store::{Blobs, Db, HOSTED_PREFIX},
    },
};

pub(crate) struct Hosting {
    pub(super) config: Arc<Config>,
    pub(super) db: Db,
    pub(super) blobs: Blobs,
    pub(super) memory: Budget,
    pub(super) metrics: Arc<Metrics>,
    pub(super) accounts: Arc<Accounts>,
    pub(super) pool: Arc<Pool>,
    pub(super) products: Arc<Products>,
    pub(super) state: State,
}

/// What a coordinator keeps in memory of hosted matrices. It can all be found again.
pub(super) struct State {
    keeper: Mutex<Keeper<Arc<Replica>>>,
    /// By lane: it may have work.
    lanes: [Notify; 3],
    opened: Mutex<HashMap<String, Arc<snapshot::Opened>>>,
    sketches: segments::SketchCache,
}

impl State {
    pub(super) fn new(limits: Limits, replace_after: Duration) -> Self {
        Self {
            keeper: Mutex::new(Keeper::new(Rules { limits, replace_after }, rand::random(), uptime())),
            lanes: Default::default(),
            opened: Mutex::default(),
            sketches: segments::sketch_cache(limits.memory / 8),
        }
    }
}

impl Hosting {
    /// The keeper hears the pool's news first, and is woken afterwards if it has something to read.
    fn with_keeper<T>(&self, work: impl FnOnce(&mut Keeper<Arc<Replica>>) -> T) -> T {
        let keeper = &mut *self.state.keeper.lock().unwrap_or_else(PoisonError::into_inner);
        let deadline = keeper.deadline();
        keeper.hear(self.pool.take_news(), uptime());
        let output = work(keeper);
        if keeper.deadline() < deadline {
            self.db.events.hosted.notify_one();
        }
        output
    }

    fn holdings<'a>(&self, record: &'a Record, version: &'a Version) -> Holdings<'a, Arc<Replica>> {
        self.with_keeper(|keeper| keeper.upkeep(&record.id).holdings(record, &version.placement, &*self.pool))
    }
}

pub(super) fn is_hosted_id(id: &str) -> bool {
    id.strip_prefix(HOSTED_PREFIX).is_some_and(|rest| rest.starts_with('_'))
}

/// How the database names a placement.
fn placement_key(id: u64) -> String {
    format!("{id:016x}")
}

fn no_such_hosted() -> Problem {
    Kind::NotFound.because("you have no such hosted matrix; it may have been erased")
}
