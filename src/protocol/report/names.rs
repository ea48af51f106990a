//! Core enums, on the wire by their names.

use serde::{Deserialize, Serialize};
use utoipa::{
    PartialSchema, ToSchema,
    openapi::{ObjectBuilder, RefOr, Schema, Type},
};

use crate::{
    format::Format,
    math::{
        code::Scheme,
        matrix::Dtype,
        number::{Metric, Operand, Precision},
    },
};

/// Puts a core enum on the wire by its names.
macro_rules! named {
    ($wire:ident, $core:ident, $name:literal, $description:literal) => {
        #[derive(Clone, Copy, Debug, PartialEq)]
        pub(crate) struct $wire(pub $core);

        impl Serialize for $wire {
            fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
                serializer.serialize_str(self.0.name())
            }
        }

        impl<'de> Deserialize<'de> for $wire {
            fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
                $core::from_name(&String::deserialize(deserializer)?).map(Self).ok_or_else(|| {
                    let names: Vec<_> = $core::ALL.iter().map(|value| value.name()).collect();
                    serde::de::Error::custom(format!("expected one of {}", names.join(", ")))
                })
            }
        }

        impl PartialSchema for $wire {
            fn schema() -> RefOr<Schema> {
                let names = $core::ALL.iter().map(|value| value.name());
                ObjectBuilder::new()
                    .schema_type(Type::String)
                    .enum_values(Some(names))
                    .description(Some($description))
                    .into()
            }
        }

        impl ToSchema for $wire {
            fn name() -> std::borrow::Cow<'static, str> {
                $name.into()
            }
        }
    };
}

named!(
    SchemeName,
    Scheme,
    "Scheme",
    "A code family. `auto` picks MP or GGASP by the workers each needs; `best` picks among all families."
);
named!(
    MetricName,
    Metric,
    "Metric",
    "What a search ranks by: the largest dot product or cosine, or the smallest squared Euclidean distance."
);
named!(DtypeName, Dtype, "Dtype", "The type of a matrix's entries. `bigint` is wider than 64 bits.");
named!(FormatName, Format, "Format", "A file format.");
named!(
    PrecisionName,
    Precision,
    "Precision",
    "The accuracy of a float product: about that of float16 at one prime, float32 at two, and float64 at four."
);
named!(OperandName, Operand, "Operand", "One side of the product A·B.");
