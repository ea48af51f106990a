//! The tunnels of one outbound replica: at most one of each lane.

use std::{
    sync::{Arc, Mutex},
    time::{Duration, Instant},
};

use hyper::{Method, Request};
use tokio_util::sync::CancellationToken;

use super::{
    transport::{Call, CallError},
    tunnel::{Begun, Loss, Tunnel},
};
use crate::{engine::UNSPLIT_BYTES, protocol::tunnel::Lane};

pub(super) struct Tunnels {
    state: Mutex<State>,
    /// Cancelled when the replica leaves the pool, which closes its tunnels, and any that comes later.
    pub closing: CancellationToken,
}

struct State {
    by_lane: [Option<Arc<Tunnel>>; Lane::ALL.len()],
    last_loss: Loss,
    /// What the worker asked for when it last opened a tunnel.
    lease: Duration,
}

impl Default for Tunnels {
    fn default() -> Self {
        let state = State { by_lane: Default::default(), last_loss: Loss::Unseen, lease: Duration::ZERO };
        Self { state: Mutex::new(state), closing: CancellationToken::new() }
    }
}

impl Tunnels {
    /// Closes the lane's earlier tunnel: the worker has given that one up.
    pub(super) fn add(&self, lane: Lane, tunnel: Arc<Tunnel>, lease: Duration) {
        let mut state = self.state.lock().unwrap();
        state.lease = lease;
        if let Some(earlier) = state.by_lane[lane as usize].replace(tunnel) {
            earlier.close();
        }
    }

    pub(super) fn remove(&self, lane: Lane, tunnel: &Arc<Tunnel>, loss: Loss) {
        let mut state = self.state.lock().unwrap();
        if state.by_lane[lane as usize].take_if(|held| Arc::ptr_eq(held, tunnel)).is_some() {
            state.last_loss = loss;
        }
    }

    /// How many take requests, or why none does.
    pub(super) fn count(&self) -> Result<usize, Loss> {
        let state = self.state.lock().unwrap();
        let held = state.by_lane.iter().flatten();
        match held.clone().filter(|tunnel| !tunnel.is_stopping()).count() {
            0 if held.count() > 0 => Err(Loss::Stopping),
            0 => Err(state.last_loss),
            open => Ok(open),
        }
    }

    /// For how long to renew the worker's registration. `None` while it is not connected.
    pub(super) fn lease(&self) -> Option<Duration> {
        self.count().ok().map(|_| self.state.lock().unwrap().lease)
    }

    pub(super) fn has_answered_since(&self, time: Instant) -> bool {
        self.state.lock().unwrap().by_lane.iter().flatten().any(|tunnel| tunnel.answered_at() > Some(time))
    }

    pub(super) async fn send(&self, call: Call) -> Result<reqwest::Response, CallError> {
        let begun = self.begin(&call).ok_or_else(|| match self.count() {
            Ok(_) => CallError::Broken("its tunnels take no request".into()),
            Err(loss) => CallError::Unreachable(loss.to_string()),
        })?;
        begun
            .finish(call.body.map(|(_, body)| body))
            .await
            .map_err(|error| CallError::Broken(error.to_string()))
    }

    /// Either lane stands in for the other.
    fn begin(&self, call: &Call) -> Option<Begun> {
        let sent_bytes = call.body.as_ref().map_or(0, |&(length, _)| length);
        let lanes = match call.method == Method::PUT || sent_bytes >= UNSPLIT_BYTES {
            true => [Lane::Bulk, Lane::Quick],
            false => [Lane::Quick, Lane::Bulk],
        };
        let by_lane = self.state.lock().unwrap().by_lane.clone();
        lanes.into_iter().find_map(|lane| {
            let tunnel = by_lane[lane as usize].as_ref()?;
            let head = Request::builder().method(&call.method).uri(format!("https://worker{}", call.path));
            let mut head = head.body(()).ok()?;
            *head.headers_mut() = call.headers();
            tunnel.begin(head, sent_bytes, call.most_reply_bytes)
        })
    }
}
