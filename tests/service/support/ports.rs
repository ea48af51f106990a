//! Ports for servers that must come back on the same one.

use std::{
    net::Ipv4Addr,
    sync::{
        LazyLock,
        atomic::{AtomicU32, Ordering},
    },
};

use tokio::net::TcpSocket;

/// Never the same twice, and below the range that outgoing connections draw from.
pub fn unused() -> u16 {
    static NEXT: LazyLock<AtomicU32> = LazyLock::new(|| AtomicU32::new(rand::random_range(0..12_000)));
    std::iter::repeat_with(|| (20_000 + NEXT.fetch_add(1, Ordering::Relaxed) % 12_000) as u16)
        .find(|&port| is_free(port))
        .unwrap()
}

/// The probe does not listen. A process that another test is starting holds a copy of every open
/// socket for a moment, and a listening copy would keep the port from its server.
fn is_free(port: u16) -> bool {
    let probe = TcpSocket::new_v4().unwrap();
    probe.set_reuseaddr(true).unwrap();
    probe.bind((Ipv4Addr::LOCALHOST, port).into()).is_ok()
}
