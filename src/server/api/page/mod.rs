//! The status page: static files that hold no data. The browser fetches all that it shows from the
//! API, with a key that the user enters.

use axum::{Router, http::header, routing::get};

/// Only these files run, they talk only to this server, and no string can become markup. Plots
/// arrive as `data:` images, in which nothing runs.
const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; \
    img-src 'self' data:; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; \
    require-trusted-types-for 'script'; trusted-types 'none'";

const HTML: &str = "text/html; charset=utf-8";
const CSS: &str = "text/css; charset=utf-8";
const SCRIPT: &str = "text/javascript; charset=utf-8";
const SVG: &str = "image/svg+xml";

macro_rules! asset {
    ($name:literal, $media_type:ident) => {
        (concat!("/assets/", $name), $media_type, include_str!(concat!("assets/", $name)))
    };
}

/// Each file's path, media type and text.
const FILES: &[(&str, &str, &str)] = &[
    ("/", HTML, include_str!("index.html")),
    asset!("icon.svg", SVG),
    asset!("page.css", CSS),
    asset!("timeline.css", CSS),
    asset!("api.js", SCRIPT),
    asset!("dom.js", SCRIPT),
    asset!("format.js", SCRIPT),
    asset!("hosted.js", SCRIPT),
    asset!("job.js", SCRIPT),
    asset!("jobs.js", SCRIPT),
    asset!("live.js", SCRIPT),
    asset!("main.js", SCRIPT),
    asset!("plan.js", SCRIPT),
    asset!("planner.js", SCRIPT),
    asset!("pool.js", SCRIPT),
    asset!("timeline.js", SCRIPT),
];

pub(super) fn routes() -> Router<super::App> {
    FILES.iter().fold(Router::new(), |router, &(path, media_type, text)| {
        let headers = [
            (header::CONTENT_TYPE, media_type),
            (header::CONTENT_SECURITY_POLICY, POLICY),
            (header::REFERRER_POLICY, "no-referrer"),
        ];
        router.route(path, get((headers, text)))
    })
}
