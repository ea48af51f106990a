//! Policy, as state machines: events and the time go in, and actions come out.
//!
//! Nothing here does I/O, is async or reads a clock, so the server, the library and the simulation
//! all run the same code. To follow a product from its operands to its result, read `product`.

mod answers;
mod assembly;
#[cfg(feature = "server")]
pub(crate) mod clock;
mod context;
mod delivery;
mod events;
mod gathering;
#[cfg(feature = "server")]
pub(crate) mod hosted;
mod lefts;
mod meter;
mod product;
pub(crate) mod queue;
#[cfg(feature = "server")]
pub(crate) mod redial;
mod rounds;
mod schedule;
mod standings;
mod tiling;

use assembly::Target;
pub(crate) use events::{Action, Ending, Event, Failure, Halt, Note, RequestId, Withdrawal, Work};
pub(crate) use meter::{Exchange, Meter};
pub(crate) use product::{Product, Retries};
pub(crate) use rounds::{Rounds, Tile, TiledOperands};
pub(crate) use schedule::{Accepted, Limits, Schedule, Task, plan_for_pool};
pub(crate) use standings::Standings;
pub(crate) use tiling::{CHUNK_BYTES, Tiling, UNSPLIT_BYTES, cuts};

use crate::math::code::{Code, Recipient};

/// The time since a moment of the driver's choosing.
pub(crate) type Time = std::time::Duration;

/// What the driver knows of the workers just now.
pub(crate) trait Pool {
    /// Equal only to itself: a worker that registers anew is another.
    type Replica: Clone + PartialEq;
    type Rank: Ord;

    /// The domains that may be given a share of this tile, those expected to answer soonest first.
    fn recipients(&self, tile: &Tile) -> Vec<Recipient<Self::Replica>>;

    /// Among a domain's replicas the least goes first. `None` for one that is down.
    fn rank(&self, replica: &Self::Replica) -> Option<Self::Rank>;

    /// What the links to the workers were last seen to carry together, if they have been measured.
    fn bytes_per_second(&self) -> Option<f64> {
        None
    }
}

/// Whether this many domains may suffice. Those that are missing count against S.
pub(crate) fn can_serve(code: &Code, domains: usize) -> bool {
    domains >= code.workers() || code.decodes(&Vec::from_iter(0..domains))
}
