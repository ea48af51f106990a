//! Holds a request's fields to the bounds that the OpenAPI document gives them, so that a bound is
//! written once. Patterns, and the fields of an inner object, are left to the code that reads them.

use std::collections::HashMap;

use serde::de::IgnoredAny;
use serde_json::{Value, value::RawValue};
use utoipa::ToSchema;

use super::DOCUMENT;
use crate::protocol::problem::{Kind, Problem};

/// Checks a JSON object that has been read as a `T`, and so has only `T`'s fields.
pub(super) fn check<T: ToSchema>(object: &str) -> Result<(), Problem> {
    let properties = &DOCUMENT["components"]["schemas"][&*T::name()]["properties"];
    let fields: HashMap<String, &RawValue> = serde_json::from_str(object).map_err(Problem::internal)?;
    for (name, value) in fields {
        check_field(&properties[&name], value.get())
            .map_err(|why| Kind::InvalidRequest.because(format!("`{name}` {why}")))?;
    }
    Ok(())
}

fn check_field(schema: &Value, json: &str) -> Result<(), String> {
    let within = |size: Option<f64>, [least, most]: [&str; 2], verb: &str, unit: &str| {
        let Some(size) = size else { return Ok(()) };
        match (schema[least].as_f64(), schema[most].as_f64()) {
            (Some(least), _) if size < least => Err(format!("must {verb} at least {least}{unit}")),
            (_, Some(most)) if size > most => Err(format!("may {verb} at most {most}{unit}")),
            _ => Ok(()),
        }
    };
    match schema["type"].as_str() {
        Some("integer" | "number") => within(json.parse().ok(), ["minimum", "maximum"], "be", ""),
        Some("string") => {
            let length = serde_json::from_str::<String>(json).ok().map(|text| text.chars().count() as f64);
            within(length, ["minLength", "maxLength"], "have", " characters")
        }
        // A matrix has no most. Its reader refuses an empty one, and counting would read it again.
        Some("array") if schema.get("maxItems").is_some() => {
            let count = serde_json::from_str::<Vec<IgnoredAny>>(json).ok().map(|items| items.len() as f64);
            within(count, ["minItems", "maxItems"], "have", " items")
        }
        _ => Ok(()),
    }
}
