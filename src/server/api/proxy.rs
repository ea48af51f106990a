//! What a reverse proxy changes: the paths that clients see, and who seems to call.

use std::net::IpAddr;

use axum::{
    extract::Request,
    http::{HeaderMap, HeaderValue, Version, header::LOCATION},
    middleware::Next,
    response::Response,
};

/// The path under which a proxy serves this API, if it gives a plain one. It has no final slash.
pub(super) fn prefix(headers: &HeaderMap) -> Option<&str> {
    let prefix = headers.get("x-forwarded-prefix")?.to_str().ok()?.trim_end_matches('/');
    let is_plain = |segment: &str| {
        !segment.is_empty()
            && segment.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-._~%".contains(&byte))
    };
    (prefix.len() <= 256 && prefix.strip_prefix('/')?.split('/').all(is_plain)).then_some(prefix)
}

/// Puts the prefix before a `Location` that starts at the root.
pub(super) async fn keep_prefix(request: Request, next: Next) -> Response {
    let prefix = prefix(request.headers()).map(String::from);
    let mut response = next.run(request).await;
    if let Some(prefix) = prefix
        && let Some(location) = response.headers_mut().get_mut(LOCATION)
        && location.as_bytes().starts_with(b"/")
    {
        let whole = [prefix.as_bytes(), location.as_bytes()].concat();
        *location = HeaderValue::from_bytes(&whole).expect("both parts came from headers");
    }
    response
}

/// Whether the caller is on this machine. A proxy on this machine connects from loopback too, and
/// shows by its headers or, as nginx does by default, by speaking HTTP/1.0. One that shows neither
/// takes `--behind-proxy`.
pub(super) fn is_local(peer: IpAddr, version: Version, headers: &HeaderMap) -> bool {
    let is_forwarded = headers
        .keys()
        .map(|name| name.as_str())
        .any(|name| name.starts_with("x-forwarded-") || matches!(name, "forwarded" | "via" | "x-real-ip"));
    peer.to_canonical().is_loopback() && version != Version::HTTP_10 && !is_forwarded
}

/// Whether every proxy on the way was reached over TLS. `None` if none says.
pub(super) fn came_over_tls(headers: &HeaderMap) -> Option<bool> {
    let values = headers.get_all("x-forwarded-proto").iter();
    let schemes = values.flat_map(|value| value.as_bytes().split(|&byte| byte == b','));
    let is_tls = |scheme: &[u8]| matches!(&scheme.trim_ascii().to_ascii_lowercase()[..], b"https" | b"wss");
    schemes.map(is_tls).reduce(|all, next| all && next)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn with(name: &'static str, value: &str) -> HeaderMap {
        HeaderMap::from_iter([(name.parse().unwrap(), value.parse().unwrap())])
    }

    #[test]
    fn a_prefix_cannot_lead_to_another_host() {
        let given = |value| prefix(&with("x-forwarded-prefix", value)).map(String::from);
        assert_eq!(given("/math/sdmm/").as_deref(), Some("/math/sdmm"));
        for value in ["", "/", "sdmm", "//a.example", r"/\a.example", "https://a.example", "/a?b", "/a, /b"] {
            assert_eq!(given(value), None, "{value}");
        }
    }

    #[test]
    fn a_caller_behind_a_proxy_is_not_local() {
        let local =
            |peer: &str, version, header| is_local(peer.parse().unwrap(), version, &with(header, "x"));
        assert!(
            local("127.0.0.1", Version::HTTP_11, "host")
                && local("::ffff:127.0.0.1", Version::HTTP_11, "host")
        );
        assert!(!local("10.1.2.3", Version::HTTP_11, "host") && !local("::1", Version::HTTP_10, "host"));
        for header in ["forwarded", "via", "x-real-ip", "x-forwarded-for", "x-forwarded-prefix"] {
            assert!(!local("::1", Version::HTTP_11, header), "{header}");
        }
    }
}
