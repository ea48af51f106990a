"""Memory, and the largest jobs."""

import numpy as np
from products import PRIME, random
from report import Table, number, seconds, size
from rig import Pool, Run, grid, least, peak_memory, pool, residues


def memory() -> None:
    """The coordinator's peak memory against N and the number of primes, on two budgets."""
    budgets = "12GiB", "256MiB"
    a, b = random.integers(-255, 256, (2, 2048, 2048))
    table = Table("Partition", "N", "Primes", *(f"Peak with `--memory {budget}`" for budget in budgets))
    more_workers = [((1, 2, 1), 4, 8), ((1, 2, 2), 8, 8), ((2, 2, 2), 14, 8), ((2, 4, 2), 28, 8)]
    more_primes = [((1, 2, 1), 4, bits) for bits in (20, 32, 64)]
    for partition, workers, bits in more_workers + more_primes:
        peaks = []
        for budget in budgets:
            with pool(workers, memory=budget) as fresh:
                run = fresh.whole_job(a, b, t=1, partition=grid(*partition), bits=bits)
                peaks.append(size(peak_memory(fresh.coordinator)))
        table.row(run.partition, run.workers, run.job["primes"], *peaks)


def large() -> None:
    """A product of 16384 × 16384 residues on eight workers. It takes 14 GiB in all."""
    n = 16384
    with pool(8) as fresh:
        run = fresh.whole_job(residues(n, n), residues(n, n), modulus=PRIME, t=1)
        describe(f"{n} × {n} modulo p", fresh, run, 3 * 4 * n * n)


def tall() -> None:
    """XᵀX for ten million rows of 16 floats, on eight workers."""
    x = random.standard_normal((10_000_000, 16))
    with pool(8) as fresh:
        run = fresh.whole_job(x, x, transpose_a=True, t=1)
        describe("XᵀX, 10,000,000 × 16 `float64`", fresh, run, x.nbytes)
    local = least(lambda: np.matmul(x.T, x))
    print(
        f"\nNumPy takes {seconds(local)}; the coordinator {number(run.cost.coordinator / local)} times that."
    )


def describe(name: str, used: Pool, run: Run, matrices: int) -> None:
    cost, peak = run.cost, peak_memory(used.coordinator)
    facts = {
        "Job": name,
        "Partition": run.partition,
        "Rounds": run.job["progress"]["rounds"],
        "Clock": seconds(cost.wall),
        "Coordinator": seconds(cost.coordinator),
        "Slowest worker": seconds(cost.slowest_worker),
        "Traffic": size(run.traffic),
        "Matrices": size(matrices),
        "Coordinator's peak": size(peak),
        "A worker's peak": size(max(map(peak_memory, used.workers))),
    }
    Table(*facts).row(*facts.values())
