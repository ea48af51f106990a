//! A request that makes something, and that its idempotency key makes safe to repeat.

use reqwest::{Method, header::CONTENT_TYPE};
use serde::{Serialize, de::DeserializeOwned};

use crate::protocol::{
    client::{Client, ClientError},
    secret,
};

pub(super) struct Submission {
    path: String,
    key: String,
    body: Vec<u8>,
}

impl Submission {
    pub(super) fn new(path: String, body: &impl Serialize) -> serde_json::Result<Self> {
        Ok(Self { path, key: secret::random_hex::<16>(), body: serde_json::to_vec(body)? })
    }

    pub(super) async fn send<T: DeserializeOwned>(&self, client: &Client) -> Result<T, ClientError> {
        let request = || client.request(Method::POST, &self.path).header("idempotency-key", &self.key);
        client
            .json_with_retries(|| request().header(CONTENT_TYPE, "application/json").body(self.body.clone()))
            .await
    }
}
