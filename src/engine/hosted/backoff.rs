//! Spacing out work that keeps coming back, so that one bad worker cannot keep a coordinator busy.

use std::time::Duration;

use super::timing::{FORGOTTEN_AFTER, LONGEST_EXCUSED_PAUSE, SHORTEST_PAUSE};
use crate::engine::Time;

/// Work that has come back this often in a row is no mishap.
const PERSISTENT: u32 = 4;
/// Persistent work takes at most one part in this many of the time. Otherwise a worker could lose its
/// shares right after each repair, and keep the coordinator busy.
const QUIET_FACTOR: u32 = 20;

#[derive(Clone, Copy, Default)]
pub(super) struct Backoff {
    attempts: u32,
    pub not_before: Time,
    /// How far [`Self::excuse`] may bring `not_before` forward.
    earliest: Time,
    /// An attempt after this counts as the first again.
    forgotten_at: Time,
}

impl Backoff {
    /// Whether the work keeps coming back, with no quiet time between.
    pub(super) fn is_persistent(self, now: Time) -> bool {
        now < self.forgotten_at && self.attempts >= PERSISTENT
    }

    /// Records an attempt that ran from `began` until `now`. The next waits as long as this one took,
    /// doubled for each one before, up to `longest`.
    pub(super) fn record(&mut self, began: Time, now: Time, succeeded: bool, longest: Duration) {
        let earlier = if began < self.forgotten_at { self.attempts } else { 0 };
        let took = now - began;
        let doubled = (took.max(SHORTEST_PAUSE) * (1 << earlier.min(20))).min(longest.max(took));
        let pause = if earlier == 0 { SHORTEST_PAUSE } else { doubled };
        let quiet = QUIET_FACTOR * took;
        let least = match (earlier + 1 >= PERSISTENT, succeeded) {
            (false, _) => Duration::ZERO,
            (true, false) => quiet.min(LONGEST_EXCUSED_PAUSE),
            (true, true) => quiet,
        };
        *self = Self {
            attempts: earlier + 1,
            not_before: now + pause,
            earliest: now + least.min(pause),
            forgotten_at: now + 2 * pause + FORGOTTEN_AFTER + quiet,
        };
    }

    /// Holds the work back until then, with no excuse, and counts no attempt.
    pub(super) fn hold_until(&mut self, time: Time) {
        (self.not_before, self.earliest) = (time, time);
    }

    /// The cause may be gone, or a query is waiting, so the work may be tried again sooner.
    pub(super) fn excuse(&mut self) {
        self.not_before = self.earliest;
    }
}

#[cfg(test)]
mod tests {
    use super::{super::timing::LONGEST_PAUSE, *};

    const SECOND: Duration = Duration::from_secs(1);

    /// The seconds of a day that go to work which takes ten, and always comes back.
    fn busy_seconds(is_excused: bool) -> u32 {
        let mut backoff = Backoff::default();
        let mut busy = 0;
        for now in (0..24 * 3600).map(|seconds| SECOND * seconds) {
            if is_excused {
                backoff.excuse();
            }
            if now >= backoff.not_before {
                backoff.record(now, now + 10 * SECOND, true, LONGEST_PAUSE);
                busy += 10;
            }
        }
        assert!(backoff.is_persistent(24 * 3600 * SECOND) && !backoff.is_persistent(28 * 3600 * SECOND));
        busy
    }

    #[test]
    fn work_that_always_comes_back_takes_a_small_part_of_the_time() {
        assert!((100..400).contains(&busy_seconds(false)));
        assert!(busy_seconds(true) <= 24 * 3600 / QUIET_FACTOR);
    }
}
