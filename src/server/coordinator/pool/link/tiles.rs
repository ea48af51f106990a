//! The left sides that workers hold while the tiles of a job's row use them.
//!
//! Holding them only saves traffic. A worker that cannot hold one, or has lost it, is sent the whole
//! share, whose left side is the same again.

use std::{
    ops::Range,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
};

use tokio::sync::OnceCell;

use super::{Link, LinkError, Pool, Replica, Request, Route};
use crate::{engine::hosted::ShareName, math::code::LeftId, server::store};

/// Those of one product.
#[derive(Default)]
pub(crate) struct Tiles(Vec<Arc<HeldTile>>);

/// Some rows of a left side, at one replica. Dropping it deletes them there.
pub(crate) struct HeldTile {
    left: (LeftId, Range<usize>),
    replica: Arc<Replica>,
    name: ShareName,
    pool: Arc<Pool>,
    /// Set once the worker has taken it, or has refused.
    offered: OnceCell<()>,
    is_unusable: AtomicBool,
}

impl Tiles {
    /// `None` unless other requests have this one's left side.
    pub(crate) fn for_request(&mut self, request: &Request, pool: &Arc<Pool>) -> Option<Arc<HeldTile>> {
        let (left, replica) = (request.reused_left()?, request.replica());
        if let Some(tile) =
            self.0.iter().find(|tile| tile.left == left && Arc::ptr_eq(&tile.replica, replica))
        {
            return Some(tile.clone());
        }
        self.0.push(Arc::new(HeldTile {
            left,
            replica: replica.clone(),
            name: ShareName::Tile { made_at: store::now(), serial: rand::random() },
            pool: pool.clone(),
            offered: OnceCell::new(),
            is_unusable: AtomicBool::new(false),
        }));
        self.0.last().cloned()
    }

    pub(crate) fn drop_unused(&mut self) {
        self.0.retain(|tile| tile.left.0.is_in_use());
    }
}

impl HeldTile {
    /// Gets the link's request answered, with its left side sent at most once if all goes well.
    pub(crate) async fn send(&self, link: &Link<'_>) -> Result<Vec<u32>, LinkError> {
        let hold = Route::Hold(self.name);
        self.offered
            .get_or_try_init(|| async { self.unless_refused(link.send(&hold).await).map(drop) })
            .await?;
        if !self.is_unusable.load(Relaxed) {
            let query =
                Route::MultiplyHeld { names: vec![self.name], is_transposed: false, rows: self.left.1.len() };
            if let Some(answer) = self.unless_refused(link.send(&query).await)? {
                return Ok(answer);
            }
            // It may hold the very memory that the whole share needs.
            self.pool.delete_share(&self.replica, self.name).await;
        }
        link.send(&Route::Multiply).await
    }

    fn unless_refused<T>(&self, outcome: Result<T, LinkError>) -> Result<Option<T>, LinkError> {
        match outcome {
            // A refusal that comes before the body is read may show as a broken connection.
            Err(LinkError::Refused(_) | LinkError::NotHeld | LinkError::Broken(_)) => {
                self.is_unusable.store(true, Relaxed);
                Ok(None)
            }
            outcome => outcome.map(Some),
        }
    }
}

/// The deletion may fail, or overtake a withdrawn `PUT`, so the sweep looks afterwards.
impl Drop for HeldTile {
    fn drop(&mut self) {
        let (pool, replica, name) = (self.pool.clone(), self.replica.clone(), self.name);
        if let Ok(runtime) = tokio::runtime::Handle::try_current() {
            runtime.spawn(async move {
                pool.delete_share(&replica, name).await;
                replica.listing().doubt();
            });
        }
    }
}
