//! How much memory the system lets this process use.

use std::{fs, path::Path, process::Command};

pub(super) fn of_this_process() -> Option<u64> {
    if cfg!(target_os = "macos") {
        let output = Command::new("/usr/sbin/sysctl").args(["-n", "hw.memsize"]).output().ok()?;
        return str::from_utf8(&output.stdout).ok()?.trim().parse().ok();
    }
    on_linux(|path| fs::read_to_string(path).ok())
}

/// The least of the machine's memory and the limits of the process's control group and all above it.
/// systemd and Slurm set a limit part of the way up. A container may see only the top of its path.
fn on_linux(read: impl Fn(&Path) -> Option<String>) -> Option<u64> {
    let mut limits = Vec::from_iter(read("/proc/meminfo".as_ref()).as_deref().and_then(total_memory));
    for line in read("/proc/self/cgroup".as_ref()).unwrap_or_default().lines() {
        let [_, controllers, group] = line.splitn(3, ':').collect::<Vec<_>>()[..] else { continue };
        let (mount, files): (_, &[_]) = if controllers.is_empty() {
            ("/sys/fs/cgroup", &["memory.max", "memory.high"])
        } else if controllers.split(',').any(|name| name == "memory") {
            ("/sys/fs/cgroup/memory", &["memory.limit_in_bytes"])
        } else {
            continue;
        };
        for group in Path::new(group.trim_start_matches('/')).ancestors() {
            let folder = Path::new(mount).join(group);
            // No limit reads as `max`, or in version 1 as a huge number.
            limits
                .extend(files.iter().filter_map(|file| read(&folder.join(file))?.trim().parse::<u64>().ok()));
        }
    }
    limits.into_iter().min()
}

fn total_memory(meminfo: &str) -> Option<u64> {
    let line = meminfo.lines().find_map(|line| line.strip_prefix("MemTotal:"))?;
    line.trim().strip_suffix("kB")?.trim().parse::<u64>().ok()?.checked_mul(1024)
}

#[cfg(test)]
mod tests {
    use super::*;

    const MACHINE: u64 = 8 << 30;

    /// The limit on a machine with these groups, and these files under `/sys/fs/cgroup`.
    fn limit(groups: &str, files: &[(&str, &str)]) -> u64 {
        let read = |path: &Path| match path.to_str()? {
            "/proc/meminfo" => Some("MemTotal:        8388608 kB\nMemFree: 1 kB\n".into()),
            "/proc/self/cgroup" => Some(groups.into()),
            _ => {
                let file = files.iter().find(|(name, _)| Path::new("/sys/fs/cgroup").join(name) == path);
                file.map(|(_, text)| format!("{text}\n"))
            }
        };
        on_linux(read).unwrap()
    }

    #[test]
    fn the_tightest_group_on_the_way_up_counts() {
        let service = "0::/system.slice/sdmm.service\n";
        let own = "system.slice/sdmm.service/memory.max";
        assert_eq!(limit(service, &[(own, "500"), ("system.slice/memory.max", "900")]), 500);
        assert_eq!(limit(service, &[(own, "max"), ("system.slice/memory.high", "900")]), 900);
        assert_eq!(limit(service, &[(own, "max"), ("user.slice/memory.max", "900")]), MACHINE);
        assert_eq!(limit("0::/\n", &[("memory.max", "700")]), 700);
    }

    #[test]
    fn version_1_counts_too() {
        let slurm = "5:cpu,cpuacct:/other\n4:memory:/slurm/job:7/step_0\n0::/\n";
        let unlimited = ("memory/slurm/job:7/step_0/memory.limit_in_bytes", "9223372036854771712");
        assert_eq!(limit(slurm, &[unlimited, ("memory/slurm/job:7/memory.limit_in_bytes", "600")]), 600);
        assert_eq!(limit(slurm, &[unlimited, ("memory/other/memory.limit_in_bytes", "600")]), MACHINE);
        assert_eq!(limit("4:memory:/docker/abc\n", &[("memory/memory.limit_in_bytes", "800")]), 800);
    }

    #[test]
    fn this_machine_has_a_limit() {
        assert!(of_this_process().is_some_and(|bytes| bytes > 1 << 20));
        assert_eq!(on_linux(|_| None), None);
    }
}
