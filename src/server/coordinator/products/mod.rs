//! Planning one product, and driving it through the engine. It is not told whose the product is.

mod driver;
mod planning;
mod settings;

use std::sync::Arc;

pub(super) use driver::Workers;
pub(super) use settings::exposure_warnings;
pub(crate) use settings::{Settings, Stated};

use super::{Config, Metrics, pool::Pool};

pub(crate) struct Products {
    config: Arc<Config>,
    /// The coordinator's whole budget.
    memory: u64,
    pool: Arc<Pool>,
    metrics: Arc<Metrics>,
    planners: planning::Planners,
}

impl Products {
    pub(super) fn new(config: Arc<Config>, memory: u64, pool: Arc<Pool>, metrics: Arc<Metrics>) -> Self {
        Self { config, memory, pool, metrics, planners: planning::Planners::default() }
    }
}
