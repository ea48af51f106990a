//! Sending a hosted matrix its rows, in pieces, and waiting for them to take effect.

use std::ops::Range;

use anyhow::Context;
use indicatif::ProgressBar;
use reqwest::Method;

use super::{
    exit::{Stop, is_refused_as},
    hosted::path,
    input::Input,
    output::{note, printable},
    progress::Bars,
    submission::Submission,
    upload,
};
use crate::protocol::{
    api::{ChangeStatus, HostRequest, Hosted, HostedChange, RowsRequest},
    client::{Client, ClientError},
    problem::{Kind, Problem},
};

/// A piece starts at this size, and is halved while the server finds it too large.
const PIECE_BYTES: usize = 64 << 20;

/// Where the next piece goes.
pub(super) enum Target {
    New(Box<HostRequest>),
    Rows { id: String, first_row: Option<usize> },
}

pub(super) struct Placing<'a> {
    client: &'a Client,
    bar: ProgressBar,
    pub target: Target,
    /// The rows that the server has accepted so far.
    pub rows_sent: usize,
    /// Whether it may have accepted one more piece, whose reply never came.
    pub is_in_doubt: bool,
    /// The piece that is uploaded, until it is erased.
    upload: Option<String>,
}

impl<'a> Placing<'a> {
    pub(super) fn new(client: &'a Client, bars: &Bars, target: Target) -> Self {
        Self { client, bar: bars.rows(), target, rows_sent: 0, is_in_doubt: false, upload: None }
    }

    /// The matrix, once every row is in effect.
    pub(super) async fn send(&mut self, input: &mut Input) -> anyhow::Result<Hosted> {
        let mut height = (PIECE_BYTES / input.row_bytes()).clamp(1, input.rows());
        while input.is_typed_by_values() && height > 1 && !self.takes_any_integers(input, height).await? {
            height /= 2;
        }
        let mut accepted = None;
        self.bar.set_length(input.rows() as u64);
        while self.rows_sent < input.rows() {
            let rows = self.rows_sent..input.rows().min(self.rows_sent + height);
            let sent = self.send_piece(input, rows.clone(), accepted.as_ref()).await;
            self.erase_upload().await;
            match sent {
                Ok(piece) => accepted = Some(piece),
                Err(error) if rows.len() > 1 && is_refused_as(&error, Kind::TooLarge) => {
                    height = rows.len() / 2
                }
                Err(error) => return Err(error),
            }
        }
        let hosted = settle(self.client, &accepted.context("a matrix has a row")?, &self.bar).await;
        self.bar.finish_and_clear();
        hosted
    }

    /// Whether the server takes a piece of this height, whatever its integers. If the real piece were
    /// to find that out, the cut that workers see would show whether its integers are large.
    async fn takes_any_integers(&mut self, input: &Input, height: usize) -> anyhow::Result<bool> {
        // Accepting rows can take up to an eighth more memory than receiving them.
        let file = input.heaviest_file(height + height.div_ceil(8))?;
        match upload::bytes(self.client, file).await {
            Ok(trial) => self.upload = Some(trial.id),
            Err(ClientError::Refused(problem)) if problem.status == 413 => return Ok(false),
            Err(error) => return Err(error.into()),
        }
        self.erase_upload().await;
        Ok(true)
    }

    /// A piece is uploaded while the one before is placed, and written once that is in effect. So no
    /// piece can follow one that failed.
    async fn send_piece(
        &mut self,
        input: &mut Input,
        rows: Range<usize>,
        previous: Option<&Accepted>,
    ) -> anyhow::Result<Accepted> {
        let place = input.place_of(&rows);
        let file = input.file_of(rows.clone())?;
        let a_id = Some(upload::bytes(self.client, file).await.with_context(|| place.clone())?.id);
        self.upload.clone_from(&a_id);
        if let Some(previous) = previous {
            settle(self.client, previous, &self.bar).await?;
            self.bar.set_position(rows.start as u64);
        }
        let (submission, first_row) = match &mut self.target {
            Target::New(request) => {
                request.a_id = a_id;
                (Submission::new("/v1/hosted".into(), request)?, None)
            }
            Target::Rows { id, first_row } => {
                let request = RowsRequest { a: None, a_id, first_row: *first_row };
                (Submission::new(path(id) + "/rows", &request)?, *first_row)
            }
        };
        self.is_in_doubt = true;
        let accepted = submission.send::<Hosted>(self.client).await;
        self.is_in_doubt = accepted.as_ref().is_err_and(ClientError::is_passing);
        let hosted = accepted.context(place)?;
        self.target =
            Target::Rows { id: hosted.id.clone(), first_row: first_row.map(|row| row + rows.len()) };
        self.rows_sent = rows.end;
        Ok(Accepted { hosted, submission: Some(submission) })
    }

    pub(super) async fn erase_upload(&mut self) {
        if let Some(id) = &self.upload {
            upload::erase(self.client, id).await;
            self.upload = None;
        }
    }
}

/// A change that a 202 told of.
pub(super) struct Accepted {
    hosted: Hosted,
    submission: Option<Submission>,
}

impl From<Hosted> for Accepted {
    fn from(hosted: Hosted) -> Self {
        Self { hosted, submission: None }
    }
}

impl Accepted {
    /// The server's report on this change, which comes as soon as the change ends. There is none from
    /// a server that has no such route, or that no longer keeps the change.
    async fn report(&self, client: &Client, patience: f64) -> Result<Option<HostedChange>, ClientError> {
        let path = format!("{}/changes/{}", path(&self.hosted.id), self.hosted.change);
        let request = || client.request(Method::GET, &path).query(&[("wait", patience)]);
        match client.json_with_retries(request).await {
            Err(ClientError::Refused(problem)) if problem.is(Kind::NotFound) => Ok(None),
            report => report.map(Some),
        }
    }

    /// Whether the change is in effect, told from the matrix's counts alone.
    async fn is_applied_in(&self, client: &Client, hosted: &Hosted) -> anyhow::Result<bool> {
        let (number, last_failed) = (self.hosted.change, hosted.last_failed_change.unwrap_or(0));
        if hosted.change - hosted.progress.pending_changes < number {
            return Ok(false);
        }
        if last_failed == number || hosted.rows == 0 {
            return Err(failure(hosted.error.as_ref()));
        }
        // Another client's later failure may hide this one's, which repeating the request shows.
        if let Some(submission) = self.submission.as_ref().filter(|_| last_failed > number) {
            submission.send::<Hosted>(client).await?;
        }
        Ok(true)
    }
}

fn failure(cause: Option<&Problem>) -> anyhow::Error {
    let cause = cause.map(|cause| format!(": {cause}")).unwrap_or_default();
    Stop::JobFailed(format!("placing failed{cause}")).into()
}

/// Waits until the change is in effect, through restarts of the server, and not for later changes.
pub(super) async fn settle(client: &Client, change: &Accepted, bar: &ProgressBar) -> anyhow::Result<Hosted> {
    let (path, mut announced) = (path(&change.hosted.id), None);
    let patience = if bar.is_hidden() { 2.0 } else { 0.25 };
    loop {
        let report = change.report(client, patience).await?;
        let wait = if report.is_some() { 0.0 } else { patience };
        let hosted: Hosted =
            client.json_with_retries(|| client.request(Method::GET, &path).query(&[("wait", wait)])).await?;
        let is_applied = match report {
            Some(HostedChange { status: ChangeStatus::Failed, error, .. }) => {
                return Err(failure(error.as_ref()));
            }
            Some(HostedChange { status, .. }) => matches!(status, ChangeStatus::Applied),
            None => change.is_applied_in(client, &hosted).await?,
        };
        if is_applied {
            return Ok(hosted);
        }
        let progress = &hosted.progress;
        bar.set_message(format!("{} of {} segments", progress.segments_done, progress.segments));
        if let Some(what) = progress.waiting_for.as_ref().filter(|&what| Some(what) != announced.as_ref()) {
            bar.suspend(|| note(format!("waiting for {}", printable(what))));
        }
        announced = hosted.progress.waiting_for;
    }
}
