//! The tunnels through which coordinators reach an outbound worker.
//!
//! A tunnel is a WebSocket that the worker opens. Its binary messages carry HTTP/2 with the roles
//! reversed: the coordinator is the client, and the requests are those of [`super::wire`]. Its text
//! messages are notes, which each end repeats to show that it is alive.
//!
//! This file has the opening request and its reply. `dial` reaches a coordinator, and `socket` makes a
//! stream of bytes of the WebSocket.

mod dial;
mod socket;

use std::{fmt, ops::RangeInclusive, str::FromStr, time::Duration};

use aws_lc_rs::digest::{SHA1_FOR_LEGACY_USE_ONLY, digest};
use base64::{Engine, prelude::BASE64_STANDARD};
use hyper::{
    HeaderMap,
    header::{self, HeaderName, HeaderValue},
};
use secrecy::{ExposeSecret, SecretString};

pub(crate) use self::{
    dial::{DialError, Dialer, Opened, Proxy},
    socket::{End, SILENCE, Socket},
};
use super::problem::{Kind, Problem};

pub(crate) const PATH: &str = "/v1/tunnels";

/// The WebSocket subprotocol, which a later version can offer beside its own.
const SUBPROTOCOL: &str = "sdmm.1";

/// The worker's note once it wants no new requests. Until then its note is empty. A coordinator's note is
/// the ids of all the coordinators that are running, between spaces.
pub(crate) const STOPPING: &str = "stopping";

/// What one request or reply may have on its way. It fills 1 Gbit/s at round trips of up to 90 ms, since
/// the receiver tops the window up when a third of it is spent.
pub(crate) const STREAM_WINDOW: u32 = 16 << 20;
pub(crate) const MAX_FRAME_BYTES: u32 = 256 << 10;

/// For how long a worker may ask to stay registered while it has no tunnel.
const LEASE_SECONDS: RangeInclusive<u64> = 60..=86_400;

const IDENTITY: &str = "sdmm-identity";
const PROCESS: &str = "sdmm-process";
const UPTIME: &str = "sdmm-uptime-ms";
const LEASE: &str = "sdmm-lease-seconds";
const HELD: &str = "sdmm-held";
const TUNNEL: &str = "sdmm-tunnel";
const WORKER: &str = "sdmm-worker";

/// A worker keeps a tunnel of each lane to each coordinator, so that a query never waits behind a share.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Lane {
    Quick,
    Bulk,
}

impl Lane {
    pub(crate) const ALL: [Self; 2] = [Self::Quick, Self::Bulk];

    fn name(self) -> &'static str {
        match self {
            Self::Quick => "quick",
            Self::Bulk => "bulk",
        }
    }
}

/// Which of a worker's tunnels one is. It is written `COORDINATOR/LANE`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct TunnelName {
    pub coordinator: String,
    pub lane: Lane,
}

impl fmt::Display for TunnelName {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{}/{}", self.coordinator, self.lane.name())
    }
}

impl FromStr for TunnelName {
    type Err = ();

    fn from_str(text: &str) -> Result<Self, ()> {
        let (coordinator, lane) = text.split_once('/').ok_or(())?;
        let lane = Lane::ALL.into_iter().find(|known| known.name() == lane).ok_or(())?;
        Ok(Self { coordinator: coordinator.into(), lane })
    }
}

/// What a worker says of itself when it asks for a tunnel.
pub(crate) struct Hello {
    /// The same after a restart, if the worker has a directory.
    pub identity: SecretString,
    /// Random, and new at each start.
    pub process: String,
    /// Tells which of two processes with one identity is the newer, whatever their clocks say.
    pub uptime: Duration,
    /// How long it stays registered without a tunnel.
    pub lease: Duration,
    /// The tunnels that it has, since a balancer may lead it to the same coordinator again.
    pub held: Vec<TunnelName>,
}

impl Hello {
    /// `key` is the WebSocket handshake's.
    fn headers(&self, key: &str) -> HeaderMap {
        let held: Vec<_> = self.held.iter().map(ToString::to_string).collect();
        let mut headers = upgrade_headers([
            (header::SEC_WEBSOCKET_VERSION.as_str(), "13"),
            (header::SEC_WEBSOCKET_KEY.as_str(), key),
            (IDENTITY, self.identity.expose_secret()),
            (PROCESS, &self.process),
            (UPTIME, &self.uptime.as_millis().to_string()),
            (LEASE, &self.lease.as_secs().to_string()),
            (HELD, &held.join(" ")),
        ]);
        headers.get_mut(IDENTITY).expect("it was just set").set_sensitive(true);
        headers
    }

    /// Gives the WebSocket handshake's key too.
    pub(crate) fn parse(headers: &HeaderMap) -> Result<(Self, &str), Problem> {
        let is_upgrade = lists(headers, &header::UPGRADE, "websocket")
            && lists(headers, &header::CONNECTION, "upgrade")
            && lists(headers, &header::SEC_WEBSOCKET_VERSION, "13");
        let key =
            text(headers, header::SEC_WEBSOCKET_KEY.as_str()).filter(|_| is_upgrade).ok_or_else(|| {
                Kind::UpgradeRequired.because(
                "the request arrived as no WebSocket upgrade; a proxy in front of the coordinator must speak \
                 HTTP/1.1 to it, and pass on the Upgrade and Connection headers",
            )
            })?;
        let invalid =
            |name: &str| Kind::InvalidRequest.because(format!("the header {name} is missing or wrong"));
        if !lists(headers, &header::SEC_WEBSOCKET_PROTOCOL, SUBPROTOCOL) {
            return Err(invalid(header::SEC_WEBSOCKET_PROTOCOL.as_str()));
        }
        let random =
            |name| text(headers, name).filter(|text| is_random_id(text)).ok_or_else(|| invalid(name));
        let number = |name, range: RangeInclusive<u64>| {
            let number = text(headers, name).and_then(|text| text.parse().ok());
            number.filter(|number| range.contains(number)).ok_or_else(|| invalid(name))
        };
        let held = text(headers, HELD).unwrap_or_default().split_whitespace().map(str::parse);
        let hello = Self {
            identity: random(IDENTITY)?.into(),
            process: random(PROCESS)?.into(),
            uptime: Duration::from_millis(number(UPTIME, 0..=1 << 40)?),
            lease: Duration::from_secs(number(LEASE, LEASE_SECONDS)?),
            held: held.collect::<Result<_, ()>>().map_err(|()| invalid(HELD))?,
        };
        Ok((hello, key))
    }
}

/// Whether the text can be a worker's identity, or the id of its process.
pub(crate) fn is_random_id(text: &str) -> bool {
    (32..=128).contains(&text.len()) && text.bytes().all(|byte| byte.is_ascii_hexdigit())
}

/// What a coordinator says when it takes a tunnel.
pub(crate) struct Welcome {
    pub tunnel: TunnelName,
    /// The id with which the worker can leave the pool.
    pub worker: String,
}

impl Welcome {
    pub(crate) fn headers(&self, key: &str) -> HeaderMap {
        upgrade_headers([
            (header::SEC_WEBSOCKET_ACCEPT.as_str(), &acceptance(key)),
            (TUNNEL, &self.tunnel.to_string()),
            (WORKER, &self.worker),
        ])
    }

    fn parse(headers: &HeaderMap, key: &str) -> Option<Self> {
        text(headers, header::SEC_WEBSOCKET_ACCEPT.as_str()).filter(|given| *given == acceptance(key))?;
        Some(Self { tunnel: text(headers, TUNNEL)?.parse().ok()?, worker: text(headers, WORKER)?.into() })
    }
}

/// The reply to a WebSocket handshake's key, by section 4.2.2 of RFC 6455.
fn acceptance(key: &str) -> String {
    let salted = format!("{key}258EAFA5-E914-47DA-95CA-C5AB0DC85B11");
    BASE64_STANDARD.encode(digest(&SHA1_FOR_LEGACY_USE_ONLY, salted.as_bytes()))
}

fn upgrade_headers<const N: usize>(others: [(&str, &str); N]) -> HeaderMap {
    let own = [("connection", "upgrade"), ("upgrade", "websocket"), ("sec-websocket-protocol", SUBPROTOCOL)];
    let header = |(name, value): (&str, &str)| {
        let name = HeaderName::try_from(name).expect("the names are fixed");
        (name, HeaderValue::try_from(value).expect("the values are ids and numbers, or came from headers"))
    };
    own.into_iter().chain(others).map(header).collect()
}

fn text<'a>(headers: &'a HeaderMap, name: &str) -> Option<&'a str> {
    headers.get(name)?.to_str().ok()
}

fn lists(headers: &HeaderMap, name: &HeaderName, word: &str) -> bool {
    let values = headers.get_all(name).iter().filter_map(|value| value.to_str().ok());
    values.flat_map(|value| value.split(',')).any(|item| item.trim().eq_ignore_ascii_case(word))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_handshake_is_that_of_the_standard() {
        assert_eq!(acceptance("dGhlIHNhbXBsZSBub25jZQ=="), "s3pPLMBiTxaQ9kYGzzhZRbK+xOo=");
    }

    #[test]
    fn a_wrong_header_is_named() {
        let held = vec![TunnelName { coordinator: "c1".into(), lane: Lane::Bulk }];
        let minute = Duration::from_secs(60);
        let hello = Hello {
            identity: "a".repeat(64).into(),
            process: "b".repeat(32),
            uptime: minute,
            lease: minute,
            held,
        };
        assert_eq!(Hello::parse(&hello.headers("key")).unwrap().0.held, hello.held);
        for (name, value, named) in [
            ("upgrade", "h2c", "Upgrade"),
            ("sec-websocket-protocol", "sdmm.0", "sec-websocket-protocol"),
            (IDENTITY, "guessable", IDENTITY),
            (UPTIME, "18446744073709551615", UPTIME),
            (LEASE, "0", LEASE),
            (HELD, "c1/scenic", HELD),
        ] {
            let mut headers = hello.headers("key");
            headers.insert(name, HeaderValue::from_static(value));
            assert!(Hello::parse(&headers).is_err_and(|problem| problem.detail.contains(named)), "{name}");
        }
    }
}
