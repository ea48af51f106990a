//! Sending each domain that lacks a share what it had, byte for byte, and the others nothing.

use std::{
    collections::BTreeSet,
    sync::{Arc, atomic::Ordering::Relaxed},
};

use futures_util::future::join_all;

use super::{
    form::{HostedMatrix, Snapshot},
    sending::Sender,
};
use crate::{
    engine::hosted::{SegmentInfo, Version},
    protocol::problem::Problem,
    server::coordinator::Coordinator,
};

impl Coordinator {
    pub(super) async fn repair(self: &Arc<Self>, snapshot: &Snapshot) -> Result<(), Problem> {
        let matrix = &*snapshot.matrix;
        let version = snapshot.placed()?;
        let domain_at = |point: usize| &version.placement.domains[point];

        // Another coordinator may have sent the shares since these workers were last asked.
        let suspects: BTreeSet<_> =
            points_of(&self.repairs_due(matrix, version)).into_iter().map(domain_at).collect();
        let domains = self.registered_domains(Some(&version.placement));
        let replicas = domains
            .iter()
            .filter(|domain| suspects.contains(&domain.name))
            .flat_map(|domain| domain.healthy());
        join_all(Vec::from_iter(replicas.map(|replica| self.list_shares(replica)))).await;

        let began = self.hosts.now();
        let repairs = self.repairs_due(matrix, version);
        self.send_again(snapshot, version, &repairs).await?;
        points_of(&repairs).into_iter().for_each(|point| self.count_against(matrix, domain_at(point), began));
        Ok(())
    }

    fn repairs_due<'a>(
        &self,
        matrix: &HostedMatrix,
        version: &'a Version,
    ) -> Vec<(&'a SegmentInfo, Vec<usize>)> {
        let holdings = self.holdings(matrix, Some(&version.placement));
        matrix.upkeep.lock().unwrap().repairs(self.hosts.now(), &holdings, version)
    }

    async fn send_again(
        self: &Arc<Self>,
        snapshot: &Snapshot,
        version: &Version,
        repairs: &[(&SegmentInfo, Vec<usize>)],
    ) -> Result<(), Problem> {
        let matrix = &*snapshot.matrix;
        let balanced: Vec<_> = version.segments.iter().map(|segment| (segment.id, segment.rows)).collect();
        let sender = Sender { coordinator: self, matrix, placement: &version.placement, balanced: &balanced };
        let bytes_per_row = self.sizing(matrix, Some(&version.placement)).working_bytes_per_row;
        let mut refused = Vec::new();
        let mut outcome = Ok(());
        for (info, points) in repairs {
            let points: Vec<_> = points.iter().copied().filter(|point| !refused.contains(point)).collect();
            if points.is_empty() {
                continue;
            }
            let _memory = self.reserve_in_background(bytes_per_row * info.rows as u64).await;
            let segment = match self.load_segment(snapshot, version, info).await {
                Ok(segment) => segment,
                Err(problem) => {
                    outcome = Err(problem);
                    continue;
                }
            };
            let refusals = sender.send(info.id, &segment, &points).await;
            matrix.repairs.fetch_add((points.len() - refusals.len()) as u64, Relaxed);
            refused.extend(refusals.into_iter().map(|(point, _)| point));
        }
        outcome
    }
}

fn points_of(repairs: &[(&SegmentInfo, Vec<usize>)]) -> BTreeSet<usize> {
    repairs.iter().flat_map(|(_, points)| points).copied().collect()
}
