//! Protecting the chunks of a stored matrix: encryption under the operator's key, or a checksum.

use anyhow::ensure;
use aws_lc_rs::{
    aead::{AES_256_GCM, Aad, LessSafeKey, Nonce},
    hmac,
};
use bytes::Bytes;
use secrecy::{ExposeSecret, SecretString};

use super::{Result, StoreError};

pub(super) const KEY_ID_LEN: usize = 8;
pub(super) const SALT_LEN: usize = 32;

/// The operator's keys. The first encrypts, and any of them decrypts, which allows rotation.
#[derive(Clone, Default)]
pub(crate) struct StorageKeys(Vec<StorageKey>);

#[derive(Clone)]
pub(super) struct StorageKey {
    pub id: [u8; KEY_ID_LEN],
    root: hmac::Key,
}

impl StorageKeys {
    /// Reads keys separated by commas or line breaks.
    pub(crate) fn parse(list: &SecretString) -> anyhow::Result<Self> {
        let key = |text: &str| {
            ensure!(
                text.len() >= 32,
                "a storage key needs at least 32 characters; `openssl rand -hex 32` makes one"
            );
            let root = hmac::Key::new(hmac::HMAC_SHA256, text.as_bytes());
            let id = *hmac::sign(&root, b"id").as_ref().first_chunk().expect("a hash is longer than an id");
            Ok(StorageKey { id, root })
        };
        list.expose_secret().split([',', '\n']).map(str::trim).map(key).collect::<Result<_, _>>().map(Self)
    }

    pub(super) fn current(&self) -> Option<&StorageKey> {
        self.0.first()
    }

    pub(super) fn find(&self, id: &[u8]) -> Option<&StorageKey> {
        self.0.iter().find(|key| key.id == id)
    }

    pub(super) fn current_id(&self) -> String {
        self.current().map(|key| hex::encode(key.id)).unwrap_or_default()
    }

    pub(super) fn can_open(&self, id: &str) -> bool {
        id == self.current_id() || hex::decode(id).is_ok_and(|id| self.find(&id).is_some())
    }
}

/// What protects one object's chunks.
pub(super) enum Seal {
    Checksum,
    Cipher(Box<LessSafeKey>),
}

impl Seal {
    /// The object's own key depends on its header, salt included, and on its name. So an object
    /// that is renamed or reshaped does not open, and chunk numbers are safe as nonces.
    pub(super) fn new(key: Option<&StorageKey>, header: &[u8], name: &str) -> Self {
        let Some(key) = key else { return Self::Checksum };
        let derived = hmac::sign(&key.root, &[b"object", header, name.as_bytes()].concat());
        let key = aws_lc_rs::aead::UnboundKey::new(&AES_256_GCM, derived.as_ref()).expect("32 bytes");
        Self::Cipher(Box::new(LessSafeKey::new(key)))
    }

    pub(super) fn tag_len(&self) -> usize {
        match self {
            Self::Checksum => 4,
            Self::Cipher(_) => AES_256_GCM.tag_len(),
        }
    }

    /// The chunk as it is stored, and the tag that follows it.
    pub(super) fn close(&self, index: usize, chunk: Bytes) -> [Bytes; 2] {
        match self {
            Self::Checksum => {
                let sum = Bytes::copy_from_slice(&checksum(index, &chunk));
                [chunk, sum]
            }
            Self::Cipher(key) => {
                let mut text = chunk.to_vec();
                let tag = key.seal_in_place_separate_tag(nonce(index), Aad::empty(), &mut text);
                [text.into(), Bytes::copy_from_slice(tag.expect("a chunk is within GCM's limit").as_ref())]
            }
        }
    }

    pub(super) fn open(&self, index: usize, chunk: &mut [u8], tag: &[u8]) -> Result<()> {
        let whole = match self {
            Self::Checksum => checksum(index, chunk) == tag,
            Self::Cipher(key) => {
                key.open_in_place_separate_tag(nonce(index), Aad::empty(), tag, chunk).is_ok()
            }
        };
        if whole { Ok(()) } else { Err(StoreError::Damaged("was altered")) }
    }
}

fn checksum(index: usize, chunk: &[u8]) -> [u8; 4] {
    let mut hasher = crc32fast::Hasher::new_with_initial(index as u32);
    hasher.update(chunk);
    hasher.finalize().to_le_bytes()
}

fn nonce(index: usize) -> Nonce {
    let mut bytes = [0; 12];
    bytes[..8].copy_from_slice(&(index as u64).to_le_bytes());
    Nonce::assume_unique_for_key(bytes)
}
