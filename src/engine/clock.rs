//! The time that leases and expiry go by. It follows a reference clock, but does not jump with it.
//!
//! A jump forward would end every lease and expire what was just stored, and a jump back would leave a dead
//! coordinator's jobs waiting. So the steady clock runs a little fast or slow until it has closed the gap.
//! Coordinators share one reference, and save their time beside it, so that they agree during that too.

use super::Time;

/// Microseconds since 1970.
pub(crate) type Micros = i64;

const SECOND: Micros = 1_000_000;
/// A gap closes by one second in every this many.
const CLOSING: Micros = 4;
/// A wider gap means that the reference has been set right at last, and it is followed at once.
const WIDEST_GAP: Micros = 2 * 3600 * SECOND;
/// Coordinators may disagree by this much.
const TOLERANCE: Micros = SECOND;
/// A time that was saved this recently, by the reference, has no jump between it and now.
const JUST_NOW: Micros = 5 * SECOND;
/// If the reference goes back while no coordinator runs, the next one starts at most this far behind.
const SAVE_EVERY: Micros = 60 * SECOND;

/// What the steady clock and the reference showed at one moment.
#[derive(Clone, Copy)]
pub(crate) struct Reading {
    pub steady: Micros,
    pub reference: Micros,
}

impl Reading {
    /// How far the reference is ahead.
    pub(crate) fn gap(self) -> Micros {
        self.reference - self.steady
    }

    fn steady_after(self, elapsed: Micros) -> Micros {
        let elapsed = elapsed.max(0);
        self.steady + elapsed + self.gap().clamp(-elapsed / CLOSING, elapsed / CLOSING)
    }

    /// What the steady clock shows when the reference shows this, unless the reference has jumped.
    fn steady_when(self, reference: Micros) -> Micros {
        self.steady_after(reference - self.reference)
    }
}

#[derive(Clone, Copy)]
pub(crate) struct SteadyClock {
    /// When the reading was taken, by a timer that never jumps.
    taken: Time,
    pub reading: Reading,
}

impl SteadyClock {
    /// For a coordinator that has just started. `saved` is the reading that any last saved.
    pub(crate) fn start(now: Time, reference: Micros, saved: Option<Reading>) -> Self {
        Self::showing(now, saved.map_or(reference, |saved| saved.steady_when(reference)), reference)
    }

    fn showing(now: Time, steady: Micros, reference: Micros) -> Self {
        let steady = if (reference - steady).abs() > WIDEST_GAP { reference } else { steady };
        Self { taken: now, reading: Reading { steady, reference } }
    }

    pub(crate) fn time(&self, now: Time) -> Micros {
        self.reading.steady_after(now.saturating_sub(self.taken).as_micros() as Micros)
    }

    /// The clock after another look at the reference. Where coordinators disagree, the later time holds.
    pub(crate) fn follow(&self, now: Time, reference: Micros, saved: Option<Reading>) -> Self {
        let others = saved.map(|saved| match reference - saved.reference {
            0..=JUST_NOW => saved.steady_when(reference),
            _ => saved.steady,
        });
        Self::showing(now, self.time(now).max(others.unwrap_or(Micros::MIN)), reference)
    }

    /// Whether a coordinator that started from `saved` would be misled, now or soon.
    pub(crate) fn should_save(&self, saved: Option<Reading>) -> bool {
        let Reading { steady, reference } = self.reading;
        saved.is_none_or(|saved| {
            (saved.steady_when(reference) - steady).abs() > TOLERANCE
                || reference - saved.reference > SAVE_EVERY
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const HOUR: Micros = 3600 * SECOND;
    const START: Micros = 1000 * HOUR;

    /// Coordinators that each look at one reference every two seconds.
    #[derive(Default)]
    struct Site {
        seconds: u64,
        jumped: Micros,
        saved: Option<Reading>,
        saves: usize,
        clocks: Vec<SteadyClock>,
    }

    impl Site {
        fn now(&self) -> Time {
            Time::from_secs(self.seconds)
        }

        fn reference(&self) -> Micros {
            START + self.seconds as Micros * SECOND + self.jumped
        }

        fn add_coordinator(&mut self) {
            self.clocks.push(SteadyClock::start(self.now(), self.reference(), self.saved));
        }

        fn times(&self) -> Vec<Micros> {
            self.clocks.iter().map(|clock| clock.time(self.now())).collect()
        }

        fn run(&mut self, seconds: u64) {
            for _ in 0..seconds {
                self.seconds += 1;
                for index in (self.seconds as usize % 2..self.clocks.len()).step_by(2) {
                    let clock = self.clocks[index].follow(self.now(), self.reference(), self.saved);
                    if clock.should_save(self.saved) {
                        (self.saved, self.saves) = (Some(clock.reading), self.saves + 1);
                    }
                    self.clocks[index] = clock;
                }
            }
        }

        fn with_one_coordinator() -> Self {
            let mut site = Self::default();
            site.add_coordinator();
            site.run(100);
            site
        }

        fn spread(&self) -> Micros {
            self.times().iter().max().unwrap() - self.times().iter().min().unwrap()
        }
    }

    #[test]
    fn a_jump_is_made_up_smoothly_by_old_and_new_coordinators_alike() {
        for jump in [HOUR, -HOUR] {
            let mut site = Site::with_one_coordinator();
            site.jumped = jump;
            for second in 0..4 * 3600 + 10 {
                if [2, 1001, 9000].contains(&second) {
                    site.add_coordinator();
                }
                let before = site.times();
                site.run(1);
                for (before, after) in before.iter().zip(site.times()) {
                    assert!(
                        (SECOND * 3 / 4..=SECOND * 5 / 4).contains(&(after - before)),
                        "{jump} at {second}"
                    );
                }
                assert!(site.spread() <= TOLERANCE);
            }
            assert_eq!(site.times(), [site.reference(); 4]);
            assert!(site.saves < 4 * 60 + 10, "about one a minute");
        }
    }

    #[test]
    fn a_coordinator_that_starts_before_a_jump_is_noticed_soon_agrees() {
        for jump in [HOUR, -HOUR] {
            for delay in 0..2 {
                let mut site = Site::with_one_coordinator();
                site.run(delay);
                site.jumped = jump;
                site.add_coordinator();
                site.run(6);
                assert!(site.spread() <= TOLERANCE, "{jump}, {delay}");
            }
        }
    }

    #[test]
    fn time_passes_while_no_coordinator_runs_but_hardly_goes_back() {
        for (jump, least, most) in [(HOUR, HOUR, HOUR), (-HOUR, -SAVE_EVERY, 0)] {
            let mut site = Site::with_one_coordinator();
            let stopped = site.clocks.remove(0).time(site.now());
            site.jumped = jump;
            site.add_coordinator();
            assert!((least..=most).contains(&(site.times()[0] - stopped)));
        }
    }

    #[test]
    fn a_reference_that_was_far_off_is_followed_at_once() {
        for jump in [500 * HOUR, -500 * HOUR] {
            let mut site = Site::with_one_coordinator();
            site.add_coordinator();
            site.jumped = jump;
            site.run(2);
            assert_eq!(site.times(), [site.reference(); 2]);
        }
    }
}
