//! Whether the database and the store serve, and what clients are told when they do not.

use std::time::Duration;

use tokio::time::timeout;

use super::Coordinator;
use crate::{
    protocol::problem::{Kind, Problem},
    server::store::StoreError,
};

const CHECK_TIMEOUT: Duration = Duration::from_secs(3);

impl Coordinator {
    pub(crate) async fn check_ready(&self) -> Result<(), Problem> {
        let (database, store) =
            tokio::join!(timeout(CHECK_TIMEOUT, self.db.ping()), timeout(CHECK_TIMEOUT, self.blobs.ping()));
        database.map_err(|_| Kind::Unavailable.because("the database does not answer"))??;
        Ok(store.map_err(|_| Kind::Unavailable.because("the storage does not answer"))??)
    }
}

impl From<StoreError> for Problem {
    fn from(error: StoreError) -> Self {
        tracing::warn!(error = error.to_string(), "the store failed");
        match error {
            StoreError::Damaged(_) => Kind::DamagedData.because(format!("{error}; send the inputs again")),
            StoreError::Database(_) => Kind::Unavailable.because("the database failed; try again shortly"),
            StoreError::Objects(_) | StoreError::Io(_) => {
                Kind::Unavailable.because("the storage is full or unreachable; try again shortly")
            }
        }
    }
}
