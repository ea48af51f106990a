//! What a job is to do, as the database keeps it. A field may be added, with a default, but never changed.

use serde::{Deserialize, Serialize};

use crate::{
    math::{
        code,
        number::{Arithmetic, NumberError, Spec},
    },
    protocol::report::{Facts, Grid, SchemeName},
};

#[derive(Serialize, Deserialize)]
pub(super) struct StoredJob {
    pub a: Input,
    pub b: Input,
    pub settings: Settings,
    /// The workers in the plan that it was accepted with. Format version 1 lacks it.
    pub accepted_workers: Option<usize>,
}

#[derive(Serialize, Deserialize)]
pub(super) struct Input {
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
    pub modulus: Option<u128>,
    pub field_polynomial: Option<Vec<u64>>,
    pub transpose_a: bool,
    pub transpose_b: bool,
    pub timeout_seconds: u64,
}

impl Settings {
    pub(super) fn spec(&self) -> Spec {
        let Self { bits, modulus, field_polynomial, transpose_a, transpose_b, .. } = self.clone();
        Spec { bits, modulus, field_polynomial, transpose_a, transpose_b, ..Spec::default() }
    }

    pub(super) fn request(&self, max_workers: usize) -> code::Request {
        code::Request {
            t: self.t,
            s: self.s,
            scheme: self.scheme.0,
            partition: self.partition.map(Into::into),
            max_workers,
            ..code::Request::default()
        }
    }
}

impl StoredJob {
    pub(super) fn arithmetic(&self) -> Result<Arithmetic, NumberError> {
        // A 1-D array is stored as a row, and is a column as B.
        let spec = Spec { b_is_vector: self.b.facts.vector, ..self.settings.spec() };
        Arithmetic::new(&spec, &self.a.facts.summary(), &self.b.facts.summary())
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
