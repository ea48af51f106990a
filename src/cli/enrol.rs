//! Keeps a worker registered with its coordinator.

use std::time::Duration;

use anyhow::Context;
use reqwest::Method;
use tokio::time::sleep;
use tokio_util::sync::CancellationToken;

use crate::protocol::{
    api::{Worker, WorkerRequest},
    client::{Client, ClientError},
};

/// A worker that dies without leaving is forgotten after this long.
const LEASE_SECONDS: u32 = 120;
const RENEW: Duration = Duration::from_secs(20);
const RETRY: Duration = Duration::from_secs(1);
const TIMEOUT: Duration = Duration::from_secs(5);

pub(super) struct Enrolment {
    client: Client,
    request: WorkerRequest,
}

impl Enrolment {
    pub(super) fn new(client: Client, request: WorkerRequest) -> Self {
        Self { client, request: WorkerRequest { lease_seconds: Some(LEASE_SECONDS), ..request } }
    }

    /// Enrols, renews until `stop`, and leaves. It waits for a coordinator that is away, and fails
    /// when one refuses it.
    pub(super) async fn keep(self, stop: &CancellationToken) -> anyhow::Result<()> {
        let (mut id, mut trouble) = (None, None);
        while !stop.is_cancelled() {
            let request =
                self.client.request(Method::POST, "/v1/workers").json(&self.request).timeout(TIMEOUT);
            match self.client.json::<Worker>(request).await {
                Ok(worker) => {
                    if trouble.take().is_some() || id.as_ref() != Some(&worker.id) {
                        tracing::info!(domain = worker.domain, url = worker.url, "enrolled");
                    }
                    id = Some(worker.id);
                }
                Err(error) if is_final(&error, id.is_some()) => return Err(error).context("cannot enrol"),
                Err(error) => {
                    if trouble.replace(error.to_string()) != trouble {
                        tracing::warn!(error = error.to_string(), "cannot enrol yet; trying again");
                    }
                }
            }
            let pause = if trouble.is_some() { RETRY } else { RENEW };
            stop.run_until_cancelled(sleep(pause.mul_f64(rand::random_range(0.8..1.2)))).await;
        }
        if let Some(id) = id {
            self.leave(&id).await;
        }
        Ok(())
    }

    async fn leave(&self, id: &str) {
        let request = self.client.request(Method::DELETE, &format!("/v1/workers/{id}")).timeout(TIMEOUT);
        match self.client.send(request).await {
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
