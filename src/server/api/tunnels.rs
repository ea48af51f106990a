//! Where an outbound worker opens its tunnels. OpenAPI cannot describe a WebSocket, so the manual does.

use axum::{
    Extension, Router,
    extract::{Request, State},
    http::{HeaderMap, StatusCode, Version},
    response::{IntoResponse, Response},
    routing::get,
};
use hyper_util::rt::TokioIo;

use super::{App, auth::Registrar, proxy};
use crate::{
    protocol::{
        problem::{Kind, Problem},
        tunnel::{self, Hello},
    },
    server::{coordinator::Caller, http::Peer},
};

pub(super) fn routes() -> Router<App> {
    Router::new().route(tunnel::PATH, get(open_tunnel))
}

async fn open_tunnel(
    State(app): State<App>,
    registrar: Registrar,
    Extension(peer): Extension<Peer>,
    mut request: Request,
) -> Result<Response, Problem> {
    let Registrar { key_id: Some(key_id), domain: Some(domain) } = registrar else {
        return Err(Kind::Forbidden
            .because("an outbound worker needs a worker key; `sdmm keys create NAME --domain D` makes one"));
    };
    let upgrade = hyper::upgrade::on(&mut request);
    let (hello, handshake_key) = Hello::parse(request.headers())?;
    let is_protected = is_protected(peer, request.version(), request.headers(), app.config.behind_proxy);
    if !is_protected && !app.coordinator.pool.plain_http.allowed {
        return Err(Kind::Forbidden.because(
            "shares leave only over TLS; connect with https://, and if a proxy ends the TLS, have it send \
             `X-Forwarded-Proto: https` to a coordinator that has --behind-proxy",
        ));
    }
    let Some(admitted) = app.coordinator.pool.admit(Caller { hello, key_id, domain }).await? else {
        return Ok(StatusCode::NO_CONTENT.into_response());
    };
    let headers = admitted.welcome.headers(handshake_key);
    tokio::spawn(async move {
        if let Ok(upgraded) = upgrade.await {
            admitted.hold(TokioIo::new(upgraded)).await;
        }
    });
    Ok((StatusCode::SWITCHING_PROTOCOLS, headers).into_response())
}

/// Whether nobody on the way to the caller can read its shares. A proxy that says that the caller came
/// in plain is always believed. One that says otherwise is believed only with `--behind-proxy`.
fn is_protected(peer: Peer, version: Version, headers: &HeaderMap, behind_proxy: bool) -> bool {
    match proxy::came_over_tls(headers) {
        Some(came_over_tls) => came_over_tls && (behind_proxy || peer.has_tls),
        None => peer.has_tls || (!behind_proxy && proxy::is_local(peer.address, version, headers)),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_tunnel_needs_tls_a_local_caller_or_a_trusted_proxys_word() {
        let (near, far) = ("127.0.0.1", "10.1.2.3");
        for (address, has_tls, said, behind_proxy, expected) in [
            (far, true, &[][..], false, true),
            (far, true, &[], true, true),
            (near, false, &[], false, true),
            (near, false, &["https"], true, true),
            (far, false, &["WSS, https"], true, true),
            (far, false, &[], false, false),
            (near, false, &[], true, false),
            (near, false, &["https"], false, false),
            (near, false, &["https, http"], true, false),
            (near, false, &["https", "http"], true, false),
            (near, true, &["http"], false, false),
        ] {
            let header = |value: &&str| ("x-forwarded-proto".parse().unwrap(), value.parse().unwrap());
            let (peer, headers) =
                (Peer { address: address.parse().unwrap(), has_tls }, said.iter().map(header));
            let found = is_protected(peer, Version::HTTP_11, &headers.collect(), behind_proxy);
            assert_eq!(found, expected, "{address} {has_tls} {said:?} {behind_proxy}");
        }
    }
}
