//! The limit on each key's requests to this coordinator.

use std::{
    collections::HashMap,
    sync::Mutex,
    time::{Duration, Instant},
};

use crate::protocol::problem::{Kind, Problem};

/// A key may send this long's worth of requests at once.
const BURST: Duration = Duration::from_secs(1);

/// Keys are known by their hashes, so that nobody without a key can use up its rate.
pub(super) struct RateLimit {
    per_second: Option<u32>,
    /// When each key's requests so far would have ended, had they come at the rate allowed.
    paid_until: Mutex<HashMap<String, Instant>>,
}

impl RateLimit {
    pub(super) fn new(per_second: Option<u32>) -> Self {
        Self { per_second, paid_until: Mutex::default() }
    }

    /// Refuses as [`Self::admit`] would, and counts nothing. It spares the database a flood.
    pub(super) fn check(&self, hash: &str, now: Instant) -> Result<(), Problem> {
        let Some(rate) = self.per_second else { return Ok(()) };
        let paid_until = self.paid_until.lock().unwrap().get(hash).copied();
        with_one_more(paid_until.unwrap_or(now), rate, now).map(drop)
    }

    /// Counts a request of a key that is in force.
    pub(super) fn admit(&self, hash: &str, now: Instant) -> Result<(), Problem> {
        let Some(rate) = self.per_second else { return Ok(()) };
        let mut keys = self.paid_until.lock().unwrap();
        let paid_until = keys.entry(hash.into()).or_insert(now);
        *paid_until = with_one_more(*paid_until, rate, now)?;
        Ok(())
    }
}

fn with_one_more(paid_until: Instant, rate: u32, now: Instant) -> Result<Instant, Problem> {
    let until = paid_until.max(now) + Duration::from_secs(1) / rate;
    if until > now + BURST {
        return Err(Kind::RateLimited.because(format!(
            "a key may send {rate} requests a second; slow down, or have the server's --max-requests-per-second raised"
        )));
    }
    Ok(until)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_key_gets_a_burst_and_then_its_rate() {
        let limit = RateLimit::new(Some(5));
        let start = Instant::now();
        let admitted = |key, millis| {
            let now = start + Duration::from_millis(millis);
            (0..100).filter(|_| limit.check(key, now).is_ok() && limit.admit(key, now).is_ok()).count()
        };
        assert_eq!([0, 199, 200, 600, 60_000].map(|millis| admitted("ann", millis)), [5, 0, 1, 2, 5]);
        assert_eq!(admitted("bob", 60_000), 5);
    }
}
