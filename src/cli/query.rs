//! `sdmm multiply ID B`: one request to a hosted matrix.

use std::time::Instant;

use anyhow::{Context, ensure};
use bytes::Bytes;
use reqwest::{Method, RequestBuilder};
use serde::Deserialize;
use serde_json::value::RawValue;

use super::{
    destination::Destination,
    exit::usage,
    hosted,
    output::{accuracy, note, printable},
    progress::Bars,
};
use crate::{
    format::{self, Format, Limits, ReadOptions},
    math::matrix::{Dtype, Entries, Matrix, Wide},
    protocol::{
        api::Top,
        client::{Client, ClientError},
        report::{DtypeName, FormatName, Size},
    },
};

pub(super) struct Query<'a> {
    pub client: &'a Client,
    pub id: &'a str,
    /// B, as a file.
    pub b: Bytes,
    pub has_integers: bool,
    pub began: Instant,
}

struct Reply {
    body: Bytes,
    error_bound: Option<f64>,
}

impl Query<'_> {
    /// Asks once, in a format that holds any product that the destination does. A second request for
    /// a product that `.npy` cannot hold would tell the workers that it passes 64 bits.
    pub(super) async fn product(&self, destination: &mut Destination, bars: &Bars) -> anyhow::Result<()> {
        let may_be_wide = self.has_integers && destination.format != Format::Npy;
        let format = if may_be_wide { Format::Json } else { Format::Npy };
        let reply = self.ask(|request| request.query(&[("format", FormatName(format))])).await?;
        // Reading it shows that it is whole, whatever a proxy did to its length.
        let product = read_product(&reply.body).context("the server's reply is no whole product")?;
        destination.write(|format, out| format::write(&product, format, out))?;
        self.report(Size::of(&product).to_string(), &reply, bars);
        Ok(())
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
        let values: Vec<Vec<&RawValue>> = serde_json::from_str(top.values.get())?;
        destination.write(|format, out| {
            if format == Format::Json {
                return out.write_all(&[&reply.body[..], b"\n"].concat());
            }
            writeln!(out, "column,row,value")?;
            for (column, (rows, values)) in top.indices.iter().zip(&values).enumerate() {
                for (row, value) in rows.iter().zip(values) {
                    writeln!(out, "{column},{row},{}", value.get().trim_matches('"'))?;
                }
            }
            Ok(())
        })?;
        self.report(
            format!("the {} largest of each column", top.indices.first().map_or(0, Vec::len)),
            &reply,
            bars,
        );
        Ok(())
    }

    /// A query changes nothing, so it is safe to repeat.
    async fn ask(&self, complete: impl Fn(RequestBuilder) -> RequestBuilder) -> Result<Reply, ClientError> {
        let Self { client, id, b, .. } = self;
        let attempt = || async {
            let request = client.transfer(Method::POST, &(hosted::path(id) + "/multiply")).body(b.clone());
            let reply = client.send(complete(request)).await?;
            let headers = reply.headers();
            for warning in headers.get_all("x-warning").iter().filter_map(|warning| warning.to_str().ok()) {
                note(format!("warning: {}", printable(warning)));
            }
            let error_bound =
                headers.get("x-error-bound").and_then(|bound| bound.to_str().ok()?.parse().ok());
            Ok(Reply { error_bound, body: reply.bytes().await.map_err(|error| client.unreachable(&error))? })
        };
        client.with_retries(attempt, |error| Some(error)).await
    }

    fn report(&self, what: String, reply: &Reply, bars: &Bars) {
        let seconds = self.began.elapsed().as_secs_f64();
        bars.say(format!("done: {what}, verified, {}, in {seconds:.2} s", accuracy(reply.error_bound)));
    }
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
