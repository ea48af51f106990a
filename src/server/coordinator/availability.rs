//! What to do, and what clients are told, when the database or the store is away.

use std::time::Duration;

use backon::ExponentialBuilder;

use crate::{
    protocol::problem::{Kind, Problem},
    server::store::{Blobs, StoreError},
};

/// For what must be stored or recorded however long the store or the database is away.
pub(super) const UNTIL_IT_WORKS: ExponentialBuilder = ExponentialBuilder::new()
    .with_min_delay(Duration::from_millis(100))
    .with_max_delay(Duration::from_secs(1))
    .without_max_times();

/// Fails while the store keeps an object that was discarded, of the thing with this id. Ask even
/// where there was no row to delete, since the request may be a second try.
pub(super) async fn confirm_erased(blobs: &Blobs, id: &str) -> Result<(), Problem> {
    blobs.finish_discarding(id).await.map_err(|_| {
        Kind::Unavailable
            .because("it is withdrawn, but the storage has not deleted its entries; the server keeps trying")
    })
}

impl From<StoreError> for Problem {
    fn from(error: StoreError) -> Self {
        tracing::warn!(error = error.to_string(), "the store failed");
        Kind::Unavailable.because(match error {
            StoreError::Damaged(_) => {
                return Kind::DamagedData.because(format!("{error}; send the inputs again"));
            }
            StoreError::Database(_) if error.is_full() => {
                "the database's disk is full; try again when it has room"
            }
            StoreError::Database(_) => "the database failed; try again shortly",
            StoreError::Io(_) if error.is_full() => {
                "the storage is full; erase something, or try again later"
            }
            StoreError::Unmarked(_) => {
                "the storage is not mounted, or is not this installation's; try again later"
            }
            StoreError::Objects(_) | StoreError::Io(_) => {
                "the storage is full or unreachable; try again shortly"
            }
        })
    }
}
