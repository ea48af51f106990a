//! Hosted matrices: A is masked once and held by the workers, and a query sends only B.
//!
//! A is cut by rows into segments, each with masks of its own. A [`Version`] lists them, and its
//! [`Placement`] fixes each domain's point. Nothing is ever changed in place: a rewrite makes new
//! segments, with new masks, and the next version lists those.
//!
//! Three state machines keep a matrix answering. The [`Keeper`] watches all matrices, lines up the work
//! that is due, and sweeps the workers. A [`Work`] places, merges, refreshes or repairs one matrix. A
//! [`QueryWatch`] sees one query through. `timing` has all their durations.

mod backoff;
mod holdings;
pub(crate) mod keeper;
mod layout;
mod line;
mod listing;
mod obstacle;
mod query;
mod rewrite;
mod room;
mod segment;
mod sending;
mod sketch;
mod sweep;
mod tiling;
pub(crate) mod timing;
mod upkeep;
mod version;
pub(crate) mod watch;
pub(crate) mod work;

pub(crate) use holdings::{DomainState, Holders, Holdings, Site};
pub(crate) use keeper::Keeper;
pub(crate) use layout::Layout;
pub(crate) use line::Lane;
pub(crate) use listing::{Listed, Listing, News, Room, ShareList};
pub(crate) use query::{HostedQuery, Query};
pub(crate) use rewrite::Span;
pub(crate) use segment::{Draft, Segment};
pub(crate) use sending::Refusal;
pub(crate) use sketch::{RowFacts, RunSketch};
pub(crate) use tiling::{Narrowing, QueryLimits, QueryTiling};
pub(crate) use upkeep::{Due, Record, Rules, Taint};
pub(crate) use version::{Placement, SegmentId, SegmentInfo, ShareName, TILE_MARK, Version};
pub(crate) use watch::QueryWatch;
pub(crate) use work::Work;
