//! A worker that dials out. It keeps its tunnels to every coordinator, and serves its routes through them.
//!
//! A balancer decides which coordinator a connection reaches. Each coordinator tells the worker of all
//! the others, so the worker dials until it has met them all, and then stops.

mod identity;

use std::{
    sync::{Arc, Mutex},
    time::{Duration, Instant},
};

use anyhow::Context;
use axum::{
    Router,
    http::{HeaderValue, Request, header::AUTHORIZATION},
    routing::get_service,
};
use futures_util::future::try_join_all;
use hyper::{body::Incoming, server::conn::http2, service::service_fn};
use hyper_util::rt::{TokioExecutor, TokioIo};
use secrecy::SecretString;
use tokio::{
    sync::watch,
    time::{sleep, timeout},
};
use tokio_util::{sync::CancellationToken, task::TaskTracker};
use tower::ServiceExt;

use super::{Host, KEEPING_LEASE, LEASE, lock};
use crate::{
    engine::redial::{Dialled, Redial},
    protocol::{
        outbound::{authorization, root_cause},
        problem::Kind,
        secret,
        tunnel::{self, DialError, Dialer, End, Hello, Lane, Opened, Socket, TunnelName},
        wire,
    },
    server::http,
};

const LEAVING_TIMEOUT: Duration = Duration::from_secs(5);

pub(crate) struct Outbound {
    host: Arc<Host>,
    router: Router,
    /// Shown to the routes on a coordinator's behalf: the worker chose whom it dialled.
    own_secret: Option<HeaderValue>,
    identity: SecretString,
    process: String,
    started: Instant,
    held: watch::Sender<Vec<Held>>,
    /// Its id in the pool, once it has had a tunnel.
    id: Mutex<Option<String>>,
    note: watch::Sender<String>,
    draining: CancellationToken,
    tunnels: TaskTracker,
}

/// An open tunnel.
struct Held {
    /// Tells it from an earlier one of its name, which may not have closed yet.
    serial: u64,
    name: TunnelName,
    /// Those that its coordinator last said are running, itself included.
    coordinators: Vec<String>,
}

/// The coordinators that the worker knows of, each once.
fn coordinators(held: &[Held]) -> Vec<&String> {
    let mut all: Vec<_> = held.iter().flat_map(|tunnel| &tunnel.coordinators).collect();
    all.sort();
    all.dedup();
    all
}

/// The tunnels that the worker knows it should have, and has not.
fn lacking(held: &[Held]) -> Vec<TunnelName> {
    let lanes =
        |coordinator: &String| Lane::ALL.map(|lane| TunnelName { coordinator: coordinator.clone(), lane });
    let wanted = coordinators(held).into_iter().flat_map(lanes);
    wanted.filter(|name| held.iter().all(|tunnel| tunnel.name != *name)).collect()
}

impl Outbound {
    /// `router` is the host's, which has made and locked its directory by now. `secret` is the host's too.
    pub(crate) fn new(
        host: Arc<Host>,
        router: Router,
        secret: Option<&SecretString>,
    ) -> anyhow::Result<Arc<Self>> {
        Ok(Arc::new(Self {
            identity: host.data_dir.as_deref().map_or_else(|| Ok(secret::generate()), identity::load)?,
            host,
            router,
            own_secret: secret.map(authorization).transpose()?,
            process: secret::random_hex::<16>(),
            started: Instant::now(),
            held: watch::Sender::default(),
            id: Mutex::default(),
            note: watch::Sender::default(),
            draining: CancellationToken::new(),
            tunnels: TaskTracker::new(),
        }))
    }

    /// What it serves on a port, if it is given one.
    pub(crate) fn monitoring_router(&self) -> Router {
        let add = |router: Router, path| router.route(path, get_service(self.router.clone()));
        let router = [wire::HEALTH_PATH, "/metrics"].into_iter().fold(Router::new(), add);
        http::with_fallbacks(router, "an outbound worker's port serves /healthz and /metrics")
    }

    /// Serves until `stop`, gives the requests in hand `drain` to finish, and leaves the pool unless it has
    /// shares on its disk. It waits for a coordinator that is away, and fails when one refuses it.
    pub(crate) async fn run(
        self: &Arc<Self>,
        dialers: &[Dialer],
        stop: &CancellationToken,
        drain: Duration,
    ) -> anyhow::Result<()> {
        let dialling = dialers.iter().map(|dialer| async move {
            self.keep_dialling(dialer, stop).await.with_context(|| format!("cannot join {}", dialer.url()))
        });
        let draining = async {
            stop.cancelled().await;
            self.note.send_replace(tunnel::STOPPING.into());
            self.draining.cancel();
            self.tunnels.close();
            let _ = timeout(drain, self.tunnels.wait()).await;
            Ok(())
        };
        tokio::try_join!(try_join_all(dialling), draining)?;
        // Leaving closes the tunnels, so it comes after the last answer.
        self.leave(dialers).await;
        Ok(())
    }

    async fn keep_dialling(
        self: &Arc<Self>,
        dialer: &Dialer,
        stop: &CancellationToken,
    ) -> Result<(), DialError> {
        let (mut redial, mut trouble) = (Redial::default(), None);
        while !stop.is_cancelled() {
            // Only the first dial is let finish, or the worker could be registered without knowing its id.
            let opening = dialer.open(|| self.hello());
            let is_enrolled = lock(&self.id).is_some();
            let outcome =
                if is_enrolled { stop.run_until_cancelled(opening).await } else { Some(opening.await) };
            let dialled = match outcome {
                None => break,
                Some(Ok(Some(opened))) => {
                    trouble = None;
                    self.hold(opened, dialer);
                    Dialled::Opened
                }
                Some(Ok(None)) => Dialled::Needless { coordinators: coordinators(&self.held.borrow()).len() },
                Some(Err(error)) if self.is_final(&error) => return Err(error),
                Some(Err(error)) => {
                    let error = error.to_string();
                    if trouble.replace(error.clone()).as_ref() != Some(&error) {
                        tracing::warn!(coordinator = dialer.url(), error, "cannot connect; trying again");
                    }
                    Dialled::Failed
                }
            };
            stop.run_until_cancelled(self.wait_to_dial(&mut redial, dialled)).await;
        }
        Ok(())
    }

    /// Returns once a tunnel is lacking and the pause is over. A new lack cuts a long pause short.
    async fn wait_to_dial(&self, redial: &mut Redial, dialled: Dialled) {
        let mut held = self.held.subscribe();
        // One read guard only: a second would wait behind a writer that waits for the first.
        let (lacked, had_any) = {
            let tunnels = held.borrow();
            (lacking(&tunnels), !tunnels.is_empty())
        };
        let is_news = |held: &Vec<Held>| {
            (had_any && held.is_empty()) || lacking(held).iter().any(|name| !lacked.contains(name))
        };
        let is_wanted = |held: &Vec<Held>| held.is_empty() || !lacking(held).is_empty();
        let pause = redial.pause_after(dialled, rand::random());
        let had_news = timeout(pause, held.wait_for(is_news)).await.is_ok();
        if had_news || !is_wanted(&held.borrow()) {
            let _ = held.wait_for(is_wanted).await;
            sleep(redial.pause_after_news(rand::random())).await;
        }
    }

    /// Once a worker has had a tunnel, only the coordinator's own refusal ends it.
    fn is_final(&self, error: &DialError) -> bool {
        let is_dismissed = matches!(error, DialError::Refused { problem }
            if [Kind::Unauthorized, Kind::WorkerReplaced].into_iter().any(|kind| problem.is(kind)));
        is_dismissed || (lock(&self.id).is_none() && !error.may_pass())
    }

    fn hello(&self) -> Hello {
        Hello {
            identity: self.identity.clone(),
            process: self.process.clone(),
            uptime: self.started.elapsed(),
            lease: if self.host.data_dir.is_some() { KEEPING_LEASE } else { LEASE },
            held: self.held.borrow().iter().map(|tunnel| tunnel.name.clone()).collect(),
        }
    }

    /// Serves the tunnel in a task of its own, and counts it as held meanwhile.
    fn hold(self: &Arc<Self>, opened: Opened, dialer: &Dialer) {
        let (serial, name, id) = (rand::random(), opened.welcome.tunnel.clone(), &opened.welcome.worker);
        if lock(&self.id).replace(id.clone()).as_ref() != Some(id) {
            tracing::info!(coordinator = dialer.url(), worker = id, "enrolled");
        }
        let tunnel = name.to_string();
        tracing::info!(tunnel, "tunnel is open");
        let coordinators = vec![name.coordinator.clone()];
        self.held.send_modify(|held| held.push(Held { serial, name, coordinators }));
        let this = self.clone();
        self.tunnels.spawn(async move {
            this.host.tunnels.inc();
            let cause = this.serve(opened, serial).await.err().map(|error| root_cause(&error));
            this.host.tunnels.dec();
            tracing::info!(tunnel, cause, "tunnel has closed");
            this.held.send_modify(|held| held.retain(|tunnel| tunnel.serial != serial));
        });
    }

    async fn serve(self: &Arc<Self>, opened: Opened, serial: u64) -> hyper::Result<()> {
        let this = self.clone();
        let on_note = move |note: &str| this.note_coordinators(serial, note);
        let socket = Socket::new(opened.stream, End::Worker, self.note.subscribe(), on_note).await;
        let (router, own_secret) = (self.router.clone(), self.own_secret.clone());
        let service = service_fn(move |mut request: Request<Incoming>| {
            request.headers_mut().extend(own_secret.clone().map(|secret| (AUTHORIZATION, secret)));
            router.clone().oneshot(request)
        });
        // A request that waits for memory leaves its window unread. The others must have room to go on.
        let window = (self.host.memory.total() / 4).clamp((4 * tunnel::STREAM_WINDOW).into(), 1 << 30);
        let mut builder = http2::Builder::new(TokioExecutor::new());
        builder
            .initial_stream_window_size(tunnel::STREAM_WINDOW)
            .initial_connection_window_size(window as u32)
            .max_frame_size(tunnel::MAX_FRAME_BYTES)
            .auto_date_header(false)
            // The routes bound the requests in hand, and a coordinator may withdraw any number at once.
            .max_concurrent_streams(None)
            .max_pending_accept_reset_streams(usize::MAX)
            .max_local_error_reset_streams(None);
        let mut connection = Box::pin(builder.serve_connection(TokioIo::new(socket), service));
        if let Some(outcome) = self.draining.run_until_cancelled(connection.as_mut()).await {
            return outcome;
        }
        connection.as_mut().graceful_shutdown();
        connection.await
    }

    fn note_coordinators(&self, serial: u64, note: &str) {
        self.held.send_if_modified(|held| {
            let Some(tunnel) = held.iter_mut().find(|tunnel| tunnel.serial == serial) else { return false };
            let running: Vec<_> = note.split_whitespace().map(String::from).collect();
            std::mem::replace(&mut tunnel.coordinators, running) != tunnel.coordinators
        });
    }

    async fn leave(&self, dialers: &[Dialer]) {
        let Some(id) = lock(&self.id).clone() else { return };
        if self.host.keeps_shares() {
            return tracing::info!("staying in the pool, since its shares are on disk");
        }
        let attempts = dialers.iter().map(|dialer| Box::pin(dialer.leave(&id)));
        match timeout(LEAVING_TIMEOUT, futures_util::future::select_ok(attempts)).await {
            Ok(Ok(_)) => tracing::info!("left the pool"),
            outcome => {
                let error = outcome.ok().and_then(Result::err).map(|error| error.to_string());
                tracing::warn!(error, "cannot leave; the registration will expire");
            }
        }
    }
}
