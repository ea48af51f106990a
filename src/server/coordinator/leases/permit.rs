//! A claimed piece of work's leave to run: its slot and its memory.

use tokio::sync::{mpsc, oneshot};

use crate::{engine::queue, server::resources::Reservation};

/// What the work tells the task that hands out slots.
pub(super) enum PermitChange {
    Parked,
    Ready { memory: u64, resume: oneshot::Sender<Reservation> },
}

pub(crate) struct Permit {
    /// The work's name in the queue.
    name: String,
    /// `None` while it has no slot.
    memory: Option<Reservation>,
    changes: mpsc::UnboundedSender<(String, PermitChange)>,
}

impl Permit {
    pub(super) fn new(
        name: String,
        memory: Reservation,
        changes: mpsc::UnboundedSender<(String, PermitChange)>,
    ) -> Self {
        Self { name, memory: Some(memory), changes }
    }

    /// Whether the work has a slot, and this much memory.
    pub(crate) fn covers(&self, bytes: u64) -> bool {
        self.memory.as_ref().is_some_and(|held| held.bytes() >= queue::counted(bytes))
    }

    /// Gives the slot and the memory to others, while the work waits for domains.
    pub(crate) fn park(&mut self) {
        if self.memory.take().is_some() {
            self.tell(PermitChange::Parked);
        }
    }

    /// Waits for its turn. It lets go first: two jobs that each waited with a part of their memory
    /// could wait for ever.
    pub(crate) async fn acquire(&mut self, memory: u64) {
        self.memory = None;
        let (resume, resumed) = oneshot::channel();
        self.tell(PermitChange::Ready { memory, resume });
        match resumed.await {
            Ok(reservation) => self.memory = Some(reservation),
            // The coordinator is stopping, and hands the work back.
            Err(_) => std::future::pending().await,
        }
    }

    fn tell(&self, change: PermitChange) {
        let _ = self.changes.send((self.name.clone(), change));
    }
}
