//! `sdmm plan` and `sdmm search`.

use std::path::PathBuf;

use anyhow::Context;
use indicatif::HumanBytes;
use reqwest::Method;

use super::{
    args::{CodeArgs, grid, three_sizes},
    output::{note, plural, print, print_json, printable, table},
    progress::Bars,
    remote::ServerArgs,
    tuning::Tuning,
};
use crate::{
    engine::plan_for_pool,
    math::code::{self, SearchLimits},
    protocol::{
        api::{PlanRequest, PlotRequest},
        problem::Problem,
        report::{Candidate, Chance, Grid, Loss, Plan, Survival},
    },
};

#[derive(clap::Args)]
pub(super) struct Args {
    #[command(flatten)]
    code: CodeArgs,
    /// Plan for this many trust domains [default: the server's pool, or the fewest that will do]
    #[arg(long, value_name = "N")]
    workers: Option<usize>,
    /// The sizes of the product
    #[arg(long, value_name = "ROWS,INNER,COLS", value_parser = three_sizes)]
    size: Option<[usize; 3]>,
    /// Count bytes and time for integers of this many bits, and not for one prime
    #[arg(long, value_name = "N", requires = "size")]
    bits: Option<u32>,
    /// Plan for a hosted A, by the cost of a query with COLS columns
    #[arg(long, requires = "size")]
    hosted: bool,
    /// Plan as if all shares passed through one link of this speed [default: what the server has measured]
    #[arg(long, value_name = "MBIT/S")]
    link_mbps: Option<f64>,
    /// Plan as if the workers were this far away, there and back
    #[arg(long, value_name = "MS")]
    round_trip_ms: Option<u32>,
    /// Compare every family on the chosen partition
    #[arg(long)]
    compare: bool,
    /// Give the chance of decoding after more than S losses
    #[arg(long)]
    survival: bool,
    /// Give the chance of decoding when each worker, or each hypernode, fails with this probability
    #[arg(long, value_name = "P")]
    failure_probability: Option<f64>,
    /// Draw each family's rate against T, for --partition, or its best rate for a pool of --workers
    #[arg(long, value_name = "OUT.svg", conflicts_with_all = ["json", "public", "hosted"])]
    plot: Option<PathBuf>,
    /// The largest T in the plot [default: 20]
    #[arg(long, value_name = "N", requires = "plot")]
    max_t: Option<usize>,
    /// Lower bounds on the partitions that the plot for --workers may use
    #[arg(long, value_name = "K,M,L", value_parser = grid, requires_all = ["plot", "workers"])]
    at_least: Option<Grid>,
    /// Print JSON, as POST /v1/plans gives it
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    server: ServerArgs,
}

pub(super) async fn run(args: Args) -> anyhow::Result<()> {
    let (CodeArgs { t, s, scheme, partition, public }, workers) = (args.code, args.workers);
    if let Some(path) = args.plot {
        let svg = PlotRequest { partition, workers, at_least: args.at_least, s, max_t: args.max_t }.draw()?;
        std::fs::write(&path, svg).with_context(|| format!("cannot write {}", path.display()))?;
        note(format!("Wrote {}.", path.display()));
        return Ok(());
    }
    let [rows, inner, cols] = args.size.map_or([None; 3], |sizes| sizes.map(Some));
    let asked = PlanRequest {
        public,
        hosted: args.hosted.then_some(true),
        t,
        s,
        scheme,
        partition,
        workers,
        rows,
        inner,
        cols,
        bits: args.bits,
        link_mbps: args.link_mbps,
        round_trip_ms: args.round_trip_ms,
        compare: Some(args.compare),
        survival: Some(args.survival),
        failure_probability: args.failure_probability,
    };
    let plan = if args.server.server.is_some() {
        let client = args.server.client()?;
        client.json(client.request(Method::POST, "/v1/plans").json(&asked)).await?
    } else {
        plan_here(&asked, Tuning::from_env().max_workers.into())?
    };
    if args.json { print_json(&plan) } else { print(&describe(&plan)) }
}

fn plan_here(asked: &PlanRequest, max_workers: usize) -> Result<Plan, Problem> {
    let request = asked.to_core(max_workers)?;
    let plan = match (request.partition, request.pool) {
        (None, None) => plan_for_pool(&code::Request { pool: Some(0), ..request.clone() }, usize::MAX),
        _ => code::plan(&request),
    };
    Ok(asked.describe(&request, &plan?))
}

/// Tells of the plan that a job or a hosted matrix has got.
pub(super) fn announce(plan: &Plan, primes: usize, bars: &Bars) {
    bars.say(format!("plan: {}", headline(plan, Some(primes))));
    plan.advice.iter().for_each(|advice| bars.say(printable(&format!("advice: {advice}"))));
}

/// A plan in one line.
pub(super) fn headline(plan: &Plan, primes: Option<usize>) -> String {
    let (Grid { k, m, l }, Plan { t, s, .. }) = (plan.partition, plan);
    let primes = primes.map(|primes| format!(", {}", plural(primes, "prime"))).unwrap_or_default();
    let exposed = plan.public.map(|operand| format!(", {} public", operand.0)).unwrap_or_default();
    format!(
        "{} on {}, partition {k},{m},{l}, t = {t}, s = {s}{primes}{exposed}",
        plan.scheme.0.name(),
        plural(plan.workers, "worker")
    )
}

fn describe(plan: &Plan) -> String {
    let mut facts = vec![
        ("recovery threshold", format!("{} (best case {})", plan.recovery_threshold, plan.best_case)),
        ("rate", format!("{:.3}", plan.rate)),
        ("privacy proof", plan.privacy_proof.clone()),
    ];
    facts.extend(plan.transposed.then(|| ("transposed", "yes: the code of BᵀAᵀ needs fewer workers".into())));
    facts.extend(plan.parameters.iter().map(|(name, value)| (name.as_str(), value.to_string())));
    if let Some((up, down)) = plan.bytes_up.zip(plan.bytes_down) {
        facts.push(("traffic", format!("{} up, {} down", HumanBytes(up), HumanBytes(down))));
        let basis = if plan.speeds_measured == Some(true) { "measured" } else { "assumed" };
        let estimate = |seconds| ("estimated time", format!("{seconds:.3} s, at {basis} speeds"));
        facts.extend(plan.estimated_seconds.map(estimate));
    }
    let mut text = headline(plan, None) + "\n";
    text.extend(
        facts
            .iter()
            .map(|(name, value)| printable(&format!("  {:20}{value}", name.replace('_', " "))) + "\n"),
    );
    text += &format!("\n{}\n", printable(&plan.explanation));
    text.extend(plan.advice.as_ref().map(|advice| printable(advice) + "\n"));
    let others = plan.families.as_ref().unwrap_or(&plan.candidates);
    if !others.is_empty() {
        text += &format!("\n{}", comparison(plan, others));
    }
    text.extend(plan.survival.as_ref().map(chances));
    text
}

fn comparison(plan: &Plan, families: &[Candidate]) -> String {
    let Grid { k, m, l } = plan.partition;
    let row = |family: &Candidate| {
        let mark = if family.proved { "" } else { " (unproved)" };
        let workers = family.workers.map_or("-".into(), |workers| format!("{workers}{mark}"));
        let rate = family
            .workers
            .map_or("-".into(), |workers| format!("{:.3}", (k * m * l) as f64 / workers as f64));
        [family.scheme.0.name().into(), workers, rate, family.reason.clone()]
    };
    table(["SCHEME", "WORKERS", "RATE", "NOTE"], families.iter().map(row))
}

fn chances(survival: &Survival) -> String {
    let number = |x: f64| if x == 0.0 || x >= 1e-4 { format!("{x:.6}") } else { format!("{x:.3e}") };
    let method =
        |chance: Chance| chance.samples.map_or("exact".into(), |samples| format!("{samples} samples"));
    let row = |loss: &Loss| {
        [
            loss.losses.to_string(),
            number(loss.chance.value),
            method(loss.chance),
            loss.lower_bound.map_or("-".into(), number),
        ]
    };
    let mut text = format!(
        "\n{}",
        table(["LOSSES", "CHANCE OF DECODING", "METHOD", "LOWER BOUND"], survival.losses.iter().map(row))
    );
    for (unit, chance) in [("worker", survival.per_worker), ("hypernode", survival.per_hypernode)] {
        text.extend(chance.map(|chance| {
            format!("If each {unit} fails on its own: {} ({})\n", number(chance.value), method(chance))
        }));
    }
    text
}

#[derive(clap::Args)]
pub(super) struct SearchArgs {
    /// The largest pool, up to 64
    #[arg(long, value_name = "N", default_value_t = SearchLimits::default().max_workers)]
    max_workers: usize,
    /// The largest T
    #[arg(long, value_name = "T", default_value_t = SearchLimits::default().max_t)]
    max_t: usize,
    /// The largest S
    #[arg(long, value_name = "S", default_value_t = SearchLimits::default().max_s)]
    max_s: usize,
    /// How long to look at each case, in thousands of steps
    #[arg(long, value_name = "N", default_value_t = SearchLimits::default().effort)]
    effort: usize,
}

pub(super) fn search(SearchArgs { max_workers, max_t, max_s, effort }: SearchArgs) -> anyhow::Result<()> {
    print(&code::search(SearchLimits { max_workers, max_t, max_s, effort }).to_string())
}
