//! What operators ask of the whole coordinator: its readiness and its metrics.

use std::time::Duration;

use tokio::time::timeout;

use super::{Coordinator, Metrics};
use crate::protocol::problem::{Kind, Problem};

const CHECK_TIMEOUT: Duration = Duration::from_secs(3);

impl Coordinator {
    pub(crate) async fn check_ready(&self) -> Result<(), Problem> {
        let (database, store) =
            tokio::join!(timeout(CHECK_TIMEOUT, self.db.ping()), timeout(CHECK_TIMEOUT, self.blobs.ping()));
        database.map_err(|_| Kind::Unavailable.because("the database does not answer"))??;
        Ok(store.map_err(|_| Kind::Unavailable.because("the storage does not answer"))??)
    }

    /// The metrics as OpenMetrics text. The queue is left out while the database is away.
    pub(crate) async fn render_metrics(&self) -> String {
        let Metrics { jobs, memory, workers, connections, hosted_matrices, .. } = &*self.metrics;
        match self.db.live_jobs().await {
            Ok((queued, running)) => {
                jobs.get_or_create(&[("status", "queued")]).set(queued);
                jobs.get_or_create(&[("status", "running")]).set(running);
                let _ = self.db.count_hosted().await.map(|count| hosted_matrices.set(count));
            }
            Err(_) => jobs.clear(),
        }
        let free = self.memory.free();
        memory.get_or_create(&[("state", "free")]).set(free as i64);
        memory.get_or_create(&[("state", "reserved")]).set((self.memory.total() - free) as i64);
        workers.clear();
        connections.clear();
        for domain in self.pool.domains().iter() {
            for replica in &domain.replicas {
                connections
                    .get_or_create(&[("domain", domain.name.clone()), ("state", replica.connection().into())])
                    .inc();
            }
            let (all, up) = (domain.replicas.len(), domain.healthy().count());
            let counts = if domain.quarantine.is_some() { [0, 0, all] } else { [up, all - up, 0] };
            for (state, count) in ["up", "down", "quarantined"].into_iter().zip(counts) {
                workers
                    .get_or_create(&[("domain", domain.name.clone()), ("state", state.into())])
                    .set(count as i64);
            }
        }
        self.metrics.render()
    }
}
