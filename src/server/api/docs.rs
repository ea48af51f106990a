//! The OpenAPI document and its viewer. Their links are relative, so that a proxy may add a prefix.

use axum::{
    Json, Router,
    http::{HeaderMap, HeaderValue, header::LOCATION},
    middleware::map_response,
    response::Response,
    routing::get,
};
use serde_json::{Value, json};
use utoipa_swagger_ui::{Config, SwaggerUi};

use super::{App, DOCUMENT, proxy};

pub(super) fn routes() -> Router<App> {
    let viewer = SwaggerUi::new("/docs").config(Config::from("../openapi.json").validator_url("none"));
    Router::from(viewer).layer(map_response(redirect_relatively)).route("/openapi.json", get(document))
}

/// The viewer's one redirect leads from `/docs` to `/docs/`.
async fn redirect_relatively(mut response: Response) -> Response {
    if let Some(location) = response.headers_mut().get_mut(LOCATION) {
        *location = HeaderValue::from_static("docs/");
    }
    response
}

async fn document(headers: HeaderMap) -> Json<Value> {
    let mut document = DOCUMENT.clone();
    if let Some(prefix) = proxy::prefix(&headers) {
        document["servers"] = json!([{"url": prefix}]);
    }
    Json(document)
}
