//! Client, worker and reader keys.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

/// A `client` key submits jobs. A `worker` key enrols workers in its one domain. A `reader` key describes,
/// multiplies and searches some hosted matrices.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Role {
    Client,
    Worker,
    Reader,
}

impl Role {
    pub(crate) const ALL: [Self; 3] = [Self::Client, Self::Worker, Self::Reader];

    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Client => "client",
            Self::Worker => "worker",
            Self::Reader => "reader",
        }
    }
}

/// A key to make. A worker key needs a `domain`, and a reader key needs `hosted`.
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
    /// The ids of the hosted matrices that a reader key may query.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false, min_items = 1, max_items = 1000)]
    pub hosted: Option<Vec<String>>,
}

/// A client, worker or reader key.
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
    /// The ids of the hosted matrices that a reader key may query.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    pub hosted: Option<Vec<String>>,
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
