//! Uploads.

use std::{fmt::Display, str::FromStr};

use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use crate::{
    format::{Limits, ReadOptions},
    math::number::Summary,
    protocol::{
        problem::{Kind, Problem},
        report::DtypeName,
    },
};

/// An uploaded matrix, without its entries.
#[derive(Clone, Serialize, Deserialize, ToSchema)]
#[schema(as = Matrix)]
pub(crate) struct Upload {
    /// For a job's `a_id` or `b_id`.
    #[schema(example = "mat_65e44b1bf07c4a81d20c6e9573fb1")]
    pub id: String,
    /// The number of rows.
    #[schema(minimum = 1)]
    pub rows: usize,
    /// The number of columns.
    #[schema(minimum = 1)]
    pub cols: usize,
    pub dtype: DtypeName,
    /// The least `bits` that fits every entry; for floats, the mantissa's.
    pub bits: u32,
    /// What was skipped or assumed in reading the file.
    pub warnings: Vec<String>,
    /// When it was uploaded.
    #[schema(format = DateTime)]
    pub created_at: String,
    /// When it will be removed.
    #[schema(format = DateTime)]
    pub expires_at: String,
}

impl Upload {
    pub(crate) fn summary(&self) -> Summary {
        Summary { rows: self.rows, cols: self.cols, dtype: self.dtype.0, bits: self.bits }
    }
}

/// How to read an uploaded file.
#[derive(Clone, PartialEq, Serialize, Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub(crate) struct TableOptions {
    /// Whether a table's first row names its columns. It is detected unless given.
    #[param(nullable = false)]
    pub header: Option<bool>,
    /// The columns to read: numbers from 1, ranges such as `2-5` or `3-`, or names, between commas.
    /// In JSON Lines, the names of fields.
    #[param(nullable = false)]
    pub columns: Option<String>,
    /// The decimal mark, `point` or `comma`, where a table leaves it in doubt.
    #[param(nullable = false, pattern = r"^(point|comma|\.|,)$")]
    pub decimal: Option<String>,
    /// The name of the array to read, in a safetensors, `.npz` or Octave file that has several.
    #[param(nullable = false)]
    pub tensor: Option<String>,
    /// Whether to read whole numbers such as `1e+05` and `3.0` as integers, and refuse any other.
    #[param(nullable = false)]
    pub integers: Option<bool>,
}

impl TableOptions {
    pub(crate) fn for_reader(self, limits: Limits) -> Result<ReadOptions, Problem> {
        let Self { header, columns, decimal, tensor, integers } = self;
        Ok(ReadOptions {
            header,
            columns: parse(columns)?,
            decimal: parse(decimal)?,
            tensor,
            integers,
            limits,
        })
    }
}

fn parse<T: FromStr<Err: Display>>(text: Option<String>) -> Result<Option<T>, Problem> {
    text.map(|text| text.parse().map_err(|error| Kind::InvalidRequest.because(error))).transpose()
}
