//! Long polls: the `wait` parameter.

use std::time::Duration;

use tokio::time::{Instant, timeout_at};

use super::App;
use crate::protocol::problem::{Kind, Problem};

const LONGEST_WAIT: f64 = 60.0;
/// Many proxies give up on a reply after 60 s, so the longest wait ends before that.
const LONGEST_SILENCE: f64 = 55.0;
/// How often a waiter looks for itself, in case a notification was lost.
const LOOK_AGAIN: Duration = Duration::from_secs(2);

/// Looks at the thing with this `id` until it is settled, `seconds` have passed or the server
/// stops, and gives what it saw last.
pub(super) async fn until<T, Seen: Future<Output = Result<T, Problem>>>(
    app: &App,
    id: &str,
    seconds: Option<f64>,
    look: impl Fn() -> Seen,
    is_settled: impl Fn(&T) -> bool,
) -> Result<T, Problem> {
    let deadline = Instant::now() + patience(seconds)?;
    let stopping = &app.config.stopping;
    // Watching begins before the first look, so that an ending cannot fall between the two.
    let mut watch = app.coordinator.watch(id);
    loop {
        let seen = look().await?;
        if is_settled(&seen) || Instant::now() >= deadline || stopping.is_cancelled() {
            return Ok(seen);
        }
        let next_look = deadline.min(Instant::now() + LOOK_AGAIN);
        stopping.run_until_cancelled(timeout_at(next_look, watch.ended())).await;
    }
}

fn patience(seconds: Option<f64>) -> Result<Duration, Problem> {
    let seconds = seconds.unwrap_or(0.0);
    if !(0.0..=LONGEST_WAIT).contains(&seconds) {
        return Err(
            Kind::InvalidRequest.because("`wait` must be from 0 to 60 seconds; ask again to wait longer")
        );
    }
    Ok(Duration::from_secs_f64(seconds.min(LONGEST_SILENCE)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_longest_wait_ends_before_a_proxy_gives_up() {
        let seconds = |wait| patience(wait).ok().map(|time| time.as_secs());
        assert_eq!(
            [None, Some(30.0), Some(60.0), Some(61.0)].map(seconds),
            [Some(0), Some(30), Some(55), None]
        );
    }
}
