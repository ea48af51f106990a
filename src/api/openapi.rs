//! The parts of the OpenAPI document that no one route owns.

use utoipa::{
    OpenApi, PartialSchema, ToSchema,
    openapi::{
        self, Content, Header, KnownFormat, ObjectBuilder, Ref, RefOr, Response, Schema, SchemaFormat, Type,
        path::{Operation, ParameterIn},
        security::{Http, HttpAuthScheme, SecurityScheme},
    },
};

use super::jobs::Status;
use crate::{problem::Problem, report::FormatName};

#[derive(OpenApi)]
#[openapi(
    info(
        title = "sdmm",
        description = "Secure distributed matrix multiplication. Submit two matrices with `t` and `s`, wait for the \
            job, and fetch the product. Any `t` trust domains together learn nothing, and any `s` may be slow, dead \
            or lying.",
    ),
    tags(
        (name = "jobs", description = "Multiplications and their products"),
        (name = "matrices", description = "Uploaded files"),
        (name = "plans", description = "Which code would run, and why"),
        (name = "pool", description = "Workers and trust domains"),
        (name = "keys", description = "Client and worker keys"),
        (name = "operations", description = "Probes and metrics"),
    ),
    components(schemas(Problem, FormatName, Status)),
    security(("key" = [])),
)]
struct Base;

/// Stands for a file's bytes.
pub(super) enum Binary {}

impl PartialSchema for Binary {
    fn schema() -> RefOr<Schema> {
        ObjectBuilder::new()
            .schema_type(Type::String)
            .format(Some(SchemaFormat::KnownFormat(KnownFormat::Binary)))
            .into()
    }
}

impl ToSchema for Binary {}

pub(super) fn base() -> openapi::OpenApi {
    let mut base = Base::openapi();
    let bearer = SecurityScheme::Http(Http::new(HttpAuthScheme::Bearer));
    base.components.get_or_insert_default().add_security_scheme("key", bearer);
    base
}

pub(super) fn complete(mut document: openapi::OpenApi) -> openapi::OpenApi {
    for item in document.paths.paths.values_mut() {
        [&mut item.get, &mut item.post, &mut item.delete].into_iter().flatten().for_each(add_problems);
    }
    document
}

/// Adds the refusals that follow from an operation's shape, and gives every refusal its body.
fn add_problems(operation: &mut Operation) {
    let has = |place| {
        operation
            .parameters
            .iter()
            .flatten()
            .any(|parameter| matches!(parameter, RefOr::T(parameter) if parameter.parameter_in == place))
    };
    let (keyed, body) = (operation.security.is_none(), operation.request_body.is_some());
    let implied = [
        ("400", body, "The body does not parse"),
        ("401", keyed, "The key is missing, unknown or revoked"),
        ("403", keyed, "The key has the wrong role"),
        ("404", has(ParameterIn::Path), "There is no such thing for this key"),
        ("408", body, "The body arrived too slowly"),
        ("413", body, "A limit on size is exceeded"),
        ("422", body || has(ParameterIn::Query), "The request is refused; `detail` says what to change"),
        ("500", keyed, "The server failed"),
        ("503", keyed, "The server is busy, or its database or storage is unavailable"),
    ];
    let responses = &mut operation.responses.responses;
    for (status, _, description) in implied.into_iter().filter(|&(_, applies, _)| applies) {
        responses.entry(status.into()).or_insert_with(|| Response::new(description).into());
    }
    for (status, response) in responses.iter_mut().filter(|(status, _)| status.as_str() >= "400") {
        let RefOr::T(response) = response else { continue };
        response
            .content
            .insert(Problem::MEDIA_TYPE.into(), Content::new(Some(Ref::from_schema_name("Problem"))).into());
        if matches!(status.as_str(), "429" | "503") {
            response.headers.insert(
                "Retry-After".into(),
                Header::new(ObjectBuilder::new().schema_type(Type::Integer)).into(),
            );
        }
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn the_committed_document_is_current() {
        let committed = std::fs::read_to_string("openapi/openapi.json").unwrap();
        assert!(committed == crate::api::document(), "run `cargo run -- openapi > openapi/openapi.json`");
    }
}
