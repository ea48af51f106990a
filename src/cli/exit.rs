//! Errors as the terminal shows them, and exit codes.

use std::{io, process::ExitCode};

use super::output::{note, printable};
use crate::protocol::{
    client::ClientError,
    problem::{Kind, Problem},
    tunnel::DialError,
};

pub(super) const HELP: &str = "Exit codes: 0 done, 1 other error, 2 wrong usage, 3 input or request refused, \
    4 key refused, 5 server unreachable or busy, 6 job failed or cancelled, 130 interrupted.";

#[derive(Debug, thiserror::Error)]
pub(super) enum Stop {
    #[error("{0}")]
    Usage(String),
    #[error("{0}")]
    BadInput(String),
    #[error("{0}")]
    JobFailed(String),
    #[error("interrupted")]
    Interrupted,
}

pub(super) fn usage(message: impl Into<String>) -> anyhow::Error {
    Stop::Usage(message.into()).into()
}

/// A reader such as `head` has seen enough.
pub(super) fn is_closed_pipe(error: &anyhow::Error) -> bool {
    error.downcast_ref::<io::Error>().is_some_and(|error| error.kind() == io::ErrorKind::BrokenPipe)
}

pub(super) fn is_refused_as(error: &anyhow::Error, kind: Kind) -> bool {
    matches!(error.downcast_ref(), Some(ClientError::Refused(problem)) if problem.is(kind))
}

pub(super) fn report(error: &anyhow::Error) -> ExitCode {
    if is_closed_pipe(error) {
        return ExitCode::SUCCESS;
    }
    let (code, advice) = classify(error);
    let mut message = String::new();
    // Some errors repeat their cause in their own text.
    for cause in error.chain().map(ToString::to_string) {
        if !message.ends_with(&cause) {
            message = if message.is_empty() { cause } else { format!("{message}: {cause}") };
        }
    }
    note(format!("error: {}{advice}", printable(&message)));
    ExitCode::from(code)
}

fn classify(error: &anyhow::Error) -> (u8, &'static str) {
    let refused = |problem: &Problem| match problem.status {
        401 => (
            4,
            "\nSet SDMM_API_KEY. The admin key is SDMM_ADMIN_KEY, or `admin.key` in the server's data directory.",
        ),
        403 => (4, ""),
        404 if problem.detail.starts_with("no such route") => {
            (3, "\nGive the server's base URL, without /v1.")
        }
        429 | 503 => (5, ""),
        ..500 => (3, ""),
        _ => (1, ""),
    };
    match error.downcast_ref() {
        Some(DialError::Refused { problem }) => return (refused(problem).0, ""),
        Some(_) => return (5, ""),
        None => {}
    }
    match (error.downcast_ref::<Stop>(), error.downcast_ref::<ClientError>(), error.downcast_ref::<Problem>())
    {
        (Some(Stop::Usage(_)), ..) => (2, ""),
        (Some(Stop::BadInput(_)), ..) => (3, ""),
        (Some(Stop::JobFailed(_)), ..) => (6, ""),
        (Some(Stop::Interrupted), ..) => (130, ""),
        (_, Some(ClientError::Refused(problem)), _) | (.., Some(problem)) => refused(problem),
        (_, Some(ClientError::Barred(_)), _) => (4, ""),
        (_, Some(ClientError::Unreachable { cause, .. }), _) if cause.contains("certificate") => (
            5,
            "\nGive the server's own certificate with --ca-cert, or its authority's and a host name that it lists.",
        ),
        (_, Some(ClientError::Unreachable { cause, .. }), _) if cause.contains("corrupt message") => {
            (5, "\nThat port seems to speak plain HTTP; try http://.")
        }
        (_, Some(_), _) => (5, "\nIs `sdmm serve` running there? --server or SDMM_SERVER gives another URL."),
        _ => (1, ""),
    }
}
