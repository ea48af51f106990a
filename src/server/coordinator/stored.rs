//! What a job is to do, as the database keeps it. A field may be added, with a default, but never changed.

use serde::{Deserialize, Serialize};

use crate::{
    math::{
        code,
        number::{Arithmetic, NumberError, Spec},
    },
    protocol::report::{Facts, Grid, OperandName, PrecisionName, SchemeName},
};

#[derive(Serialize, Deserialize)]
pub(super) struct StoredJob {
    pub a: Input,
    pub b: Input,
    pub settings: Settings,
    /// Of the plan that it was accepted with. Format version 1 lacks both.
    pub accepted_workers: Option<usize>,
    pub accepted_partition: Option<Grid>,
}

#[derive(Serialize, Deserialize)]
pub(super) struct Input {
    /// Its name in the store, which for an upload is its id. Or the id of a hosted matrix.
    pub object: String,
    /// It came in the request, and is deleted when the job ends.
    pub inline: bool,
    pub facts: Facts,
}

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
    pub(super) fn spec(&self) -> Spec {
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

    pub(super) fn request(&self, max_workers: usize) -> code::Request {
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

impl StoredJob {
    pub(super) fn arithmetic(&self) -> Result<Arithmetic, NumberError> {
        let spec = Spec { b_is_vector: self.b.facts.vector, ..self.settings.spec() };
        Arithmetic::new(&spec, &self.a.facts.summary(), &self.b.facts.summary())
    }

    /// A 1-D array is stored as a row, and is a column as B.
    pub(super) fn reads_b_transposed(&self) -> bool {
        self.settings.transpose_b != self.b.facts.vector
    }

    pub(super) fn is_on_hosted(&self) -> bool {
        super::hosted::is_hosted_id(&self.a.object)
    }

    /// `bits`, where it is a promise about integers and not a precision.
    pub(super) fn integer_bits(&self) -> Option<u32> {
        let has_floats = [&self.a, &self.b].iter().any(|input| input.facts.size.dtype.0.is_float());
        self.settings.bits.filter(|&bits| bits > 0 && !has_floats)
    }

    pub(super) fn inline_objects(&self) -> impl Iterator<Item = &str> {
        [&self.a, &self.b].into_iter().filter(|input| input.inline).map(|input| &*input.object)
    }
}
