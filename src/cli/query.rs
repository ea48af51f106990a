//! `sdmm multiply ID B`: queries of a hosted matrix.

use std::time::Instant;

use anyhow::{Context, bail, ensure};
use bytes::Bytes;
use reqwest::{Method, RequestBuilder};
use serde::Deserialize;
use serde_json::value::RawValue;

use super::{
    destination::Destination,
    exit::usage,
    hosted,
    input::{Input, exact_file},
    output::{accuracy, note, printable},
    progress::Bars,
};
use crate::{
    engine::cuts,
    format::{self, Format, Limits, ReadOptions},
    math::matrix::{Dtype, Entries, Matrix, Wide},
    protocol::{
        api::Top,
        client::{Client, ClientError},
        report::{DtypeName, FormatName, Size},
    },
};

/// A larger B goes to a hosted matrix as a job, which outlasts a restart of the server; or to its transpose as
/// several queries.
pub(super) const QUERY_BYTES: usize = 64 << 20;

pub(super) struct Query<'a> {
    pub client: &'a Client,
    pub id: &'a str,
    /// B, as a file.
    pub b: Bytes,
    pub has_integers: bool,
    pub began: Instant,
}

pub(super) struct Reply {
    pub body: Bytes,
    pub error_bound: Option<f64>,
}

impl Query<'_> {
    pub(super) async fn product(&self, destination: &mut Destination, bars: &Bars) -> anyhow::Result<()> {
        let (product, error_bound) = self.multiply(destination.format, None).await?;
        self.deliver(&product, error_bound, destination, bars)
    }

    /// Aᵀ·B, for a B whose columns are the rows of `columns`. It takes no notice of `self.b`.
    pub(super) async fn transposed_product(
        mut self,
        columns: &mut Input,
        destination: &mut Destination,
        bars: &Bars,
    ) -> anyhow::Result<()> {
        let (mut pieces, mut error_bound) = (Vec::new(), None::<f64>);
        for range in cuts(columns.rows(), columns.rows_within(QUERY_BYTES, size_of::<f64>())) {
            self.b = exact_file(&columns.read(range)?.transposed())?;
            let (product, bound) = self.multiply(destination.format, Some(true)).await?;
            pieces.push(product.transposed());
            error_bound = error_bound.into_iter().chain(bound).reduce(f64::max);
        }
        self.deliver(&stacked(&pieces)?.transposed(), error_bound, destination, bars)
    }

    fn deliver(
        &self,
        product: &Matrix,
        error_bound: Option<f64>,
        destination: &mut Destination,
        bars: &Bars,
    ) -> anyhow::Result<()> {
        destination.write(|format, out| format::write(product, format, out))?;
        report(self.began, Size::of(product).to_string(), error_bound, bars);
        Ok(())
    }

    /// Asks once, in a format that holds any product that the destination does. A second request for
    /// a product that `.npy` cannot hold would tell the workers that it passes 64 bits.
    async fn multiply(
        &self,
        destination: Format,
        transpose: Option<bool>,
    ) -> anyhow::Result<(Matrix, Option<f64>)> {
        let may_be_wide = self.has_integers && destination != Format::Npy;
        let format = if may_be_wide { Format::Json } else { Format::Npy };
        let reply = self
            .ask(|request| {
                request.query(&[("format", FormatName(format))]).query(&[("transpose", transpose)])
            })
            .await?;
        // Reading it shows that it is whole, whatever a proxy did to its length.
        let product = read_product(&reply.body).context("the server's reply is no whole product")?;
        Ok((product, reply.error_bound))
    }

    /// Writes the API's JSON, or CSV with a line for each entry.
    pub(super) async fn top(
        &self,
        count: usize,
        destination: &mut Destination,
        bars: &Bars,
    ) -> anyhow::Result<()> {
        if ![Format::Csv, Format::Json].contains(&destination.format) {
            return Err(usage("--top writes CSV or JSON"));
        }
        let reply = self.ask(|request| request.query(&[("top", count)])).await?;
        let top: Top = serde_json::from_slice(&reply.body).context("the server's reply is not whole")?;
        write_lists(&top, "column", destination)?;
        let count = top.indices.first().map_or(0, Vec::len);
        report(self.began, format!("the {count} largest of each column"), reply.error_bound, bars);
        Ok(())
    }

    async fn ask(&self, complete: impl Fn(RequestBuilder) -> RequestBuilder) -> Result<Reply, ClientError> {
        let Self { client, id, b, .. } = self;
        ask(client, || {
            complete(client.transfer(Method::POST, &(hosted::path(id) + "/multiply")).body(b.clone()))
        })
        .await
    }
}

/// A query changes nothing, so it is safe to repeat.
pub(super) async fn ask(client: &Client, request: impl Fn() -> RequestBuilder) -> Result<Reply, ClientError> {
    let attempt = || async {
        let reply = client.send(request()).await?;
        let headers = reply.headers();
        for warning in headers.get_all("x-warning").iter().filter_map(|warning| warning.to_str().ok()) {
            note(format!("warning: {}", printable(warning)));
        }
        let error_bound = headers.get("x-error-bound").and_then(|bound| bound.to_str().ok()?.parse().ok());
        Ok(Reply { error_bound, body: reply.bytes().await.map_err(|error| client.unreachable(&error))? })
    };
    client.with_retries(attempt, |error| Some(error)).await
}

/// Writes the API's JSON, or CSV with a line for each entry. `label` heads the lists' numbers.
pub(super) fn write_lists(top: &Top, label: &str, destination: &mut Destination) -> anyhow::Result<()> {
    let values: Vec<Vec<&RawValue>> = serde_json::from_str(top.values.get())?;
    destination.write(|format, out| {
        if format == Format::Json {
            return writeln!(out, "{}", serde_json::to_string(top)?);
        }
        writeln!(out, "{label},row,value")?;
        for (list, (rows, values)) in top.indices.iter().zip(&values).enumerate() {
            for (row, value) in rows.iter().zip(values) {
                writeln!(out, "{list},{row},{}", value.get().trim_matches('"'))?;
            }
        }
        Ok(())
    })
}

pub(super) fn report(began: Instant, what: String, error_bound: Option<f64>, bars: &Bars) {
    let seconds = began.elapsed().as_secs_f64();
    bars.say(format!("done: {what}, verified, {}, in {seconds:.2} s", accuracy(error_bound)));
}

/// These products, one above the other. Those of integers may have come in different types.
fn stacked(pieces: &[Matrix]) -> anyhow::Result<Matrix> {
    let (rows, cols, dtype) = (pieces.iter().map(Matrix::rows).sum(), pieces[0].cols(), pieces[0].dtype());
    if pieces.iter().all(|piece| piece.dtype() == dtype) {
        let mut entries = Entries::zeros(dtype, rows * cols);
        entries
            .bytes_mut()
            .copy_from_slice(&Vec::from_iter(pieces.iter().map(|piece| piece.entries().bytes())).concat());
        return Ok(Matrix::from_entries(rows, cols, entries));
    }
    let mut wide = Vec::new();
    for piece in pieces {
        match piece.entries() {
            Entries::I64(entries) => wide.extend(entries.iter().map(|&x| Wide::new(x.into()))),
            Entries::U64(entries) => wide.extend(entries.iter().map(|&x| Wide::new(x.into()))),
            Entries::Wide(entries) => wide.extend(entries),
            _ => bail!("the server's replies are of different types"),
        }
    }
    Ok(Matrix::from_entries(rows, cols, Entries::Wide(wide)))
}

/// The readers of files take only what can be an operand, and so no integer past 64 bits.
fn read_product(file: &[u8]) -> anyhow::Result<Matrix> {
    #[derive(Deserialize)]
    struct Product<'a> {
        cols: usize,
        dtype: DtypeName,
        #[serde(borrow)]
        data: &'a RawValue,
    }
    if let Ok(Product { cols, dtype: DtypeName(Dtype::Wide), data }) = serde_json::from_slice(file) {
        let rows: Vec<Vec<&str>> = serde_json::from_str(data.get())?;
        ensure!(cols > 0 && !rows.is_empty() && rows.iter().all(|row| row.len() == cols), "it is no matrix");
        let entries = rows.iter().flatten().map(|digits| digits.parse().map(Wide::new));
        return Ok(Matrix::from_entries(rows.len(), cols, Entries::Wide(entries.collect::<Result<_, _>>()?)));
    }
    let options = ReadOptions { limits: Limits::NONE, ..ReadOptions::default() };
    Ok(format::read(file, &options, &mut |_| true)?.matrix)
}
