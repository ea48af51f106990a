//! Keeps a worker registered with its coordinator.

use std::time::Duration;

use anyhow::Context;
use backon::{ConstantBuilder, Retryable};
use reqwest::Method;
use tokio::time::sleep;
use tokio_util::sync::CancellationToken;

use crate::{
    protocol::{
        api::{Worker, WorkerRequest},
        client::{Client, ClientError},
    },
    server::worker::{KEEPING_LEASE, LEASE},
};

const RENEW: Duration = Duration::from_secs(20);
const RETRY: ConstantBuilder =
    ConstantBuilder::new().with_delay(Duration::from_millis(600)).with_jitter().without_max_times();
const TIMEOUT: Duration = Duration::from_secs(5);

pub(super) struct Enrolment {
    client: Client,
    request: WorkerRequest,
}

impl Enrolment {
    pub(super) fn new(client: Client, request: WorkerRequest) -> Self {
        Self { client, request }
    }

    /// Enrols, renews until `stop`, and leaves. It waits for a coordinator that is away, and fails
    /// when one refuses it. A worker that `keeps_shares` does not leave, and stays until its lease ends.
    pub(super) async fn keep(
        mut self,
        stop: &CancellationToken,
        keeps_shares: impl Fn() -> bool,
    ) -> anyhow::Result<()> {
        let mut id = None;
        while !stop.is_cancelled() {
            let lease = if keeps_shares() { KEEPING_LEASE } else { LEASE };
            self.request.lease_seconds = Some(lease.as_secs() as u32);
            let worker = match self.register(id.is_some(), stop).await {
                Err(_) if stop.is_cancelled() => break,
                outcome => outcome.context("cannot enrol")?,
            };
            if id.as_ref() != Some(&worker.id) {
                tracing::info!(domain = worker.domain, url = worker.url, "enrolled");
            }
            id = Some(worker.id);
            stop.run_until_cancelled(sleep(RENEW.mul_f64(rand::random_range(0.8..1.2)))).await;
        }
        match id {
            Some(_) if keeps_shares() => tracing::info!("staying in the pool, since its shares are on disk"),
            Some(id) => self.leave(&id).await,
            None => {}
        }
        Ok(())
    }

    /// Tries until it is registered, refused for good, or stopped. A request under way is let
    /// finish, or the worker could be registered without knowing the id with which to leave.
    async fn register(&self, was_enrolled: bool, stop: &CancellationToken) -> Result<Worker, ClientError> {
        let attempt = || {
            let request = self.client.request(Method::POST, "/v1/workers").json(&self.request);
            self.client.json_once(request.timeout(TIMEOUT))
        };
        let mut trouble = None;
        let worker = attempt
            .retry(RETRY)
            .when(|error| !stop.is_cancelled() && !is_final(error, was_enrolled))
            .notify(|error, _| {
                if trouble.replace(error.to_string()) != trouble {
                    tracing::warn!(error = error.to_string(), "cannot enrol yet; trying again");
                }
            })
            .await?;
        if was_enrolled && trouble.is_some() {
            tracing::info!("the coordinator answers again");
        }
        Ok(worker)
    }

    async fn leave(&self, id: &str) {
        let request = self.client.request(Method::DELETE, &format!("/v1/workers/{id}")).timeout(TIMEOUT);
        match self.client.send_once(request).await {
            Ok(_) => tracing::info!("left the pool"),
            Err(error) => {
                tracing::warn!(error = error.to_string(), "cannot leave; the registration will expire")
            }
        }
    }
}

/// A conflict passes when the address's last holder expires. Once a worker is enrolled, only the
/// coordinator's own refusal ends it.
fn is_final(error: &ClientError, was_enrolled: bool) -> bool {
    match error {
        ClientError::Refused(problem) => matches!(problem.status, 401 | 403 | 404 | 422),
        _ => !was_enrolled && !error.is_passing(),
    }
}
