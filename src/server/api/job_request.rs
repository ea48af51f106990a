//! Reading the body of `POST /v1/jobs`.

use serde_json::value::RawValue;

use super::extract::is_id;
use crate::{
    format::{self, Limits},
    math::code::Scheme,
    protocol::{
        api::JobRequest,
        problem::{Kind, Problem},
        report::SchemeName,
    },
    server::coordinator::{GivenMatrix, Settings, Stated},
};

const DEFAULT_TIMEOUT: u64 = 3600;

pub(super) fn read(request: JobRequest, limits: Limits) -> Result<([GivenMatrix; 2], Settings), Problem> {
    let settings = settings(&request)?;
    let integers = settings.modulus.is_some();
    let a = operand('a', request.a, request.a_id, integers, limits)?;
    let b = operand('b', request.b, request.b_id, integers, limits)?;
    Ok(([a, b], settings))
}

pub(super) fn settings(request: &JobRequest) -> Result<Settings, Problem> {
    Ok(Settings {
        t: request.t.unwrap_or(1),
        s: request.s.unwrap_or(0),
        scheme: request.scheme.unwrap_or(SchemeName(Scheme::Auto)),
        partition: request.partition,
        bits: request.bits,
        precision: request.precision,
        public: request.public,
        modulus: request.modulus.as_deref().map(modulus).transpose()?,
        field_polynomial: request.field_polynomial.clone(),
        transpose_a: request.transpose_a.unwrap_or(false),
        transpose_b: request.transpose_b.unwrap_or(false),
        timeout_seconds: request.timeout_seconds.unwrap_or(DEFAULT_TIMEOUT),
        stated: Stated {
            t: request.t.is_some(),
            s: request.s.is_some(),
            scheme: request.scheme.is_some(),
            transpose_a: request.transpose_a.is_some(),
        },
    })
}

fn modulus(raw: &RawValue) -> Result<u128, Problem> {
    raw.get().trim_matches('"').parse().map_err(|_| {
        Kind::InvalidRequest
            .because("`modulus` must be a whole number from 2 to 2^64, in digits, quoted or not")
    })
}

/// One operand of a request, inline or by its id.
pub(super) fn operand(
    side: char,
    rows: Option<Box<RawValue>>,
    id: Option<String>,
    integers: bool,
    limits: Limits,
) -> Result<GivenMatrix, Problem> {
    match (rows, id) {
        (Some(rows), None) => {
            format::read_json(rows.get(), integers, limits).map(GivenMatrix::Inline).map_err(|error| {
                let problem = Problem::from(error);
                Problem { detail: format!("`{side}`: {}", problem.detail), ..problem }
            })
        }
        (None, Some(id)) if is_id(&id) => Ok(GivenMatrix::Upload(id)),
        (None, Some(_)) => {
            Err(Kind::InvalidRequest.because(format!("`{side}_id` must be the `id` of an upload")))
        }
        _ => Err(Kind::InvalidRequest.because(format!("give exactly one of `{side}` and `{side}_id`"))),
    }
}
