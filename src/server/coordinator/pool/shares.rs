//! Asking the workers which shares they hold, and deleting shares.

use std::{sync::Arc, time::Duration};

use futures_util::{StreamExt, future::join_all, stream};
use reqwest::{Method, StatusCode};
use tokio::{sync::watch, task::JoinHandle, time::timeout};

use super::{Domain, Pool, Replica, transport::Call};
use crate::{
    engine::hosted::{
        self, Holders, Listed, Listing, News, Room, ShareName, Site,
        timing::{LISTING_TIMEOUT, SURVEY_PATIENCE},
    },
    protocol::wire::{self, ShareList},
    server::resources::{compute, uptime},
};

/// Room for a few hundred thousand names, which a domain's replicas divide.
const LISTING_BYTES: usize = 32 << 20;
/// Fewer than any of our names takes. It bounds what parsing a listing allocates.
const BYTES_PER_NAME: usize = 32;
const DELETE_TIMEOUT: Duration = Duration::from_secs(30);
const DELETIONS_AT_ONCE: usize = 8;

/// Listings that have been asked for. They go on whether or not anyone waits for them.
pub(crate) struct Survey(Vec<JoinHandle<()>>);

impl Survey {
    pub(crate) async fn wait(self) {
        let _ = timeout(SURVEY_PATIENCE, join_all(self.0)).await;
    }
}

impl Holders for Pool {
    type Replica = Arc<Replica>;

    fn sites(&self, placement: Option<u64>, only: Option<&[String]>) -> Vec<Site<Arc<Replica>>> {
        let holder = |replica: &Arc<Replica>| {
            replica.listing().holder(replica.clone(), replica.row.created_at, placement)
        };
        let site = |domain: &Arc<Domain>| Site {
            domain: domain.name.as_str().into(),
            replicas: domain.replicas.iter().map(holder).collect(),
            is_quarantined: self.is_quarantined(domain),
        };
        let is_wanted = |domain: &&Arc<Domain>| {
            !domain.replicas.is_empty() && only.is_none_or(|names| names.contains(&domain.name))
        };
        self.domains().iter().filter(is_wanted).map(site).collect()
    }
}

impl Pool {
    /// Wakes when what some worker holds has changed.
    pub(crate) fn holdings_changes(&self) -> watch::Receiver<()> {
        self.holdings_changed.subscribe()
    }

    pub(crate) fn take_news(&self) -> Vec<News> {
        std::mem::take(&mut self.news.lock().unwrap())
    }

    pub(super) fn update_listing<N: IntoIterator<Item = News>>(
        &self,
        replica: &Replica,
        change: impl FnOnce(&mut Listing) -> N,
    ) {
        // The lock is kept until the news is in, so that nobody sees the change without it.
        let mut listing = replica.listing();
        let mut news = change(&mut listing).into_iter().peekable();
        if news.peek().is_some() {
            self.news.lock().unwrap().extend(news);
            self.holdings_changed.send_replace(());
        }
    }

    /// Asks the workers of these domains, or of all, at once.
    pub(crate) fn survey(self: &Arc<Self>, only: Option<&[String]>) -> Survey {
        self.survey_those(|replica| only.is_none_or(|names| names.contains(&replica.row.domain)))
    }

    /// The same, for a domain's workers that have not replied since they came up.
    pub(crate) fn survey_newcomers(self: &Arc<Self>, domain: &str) -> Survey {
        self.survey_those(|replica| replica.row.domain == domain && replica.listing().is_new())
    }

    fn survey_those(self: &Arc<Self>, is_wanted: impl Fn(&Replica) -> bool) -> Survey {
        let domains = self.domains();
        let wanted = domains.iter().flat_map(|domain| domain.healthy()).filter(|replica| is_wanted(replica));
        Survey(wanted.map(|replica| self.list(replica)).collect())
    }

    /// Asks a worker what it holds, unless that is under way.
    pub(crate) fn list_unless_busy(self: &Arc<Self>, replica: &Arc<Replica>) {
        if replica.is_up() && replica.being_listed.try_lock().is_ok() {
            self.list(replica);
        }
    }

    /// The task ends once the reply to a request that began after this call is recorded, or the lack of one.
    pub(crate) fn list(self: &Arc<Self>, replica: &Arc<Replica>) -> JoinHandle<()> {
        let (this, replica, wanted_at) = (self.clone(), replica.clone(), uptime());
        tokio::spawn(async move {
            let _turn = replica.being_listed.lock().await;
            if replica.listing().asked_at() > Some(wanted_at) || !replica.is_up() {
                return;
            }
            let replicas = this
                .domains()
                .iter()
                .find(|domain| domain.name == replica.row.domain)
                .map(|own| own.replicas.len());
            let most_bytes = LISTING_BYTES / replicas.unwrap_or(1).max(1);
            let cursor = replica.listing().ask(uptime());
            let fetched = timeout(LISTING_TIMEOUT, this.fetch_listing(&replica, cursor, most_bytes)).await;
            let listed = fetched.ok().flatten().unwrap_or(Listed::NoReply);
            let listed_since = replica.listing().listed_since();
            if replica.is_up() {
                this.update_listing(&replica, |listing| {
                    listing.record(listed, most_bytes / BYTES_PER_NAME, uptime())
                });
            }
            if replica.listing().listed_since() != listed_since {
                this.holdings_changed.send_replace(());
            }
        })
    }

    async fn fetch_listing(
        &self,
        replica: &Replica,
        cursor: Option<String>,
        most_bytes: usize,
    ) -> Option<Listed> {
        // A cursor has only the characters of a share's name, so it needs no escaping.
        let query = cursor.as_ref().map(|cursor| format!("?{}={cursor}", wire::SINCE)).unwrap_or_default();
        let call = Call::new(Method::GET, format!("{}{query}", wire::SHARES_PATH));
        let mut reply = replica.send(Call { most_reply_bytes: most_bytes as u64, ..call }).await.ok()?;
        match reply.status() {
            StatusCode::OK => {}
            StatusCode::NOT_FOUND | StatusCode::METHOD_NOT_ALLOWED | StatusCode::NOT_IMPLEMENTED
                if cursor.is_none() =>
            {
                return Some(Listed::CannotHost);
            }
            _ => return None,
        }
        let mut body = Vec::new();
        while let Some(chunk) = reply.chunk().await.ok()? {
            body.extend_from_slice(Some(&chunk).filter(|chunk| body.len() + chunk.len() <= most_bytes)?);
        }
        let installation = self.installation.clone();
        compute(8 * body.len(), move || {
            parse_listing(&body, most_bytes / BYTES_PER_NAME, &installation, cursor.is_some())
        })
        .await
    }

    pub(crate) async fn delete_share(&self, replica: &Replica, name: ShareName) {
        let call = Call::new(Method::DELETE, wire::share_path(&name.text(&self.installation)));
        if !replica.has_left()
            && matches!(timeout(DELETE_TIMEOUT, replica.send(call)).await, Ok(Ok(reply)) if reply.status().is_success())
        {
            self.update_listing(replica, |listing| listing.remove(name));
        }
    }

    pub(crate) async fn delete_shares(&self, shares: impl IntoIterator<Item = (Arc<Replica>, ShareName)>) {
        let delete =
            |(replica, name): (Arc<Replica>, _)| async move { self.delete_share(&replica, name).await };
        stream::iter(shares).for_each_concurrent(DELETIONS_AT_ONCE, delete).await;
    }

    /// Deletes these shares in the background, unless the last sweep of this worker is still under way.
    pub(crate) fn sweep(self: &Arc<Self>, replica: Arc<Replica>, names: Vec<ShareName>) {
        let (this, Ok(turn)) = (self.clone(), replica.being_swept.clone().try_lock_owned()) else { return };
        tokio::spawn(async move {
            this.delete_shares(Vec::from_iter(names.into_iter().map(|name| (replica.clone(), name)))).await;
            drop(turn);
            // Only the worker knows how much room that has made.
            this.list(&replica);
        });
    }
}

fn parse_listing(body: &[u8], most_names: usize, installation: &str, has_cursor: bool) -> Option<Listed> {
    memchr::memchr_iter(b',', body).nth(most_names).is_none().then_some(())?;
    // An older worker may answer every GET as it does its health check.
    let Ok(ShareList { shares, free_bytes, held_bytes, query_bytes, stacks, cursor, gone }) =
        serde_json::from_slice(body)
    else {
        return Some(Listed::CannotHost);
    };
    let own =
        |names: Vec<String>| names.iter().filter_map(|name| ShareName::parse(name, installation)).collect();
    Some(Listed::Shares(hosted::ShareList {
        held: own(shares),
        gone: gone.filter(|_| has_cursor).map(own),
        cursor: cursor.filter(|cursor| wire::is_share_name(cursor)),
        room: Room { free_bytes, held_bytes: held_bytes.unwrap_or(0), query_bytes, takes_stacks: stacks },
    }))
}
