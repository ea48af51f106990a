//! Client and worker keys.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

/// A `client` key submits jobs. A `worker` key enrols workers in its one domain.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Role {
    Client,
    Worker,
}

impl Role {
    pub(crate) const ALL: [Self; 2] = [Self::Client, Self::Worker];

    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Client => "client",
            Self::Worker => "worker",
        }
    }
}

/// A key to make. A worker key needs a `domain`, and a client key has none.
#[derive(Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[schema(example = json!({"name": "analytics", "role": "client"}))]
pub(crate) struct KeyRequest {
    /// Who or what the key is for.
    #[schema(min_length = 1, max_length = 128)]
    pub name: String,
    pub role: Role,
    /// The trust domain of a worker key.
    #[schema(nullable = false, min_length = 1, max_length = 128)]
    pub domain: Option<String>,
}

/// A client or worker key.
#[derive(Serialize, Deserialize, ToSchema)]
pub(crate) struct Key {
    /// Names the key in paths, and as the `owner` of jobs. It is no secret.
    pub id: String,
    /// Who or what the key is for.
    pub name: String,
    pub role: Role,
    /// The trust domain of a worker key.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    pub domain: Option<String>,
    /// The key itself. It is shown once, when it is made.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    pub key: Option<String>,
    /// In a list of keys: the bytes that it has in the store, as its quota counts them.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    pub stored_bytes: Option<u64>,
    /// When it was made.
    #[schema(format = DateTime)]
    pub created_at: String,
}

/// The keys in force. The admin's is not among them.
#[derive(Serialize, Deserialize, ToSchema)]
pub(crate) struct KeyList {
    /// Each without its secret.
    pub keys: Vec<Key>,
}
