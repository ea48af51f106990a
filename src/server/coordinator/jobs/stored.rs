//! What a job is to do, as the database keeps it. A field may be added, with a default, but never changed.

use serde::{Deserialize, Serialize};

use crate::{
    math::{
        matrix::Dtype,
        number::{Arithmetic, NumberError, Spec},
    },
    protocol::{
        problem::Problem,
        report::{Grid, from_json},
    },
    server::coordinator::{accounts::Input, hosting::is_hosted_id, products::Settings},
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

impl StoredJob {
    pub(super) fn arithmetic(&self) -> Result<Arithmetic, NumberError> {
        let spec = Spec { b_is_vector: self.b.facts.vector, ..self.settings.spec() };
        Arithmetic::new(&spec, &self.a.facts.summary(), &self.b.facts.summary())
    }

    /// A 1-D array is stored as a row, and is a column as B.
    pub(super) fn reads_b_transposed(&self) -> bool {
        self.settings.transpose_b != self.b.facts.vector
    }

    /// The columns of B, as it is multiplied.
    pub(super) fn b_cols(&self) -> usize {
        if self.reads_b_transposed() { self.b.facts.size.rows } else { self.b.facts.size.cols }
    }

    pub(super) fn is_on_hosted(&self) -> bool {
        is_hosted_id(&self.a.object)
    }

    /// `bits`, where it is a promise about integers and not a precision.
    pub(super) fn integer_bits(&self) -> Option<u32> {
        let has_floats = [&self.a, &self.b].iter().any(|input| input.facts.size.dtype.0.is_float());
        self.settings.bits.filter(|&bits| bits > 0 && !has_floats)
    }

    pub(super) fn inline_objects(&self) -> impl Iterator<Item = &str> {
        [&self.a, &self.b].into_iter().filter(|input| input.inline).map(|input| &*input.object)
    }

    /// Its inline inputs, and room for its product, whose type is not known until it is there.
    pub(super) fn bytes_to_store(&self) -> u64 {
        let (a, b) = (&self.a.facts, &self.b.facts);
        let (rows, inner) =
            if self.settings.transpose_a { (a.size.cols, a.size.rows) } else { (a.size.rows, a.size.cols) };
        let cols = self.b_cols();
        let is_exact =
            self.settings.modulus.is_none() && !a.size.dtype.0.is_float() && !b.size.dtype.0.is_float();
        let may_widen = is_exact && a.bits + b.bits + inner.next_power_of_two().ilog2() > 63;
        let entry = if may_widen { Dtype::Wide } else { Dtype::I64 };
        let inline =
            |input: &Input| if input.inline { input.facts.size.matrix_size().bytes() as u64 } else { 0 };
        (rows as u64 * cols as u64).saturating_mul(entry.size() as u64) + inline(&self.a) + inline(&self.b)
    }
}

/// What a live job counts against its owner's quota, from its stored task.
pub(crate) fn bytes_to_store(task: &str) -> Result<u64, Problem> {
    Ok(from_json::<StoredJob>(task)?.bytes_to_store())
}
