//! The body of `POST /v1/jobs`.

use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;
use utoipa::{
    PartialSchema, ToSchema,
    openapi::{ObjectBuilder, OneOfBuilder, RefOr, Schema, Type},
};

use super::extract::is_id;
use crate::{
    format::{self, Limits, ReadError},
    math::code::Scheme,
    protocol::{
        problem::{Kind, Problem},
        report::{Grid, SchemeName},
    },
    server::coordinator::{Settings, Source},
};

const DEFAULT_TIMEOUT: u64 = 3600;
const LONGEST_TIMEOUT: u64 = 30 * 24 * 3600;

/// Two matrices, each inline or uploaded, and how to multiply them.
#[derive(Default, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[schema(example = json!({"a": [[1, 2], [3, 4]], "b": [[5, 6], [7, 8]], "t": 1, "s": 0}))]
pub(crate) struct JobRequest {
    /// A's rows, in which `true` and `false` count as 1 and 0. Give this or `a_id`.
    #[schema(value_type = Option<Vec<Vec<Entry>>>, nullable = false, min_items = 1)]
    pub a: Option<Box<RawValue>>,
    /// The `id` of an uploaded matrix.
    #[schema(nullable = false, pattern = "^[A-Za-z0-9_-]{1,64}$")]
    pub a_id: Option<String>,
    /// B's rows, as for `a`. Give this or `b_id`.
    #[schema(value_type = Option<Vec<Vec<Entry>>>, nullable = false, min_items = 1)]
    pub b: Option<Box<RawValue>>,
    /// The `id` of an uploaded matrix. It may be the same as `a_id`.
    #[schema(nullable = false, pattern = "^[A-Za-z0-9_-]{1,64}$")]
    pub b_id: Option<String>,
    /// Colluding domains that learn nothing. 0 means no privacy.
    #[schema(nullable = false, default = 1, maximum = 256)]
    pub t: Option<usize>,
    /// Domains that may be slow, dead or lying.
    #[schema(nullable = false, default = 0, maximum = 256)]
    pub s: Option<usize>,
    /// The code family. Absent: `auto`.
    #[schema(nullable = false)]
    pub scheme: Option<SchemeName>,
    /// How to cut the matrices. Absent: the fastest cut that the pool can serve.
    #[schema(nullable = false)]
    pub partition: Option<Grid>,
    /// For integers, a promise that every |x| < 2^bits. For floats, the precision kept. Fewer bits
    /// need fewer primes, and workers can tell the number.
    #[schema(nullable = false, minimum = 1, maximum = 100)]
    pub bits: Option<u32>,
    /// Multiply modulo this, from 2 to 2^64. Past 2^53, a decimal string is safest.
    #[schema(value_type = Option<Entry>, nullable = false)]
    pub modulus: Option<Box<RawValue>>,
    /// With a prime `modulus` p, multiply in GF(p^r): the coefficients of an irreducible polynomial,
    /// constant first.
    #[schema(nullable = false, min_items = 2, max_items = 65)]
    pub field_polynomial: Option<Vec<u64>>,
    /// Use Aᵀ.
    #[schema(nullable = false, default = false)]
    pub transpose_a: Option<bool>,
    /// Use Bᵀ.
    #[schema(nullable = false, default = false)]
    pub transpose_b: Option<bool>,
    /// The job fails when it has run this long.
    #[schema(nullable = false, default = 3600, minimum = 1, maximum = 2592000)]
    pub timeout_seconds: Option<u64>,
}

/// Stands for an entry in the OpenAPI document. Entries are read by `format`, never through a float.
pub(super) enum Entry {}

impl PartialSchema for Entry {
    fn schema() -> RefOr<Schema> {
        OneOfBuilder::new()
            .item(ObjectBuilder::new().schema_type(Type::Number))
            .item(ObjectBuilder::new().schema_type(Type::String))
            .description(Some("A number, or a decimal string, which suits integers past 2^53."))
            .into()
    }
}

impl ToSchema for Entry {}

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

impl JobRequest {
    pub(super) fn read(self, limits: Limits) -> Result<([Source; 2], Settings), Problem> {
        let settings = Settings {
            t: self.t.unwrap_or(1),
            s: self.s.unwrap_or(0),
            scheme: self.scheme.unwrap_or(SchemeName(Scheme::Auto)),
            partition: self.partition,
            bits: self.bits,
            modulus: self.modulus.as_deref().map(modulus).transpose()?,
            field_polynomial: self.field_polynomial,
            transpose_a: self.transpose_a.unwrap_or(false),
            transpose_b: self.transpose_b.unwrap_or(false),
            timeout_seconds: self.timeout_seconds.unwrap_or(DEFAULT_TIMEOUT),
        };
        if !(1..=LONGEST_TIMEOUT).contains(&settings.timeout_seconds) {
            return Err(Kind::InvalidRequest
                .because(format!("`timeout_seconds` must be from 1 to {LONGEST_TIMEOUT}")));
        }
        Ok(([source('a', self.a, self.a_id, limits)?, source('b', self.b, self.b_id, limits)?], settings))
    }
}

fn modulus(raw: &RawValue) -> Result<u128, Problem> {
    raw.get().trim_matches('"').parse().map_err(|_| {
        Kind::InvalidRequest
            .because("`modulus` must be a whole number from 2 to 2^64, in digits, quoted or not")
    })
}

fn source(
    side: char,
    rows: Option<Box<RawValue>>,
    id: Option<String>,
    limits: Limits,
) -> Result<Source, Problem> {
    match (rows, id) {
        (Some(rows), None) => format::read_json(rows.get(), limits).map(Source::Inline).map_err(|error| {
            let problem = Problem::from(error);
            Problem { detail: format!("`{side}`: {}", problem.detail), ..problem }
        }),
        (None, Some(id)) if is_id(&id) => Ok(Source::Upload(id)),
        (None, Some(_)) => {
            Err(Kind::InvalidRequest.because(format!("`{side}_id` must be the `id` of an upload")))
        }
        _ => Err(Kind::InvalidRequest.because(format!("give exactly one of `{side}` and `{side}_id`"))),
    }
}
