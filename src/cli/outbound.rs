//! `sdmm worker --outbound`.

use std::{net::SocketAddr, time::Duration};

use anyhow::Context;
use secrecy::SecretString;
use tokio_util::sync::CancellationToken;

use super::{exit::usage, signals, worker::Args};
use crate::{
    math::field,
    protocol::{
        address::PlainHttp,
        secret, tls,
        tunnel::{Dialer, Proxy},
    },
    server::{
        http::Listener,
        worker::{self, Outbound},
    },
};

pub(super) async fn run(args: Args) -> anyhow::Result<()> {
    let dialers = dialers(&args)?;
    let secret = metrics_secret(args.listen)?;
    let identity = args.tls.identity()?;
    let listener =
        args.listen.map(|address| Listener::bind(address)?.with_tls(identity.as_ref())).transpose()?;
    let host = args.host(secret.clone())?;
    let router = worker::router(&host)?;
    let outbound = Outbound::new(host, router, secret.as_ref())?;

    let signalled = signals::on_stop()?;
    let (monitoring, threads) = (listener.as_ref().map(Listener::url), args.threads());
    tracing::info!(monitoring, threads, kernel = field::instruction_set(), "worker is dialling out");
    if let Some(listener) = listener {
        tokio::spawn(listener.serve(outbound.monitoring_router(), CancellationToken::new()));
    }
    outbound.run(&dialers, &signalled, Duration::from_secs(args.drain_seconds.into())).await?;
    tracing::info!("stopped");
    Ok(())
}

/// One for each URL of the coordinators.
fn dialers(args: &Args) -> anyhow::Result<Vec<Dialer>> {
    let urls: Vec<_> = args.coordinator.iter().flat_map(|urls| urls.split(',')).map(str::trim).collect();
    if urls.is_empty() || args.advertise.is_some() {
        return Err(usage("--outbound needs --coordinator, and takes no --advertise"));
    }
    let key = secret::from_env("SDMM_API_KEY")?.ok_or_else(|| {
        usage("--outbound needs a worker key in SDMM_API_KEY, or in the file SDMM_API_KEY_FILE")
    })?;
    let proxy = match &args.proxy {
        Some(url) if !url.is_empty() => Some(url.as_str().into()),
        _ => secret::from_env("SDMM_PROXY")?,
    };
    let proxy = proxy.as_ref().map(Proxy::parse).transpose();
    let proxy = proxy.map_err(|why| usage(format!("the proxy's URL is refused: {why:#}")))?;
    let trusted = args.ca_cert.as_deref().map(tls::read_pem).transpose()?;
    trusted.as_deref().map(tls::pins).transpose().context("--ca-cert")?;
    let plain = PlainHttp { allowed: args.tls.insecure_http, flag: "--insecure-http" };
    let dialer = |url| {
        Dialer::new(url, proxy.clone(), plain, trusted.as_deref(), &key)
            .map_err(|why| usage(format!("the coordinator's URL is refused: {why:#}")))
    };
    urls.into_iter().map(dialer).collect()
}

/// Off loopback, `/metrics` is shut to all unless a secret is given.
fn metrics_secret(listen: Option<SocketAddr>) -> anyhow::Result<Option<SecretString>> {
    let is_exposed = listen.is_some_and(|address| !address.ip().is_loopback());
    Ok(secret::from_env("SDMM_WORKER_SECRET")?.or_else(|| is_exposed.then(secret::generate)))
}
