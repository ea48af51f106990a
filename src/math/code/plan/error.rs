//! Why there is no plan.

use crate::math::code::{Partition, Scheme, privacy::Privacy};

/// A request that cannot be planned. Each message says what to change.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum PlanError {
    #[error(
        "this needs {needed} trust domains and the pool has {have}; \
         add workers in other domains, or lower t, s or the partition"
    )]
    PoolTooSmall { needed: usize, have: usize },
    #[error("k, m and l must each be at least 1, and the partition is {0}")]
    EmptyPartition(Partition),
    #[error("this needs at least {needed} workers and the limit is {limit}; lower t, s or the partition")]
    TooManyWorkers { needed: usize, limit: usize },
    #[error(
        "scheme {scheme} cannot serve this request: {reason}; change t, s or the partition, or use auto or best"
    )]
    DoesNotApply { scheme: Scheme, reason: &'static str },
    #[error("{what} must be at most {limit}, and is {value}")]
    OutOfRange { what: &'static str, value: usize, limit: usize },
    #[error("this figure would take too long to draw; lower the pool, T or S, or raise the least partition")]
    FigureTooLarge,
    #[error("no points were found that prove the {scheme} code; choose another scheme or partition")]
    Unproved { scheme: Scheme },
}

impl PlanError {
    pub(in crate::math::code) fn check_range(
        what: &'static str,
        value: usize,
        limit: usize,
    ) -> Result<(), Self> {
        if value <= limit { Ok(()) } else { Err(Self::OutOfRange { what, value, limit }) }
    }

    /// Refuses, before anything is counted, what no family could serve within `limit` workers.
    pub(in crate::math::code) fn check_size(
        partition: Partition,
        privacy: Privacy,
        s: usize,
        limit: usize,
    ) -> Result<(), Self> {
        match (partition.products(), partition.fewest_workers(privacy, s)) {
            (0, _) => Err(Self::EmptyPartition(partition)),
            (_, needed) if needed > limit => Err(Self::TooManyWorkers { needed, limit }),
            _ => Ok(()),
        }
    }
}
