//! What a claimed job holds of its coordinator.

use std::sync::{
    Arc,
    atomic::{AtomicBool, Ordering::Relaxed},
};

use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use crate::server::resources::Reservation;

pub(super) struct Seat {
    pub memory: Option<Reservation>,
    slot: Option<OwnedSemaphorePermit>,
    slots: Arc<Semaphore>,
    /// The driver reads it too.
    parked: Arc<AtomicBool>,
}

impl Seat {
    pub(super) fn new(
        slot: OwnedSemaphorePermit,
        memory: Option<Reservation>,
        parked: Arc<AtomicBool>,
    ) -> Self {
        Self { memory, slots: slot.semaphore().clone(), slot: Some(slot), parked }
    }

    /// Gives the slot and the memory to others, while the job waits for domains.
    pub(super) fn park(&mut self) {
        self.parked.store(true, Relaxed);
        (self.slot, self.memory) = (None, None);
    }

    pub(super) fn is_parked(&self) -> bool {
        self.slot.is_none()
    }

    /// Waits for a slot, ahead of the jobs that are still queued.
    pub(super) async fn resume(&mut self) {
        self.slot = Some(self.slots.clone().acquire_owned().await.expect("the semaphore is never closed"));
        self.parked.store(false, Relaxed);
    }
}
