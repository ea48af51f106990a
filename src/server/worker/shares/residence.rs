//! Which shares are in memory.
//!
//! Every query passes over all of a matrix's shares in turn, so evicting the least recently used
//! would evict each just before it is needed. Instead a share that is in memory stays there, and the
//! rest are streamed. It leaves only for a request that needs the room, or when it has fallen out of use.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use indicatif::HumanBytes;

use super::Shares;
use crate::{
    protocol::problem::{Kind, Problem},
    server::{
        resources::Reservation,
        worker::{
            file::ReadError,
            lock,
            share::{self, Resident, Share, Whereabouts},
        },
    },
};

/// A share is out of use if it lay idle this long before another's last pass, and ever since.
/// Shares that the same queries use never are, however rare the queries.
const DISUSE: Duration = Duration::from_secs(60);

impl Shares {
    /// Memory for a request, taken from shares that also have a file if need be.
    pub(in crate::server::worker) async fn reserve(&self, bytes: u64) -> Result<Reservation, Problem> {
        let memory = &self.host.memory;
        memory.check_fits(bytes)?;
        if let Some(reservation) = memory.try_reserve(bytes) {
            return Ok(reservation);
        }
        if self.directory.is_some() {
            evict(&self.resident_shares(), bytes.saturating_sub(memory.free()));
        } else {
            // Waiting would be in vain, and would hold up the requests behind this one.
            let left = memory.total().saturating_sub(self.host.resident_bytes.used());
            if bytes > left {
                return Err(Kind::TooLarge.because(format!(
                    "this needs {} of memory and held shares leave {}; work in smaller parts, or give the worker a --data-dir",
                    HumanBytes(bytes),
                    HumanBytes(left),
                )));
            }
        }
        memory.reserve_soon(bytes).await
    }

    /// Where a pass finds the share, which is loaded first if there is room. This blocks.
    pub(in crate::server::worker) fn source(&self, share: &Share) -> Result<Whereabouts, ReadError> {
        let previous_use = std::mem::replace(&mut *lock(&share.last_used), Instant::now());
        if let Some(resident) = lock(&share.resident).clone() {
            return Ok(Whereabouts::Memory(resident));
        }
        let (file, layout) = share.open(self.directory())?;
        let Some(mut resident) = self.room_for(share::charge(share.matrix), previous_use) else {
            return Ok(Whereabouts::Disk(file, layout));
        };
        layout.read_rows(&file, 0..share.matrix.rows, &mut resident.words)?;
        let resident = Arc::new(resident);
        *lock(&share.resident) = Some(resident.clone());
        Ok(Whereabouts::Memory(resident))
    }

    fn room_for(&self, bytes: u64, previous_use: Instant) -> Option<Resident> {
        let lacking = bytes.saturating_sub(self.host.resident_bytes.free());
        if lacking > 0 {
            let mut disused = self.resident_shares();
            disused.retain(|share| *lock(&share.last_used) + DISUSE < previous_use);
            if disused.iter().map(|share| share::charge(share.matrix)).sum::<u64>() >= lacking {
                evict(&disused, lacking);
            }
        }
        let claim = self.host.resident_bytes.claim(bytes)?;
        Some(Resident { words: Vec::new(), _memory: self.host.memory.try_reserve(bytes)?, _claim: claim })
    }

    /// The least recently used come first.
    fn resident_shares(&self) -> Vec<Arc<Share>> {
        let is_resident = |share: &&Arc<Share>| lock(&share.resident).is_some();
        let mut shares: Vec<_> = lock(&self.index).values().filter(is_resident).cloned().collect();
        shares.sort_by_cached_key(|share| *lock(&share.last_used));
        shares
    }
}

/// Takes the first shares out of memory, until `bytes` are free or will be when their passes end.
fn evict(shares: &[Arc<Share>], mut bytes: u64) {
    for share in shares {
        if bytes == 0 {
            return;
        }
        let _evicted = lock(&share.resident).take();
        bytes = bytes.saturating_sub(share::charge(share.matrix));
    }
}
