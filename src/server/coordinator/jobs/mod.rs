//! Accepting, running and erasing jobs. One job's path is `intake`, `holding` and `run`.

mod cancel;
mod holding;
mod intake;
mod on_hosted;
mod record;
mod run;
mod stored;
mod view;

use std::sync::Arc;

pub(crate) use intake::Submission;
pub(super) use stored::bytes_to_store;

use super::{Config, Metrics, accounts::Accounts, hosting::Hosting, pool::Pool, products::Products};
use crate::server::{
    resources::Budget,
    store::{Blobs, Db},
};

pub(crate) struct Jobs {
    pub(super) config: Arc<Config>,
    pub(super) db: Db,
    pub(super) blobs: Blobs,
    pub(super) memory: Budget,
    pub(super) metrics: Arc<Metrics>,
    pub(super) accounts: Arc<Accounts>,
    pub(super) pool: Arc<Pool>,
    pub(super) products: Arc<Products>,
    pub(super) hosting: Arc<Hosting>,
}
