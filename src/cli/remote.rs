//! Reaching a server from a command.

use std::{
    net::{Ipv4Addr, Ipv6Addr, SocketAddr},
    path::{Path, PathBuf},
    time::Duration,
};

use anyhow::{Context, bail};

use super::{
    args::switch,
    exit::usage,
    output::{note, printable},
};
use crate::protocol::{
    address::{BaseUrl, NamedBy, PlainHttp},
    client::Client,
    outbound, secret, tls,
};

const DEFAULT_SERVER: &str = "http://127.0.0.1:8080";

#[derive(clap::Args)]
#[command(next_help_heading = "Server")]
pub(super) struct ServerArgs {
    /// The coordinator's URL; the key is SDMM_API_KEY, or in the file SDMM_API_KEY_FILE
    #[arg(long, env = "SDMM_SERVER", value_name = "URL", global = true)]
    pub server: Option<String>,
    /// Trust only this certificate or authority for the server, in PEM
    #[arg(long, env = "SDMM_CA_CERT", value_name = "FILE", global = true)]
    ca_cert: Option<PathBuf>,
    /// Allow plain HTTP to a server off loopback
    #[arg(long, env = "SDMM_INSECURE_HTTP", value_parser = switch(), global = true)]
    insecure_http: bool,
}

impl ServerArgs {
    pub(super) fn client(&self) -> anyhow::Result<Client> {
        let url = self.server.as_deref().unwrap_or(DEFAULT_SERVER);
        let client = connect(url, self.ca_cert.as_deref(), self.insecure_http)?;
        Ok(client.announcing_retries(|error| {
            note(printable(&format!("warning: {error}; trying again for a minute")))
        }))
    }
}

pub(super) fn connect(url: &str, ca_cert: Option<&Path>, insecure_http: bool) -> anyhow::Result<Client> {
    let url = BaseUrl::parse(url, PlainHttp { allowed: insecure_http, flag: "--insecure-http" })
        .map_err(|why| usage(format!("the server's URL is refused: {why}")))?;
    let authority = ca_cert.map(tls::read_pem).transpose()?;
    Client::new(url, secret::from_env("SDMM_API_KEY")?.as_ref(), authority.as_deref())
}

#[derive(clap::Args)]
pub(super) struct HealthArgs {
    /// The address that the server or worker listens on
    #[arg(long, env = "SDMM_LISTEN", value_name = "ADDR", value_parser = super::args::address, default_value = "127.0.0.1:8080")]
    listen: SocketAddr,
}

/// Asks for `/readyz`, or a worker's `/healthz`, with TLS or without. It sends no key and reads
/// nothing secret, so it need not know the certificate, which a worker makes anew at each start.
pub(super) async fn health(HealthArgs { mut listen }: HealthArgs) -> anyhow::Result<()> {
    if listen.ip().is_unspecified() {
        listen.set_ip(if listen.is_ipv4() { Ipv4Addr::LOCALHOST.into() } else { Ipv6Addr::LOCALHOST.into() });
    }
    let mut cause = String::new();
    for scheme in ["https", "http"] {
        let url = BaseUrl::parse(&format!("{scheme}://{listen}"), PlainHttp { allowed: true, flag: "" })?;
        let client =
            outbound::client(&url, NamedBy::Owner, None).tls_danger_accept_invalid_certs(true).build()?;
        let get = |path| client.get(url.join(path)).timeout(Duration::from_secs(5)).send();
        let reply = match get("/readyz").await {
            Ok(reply) if reply.status() == 404 => get("/healthz").await,
            reply => reply,
        };
        match reply {
            Ok(reply) => return reply.error_for_status().map(drop).context("not ready"),
            Err(error) => cause = outbound::root_cause(&error),
        }
    }
    bail!("nothing answers on {listen}: {cause}")
}
