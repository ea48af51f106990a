//! The body of `POST /v1/jobs`.

use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;
use utoipa::{
    PartialSchema, ToSchema,
    openapi::{ObjectBuilder, OneOfBuilder, RefOr, Schema, Type},
};

use crate::protocol::report::{Grid, OperandName, PrecisionName, SchemeName};

// A coordinator of the first release refuses fields that came later, even as `null`.
/// Two matrices, each inline or uploaded, and how to multiply them.
#[derive(Default, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[schema(example = json!({"a": [[1, 2], [3, 4]], "b": [[5, 6], [7, 8]], "t": 1, "s": 0}))]
pub(crate) struct JobRequest {
    /// A's rows, in which `true` and `false` count as 1 and 0. Give this or `a_id`.
    #[schema(value_type = Option<Vec<Vec<Entry>>>, nullable = false, min_items = 1)]
    pub a: Option<Box<RawValue>>,
    /// The `id` of an uploaded matrix, or of a hosted one, whose plan the job then runs on.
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
    /// For floats, in place of `bits`: an accuracy that takes a fixed number of primes.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    pub precision: Option<PrecisionName>,
    /// The operand that workers may see. It gets no masks, so `t` + `s` + 1 domains suffice.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    pub public: Option<OperandName>,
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
pub(crate) enum Entry {}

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
