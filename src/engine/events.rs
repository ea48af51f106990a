//! What passes between a [`Product`](super::Product) and whoever drives it.

use std::sync::Arc;

use super::{Rounds, Tile, assembly::Assembly};
use crate::math::{
    code::{Liars, Masking, ReusedLeft, ShareRequest, Weights},
    matrix::Matrix,
    number::NumberError,
};

/// Names one request to one replica. A product never uses a name twice.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct RequestId {
    pub(super) round: usize,
    pub(super) serial: u64,
}

/// What the driver is to do.
pub(crate) enum Action<R> {
    /// Send this, and report [`Event::Replied`] unless it is withdrawn first.
    Send(RequestId, Tile, ShareRequest<R>),
    Withdraw(RequestId, Withdrawal),
    /// Run this on a thread that may be kept busy, and report the event that it gives.
    Compute(Work),
    /// This domain lied, and must be left out of the pool from now on.
    Quarantine(Arc<str>),
    Note(Note),
    /// The last action.
    Finish(Result<Matrix, Halt>),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Withdrawal {
    /// Others answered first.
    Unneeded,
    /// Others answered long ago, which counts against the replica.
    Overdue,
}

/// Progress, for whoever reports it.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Note {
    Sent {
        domain: Arc<str>,
    },
    Ended {
        domain: Arc<str>,
        ending: Ending,
    },
    /// A round is to start again with fresh masks. It has stalled if its shares went unanswered, not refused.
    Retrying {
        has_stalled: bool,
    },
    /// A round's product is decoded and verified.
    Decoded,
    /// Too few domains are usable for a round to start.
    ShortOfDomains {
        planned: usize,
        usable: usize,
    },
    EnoughDomains,
    /// Answers that were each right gave a wrong product, which points to this machine.
    Inconsistent,
}

/// How one domain's share ended.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Ending {
    Answered,
    /// Its answer was no longer needed.
    Late,
    Failed(Failure),
}

/// Why a request gave no usable answer. The words never come from the worker, which could put a
/// share in them.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub(crate) enum Failure {
    /// No reply, or one that is not a whole answer. It may not even be the worker's.
    #[error("{0}")]
    NoAnswer(String),
    /// The worker takes no request of that size.
    #[error("{0}")]
    TooLarge(String),
    #[error("it does not hold the share")]
    NotHeld,
    /// A whole answer, and a false one.
    #[error("its answer is not the product of its share")]
    Lie,
}

/// Why there is no product.
#[derive(Debug)]
pub(crate) enum Halt {
    /// The domains that work do not suffice for this plan.
    TooFewDomains,
    Number(NumberError),
}

/// What the driver reports.
pub(crate) enum Event {
    /// An answer has as many words as its request called for, each below the prime. For a request
    /// that decodes on arrival, it is the digest of such an answer.
    Replied(RequestId, Result<Vec<u32>, Failure>),
    Computed(Output),
}

/// The arithmetic of one step.
pub(crate) struct Work(pub(super) Step);

/// What a [`Work`] gave.
pub(crate) struct Output(pub(super) StepOutput);

pub(super) enum Step {
    Mask { round: usize, source: Arc<dyn Rounds>, left: Option<Arc<ReusedLeft>>, decodes_on_arrival: bool },
    Decode { round: usize, masking: Arc<Masking>, weights: Weights, answers: Vec<Option<Arc<Vec<u32>>>> },
    Assemble { assembly: Box<Assembly>, tile: Tile, product: Vec<u32> },
    Finish(Box<Assembly>),
}

pub(super) enum StepOutput {
    Masked { round: usize, masking: Masking },
    Decoded { round: usize, verdict: Result<Vec<u32>, Liars> },
    Assembled(Result<Box<Assembly>, NumberError>),
    Finished(Result<Matrix, NumberError>),
}

impl Work {
    /// About how many word operations it takes.
    pub(crate) fn cost(&self) -> usize {
        match &self.0 {
            Step::Mask { round, source, .. } => source.masking_cost(&source.tile(*round)),
            Step::Decode { masking, .. } => masking.decoding_cost(),
            Step::Assemble { assembly, product, .. } => assembly.cost_per_entry() * product.len(),
            Step::Finish(assembly) => assembly.finishing_cost(),
        }
    }

    pub(crate) fn run(self) -> Event {
        Event::Computed(Output(match self.0 {
            Step::Mask { round, source, left, decodes_on_arrival } => {
                let mut masking = source.mask(&source.tile(round), left);
                if decodes_on_arrival {
                    masking.decode_on_arrival();
                }
                StepOutput::Masked { round, masking }
            }
            Step::Decode { round, masking, weights, answers } => {
                let answers: Vec<_> =
                    answers.iter().map(|answer| answer.as_deref().map(Vec::as_slice)).collect();
                StepOutput::Decoded { round, verdict: masking.verified_product(&weights, &answers) }
            }
            Step::Assemble { mut assembly, tile, product } => {
                StepOutput::Assembled(assembly.add(&tile, product).map(|()| assembly))
            }
            Step::Finish(assembly) => StepOutput::Finished(assembly.finish()),
        }))
    }
}
