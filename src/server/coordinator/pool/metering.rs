//! The engine's meter, with a real clock.

use std::sync::{Mutex, MutexGuard, PoisonError};

use crate::{
    engine::{Exchange, Meter},
    server::resources::uptime,
};

#[derive(Default)]
pub(super) struct Metering(Mutex<Meter>);

/// An exchange under way. Dropping it tells the meter what came of it.
pub(super) struct Metered<'a> {
    metering: &'a Metering,
    pub exchange: Option<Exchange>,
}

impl Metering {
    pub(super) fn meter(&self) -> MutexGuard<'_, Meter> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(super) fn begin(&self) -> Metered<'_> {
        self.meter().begin();
        Metered { metering: self, exchange: None }
    }
}

impl Drop for Metered<'_> {
    fn drop(&mut self) {
        self.metering.meter().end(self.exchange.take(), uptime());
    }
}
