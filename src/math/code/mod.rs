//! The mathematics: code families, their proofs, the planner, and masking, decoding and verifying.
//!
//! A family yields a table of exponents. The prover turns a table and evaluation points into a
//! [`Code`], and nothing else can. A [`Masking`] makes shares with a code, and a [`Decoder`] says
//! when and how the answers give the product. All of it is synchronous and free of I/O.

mod assignment;
mod cache;
mod decoder;
mod design;
mod family;
mod figure;
mod masked;
mod masking;
mod plan;
mod points;
mod privacy;
mod prover;
mod reused;
mod running;
mod scheme;
mod search;
mod sketch;
mod stack;
mod stored;
mod support;
mod survival;
mod table;
#[cfg(test)]
mod tests;
mod verify;

pub(crate) use assignment::{Assigner, Assignment, Recipient, ShareRequest, Withdrawn};
pub(crate) use decoder::{Decoder, Weights};
pub(crate) use figure::Figure;
pub(crate) use masked::{Masked, Seed};
pub(crate) use masking::{Masking, Side};
pub(crate) use plan::{
    Candidate, Cut, Demand, DomainSpeeds, LocalMethod, Plan, PlanError, Readings, Request, Resource, Speeds,
    TimeModel, plan, worker_seconds,
};
pub(crate) use prover::{Code, Proof};
pub(crate) use reused::{LeftId, ReusedLeft};
pub use scheme::{Partition, Scheme};
pub(crate) use search::{SearchLimits, search};
pub(crate) use sketch::Sketch;
pub(crate) use stack::StackPart;
pub(crate) use survival::{Chance, Loss, Survival};
pub(crate) use verify::Liars;
