//! Gets one share answered by one domain: its replicas divide the rows, and cover for each other.

use std::{ops::Range, sync::Arc, time::Duration};

use futures_util::{FutureExt, future::try_join_all};
use tokio::time::{Instant, sleep};
use tokio_util::sync::CancellationToken;

use super::{
    Coordinator,
    dealer::Hand,
    link::{Failure, Parcel},
    replica::Busy,
};
use crate::{
    math::{
        code::Masking,
        field::{Modulus, Shape},
    },
    protocol::wire::{self, Header},
};

/// Each part repeats the right matrix, which is not worth it for fewer rows than this.
const LEAST_ROWS: usize = 64;
/// A small share that is no longer needed gets this long to finish, because cancelling it would
/// close a connection that costs more to open again than the share does to compute.
const LINGER: Duration = Duration::from_millis(100);
const LINGER_BYTES: u64 = 1 << 16;

#[derive(Clone)]
pub(super) struct Signals {
    /// The other domains answered long ago.
    pub overdue: CancellationToken,
    /// No answer is needed any more.
    pub over: CancellationToken,
}

pub(super) struct Delivered {
    pub hand: Hand,
    pub answer: Result<Vec<u32>, Failure>,
}

/// It holds the masking weakly, so that no stuck connection can keep masks alive.
pub(super) fn deliver(
    coordinator: Arc<Coordinator>,
    hand: Hand,
    masking: &Arc<Masking>,
    p: Modulus,
    signals: Signals,
) -> impl Future<Output = Delivered> + use<> {
    let (shape, masking) = (masking.share_shape(), Arc::downgrade(masking));
    let part = move |hand: &Hand, rows: Range<usize>| Parcel {
        masking: masking.clone(),
        point: hand.point(),
        header: Header { p, shape: Shape { rows: rows.len(), ..shape } },
        first_row: rows.start,
    };
    async move {
        let mut answer = vec![0; shape.rows * shape.cols];
        let step = shape.rows.div_ceil(parts(shape, hand.domain().healthy().count()));
        let parts = super::tiling::cuts(shape.rows, step)
            .zip(answer.chunks_mut(step * shape.cols))
            .map(|(rows, out)| deliver_part(&coordinator, &hand, part(&hand, rows), out, &signals.overdue));
        let unwanted = async {
            signals.over.cancelled().await;
            if wire::request_len(shape) + wire::reply_len(shape) <= LINGER_BYTES {
                sleep(LINGER).await;
            }
        };
        let outcome = tokio::select! {
            biased;
            outcome = try_join_all(parts) => outcome,
            () = unwanted => Err(Failure::Unwanted),
        };
        Delivered { hand, answer: outcome.map(|_| answer) }
    }
}

fn parts(share: Shape, replicas: usize) -> usize {
    let by_size = wire::request_len(share) / wire::UNSPLIT_BYTES * 2;
    replicas.min(share.rows / LEAST_ROWS).min(by_size as usize).max(1)
}

/// Tries the domain's replicas in turn, the least busy first.
async fn deliver_part(
    coordinator: &Coordinator,
    hand: &Hand,
    parcel: Parcel,
    out: &mut [u32],
    overdue: &CancellationToken,
) -> Result<(), Failure> {
    let mut untried: Vec<_> = hand.domain().healthy().collect();
    let (mut failure, began) = (Failure::Unreachable("it is down".into()), Instant::now());
    while let Some(best) = (0..untried.len()).min_by_key(|&at| untried[at].preference()) {
        let replica = untried.swap_remove(best);
        let mut busy = Busy::new(replica, overdue);
        // A replica that takes over gets as long again as has passed.
        let allowed = if overdue.is_cancelled() { began.elapsed() } else { Duration::ZERO };
        let lagging = async {
            tokio::select! {
                () = overdue.cancelled().then(|()| sleep(allowed)) => {}
                () = replica.gone_down() => {}
            }
        };
        failure = tokio::select! {
            biased;
            sent = replica.multiply(&parcel, out, &coordinator.metrics) => match sent {
                Ok(()) => {
                    busy.answered();
                    return Ok(());
                }
                Err(failure @ (Failure::Wrong | Failure::Unwanted)) => return Err(failure),
                Err(failure) => failure,
            },
            () = lagging, if !untried.is_empty() => Failure::Unreachable("it stopped answering".into()),
        };
        busy.failed();
        tracing::warn!(
            domain = hand.domain().name,
            worker = replica.id,
            failure = failure.to_string(),
            "share failed"
        );
    }
    Err(failure)
}
