//! The left sides that workers keep while the tiles of a row use them.
//!
//! Keeping only saves traffic. A worker that cannot keep a side, or has lost it, is sent the whole
//! share, whose left side is the same again.

use std::{
    ops::Range,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
};

use tokio::sync::OnceCell;

use super::{Link, LinkError, Request, Route};
use crate::{
    math::code::LeftId,
    protocol::wire::TILE_MARK,
    server::{
        coordinator::Replica,
        store::{self, Millis},
    },
};

/// What a worker keeps a left side under. It tells a sweep which jobs could be using it.
#[derive(Clone, Copy, PartialEq)]
pub(in crate::server::coordinator) struct TileName {
    pub made_at: Millis,
    serial: u64,
}

impl TileName {
    pub(in crate::server::coordinator) fn spelt(self, installation: &str) -> String {
        format!("{installation}{TILE_MARK}{}-{:016x}", self.made_at, self.serial)
    }

    /// `None` for any text that [`Self::spelt`] does not give for this installation.
    pub(in crate::server::coordinator) fn parse(text: &str, installation: &str) -> Option<Self> {
        let (made_at, serial) = text.strip_prefix(installation)?.strip_prefix(TILE_MARK)?.split_once('-')?;
        let name = Self { made_at: made_at.parse().ok()?, serial: u64::from_str_radix(serial, 16).ok()? };
        (name.spelt(installation) == text).then_some(name)
    }
}

/// Those of one product.
#[derive(Default)]
pub(in crate::server::coordinator) struct KeptLefts(Vec<Arc<KeptLeft>>);

/// Some rows of a left side, at one replica. Dropping it deletes them there.
pub(in crate::server::coordinator) struct KeptLeft {
    left: (LeftId, Range<usize>),
    replica: Arc<Replica>,
    spelt: String,
    /// Set once the worker has taken it, or has refused.
    offered: OnceCell<()>,
    is_unusable: AtomicBool,
}

impl KeptLefts {
    /// `None` unless other requests have this one's left side.
    pub(in crate::server::coordinator) fn for_request(
        &mut self,
        request: &Request,
        installation: &str,
    ) -> Option<Arc<KeptLeft>> {
        let (left, replica) = (request.reused_left()?, request.replica());
        if let Some(kept) =
            self.0.iter().find(|kept| kept.left == left && Arc::ptr_eq(&kept.replica, replica))
        {
            return Some(kept.clone());
        }
        self.0.push(Arc::new(KeptLeft {
            left,
            replica: replica.clone(),
            spelt: TileName { made_at: store::now(), serial: rand::random() }.spelt(installation),
            offered: OnceCell::new(),
            is_unusable: AtomicBool::new(false),
        }));
        self.0.last().cloned()
    }

    pub(in crate::server::coordinator) fn drop_unused(&mut self) {
        self.0.retain(|kept| kept.left.0.is_in_use());
    }
}

impl KeptLeft {
    /// Gets the link's request answered, with its left side sent at most once if all goes well.
    pub(in crate::server::coordinator) async fn send(&self, link: &Link<'_>) -> Result<Vec<u32>, LinkError> {
        let keep = Route::Keep { spelt: self.spelt.clone() };
        self.offered
            .get_or_try_init(|| async { self.unless_refused(link.send(&keep).await).map(drop) })
            .await?;
        if !self.is_unusable.load(Relaxed) {
            let query = Route::Query { spelt: self.spelt.clone(), rows: self.left.1.len(), hosted: None };
            if let Some(answer) = self.unless_refused(link.send(&query).await)? {
                return Ok(answer);
            }
            // It may hold the very memory that the whole share needs.
            self.replica.delete_share(&self.spelt).await;
        }
        link.send(&Route::Multiply).await
    }

    fn unless_refused<T>(&self, outcome: Result<T, LinkError>) -> Result<Option<T>, LinkError> {
        match outcome {
            // A refusal that comes before the body is read may show as a broken connection.
            Err(LinkError::Refused(_) | LinkError::Broken(_)) => {
                self.is_unusable.store(true, Relaxed);
                Ok(None)
            }
            outcome => outcome.map(Some),
        }
    }
}

/// The deletion may fail, or overtake a withdrawn `PUT`, so the sweep looks afterwards.
impl Drop for KeptLeft {
    fn drop(&mut self) {
        let (replica, spelt) = (self.replica.clone(), std::mem::take(&mut self.spelt));
        if let Ok(runtime) = tokio::runtime::Handle::try_current() {
            runtime.spawn(async move {
                if !replica.has_left() {
                    replica.delete_share(&spelt).await;
                    replica.listing.ask_again();
                }
            });
        }
    }
}
