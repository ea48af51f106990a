//! Hosted matrices. `engine::hosted` has their policy, and this carries it out.
//!
//! `intake` accepts rows. `upkeep` finds the work that is due, and `work` does it under a lease,
//! with `placing` and `sending`. `query` needs no lease, and writes nothing. `survey` asks
//! the workers what they hold, and `sweep` deletes what is no longer needed.

mod form;
mod intake;
mod job;
mod listing;
mod placing;
mod query;
mod repair;
mod retired;
mod sending;
mod survey;
mod sweep;
mod upkeep;
mod view;
mod work;

use std::{
    collections::HashMap,
    sync::{Arc, Mutex},
    time::Instant,
};

pub(crate) use intake::{NewHostedMatrix, NewRows};
pub(super) use listing::Listing;
pub(crate) use query::Answer;
use tokio::sync::watch;

use self::form::HostedMatrix;
use crate::{
    engine::{Time, hosted::SegmentId},
    protocol::problem::{Kind, Problem},
};

/// How the ids of hosted matrices start.
const ID_PREFIX: &str = "hst";

/// What a coordinator keeps in memory of hosted matrices. It can all be found again.
pub(super) struct Hosts {
    began: Instant,
    opened: Mutex<HashMap<String, Arc<HostedMatrix>>>,
    sketches: query::SketchCache,
    /// Wakes when what some worker holds turns out to be other than was thought.
    surprises: watch::Sender<()>,
}

impl Hosts {
    pub(super) fn new(memory: u64) -> Self {
        Self {
            began: Instant::now(),
            opened: Mutex::default(),
            sketches: query::sketch_cache(memory / 8),
            surprises: watch::Sender::new(()),
        }
    }

    fn now(&self) -> Time {
        self.began.elapsed()
    }
}

pub(super) fn is_hosted_id(id: &str) -> bool {
    id.strip_prefix(ID_PREFIX).is_some_and(|rest| rest.starts_with('_'))
}

fn objects_prefix(segment: SegmentId) -> String {
    format!("seg_{segment}.")
}

fn rows_object(segment: SegmentId) -> String {
    objects_prefix(segment) + "rows"
}

fn sketch_object(segment: SegmentId) -> String {
    objects_prefix(segment) + "sketch"
}

/// How the database names a placement.
fn placement_key(id: u64) -> String {
    format!("{id:016x}")
}

fn no_such_hosted() -> Problem {
    Kind::NotFound.because("you have no such hosted matrix; it may have been erased")
}

fn damaged_segment() -> Problem {
    Kind::DamagedData.because("a stored segment is missing or was altered; host the matrix again")
}
