//! Removes what has expired, and objects that no row needs.

use std::{collections::HashSet, time::Duration};

use tokio::time::{Instant, sleep};

use super::Coordinator;
use crate::{protocol::problem::Problem, server::store};

/// After the database was away, workers get this long to renew before they are dropped.
const RENEWAL_GRACE: Duration = Duration::from_secs(60);
/// How long an object that no row needs is watched before it goes. A write's row arrives well within this.
const SECOND_LOOK: Duration = Duration::from_secs(300);

impl Coordinator {
    /// Runs for ever. Every step can be repeated, and run by several coordinators at once.
    pub(super) async fn keep_house(&self) {
        let pause = self.config.retention.min(self.config.orphan_age).min(Duration::from_secs(10)) / 2;
        let (mut reachable_since, mut orphans_due) = (Instant::now(), Instant::now());
        let mut suspects = HashSet::new();
        loop {
            let swept = async {
                self.jobs.remove_expired().await?;
                self.db.release_settled_uploads().await?;
                self.accounts.remove_expired_uploads(None).await?;
                if reachable_since.elapsed() > RENEWAL_GRACE && self.db.expire_workers(store::now()).await? {
                    self.pool.refresh().await?;
                }
                if Instant::now() >= orphans_due {
                    orphans_due = Instant::now() + self.config.orphan_age;
                    suspects = self.remove_orphans(&suspects).await?;
                    if !suspects.is_empty() {
                        tracing::info!(count = suspects.len(), "found objects that no row needs");
                        orphans_due = Instant::now() + self.config.orphan_age.min(SECOND_LOOK);
                    }
                }
                Ok::<_, Problem>(())
            };
            if let Err(error) = swept.await {
                tracing::warn!(error = error.to_string(), "cannot sweep");
                reachable_since = Instant::now();
            }
            if let Err(error) = self.blobs.finish_discarding("").await {
                tracing::warn!(error = error.to_string(), "the store still cannot delete");
            }
            sleep(pause).await;
        }
    }

    /// An object is written before its row, so only old ones are judged, and by rows read later. The
    /// store's clock may be wrong about an age, so an object goes only if the last look found it unneeded
    /// too. This gives the `suspects` of the next look.
    async fn remove_orphans(&self, suspects: &HashSet<String>) -> Result<HashSet<String>, Problem> {
        let age = self.config.orphan_age;
        let old = self.blobs.older_than(store::now() - age.as_millis() as i64).await?;
        let mut in_use = self.db.objects_in_use().await?;
        in_use.extend(self.hosting.tidy().await?);
        let unneeded = old.into_iter().filter(|name| !in_use.contains(name));
        let (orphans, new_suspects): (HashSet<_>, _) = unneeded.partition(|name| suspects.contains(name));
        for name in &orphans {
            tracing::info!(name, "removing an orphaned object");
            self.blobs.discard(name).await;
        }
        Ok(new_suspects)
    }
}
