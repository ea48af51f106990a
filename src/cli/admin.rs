//! `sdmm workers` and `sdmm keys`.

use std::path::PathBuf;

use indicatif::HumanBytes;
use reqwest::Method;
use secrecy::ExposeSecret;

use super::{
    args::one_of,
    output::{note, print, print_json, short_time, table},
    remote::ServerArgs,
};
use crate::protocol::{
    api::{Key, KeyList, KeyRequest, Role, Worker, WorkerList, WorkerRequest},
    client::Client,
    secret, tls,
};

/// A command that manages one kind of thing on a server.
#[derive(clap::Args)]
pub(super) struct Manage<C: clap::Subcommand> {
    #[command(subcommand)]
    pub command: Option<C>,
    /// Print JSON, not a table
    #[arg(long, global = true)]
    pub json: bool,
    #[command(flatten)]
    pub server: ServerArgs,
}

pub(super) type WorkersArgs = Manage<WorkersCommand>;
pub(super) type KeysArgs = Manage<KeysCommand>;

#[derive(clap::Subcommand)]
pub(super) enum WorkersCommand {
    /// List the workers by domain, with their health (the default)
    List,
    /// Register a worker; its secret, if it has one, is SDMM_WORKER_SECRET
    Add {
        url: String,
        /// Who operates it; a worker key brings its own
        #[arg(long)]
        domain: Option<String>,
        /// Pin this certificate, in PEM
        #[arg(long, value_name = "FILE")]
        certificate: Option<PathBuf>,
    },
    /// Remove a worker
    Remove { id: String },
    /// Clear a domain's quarantine
    Clear { domain: String },
}

pub(super) async fn workers(Manage { command, json, server }: WorkersArgs) -> anyhow::Result<()> {
    let client = server.client()?;
    match command.unwrap_or(WorkersCommand::List) {
        WorkersCommand::List => {
            let list: WorkerList = client.json(client.request(Method::GET, "/v1/workers")).await?;
            if json { print_json(&list) } else { print_workers(list.workers) }
        }
        WorkersCommand::Add { url, domain, certificate } => {
            let secret = secret::from_env("SDMM_WORKER_SECRET")?.map(|secret| secret.expose_secret().into());
            let certificate = certificate.as_deref().map(tls::read_pem).transpose()?;
            let request = WorkerRequest { url, domain, secret, certificate, lease_seconds: None };
            let worker: Worker =
                client.json(client.request(Method::POST, "/v1/workers").json(&request)).await?;
            if json { print_json(&worker) } else { print_workers(vec![worker]) }
        }
        WorkersCommand::Remove { id } => {
            delete(&client, &format!("/v1/workers/{}", segment(&id)), "Removed.").await
        }
        WorkersCommand::Clear { domain } => {
            delete(&client, &format!("/v1/domains/{}/quarantine", segment(&domain)), "Cleared.").await
        }
    }
}

fn print_workers(workers: Vec<Worker>) -> anyhow::Result<()> {
    let row = |worker: Worker| {
        let state = match worker.fault {
            _ if worker.quarantined => "quarantined".into(),
            Some(fault) => format!("down: {fault}"),
            None => "up".into(),
        };
        let connection = match worker.tunnels {
            Some(1) => "outbound, 1 tunnel".into(),
            Some(count) => format!("outbound, {count} tunnels"),
            None => "inbound".into(),
        };
        [worker.domain, worker.id, worker.url, connection, worker.in_flight.to_string(), state]
    };
    print(&table(["DOMAIN", "ID", "URL", "CONNECTION", "BUSY", "STATE"], workers.into_iter().map(row)))
}

#[derive(clap::Subcommand)]
pub(super) enum KeysCommand {
    /// List the keys, with what each has stored (the default)
    List,
    /// Make a key, and print it this once
    Create {
        /// Who or what it is for
        name: String,
        /// What it may do [default: worker with --domain, reader with --reader, else client]
        #[arg(long, value_parser = one_of(&Role::ALL, Role::name))]
        role: Option<Role>,
        /// The trust domain that a worker key enrols in
        #[arg(long)]
        domain: Option<String>,
        /// Make a key that can only describe, multiply and search these hosted matrices
        #[arg(long, value_name = "ID", num_args = 1..)]
        reader: Option<Vec<String>>,
    },
    /// Revoke a key, and remove the workers that it enrolled
    Revoke { id: String },
}

pub(super) async fn keys(Manage { command, json, server }: KeysArgs) -> anyhow::Result<()> {
    let client = server.client()?;
    match command.unwrap_or(KeysCommand::List) {
        KeysCommand::List => {
            let list: KeyList = client.json(client.request(Method::GET, "/v1/keys")).await?;
            if json {
                return print_json(&list);
            }
            let row = |key: Key| {
                let stored = key.stored_bytes.map(|bytes| HumanBytes(bytes).to_string()).unwrap_or_default();
                [
                    key.id,
                    key.name,
                    key.role.name().into(),
                    key.domain.unwrap_or_default(),
                    short_time(&key.created_at),
                    stored,
                ]
            };
            print(&table(
                ["ID", "NAME", "ROLE", "DOMAIN", "CREATED", "STORED"],
                list.keys.into_iter().map(row),
            ))
        }
        KeysCommand::Create { name, role, domain, reader: hosted } => {
            let implied = domain.as_ref().map(|_| Role::Worker).or(hosted.as_ref().map(|_| Role::Reader));
            let role = role.or(implied).unwrap_or(Role::Client);
            let request =
                client.request(Method::POST, "/v1/keys").json(&KeyRequest { name, role, domain, hosted });
            let key: Key = client.json(request).await?;
            if json {
                return print_json(&key);
            }
            note(format!("Made {}. The key is shown only this once.", key.id));
            print(&(key.key.unwrap_or_default() + "\n"))
        }
        KeysCommand::Revoke { id } => {
            delete(&client, &format!("/v1/keys/{}", segment(&id)), "Revoked.").await
        }
    }
}

pub(super) async fn delete(client: &Client, path: &str, done: &str) -> anyhow::Result<()> {
    client.send(client.request(Method::DELETE, path)).await?;
    note(done);
    Ok(())
}

/// Text as one segment of a path.
pub(super) fn segment(text: &str) -> String {
    url::form_urlencoded::byte_serialize(text.as_bytes()).collect::<String>().replace('+', "%20")
}
