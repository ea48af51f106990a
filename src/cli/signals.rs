//! What a process asks of, and hears from, the operating system.

use tokio_util::sync::CancellationToken;

/// Cancelled by SIGTERM or Ctrl-C. A second signal ends the process at once.
pub(super) fn on_stop() -> std::io::Result<CancellationToken> {
    use tokio::signal::unix::{SignalKind, signal};
    let (mut terminate, mut interrupt) = (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    let stop = CancellationToken::new();
    let token = stop.clone();
    tokio::spawn(async move {
        loop {
            tokio::select! {
                _ = terminate.recv() => {}
                _ = interrupt.recv() => {}
            }
            if stop.is_cancelled() {
                std::process::exit(130);
            }
            stop.cancel();
        }
    });
    Ok(token)
}

/// Allows as many open files as the system does, since each share in flight is a socket, and no
/// core dump, which would put masks on the disk.
pub(super) fn set_limits() {
    let _ = rlimit::increase_nofile_limit(1 << 20);
    let _ = rlimit::Resource::CORE.set(0, 0);
    // Linux ignores that limit where dumps are piped to a program, such as systemd-coredump.
    #[cfg(target_os = "linux")]
    if let Err(error) = capctl::prctl::set_dumpable(false) {
        tracing::warn!(error = error.to_string(), "cannot turn core dumps off");
    }
}
