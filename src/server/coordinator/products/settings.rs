//! What a job or a hosted matrix asks of its code and its numbers. The database keeps it as JSON, so a field may
//! be added, with a default, but never changed.

use serde::{Deserialize, Serialize};

use crate::{
    math::{code, number::Spec},
    protocol::report::{self, Grid, OperandName, PrecisionName, SchemeName},
};

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Settings {
    pub t: usize,
    pub s: usize,
    pub scheme: SchemeName,
    pub partition: Option<Grid>,
    pub bits: Option<u32>,
    pub precision: Option<PrecisionName>,
    pub public: Option<OperandName>,
    pub modulus: Option<u128>,
    pub field_polynomial: Option<Vec<u64>>,
    pub transpose_a: bool,
    pub transpose_b: bool,
    pub timeout_seconds: u64,
    #[serde(skip)]
    pub stated: Stated,
}

/// Which of the settings that have a default the request gave itself.
#[derive(Clone, Default)]
pub(crate) struct Stated {
    pub t: bool,
    pub s: bool,
    pub scheme: bool,
    pub transpose_a: bool,
}

impl Settings {
    pub(crate) fn spec(&self) -> Spec {
        let Self { bits, modulus, field_polynomial, transpose_a, transpose_b, .. } = self.clone();
        Spec {
            bits,
            modulus,
            field_polynomial,
            transpose_a,
            transpose_b,
            precision: self.precision.map(|name| name.0),
            public: self.public.map(|name| name.0),
            b_is_vector: false,
        }
    }

    pub(crate) fn request(&self, max_workers: usize) -> code::Request {
        code::Request {
            t: self.t,
            s: self.s,
            scheme: self.scheme.0,
            partition: self.partition.map(Into::into),
            public: self.public.map(|name| name.0.into()),
            max_workers,
            ..code::Request::default()
        }
    }
}

/// Says what the workers can read, if anything.
pub(crate) fn exposure_warnings(plan: &report::Plan) -> Option<String> {
    match plan.public {
        _ if plan.t == 0 => Some("t is 0, so nothing is masked: the workers can read the inputs".into()),
        public => public
            .map(|operand| format!("{} is public, so it is not masked: the workers can read it", operand.0)),
    }
}
