//! Ports for servers that must come back on the same one.

use std::{
    net::TcpListener,
    sync::{
        LazyLock,
        atomic::{AtomicU32, Ordering},
    },
};

/// Never the same twice, and below the range that outgoing connections draw from.
pub fn unused() -> u16 {
    static NEXT: LazyLock<AtomicU32> = LazyLock::new(|| AtomicU32::new(rand::random_range(0..12_000)));
    std::iter::repeat_with(|| (20_000 + NEXT.fetch_add(1, Ordering::Relaxed) % 12_000) as u16)
        .find(|&port| TcpListener::bind(("127.0.0.1", port)).is_ok())
        .unwrap()
}
