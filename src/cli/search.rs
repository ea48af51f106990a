//! `sdmm hosted search`: the best rows of a hosted matrix for each row of a file.

use std::{path::PathBuf, time::Instant};

use anyhow::Context;
use reqwest::Method;
use serde::Deserialize;
use serde_json::value::{RawValue, to_raw_value};

use super::{
    args, destination::OutputArgs, exit::usage, hosted, input::Input, progress::Bars, query,
    reading::FileArgs,
};
use crate::{
    engine::cuts,
    format::{self, Format},
    math::{matrix::Dtype, number::Operand},
    protocol::{
        api::{SearchRequest, Top},
        client::Client,
        report::DtypeName,
    },
};

/// A request has at most this many queries, and about this many bytes where an entry takes up to the last of these.
const MOST_QUERIES: usize = 32;
const REQUEST_BYTES: usize = 4 << 20;
const ENTRY_BYTES: usize = 26;

#[derive(clap::Args)]
pub(super) struct Args {
    id: String,
    /// A query in each row, in a file of any format that `multiply` takes; - for standard input
    queries: PathBuf,
    /// How many rows to give for each query
    #[arg(short, value_name = "K", default_value_t = 10, value_parser = args::positive())]
    k: u32,
    /// Give only these rows, counted from 0
    #[arg(long, value_name = "ROW,…", value_delimiter = ',')]
    among: Option<Vec<usize>>,
    #[command(flatten)]
    output: OutputArgs,
    #[command(flatten)]
    reading: FileArgs,
}

pub(super) async fn run(client: &Client, args: Args, wants_json: bool) -> anyhow::Result<()> {
    #[derive(Deserialize)]
    struct Written {
        data: Box<RawValue>,
    }
    let Args { id, queries, k, among, mut output, reading } = args;
    output.format = output.format.or(wants_json.then_some(Format::Json));
    let (began, mut destination) = (Instant::now(), output.open()?);
    if ![Format::Csv, Format::Json].contains(&destination.format) {
        return Err(usage("a search writes CSV or JSON"));
    }
    let mut input = Input::open(&queries, Operand::A, reading.options(false), false).await?;
    let (mut indices, mut values) = (Vec::new(), Vec::<Box<RawValue>>::new());
    let (mut dtype, mut error_bound) = (DtypeName(Dtype::I64), None::<f64>);
    for rows in cuts(input.rows(), input.rows_within(REQUEST_BYTES, ENTRY_BYTES).min(MOST_QUERIES)) {
        let mut json = Vec::new();
        format::write(&input.read(rows)?, Format::Json, &mut json)?;
        let Written { data } = serde_json::from_slice(&json)?;
        let request = SearchRequest { queries: data, k: Some(k as usize), among: among.clone() };
        let reply = query::ask(client, || {
            client.transfer(Method::POST, &(hosted::path(&id) + "/search")).json(&request)
        })
        .await?;
        let top: Top = serde_json::from_slice(&reply.body).context("the server's reply is not whole")?;
        values.extend(serde_json::from_str::<Vec<_>>(top.values.get())?);
        indices.extend(top.indices);
        // Integers come in the narrowest type that holds one reply's.
        dtype = match (dtype.0, top.dtype.0) {
            (Dtype::I64, _) => top.dtype,
            (earlier, later) if earlier == later => dtype,
            _ => DtypeName(Dtype::Wide),
        };
        error_bound = error_bound.into_iter().chain(reply.error_bound).reduce(f64::max);
    }
    let what = format!("the best {} rows for each query", indices.first().map_or(0, Vec::len));
    query::write_lists(&Top { indices, values: to_raw_value(&values)?, dtype }, "query", &mut destination)?;
    query::report(began, what, error_bound, &Bars::new(false));
    destination.finish()
}
