//! Asking the workers which shares they hold.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use futures_util::future::join_all;
use reqwest::StatusCode;
use tokio::{task::JoinHandle, time::timeout};

use super::{form::HostedMatrix, listing::Listed};
use crate::{
    engine::hosted::{Holder, Holdings, Placement, ShareName, Site},
    protocol::wire::{self, ShareList},
    server::{
        coordinator::{Coordinator, Domain, Replica, link::TileName},
        resources::compute,
    },
};

const LISTING_TIMEOUT: Duration = Duration::from_secs(5);
/// Room for a few hundred thousand names, which a domain's replicas divide.
const LISTING_BYTES: usize = 32 << 20;
/// Fewer than any of our names takes. It bounds what parsing a listing allocates.
const BYTES_PER_NAME: usize = 32;
/// How long a caller waits for the slowest listing. The others go on without it.
const SURVEY_PATIENCE: Duration = Duration::from_secs(2);

/// Listings that have been asked for. They go on whether or not anyone waits for them.
pub(super) struct Survey(Vec<JoinHandle<()>>);

impl Survey {
    pub(super) async fn wait(self) {
        let _ = timeout(SURVEY_PATIENCE, join_all(self.0)).await;
    }
}

impl Coordinator {
    /// The pool as this matrix sees it: all of it, or only the domains of a placement.
    pub(super) fn holdings<'a>(
        &self,
        matrix: &'a HostedMatrix,
        only: Option<&Placement>,
    ) -> Holdings<'a, Arc<Replica>> {
        let upkeep = matrix.upkeep.lock().unwrap();
        let holder = |replica: &Arc<Replica>| Holder {
            replica: replica.clone(),
            inventory: replica.listing.inventory(),
        };
        let site = |domain: Arc<Domain>| Site {
            domain: domain.name.clone(),
            replicas: domain.replicas.iter().map(holder).collect(),
            can_host: can_host(&domain),
            is_quarantined: self.pool.is_quarantined(&domain),
            tainted: upkeep.taints.of(&domain.name),
            is_failing: upkeep.is_failing(&domain.name, self.hosts.now()),
        };
        Holdings {
            codes: &matrix.codes,
            sites: self.registered_domains(only).into_iter().map(site).collect(),
        }
    }

    /// The domains that have a worker: all of them, or those of a placement.
    pub(super) fn registered_domains(&self, only: Option<&Placement>) -> Vec<Arc<Domain>> {
        let is_wanted = |domain: &&Arc<Domain>| {
            only.is_none_or(|placement| placement.domains.contains(&domain.name))
                && !domain.replicas.is_empty()
        };
        self.pool.domains().iter().filter(is_wanted).cloned().collect()
    }

    /// Starts asking the wanted replicas that are up.
    pub(super) fn survey(self: &Arc<Self>, is_wanted: impl Fn(&Replica) -> bool) -> Survey {
        let wanted_since = Some(Instant::now());
        let ask = |replica: &Arc<Replica>| {
            let (this, replica) = (self.clone(), replica.clone());
            tokio::spawn(async move {
                let turn = timeout(LISTING_TIMEOUT, replica.listing.asking.clone().lock_owned()).await;
                if turn.is_ok() && replica.listing.asked_at() < wanted_since {
                    this.list_shares(&replica).await;
                }
            })
        };
        let domains = self.pool.domains();
        let replicas = domains.iter().flat_map(|domain| domain.healthy());
        Survey(replicas.filter(|replica| is_wanted(replica)).map(ask).collect())
    }

    /// Asks every worker what it holds and what room it has, and waits a little for the replies.
    pub(in crate::server::coordinator) async fn survey_all(self: &Arc<Self>) {
        self.survey(|_| true).wait().await;
    }

    /// Asks a replica now, and records what it says.
    pub(super) async fn list_shares(&self, replica: &Replica) -> Listed {
        let asked_at = Instant::now();
        let listed = self.fetch_listing(replica).await.unwrap_or(Listed::NoReply);
        if replica.is_up() && replica.listing.record(asked_at, &listed) {
            self.hosts.surprises.send_replace(());
        }
        listed
    }

    async fn fetch_listing(&self, replica: &Replica) -> Option<Listed> {
        let request = replica.client.get(replica.url.join(wire::SHARES_PATH)).timeout(LISTING_TIMEOUT);
        let mut reply = request.send().await.ok()?;
        match reply.status() {
            StatusCode::OK => {}
            StatusCode::NOT_FOUND | StatusCode::METHOD_NOT_ALLOWED | StatusCode::NOT_IMPLEMENTED => {
                return Some(Listed::CannotHost);
            }
            _ => return None,
        }
        let replicas =
            self.pool.domains().iter().find(|domain| domain.name == replica.row.domain)?.replicas.len();
        let most = LISTING_BYTES / replicas.max(1);
        let mut body = Vec::new();
        while let Some(chunk) = reply.chunk().await.ok()? {
            body.extend_from_slice(Some(&chunk).filter(|chunk| body.len() + chunk.len() <= most)?);
        }
        let installation = self.blobs.installation().to_owned();
        compute(8 * body.len(), move || parse_listing(&body, most / BYTES_PER_NAME, &installation)).await
    }
}

fn parse_listing(body: &[u8], most_names: usize, installation: &str) -> Option<Listed> {
    memchr::memchr_iter(b',', body).nth(most_names).is_none().then_some(())?;
    // An older worker may answer every GET as it does its health check.
    let Ok(ShareList { shares, free_bytes }) = serde_json::from_slice(body) else {
        return Some(Listed::CannotHost);
    };
    let names = shares.iter().filter_map(|name| ShareName::parse(name, installation));
    let tiles = shares.iter().filter_map(|name| TileName::parse(name, installation));
    Some(Listed::Shares { inventory: names.collect(), tiles: tiles.collect(), free_bytes })
}

/// Whether it has a replica that is not known to be from before hosting.
pub(super) fn can_host(domain: &Domain) -> bool {
    domain.replicas.iter().any(|replica| !replica.listing.cannot_host())
}
