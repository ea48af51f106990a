//! One request to one worker.
//!
//! `route` says what it asks for, `body` encodes it as the connection takes it, and `answer` reads the
//! reply. `tiles` has a worker hold a left side that several requests share.

mod answer;
mod body;
mod route;
mod tiles;

use std::{sync::Arc, time::Duration};

use backon::{ExponentialBuilder, Retryable};
use reqwest::StatusCode;
use tokio::sync::{Mutex, OwnedMutexGuard};

use self::body::Upload;
pub(crate) use self::{route::Route, tiles::Tiles};
use super::{
    Pool, Replica,
    transport::{Call, CallError},
};
use crate::{
    engine::{Exchange, Failure, UNSPLIT_BYTES},
    math::code::{ShareRequest, Withdrawn},
    protocol::wire::{self, WireError},
    server::resources::uptime,
};

/// A worker that is full is asked again for about four seconds.
const WHILE_FULL: ExponentialBuilder =
    ExponentialBuilder::new().with_min_delay(Duration::from_millis(60)).with_max_times(6);

/// Within this round trip, a handshake takes less than the request that would open a connection early.
const NEARBY: Duration = Duration::from_millis(2);

type Request = ShareRequest<Arc<Replica>>;

/// The words of these never come from the worker, which could put a share in them.
#[derive(Debug, PartialEq, thiserror::Error)]
pub(crate) enum LinkError {
    #[error("cannot reach it: {0}")]
    Unreachable(String),
    #[error("the connection broke: {0}")]
    Broken(String),
    /// Part of the answer is in the product, so the failure must not be hidden by asking again.
    #[error("the connection broke during its answer: {0}")]
    BrokenOff(String),
    #[error("it replied {0}{advice}", advice = advice(*.0))]
    Refused(StatusCode),
    #[error("{}", Failure::NotHeld)]
    NotHeld,
    #[error("it replied with a page of text")]
    Text,
    #[error("{}", Failure::from(*.0))]
    Answer(#[from] WireError),
    #[error("it has left the pool")]
    Left,
    #[error("its answer was no longer needed")]
    Withdrawn,
}

fn advice(status: StatusCode) -> &'static str {
    match status {
        StatusCode::UNAUTHORIZED => "; register it with its secret",
        StatusCode::PAYLOAD_TOO_LARGE => "; raise its --memory, or lower the coordinator's --max-share-bytes",
        _ => "",
    }
}

impl LinkError {
    pub(crate) fn is_for_size(&self) -> bool {
        *self == Self::Refused(StatusCode::PAYLOAD_TOO_LARGE)
    }

    pub(crate) fn is_for_room(&self) -> bool {
        *self == Self::Refused(StatusCode::INSUFFICIENT_STORAGE)
    }
}

impl From<CallError> for LinkError {
    fn from(error: CallError) -> Self {
        match error {
            CallError::Unreachable(cause) => Self::Unreachable(cause),
            CallError::Broken(cause) => Self::Broken(cause),
        }
    }
}

impl From<LinkError> for Failure {
    fn from(error: LinkError) -> Self {
        match error {
            LinkError::Answer(error) => error.into(),
            LinkError::NotHeld => Self::NotHeld,
            error if error.is_for_size() => Self::TooLarge(error.to_string()),
            error => Self::NoAnswer(error.to_string()),
        }
    }
}

impl From<Withdrawn> for LinkError {
    fn from(Withdrawn: Withdrawn) -> Self {
        Self::Withdrawn
    }
}

/// A share on its way to its replica.
pub(crate) struct Link<'a> {
    pub pool: &'a Pool,
    pub request: &'a Request,
    /// A product's large requests to one replica leave one after another. Side by side they would all
    /// arrive last, and no answer would be on its way back meanwhile.
    pub upload_turns: Option<Arc<Mutex<()>>>,
}

impl Link<'_> {
    /// Sending a request again shows the worker nothing new. So a full worker is asked again, and a
    /// connection that broke, as one kept from before a restart does, is replaced once.
    pub(crate) async fn send(&self, route: &Route) -> Result<Vec<u32>, LinkError> {
        let reconnecting = || async {
            match self.exchange(route).await {
                Err(LinkError::Broken(_)) => self.exchange(route).await,
                outcome => outcome,
            }
        };
        let is_full = |error: &LinkError| *error == LinkError::Refused(StatusCode::SERVICE_UNAVAILABLE);
        let outcome = reconnecting.retry(WHILE_FULL).when(is_full).await;
        if let Err(LinkError::Unreachable(cause)) = &outcome {
            self.request.replica().mark_down(cause);
        }
        outcome
    }

    async fn exchange(&self, route: &Route) -> Result<Vec<u32>, LinkError> {
        let Self { pool, request, .. } = *self;
        let (replica, share) = (request.replica(), request.shape());
        let sent = route.sent(share);
        let turn = match &self.upload_turns {
            Some(turns) if sent.operand_bytes() >= UNSPLIT_BYTES => Some(take_turn(turns, replica).await),
            _ => None,
        };
        if replica.has_left() {
            return Err(LinkError::Left);
        }
        if let Route::Hold(_) = route {
            replica.listing().doubt();
        }
        let product = route.product(share);
        let mut metered =
            Exchange::is_telling(route.bytes_exchanged(share), product).then(|| pool.metering.begin());
        let began = uptime();

        let (method, path, opening) = route.opening(&pool.installation, request.prime(), share);
        let length = size_of_val(&opening[..]) as u64 + sent.operand_bytes();
        let upload = Upload::new(turn);
        let body = Some((length, body::encode(request, sent, opening, upload.clone())?));
        let most_reply_bytes = product.map_or(0, |(shape, _)| shape.product_bytes());
        pool.metrics.bytes_sent.inc_by(length);
        let reply = replica.send(Call { method, path, body, most_reply_bytes }).await?;

        let replied = uptime();
        let claimed_work =
            reply.headers().get(wire::TIMING_HEADER).and_then(|value| wire::parse_timing(value.as_bytes()));
        let words = match (product, reply.status()) {
            (None, status) if status.is_success() => Vec::new(),
            (Some((shape, _)), StatusCode::OK) => answer::read(reply, request, shape, &pool.metrics).await?,
            (_, status) => {
                if let (Route::MultiplyHeld { names, .. }, StatusCode::NOT_FOUND) = (route, status) {
                    pool.update_listing(replica, |listing| listing.note_missing(names));
                    return Err(LinkError::NotHeld);
                }
                return Err(LinkError::Refused(status));
            }
        };
        if let Route::Hold(name) = *route {
            pool.update_listing(replica, |listing| listing.note_sent(name, sent.operand_bytes()));
        }
        if let Some(metered) = &mut metered {
            metered.exchange = Some(Exchange {
                domain: replica.row.domain.as_str().into(),
                sent_bytes: length,
                received_bytes: most_reply_bytes,
                product,
                round_trip: replica.round_trip().unwrap_or_default(),
                began,
                handed_over: upload.ended_at().unwrap_or(replied),
                replied,
                ended: uptime(),
                claimed_work,
            });
        }
        Ok(words)
    }
}

/// A request that has to wait has its connection opened meanwhile. Otherwise the handshakes with a distant
/// worker would follow one another too.
async fn take_turn(turns: &Arc<Mutex<()>>, replica: &Arc<Replica>) -> OwnedMutexGuard<()> {
    if let Ok(turn) = turns.clone().try_lock_owned() {
        return turn;
    }
    if replica.round_trip() > Some(NEARBY) && !replica.has_left() {
        let replica = replica.clone();
        tokio::spawn(async move { replica.probe().await });
    }
    turns.clone().lock_owned().await
}
