//! Every duration in the life of a hosted matrix. `docs/hosting.md` states those that users notice.

use std::time::Duration;

const fn seconds(count: u64) -> Duration {
    Duration::from_secs(count)
}

/// How often the keeper sweeps, looks for accepted changes, and reads a few matrices in turn.
pub(super) const TICK: Duration = seconds(1);
/// How often a worker is asked what it holds: while anything may be held, and otherwise.
pub(super) const LISTING: Duration = seconds(2);
pub(super) const IDLE_LISTING: Duration = seconds(300);
/// A worker that takes longer than this to list its shares counts as silent.
pub(crate) const LISTING_TIMEOUT: Duration = seconds(5);
/// Whoever asks several workers at once goes on without the slowest after this long.
pub(crate) const SURVEY_PATIENCE: Duration = seconds(2);

/// A query pins its version once it has run this long.
pub(super) const PIN_AFTER: Duration = seconds(1);
/// Replaced shares stay this long, so that a query which began on them has time to pin them.
pub(crate) const REPLACED_STAY: Duration = seconds(3);
/// How often a pin is renewed, and how long it outlasts a coordinator that dies.
pub(super) const PIN_RENEWAL: Duration = seconds(5);
pub(crate) const PIN_LIFE: Duration = seconds(20);
/// How long a query waits for a repair, and how often it looks for one meanwhile.
pub(crate) const REPAIR_WAIT: Duration = seconds(10);
pub(super) const LOOK_FOR_REPAIR: Duration = Duration::from_millis(250);
/// A query gives up when no answer has come for this long, unless its answers have been slow anyway.
pub(crate) const LONGEST_SILENCE: Duration = seconds(15);
/// A matrix counts as being queried for this long after its last query.
pub(super) const QUERIED_LATELY: Duration = seconds(60);

/// A share gets this long to reach a worker, and more for its size.
pub(super) const SENDING_TIME: Duration = seconds(30);
/// Once the domains that have a share suffice, the others get at least this long. A repair follows.
pub(super) const STRAGGLER_TIME: Duration = seconds(5);
/// A repair whose shares have been out this long gives way to one that a query is waiting for.
pub(super) const DRAGGING_REPAIR: Duration = seconds(3);
/// A share that queries can do without is not copied from a replica that may only be restarting.
pub(super) const RESTART_TIME: Duration = seconds(30);

/// A change fails when workers that are up have kept refusing it for this long.
pub(super) const REFUSED_FOR: Duration = seconds(900);
/// The same, where its shares do not fit even once the unneeded ones are gone.
pub(super) const REFUSED_FOR_SIZE: Duration = seconds(5);
/// Shares of unknown size, such as a job's tiles, are waited for this long: a job's default timeout.
pub(super) const WAIT_FOR_UNKNOWN_ROOM: Duration = seconds(3600);
/// After this long, work stops waiting for room at a domain that it can do without, and has other
/// writes paused so that their replaced shares cannot keep taking the room.
pub(super) const WAIT_FOR_ROOM: Duration = seconds(10);
/// A write that must delete old shares first waits this long for the queries that are using them. Those that are
/// still running then start again.
pub(crate) const WAIT_FOR_QUERIES: Duration = seconds(30);
/// How long the other writes are paused, and the least time between two such pauses.
pub(super) const RIGHT_OF_WAY: Duration = seconds(8);
pub(super) const BETWEEN_RIGHTS_OF_WAY: Duration = seconds(20);

/// The bounds of the pause before work is tried again.
pub(crate) const SHORTEST_PAUSE: Duration = Duration::from_millis(250);
pub(super) const LONGEST_PAUSE: Duration = seconds(3600);
/// The longest pause for quick work that a client is waiting for.
pub(super) const LONGEST_AWAITED_PAUSE: Duration = seconds(30);
/// The most that failed work is held back once its cause may be gone.
pub(super) const LONGEST_EXCUSED_PAUSE: Duration = seconds(5);
/// The least quiet time after which past attempts are forgotten.
pub(super) const FORGOTTEN_AFTER: Duration = seconds(30);
/// How long work is left alone after a fault that trying again will not mend.
pub(super) const REST: Duration = seconds(600);
/// A domain that has failed every query for this long gives way to a spare.
pub(super) const FAILING_QUERIES: Duration = seconds(5);
/// Failed queries that lie further apart than this are separate mishaps.
pub(super) const SEPARATE_FAILURES: Duration = seconds(60);
