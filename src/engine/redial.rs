//! When an outbound worker that lacks a tunnel dials again.
//!
//! Every pause is cut by a random part, so that a pool whose coordinator restarts does not dial in step.

use std::time::Duration;

/// A worker that has lost a tunnel, or heard of another coordinator, dials within this long.
const AFTER_NEWS: Duration = Duration::from_secs(1);
/// The pause after a first failure. It doubles with each failure in a row.
const AFTER_FAILURE: Duration = Duration::from_millis(500);
/// With the time that a dial may take, this finds a path within ten seconds of its coming back.
const LONGEST_AFTER_FAILURE: Duration = Duration::from_secs(4);
/// Each needless dial in a row adds this to the pause, divided by the square of the number of
/// coordinators. The more there are, the more dials it takes to meet one of them through a balancer.
const AFTER_NEEDLESS: Duration = Duration::from_millis(600);
/// What a coordinator costs that no URL of the worker's leads to.
const LONGEST_AFTER_NEEDLESS: Duration = Duration::from_secs(10);

/// How a dial ended.
#[derive(Clone, Copy)]
pub(crate) enum Dialled {
    Opened,
    /// It reached one of this many coordinators, to which the worker has all its tunnels.
    Needless {
        coordinators: usize,
    },
    Failed,
}

/// The dials to one URL since the last that opened a tunnel.
#[derive(Default)]
pub(crate) struct Redial {
    failures: u32,
    needless: u32,
}

impl Redial {
    /// `chance` is uniform between 0 and 1.
    pub(crate) fn pause_after(&mut self, dialled: Dialled, chance: f64) -> Duration {
        let longest = match dialled {
            Dialled::Opened => {
                *self = Self::default();
                Duration::ZERO
            }
            Dialled::Needless { coordinators } => {
                *self = Self { failures: 0, needless: self.needless.saturating_add(1) };
                let share = f64::from(self.needless) / (coordinators.max(1) as f64).powi(2);
                AFTER_NEEDLESS.mul_f64(share).min(LONGEST_AFTER_NEEDLESS)
            }
            Dialled::Failed => {
                self.failures = self.failures.saturating_add(1);
                AFTER_FAILURE
                    .saturating_mul(2u32.saturating_pow(self.failures - 1))
                    .min(LONGEST_AFTER_FAILURE)
            }
        };
        longest.mul_f64(0.25 + 0.75 * chance)
    }

    pub(crate) fn pause_after_news(&mut self, chance: f64) -> Duration {
        self.needless = 0;
        AFTER_NEWS.mul_f64(chance)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn dials_within(seconds: u64, dialled: Dialled, chance: f64) -> i32 {
        let (mut redial, mut time) = (Redial::default(), Duration::ZERO);
        let is_in_time = |_: &i32| {
            time += redial.pause_after(dialled, chance);
            time <= Duration::from_secs(seconds)
        };
        (0..).take_while(is_in_time).count() as i32
    }

    #[test]
    fn a_new_coordinator_behind_a_balancer_is_all_but_sure_to_be_met_in_time() {
        for coordinators in 2..=16 {
            let dials = dials_within(13, Dialled::Needless { coordinators }, 0.5);
            assert!((1.0 - 1.0 / coordinators as f64).powi(dials) < 0.001, "{dials} among {coordinators}");
        }
    }

    #[test]
    fn a_coordinator_that_is_away_is_dialled_seldom_and_for_ever() {
        for dialled in [Dialled::Failed, Dialled::Needless { coordinators: 2 }] {
            assert!(dials_within(3600, dialled, 0.5) < 1500);
        }
        assert!(dials_within(3600, Dialled::Failed, 1.0) >= 900);
    }
}
