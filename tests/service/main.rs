//! The service as its users meet it: real processes and sockets, checked against big integers.

mod access;
#[cfg(feature = "postgres-tests")]
mod campaign;
mod commands;
mod crashes;
mod files;
mod held_shares;
mod hosted;
#[cfg(feature = "postgres-tests")]
mod hosted_campaign;
mod hosted_commands;
mod hosted_faults;
mod large_jobs;
mod lifecycle;
mod misbehaviour;
mod outbound;
mod outbound_privacy;
mod privacy;
mod products;
mod refusals;
mod search;
mod speeds;
mod support;
mod transposed;
mod upgrade;
mod upkeep;
mod worker;
