//! Request bodies that must keep coming.

use std::time::Duration;

use axum::body::{Body, BodyDataStream};
use bytes::Bytes;
use futures_util::StreamExt;
use tokio::time::{Instant, timeout};

use crate::protocol::problem::{Kind, Problem};

/// Bytes a second below which a sender is trickling, to hold on to memory or a thread.
const SLOWEST: f64 = 16.0 * 1024.0;

/// A body that may neither pause for `stall`, nor fall that far behind the slowest rate.
pub(crate) struct PacedBody {
    chunks: BodyDataStream,
    stall: Duration,
    /// How much longer we will wait. Only waiting uses it up, so our own delays are not held
    /// against the sender.
    credit: Duration,
}

impl PacedBody {
    pub(crate) fn new(body: Body, stall: Duration) -> Self {
        Self { chunks: body.into_data_stream(), stall, credit: stall }
    }

    pub(crate) async fn next(&mut self) -> Result<Option<Bytes>, Problem> {
        let began = Instant::now();
        let chunk = timeout(self.credit, self.chunks.next())
            .await
            .map_err(|_| Kind::SlowRequest.because("the body stalled, or came slower than 16 KiB a second"))?
            .transpose()
            .map_err(|_| Kind::Malformed.because("the body was cut off; send it again"))?;
        let earned = Duration::from_secs_f64(chunk.as_ref().map_or(0, Bytes::len) as f64 / SLOWEST);
        self.credit = (self.credit.saturating_sub(began.elapsed()) + earned).min(self.stall);
        Ok(chunk)
    }
}
