//! `sdmm hosted`: list, show, search, change and erase hosted matrices.

use std::path::PathBuf;

use reqwest::Method;

use super::{
    admin::{Manage, delete, segment},
    exit::Stop,
    input::Input,
    output::{note, print, print_json, printable, short_time, table},
    placing::{Placing, Target, settle},
    plan,
    progress::Bars,
    reading::FileArgs,
    search, signals,
};
use crate::{
    math::number::{Metric, Operand},
    protocol::{
        api::{Hosted, HostedDomain, HostedList, RemovalRequest},
        client::Client,
        report::Size,
    },
};

pub(super) type Args = Manage<Command>;

#[derive(clap::Subcommand)]
pub(super) enum Command {
    /// List the hosted matrices, newest first (the default)
    List,
    /// Show a matrix's plan, and what each domain holds
    Show { id: String },
    /// Find the best rows for each query, by the matrix's metric
    Search(Box<search::Args>),
    /// Append rows, or write them over others, and wait until queries see them
    Rows(Box<Rows>),
    /// Remove rows: they become zeros, and no search gives them
    Remove {
        id: String,
        /// Counted from 0
        #[arg(required = true)]
        rows: Vec<usize>,
    },
    /// Give a matrix new masks, on the domains that are up now
    Refresh { id: String },
    /// Erase a matrix, on the workers too
    Delete { id: String },
}

#[derive(clap::Args)]
pub(super) struct Rows {
    id: String,
    /// The rows, in a file of any format that `multiply` takes; - for standard input
    file: PathBuf,
    /// Where the first of them goes, counted from 0 [default: the end]
    #[arg(long, value_name = "N")]
    first_row: Option<usize>,
    /// Use the file's columns as rows
    #[arg(long)]
    transpose: bool,
    #[command(flatten)]
    reading: FileArgs,
}

pub(super) fn path(id: &str) -> String {
    format!("/v1/hosted/{}", segment(id))
}

pub(super) fn size(hosted: &Hosted) -> Size {
    Size { rows: hosted.rows, cols: hosted.cols, dtype: hosted.dtype }
}

pub(super) async fn run(Manage { command, json, server }: Args) -> anyhow::Result<()> {
    let client = server.client()?;
    let show = |hosted: Hosted| if json { print_json(&hosted) } else { print(&describe(&hosted)) };
    match command.unwrap_or(Command::List) {
        Command::List => {
            let list = list_all(&client).await?;
            if json { print_json(&list) } else { print(&listing(&list.hosted)) }
        }
        Command::Show { id } => show(client.json(client.request(Method::GET, &path(&id))).await?),
        Command::Rows(rows) => show(write_rows(&client, *rows).await?),
        Command::Search(args) => search::run(&client, *args, json).await,
        Command::Remove { id, rows } => {
            let request =
                client.request(Method::POST, &(path(&id) + "/removals")).json(&RemovalRequest { rows });
            let accepted: Hosted = client.json(request).await?;
            show(settle(&client, &accepted.into(), &Bars::new(false).waiting("remove")).await?)
        }
        Command::Refresh { id } => {
            let accepted: Hosted =
                client.json(client.request(Method::POST, &(path(&id) + "/refresh"))).await?;
            show(settle(&client, &accepted.into(), &Bars::new(false).waiting("refresh")).await?)
        }
        Command::Delete { id } => delete(&client, &path(&id), "Erased.").await,
    }
}

async fn list_all(client: &Client) -> anyhow::Result<HostedList> {
    let mut all = HostedList { hosted: Vec::new(), next_cursor: None };
    loop {
        let request = client.request(Method::GET, "/v1/hosted").query(&[("cursor", all.next_cursor)]);
        let page: HostedList = client.json(request).await?;
        all.hosted.extend(page.hosted);
        all.next_cursor = page.next_cursor;
        if all.next_cursor.is_none() {
            return Ok(all);
        }
    }
}

async fn write_rows(client: &Client, rows: Rows) -> anyhow::Result<Hosted> {
    let Rows { id, file, first_row, transpose, reading } = rows;
    let mut placing = Placing::new(client, &Bars::new(false), Target::Rows { id, first_row });
    let options = reading.options(false);
    let work = async { placing.send(&mut Input::open(&file, Operand::A, options, transpose).await?).await };
    let outcome = signals::on_stop()?.run_until_cancelled(work).await;
    placing.erase_upload().await;
    let outcome = outcome.unwrap_or_else(|| Err(Stop::Interrupted.into()));
    if outcome.is_err() && placing.rows_sent > 0 {
        note(format!(
            "the first {} rows were accepted, and are not taken back; `sdmm hosted show` tells what is in effect",
            placing.rows_sent
        ));
    }
    if placing.is_in_doubt {
        note(
            "the last rows sent may have been accepted; look with `sdmm hosted show` before sending them again",
        );
    }
    outcome
}

fn listing(all: &[Hosted]) -> String {
    let row = |hosted: &Hosted| {
        [
            hosted.id.clone(),
            hosted.name.clone().unwrap_or_default(),
            hosted.status.name().into(),
            short_time(&hosted.created_at),
            format!("{} on {}", hosted.plan.scheme.0.name(), hosted.plan.workers),
            size(hosted).to_string(),
        ]
    };
    table(["ID", "NAME", "STATUS", "CREATED", "CODE", "MATRIX"], all.iter().map(row))
}

fn describe(hosted: &Hosted) -> String {
    let name = hosted.name.as_ref().map(|name| format!(" ({name})")).unwrap_or_default();
    let mut lines = vec![
        format!("{}{name} {}, {}", hosted.id, hosted.status.name(), size(hosted)),
        plan::headline(&hosted.plan, Some(hosted.primes)),
    ];
    lines.extend(
        hosted
            .metric
            .filter(|name| name.0 != Metric::Dot)
            .map(|name| format!("searched by {}", name.0.name())),
    );
    lines.extend((hosted.transposable == Some(true)).then(|| "transposable".to_owned()));
    lines
        .extend(hosted.removed_rows.filter(|&count| count > 0).map(|count| format!("removed rows: {count}")));
    lines.extend(hosted.progress.waiting_for.iter().map(|what| format!("waiting for {what}")));
    lines.extend(hosted.error.iter().map(|error| format!("error: {error}")));
    lines.extend(hosted.warnings.iter().map(|warning| format!("warning: {warning}")));
    let row = |domain: &HostedDomain| {
        let rows: Vec<_> = domain.rows_by_replica.iter().map(ToString::to_string).collect();
        [domain.domain.clone(), domain.state.name().into(), rows.join(", ")]
    };
    let text: String = lines.iter().map(|line| printable(line) + "\n").collect();
    text + "\n" + &table(["DOMAIN", "STATE", "ROWS ON EACH REPLICA"], hosted.domains.iter().map(row))
}
