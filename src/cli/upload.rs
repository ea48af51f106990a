//! Sending a file to a server.

use std::{io::IsTerminal, path::Path, time::Duration};

use anyhow::Context;
use futures_util::TryStreamExt;
use indicatif::ProgressBar;
use reqwest::{Method, header::CONTENT_LENGTH};
use tokio::io::AsyncRead;
use tokio_util::io::ReaderStream;

use super::{exit::Stop, progress::Bars, reading};
use crate::{
    math::number::Operand,
    protocol::{
        api::{TableOptions, Upload},
        client::{Client, ClientError},
        problem::Problem,
    },
};

/// Uploads the file, or standard input for `-`. A failure that may pass is tried again, except with
/// a pipe, which can be read only once.
pub(super) async fn file(
    client: &Client,
    bars: &Bars,
    side: Operand,
    path: &Path,
    options: &TableOptions,
) -> anyhow::Result<Upload> {
    let attempt = || send(client, bars, side, path, options);
    if path != "-" && path.is_file() {
        client.with_retries(attempt, |error| error.downcast_ref()).await
    } else {
        attempt().await
    }
}

/// Uploads a file that is in memory.
pub(super) async fn bytes(client: &Client, file: bytes::Bytes) -> Result<Upload, ClientError> {
    client.json_with_retries(|| client.transfer(Method::POST, "/v1/matrices").body(file.clone())).await
}

/// If this fails, the upload expires by itself.
pub(super) async fn erase(client: &Client, id: &str) {
    let request = client.request(Method::DELETE, &format!("/v1/matrices/{id}"));
    let _ = client.send(request.timeout(Duration::from_secs(5))).await;
}

async fn send(
    client: &Client,
    bars: &Bars,
    side: Operand,
    path: &Path,
    options: &TableOptions,
) -> anyhow::Result<Upload> {
    let (input, length) = open(path)
        .await
        .map_err(|error| Stop::BadInput(format!("cannot read {}: {error}", path.display())))?;
    let is_typed = path == "-" && std::io::stdin().is_terminal();
    let bar = if is_typed { ProgressBar::hidden() } else { bars.bytes(format!("upload {side}"), length) };
    let counter = bar.clone();
    let chunks =
        ReaderStream::with_capacity(input, 1 << 20).inspect_ok(move |chunk| counter.inc(chunk.len() as u64));
    let mut request =
        client.transfer(Method::POST, "/v1/matrices").query(options).body(reqwest::Body::wrap_stream(chunks));
    if let Some(length) = length {
        request = request.header(CONTENT_LENGTH, length);
    }
    let uploaded = client.json(request).await;
    bar.finish_and_clear();
    match uploaded {
        Err(ClientError::Refused(problem)) if matches!(problem.status, 413 | 422) => {
            let detail = reading::with_flags(&problem.detail, side == Operand::B);
            Err(Problem { detail, ..problem }).context(path.display().to_string())
        }
        uploaded => Ok(uploaded?),
    }
}

/// The file, and its length unless it is a pipe.
async fn open(path: &Path) -> std::io::Result<(Box<dyn AsyncRead + Send + Unpin>, Option<u64>)> {
    if path == "-" {
        return Ok((Box::new(tokio::io::stdin()), None));
    }
    let file = tokio::fs::File::open(path).await?;
    let metadata = file.metadata().await?;
    if metadata.is_dir() {
        return Err(std::io::ErrorKind::IsADirectory.into());
    }
    Ok((Box::new(file), metadata.is_file().then_some(metadata.len())))
}
