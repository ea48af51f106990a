//! `sdmm worker`.

use std::{
    net::{IpAddr, Ipv4Addr, SocketAddr},
    path::PathBuf,
    sync::Arc,
    time::Duration,
};

use anyhow::{Context, ensure};
use secrecy::{ExposeSecret, SecretString};
use tokio_util::sync::CancellationToken;

use super::{
    args::{TlsArgs, bytes, positive, switch},
    enrol::Enrolment,
    exit::usage,
    kernel::KernelArgs,
    logging::LogArgs,
    outbound, remote, signals,
};
use crate::{
    math::field,
    protocol::{
        address::{BaseUrl, PlainHttp},
        api::WorkerRequest,
        secret,
        tls::Identity,
    },
    server::{http::Listener, resources, worker},
};

const SECRETS: &str = "Secrets come from the environment, or from the file that NAME_FILE gives:
  SDMM_API_KEY        The worker key, for --coordinator
  SDMM_WORKER_SECRET  What callers must show [default: made anew when enrolling; none on loopback]
  SDMM_PROXY          As --proxy, for a URL with a password";

const DEFAULT_LISTEN: SocketAddr = SocketAddr::new(IpAddr::V4(Ipv4Addr::LOCALHOST), 9000);

#[derive(clap::Args)]
#[command(after_help = SECRETS)]
pub(super) struct Args {
    /// The address to serve on [default: 127.0.0.1:9000; none with --outbound]
    #[arg(long, env = "SDMM_LISTEN", value_name = "ADDR", value_parser = super::args::address)]
    pub listen: Option<SocketAddr>,
    /// Threads that multiply [default: one for each core]
    #[arg(long, env = "SDMM_THREADS", value_name = "N", value_parser = clap::value_parser!(u16).range(1..=4096))]
    threads: Option<u16>,
    #[command(flatten)]
    kernel: KernelArgs,
    /// Enrol with this coordinator, over a link that needs no set-up, and leave on SIGTERM unless shares stay in --data-dir
    #[arg(long, env = "SDMM_COORDINATOR", value_name = "URL")]
    pub coordinator: Vec<String>,
    /// Dial out to the coordinator and open no port; --coordinator may then be given more than once
    #[arg(long, env = "SDMM_OUTBOUND", value_parser = switch())]
    pub outbound: bool,
    /// With --outbound, reach the coordinator through this HTTP proxy, by CONNECT
    #[arg(long, env = "SDMM_PROXY", value_name = "URL", hide_env_values = true)]
    pub proxy: Option<String>,
    /// The URL at which the coordinator reaches this worker [default: https://ADDRESS:PORT, by the route to it]
    #[arg(long, env = "SDMM_ADVERTISE", value_name = "URL", requires = "coordinator")]
    pub advertise: Option<String>,
    /// Trust only this certificate or authority for the coordinator, in PEM
    #[arg(long, env = "SDMM_CA_CERT", value_name = "FILE")]
    pub ca_cert: Option<PathBuf>,
    #[command(flatten)]
    pub tls: TlsArgs,
    /// The memory for requests and held shares [default: 60% of the machine's or container's]
    #[arg(long, env = "SDMM_MEMORY", value_name = "SIZE", value_parser = bytes)]
    memory: Option<u64>,
    /// Keep held shares here, across restarts and beyond --memory [default: in memory alone]
    // Not `SDMM_DATA_DIR`, which workers inherit wherever it is set for a coordinator.
    #[arg(long, env = "SDMM_WORKER_DATA_DIR", value_name = "DIR")]
    data_dir: Option<PathBuf>,
    /// All held shares together; more get 507 [default: half of --memory, or what the disk has free]
    #[arg(long, env = "SDMM_MAX_HELD_BYTES", value_name = "SIZE", value_parser = bytes)]
    max_held_bytes: Option<u64>,
    /// Shares in hand at once; more get 503
    #[arg(long, env = "SDMM_MAX_REQUESTS", value_name = "N", default_value_t = 1024, value_parser = positive())]
    max_requests: u32,
    /// After SIGTERM, shares in hand get this long
    #[arg(long, env = "SDMM_DRAIN_SECONDS", value_name = "N", default_value_t = 20)]
    pub drain_seconds: u32,
    #[command(flatten)]
    log: LogArgs,
}

pub(super) async fn run(args: Args) -> anyhow::Result<()> {
    args.log.start()?;
    signals::set_limits();
    args.kernel.apply();
    worker::check_kernel();
    if args.outbound {
        return outbound::run(args).await;
    }
    if args.coordinator.len() > 1 || args.proxy.as_ref().is_some_and(|url| !url.is_empty()) {
        return Err(usage("--proxy, and more than one --coordinator, need --outbound"));
    }
    let listen = args.listen.unwrap_or(DEFAULT_LISTEN);
    let (mut identity, mut secret) = (args.tls.identity()?, secret::from_env("SDMM_WORKER_SECRET")?);
    let listener = Listener::bind(listen)?;
    let mut enrolment = None;
    if let Some(coordinator) = args.coordinator.first() {
        let secret = secret.get_or_insert_with(secret::generate);
        enrolment = Some(args.enrolment(coordinator, listener.address(), &mut identity, secret).await?);
    }
    args.tls.check_plain(listen, identity.is_some())?;
    ensure!(
        secret.is_some() || args.tls.insecure_http || listen.ip().is_loopback(),
        "anyone who reaches {listen} could use this worker; set SDMM_WORKER_SECRET, or enrol with --coordinator"
    );

    let listener = listener.with_tls(identity.as_ref())?;
    let threads = args.threads();
    let host = args.host(secret)?;
    let router = worker::router(&host)?;
    let (signalled, stop) = (signals::on_stop()?, CancellationToken::new());
    tracing::info!(url = listener.url(), threads, kernel = field::instruction_set(), "worker is serving");
    let server = tokio::spawn(listener.serve(router, stop.clone()));

    // It leaves the pool before it stops serving, so that no share is sent to a closed door.
    match enrolment {
        Some(enrolment) => enrolment.keep(&signalled, || host.keeps_shares()).await?,
        None => signalled.cancelled().await,
    }
    stop.cancel();
    let _ = tokio::time::timeout(Duration::from_secs(args.drain_seconds.into()), server).await;
    tracing::info!("stopped");
    Ok(())
}

impl Args {
    pub(super) fn threads(&self) -> usize {
        self.threads.map_or_else(resources::cores, Into::into)
    }

    pub(super) fn host(&self, secret: Option<SecretString>) -> anyhow::Result<Arc<worker::Host>> {
        worker::Host::new(worker::Config {
            threads: self.threads(),
            memory: self.memory.unwrap_or_else(resources::default_memory),
            max_requests: self.max_requests as usize,
            max_held_bytes: self.max_held_bytes,
            data_dir: self.data_dir.clone(),
            secret,
        })
    }

    /// Makes a certificate where the advertised URL needs one and none was given.
    async fn enrolment(
        &self,
        coordinator: &str,
        bound: SocketAddr,
        identity: &mut Option<Identity>,
        secret: &SecretString,
    ) -> anyhow::Result<Enrolment> {
        let client = remote::connect(coordinator, self.ca_cert.as_deref(), self.tls.insecure_http)?;
        let url = match &self.advertise {
            Some(url) => url.clone(),
            None if bound.ip().is_unspecified() => {
                let (own, port) = (own_address(&client.url).await?.to_canonical(), bound.port());
                ensure!(
                    own.is_ipv4() || bound.is_ipv6(),
                    "the route to the coordinator is IPv6, and {bound} takes only IPv4; \
                     give --listen [::]:{port}, or --advertise"
                );
                format!("https://{}", SocketAddr::new(own, port))
            }
            None => format!("https://{bound}"),
        };
        let plain = PlainHttp { allowed: self.tls.insecure_http, flag: "--insecure-http" };
        let url = BaseUrl::parse(&url, plain).context("--advertise")?;
        ensure!(url.is_tls() || identity.is_none(), "with --tls-cert, --advertise must be an https:// URL");
        ensure!(
            self.advertise.is_some() || url.is_loopback() <= client.url.is_loopback(),
            "a coordinator elsewhere cannot reach {bound}; give --listen 0.0.0.0:{}, or --advertise",
            bound.port()
        );
        if url.is_tls() && identity.is_none() {
            *identity = Some(Identity::self_signed(vec![url.host().into()])?);
        }
        let request = WorkerRequest {
            url: url.as_str().into(),
            secret: Some(secret.expose_secret().into()),
            certificate: identity.as_ref().map(|identity| identity.certificate.clone()),
            ..WorkerRequest::default()
        };
        Ok(Enrolment::new(client, request))
    }
}

/// This machine's address on the route to the coordinator. Connecting a UDP socket sends nothing.
async fn own_address(coordinator: &BaseUrl) -> anyhow::Result<IpAddr> {
    let find = async {
        let target = tokio::net::lookup_host((coordinator.host(), coordinator.port()))
            .await?
            .min()
            .context("no address")?;
        let socket =
            tokio::net::UdpSocket::bind(if target.is_ipv4() { "0.0.0.0:0" } else { "[::]:0" }).await?;
        socket.connect(target).await?;
        anyhow::Ok(socket.local_addr()?.ip())
    };
    find.await
        .context("cannot tell this worker's address from the route to the coordinator; give --advertise")
}
