//! `sdmm multiply`: upload, submit, wait and download, against a server or one started here.

use std::{
    path::{Path, PathBuf},
    time::{Duration, Instant},
};

use reqwest::Method;

use super::{
    args::{self, CodeArgs},
    destination::{Destination, OutputArgs},
    exit::{Stop, is_closed_pipe, usage},
    jobs, local,
    output::{note, printable},
    plan,
    progress::Bars,
    reading::{self, ReadingArgs},
    remote::ServerArgs,
    signals, upload,
};
use crate::{
    math::number::{Arithmetic, Operand, Spec},
    protocol::{
        api::{Job, JobRequest, TableOptions, Upload},
        client::Client,
        report::Outcome,
        secret,
    },
};

const EXAMPLES: &str = "Examples:
  sdmm multiply a.csv b.csv
  sdmm multiply model.safetensors x.npy --tensor lm_head.weight
  sdmm multiply x.npy x.npy --transpose-a -t 2 -s 1 -o gram.npy --server https://sdmm.example";

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub(super) struct Args {
    /// CSV or other delimited text, .npy, .npz, safetensors, Matrix Market, Octave text or JSON, gzipped
    /// or not; - for standard input
    a: PathBuf,
    /// As A; the same file is uploaded once
    b: PathBuf,
    #[command(flatten)]
    output: OutputArgs,
    #[command(flatten)]
    code: CodeArgs,
    /// For integers, a promise that every |x| < 2^N; for floats, the precision kept
    #[arg(long, value_name = "N")]
    bits: Option<u32>,
    /// Multiply modulo Q, from 2 to 2^64: digits, or a form such as 2^61-1
    #[arg(long, value_name = "Q", value_parser = args::modulus)]
    modulus: Option<u128>,
    /// Multiply in GF(Q^r): an irreducible polynomial's coefficients, constant first
    #[arg(long, value_name = "C0,C1,…", value_delimiter = ',', requires = "modulus")]
    field_polynomial: Option<Vec<u64>>,
    /// Use Aᵀ
    #[arg(long)]
    transpose_a: bool,
    /// Use Bᵀ
    #[arg(long)]
    transpose_b: bool,
    /// Fail after this long [default: 3600]
    #[arg(long, value_name = "N")]
    timeout_seconds: Option<u64>,
    /// Run this many workers on this machine [default: the fewest that will do]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u16).range(1..=4096))]
    local_workers: Option<u16>,
    /// Print only warnings and errors
    #[arg(short, long)]
    quiet: bool,
    #[command(flatten)]
    server: ServerArgs,
    #[command(flatten)]
    reading: ReadingArgs,
}

/// One multiplication, and what it has made on the server so far.
struct Run<'a> {
    args: &'a Args,
    client: &'a Client,
    bars: Bars,
    uploads: Vec<String>,
    job: Option<String>,
}

pub(super) async fn run(args: Args) -> anyhow::Result<()> {
    if args.local_workers.is_some() && args.server.server.is_some() {
        return Err(usage(
            "--local-workers is for running without a server; drop it, or --server and SDMM_SERVER",
        ));
    }
    let (destination, bars, stop) = (args.output.open()?, Bars::new(args.quiet), signals::on_stop()?);
    let (client, local) = if args.server.server.is_some() {
        (args.server.client()?, None)
    } else {
        let local = local::start(&args.code, args.local_workers.map(Into::into)).await?;
        bars.say("note: workers on your own machine demonstrate the protocol and add no privacy");
        (local.client.clone(), Some(local))
    };
    let mut run = Run { args: &args, client: &client, bars, uploads: Vec::new(), job: None };
    let outcome = stop.run_until_cancelled(run.multiply(destination)).await;
    if local.is_none() {
        run.clean_up(&outcome).await;
    }
    outcome.unwrap_or_else(|| Err(Stop::Interrupted.into()))
}

impl Run<'_> {
    async fn multiply(&mut self, destination: Destination) -> anyhow::Result<()> {
        let began = Instant::now();
        let Args { a, b, reading, modulus, .. } = self.args;
        let [for_a, for_b] = reading.options(modulus.is_some());
        let is_shared = a == b && for_a == for_b;
        if a == "-" && b == "-" && !is_shared {
            return Err(usage("standard input can be read only once"));
        }
        let first = self.upload(Operand::A, a, &for_a).await?;
        let second = if is_shared { first.clone() } else { self.upload(Operand::B, b, &for_b).await? };
        let job = self.submit(&first, &second).await?;
        self.bars.say(format!("plan: {}", plan::headline(&job.plan, Some(job.primes))));
        self.suggest_bits(&first, &second);

        let job = jobs::wait(self.client, job, &self.bars).await?;
        for warning in &job.warnings {
            let worded = reading::with_flags(warning, warning.starts_with("B: ") && !is_shared);
            note(format!("warning: {}", printable(&worded)));
        }
        for share in job.shares.iter().filter(|share| share.outcome >= Outcome::Failed) {
            note(printable(&format!(
                "warning: domain {}: {}",
                share.domain,
                share.detail.as_deref().unwrap_or("failed")
            )));
        }
        destination.download(self.client, &job, &self.bars).await?;
        let size = job.result.map(|size| size.to_string()).unwrap_or_default();
        let accuracy = job.error_bound.map_or("exact".into(), |bound| format!("error at most {bound:.1e}"));
        self.bars
            .say(format!("done: {size}, verified, {accuracy}, in {:.2} s", began.elapsed().as_secs_f64()));
        Ok(())
    }

    async fn upload(&mut self, side: Operand, path: &Path, table: &TableOptions) -> anyhow::Result<Upload> {
        let upload = upload::file(self.client, &self.bars, side, path, table).await?;
        self.uploads.push(upload.id.clone());
        Ok(upload)
    }

    async fn submit(&mut self, a: &Upload, b: &Upload) -> anyhow::Result<Job> {
        let (args, client) = (self.args, self.client);
        let request = JobRequest {
            a_id: Some(a.id.clone()),
            b_id: Some(b.id.clone()),
            t: Some(args.code.t),
            s: Some(args.code.s),
            scheme: Some(args.code.scheme),
            partition: args.code.partition,
            bits: args.bits,
            modulus: args
                .modulus
                .map(|modulus| serde_json::value::to_raw_value(&modulus.to_string()))
                .transpose()?,
            field_polynomial: args.field_polynomial.clone(),
            transpose_a: Some(args.transpose_a),
            transpose_b: Some(args.transpose_b),
            timeout_seconds: args.timeout_seconds,
            ..JobRequest::default()
        };
        let key = secret::random_hex::<16>();
        let job: Job = client
            .json_with_retries(|| {
                client.request(Method::POST, "/v1/jobs").header("idempotency-key", &key).json(&request)
            })
            .await?;
        self.job = Some(job.id.clone());
        Ok(job)
    }

    fn suggest_bits(&self, a: &Upload, b: &Upload) {
        let Args { bits, modulus, transpose_a, transpose_b, .. } = *self.args;
        let (a, b) = (a.summary(), b.summary());
        // An upload does not say whether it is a 1-D array, but the job was accepted, so one of the two fits.
        let arithmetic = [false, true].into_iter().find_map(|b_is_vector| {
            let field_polynomial = self.args.field_polynomial.clone();
            let spec = Spec {
                bits,
                modulus,
                field_polynomial,
                transpose_a,
                transpose_b,
                b_is_vector,
                ..Spec::default()
            };
            Arithmetic::new(&spec, &a, &b).ok()
        });
        if let Some(bits) = arithmetic.and_then(|arithmetic| arithmetic.fewer_bits(&a, &b)) {
            self.bars.say(format!(
                "hint: --bits {bits} fits and needs fewer primes; workers would learn that bound"
            ));
        }
    }

    /// Cancels an interrupted job, and erases the uploads. A product stays, to be fetched again.
    async fn clean_up(&self, outcome: &Option<anyhow::Result<()>>) {
        let send = |method, path: String| {
            self.client.send(self.client.request(method, &path).timeout(Duration::from_secs(5)))
        };
        match (&self.job, outcome) {
            (Some(job), None) => match send(Method::POST, jobs::path(job) + "/cancel").await {
                Ok(_) => note(format!("cancelled {job}")),
                Err(error) => note(printable(&format!("{job} was not cancelled: {error}"))),
            },
            (Some(job), Some(Err(error))) if !is_closed_pipe(error) => {
                note(format!("`sdmm jobs show {job}` tells more, and `sdmm jobs result` fetches a product"));
            }
            _ => {}
        }
        for id in &self.uploads {
            let _ = send(Method::DELETE, format!("/v1/matrices/{id}")).await;
        }
    }
}
