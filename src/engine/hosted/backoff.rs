//! Spacing out work that keeps coming back, so that one bad worker cannot keep a coordinator busy.

use std::time::Duration;

use crate::engine::Time;

const SHORTEST: Duration = Duration::from_millis(250);
const LONGEST: Duration = Duration::from_secs(3600);
/// The least quiet time after which past attempts are forgotten.
const FORGIVEN_AFTER: Duration = Duration::from_secs(30);

/// It is longer by this many times as long as the work took, or a worker could time its faults to it.
const QUIET_FACTOR: u32 = 20;

#[derive(Clone, Copy, Default)]
pub(super) struct Backoff {
    attempts: u32,
    not_before: Time,
    forgiven_at: Time,
}

impl Backoff {
    pub(super) fn allows(self, now: Time) -> bool {
        now >= self.not_before
    }

    /// How often the work has come back without a quiet time between.
    pub(super) fn attempts(self, now: Time) -> u32 {
        if now < self.forgiven_at { self.attempts } else { 0 }
    }

    /// Records an attempt that ran from `began` until `now`. The next waits as long as this one
    /// took, doubled for each one before.
    pub(super) fn record(&mut self, began: Time, now: Time) {
        let earlier = self.attempts(began);
        let took = now - began;
        let pause =
            if earlier == 0 { SHORTEST } else { (took.max(SHORTEST) * (1 << earlier.min(20))).min(LONGEST) };
        *self = Self {
            attempts: earlier + 1,
            not_before: now + pause,
            forgiven_at: now + 2 * pause + FORGIVEN_AFTER + QUIET_FACTOR * took,
        };
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn work_that_always_comes_back_takes_a_vanishing_part_of_the_time() {
        let second = Duration::from_secs(1);
        let mut backoff = Backoff::default();
        let mut busy = 0;
        for now in (0..24 * 3600).map(|seconds| second * seconds) {
            if backoff.allows(now) {
                backoff.record(now, now + 10 * second);
                busy += 10;
            }
        }
        assert!((100..400).contains(&busy), "{busy}");
        assert_eq!(backoff.attempts(28 * 3600 * second), 0);
    }
}
