//! `sdmm multiply`: upload, submit, wait and download, against a server or one started here.

use std::{
    path::{Path, PathBuf},
    time::{Duration, Instant},
};

use reqwest::Method;

use super::{
    args::{self, CodeArgs, NumberArgs},
    destination::{Destination, OutputArgs},
    exit::{Stop, is_closed_pipe, is_refused_as, usage},
    input::Input,
    jobs, local,
    output::{accuracy, note, printable},
    plan,
    progress::Bars,
    query::{QUERY_BYTES, Query},
    reading::{self, FileArgs, SecondFileArgs},
    remote::ServerArgs,
    signals,
    submission::Submission,
    upload,
};
use crate::{
    math::number::{Arithmetic, Operand, Spec},
    protocol::{
        api::{Job, JobRequest, TableOptions, Upload},
        client::Client,
        problem::Kind,
        report::Outcome,
    },
};

const EXAMPLES: &str = "Examples:
  sdmm multiply a.csv b.csv
  sdmm multiply hst_65e44b1c2d3a09f3c5e71b8a4d602 query.npy --top 10
  sdmm multiply model.safetensors x.npy --tensor lm_head.weight
  sdmm multiply x.npy x.npy --transpose-a -t 2 -s 1 -o gram.npy --server https://sdmm.example";

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub(super) struct Args {
    /// CSV or other delimited text, .npy, .npz, safetensors, Matrix Market, Octave text, JSON, JSON
    /// Lines, word vectors or .fvecs, gzipped or not; - for standard input; or the id of a hosted matrix
    a: PathBuf,
    /// A file, as for A; the same file is uploaded once
    b: PathBuf,
    #[command(flatten)]
    output: OutputArgs,
    #[command(flatten)]
    code: CodeArgs,
    #[command(flatten)]
    numbers: NumberArgs,
    /// With a hosted A, give only the K largest entries of each column, and their rows
    #[arg(long, value_name = "K", value_parser = args::positive())]
    top: Option<u32>,
    /// Multiply in GF(Q^r): an irreducible polynomial's coefficients, constant first
    #[arg(long, value_name = "C0,C1,…", value_delimiter = ',', requires = "modulus")]
    field_polynomial: Option<Vec<u64>>,
    /// Use Aᵀ; a hosted A must be transposable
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
    reading: FileArgs,
    #[command(flatten)]
    reading_b: SecondFileArgs,
}

impl Args {
    /// A file of that name comes first, as it did before there were hosted matrices.
    fn hosted_id(&self) -> Option<&str> {
        self.a.to_str().filter(|a| a.starts_with("hst_") && !a.contains('.') && !self.a.exists())
    }

    fn check(&self) -> anyhow::Result<()> {
        let (code, numbers) = (&self.code, &self.numbers);
        let fixed_by_hosting = [
            ("-t", code.t.is_some()),
            ("-s", code.s.is_some()),
            ("--scheme", code.scheme.is_some()),
            ("--partition", code.partition.is_some()),
            ("--public", code.public.is_some()),
            ("--bits", numbers.bits.is_some()),
            ("--precision", numbers.precision.is_some()),
            ("--modulus", numbers.modulus.is_some()),
            ("--local-workers", self.local_workers.is_some()),
        ];
        match (self.hosted_id(), fixed_by_hosting.iter().find(|(_, is_given)| *is_given)) {
            (Some(_), Some((flag, _))) => {
                Err(usage(format!("a hosted matrix is multiplied as it was hosted; leave out {flag}")))
            }
            _ if self.top.is_some() && self.transpose_a => {
                Err(usage("--top picks rows of A, so it does not go with --transpose-a"))
            }
            (None, _) if self.top.is_some() => Err(usage("--top needs a hosted A; `sdmm host` makes one")),
            _ if self.local_workers.is_some() && self.server.server.is_some() => Err(usage(
                "--local-workers is for running without a server; drop it, or --server and SDMM_SERVER",
            )),
            _ => Ok(()),
        }
    }
}

/// One multiplication, and what it has made on the server so far.
struct Run<'a> {
    args: &'a Args,
    client: &'a Client,
    bars: Bars,
    began: Instant,
    uploads: Vec<String>,
    job: Option<String>,
}

pub(super) async fn run(args: Args) -> anyhow::Result<()> {
    args.check()?;
    let (destination, bars, stop) = (args.output.open()?, Bars::new(args.quiet), signals::on_stop()?);
    let (client, local) = if args.server.server.is_some() || args.hosted_id().is_some() {
        (args.server.client()?, None)
    } else {
        let local = local::start(&args.code, args.local_workers.map(Into::into)).await?;
        bars.say("note: workers on your own machine demonstrate the protocol and add no privacy");
        (local.client.clone(), Some(local))
    };
    let mut run =
        Run { args: &args, client: &client, bars, began: Instant::now(), uploads: Vec::new(), job: None };
    let mut outcome = stop.run_until_cancelled(run.multiply(destination)).await;
    if local.is_none() {
        run.clean_up(&outcome).await;
    } else {
        outcome = outcome.map(|outcome| outcome.map_err(local::with_variables));
    }
    outcome.unwrap_or_else(|| Err(Stop::Interrupted.into()))
}

impl Run<'_> {
    async fn multiply(&mut self, mut destination: Destination) -> anyhow::Result<()> {
        let Args { reading, reading_b, numbers, .. } = self.args;
        let for_a = reading.options(numbers.modulus.is_some());
        let for_b = reading_b.options(&for_a);
        match self.args.hosted_id() {
            Some(id) => self.multiply_hosted(id, for_b, &mut destination).await?,
            None => self.multiply_files(&for_a, &for_b, &mut destination).await?,
        }
        destination.finish()
    }

    async fn multiply_files(
        &mut self,
        for_a: &TableOptions,
        for_b: &TableOptions,
        destination: &mut Destination,
    ) -> anyhow::Result<()> {
        let Args { a, b, code, numbers, .. } = self.args;
        let is_shared = a == b && for_a == for_b;
        if a == "-" && b == "-" && !is_shared {
            return Err(usage("standard input can be read only once"));
        }
        let first = self.upload(Operand::A, a, for_a).await?;
        let second = if is_shared { first.clone() } else { self.upload(Operand::B, b, for_b).await? };
        let request = JobRequest {
            t: code.t,
            s: code.s,
            scheme: code.scheme,
            partition: code.partition,
            public: code.public,
            bits: numbers.bits,
            precision: numbers.precision,
            modulus: numbers.modulus_as_json()?,
            field_polynomial: self.args.field_polynomial.clone(),
            transpose_a: Some(self.args.transpose_a),
            transpose_b: Some(self.args.transpose_b),
            ..JobRequest::default()
        };
        let job = self.submit(&first.id, &second.id, request).await?;
        self.suggest_bits(&first, &second);
        self.fetch(job, is_shared, destination).await
    }

    async fn multiply_hosted(
        &mut self,
        id: &str,
        options: TableOptions,
        destination: &mut Destination,
    ) -> anyhow::Result<()> {
        let Args { b, transpose_a, transpose_b, .. } = self.args;
        let mut input = Input::open(b, Operand::B, options, transpose_b != transpose_a).await?;
        if *transpose_a {
            let query = Query {
                client: self.client,
                id,
                b: Default::default(),
                has_integers: input.has_integers(),
                began: self.began,
            };
            return query.transposed_product(&mut input, destination, &self.bars).await;
        }
        let (b, has_integers) = (input.file_of(0..input.rows())?, input.has_integers());
        let query = Query { client: self.client, id, b, has_integers, began: self.began };
        if let Some(count) = self.args.top {
            return query.top(count as usize, destination, &self.bars).await;
        }
        if input.rows() * input.row_bytes() <= QUERY_BYTES {
            // A query that is too large is refused before any worker is asked.
            match query.product(destination, &self.bars).await {
                Err(error) if is_refused_as(&error, Kind::TooLarge) => {}
                outcome => return outcome,
            }
        }
        let b = upload::bytes(self.client, query.b).await?;
        self.uploads.push(b.id.clone());
        let job = self.submit(id, &b.id, JobRequest::default()).await?;
        self.fetch(job, false, destination).await
    }

    /// `is_shared` says that one file was both operands, so that the flags for A alone were used.
    async fn fetch(&self, job: Job, is_shared: bool, destination: &mut Destination) -> anyhow::Result<()> {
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
        let (accuracy, seconds) = (accuracy(job.error_bound), self.began.elapsed().as_secs_f64());
        self.bars.say(format!("done: {size}, verified, {accuracy}, in {seconds:.2} s"));
        Ok(())
    }

    async fn upload(&mut self, side: Operand, path: &Path, table: &TableOptions) -> anyhow::Result<Upload> {
        let upload = upload::file(self.client, &self.bars, side, path, table).await?;
        self.uploads.push(upload.id.clone());
        Ok(upload)
    }

    async fn submit(&mut self, a_id: &str, b_id: &str, settings: JobRequest) -> anyhow::Result<Job> {
        let (client, timeout_seconds) = (self.client, self.args.timeout_seconds);
        let request =
            JobRequest { a_id: Some(a_id.into()), b_id: Some(b_id.into()), timeout_seconds, ..settings };
        let job: Job = Submission::new("/v1/jobs".into(), &request)?.send(client).await?;
        self.job = Some(job.id.clone());
        plan::announce(&job.plan, job.primes, &self.bars);
        Ok(job)
    }

    fn suggest_bits(&self, a: &Upload, b: &Upload) {
        let Args { numbers: NumberArgs { bits, modulus, .. }, transpose_a, transpose_b, .. } = *self.args;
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
        let cancel = |job: &str| {
            let request = self.client.request(Method::POST, &(jobs::path(job) + "/cancel"));
            self.client.send(request.timeout(Duration::from_secs(5)))
        };
        match (&self.job, outcome) {
            (Some(job), None) => match cancel(job).await {
                Ok(_) => note(format!("cancelled {job}")),
                Err(error) => note(printable(&format!("{job} was not cancelled: {error}"))),
            },
            (Some(job), Some(Err(error))) if !is_closed_pipe(error) => {
                note(format!("`sdmm jobs show {job}` tells more, and `sdmm jobs result` fetches a product"));
            }
            _ => {}
        }
        for id in &self.uploads {
            upload::erase(self.client, id).await;
        }
    }
}
