//! The parts of the OpenAPI document that no one route owns.

use utoipa::{
    OpenApi, PartialSchema, ToSchema,
    openapi::{
        self, Content, Header, KnownFormat, ObjectBuilder, Ref, RefOr, Response, Schema, SchemaFormat, Type,
        path::{Operation, ParameterIn},
        security::{HttpAuthScheme, HttpBuilder, SecurityScheme},
    },
};

use crate::protocol::{
    api::Status,
    problem::{Kind, Problem},
    report::FormatName,
};

#[derive(OpenApi)]
#[openapi(
    info(
        title = "sdmm",
        description = "Secure distributed matrix multiplication: exact products from workers that learn nothing. \
            Any `t` trust domains together learn nothing, and any `s` may be slow, dead or lying.\n\n\
            1. `upload_matrix` stores a file. Small matrices can go inline instead.\n\
            2. `submit_job` starts the multiplication.\n\
            3. `get_job` with `wait` returns when it ends.\n\
            4. `get_result` gives the product as JSON, and `download_result` as a file.\n\n\
            To multiply one matrix many times, `host_matrix` leaves it with the workers, and `multiply_hosted` \
            sends only the other.\n\n\
            Every error is a `Problem`, whose `type` ends in a stable slug. Unknown fields are refused, \
            and `null` in an optional field counts as absent.",
    ),
    tags(
        (name = "jobs", description = "Multiplications and their products"),
        (name = "hosted", description = "Matrices that the workers keep, and their queries"),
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
            .description(Some("A file's bytes."))
            .into()
    }
}

impl ToSchema for Binary {}

pub(super) fn base() -> openapi::OpenApi {
    let bearer = HttpBuilder::new().scheme(HttpAuthScheme::Bearer).description(Some(
        "The admin key, or one from `create_key`. A client key runs jobs, and sees only its own. \
         A worker key registers and removes workers in its domain.",
    ));
    let mut base = Base::openapi();
    base.components.get_or_insert_default().add_security_scheme("key", SecurityScheme::Http(bearer.build()));
    base
}

pub(super) fn complete(mut document: openapi::OpenApi) -> openapi::OpenApi {
    for item in document.paths.paths.values_mut() {
        for operation in [&mut item.get, &mut item.post, &mut item.delete].into_iter().flatten() {
            describe_id(operation);
            add_problems(operation);
        }
    }
    document
}

fn describe_id(operation: &mut Operation) {
    for parameter in operation.parameters.iter_mut().flatten() {
        if let RefOr::T(parameter) = parameter
            && parameter.name == "id"
        {
            parameter.description = Some("The `id` in the reply that made it.".into());
        }
    }
}

/// The refusals that follow from an operation's shape.
fn implied_problems(operation: &Operation) -> Vec<Problem> {
    let has = |place| {
        let mut parameters = operation.parameters.iter().flatten();
        parameters
            .any(|parameter| matches!(parameter, RefOr::T(parameter) if parameter.parameter_in == place))
    };
    let (keyed, body) = (operation.security.is_none(), operation.request_body.is_some());
    let implied = [
        (body, Kind::Malformed, "the body does not parse"),
        (keyed, Kind::Unauthorized, "the key is missing, unknown or revoked"),
        (keyed, Kind::Forbidden, "the key has the wrong role"),
        (has(ParameterIn::Path), Kind::NotFound, "there is no such thing for this key"),
        (body, Kind::SlowRequest, "the body arrived too slowly"),
        (body, Kind::TooLarge, "a limit on size is exceeded, or else the key's quota (`quota-exceeded`)"),
        (body || has(ParameterIn::Query), Kind::InvalidRequest, "a field is unknown or has a wrong value"),
        (keyed, Kind::RateLimited, "the key sends more requests than the server allows"),
        (keyed, Kind::Internal, "the server failed; its log has the cause"),
        (keyed, Kind::Unavailable, "the database or the store is down, or else the server is `busy`"),
    ];
    implied.into_iter().filter(|&(applies, ..)| applies).map(|(_, kind, why)| kind.because(why)).collect()
}

/// Adds the implied refusals that a route does not describe itself, and gives every refusal its body.
fn add_problems(operation: &mut Operation) {
    for problem in implied_problems(operation) {
        let response = || Response::new(format!("`{}`: {problem}", problem.slug())).into();
        operation.responses.responses.entry(problem.status.to_string()).or_insert_with(response);
    }
    for (status, response) in &mut operation.responses.responses {
        let (RefOr::T(response), true) = (response, status.as_str() >= "400") else { continue };
        let body = Content::new(Some(Ref::from_schema_name("Problem")));
        response.content.insert(Problem::MEDIA_TYPE.into(), body.into());
        let (name, kind, description) = match status.as_str() {
            "401" => ("WWW-Authenticate", Type::String, "Always `Bearer`"),
            "429" | "503" => ("Retry-After", Type::Integer, "Seconds to wait before trying again"),
            _ => continue,
        };
        let mut header = Header::new(ObjectBuilder::new().schema_type(kind));
        header.description = Some(description.into());
        response.headers.insert(name.into(), header.into());
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn the_committed_document_is_current() {
        let committed = std::fs::read_to_string("openapi/openapi.json").unwrap();
        assert!(
            committed == crate::server::api::document(),
            "run `cargo run -- openapi > openapi/openapi.json`"
        );
    }
}
