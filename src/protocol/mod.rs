//! What crosses a network, and the rules for sending it. It does not know how a job runs.

#[cfg(feature = "server")]
pub(crate) mod address;
#[cfg(feature = "server")]
pub(crate) mod api;
#[cfg(feature = "server")]
pub(crate) mod client;
#[cfg(feature = "server")]
pub(crate) mod outbound;
#[cfg(feature = "server")]
pub(crate) mod problem;
#[cfg(feature = "server")]
pub(crate) mod report;
#[cfg(feature = "server")]
pub(crate) mod secret;
#[cfg(feature = "server")]
pub(crate) mod tls;
#[cfg(feature = "server")]
pub(crate) mod tunnel;
pub(crate) mod wire;
