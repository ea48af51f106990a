//! Sending a stored segment's shares to be kept, whether for the first time or as a repair.

use std::{sync::Arc, time::Duration};

use futures_util::{StreamExt, stream::FuturesUnordered};
use reqwest::StatusCode;
use tokio::time::{Instant, timeout_at};

use super::{form::HostedMatrix, listing::Listed, placement_key};
use crate::{
    engine::hosted::{Inventory, Placement, Segment, SegmentId, ShareName, Taint},
    math::code::Assignment,
    server::{
        coordinator::{
            Coordinator, Replica,
            link::{Link, LinkError, Route},
        },
        resources::blocking,
        store,
    },
};

/// Once the domains that have a share suffice, the others get this many times as long again…
const STRAGGLER_FACTOR: u32 = 3;
/// …and at least this long. A repair then brings it to them.
const STRAGGLER_TIME: Duration = Duration::from_secs(5);
/// In all, a share gets this long, and a second for each this many bytes that all domains are sent.
const SENDING_TIME: Duration = Duration::from_secs(30);
const SLOWEST_BYTES_A_SECOND: u64 = 1 << 20;

/// Why a domain did not take its share.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub(super) enum Refusal {
    #[error("it has no room")]
    NoRoom,
    #[error("the database is away")]
    DatabaseAway,
    #[error("{0}")]
    Other(String),
}

pub(super) struct Sender<'a> {
    pub coordinator: &'a Arc<Coordinator>,
    pub matrix: &'a HostedMatrix,
    pub placement: &'a Placement,
    /// The segments that a domain's replicas are to divide evenly, and their rows.
    pub balanced: &'a [(SegmentId, usize)],
}

impl Sender<'_> {
    /// Gives the points that did not take the segment, and why.
    pub(super) async fn send(
        &self,
        id: SegmentId,
        segment: &Arc<Segment>,
        points: &[usize],
    ) -> Vec<(usize, Refusal)> {
        let mut refusals: Vec<(usize, Refusal)> = Vec::new();
        for prime in 0..self.matrix.codes.len() {
            let mut points = points.to_vec();
            points.retain(|point| refusals.iter().all(|(refused, _)| refused != point));
            refusals.extend(self.send_prime(id, segment.clone(), prime, points).await);
        }
        refusals
    }

    async fn send_prime(
        &self,
        id: SegmentId,
        segment: Arc<Segment>,
        prime: usize,
        mut waiting: Vec<usize>,
    ) -> Vec<(usize, Refusal)> {
        let holdings = self.coordinator.holdings(self.matrix, Some(self.placement));
        let name = |point| ShareName { segment: id, point, prime };
        waiting.retain(|&point| {
            !holdings.eligible(self.placement, point).iter().any(|(_, held)| held.holds(&name(point)))
        });
        if waiting.is_empty() {
            return Vec::new();
        }
        let by_load = |point| holdings.by_load(self.placement, point, self.balanced);
        let mut replicas: Vec<_> = (0..self.placement.domains.len()).map(by_load).collect();
        let mut assigner =
            blocking(move || segment.assigner(prime, |point| std::mem::take(&mut replicas[point]))).await;
        let assignments: Vec<_> = waiting.iter().filter_map(|&point| assigner.assign(point)).collect();

        let began = Instant::now();
        let bytes: u64 = assignments.iter().map(|assignment| assignment.shape().operand_bytes()).sum();
        let mut deadline = began + SENDING_TIME + Duration::from_secs(bytes / SLOWEST_BYTES_A_SECOND);
        let send = async |assignment: Arc<Assignment<_>>| {
            (assignment.point(), self.send_share(&assignment, name(assignment.point())).await)
        };
        let mut sending: FuturesUnordered<_> = assignments.into_iter().map(send).collect();
        let mut taken = Vec::new();
        let mut refusals = Vec::new();
        while let Ok(Some((point, outcome))) = timeout_at(deadline, sending.next()).await {
            waiting.retain(|&other| other != point);
            match outcome {
                Ok(()) => taken.push(point),
                Err(refusal) => refusals.push((point, refusal)),
            }
            if holdings.suffice(&taken) {
                deadline =
                    deadline.min(Instant::now() + (STRAGGLER_FACTOR * began.elapsed()).max(STRAGGLER_TIME));
            }
        }
        refusals.extend(waiting.into_iter().map(|point| (point, Refusal::Other("it took too long".into()))));
        refusals
    }

    /// Offers the share to the domain's replicas in turn.
    async fn send_share(
        &self,
        assignment: &Arc<Assignment<Arc<Replica>>>,
        name: ShareName,
    ) -> Result<(), Refusal> {
        let mut outcome = Err(Refusal::Other("none of its workers can host just now".into()));
        for (place, replica) in assignment.replicas().iter().enumerate() {
            outcome = self.send_to_replica(assignment, place, name).await;
            let Err(refusal) = &outcome else { break };
            tracing::warn!(
                domain = replica.row.domain,
                worker = replica.id,
                failure = refusal.to_string(),
                "share not kept"
            );
        }
        outcome
    }

    /// Makes sure, just before a send, that no worker of the domain has had another point of the
    /// placement. Gives what this replica holds, and the room that it has.
    async fn check_domain(
        &self,
        replica: &Replica,
        domain: &str,
        point: usize,
    ) -> Result<(Inventory, u64), Refusal> {
        let coordinator = self.coordinator;
        let Listed::Shares { inventory, free_bytes, .. } = coordinator.list_shares(replica).await else {
            return Err(Refusal::Other("it does not list its shares".into()));
        };
        coordinator
            .survey(|other| other.row.domain == domain && other.listing.asked_at().is_none())
            .wait()
            .await;
        let holdings = coordinator.holdings(self.matrix, Some(self.placement));
        let lists_another = inventory.has_anothers_share(self.placement.id, Some(point))
            || holdings.with_anothers_share(self.placement).contains(&domain);
        let is_clear =
            !lists_another && self.admit(replica, domain).await.map_err(|_| Refusal::DatabaseAway)?;
        if !is_clear {
            let taint = Taint { placement: self.placement.id, domain: domain.into() };
            self.matrix.upkeep.lock().unwrap().taints.insert(taint);
            return Err(Refusal::Other("one of its workers has had another domain's share".into()));
        }
        Ok((inventory, free_bytes))
    }

    /// A worker that was wiped lists nothing and may remember all, so the database is asked too.
    async fn admit(&self, replica: &Replica, domain: &str) -> store::Result<bool> {
        let Coordinator { db, pool, .. } = &**self.coordinator;
        let placement = placement_key(self.placement.id);
        let outsiders = db.recipients_outside(&placement, domain).await?;
        let domains = pool.domains();
        let mut replicas = domains.iter().filter(|other| other.name == domain).flat_map(|own| &own.replicas);
        let has_taken_one_in = replicas.any(|other| outsiders.contains(&other.row.endpoint));
        Ok(!has_taken_one_in
            && db.admit_recipient(&placement, &replica.row.endpoint, domain, store::now()).await?)
    }

    async fn send_to_replica(
        &self,
        assignment: &Arc<Assignment<Arc<Replica>>>,
        place: usize,
        name: ShareName,
    ) -> Result<(), Refusal> {
        let coordinator = self.coordinator;
        let request = assignment.request(place, 0..assignment.shape().rows);
        let replica = request.replica();
        let (inventory, free_bytes) = self.check_domain(replica, assignment.domain(), name.point).await?;
        if inventory.holds(&name) {
            return Ok(());
        }
        if free_bytes < request.shape().operand_bytes() {
            return Err(Refusal::NoRoom);
        }
        let route = Route::Keep { spelt: name.spelt(coordinator.blobs.installation()) };
        match (Link { coordinator, request: &request, upload_turns: None }).send(&route).await {
            Ok(_) => {
                replica.listing.note_held(name);
                Ok(())
            }
            Err(LinkError::Refused(StatusCode::INSUFFICIENT_STORAGE)) => Err(Refusal::NoRoom),
            Err(error) => Err(Refusal::Other(error.to_string())),
        }
    }
}
