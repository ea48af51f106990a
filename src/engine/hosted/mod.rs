//! Hosted matrices: A is masked once and kept on the workers, and a query sends only B.
//!
//! A is cut by rows into segments, each with masks of its own. A [`Version`] lists them, and its
//! [`Placement`] fixes each domain's point. Nothing is ever changed in place: a [`Rewrite`] makes new
//! segments, with new masks, and the next version lists those.

mod backoff;
mod holdings;
mod query;
mod rewrite;
mod segment;
mod taints;
mod upkeep;
mod version;

pub(crate) use holdings::{DomainState, Holder, Holdings, Inventory, Site};
pub(crate) use query::{HostedQuery, QueryTiling};
pub(crate) use rewrite::{Rewrite, Sizing, Span};
pub(crate) use segment::{Draft, Segment, SegmentSketch};
pub(crate) use taints::{Taint, Taints};
pub(crate) use upkeep::{Due, Situation, Upkeep};
pub(crate) use version::{Placement, SegmentId, SegmentInfo, ShareName, Version};
