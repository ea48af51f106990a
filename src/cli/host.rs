//! `sdmm host`: mask a matrix once, and leave it on a server's workers.

use std::{
    path::PathBuf,
    time::{Duration, Instant},
};

use reqwest::Method;

use super::{
    args::{CodeArgs, NumberArgs, one_of},
    exit::Stop,
    hosted,
    input::Input,
    output::{note, print, printable},
    placing::{Placing, Target},
    plan,
    progress::Bars,
    reading::FileArgs,
    remote::ServerArgs,
    signals,
};
use crate::{
    math::number::{Metric, Operand},
    protocol::{api::HostRequest, report::MetricName},
};

const EXAMPLES: &str = "Examples:
  id=$(sdmm host embeddings.npy --precision half)
  sdmm hosted search $id queries.npy -k 10
  sdmm host model.safetensors --tensor lm_head.weight --public a --name head";

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub(super) struct Args {
    /// A file of any format that `multiply` takes; - for standard input
    a: PathBuf,
    /// What to call it; workers never see this
    #[arg(long)]
    name: Option<String>,
    #[command(flatten)]
    code: CodeArgs,
    #[command(flatten)]
    numbers: NumberArgs,
    /// Host Aᵀ
    #[arg(long)]
    transpose_a: bool,
    /// Let `multiply --transpose-a` use it too
    #[arg(long)]
    transposable: bool,
    /// What `hosted search` ranks by [default: dot]
    #[arg(long, value_parser = one_of(Metric::ALL, Metric::name))]
    metric: Option<Metric>,
    /// Print only the id, warnings and errors
    #[arg(short, long)]
    quiet: bool,
    #[command(flatten)]
    server: ServerArgs,
    #[command(flatten)]
    reading: FileArgs,
}

pub(super) async fn run(args: Args) -> anyhow::Result<()> {
    let Args { a, name, code, numbers, transpose_a, transposable, metric, quiet, server, reading } = args;
    let (began, client, bars, stop) =
        (Instant::now(), server.client()?, Bars::new(quiet), signals::on_stop()?);
    let request = HostRequest {
        name,
        t: code.t,
        s: code.s,
        scheme: code.scheme,
        partition: code.partition,
        public: code.public,
        bits: numbers.bits,
        precision: numbers.precision,
        modulus: numbers.modulus_as_json()?,
        transposable: transposable.then_some(true),
        metric: metric.map(MetricName),
        ..HostRequest::default()
    };
    let mut placing = Placing::new(&client, &bars, Target::New(Box::new(request)));
    let options = reading.options(numbers.modulus.is_some());
    let work = async { placing.send(&mut Input::open(&a, Operand::A, options, transpose_a).await?).await };
    let outcome = stop.run_until_cancelled(work).await.unwrap_or_else(|| Err(Stop::Interrupted.into()));
    placing.erase_upload().await;

    // A part of a matrix must not stay behind, where it could pass for the whole.
    if let (Err(_), Target::Rows { id, .. }) = (&outcome, &placing.target) {
        let request = client.request(Method::DELETE, &hosted::path(id)).timeout(Duration::from_secs(10));
        if client.send(request).await.is_err() {
            note(printable(&format!("{id} is incomplete; erase it with `sdmm hosted delete`")));
        }
    }
    if placing.is_in_doubt && placing.rows_sent == 0 {
        note("its first rows may have been accepted; `sdmm hosted` lists what is there");
    }
    let hosted = outcome?;
    plan::announce(&hosted.plan, hosted.primes, &bars);
    hosted.warnings.iter().for_each(|warning| note(format!("warning: {}", printable(warning))));
    let (size, status, seconds) =
        (hosted::size(&hosted), hosted.status.name(), began.elapsed().as_secs_f64());
    bars.say(format!("{status}: {size}, in {seconds:.2} s"));
    print(&(printable(&hosted.id) + "\n"))
}
