//! `sdmm jobs`, and the waiting that `sdmm multiply` shares with it.

use reqwest::Method;

use super::{
    admin::{Manage, delete, segment},
    args::one_of,
    destination::OutputArgs,
    exit::Stop,
    output::{note, print, print_json, printable, short_time, table},
    plan,
    progress::Bars,
};
use crate::protocol::{
    api::{Job, JobList, Status},
    client::Client,
    report::Share,
};

#[derive(clap::Args)]
pub(super) struct Args {
    #[command(flatten)]
    filter: Filter,
    #[command(flatten)]
    manage: Manage<Command>,
}

#[derive(clap::Args)]
pub(super) struct Filter {
    /// List only jobs with this status
    #[arg(long, value_parser = one_of(&Status::ALL, Status::name))]
    status: Option<Status>,
    /// List this many [default: 50]
    #[arg(long, value_name = "N")]
    limit: Option<u16>,
}

#[derive(clap::Subcommand)]
pub(super) enum Command {
    /// List the newest jobs (the default)
    List(Filter),
    /// Show a job's plan, and what each domain did
    Show { id: String },
    /// Wait for a job, and write its product
    Result {
        id: String,
        #[command(flatten)]
        output: OutputArgs,
    },
    /// Cancel a job
    Cancel { id: String },
    /// Erase a job and its result
    Delete { id: String },
}

pub(super) fn path(id: &str) -> String {
    format!("/v1/jobs/{}", segment(id))
}

pub(super) async fn run(
    Args { filter, manage: Manage { command, json, server } }: Args,
) -> anyhow::Result<()> {
    let client = server.client()?;
    let show = |job: Job| if json { print_json(&job) } else { print(&describe(&job)) };
    match command.unwrap_or(Command::List(filter)) {
        Command::List(Filter { status, limit }) => {
            let request = client
                .request(Method::GET, "/v1/jobs")
                .query(&[("status", status)])
                .query(&[("limit", limit)]);
            let list: JobList = client.json(request).await?;
            if json { print_json(&list) } else { print(&listing(&list.jobs)) }
        }
        Command::Show { id } => show(client.json(client.request(Method::GET, &path(&id))).await?),
        Command::Cancel { id } => {
            show(client.json(client.request(Method::POST, &(path(&id) + "/cancel"))).await?)
        }
        Command::Delete { id } => delete(&client, &path(&id), "Erased.").await,
        Command::Result { id, mut output } => {
            output.format = output.format.or(json.then_some(crate::Format::Json));
            let (mut destination, bars) = (output.open()?, Bars::new(false));
            let job = wait(
                &client,
                client.json_with_retries(|| client.request(Method::GET, &path(&id))).await?,
                &bars,
            )
            .await?;
            destination.download(&client, &job, &bars).await?;
            destination.finish()
        }
    }
}

fn listing(jobs: &[Job]) -> String {
    let row = |job: &Job| {
        let result = job.result.map(|size| size.to_string()).unwrap_or_default();
        let code = format!("{} on {}", job.plan.scheme.0.name(), job.plan.workers);
        let rounds = format!("{}/{}", job.progress.rounds_done, job.progress.rounds);
        [job.id.clone(), job.status.name().into(), short_time(&job.created_at), code, rounds, result]
    };
    table(["ID", "STATUS", "CREATED", "CODE", "ROUNDS", "RESULT"], jobs.iter().map(row))
}

fn describe(job: &Job) -> String {
    let mut lines =
        vec![format!("{} {}", job.id, job.status.name()), plan::headline(&job.plan, Some(job.primes))];
    lines.extend(job.progress.waiting_for.iter().map(|what| format!("waiting for {what}")));
    lines.extend(job.error.iter().map(|error| format!("error: {error}")));
    lines.extend(job.error_bound.map(|bound| format!("error bound: {bound:.3e}")));
    lines.extend(job.warnings.iter().map(|warning| format!("warning: {warning}")));
    let row = |share: &Share| {
        let ended = share.ended_ms.map(|ms| format!("{ms:.1} ms")).unwrap_or_default();
        let answers = format!("{}/{}", share.answered, share.sent);
        [
            share.domain.clone(),
            share.outcome.name().into(),
            answers,
            ended,
            share.detail.clone().unwrap_or_default(),
        ]
    };
    let text: String = lines.iter().map(|line| printable(line) + "\n").collect();
    text + "\n" + &table(["DOMAIN", "OUTCOME", "ANSWERS", "ENDED", "DETAIL"], job.shares.iter().map(row))
}

/// Waits until the job has succeeded, through restarts of the server.
pub(super) async fn wait(client: &Client, mut job: Job, bars: &Bars) -> anyhow::Result<Job> {
    let (bar, path) = (bars.rounds(job.progress.rounds as u64), path(&job.id));
    let patience = if bar.is_hidden() { 5.0 } else { 0.25 };
    while !job.status.has_ended() {
        let before = job.progress.waiting_for.take();
        job = client
            .json_with_retries(|| client.request(Method::GET, &path).query(&[("wait", patience)]))
            .await?;
        bar.set_length(job.progress.rounds as u64);
        bar.set_position(job.progress.rounds_done as u64);
        let (answered, sent) =
            job.shares.iter().fold((0, 0), |sum, share| (sum.0 + share.answered, sum.1 + share.sent));
        bar.set_message(if sent == 0 {
            job.status.name().into()
        } else {
            format!("{answered} of {sent} shares answered")
        });
        if let Some(what) = job.progress.waiting_for.as_ref().filter(|&what| Some(what) != before.as_ref()) {
            bar.suspend(|| note(format!("waiting for {}", printable(what))));
        }
    }
    match (job.status, &job.error) {
        (Status::Succeeded, _) => Ok(job),
        (_, Some(error)) => Err(Stop::JobFailed(format!("the job failed: {error}")).into()),
        (_, None) => Err(Stop::JobFailed("the job was cancelled".into()).into()),
    }
}
