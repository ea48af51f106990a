"""What the choice of a code changes."""

import signal
import threading
from statistics import median

from report import Table, number, seconds
from rig import Run, grid, pool, residues

PAUSE = 2.0


def decoders() -> None:
    """MP beside GGASP on the same partition and T, n = 2048."""
    table = Table(
        "Partition", "T", "N, MP / GGASP", "Last answer to product", "Ratio", "Coordinator's CPU", "Ratio"
    )
    with pool(56) as many, many.holding(residues(2048, 2048), residues(2048, 2048)) as multiply:
        for partition, t in [((1, 4, 1), 1), ((2, 2, 2), 1), ((2, 3, 2), 3), ((2, 4, 2), 5), ((3, 3, 3), 2)]:
            turns = [
                [multiply(partition=grid(*partition), t=t, scheme=scheme) for scheme in ("mp", "ggasp")]
                for _ in range(5)
            ]
            mp, ggasp = zip(*turns, strict=True)
            decoding = (min(map(decoding_time, runs)) for runs in (mp, ggasp))
            cpu = (min(run.cost.coordinator for run in runs) for runs in (mp, ggasp))
            table.row(
                mp[0].partition, t, f"{mp[0].workers} / {ggasp[0].workers}", *pair(*decoding), *pair(*cpu)
            )


def decoding_time(run: Run) -> float:
    """The machine is idle by then, so the clock shows only decoding and verification."""
    last = max(share["ended_ms"] for share in run.job["shares"] if share["outcome"] == "used")
    return float(run.job["progress"]["decoded_ms"] - last) / 1000


def pair(first: float, second: float) -> tuple[str, str]:
    return f"{seconds(first)} / {seconds(second)}", number(first / second)


def straggler() -> None:
    """S = 1 beside S = 0 when one worker stands still for two seconds, n = 1024, by the clock."""
    times = {s: timed_with(s) for s in (0, 1)}
    table = Table("Workers", "S = 0 / S = 1", "Ratio")
    for index, name in enumerate(["All healthy", f"One paused for {PAUSE:g} s"]):
        table.row(name, *pair(times[0][index], times[1][index]))


def timed_with(s: int) -> tuple[float, float]:
    """With all workers healthy, and with one paused. The pool has no domain to spare."""
    request = {"partition": grid(2, 1, 2), "t": 1, "s": s}
    with pool(8 + s) as exact, exact.holding(residues(1024, 1024), residues(1024, 1024)) as multiply:

        def with_pause(slow: int) -> float:
            process = exact.workers[slow].process
            process.send_signal(signal.SIGSTOP)
            waking = threading.Timer(PAUSE, process.send_signal, [signal.SIGCONT])
            waking.start()
            wall = multiply(**request).cost.wall
            waking.join()
            return wall

        return median(multiply(**request).cost.wall for _ in range(5)), median(map(with_pause, range(5)))
