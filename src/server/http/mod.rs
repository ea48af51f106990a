//! The HTTP server that the API and the worker share.

pub(crate) mod body;
mod listener;

use axum::{
    Router,
    http::{HeaderMap, HeaderValue, Method, StatusCode, header},
    response::{IntoResponse, Response},
};
use bytes::Bytes;
pub(crate) use listener::{Listener, Peer};

use crate::protocol::problem::{Kind, Problem};

impl IntoResponse for Problem {
    fn into_response(self) -> Response {
        let status = StatusCode::from_u16(self.status).unwrap_or(StatusCode::INTERNAL_SERVER_ERROR);
        let mut response = (status, axum::Json(self)).into_response();
        let mut set = |name, value| response.headers_mut().insert(name, HeaderValue::from_static(value));
        set(header::CONTENT_TYPE, Self::MEDIA_TYPE);
        match status {
            StatusCode::UNAUTHORIZED => set(header::WWW_AUTHENTICATE, "Bearer"),
            StatusCode::TOO_MANY_REQUESTS | StatusCode::SERVICE_UNAVAILABLE => set(header::RETRY_AFTER, "1"),
            _ => None,
        };
        response
    }
}

/// Answers unknown routes and methods with problems too. `hint` says where the routes are listed.
pub(crate) fn with_fallbacks(router: Router, hint: &'static str) -> Router {
    router
        .fallback(async move || Kind::NotFound.because(format!("no such route; {hint}")))
        .method_not_allowed_fallback(async move |method: Method| {
            Kind::MethodNotAllowed.because(format!("this route takes no {method}; {hint}"))
        })
}

pub(crate) fn bearer(headers: &HeaderMap) -> Option<&str> {
    let (scheme, token) = headers.get(header::AUTHORIZATION)?.to_str().ok()?.split_once(' ')?;
    scheme.eq_ignore_ascii_case("bearer").then(|| token.trim())
}

pub(crate) fn content_length(headers: &HeaderMap) -> Option<u64> {
    headers.get(header::CONTENT_LENGTH)?.to_str().ok()?.parse().ok()
}

/// Words as a body, without a copy. `held` is dropped once they have been sent.
pub(crate) fn words_to_bytes(words: Vec<u32>, held: impl Send + 'static) -> Bytes {
    struct Words<T>(Vec<u32>, T);
    impl<T> AsRef<[u8]> for Words<T> {
        fn as_ref(&self) -> &[u8] {
            bytemuck::cast_slice(&self.0)
        }
    }
    Bytes::from_owner(Words(words, held))
}
