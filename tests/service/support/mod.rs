//! Processes, stand-in workers, and right answers computed without the service.

mod api;
mod hosted;
mod oracle;
pub mod ports;
#[cfg(feature = "postgres-tests")]
pub mod postgres;
mod process;
mod relay;
mod residues;
mod stand_in;
mod tunnels;

use std::time::{Duration, Instant};

pub use api::{ADMIN_KEY, Api, Reply};
pub use hosted::{Hosted, assert_kept_privately, hosting_pool, secret_rows};
pub use oracle::{Rows, inverse, json_rows, product, random, rng, transposed};
pub use process::{Database, Process, Service, command};
pub use relay::{Passage, Relay};
pub use residues::LargeProduct;
pub use stand_in::{Act, Share, StandIn};
pub use tunnels::{Caller, Tunnelled};

/// Generous, since it is reached only by a test that fails.
pub const DEADLINE: Duration = Duration::from_secs(120);

#[track_caller]
pub fn until(what: &str, mut condition: impl FnMut() -> bool) {
    let began = Instant::now();
    while !condition() {
        assert!(began.elapsed() < DEADLINE, "gave up waiting until {what}");
        std::thread::sleep(Duration::from_millis(20));
    }
}

/// Runs each function, which takes a [`Database`], on SQLite and on Postgres.
macro_rules! on_both_databases {
    ($($test:ident),* $(,)?) => {$(
        mod $test {
            #[test]
            fn sqlite() {
                super::$test($crate::support::Database::Sqlite);
            }

            #[cfg(feature = "postgres-tests")]
            #[test]
            fn postgres() {
                super::$test($crate::support::Database::Postgres($crate::support::postgres::Postgres::new()));
            }
        }
    )*};
}
pub(crate) use on_both_databases;
