//! What went wrong, in the form that users get it: an RFC 9457 problem.

use std::fmt;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::format::ReadError;

macro_rules! kinds {
    ($($kind:ident $status:literal $slug:literal $title:literal,)*) => {
        /// The kinds of problem. Clients match on the slugs, so none may ever change.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub(crate) enum Kind {
            $($kind,)*
        }

        impl Kind {
            #[cfg(test)]
            const ALL: &[Self] = &[$(Self::$kind),*];

            fn parts(self) -> (u16, &'static str, &'static str) {
                match self { $(Self::$kind => ($status, $slug, $title),)* }
            }
        }
    };
}

kinds! {
    Malformed 400 "malformed" "The request cannot be parsed",
    Unauthorized 401 "unauthorized" "A valid key is needed",
    Forbidden 403 "forbidden" "This key may not do that",
    NotFound 404 "not-found" "Not found",
    MethodNotAllowed 405 "method-not-allowed" "Method not allowed",
    LossyFormat 406 "lossy-format" "The format cannot hold the result exactly",
    SlowRequest 408 "slow-request" "The request arrived too slowly",
    NoResult 409 "no-result" "The job has no result",
    JobEnded 409 "job-ended" "The job has already ended",
    NotPlaced 409 "not-placed" "The hosted matrix has no complete version",
    WorkerTaken 409 "worker-taken" "The worker belongs to another domain",
    WorkerReplaced 409 "worker-replaced" "A newer worker has this identity",
    LengthRequired 411 "length-required" "Content-Length is needed",
    TooLarge 413 "too-large" "Too large",
    QuotaExceeded 413 "quota-exceeded" "The key has stored too much",
    InvalidRequest 422 "invalid-request" "The request is not valid",
    InvalidMatrix 422 "invalid-matrix" "The matrix cannot be used",
    NoCode 422 "no-code" "No code fits the request",
    PoolTooSmall 422 "pool-too-small" "Too few trust domains",
    IdempotencyConflict 422 "idempotency-conflict" "The idempotency key was used for another request",
    UpgradeRequired 426 "upgrade-required" "The request must ask for a WebSocket",
    QueueFull 429 "queue-full" "Too many jobs are waiting",
    RateLimited 429 "rate-limited" "The key sends too many requests",
    Internal 500 "internal" "Internal error",
    DamagedData 500 "damaged-data" "Stored data is missing or was altered",
    TooManyAttempts 500 "too-many-attempts" "The job was interrupted too often",
    Busy 503 "busy" "No room at the moment",
    Unavailable 503 "unavailable" "The database or the store is unavailable",
    TooFewHolders 503 "too-few-holders" "Too few trust domains hold their shares",
    Timeout 504 "timeout" "The job ran out of time",
    NoRoom 507 "no-room" "The worker has no room for the share",
}

impl Kind {
    pub(crate) fn because(self, detail: impl fmt::Display) -> Problem {
        let (status, slug, title) = self.parts();
        Problem {
            kind: format!("/problems/{slug}"),
            title: title.into(),
            status,
            detail: detail.to_string(),
            domains_needed: None,
        }
    }
}

/// An error, as RFC 9457 describes.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema, thiserror::Error)]
#[error("{detail}")]
pub(crate) struct Problem {
    /// Ends in a stable slug to match on.
    #[serde(rename = "type")]
    #[schema(example = "/problems/pool-too-small")]
    pub kind: String,
    /// The kind of problem, in a few words.
    #[schema(example = "Too few trust domains")]
    pub title: String,
    /// The HTTP status.
    #[schema(minimum = 400, maximum = 599, example = 422)]
    pub status: u16,
    /// What is wrong, where, and what to do.
    #[schema(example = "this needs 4 trust domains and the pool has 3; add workers in other domains")]
    pub detail: String,
    /// For `pool-too-small`: how many trust domains would do.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false, example = 4)]
    pub domains_needed: Option<usize>,
}

impl Problem {
    pub(crate) const MEDIA_TYPE: &str = "application/problem+json";

    pub(crate) fn slug(&self) -> &str {
        self.kind.rsplit('/').next().unwrap_or_default()
    }

    pub(crate) fn is(&self, kind: Kind) -> bool {
        self.slug() == kind.parts().1
    }

    /// Logs the cause, which is no business of the caller's.
    pub(crate) fn internal(cause: impl fmt::Display) -> Self {
        tracing::error!(cause = cause.to_string(), "internal error");
        Kind::Internal.because("the server failed; its log has the cause")
    }
}

impl From<ReadError> for Problem {
    fn from(error: ReadError) -> Self {
        match error {
            ReadError::Invalid(_) => Kind::InvalidMatrix.because(error),
            ReadError::TooLarge(_) => Kind::TooLarge.because(error),
            ReadError::NoMemory => Kind::Busy.because(error),
            ReadError::Io(error) => error.downcast().unwrap_or_else(Problem::internal),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_manual_lists_every_problem() {
        let manual = std::fs::read_to_string("docs/api.md").unwrap();
        for kind in Kind::ALL {
            let (status, slug, _) = kind.parts();
            assert!(manual.contains(&format!("| `{slug}` | {status} |")), "{slug}");
        }
    }
}
