//! The time of day that this process goes by: `engine::clock`, with the database's clock as its reference.

use std::{
    sync::{LazyLock, Mutex},
    time::{Duration, Instant},
};

use super::{
    Db, Millis, Result,
    db::{Pool, args},
};
use crate::{
    engine::clock::{Micros, Reading, SteadyClock},
    protocol::secret,
};

const LOOK_EVERY: Duration = Duration::from_secs(2);
/// A slower reply does not say when the reference was read.
const SLOWEST_LOOK: Duration = Duration::from_secs(1);
/// A change in the gap that is worth a line in the log.
const JUMP: Micros = 10_000_000;

/// Until the database has been asked, the machine's own clock serves.
static CLOCK: Mutex<Option<SteadyClock>> = Mutex::new(None);
static BEGAN: LazyLock<Instant> = LazyLock::new(Instant::now);

fn now_in_micros() -> Micros {
    let clock = CLOCK.lock().unwrap();
    clock.map_or_else(|| jiff::Timestamp::now().as_microsecond(), |clock| clock.time(BEGAN.elapsed()))
}

pub(crate) fn now() -> Millis {
    now_in_micros() / 1000
}

/// An id that sorts by the time it was made and cannot be guessed.
pub(crate) fn new_id(prefix: &str) -> String {
    format!("{prefix}_{:013x}{}", now_in_micros(), secret::random_hex::<8>())
}

macro_rules! look_sql {
    ($now:literal) => {
        concat!("SELECT CAST(", $now, " * 1000000 AS BIGINT), max(steady), max(reference) FROM clock")
    };
}

impl Db {
    /// Sets this process's clock to that of the installation's other coordinators, past or present.
    pub(crate) async fn start_clock(&self) -> Result<()> {
        let (reference, saved) = self.read_clock().await?;
        *CLOCK.lock().unwrap() = Some(SteadyClock::start(BEGAN.elapsed(), reference, saved));
        Ok(())
    }

    /// Keeps the clock that [`Self::start_clock`] set, for ever. It runs on while the database is away.
    pub(crate) async fn keep_time(&self) {
        let mut reported_gap = 0;
        loop {
            if let Err(error) = self.follow_reference(&mut reported_gap).await {
                tracing::debug!(error = error.to_string(), "cannot compare clocks with the database");
            }
            tokio::time::sleep(LOOK_EVERY).await;
        }
    }

    async fn follow_reference(&self, last_gap: &mut Micros) -> Result<()> {
        let asked = Instant::now();
        let (reference, saved) = self.read_clock().await?;
        let followed =
            CLOCK.lock().unwrap().as_mut().filter(|_| asked.elapsed() < SLOWEST_LOOK).map(|clock| {
                *clock = clock.follow(BEGAN.elapsed(), reference, saved);
                *clock
            });
        let Some(clock) = followed else { return Ok(()) };
        let gap = clock.reading.gap();
        if (gap - std::mem::replace(last_gap, gap)).abs() > JUMP && gap.abs() > JUMP {
            tracing::warn!(
                seconds = gap / 1_000_000,
                "the database's clock has jumped; following it gradually"
            );
        }
        if clock.should_save(saved) {
            // A later time that another coordinator has saved meanwhile stays, for this one to find.
            let sql = "INSERT INTO clock VALUES (1, $1, $2) ON CONFLICT (one) DO UPDATE
                SET steady = $1, reference = $2 WHERE clock.steady < $1 OR clock.steady = $3";
            self.change(sql, args![clock.reading.steady, reference, saved.map(|saved| saved.steady)]).await?;
        }
        Ok(())
    }

    /// The database's time, and the reading that was last saved.
    async fn read_clock(&self) -> Result<(Micros, Option<Reading>)> {
        let sql = match self.pool {
            Pool::Postgres(_) => look_sql!("extract(epoch FROM clock_timestamp())"),
            Pool::Sqlite(_) => look_sql!("unixepoch('subsec')"),
        };
        let found: Option<(Micros, Option<Micros>, Option<Micros>)> = self.row(sql, &[]).await?;
        let (now, steady, reference) = found.ok_or(sqlx::Error::RowNotFound)?;
        Ok((now, steady.zip(reference).map(|(steady, reference)| Reading { steady, reference })))
    }
}
