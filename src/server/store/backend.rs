//! One interface to a folder and a bucket.
//!
//! A mount that has gone, or a bucket made anew, looks like a sound store with nothing in it. So an
//! installation puts a mark among its objects, and a store without the mark is taken to be away.

use std::io::Read;

use super::{Millis, Result, bucket::Bucket, codec::Encoder, folder::Folder};

/// It lies a level down, where the sweep of an earlier release does not delete it.
pub(super) const MARK: &str = "meta/installation";
pub(super) const MARK_TEXT: &str =
    "By this file, sdmm knows that its store is here. Keep it with the objects.\n";

#[derive(Clone)]
pub(super) enum Backend {
    Folder(Folder),
    Bucket(Bucket),
}

/// Runs `$body` on whichever store this is.
macro_rules! on_either {
    ($backend:expr, |$store:ident| $body:expr) => {
        match $backend {
            Backend::Folder($store) => $body,
            Backend::Bucket($store) => $body,
        }
    };
}

impl Backend {
    pub(super) async fn mark(&self) -> Result<()> {
        on_either!(self, |store| store.mark().await)
    }

    pub(super) async fn check_mark(&self) -> Result<()> {
        on_either!(self, |store| store.check_mark().await)
    }

    /// Whether it has neither an object nor the mark.
    pub(super) async fn is_empty(&self) -> Result<bool> {
        on_either!(self, |store| store.is_empty().await)
    }

    /// Durable when it returns.
    pub(super) async fn write(&self, name: &str, encoder: Encoder) -> Result<()> {
        on_either!(self, |store| store.write(name, encoder).await)
    }

    /// `None` if the store is there and the object is not. The reader blocks.
    pub(super) async fn open(&self, name: &str) -> Result<Option<Box<dyn Read + Send>>> {
        on_either!(self, |store| Ok(store.open(name).await?.map(|reader| Box::new(reader) as _)))
    }

    /// Succeeds too if there is no such object.
    pub(super) async fn delete(&self, name: &str) -> Result<()> {
        on_either!(self, |store| store.delete(name).await)
    }

    /// The names of the objects last written before `time`, by the store's clock.
    pub(super) async fn older_than(&self, time: Millis) -> Result<Vec<String>> {
        on_either!(self, |store| store.older_than(time).await)
    }
}
