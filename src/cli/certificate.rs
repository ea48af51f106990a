//! `sdmm certificate`.

use std::{fs, path::PathBuf};

use anyhow::Context;
use secrecy::ExposeSecret;

use super::output::note;
use crate::protocol::{secret, tls::Identity};

#[derive(clap::Args)]
pub(super) struct Args {
    /// The names and addresses by which clients and workers reach the server
    #[arg(required = true, value_name = "HOST")]
    hosts: Vec<String>,
    /// Where to write the certificate
    #[arg(long, value_name = "FILE", default_value = "sdmm.crt")]
    cert: PathBuf,
    /// Where to write its private key; an existing file is never replaced
    #[arg(long, value_name = "FILE", default_value = "sdmm.key")]
    key: PathBuf,
}

pub(super) fn run(Args { hosts, cert, key }: Args) -> anyhow::Result<()> {
    let identity = Identity::self_signed(hosts)?;
    secret::write_new(&key, identity.key.expose_secret())
        .with_context(|| format!("cannot create {}", key.display()))?;
    fs::write(&cert, identity.certificate).with_context(|| format!("cannot write {}", cert.display()))?;
    let (cert, key) = (cert.display(), key.display());
    note(format!("Serve with --tls-cert {cert} --tls-key {key}. Give clients and workers --ca-cert {cert}."));
    Ok(())
}
