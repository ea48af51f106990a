//! Drives the engine's keeper with the real database and workers.

use std::sync::Arc;

use super::Hosting;
use crate::{
    engine::hosted::{
        SegmentId,
        keeper::{Action, Event},
    },
    protocol::{
        problem::{Kind, Problem},
        report::{from_json, to_json},
    },
    server::{
        coordinator::pool::Replica,
        resources::{sleep_until, uptime},
        store,
    },
};

impl Hosting {
    /// Runs for ever.
    pub(crate) async fn keep(&self) {
        let (mut pool_changes, mut holdings_changes) = (self.pool.changes(), self.pool.holdings_changes());
        let mut events = Vec::new();
        loop {
            let actions = self.with_keeper(|keeper| {
                self.db.events.take_changed_hosted().iter().for_each(|id| keeper.touch(id));
                keeper.step(uptime(), &*self.pool, std::mem::take(&mut events))
            });
            let (is_reading, mut is_away) = (actions.iter().any(Action::needs_database), false);
            for action in actions {
                if is_away && action.needs_database() {
                    continue;
                }
                match self.perform(action).await {
                    Ok(event) => events.extend(event),
                    Err(problem) if problem.is(Kind::Unavailable) => is_away = true,
                    Err(problem) => tracing::debug!(%problem, "cannot read a hosted matrix"),
                }
            }
            if !is_reading {
                tokio::select! {
                    () = self.db.events.hosted.notified() => {}
                    _ = pool_changes.changed() => {}
                    _ = holdings_changes.changed() => {}
                    () = sleep_until(Some(self.with_keeper(|keeper| keeper.deadline()))) => {}
                }
            }
        }
    }

    async fn perform(&self, action: Action<Arc<Replica>>) -> Result<Option<Event>, Problem> {
        let Self { db, pool, state, .. } = self;
        match action {
            Action::Read(id) => {
                let record = match self.find(&id, None).await {
                    Err(problem) if problem.is(Kind::NotFound) => None,
                    found => Some(self.check_key(found?).await?.record),
                };
                return Ok(Some(Event::Read(id, record)));
            }
            Action::ReadPage { after, limit } => {
                let (read_at, mut page) = (uptime(), Vec::new());
                for row in db.hosted_after(&after, limit as u64).await? {
                    let id = row.id.clone();
                    page.push(match self.open(row, read_at).await {
                        Ok(snapshot) => (id, Some(self.check_key(snapshot).await?.record)),
                        Err(_) => (id, None),
                    });
                }
                return Ok(Some(Event::Page(page)));
            }
            Action::FindPending => return Ok(Some(Event::Pending(db.hosted_with_pending_changes().await?))),
            Action::FindUses => {
                return Ok(Some(Event::Uses {
                    pinned: self.pinned().await?,
                    oldest_job: db.oldest_running_job().await?,
                }));
            }
            Action::SaveTaints(id, taints) => db.save_taints(&id, &to_json(&taints)).await?,
            Action::List(replica) => pool.list_unless_busy(&replica),
            Action::Delete(replica, names) => pool.sweep(replica, names),
            Action::Wake(lane) => state.lanes[lane as usize].notify_one(),
            Action::ForgetMatrix(id) => drop(state.opened.lock().unwrap().remove(&id)),
            Action::ForgetSegment(id) => {
                drop([false, true].map(|is_run| state.sketches.remove(&(id, is_run))))
            }
        }
        Ok(None)
    }

    /// The segments that queries on any coordinator are multiplying.
    pub(super) async fn pinned(&self) -> Result<Vec<SegmentId>, Problem> {
        let pins = self.db.pinned_segments(store::now()).await?;
        Ok(pins.iter().map(|segments| from_json(segments)).collect::<Result<Vec<Vec<_>>, _>>()?.concat())
    }
}
